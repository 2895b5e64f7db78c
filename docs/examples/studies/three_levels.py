import numpy as np


def simulate(scene, rng, threshold):
    parts = scene.snapshots.view(float)
    return (np.sign(parts) * (np.abs(parts) > threshold * parts.std())).view(complex)
