"""The co-array: the distinct differences between sensor positions, which are called lags."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.model.arrays import Array, position_differences
from offgrid_cli.model.response.plane_wave import PLANE_WAVE, phase_slopes
from offgrid_cli.model.scans.manifolds import steering_with_slopes
from offgrid_cli.types import Complex, Integers, Real

# Differences are the same lag if they agree to this many decimals of the smallest gap. That forgives only rounding.
LAG_DECIMALS = 10


class Lags(NamedTuple):
    """An orthonormal basis of the Hermitian matrices whose entry (m, n) depends only on position m − position n.

    For a plane wave, every a aᴴ is such a matrix. A lag and its negative share one index, so L lags give 2L − 1 real
    "lag coordinates". Coordinate 0 is lag zero, and 2l − 1 and 2l are the real and the imaginary part of lag l.

    For any other response, each pair of channels counts as a lag of its own, and the diagonal need not be constant.
    M − 1 further coordinates then describe the diagonal, so that the basis spans all Hermitian matrices.
    """

    lag_of: Integers
    """M × M: the index of each entry's lag."""
    sign: Real
    """M × M: +1 where position m − position n is the lag, and −1 where it is its negative."""
    weight: Real
    """For each lag, one over the square root of the number of entries that have it."""
    diagonals: Real
    """A row for each further coordinate: a diagonal with a sum of 0 and a norm of 1. It is empty for a plane wave."""


@lru_cache(maxsize=8)
def lags_of(array: Array) -> Lags:
    """Group the M² differences between the sensors' positions into distinct lags, with lag zero first."""
    if "lags" not in array.steering_structure:
        return _lag_for_each_pair(array.size)
    differences = position_differences(array)
    rounded = np.round(differences / array.smallest_gap, LAG_DECIMALS)
    # Of a difference and its negative, the lag is the one whose first non-zero component is positive.
    first_nonzero = np.argmax(rounded != 0, axis=1)
    sign = np.sign(rounded[np.arange(len(rounded)), first_nonzero])
    positive = rounded * sign[:, None] + 0.0  # Adding 0.0 turns −0 into 0.
    # The lags are numbered in the order of x, then y, then z. One axis at a time is far quicker than sorting rows.
    lag_of = np.zeros(len(positive), np.intp)
    for component in positive.T:
        values, ranks = np.unique(component, return_inverse=True)
        _, lag_of = np.unique(lag_of * len(values) + ranks, return_inverse=True)
    counts = np.bincount(lag_of)
    shape = (array.size, array.size)
    return Lags(lag_of.reshape(shape), sign.reshape(shape), 1 / np.sqrt(counts), np.empty((0, array.size)))


@lru_cache(maxsize=8)
def lag_offsets(array: Array) -> Real:
    """Return a row (x, y) or (x, y, z) for each lag of a plane wave on this array, in wavelengths."""
    lags = lags_of(array)
    _, first_pair = np.unique(lags.lag_of, return_index=True)
    return np.asarray(position_differences(array)[first_pair] * lags.sign.ravel()[first_pair, None])


def _lag_for_each_pair(size: int) -> Lags:
    """Return the basis of all Hermitian matrices of this size."""
    from scipy.linalg import helmert  # slow to import

    rows, columns = np.tril_indices(size, -1)
    lag_of = np.zeros((size, size), np.intp)
    lag_of[rows, columns] = lag_of[columns, rows] = 1 + np.arange(len(rows))
    sign = np.sign(np.subtract.outer(np.arange(size), np.arange(size))).astype(float)
    counts = np.append(size, np.full(len(rows), 2))
    return Lags(lag_of, sign, 1 / np.sqrt(counts), np.ascontiguousarray(helmert(size)))


