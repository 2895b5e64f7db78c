import numpy as np


def response(positions, angles_deg, outputs, rng):
    """Sum the antennas through random phase shifters. `rng` gives the same numbers in every call."""
    antennas = np.exp(-2j * np.pi * np.outer(positions, np.sin(np.radians(angles_deg))))
    phase_shifters = np.exp(2j * np.pi * rng.random((outputs, len(positions))))
    return phase_shifters @ antennas / np.sqrt(len(positions))
