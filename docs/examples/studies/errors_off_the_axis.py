import numpy as np

import offgrid_cli as og


def simulate(scene, rng, std):
    true_array = og.Array(scene.array.xy + std * rng.standard_normal((scene.array.size, 2)))
    real, imaginary = rng.standard_normal((2, scene.num_sources, scene.num_snapshots))
    return true_array.steering(scene.doas_deg) @ (real + 1j * imaginary) / np.sqrt(2) + scene.noise
