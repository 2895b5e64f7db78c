"""The co-array: the distinct differences between sensor positions."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.model.arrays import Array, position_differences
from offgrid_cli.model.response.plane_wave import PLANE_WAVE, phase_slopes
from offgrid_cli.types import Complex, Integers, Real


class Lags(NamedTuple):
    """An orthonormal basis of the Hermitian matrices whose entries depend on the lag alone.

    Every a(θ) a(θ)ᴴ is such a matrix. Coordinate 0 is lag zero; 2l − 1 and 2l are the real and imaginary
    parts of lag l. A lag and its negative share one index.
    """

    offsets: Real  # L × D, the lags in wavelengths
    lag_of: Integers  # M × M
    sign: Real  # M × M: +1 where position m − position n is the lag, −1 where it is its negative
    weight: Real  # L: one over the root of the number of entries with that lag


@lru_cache(maxsize=8)
def lags_of(array: Array) -> Lags:
    differences = position_differences(array)
    rounded = np.round(differences / array.smallest_gap, 10)
    sign = np.sign(rounded[np.arange(len(rounded)), np.argmax(rounded != 0, axis=1)])
    _, first, lag_of, counts = np.unique(
        rounded * sign[:, None] + 0.0, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    shape = (array.size, array.size)
    offsets = differences[first] * sign[first, None]
    return Lags(offsets, lag_of.reshape(shape), sign.reshape(shape), 1 / np.sqrt(counts))


def lag_atoms(lags: Lags, directions: Real) -> tuple[Real, ...]:
    """The coordinates of a aᴴ in each direction, then of its derivative per degree along each tangent."""
    atoms = PLANE_WAVE.steering(lags.offsets, directions) / lags.weight[:, None]
    slopes = phase_slopes(lags.offsets, directions)

    def split(values: Complex) -> Real:
        rows = np.empty((2 * len(values) - 1, values.shape[1]))
        rows[0], rows[1::2], rows[2::2] = values[0].real, values[1:].real, values[1:].imag
        return rows

    axes = directions.shape[1]
    return split(atoms), *(split(1j * slopes[:, axis::axes] * atoms) for axis in range(axes))


@kernel
def fold(lags: Lags, matrix: Complex, out: Real) -> None:
    """Write a Hermitian matrix's coordinates to `out`: its weighted sum over each lag."""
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


@kernel
def unfold(lags: Lags, coordinates: Real, out: Complex) -> None:
    """Write the Hermitian matrix with these coordinates to `out`."""
    lag_of, sign, weight = lags.lag_of, lags.sign, lags.weight
    for m in range(len(out)):
        for n in range(len(out)):
            lag = lag_of[m, n]
            if lag == 0:
                out[m, n] = weight[0] * coordinates[0]
            else:
                out[m, n] = weight[lag] * complex(coordinates[2 * lag - 1], sign[m, n] * coordinates[2 * lag])
