"""The points at which the likelihood's search tries new sources, as finely spaced as the aperture needs."""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.rectangles import rectangle_of
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE, OneAngle
from offgrid_cli.model.spaces.product import neighbours_along_new_axis
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.unit_vectors import to_directions, to_vectors
from offgrid_cli.types import Integers, Real

# A point only has to be near enough to a source for a climb to reach it. More points make every scan slower, and
# fewer can miss the narrow peak of a source beside a stronger one. With more coordinates their number grows quickly.
POINTS_PER_BEAMWIDTH = 5
POINTS_PER_BEAMWIDTH_OF_MESH = 3
# A small array has a wide beam, but at a high SNR it resolves much finer detail.
FEWEST_POINTS = 32
WIDEST_SKY_STEP_DEG = 8.0
# Every direction is within half a step of a point of a lattice. The rest allows for a move that is not the shortest.
LARGEST_SHIFT_IN_STEPS = 0.6

# On a flat array's horizon the likelihood has no slope in elevation, and a climb would stay there. So the search keeps
# this many radians inside its limits.
HORIZON_MARGIN = 1e-3


class SearchPoints(NamedTuple):
    """N points with P coordinates each, as in `solvers/likelihood/coordinates.py`, and the region that they cover."""

    coordinates: Real  # N × P
    vectors: Real  # N × D: the vector u of each point's direction, which is sin θ on a line
    neighbours: Integers  # N × any: the indices of the points next to each
    limits: Real  # P × 2: each coordinate's lowest and highest value, infinite where it wraps round

    def reordered(self, order: Integers) -> "SearchPoints":
        """Return the same points, listed in this order."""
        new_index = np.argsort(order)
        return SearchPoints(
            self.coordinates[order], self.vectors[order], new_index[self.neighbours[order]], self.limits
        )


def angle_space(array: Array) -> OneAngle:
    """Return the object that converts the array's angles between degrees and the search's coordinates.

    `BROADSIDE` converts to sin θ, for a line array. `AZIMUTH` converts to radians, so it serves for elevations too.
    """
    return BROADSIDE if array.is_line else AZIMUTH


def points_in_one_angle(array: Array, grid: Grid, step: float, most_points: int, ends_may_meet: bool) -> SearchPoints:
    """Spread points evenly over the grid's range: in sin θ for a line array, and otherwise in azimuth.

    They are `step` apart, unless that gives too few, or more than both `most_points` and the grid's own number.
    `ends_may_meet` allows the two ends to be neighbours, if the array responds alike at them.
    """
    space = angle_space(array)
    low, high = space.to_search_coordinate(grid.low), space.to_search_coordinate(grid.high)
    count = min(max(math.ceil((high - low) / step), FEWEST_POINTS), max(most_points, grid.N))
    points = low + (high - low) * (np.arange(count) + 0.5) / count
    vectors = np.column_stack([np.cos(points), np.sin(points)]) if space.is_periodic else points[:, None]
    neighbours = np.add.outer(np.arange(count), [-1, 1])
    # At half-wavelength spacing, −90° and 90° are one direction, so a climb must be able to pass from one to the other.
    wraps_round = grid.is_circular or (ends_may_meet and ends_meet(array, grid))
    if wraps_round:
        return SearchPoints(points[:, None], vectors, neighbours % count, np.array([[-math.inf, math.inf]]))
    return SearchPoints(points[:, None], vectors, neighbours.clip(0, count - 1), np.array([[low, high]]))


def points_on_sky(array: Array, grid: SkyGrid, step: float, most_points: int) -> SearchPoints:
    """Spread points over the grid's ranges of azimuth and elevation, `step` radians apart or so many at most.

    A sky grid's `N` is its number of azimuths at the equator.
    """
    step_deg = min(math.degrees(step), WIDEST_SKY_STEP_DEG)
    wanted = replace(grid, N=math.ceil((grid.high - grid.low) / step_deg))
    thinning = min(math.sqrt(most_points / wanted.size), 1)  # of each of the two angles
    search_grid = replace(wanted, N=math.ceil(wanted.N * thinning))
    limits_deg = _sky_limits_deg(array, grid)
    points_deg = search_grid.locations.clip(limits_deg[:, 0], limits_deg[:, 1])
    neighbours = np.ascontiguousarray(search_grid.neighbours)
    return SearchPoints(np.radians(points_deg), to_vectors(points_deg), neighbours, np.radians(limits_deg))


