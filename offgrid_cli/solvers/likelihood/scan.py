"""A scan: what a fit would gain from one more source at each search point, with the other sources held fixed."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import product
from offgrid_cli.solvers.likelihood.fit import Fit, Problem
from offgrid_cli.solvers.likelihood.steering.geometry import beams_at_points
from offgrid_cli.types import Complex, Integers, Real

# The highest peak may be a sidelobe or noise, so a scan reports this many. Each further one costs a climb.
# The third still finds a higher maximum in about one hard trial in 250.
PEAKS = 3

# On top of a fitted source, a scan divides one rounding error by another. This share of M is added to the divisor.
LEAST_ENERGY_OUTSIDE = 1e-7
LEAST_EXCESS = 1e-3  # so that a new source always starts with some power
LEAST_NOISE_LEFT = 1e-4  # the share of σ² that remains however much a new source explains; it keeps a logarithm finite


class Scan(NamedTuple):
    """The best places for one more source, among N search points (fixed candidate directions), at F frequencies."""

    peaks: Integers  # the search points at the highest local maxima of the gain, the best first; at least one
    gains: Real  # for each peak, the fall in cost
    powers: Real  # F × N: the best power of a new source at each search point


@kernel
def scan_for_source(problem: Problem, fit: Fit) -> Scan:
    """Find the search points (fixed candidate directions) at which one more source would lower the cost of `fit` most.

    Let a be a point's steering vector, and Q the fit's basis of its sources' steering vectors. Then b = (I − QQᴴ) a is
    the part of a that the fit does not cover. The sample covariance R̂ has the power bᴴ R̂ b along b, where noise of
    power σ² alone would give σ² aᴴ b. The excess is the ratio of these two powers, minus 1. The gain, which is the fall
    in cost, grows with the excess.
    """
    bins, count, size = fit.filtered_basis.shape  # frequencies, sources, sensors
    points = problem.beam_powers.shape[1]
    noise_dimensions = size - count - 1
    scores = np.zeros(points)
    powers = np.empty((bins, points))
    rows = np.empty((2 * count, size), np.complex128)
    for f in range(bins):
        noise = fit.powers[f, -1]
        _fill_scan_rows(fit.vectors[f, :count], fit.filtered_basis[f], rows)
        products = beams_at_points(problem.geometry.steering, problem.geometry.subarrays, f, rows)
        for n in range(points):
            energy_outside = float(size)  # becomes aᴴ b
            power_outside = problem.beam_powers[f, n]  # becomes bᴴ R̂ b
            for k in range(count):
                energy_outside -= products[k, n].real ** 2 + products[k, n].imag ** 2
                power_outside -= 2 * (products[k, n].conjugate() * products[count + k, n]).real
            energy_outside = max(energy_outside, 0.0) + LEAST_ENERGY_OUTSIDE * size
            excess = max(power_outside / (noise * energy_outside) - 1, LEAST_EXCESS)
            powers[f, n] = excess * noise / energy_outside
            if bins == 1:  # the excess has the same peaks as the gain, and logarithms are slow
                scores[n] += excess
            else:
                scores[n] += _gain(excess, noise_dimensions)
    peaks = _highest_peaks(scores, problem.geometry.neighbours)
    gains = np.empty(len(peaks))
    for i in range(len(peaks)):
        score = scores[peaks[i]]
        gains[i] = _gain(score, noise_dimensions) if bins == 1 else score
    return Scan(peaks, gains, powers)


@inlined_kernel
def _fill_scan_rows(basis: Complex, filtered_basis: Complex, rows: Complex) -> None:
    """Write to `rows` the 2K vectors that a scan multiplies with each steering vector a, for a fit of K sources.

    The first K rows get `basis`, the fit's basis Q. The other K get G = R̂Q − ½ Q QᴴR̂Q, where R̂ is the sample
    covariance and `filtered_basis` is R̂Q. For b = (I − QQᴴ) a, the part of a outside the basis, a single product of
    the rows with a then gives the power bᴴ R̂ b = aᴴ R̂ a − 2 Re(aᴴ G Qᴴ a).
    """
    count, size = basis.shape  # sources, sensors
    projected = product(filtered_basis, basis)
    for k in range(count):
        for m in range(size):
            rows[k, m] = basis[k, m]
            rows[count + k, m] = filtered_basis[k, m]
        for j in range(count):
            for m in range(size):
                rows[count + k, m] -= 0.5 * projected[k, j] * basis[j, m]


@kernel
def _gain(excess: float, noise_dimensions: int) -> float:
    """Return the fall in one frequency's cost from a new source, along which the power is (1 + `excess`) σ².

    If the noise power σ² were held fixed, the fall would be excess − log(1 + excess). But the estimate of σ² falls too,
    which gains more. `noise_dimensions` is the number of sensors minus the number of sources, the new one included.
    """
    noise_fall = 0.0
    if noise_dimensions > 1:
        noise_fall = -noise_dimensions * math.log(max(1 - excess / noise_dimensions, LEAST_NOISE_LEFT))
    return max(noise_fall, excess) - math.log1p(excess)


@inlined_kernel
def _highest_peaks(values: Real, neighbours: Integers) -> Integers:
    """Return the indices of up to `PEAKS` local maxima of `values`, the highest first; or [0] if there is none.

    Row n of `neighbours` has the indices next to n. If two neighbours have equal values, only the one with the lower
    index can be a maximum.
    """
    peaks = np.zeros(PEAKS + 1, np.int64)  # the extra entry takes the peak that is pushed out
    found = 0
    for n in range(len(values)):
        is_high_enough = found < PEAKS or values[n] > values[peaks[found - 1]]
        if not is_high_enough:
            continue
        is_peak = True
        for j in range(neighbours.shape[1]):
            other = neighbours[n, j]
            is_peak &= values[n] > values[other] or (values[n] == values[other] and n <= other)
        if is_peak:  # insert it in order
            position = found
            while position > 0 and values[peaks[position - 1]] < values[n]:
                peaks[position] = peaks[position - 1]
                position -= 1
            peaks[position] = n
            found = min(found + 1, PEAKS)
    return peaks[: max(found, 1)]
