import numpy as np


def simulate(scene, rng, gain, phase_deg, saturation):
    gain_errors, phase_errors = rng.random() * rng.standard_normal((2, scene.array.size, 1))
    X = (1 + gain * gain_errors) * np.exp(1j * np.radians(phase_deg) * phase_errors) * scene.signal
    return saturation * (np.tanh(X.real / saturation) + 1j * np.tanh(X.imag / saturation)) + scene.noise
