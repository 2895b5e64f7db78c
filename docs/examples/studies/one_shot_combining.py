import numpy as np


def combiner(chains, size):
    return np.exp(2j * np.pi * np.random.default_rng(0).random((chains, size))) / np.sqrt(size)


def response(positions, angles_deg, chains):
    plane_waves = np.exp(-2j * np.pi * np.outer(positions, np.sin(np.radians(angles_deg))))
    return combiner(chains, len(positions)) @ plane_waves


def simulate(scene, rng, chains, distance, echo):
    offsets = scene.array.positions[:, None] - scene.array.positions.mean()
    angles = np.radians([scene.doas_deg[0], rng.uniform(-60, 60)])
    paths = np.hypot(distance * np.cos(angles), distance * np.sin(angles) - offsets)
    amplitudes = [[1], [echo]] * np.exp(2j * np.pi * rng.random((2, 1)))
    return combiner(chains, len(offsets)) @ np.exp(2j * np.pi * paths) @ amplitudes + scene.noise
