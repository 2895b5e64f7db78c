"""Cheap tests of whether the data reject a fit that assumes a perfect array in white Gaussian noise.

Let Q be an orthonormal basis of the fitted steering vectors, and Π = I − QQᴴ. If the fit is right, then ΠR̂Q is zero
and ΠR̂Π is σ²Π, apart from sampling error. Faults of the array show in the first, and faults of the noise in the
second. Each test looks in the way that one kind of fault would move them, so it sees far weaker faults than a test of
the whole covariance would. Each statistic is about the log-likelihood that the fault would gain.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel, summing_kernel
from offgrid_cli.solvers.hermitian import invert, product, trace
from offgrid_cli.solvers.imperfect.impulses import energies_outside
from offgrid_cli.solvers.likelihood.projection import orthogonalise
from offgrid_cli.solvers.likelihood.significance import gamma_quantile
from offgrid_cli.types import Complex

# Data count as free of noise below this share of a sensor's power. Then no fault can matter, and rounding would
# decide the tests.
LEAST_NOISE = 1e-12
# The test for impulses reads only the first snapshots, so that its time does not grow with T or M. Impulses among the
# others show as a rise of the mean energy, which so many samples measure to about 3%.
SAMPLES_READ = 1024
FEWEST_SNAPSHOTS_READ = 24
LEAST_SHARE_OUTSIDE = 1e-6  # A sensor with less than this outside the sources' span says nothing of its own noise.


class _Residual(NamedTuple):
    """What a fit leaves of one frequency's sample covariance."""

    basis: Complex  # K × M: Q
    inside: Complex  # K × K: QᴴR̂Q
    cross: Complex  # K × M: the columns of ΠR̂Q
    outside: Complex  # M × M: ΠR̂Π
    noise: float  # σ², the mean power outside the span of Q
    energy: float  # ‖ΠR̂Π‖²


@kernel
def screen(
    covariances: Complex,
    steering: Complex,
    snapshots: Complex,
    num_snapshots: float,
    coupling_patterns: Complex,
    neighbours: Complex,
    deviations: float,
) -> tuple[bool, bool]:
    """Return whether the array or the noise's covariance seems imperfect, and whether the noise seems impulsive.

    `steering`, F × K × M with K < M, has the fitted steering vectors. `snapshots` is F × M × T, or empty. The next two
    matrices are those of a `Layout`. Each of the tests gives a false alarm about as often as a standard normal variable
    exceeds `deviations`.
    """
    bins, count, size = steering.shape
    dimensions = size - count  # outside the sources' span
    leakage = unevenness = correlation_score = correlation_variance = coupling_variance = 0.0
    colour = excess_variance = shortfall = 0.0
    coupling_score = 0j
    inverse = np.zeros((count, count), np.complex128)
    for f in range(bins):
        residual = _residual(covariances[f], steering[f])
        if not residual.noise > LEAST_NOISE * trace(covariances[f]) / size:
            continue
        invert(residual.inside.copy(), inverse)
        leakage += _leakage(residual, inverse)
        score, variance = _coupling_score(residual, inverse, coupling_patterns[f])
        coupling_score += score
        coupling_variance += variance
        unevenness += _unevenness(residual)
        colour += (residual.energy / residual.noise**2 - dimensions) / 2
        real_score, variance = _correlation_score(residual, neighbours)
        correlation_score += real_score
        correlation_variance += variance
        if len(snapshots) > 0:
            one_excess, one_shortfall = _signs_of_impulses(residual, snapshots[f])
            excess_variance += one_excess
            shortfall += one_shortfall

    T = num_snapshots
    is_imperfect = (
        T * leakage > gamma_quantile(float(bins * count * dimensions), deviations)
        or T * abs(coupling_score) ** 2 > coupling_variance * gamma_quantile(1.0, deviations)
        or T * unevenness > gamma_quantile(bins * (size - 1) / 2, deviations)
        or T * correlation_score**2 > correlation_variance * gamma_quantile(0.5, deviations) * 2
        or T * colour > gamma_quantile(bins * dimensions**2 / 2, deviations)
    )
    return is_imperfect, max(excess_variance, shortfall) > deviations * math.sqrt(bins)


@kernel
def loudest_sector(covariances: Complex, steering: Complex, neighbours: Complex, candidates: Complex) -> int:
    """Return the index of the direction around which the noise is strongest, once the sources are projected out.

    `candidates`, F × N × M, has the directions' steering vectors. The beams are made wide by `neighbours`.
    """
    bins, points, size = candidates.shape
    powers = np.zeros(points)
    for f in range(bins):
        residual = _residual(covariances[f], steering[f])
        tapered = np.dot(residual.basis.T, residual.basis.conjugate())  # becomes ΠR̂Π / σ² − Π, off the diagonal
        for m in range(size):
            for n in range(size):
                tapered[m, n] = (tapered[m, n] + residual.outside[m, n] / residual.noise) * neighbours[m, n]
        filtered = np.dot(candidates[f], tapered.T)
        for point in range(points):
            for m in range(size):
                powers[point] += (candidates[f, point, m].conjugate() * filtered[point, m]).real
    return int(np.argmax(powers))


