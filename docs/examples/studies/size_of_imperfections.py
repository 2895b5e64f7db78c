import numpy as np

import offgrid_cli as og

PATTERN = np.array([0, 1, 1, 1, 1, 1, -1, -1, -1, -1])
COUPLING = 0.3 * np.exp(1j * np.pi / 3)


def simulate(scene, rng, size):
    gains = (1 + 0.2 * size * PATTERN) * np.exp(-1j * np.radians(30) * size * PATTERN)
    true_array = og.Array(scene.array.positions - 0.1 * size * PATTERN)
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    coupling = np.where(lags == 0, 1, size * COUPLING**lags)
    waveforms = np.linalg.pinv(scene.array.steering(scene.doas_deg)) @ scene.signal
    return coupling @ (gains[:, None] * true_array.steering(scene.doas_deg)) @ waveforms + scene.noise
