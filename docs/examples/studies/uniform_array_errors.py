import numpy as np

import offgrid_cli as og


def simulate(scene, rng, position, gain):
    size = scene.array.size
    true_array = og.Array(scene.array.positions + rng.uniform(-position, position, size))
    gains = 1 + rng.uniform(-gain, gain, (size, 1))
    waveforms = np.linalg.pinv(scene.array.steering(scene.doas_deg)) @ scene.signal
    return gains * true_array.steering(scene.doas_deg) @ waveforms + scene.noise
