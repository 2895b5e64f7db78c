"""Powers and standard errors at given angles, whichever method found them."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.model import bounds
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Real


class Fitted(NamedTuple):
    powers: Real
    noise_power: float
    information: Real
    """The inverse of the angles' Cramér-Rao bound at these values; zero where there is none."""


def fit_at(observation: Observation, doas: Real) -> Fitted:
    """Least squares: with any source covariance if K < M, and with uncorrelated sources otherwise."""
    array, count = observation.array, len(doas)
    scale = float(observation.covariance.trace().real) / array.size
    if not scale:
        return Fitted(np.zeros(count), 0.0, np.zeros((doas.size, doas.size)))
    sample, steering = observation.covariance / scale, array.steering(doas)
    if count < array.size:
        inverse = np.linalg.pinv(steering, rcond=1e-6)
        noise = max(float(np.trace(sample - steering @ inverse @ sample).real) / (array.size - count), 0.0)
        values, vectors = np.linalg.eigh(inverse @ (sample - noise * np.eye(array.size)) @ inverse.conj().T)
        sources, bound = (vectors * np.maximum(values, 0)) @ vectors.conj().T, bounds.stochastic
    else:
        from scipy.optimize import nnls  # slow to import, and seldom needed

        atoms = np.column_stack([(steering[:, None] * steering.conj()).reshape(-1, count), np.eye(array.size).ravel()])
        weights = nnls(np.vstack([atoms.real, atoms.imag]), np.append(sample.real, sample.imag))[0]
        sources, noise, bound = np.diag(weights[:-1]).astype(complex), float(weights[-1]), bounds.uncorrelated
    variances = bound(array, doas, sources, max(noise, 1e-15), observation.num_snapshots)
    information = np.zeros((doas.size, doas.size)) if variances is None else np.linalg.inv(variances)
    return Fitted(np.diag(sources).real * scale, noise * scale, information)
