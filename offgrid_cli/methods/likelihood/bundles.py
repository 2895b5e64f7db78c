"""Splitting a large array into sub-arrays, and the search points into bundles.

`solvers/likelihood/steering/subarrays.py` says what they are for.
"""

import math
from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.rectangles import rectangle_of
from offgrid_cli.model.response.spherical_wave import SphericalWave
from offgrid_cli.model.spaces.unit_vectors import to_vectors
from offgrid_cli.solvers.likelihood.steering.subarrays import Subarrays
from offgrid_cli.types import Complex, Integers, Real

# In radians: the RMS error of phase that steering for a whole bundle may leave at one of its points. That point then
# loses a tenth of its gain, about as much as a source does that lies midway between two points.
LARGEST_PHASE_ERROR = 0.33


def in_two_stages(arrays: Sequence[Array], locations: Real) -> tuple[Subarrays, Integers]:
    """Return the two stages of the beams towards `locations`, and the order in which they list the locations.

    `arrays` has the array at each frequency, the highest last.
    """
    members = _split_sensors(arrays[-1])
    bundles = _split_points(_phase_patterns(arrays[-1], members, locations))
    order, sizes = np.concatenate(bundles), list(map(len, bundles))

    length = max(map(len, members))
    sensors = np.array([np.resize(indices, length) for indices in members])
    is_real = np.arange(length) < np.array(list(map(len, members)))[:, None]
    starts = np.append(0, np.cumsum(sizes))
    ordered = locations[order]
    coarse, fine = [], []
    for array in arrays:
        weights = array.steering(ordered[starts[:-1]])[sensors] * is_real[:, :, None]  # S × L × B
        coarse.append(weights.transpose(0, 2, 1).conj())
        fine.append(_factors(array, members, ordered, starts, np.sum(np.abs(weights) ** 2, axis=1)).T.conj())
    return Subarrays(sensors, np.array(coarse, order="C"), np.array(fine, order="C"), starts), order


def _factors(array: Array, members: list[Integers], locations: Real, starts: Integers, energies: Real) -> Complex:
    """Return the S × N factors by which each sub-array's response to a point differs from that to its bundle's first.

    `energies`, S × B, has the squared norms of the latter. The factors give each point's whole vector a norm of √M.
    """
    centres = np.array([array.coordinates[indices].mean(axis=0) for indices in members])
    at_centres = array.response.steering(centres, locations)
    sizes = np.diff(starts)
    factors = at_centres / np.repeat(at_centres[:, starts[:-1]], sizes, axis=1)
    total_energies = np.sum(np.abs(factors) ** 2 * np.repeat(energies, sizes, axis=1), axis=0)
    return np.asarray(factors * np.sqrt(array.size / total_energies))


def _split_sensors(array: Array) -> list[Integers]:
    """Return the sensors of each of about √M sub-arrays.

    They are the rows of a rectangle, for which the two stages are exact for plane waves. Otherwise the array is halved
    along its longest side again and again, which makes the sub-arrays small and so their beams wide.
    """
    rectangle = rectangle_of(array) if array.space.kind == "two angles" else None
    if rectangle is not None:
        rows, columns = rectangle.sensors.shape
        return list(rectangle.sensors if rows <= columns else rectangle.sensors.T)
    parts: list[Integers] = [np.arange(array.size)]
    for _ in range(round(math.log2(array.size) / 2)):
        halves = []
        for part in parts:
            points = array.coordinates[part]
            halves += np.array_split(part[np.argsort(points[:, points.std(axis=0).argmax()], kind="stable")], 2)
        parts = halves
    return parts


def _phase_patterns(array: Array, members: list[Integers], locations: Real) -> Real:
    """Return a row for each location, such that two rows are as far apart as the phases within the sub-arrays are.

    That distance is the RMS difference of the phases in radians, when each sub-array is given its own offset. Within a
    sub-array, any wave is taken to be a plane wave from the direction in which the sub-array sees the source.
    """
    angles = np.pad(locations[:, : array.space.direction_axes], ((0, 0), (0, 2 - array.space.direction_axes)))
    towards = to_vectors(angles)[:, : array.coordinates.shape[1]]
    spreads = [np.cov(array.coordinates[indices].T, bias=True) * len(indices) / array.size for indices in members]
    response = array.response
    if not isinstance(response, SphericalWave):  # All the sub-arrays see the same direction.
        return towards @ _phase_scale(np.sum(spreads, axis=0))
    inverse_distances = 1 / (response.wavelengths_per_unit * locations[:, -1:])
    patterns = []
    for indices, spread in zip(members, spreads, strict=True):
        local = towards - inverse_distances * response.from_origin(array.coordinates[indices]).mean(axis=0)
        local /= np.linalg.norm(local, axis=1, keepdims=True) + np.finfo(float).tiny
        patterns.append((local @ _phase_scale(spread)).astype(np.float32))
    return np.hstack(patterns)


def _phase_scale(spread: Real) -> Real:
    """Return a matrix B such that ‖Δᵀ B‖ is the RMS change of phase if a wave's unit vector changes by Δ.

    `spread` is the covariance of the sensors' positions in wavelengths.
    """
    variances, axes = np.linalg.eigh(spread)
    has_extent = variances > np.finfo(float).eps * variances.max()
    return np.asarray(2 * math.pi * axes[:, has_extent] * np.sqrt(variances[has_extent]))


def _split_points(patterns: Real) -> list[Integers]:
    """Return the indices of the points in each bundle. The first is within `LARGEST_PHASE_ERROR` of all the others.

    A set of points that is too wide is cut in two across its widest direction.
    """
    bundles: list[Integers] = []
    waiting: list[Integers] = [np.arange(len(patterns))]
    while waiting:
        indices = waiting.pop()
        offsets = patterns[indices] - patterns[indices].mean(axis=0)
        squares = np.einsum("ij,ij->i", offsets, offsets)
        middle = squares.argmin()
        squared_radius = np.max(squares - 2 * offsets @ offsets[middle]) + squares[middle]
        if squared_radius <= LARGEST_PHASE_ERROR**2:
            bundles.append(np.roll(indices, -middle))
            continue
        along = offsets @ offsets[squares.argmax()]
        is_below = along < (along.min() + along.max()) / 2
        waiting += [indices[is_below], indices[~is_below]]
    return bundles