def points_on_lattice(array: Array, grid: SkyGrid) -> SearchPoints:
    """Spread points for a flat array on a lattice of the two direction cosines along its plane.

    Its beam has the same shape everywhere in those, so this needs a third of the points that an even spread over the
    sky does. A point of the lattice that is just outside the grid's spans is moved to their edge.
    """
    assert array.normal is not None
    rectangle = rectangle_of(array)
    sides = array.principal_axes[1][:2] if rectangle is None else rectangle.steps
    axes = sides / np.linalg.norm(sides, axis=1, keepdims=True)
    dual_axes = np.linalg.pinv(axes)  # They differ from `axes` if the rectangle is sheared.
    apertures = math.sqrt(12) * np.std(array.coordinates @ dual_axes, axis=0)  # of an evenly filled array this wide
    steps = np.minimum(1 / (POINTS_PER_BEAMWIDTH_OF_MESH * apertures), math.radians(WIDEST_SKY_STEP_DEG))
    along_axes = [step * np.arange(-math.ceil(1 / step), math.ceil(1 / step) + 1) for step in steps]
    cosines = np.stack(np.meshgrid(*along_axes, indexing="ij"), axis=-1)

    in_plane = cosines @ dual_axes.T
    heights = np.sqrt(np.maximum(1 - np.sum(in_plane**2, axis=-1, keepdims=True), 0))
    limits_deg = _sky_limits_deg(array, grid)
    on_sides = grid.fold(to_directions(np.array([in_plane + sign * heights * array.normal for sign in (1, -1)])))
    on_sides = on_sides.clip(limits_deg[:, 0], limits_deg[:, 1])
    shifts = np.max(np.abs(to_vectors(on_sides) @ axes.T - cosines) / steps, axis=-1)
    directions = np.where((shifts[0] <= shifts[1])[..., None], on_sides[0], on_sides[1])
    is_kept = shifts.min(axis=0) <= LARGEST_SHIFT_IN_STEPS

    own_index = np.arange(is_kept.sum())
    index = np.full(np.add(is_kept.shape, 2), -1)  # with a border, so that every point has eight places around it
    index[1:-1, 1:-1][is_kept] = own_index
    rows, columns = np.nonzero(is_kept)
    around = np.column_stack([index[rows + down, columns + right] for down, right in product(range(3), repeat=2)])
    neighbours = np.where(around < 0, own_index[:, None], around)
    kept = directions[is_kept]
    return SearchPoints(np.radians(kept), to_vectors(kept), neighbours, np.radians(limits_deg))


def with_curvatures(directions: SearchPoints, curvatures: Real) -> SearchPoints:
    """Return a point for each of these `directions` at each of the rising `curvatures`, as a last coordinate."""
    count = len(curvatures)
    coordinates = np.column_stack(
        [np.repeat(directions.coordinates, count, axis=0), np.tile(curvatures, len(directions.coordinates))]
    )
    return SearchPoints(
        coordinates,
        np.repeat(directions.vectors, count, axis=0),
        neighbours_along_new_axis(np.column_stack([np.arange(len(directions.vectors)), directions.neighbours]), count),
        np.vstack([directions.limits, curvatures[[0, -1]]]),
    )


def _sky_limits_deg(array: Array, grid: SkyGrid) -> Real:
    """Return the lowest and highest azimuth (row 0) and elevation (row 1) that the search may reach, in degrees.

    A limit is infinite where the search can pass round the circle or over a pole. For a flat array, the limits lie just
    inside the grid's. The likelihood has no slope in elevation on such an array's horizon, so a source that reached the
    horizon would stay there.
    """
    limits = np.array([[grid.low, grid.high], [grid.bottom, grid.top]])
    is_flat = array.normal is not None
    if is_flat:
        margins = np.minimum(math.degrees(HORIZON_MARGIN), np.diff(limits) / 4)  # a tiny span keeps its middle half
        limits += margins * [1, -1]
    if grid.is_circular:
        no_limits = [-math.inf, math.inf]
        is_pole = np.abs(grid.elevation_span) == 90  # with every azimuth allowed, a climb can pass over a pole
        limits[0] = no_limits
        limits[1] = np.where(is_pole, no_limits, limits[1])
    return limits
