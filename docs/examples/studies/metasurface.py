import numpy as np


def unit_vectors(directions_deg):
    azimuth, elevation = np.radians(directions_deg).T
    return np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)])


def response(positions, angles_deg, error, rng):
    fourier = np.fft.fft(np.eye(4)) / 2
    layers = np.kron(fourier, fourier) + error * rng.standard_normal((16, 32)).view(complex)
    return layers @ np.exp(-2j * np.pi * positions[:, :2] @ unit_vectors(angles_deg))


def electrical_error(estimate_deg, true_deg):
    return np.mean((unit_vectors(estimate_deg) - unit_vectors(true_deg)) ** 2)
