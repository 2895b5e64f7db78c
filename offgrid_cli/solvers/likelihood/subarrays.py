"""Beams towards all the search points of a large array, in two stages and without a table of steering vectors.

The sensors are split into S sub-arrays, and the points into B bundles. A sub-array has a wide beam, so it responds to
all the points of one bundle in nearly the same way, apart from one complex factor. The first stage steers each
sub-array towards each bundle. The second adds the sub-arrays' outputs with those factors. For M sensors and N points,
that takes B M + N S products in place of N M.

On a rectangle the sub-arrays are its rows. The two stages are then exactly a two-dimensional Fourier transform, taken
one side at a time. On other arrays they steer with a vector that is only close to a point's steering vector. That costs
a scan a little of its gain. It leaves no trace of a strong source, because all terms of the scan use the same vector.
"""

from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.likelihood.samples import LOADING
from offgrid_cli.types import Complex, Integers, Real

ROWS_AT_A_TIME = 32  # of a root, so that their beams stay in the processor's cache


class Subarrays(NamedTuple):
    """The two stages at F frequencies. Point n has the weights fine[n, s] · coarse[s, bundle of n] on sub-array s."""

    sensors: Integers  # S × L: the sensors of each sub-array. A smaller one is filled up with sensors of weight zero.
    coarse: Complex  # F × S × B × L, conjugated
    fine: Complex  # F × N × S, conjugated
    starts: Integers  # B + 1: the first point of each bundle, and then N


NO_SUBARRAYS = Subarrays(
    np.empty((0, 0), np.int64), np.empty((0, 0, 0, 0), complex), np.empty((0, 0, 0), complex), np.empty(0, np.int64)
)


@kernel
def beams(subarrays: Subarrays, f: int, rows: Complex) -> Complex:
    """Return aᴴv at frequency f, with a row for each row v of `rows`, and a column for each point's vector a."""
    sensors, coarse, fine, starts = subarrays
    _, num_subarrays, num_bundles, length = coarse.shape
    count = len(rows)
    outputs = np.empty((num_bundles, count, num_subarrays), np.complex128)
    inputs = np.empty((length, count), np.complex128)
    for s in range(num_subarrays):
        for i in range(length):
            for k in range(count):
                inputs[i, k] = rows[k, sensors[s, i]]
        steered = np.dot(coarse[f, s], inputs)
        for b in range(num_bundles):
            for k in range(count):
                outputs[b, k, s] = steered[b, k]

    result = np.empty((count, starts[-1]), np.complex128)
    for b in range(num_bundles):
        added = np.dot(outputs[b], fine[f, starts[b] : starts[b + 1]].T)
        for k in range(count):
            for n in range(added.shape[1]):
                result[k, starts[b] + n] = added[k, n]
    return result


@kernel
def fill_beam_powers(subarrays: Subarrays, f: int, sample: Complex, out: Real) -> None:
    """Add aᴴ R̂ a at frequency f to `out`, for each point's vector a. `sample` is R̂ in either of its forms."""
    rows, size = sample.shape
    if rows == size:
        _add_powers_of_matrix(subarrays, f, sample, out)
        return
    for first in range(0, rows, ROWS_AT_A_TIME):
        outputs = beams(subarrays, f, sample[first : first + ROWS_AT_A_TIME])
        for t in range(len(outputs)):
            for n in range(len(out)):
                out[n] += outputs[t, n].real ** 2 + outputs[t, n].imag ** 2
    for n in range(len(out)):
        out[n] += LOADING * size


@inlined_kernel
def _add_powers_of_matrix(subarrays: Subarrays, f: int, sample: Complex, out: Real) -> None:
    """Add aᴴ R̂ a to `out`, by way of the covariance of the sub-arrays' outputs for each bundle."""
    sensors, coarse, fine, starts = subarrays
    _, num_subarrays, num_bundles, length = coarse.shape
    # The covariances are Hermitian, so twice their upper triangles give the same real parts.
    covariances = np.zeros((num_bundles, num_subarrays, num_subarrays), np.complex128)
    block = np.empty((length, length), np.complex128)
    for s in range(num_subarrays):
        for other in range(s, num_subarrays):
            for i in range(length):
                for j in range(length):
                    block[i, j] = sample[sensors[s, i], sensors[other, j]].conjugate()
            steered = np.dot(coarse[f, s], block)
            for b in range(num_bundles):
                total = 0j
                for j in range(length):
                    total += steered[b, j] * coarse[f, other, b, j].conjugate()
                covariances[b, s, other] = total if other == s else 2 * total
    for b in range(num_bundles):
        factors = fine[f, starts[b] : starts[b + 1]]
        filtered = np.dot(factors, covariances[b])
        for n in range(len(factors)):
            for s in range(num_subarrays):
                out[starts[b] + n] += (filtered[n, s] * factors[n, s].conjugate()).real
