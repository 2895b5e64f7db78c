"""How well the data support a fit: what each source is worth, and what sampling alone would explain."""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import invert, make_whitener, product
from offgrid_cli.solvers.likelihood.fit import Fit, Problem
from offgrid_cli.solvers.likelihood.steering.geometry import KernelResponse, fill_steering
from offgrid_cli.types import Complex, Real

# A fit is crowded if it has more than this many sources for each sensor, just over one in three. The other sources can
# then make up for a wrong one so well that a scan shows nothing. A lower value spends time on needless checks.
CROWDED = 0.34

# Thresholds of tests. A false alarm costs only time, as the search then tries more starts.
NOISE_PEAK_LOG_ODDS = 4.0  # a peak of noise passes for a source in the order of e⁻⁴ of all scans
MISFIT_DEVIATIONS = 2.5  # a right fit is called a misfit in about 0.6% of trials

MISFIT_SNAPSHOTS_PER_SENSOR = 2  # with fewer, the misfit is far from its χ² distribution

# Added to the diagonal of a matrix that may be singular, so that it can be inverted.
RELATIVE_RIDGE, ABSOLUTE_RIDGE = 1e-12, 1e-100


@kernel
def gamma_quantile(shape: float, deviations: float) -> float:
    """Return a quantile of the gamma distribution of this `shape` and scale 1 (Wilson and Hilferty's formula).

    The quantile is exceeded as often as a standard normal variable exceeds `deviations`. It serves as the threshold of
    a test: the log-likelihood that n needless parameters gain by chance has this distribution, with shape n / 2.
    """
    return shape * (1 - 1 / (9 * shape) + deviations / (3 * math.sqrt(shape))) ** 3


@kernel
def gain_from_noise(bins: int, points: int, snapshots: float) -> float:
    """Return a fall in cost that one more source seldom exceeds when there is only noise left to fit.

    The new source has a free power at each of `bins` frequencies, and takes the best of `points` directions. So at any
    one direction, the chance of exceeding the result is set to about exp(−`NOISE_PEAK_LOG_ODDS`) / `points`. That is
    solved for z = `deviations`, taking the normal tail beyond z as roughly exp(−(z² + 3) / 2). The cost is per
    snapshot, so the gain in log-likelihood is divided by `snapshots`.
    """
    deviations = math.sqrt(2 * (math.log(points) + NOISE_PEAK_LOG_ODDS) - 3)
    return gamma_quantile(bins / 2, deviations) / snapshots


@inlined_kernel
def removal_losses(response: KernelResponse, fit: Fit) -> Real:
    """Estimate for each source the least that the cost would rise without it, however the other sources moved.

    The rise depends on the part of the source's power that the other sources cannot take over. That part lies outside
    the span of the other steering vectors and of all the steering vectors' derivatives.

    With more than `CROWDED` sources per sensor, that span may leave nothing outside. The uncorrelated model can still
    tell a source's power from zero, so Wald's estimate of the rise is then used as a floor. Without the floor, every
    source on a sparse array would look needless, and the search would take several times as long.
    """
    bins, rows, size = fit.vectors.shape  # frequencies, steering vectors and their derivatives, sensors
    count = len(fit.directions)
    noise_dimensions = max(size - count, 1)
    losses = np.zeros(count)
    vectors = np.empty((bins, rows, size), np.complex128)
    fill_steering(response, fit.directions, vectors)
    for f in range(bins):
        # For each vector, this is 1 / its energy outside the span of the other vectors.
        inverse_energies = _inverse_diagonal(product(vectors[f], vectors[f]))
        if not fit.is_correlated and count > CROWDED * size:
            least_losses = _wald_losses(fit.system[f], count)
        else:
            least_losses = np.zeros(count)
        for k in range(count):
            snr = max(fit.powers[f, k], 0.0) / (fit.powers[f, -1] * inverse_energies[k])
            loss = noise_dimensions * math.log1p(snr / noise_dimensions) - math.log1p(snr)
            losses[k] += max(loss, least_losses[k])
    return losses


@inlined_kernel
def _wald_losses(system: Real, count: int) -> Real:
    """Return Wald's estimate of the rise in cost from setting each of `count` source powers p to zero: p² / (2 var p).

    `system` has the upper triangle of one frequency's Fisher matrix, whose first `count` parameters are the log p. So
    the diagonal of its inverse starts with var(log p) ≈ var p / p², for one snapshot.
    """
    parameters = len(system)
    fisher = np.empty((parameters, parameters), np.complex128)
    for i in range(parameters):
        for j in range(i + 1):
            fisher[i, j] = system[j, i]
    relative_variances = _inverse_diagonal(fisher)
    losses = np.empty(count)
    for k in range(count):
        losses[k] = 0.5 / relative_variances[k]
    return losses


@kernel
def _inverse_diagonal(matrix: Complex) -> Real:
    """Return the diagonal of the inverse of a Hermitian matrix, or infinities if it is not positive definite.

    The diagonal of `matrix` is first raised very slightly, so that a singular matrix can be inverted. Only the lower
    triangle of `matrix` is read, and `matrix` is overwritten.
    """
    inverse = np.empty_like(matrix)
    diagonal = np.full(len(matrix), np.inf)
    for i in range(len(matrix)):
        matrix[i, i] = matrix[i, i].real * (1 + RELATIVE_RIDGE) + ABSOLUTE_RIDGE
    log_determinant = invert(matrix, inverse)
    if not math.isnan(log_determinant):
        for i in range(len(matrix)):
            diagonal[i] = inverse[i, i].real
    return diagonal


@inlined_kernel
def is_misfit(problem: Problem, fit: Fit) -> bool:
    """Return whether `fit` matches the data worse than the finite number of snapshots can explain.

    It needs many more snapshots than sensors, and with too few the answer is False.
    """
    count = len(fit.directions)
    parameters = len(problem.samples) * source_parameters(count, fit.is_correlated) + fit.directions.size
    return cost_is_too_high(problem.samples, problem.snapshots, fit.cost, parameters, MISFIT_DEVIATIONS)


@kernel
def source_parameters(count: int, is_correlated: bool) -> int:
    """Return the number of real parameters at one frequency: the covariance of `count` sources, and the noise power."""
    return 1 + (count * count if is_correlated else count)


@kernel
def cost_is_too_high(samples: Complex, snapshots: float, cost: float, parameters: int, deviations: float) -> bool:
    """Return whether a model with so many real `parameters` is rejected by a likelihood-ratio test.

    The cost is least when the model's covariance equals the sample covariance R̂. With M sensors, it is then M + log
    det R̂ at each frequency. The test asks whether `cost` is too far above that. A right model fails it as often as a
    standard normal variable exceeds `deviations`. With few snapshots the answer is always False.
    """
    bins, _, size = samples.shape
    if snapshots < MISFIT_SNAPSHOTS_PER_SENSOR * size:
        return False
    misfit = cost
    for f in range(bins):
        misfit -= size + make_whitener(samples[f].copy())  # M + log det R̂
    degrees_of_freedom = bins * size * size - parameters
    effective_snapshots = snapshots - size / 3  # Bartlett's correction
    return float(misfit * effective_snapshots) > gamma_quantile(max(degrees_of_freedom, 1) / 2, deviations)
