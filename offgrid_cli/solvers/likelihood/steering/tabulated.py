"""A response that is not a plane wave, as a table from which compiled kernels can interpolate.

The steering vector is a plane wave times the table's entry, scaled to the squared norm M. The table is even in each
angle, and is interpolated by Lagrange's polynomial through the nearest `STENCIL` entries. Its angles are in radians,
also on a line, because a sensor's pattern is smooth in θ but not in sin θ.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.types import Complex, Real

STENCIL = 6
# A derivative by sin θ, or along a parallel of the sphere, divides by a cosine. Keeping the cosine above this stops
# the error of interpolation from growing without limit. It acts within 0.06° of endfire or of a pole.
LEAST_COSINE = 1e-3


class ResponseTable(NamedTuple):
    """The entries for F frequencies and M channels, at N₀ first angles and N₁ second angles. N₁ is 1 for one angle."""

    values: Complex  # F × N₀ × N₁ × M
    spans: Real  # a row for each angle: its value at the first entry and at the last


@kernel
def apply_table(table: ResponseTable | None, directions: Real, is_line: bool, out: Complex) -> None:
    """Multiply the plane wave's steering vectors in `out` by the table's entries, and scale them to a norm of √M.

    `directions` and `out` are as in `fill_steering`, so `out` has the vectors' derivatives too. Those follow by the
    product rule. Where no sensor responds, the vector and its derivatives become zero.

    Without a table, nothing is done. Numba compiles that case apart, so the search for a plane wave pays nothing.
    """
    if table is None:
        return
    count, axes = directions.shape  # sources, coordinates of a direction
    bins, _, size = out.shape  # frequencies, vectors, channels
    angles = np.empty(axes)
    entry = np.empty((1 + axes, size), np.complex128)
    for k in range(count):
        radians_per_step = _fill_angles(directions[k], is_line, table.spans, angles)
        for f in range(bins):
            interpolate(table.values[f], table.spans, angles, entry)
            for axis in range(axes):
                row = count + k * axes + axis
                factor = radians_per_step if axis == 0 else 1.0
                for m in range(size):
                    out[f, row, m] = out[f, row, m] * entry[0, m] + out[f, k, m] * entry[1 + axis, m] * factor
            for m in range(size):
                out[f, k, m] *= entry[0, m]
            normalise(out[f, k], out[f, count + k * axes : count + (k + 1) * axes])


@inlined_kernel
def _fill_angles(direction: Real, is_line: bool, spans: Real, angles: Real) -> float:
    """Write the table's angles for a direction in search coordinates to `angles`.

    Return how far the first angle turns for a unit step along the direction's first tangent. A first coordinate outside
    the table belongs to a search that has gone round, and is brought back.
    """
    low, high = spans[0, 0], spans[0, 1]
    if is_line:
        low, high = math.sin(low), math.sin(high)
    first = direction[0]
    if not low <= first <= high:
        first = (first - low) % (high - low) + low
    if is_line:
        angles[0] = math.asin(min(max(first, -1.0), 1.0))
        return 1 / max(math.cos(angles[0]), LEAST_COSINE)
    angles[0] = first
    if len(direction) == 1:
        return 1.0
    angles[1] = direction[1]
    return 1 / max(math.cos(angles[1]), LEAST_COSINE)


@kernel
def interpolate(values: Complex, spans: Real, angles: Real, out: Complex) -> None:
    """Write one frequency's table, N₀ × N₁ × M, at `angles` to row 0 of `out`, and its slopes to the other rows."""
    axes = len(angles)
    weights, slopes = np.ones((2, STENCIL)), np.zeros((2, STENCIL))
    starts = np.zeros(2, np.int64)
    for axis in range(axes):
        starts[axis] = _fill_lagrange_weights(
            angles[axis], spans[axis], values.shape[axis], weights[axis], slopes[axis]
        )
    for row in range(1 + axes):
        for m in range(out.shape[1]):
            out[row, m] = 0
    for i in range(STENCIL):
        for j in range(STENCIL if axes == 2 else 1):
            for m in range(out.shape[1]):
                value = values[starts[0] + i, starts[1] + j, m]
                out[0, m] += weights[0, i] * weights[1, j] * value
                out[1, m] += slopes[0, i] * weights[1, j] * value
                if axes == 2:
                    out[2, m] += weights[0, i] * slopes[1, j] * value


@inlined_kernel
def _fill_lagrange_weights(angle: float, span: Real, entries: int, weights: Real, slopes: Real) -> int:
    """Write the weights of the `STENCIL` entries nearest to `angle`, and their slopes. Return the first one's index."""
    step = (span[1] - span[0]) / (entries - 1)
    position = (angle - span[0]) / step
    if not 0 <= position <= entries - 1:  # by rounding, or because the angle is NaN
        position = entries - 1.0 if position > 0 else 0.0
    start = min(max(int(position) - STENCIL // 2 + 1, 0), entries - STENCIL)
    for i in range(STENCIL):
        weight, slope = 1.0, 0.0
        for j in range(STENCIL):
            if j != i:
                factor = (position - start - j) / (i - j)
                slope = slope * factor + weight / (i - j)
                weight *= factor
        weights[i], slopes[i] = weight, slope / step
    return start


@inlined_kernel
def normalise(vector: Complex, derivatives: Complex) -> None:
    """Scale `vector` in place to a norm of √M, and make the rows of `derivatives` those of the scaled vector."""
    size = len(vector)
    energy = 0.0
    for m in range(size):
        energy += vector[m].real ** 2 + vector[m].imag ** 2
    scale = math.sqrt(size / energy) if energy > 0 else 0.0
    for m in range(size):
        vector[m] *= scale
    for row in range(len(derivatives)):
        growth = 0.0  # the relative slope of the norm, which the scaling takes away
        for m in range(size):
            derivatives[row, m] *= scale
            growth += (vector[m].conjugate() * derivatives[row, m]).real / size
        for m in range(size):
            derivatives[row, m] -= growth * vector[m]
