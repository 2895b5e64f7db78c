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

from offgrid_cli.compiled import inlined_kernel, kernel, summing_kernel
from offgrid_cli.solvers.likelihood.samples import LOADING
from offgrid_cli.types import Complex, Integers, Real

ROWS_AT_A_TIME = 32  # of a root, so that their outputs stay in the processor's cache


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
def _first_stage(subarrays: Subarrays, f: int, rows: Complex) -> Complex:
    """Return each sub-array's output for each row of `rows` when it is steered for each bundle, as B × rows × S."""
    sensors, coarse, _, _ = subarrays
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
    return outputs


@kernel
def beams(subarrays: Subarrays, f: int, rows: Complex) -> Complex:
    """Return aᴴv at frequency f, with a row for each row v of `rows`, and a column for each point's vector a."""
    _, _, fine, starts = subarrays
    outputs = _first_stage(subarrays, f, rows)
    result = np.empty((len(rows), starts[-1]), np.complex128)
    for b in range(len(outputs)):
        added = np.dot(outputs[b], fine[f, starts[b] : starts[b + 1]].T)
        for k in range(len(rows)):
            for n in range(added.shape[1]):
                result[k, starts[b] + n] = added[k, n]
    return result


@summing_kernel
def fill_beam_powers(subarrays: Subarrays, f: int, sample: Complex, out: Real) -> None:
    """Add aᴴ R̂ a at frequency f to `out`, for each point's vector a. `sample` is R̂ in either of its forms.

    That is a quadratic form of the point's factors in the covariance of the sub-arrays' outputs for its bundle.
    """
    _, _, fine, starts = subarrays
    rows, size = sample.shape
    if rows == size:
        covariances = _output_covariances_of_matrix(subarrays, f, sample)
    else:
        covariances = _output_covariances_of_root(subarrays, f, sample)
    for b in range(len(covariances)):
        factors = fine[f, starts[b] : starts[b + 1]]
        filtered = np.dot(factors, covariances[b])
        for n in range(len(factors)):
            total = 0.0 if rows == size else LOADING * size
            for s in range(factors.shape[1]):
                total += filtered[n, s].real * factors[n, s].real + filtered[n, s].imag * factors[n, s].imag
            out[starts[b] + n] += total


@inlined_kernel
def _output_covariances_of_root(subarrays: Subarrays, f: int, root: Complex) -> Complex:
    """Return the covariance of the sub-arrays' outputs for each bundle, as B × S × S, from a root of R̂."""
    _, num_subarrays, num_bundles, _ = subarrays.coarse.shape
    covariances = np.zeros((num_bundles, num_subarrays, num_subarrays), np.complex128)
    for first in range(0, len(root), ROWS_AT_A_TIME):
        outputs = _first_stage(subarrays, f, root[first : first + ROWS_AT_A_TIME])
        for b in range(num_bundles):
            part = np.dot(outputs[b].T, outputs[b].conjugate())
            for s in range(num_subarrays):
                for other in range(num_subarrays):
                    covariances[b, s, other] += part[s, other]
    return covariances


@inlined_kernel
def _output_covariances_of_matrix(subarrays: Subarrays, f: int, sample: Complex) -> Complex:
    """Return matrices that give the same forms as the covariances of the sub-arrays' outputs do, from R̂ transposed.

    The covariances are Hermitian, so their diagonals and twice their upper triangles are enough.
    """
    sensors, coarse, _, _ = subarrays
    _, num_subarrays, num_bundles, length = coarse.shape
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
    return covariances
