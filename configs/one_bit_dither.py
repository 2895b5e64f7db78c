import numpy as np


def simulate(scene, rng, dither):
    """Keep only the signs of I and Q, after adding a threshold that is uniform within ± dither."""
    X = scene.snapshots
    real = np.sign(X.real + rng.uniform(-dither, dither, X.shape))
    imaginary = np.sign(X.imag + rng.uniform(-dither, dither, X.shape))
    return real + 1j * imaginary
