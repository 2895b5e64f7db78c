"""Where the likelihood's search looks for sources: points of its own, as fine as the aperture needs."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE, OneAngle
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.unit_vectors import to_vectors
from offgrid_cli.solvers.likelihood.geometry import Geometry
from offgrid_cli.types import Real

POINTS_A_BEAM, FEWEST_POINTS = 5, 32
MOST_RESPONSES = 1 << 24
SKY_POINTS_A_BEAM, WIDEST_SKY_STEP = 3, 8.0
ALIKE = 0.8
OFF_THE_HORIZON = 1e-3  # radians. On a flat array's horizon the likelihood is level, and a climb would stay there.


@lru_cache(maxsize=4)
def geometry_of(arrays: tuple[Array, ...], grid: Grid) -> Geometry:
    top, space = arrays[-1], _space_of_one_angle(arrays[-1])
    centred = np.array([(one.positions - one.positions.mean(axis=0)).reshape(one.size, -1) for one in arrays])
    rates, beam = -2 * np.pi * centred, math.radians(top.beamwidth_deg)
    if isinstance(grid, SkyGrid):
        return _on_sphere(rates, beam, top, grid)
    low, high = space.coordinate(grid.low), space.coordinate(grid.high)
    closed = grid.is_circular or (len(arrays) == 1 and ends_meet(top, grid))
    count = max(math.ceil(POINTS_A_BEAM * (high - low) / beam), FEWEST_POINTS)
    count = min(count, max(MOST_RESPONSES // (len(arrays) * top.size), grid.N))
    points = low + (high - low) * (np.arange(count) + 0.5) / count
    neighbours = np.add.outer(np.arange(count), [-1, 1])
    vectors = np.column_stack([np.cos(points), np.sin(points)]) if space.is_periodic else points[:, None]
    return Geometry(
        rates,
        np.array([[-math.inf, math.inf] if closed else [low, high]]),
        beam,
        points[:, None],
        neighbours % count if closed else neighbours.clip(0, count - 1),
        np.exp(1j * (vectors @ rates.transpose(0, 2, 1))),
        top.spacing is not None and bool(np.ptp(np.diff(top.positions)) < 1e-12 * abs(top.spacing) * top.size),
    )


def _on_sphere(rates: Real, beam: float, top: Array, grid: SkyGrid) -> Geometry:
    step, inset = min(math.degrees(beam) / SKY_POINTS_A_BEAM, WIDEST_SKY_STEP), math.degrees(OFF_THE_HORIZON)
    coarse = replace(grid, N=math.ceil((grid.high - grid.low) / step))
    coarse = replace(
        coarse, N=math.ceil(coarse.N * min(math.sqrt(MOST_RESPONSES / rates[..., 0].size / coarse.size), 1))
    )
    limits = np.array([[grid.low, grid.high], [grid.bottom, grid.top]])
    if top.normal is not None:
        limits += np.minimum(inset, np.diff(limits) / 4) * [1, -1]
    if grid.is_circular:  # then a pole is no edge either
        limits[0] = -math.inf, math.inf
        limits[1] = np.where(np.abs(grid.elevation_span) == 90, limits[0], limits[1])
    points = coarse.directions.clip(*limits.T)
    responses = np.exp(1j * (to_vectors(points) @ rates.transpose(0, 2, 1)))
    neighbours = np.ascontiguousarray(coarse.neighbours)
    return Geometry(rates, np.radians(limits), beam, np.radians(points), neighbours, responses, False)


def across_the_horizon(coordinates: Real, array: Array, geometry: Geometry) -> Real | None:
    """On a half-wavelength lattice, opposite horizons respond alike, and a climb may stop at the wrong one.

    These are the coordinates with each source that has so stopped put on the other side; None if none has.
    """
    if array.normal is None:
        return None
    vectors, moved = to_vectors(np.degrees(coordinates)), coordinates.copy()
    for k in np.flatnonzero(np.abs(vectors @ array.normal) < 2 * OFF_THE_HORIZON):
        response = np.exp(-1j * geometry.rates[-1] @ vectors[k]) / array.size
        likeness = np.abs(geometry.responses[-1] @ response) * (
            to_vectors(np.degrees(geometry.points)) @ vectors[k] < 0
        )
        moved[k] = geometry.points[likeness.argmax()] if likeness.max() > ALIKE else moved[k]
    return None if np.array_equal(moved, coordinates) else moved


def directions_of(coordinates: Real, array: Array, grid: Grid) -> Real:
    """Within the grid's span."""
    if isinstance(grid, SkyGrid):
        return grid.fold(np.degrees(coordinates))
    space, angles = _space_of_one_angle(array), []
    low, high = space.coordinate(grid.low), space.coordinate(grid.high)
    for (one,) in coordinates.tolist():
        angle = space.angle(one if low <= one <= high else (one - low) % (high - low) + low)
        angles.append(grid.low if angle < grid.low else grid.high if angle > grid.high else angle)
    return np.array(angles)


def _space_of_one_angle(array: Array) -> OneAngle:
    """Return the space whose search coordinate applies to each of the array's angles."""
    return BROADSIDE if array.is_line else AZIMUTH


def coordinates_of(directions: Real, array: Array) -> Real:
    return np.array([_space_of_one_angle(array).coordinate(angle) for angle in directions.ravel().tolist()]).reshape(
        -1, array.space.axes
    )
