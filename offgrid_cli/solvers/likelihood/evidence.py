"""What a fit would gain from one more source, and lose with each of its own. Neither needs an inverse of R̂."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.hermitian import invert, product
from offgrid_cli.solvers.likelihood.climb import Data, Fit
from offgrid_cli.solvers.likelihood.geometry import steer
from offgrid_cli.types import Complex, Integers, Real

PEAKS = 3
CROWDED = 0.34  # sources a sensor, above which the others can make up for a wrong one so well that a scan shows nothing


class Scan(NamedTuple):
    """For a source added at each of the geometry's points, with the others held."""

    gains: Real  # N: the fall in cost
    powers: Real  # F × N: its best power
    peaks: Integers  # the best local maxima, best first


@kernel
def beam_powers(data: Data) -> Real:
    """aᴴ R̂ a, for each frequency and point."""
    bins, points, size = data.geometry.responses.shape
    out = np.zeros((bins, points))
    for f in range(bins):
        sample, responses = data.samples[f], data.geometry.responses[f]
        if data.geometry.uniform:  # it depends on the sum over each lag alone
            sums = np.zeros((1, size), np.complex128)
            for m in range(size):
                for n in range(m, size):
                    sums[0, n - m] += sample[m, n] * (2.0 if n > m else 1.0)
            totals = product(sums, responses)
            for n in range(points):
                out[f, n] = (totals[0, n] * responses[n, 0]).real
        else:
            seen = product(responses, sample)
            for n in range(points):
                for m in range(size):
                    out[f, n] += (seen[n, m] * responses[n, m].conjugate()).real
    return out


@kernel
def scan(data: Data, beams: Real, fit: Fit) -> Scan:
    """With b = (I − QQᴴ) a, a source at a gains by the ratio bᴴ R̂ b / (σ² aᴴ b)."""
    (bins, count, size), points = fit.seen.shape, beams.shape[1]
    gains, powers = np.zeros(points), np.empty((bins, points))
    rows = np.empty((2 * count, size), np.complex128)  # Q, then R̂Q − ½ Q QᴴR̂Q
    for f in range(bins):
        basis, noise = fit.vectors[f, :count], fit.powers[f, -1]
        inside = product(fit.seen[f], basis)
        for k in range(count):
            for m in range(size):
                rows[k, m], rows[count + k, m] = basis[k, m], fit.seen[f, k, m]
            for j in range(count):
                for m in range(size):
                    rows[count + k, m] -= 0.5 * inside[k, j] * basis[j, m]
        along = product(rows, data.geometry.responses[f])
        for n in range(points):
            expected, observed = float(size), beams[f, n]
            for k in range(count):
                expected -= along[k, n].real ** 2 + along[k, n].imag ** 2
                observed -= 2 * (along[k, n].conjugate() * along[count + k, n]).real
            expected = max(expected, 0.0) + 1e-7 * size  # on top of a source, both are rounding
            excess = max(observed / (noise * expected) - 1, 1e-3)
            gains[n] += excess if bins == 1 else _gain(excess, size - count - 1)
            powers[f, n] = excess * noise / expected
    peaks = _peaks(gains, data.geometry.neighbours)
    for n in peaks[: len(peaks) * (bins == 1)]:  # one frequency's gain rises with its excess, and logarithms are slow
        gains[n] = _gain(gains[n], size - count - 1)
    return Scan(gains, powers, peaks)


@kernel
def _gain(excess: float, spare: int) -> float:
    """σ² falls too, as it is shared among `spare` other dimensions."""
    taken = -spare * math.log(max(1 - excess / spare, 1e-4)) if spare > 1 else 0.0
    return max(taken, excess) - math.log1p(excess)


@kernel
def _peaks(values: Real, neighbours: Integers) -> Integers:
    chosen, found = np.zeros(PEAKS + 1, np.int64), 0
    for n in range(len(values)):
        is_peak = found < PEAKS or values[n] > values[chosen[found - 1]]
        for j in range(neighbours.shape[1] if is_peak else 0):
            other = neighbours[n, j]
            is_peak &= values[n] > values[other] or (values[n] == values[other] and n <= other)
        if is_peak:
            place = found
            while place and values[chosen[place - 1]] < values[n]:
                chosen[place], place = chosen[place - 1], place - 1
            chosen[place], found = n, min(found + 1, PEAKS)
    return chosen[: max(found, 1)]


@kernel
def losses(data: Data, fit: Fit) -> Real:
    """For each source, about the least that the cost would rise without it, however the others moved.

    That is set by its power outside the span of the others and of all derivatives. Where sources are too many to leave
    any, the uncorrelated model still has the variance of the power itself.
    """
    (bins, total, size), count = fit.vectors.shape, len(fit.directions)
    out, vectors = np.zeros(count), np.empty((total, size), np.complex128)
    spare = max(size - count, 1)
    for f in range(bins):
        steer(data.geometry.rates[f], data.geometry.uniform, fit.directions, vectors)
        variances = _inverse_diagonal(product(vectors, vectors))
        least = np.zeros(count)
        if not fit.is_correlated and count > CROWDED * size:
            values = fit.system.shape[1]
            fisher = np.empty((values, values), np.complex128)
            for i in range(values):
                for j in range(i + 1):
                    fisher[i, j] = fit.system[f, j, i]
            relative = _inverse_diagonal(fisher)
            for k in range(count):
                least[k] = 0.5 / relative[k]
        for k in range(count):
            excess = max(fit.powers[f, k], 0.0) / (fit.powers[f, -1] * variances[k])
            out[k] += max(spare * math.log1p(excess / spare) - math.log1p(excess), least[k])
    return out


@kernel
def _inverse_diagonal(matrix: Complex) -> Real:
    """Of a matrix that may be singular, which it overwrites."""
    inverse, diagonal = np.empty_like(matrix), np.full(len(matrix), np.inf)
    for i in range(len(matrix)):
        matrix[i, i] = matrix[i, i].real * (1 + 1e-12) + 1e-100
    if not math.isnan(invert(matrix, inverse)):
        for i in range(len(matrix)):
            diagonal[i] = inverse[i, i].real
    return diagonal


@kernel
def misfits(data: Data, fit: Fit) -> bool:
    """Whether the cost is further above that of R̂ itself than sampling explains. It needs T well above M."""
    (bins, size, _), count = data.samples.shape, len(fit.directions)
    if count <= CROWDED * size or data.snapshots < 2 * size:
        return False
    misfit, inverse = fit.cost, np.empty((size, size), np.complex128)
    for f in range(bins):
        misfit -= size + invert(data.samples[f].copy(), inverse)
    free = bins * (size * size - 1 - (count * count if fit.is_correlated else count)) - fit.directions.size
    snapshots: float = data.snapshots - size / 3  # Bartlett's correction
    return float(misfit) * snapshots > gamma_quantile(max(free, 1) / 2, 2.5)


@kernel
def gamma_quantile(shape: float, deviations: float) -> float:
    """Wilson and Hilferty's approximation, at a normal deviate."""
    return shape * (1 - 1 / (9 * shape) + deviations / (3 * math.sqrt(shape))) ** 3
