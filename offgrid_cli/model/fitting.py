"""The powers of sources at given locations, and the accuracy of those locations, whichever method found them."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.model import bounds
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Complex, Real

# Singular values of the steering vectors below this share of the largest are ignored. The value is a judgement: it
# keeps two sources that nearly coincide from getting vast powers that cancel.
SINGULAR_CUTOFF = 1e-6
# The bounds divide by the noise power, so data without noise get this share of their power: about its rounding error.
LEAST_NOISE_SHARE = 1e-15


class Fitted(NamedTuple):
    """The result of `fit_at`."""

    powers: Real
    noise_power: float
    information: Real
    """The inverse of the locations' Cramér-Rao bound at these powers, KP × KP. It is zero if there is no bound."""


def fit_at(observation: Observation, locations: Real) -> Fitted:
    """Fit the source powers and the noise power to the covariance by least squares, for sources at these locations.

    `locations` has a row for each source. With fewer sources than sensors, the sources may be correlated. Otherwise
    they are taken to be uncorrelated. The result also has the inverse of the Cramér-Rao bound at the fitted powers,
    which is zero if there is no bound.
    """
    array, count = observation.array, len(locations)
    no_information = np.zeros((locations.size, locations.size))
    mean_power = float(observation.covariance.trace().real) / array.size
    if mean_power == 0:
        return Fitted(np.zeros(count), 0.0, no_information)

    covariance = observation.covariance / mean_power
    steering = array.steering(locations)
    if count < array.size:
        source_covariance, noise_power = _fit_correlated_sources(covariance, steering)
        cramer_rao = bounds.stochastic
    else:
        source_covariance, noise_power = _fit_uncorrelated_sources(covariance, steering)
        cramer_rao = bounds.uncorrelated

    snapshots = observation.num_snapshots
    bound = cramer_rao(array, locations, source_covariance, max(noise_power, LEAST_NOISE_SHARE), snapshots)
    information = no_information if bound is None else np.linalg.inv(bound)
    return Fitted(np.diag(source_covariance).real * mean_power, noise_power * mean_power, information)


def _fit_correlated_sources(covariance: Complex, steering: Complex) -> tuple[Complex, float]:
    """Return the source covariance S and the noise power σ² that fit R ≈ A S Aᴴ + σ² I, for M × K steering vectors A.

    σ² is the mean power outside the span of A, so K must be less than M. Then S = A⁺ (R − σ² I) A⁺ᴴ, with any negative
    eigenvalue set to zero.
    """
    size, count = steering.shape
    pseudoinverse = np.linalg.pinv(steering, rcond=SINGULAR_CUTOFF)
    power_outside = float(np.trace(covariance - steering @ pseudoinverse @ covariance).real)
    noise_power = max(power_outside / (size - count), 0.0)
    unconstrained = pseudoinverse @ (covariance - noise_power * np.eye(size)) @ pseudoinverse.conj().T
    eigenvalues, eigenvectors = np.linalg.eigh(unconstrained)
    return (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.conj().T, noise_power


def _fit_uncorrelated_sources(covariance: Complex, steering: Complex) -> tuple[Complex, float]:
    """Return diag(p) and the noise power σ² that fit R ≈ Σ p a aᴴ + σ² I, by non-negative least squares.

    The sum is over the columns a of the M × K `steering`. K may exceed M.
    """
    from scipy.optimize import nnls  # slow to import, and seldom needed

    size, count = steering.shape
    outer_products = (steering[:, None] * steering.conj()).reshape(-1, count)  # Each column is one a aᴴ, flattened.
    columns = np.column_stack([outer_products, np.eye(size).ravel()])
    powers, _ = nnls(np.vstack([columns.real, columns.imag]), np.append(covariance.real, covariance.imag))
    return np.diag(powers[:-1]).astype(complex), float(powers[-1])
