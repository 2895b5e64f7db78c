"""Array responses that the tests and the benchmarks share. They use none of the package's own formulas."""

import numpy as np


def ideal(positions, angles_deg):
    angles = np.radians(angles_deg)
    if positions.ndim == 1:
        return np.exp(-2j * np.pi * np.outer(positions, np.sin(angles)))
    if angles.ndim == 1:
        return np.exp(-2j * np.pi * positions @ [np.cos(angles), np.sin(angles)])
    azimuth, elevation = angles.T
    towards = [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    return np.exp(-2j * np.pi * positions @ towards)


def combiner(positions, angles_deg, outputs=7):
    phases = np.random.default_rng(0).random((outputs, len(positions)))
    return np.exp(2j * np.pi * phases) @ ideal(positions, angles_deg) / np.sqrt(len(positions))


def cardioids(positions, angles_deg):
    """On a circle they face outwards. On a line they fan out from −60° to 60°."""
    if positions.ndim == 1:
        facing = np.radians(np.linspace(-60, 60, len(positions)))[:, None]
    else:
        facing = np.arctan2(positions[:, 1:2], positions[:, :1])
    if np.ndim(angles_deg) == 1:
        cosines = np.cos(np.radians(angles_deg) - facing)
    else:
        azimuth, elevation = np.radians(angles_deg).T
        cosines = np.cos(elevation) * np.cos(azimuth - facing)
    return (1 + cosines) / 2 * ideal(positions, angles_deg)


def unitary(size):
    return np.linalg.qr(np.random.default_rng(1).standard_normal((size, 2 * size)).view(complex))[0]


def rotated(positions, angles_deg):
    """It hides the plane wave's structure, and keeps all inner products."""
    return unitary(len(positions)) @ ideal(positions, angles_deg)