def lag_atoms(array: Array, directions: Real) -> tuple[Real, ...]:
    """Return the lag coordinates of a aᴴ for the steering vector a of each direction, and their derivatives.

    An entry of a aᴴ depends only on its lag, the difference of two sensor positions. So L lags give 2L − 1 real
    coordinates, which are the rows of each returned matrix. There is a column for each direction. The first matrix has
    the coordinates, and one more matrix for each angle of a direction has their derivatives per degree.
    """
    lags = lags_of(array)
    if "lags" not in array.steering_structure:
        vectors, derivatives = steering_with_slopes(array, directions)
        # The derivative of a aᴴ is d aᴴ + a dᴴ, for the derivative d of a.
        return tuple(_symmetric_products(lags, first, vectors) for first in (vectors / 2, *derivatives))
    offsets = lag_offsets(array)
    atoms = PLANE_WAVE.steering(offsets, directions) / lags.weight[:, None]
    slopes = phase_slopes(offsets, directions)
    axes = directions.shape[1]
    matrices = [_as_real_rows(atoms)]
    for axis in range(axes):
        matrices.append(_as_real_rows(1j * slopes[:, axis::axes] * atoms))
    return tuple(matrices)


def _symmetric_products(lags: Lags, first: Complex, second: Complex) -> Real:
    """Return the coordinates of u vᴴ + v uᴴ for each column u of `first` and v of `second`. Each pair is a lag."""
    rows, columns = np.tril_indices(len(first), -1)
    below_diagonal = first[rows] * second[columns].conj() + second[rows] * first[columns].conj()
    diagonal = 2 * (first * second.conj()).real
    by_lag = np.vstack([lags.weight[0] * diagonal.sum(axis=0), below_diagonal / lags.weight[1:, None]])
    return np.vstack([_as_real_rows(by_lag), lags.diagonals @ diagonal])


def _as_real_rows(values: Complex) -> Real:
    """Turn L complex rows, one for each lag, into 2L − 1 real rows.

    Lag zero is real, and takes one row. Each other lag takes a row for its real part and one for its imaginary part.
    """
    rows = np.empty((2 * len(values) - 1, values.shape[1]))
    rows[0] = values[0].real
    rows[1::2] = values[1:].real
    rows[2::2] = values[1:].imag
    return rows


@inlined_kernel
def count_coordinates(lags: Lags) -> int:
    """Return the number of real coordinates: one for lag zero, two for each other lag, and any for the diagonal."""
    return 2 * len(lags.weight) - 1 + len(lags.diagonals)


@kernel
def fold(lags: Lags, matrix: Complex, out: Real) -> None:
    """Write the lag coordinates of a Hermitian matrix to `out`: the weighted sum of the entries with each lag.

    The lag of entry (m, n) is the difference between the positions of sensors m and n. out[0] is for the diagonal, and
    out[2l − 1] and out[2l] are the real and the imaginary part for lag l. The coordinates of an uneven diagonal follow,
    and any further entries of `out` are set to zero. Only the lower triangle is read, so each entry there counts twice.
    """
    lag_of, sign, weight = lags.lag_of, lags.sign, lags.weight
    for row in range(len(out)):
        out[row] = 0.0
    for m in range(len(matrix)):
        out[0] += weight[0] * matrix[m, m].real
        for n in range(m):
            lag = lag_of[m, n]
            if lag == 0:
                continue
            out[2 * lag - 1] += 2 * weight[lag] * matrix[m, n].real
            out[2 * lag] += 2 * weight[lag] * sign[m, n] * matrix[m, n].imag
    for index in range(len(lags.diagonals)):
        for m in range(len(matrix)):
            out[2 * len(weight) - 1 + index] += lags.diagonals[index, m] * matrix[m, m].real


@kernel
def unfold(lags: Lags, coordinates: Real, out: Complex) -> None:
    """Write to `out` the Hermitian matrix whose coefficients in the basis of lags are `coordinates`.

    Entry (m, n) depends only on its lag, the difference between the positions of sensors m and n. A lag and its
    negative share the index `lag_of[m, n]`, and `sign` tells them apart. For index l, coefficients 2l − 1 and 2l give
    the real and imaginary part. `weight` is 1 / √(number of entries with that index), which makes the basis
    orthonormal, and this function the adjoint of `fold`.
    """
    lag_of, sign, weight = lags.lag_of, lags.sign, lags.weight
    for m in range(len(out)):
        for n in range(len(out)):
            lag = lag_of[m, n]
            if lag == 0:
                out[m, n] = weight[0] * coordinates[0]
            else:
                out[m, n] = weight[lag] * complex(coordinates[2 * lag - 1], sign[m, n] * coordinates[2 * lag])
    for index in range(len(lags.diagonals)):
        for m in range(len(out)):
            out[m, m] += lags.diagonals[index, m] * coordinates[2 * len(weight) - 1 + index]
