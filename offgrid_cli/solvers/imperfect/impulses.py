"""Weights for the snapshots of impulsive noise.

The noise is taken to follow Student's t distribution: each snapshot is Gaussian noise with a random power of its own.
The likelihood then weights a snapshot by the inverse of that power's estimate. The power is estimated outside the span
of the sources, so a snapshot loses no weight because a source is strong in it.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.hermitian import make_whitener
from offgrid_cli.solvers.likelihood.projection import NEARLY_ZERO, orthogonalise
from offgrid_cli.types import Complex, Real

GAUSSIAN_FREEDOM = 300.0  # With this many degrees of freedom, the noise is as good as Gaussian.
DEGREES_OF_FREEDOM = (0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 30.0, GAUSSIAN_FREEDOM)  # The likeliest of these is taken.
SCALE_ROUNDS = 4  # of the fixed-point iteration for the noise's scale
QUIET_SHARE = 0.9
PAIRED_SNAPSHOTS = 32  # Their pairs measure a variance to about 5%.
ROUNDING = 1e-14  # the share of a snapshot's energy that is lost when its part in the sources' span is taken off


class Reweighted(NamedTuple):
    """The weighted sample covariance of one frequency."""

    covariance: Complex
    snapshots: float  # so many snapshots of equal weight would have the same sampling error
    degrees_of_freedom: float  # of the noise's t distribution


@summing_kernel
def energies_outside(snapshots: Complex, basis: Complex, count: int) -> Real:
    """Return ‖x‖² − ‖Qᴴx‖² for the first `count` columns x of `snapshots`. `basis` has the columns of Q as rows."""
    energies = np.zeros(count)
    for m in range(len(snapshots)):
        for t in range(count):
            energies[t] += snapshots[m, t].real ** 2 + snapshots[m, t].imag ** 2
    inside = np.dot(basis.conjugate(), snapshots if count == snapshots.shape[1] else snapshots[:, :count].copy())
    for t in range(count):
        total = energies[t]
        for k in range(len(basis)):
            energies[t] -= inside[k, t].real ** 2 + inside[k, t].imag ** 2
        energies[t] = max(energies[t], ROUNDING * total)
    return energies


@kernel
def reweight(snapshots: Complex, steering: Complex, ridge: Real) -> Reweighted:
    """Return the weighted covariance of M × T `snapshots`, whose sources have the rows of `steering`.

    With a `ridge` of zero, a snapshot is judged by its part outside the sources' span. If there is too little room
    there, `ridge` must be the noise power over each source's power, and the whole whitened snapshot is judged.
    """
    size, count = snapshots.shape
    basis = steering.copy()
    orthogonalise(basis, ridge)
    energies = energies_outside(snapshots, basis, count)
    dimensions = size if len(ridge) > 0 and ridge[0] > 0 else size - len(steering)
    degrees_of_freedom, scale = _fit_student(energies, dimensions)

    weights = np.empty(count)
    total = total_square = 0.0
    for t in range(count):
        weights[t] = 1 / (degrees_of_freedom + 2 * energies[t] / scale)
        total += weights[t]
        total_square += weights[t] ** 2
    weighted = np.empty((size, count), np.complex128)
    for m in range(size):
        for t in range(count):
            weighted[m, t] = snapshots[m, t].conjugate() * (weights[t] / total)
    return Reweighted(np.dot(snapshots, weighted.T), total**2 / total_square, degrees_of_freedom)


@kernel
def _fit_student(energies: Real, dimensions: int) -> tuple[float, float]:
    """Return the likeliest degrees of freedom and scale σ² for noise with these `energies` in so many dimensions."""
    log_mean = 0.0
    for energy in energies:
        log_mean += math.log(energy + NEARLY_ZERO) / len(energies)
    scale = math.exp(log_mean) / dimensions  # The geometric mean is not moved far by an impulse.
    best, best_likelihood = (DEGREES_OF_FREEDOM[0], scale), -np.inf
    for freedom in DEGREES_OF_FREEDOM:
        for _ in range(SCALE_ROUNDS):
            total = total_weight = 0.0
            for energy in energies:
                weight = 1 / (freedom + 2 * energy / scale)
                total += weight * energy
                total_weight += weight
            scale = total / (total_weight * dimensions) + NEARLY_ZERO
        exponent = freedom / 2 + dimensions
        likelihood = math.lgamma(exponent) - math.lgamma(freedom / 2) - dimensions * math.log(freedom * scale)
        for energy in energies:
            likelihood -= exponent * math.log1p(2 * energy / (freedom * scale)) / len(energies)
        if likelihood > best_likelihood:
            best, best_likelihood = (freedom, scale), likelihood
    return best


@kernel
def excess_kurtosis(snapshots: Complex, sample: Complex) -> float:
    """Return by how many standard deviations Mardia's (1970) kurtosis of M × T `snapshots` is above a Gaussian's.

    The kurtosis is the mean of (xᴴR̂⁻¹x)², so it needs no model of the covariance. `sample` is R̂.
    """
    size, count = snapshots.shape
    whitener = sample.copy()
    if math.isnan(make_whitener(whitener)):
        return 0.0
    kurtosis = 0.0
    for energy in energies_outside(np.dot(whitener, snapshots), whitener[:0], count):
        kurtosis += energy**2 / count
    expected = size * (size + 1) * count / (count + 1)
    return math.log(kurtosis / expected) * math.sqrt(count * expected) / 2


def excess_variance_outside(snapshots: Complex, steering: Complex) -> float:
    """Return by how many standard deviations the energies of M × T `snapshots` vary more than Gaussian noise's would.

    The energies are those outside the span of the rows of `steering`. For Gaussian noise of any covariance, their
    variance is the mean of |xᴴx′|² over pairs of snapshots. So no M × M matrix is needed.
    """
    basis = np.linalg.qr(steering.T)[0]
    energies = energies_outside(snapshots, np.ascontiguousarray(basis.T), snapshots.shape[1])
    # The quieter snapshots are taken, so that an impulse among them cannot raise the variance that is expected.
    quiet = np.flatnonzero(energies <= np.quantile(energies, QUIET_SHARE, method="higher"))[:PAIRED_SNAPSHOTS]
    outside = snapshots[:, quiet] - basis @ (basis.conj().T @ snapshots[:, quiet])
    pairs = np.abs(outside.conj().T @ outside)[np.triu_indices(len(quiet), 1)] ** 2
    expected = pairs.mean() + ROUNDING * energies.mean() ** 2
    # A sample variance of n gamma variables of shape d has the relative variance (2 + 6 / d) / n.
    relative_variance = (2 + 6 * expected / energies.mean() ** 2) / len(energies) + 1 / len(pairs)
    return math.log(energies.var() / expected + ROUNDING) / math.sqrt(relative_variance)
