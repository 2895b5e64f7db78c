import numpy as np
from scipy.signal import find_peaks


def estimate(observation, order=2):
    """Capon's spectrum with the inverse covariance raised to a power."""
    angles = observation.grid.angles
    steering = observation.array.steering(angles)
    inverse = np.linalg.matrix_power(observation.covariance, -order)
    spectrum = 1 / np.sum(steering.conj() * (inverse @ steering), axis=0).real
    peaks, _ = find_peaks(spectrum)
    return angles[peaks[np.argsort(spectrum[peaks])[-observation.num_sources :]]]