@kernel
def _residual(covariance: Complex, steering: Complex) -> _Residual:
    """Split a sample covariance into its parts inside and outside the span of the rows of `steering`."""
    count, size = steering.shape
    basis = steering.copy()
    orthogonalise(basis, np.zeros(count))
    filtered = np.dot(basis, covariance.T)  # R̂Q
    inside = product(filtered, basis).conjugate()
    cross = filtered.copy()
    for k in range(count):
        for j in range(count):
            for m in range(size):
                cross[k, m] -= basis[j, m] * inside[j, k]
    # ΠR̂Π = R̂ − Q (R̂Q)ᴴ − (ΠR̂Q) Qᴴ
    left, right = np.empty((2 * count, size), np.complex128), np.empty((2 * count, size), np.complex128)
    for k in range(count):
        for m in range(size):
            left[k, m], right[k, m] = basis[k, m], filtered[k, m].conjugate()
            left[count + k, m], right[count + k, m] = cross[k, m], basis[k, m].conjugate()
    outside = np.dot(left.T, right)
    for m in range(size):
        for n in range(size):
            outside[m, n] = covariance[m, n] - outside[m, n]
    return _Residual(basis, inside, cross, outside, trace(outside) / (size - count), _inner(outside, outside).real)


@summing_kernel
def _inner(first: Complex, second: Complex) -> complex:
    """Return the sum of conj(first) · second over all the entries of two matrices."""
    real = imag = 0.0
    for i in range(first.shape[0]):
        for j in range(first.shape[1]):
            a, b = first[i, j], second[i, j]
            real += a.real * b.real + a.imag * b.imag
            imag += a.real * b.imag - a.imag * b.real
    return complex(real, imag)


@inlined_kernel
def _leakage(residual: _Residual, inverse: Complex) -> float:
    """Return the whitened energy of ΠR̂Q, which any fault of the array raises. `inverse` is that of QᴴR̂Q."""
    energies = product(residual.cross, residual.cross)
    total = 0.0
    for i in range(len(inverse)):
        for j in range(len(inverse)):
            total += (energies[i, j] * inverse[i, j]).real
    return total / residual.noise


@inlined_kernel
def _coupling_score(residual: _Residual, inverse: Complex, pattern: Complex) -> tuple[complex, float]:
    """Return the slope of one snapshot's log-likelihood by the coupling, and the variance of that slope.

    Coupling adds a multiple of ΠEQ Σ to ΠR̂Q, where E is its `pattern` and Σ = QᴴR̂Q − σ² I is the sources' covariance.
    """
    basis, inside, cross, _, noise, _ = residual
    coupled = np.dot(basis, pattern)
    within = product(coupled, basis)
    energies = product(coupled, coupled)
    energies_within = product(within, within)
    along_cross = product(cross, coupled)
    score, variance = 0j, 0.0
    for i in range(len(basis)):
        for j in range(len(basis)):
            identity = 1.0 if i == j else 0.0
            weight = identity - noise * inverse[i, j]  # Σ (QᴴR̂Q)⁻¹
            score += along_cross[i, j] * weight
            squared_weight = inside[i, j] - noise * (identity + weight)  # Σ (QᴴR̂Q)⁻¹ Σ
            variance += ((energies[i, j] - energies_within[i, j]) * squared_weight).real
    return score / noise, variance / noise


@inlined_kernel
def _unevenness(residual: _Residual) -> float:
    """Return how much the sensors' powers outside the sources' span differ from those of white noise."""
    count, size = residual.basis.shape
    total = 0.0
    for m in range(size):
        share = 1.0
        for k in range(count):
            share -= residual.basis[k, m].real ** 2 + residual.basis[k, m].imag ** 2
        if share > LEAST_SHARE_OUTSIDE:
            ratio = max(residual.outside[m, m].real / (share * residual.noise), LEAST_NOISE)
            total += ratio - 1 - math.log(ratio)
    return total


@inlined_kernel
def _correlation_score(residual: _Residual, neighbours: Complex) -> tuple[float, float]:
    """Return the slope of one snapshot's log-likelihood by a correlation of the noise, and the slope's variance."""
    basis, _, _, outside, noise, _ = residual
    count, size = basis.shape
    filtered = np.dot(basis, neighbours)
    inside = product(filtered, basis)
    mean = -trace(inside)  # tr(ΠN), for the matrix N of `neighbours`
    energy = _inner(neighbours, neighbours) - 2 * _inner(filtered, filtered) + _inner(inside, inside)  # ‖ΠNΠ‖²
    variance = max(energy.real - mean**2 / (size - count), 0.0) + LEAST_SHARE_OUTSIDE
    return _inner(neighbours, outside).real / noise - mean, variance


@inlined_kernel
def _signs_of_impulses(residual: _Residual, snapshots: Complex) -> tuple[float, float]:
    """Return two signs of impulses in the snapshots' energies outside the sources' span, in standard deviations.

    The first is how much their variance exceeds ‖ΠR̂Π‖², which it would be for Gaussian noise of any covariance. The
    second is how far the mean of the snapshots that were read is below the mean of all.
    """
    size, total = snapshots.shape
    count = min(total, max(SAMPLES_READ // size, FEWEST_SNAPSHOTS_READ))
    energies = energies_outside(snapshots, residual.basis, count)
    mean = variance = 0.0
    for energy in energies:
        mean += energy / count
    for energy in energies:
        variance += (energy - mean) ** 2 / count
    mean_of_all, gaussian_variance = trace(residual.outside), residual.energy
    # A sample variance of n gamma variables of shape d has the relative variance (2 + 6 / d) / n.
    relative_deviation = math.sqrt((2 + 6 * gaussian_variance / mean_of_all**2) / count)
    excess_variance = math.log(variance / gaussian_variance + LEAST_NOISE) / relative_deviation
    shortfall = math.log(mean_of_all / mean) * mean_of_all / math.sqrt(gaussian_variance / count)
    return excess_variance, shortfall
