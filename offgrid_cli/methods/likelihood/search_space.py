"""Where the likelihood's search looks for sources: at points of its own, as finely spaced as the aperture needs.

The search works in the coordinates of `solvers/likelihood/coordinates.py`. This file converts to and from degrees.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from offgrid_cli.methods.likelihood.response_table import tabulate
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.manifolds import simplest_equivalent, steering_with_slopes
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE, OneAngle
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.unit_vectors import to_vectors
from offgrid_cli.solvers.likelihood.geometry import Geometry, SearchPoints, plane_wave_geometry, similarity_to_points
from offgrid_cli.types import Real

# A point only has to be near enough to a source for a climb to reach it. More points make every scan slower, and
# fewer can miss the narrow peak of a source beside a stronger one. With two angles the number grows as the square.
POINTS_PER_BEAMWIDTH = 5
SKY_POINTS_PER_BEAMWIDTH = 3
# A small array has a wide beam, but at a high SNR it resolves much finer detail.
FEWEST_POINTS = 32
WIDEST_SKY_STEP_DEG = 8.0
MOST_RESPONSES = 1 << 24  # complex numbers in the points' steering vectors: 256 MiB

# On a flat array's horizon the likelihood has no slope in elevation, and a climb would stay there. So the search keeps
# this many radians inside its limits.
HORIZON_MARGIN = 1e-3
# Two steering vectors with a larger |aᴴb| / M are within about a third of a beamwidth of responding alike.
SIMILAR_RESPONSE = 0.8

# The speed at which a user's response turns is measured in about so many directions. A quantile is taken, and not the
# maximum, because the speed is without limit beside a direction in which all sensors are blind.
SAMPLED_DIRECTIONS = 500
HIGH_SPEED_QUANTILE = 0.9
SPACING_ROUNDING = 1e-12  # the share of a line's length by which its gaps may differ, if it is to count as uniform


@lru_cache(maxsize=4)
def geometry_of(arrays: tuple[Array, ...], grid: Grid) -> Geometry:
    """Return the search points, the directions at which new sources are tried, and the array's response to them.

    The points cover the same angles as `grid`, but their spacing is set by the beamwidth. `arrays` has the array at
    each frequency, the highest last. The highest frequency has the narrowest beam, so it sets the spacing.
    """
    simplified = tuple(simplest_equivalent(array, grid) for array in arrays)
    is_plane_wave = all("plane wave" in array.steering_structure for array in simplified)
    if is_plane_wave:
        arrays = simplified
    highest = arrays[-1]
    beamwidth = math.radians(highest.beamwidth_deg if is_plane_wave else _beamwidth_of_response(highest, grid))
    if isinstance(grid, SkyGrid):
        points = _points_in_two_angles(arrays, grid, beamwidth)
    else:
        points = _points_in_one_angle(arrays, grid, beamwidth)
    if is_plane_wave:
        positions = [array.positions for array in arrays]
        return plane_wave_geometry(positions, points, beamwidth, _is_exactly_uniform(highest))

    locations = directions_of(points.coordinates, highest, grid)
    steering = np.array([array.normalised_steering(locations).T for array in arrays], order="C")
    dimensions = points.vectors.shape[1]
    return Geometry(
        points.coordinates, points.neighbours, points.limits, steering, beamwidth, dimensions, tabulate(arrays, grid)
    )


def _beamwidth_of_response(array: Array, grid: Grid) -> float:
    """Return the beamwidth in degrees for a user's response, which may change faster than its positions suggest.

    A uniform line's steering vector turns through π / √3 radians over one beamwidth. So the speed at which this
    response turns gives a beamwidth too. The narrower of the two is returned.
    """
    _, slopes = steering_with_slopes(array, grid.locations[:: grid.size // SAMPLED_DIRECTIONS + 1])
    radians_per_degree = np.linalg.norm(slopes, axis=1).max(axis=0) / math.sqrt(array.size)
    high_speed = float(np.quantile(radians_per_degree, HIGH_SPEED_QUANTILE))
    if high_speed == 0:
        return array.beamwidth_deg
    return min(array.beamwidth_deg, math.pi / math.sqrt(3) / high_speed)


def _is_exactly_uniform(array: Array) -> bool:
    """Return whether the sensors are evenly spaced along a line, to within rounding."""
    if array.spacing is None:
        return False
    gaps = np.diff(array.positions)
    return bool(np.ptp(gaps) < SPACING_ROUNDING * abs(array.spacing) * array.size)


def _points_in_one_angle(arrays: tuple[Array, ...], grid: Grid, beamwidth: float) -> SearchPoints:
    """Spread search points evenly over the grid's range: in sin θ for a line array, and otherwise in azimuth.

    The search points are the directions at which new sources are tried. There are `POINTS_PER_BEAMWIDTH` to a
    beamwidth, unless that is too few or takes too much memory. `arrays` has the array at each frequency, the highest
    last. `beamwidth` is that of the highest frequency, in radians.
    """
    highest = arrays[-1]
    space = _angle_space(highest)
    low, high = space.to_search_coordinate(grid.low), space.to_search_coordinate(grid.high)
    wanted = max(math.ceil(POINTS_PER_BEAMWIDTH * (high - low) / beamwidth), FEWEST_POINTS)
    affordable = max(MOST_RESPONSES // (len(arrays) * highest.size), grid.N)
    count = min(wanted, affordable)
    points = low + (high - low) * (np.arange(count) + 0.5) / count
    vectors = np.column_stack([np.cos(points), np.sin(points)]) if space.is_periodic else points[:, None]
    neighbours = np.add.outer(np.arange(count), [-1, 1])
    # At half-wavelength spacing, −90° and 90° are one direction, so a climb must be able to pass from one to the other.
    wraps_round = grid.is_circular or (len(arrays) == 1 and ends_meet(highest, grid))
    if wraps_round:
        return SearchPoints(points[:, None], vectors, neighbours % count, np.array([[-math.inf, math.inf]]))
    return SearchPoints(points[:, None], vectors, neighbours.clip(0, count - 1), np.array([[low, high]]))


def _points_in_two_angles(arrays: tuple[Array, ...], grid: SkyGrid, beamwidth: float) -> SearchPoints:
    """Spread search points over the grid's ranges of azimuth and elevation.

    The search points are the directions at which new sources are tried. They are thinned if their steering vectors
    would take too much memory. `arrays` has the array at each frequency, the highest last. `beamwidth` is that of the
    highest frequency, in radians. A sky grid's `N` is its number of azimuths at the equator.
    """
    highest = arrays[-1]
    step_deg = min(math.degrees(beamwidth) / SKY_POINTS_PER_BEAMWIDTH, WIDEST_SKY_STEP_DEG)
    wanted = replace(grid, N=math.ceil((grid.high - grid.low) / step_deg))
    affordable_share = MOST_RESPONSES / (len(arrays) * highest.size) / wanted.size
    thinning = min(math.sqrt(affordable_share), 1)  # of each of the two angles
    search_grid = replace(wanted, N=math.ceil(wanted.N * thinning))
    limits_deg = _sky_limits_deg(highest, grid)
    points_deg = search_grid.locations.clip(limits_deg[:, 0], limits_deg[:, 1])
    neighbours = np.ascontiguousarray(search_grid.neighbours)
    return SearchPoints(np.radians(points_deg), to_vectors(points_deg), neighbours, np.radians(limits_deg))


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


def start_across_horizon(coordinates: Real, array: Array, geometry: Geometry) -> Real | None:
    """Return a new start for the search, in which the sources on a flat array's horizon are on the opposite side.

    `coordinates` has a row (azimuth, elevation) for each source, in radians. The horizon is the array's own plane. On a
    half-wavelength lattice, opposite points of the horizon can have the same steering vector, and the search may stop
    at the wrong one. A source moves only if some search point on the other side has a similar steering vector.

    Returns None if no source moves, or if the array is not flat.
    """
    if array.normal is None:
        return None
    vectors = to_vectors(np.degrees(coordinates))
    is_on_horizon = np.abs(vectors @ array.normal) < 2 * HORIZON_MARGIN
    moved = coordinates.copy()
    for k in np.flatnonzero(is_on_horizon):
        is_opposite = to_vectors(np.degrees(geometry.points)) @ vectors[k] < 0
        similarity = np.where(is_opposite, similarity_to_points(geometry, coordinates[k]), 0.0)
        if similarity.max() > SIMILAR_RESPONSE:
            moved[k] = geometry.points[similarity.argmax()]
    return None if np.array_equal(moved, coordinates) else moved


def directions_of(coordinates: Real, array: Array, grid: Grid) -> Real:
    """Convert the search's `coordinates` to directions in degrees, within the grid's range of angles.

    Both have a row for each source and a column for each angle. A search coordinate is sin θ for a line array, and
    otherwise an angle in radians.
    """
    if isinstance(grid, SkyGrid):
        return grid.fold(np.degrees(coordinates))
    space = _angle_space(array)
    low, high = space.to_search_coordinate(grid.low), space.to_search_coordinate(grid.high)
    angles = []
    for (coordinate,) in coordinates.tolist():
        if not low <= coordinate <= high:  # the climb went round
            coordinate = (coordinate - low) % (high - low) + low
        angle = space.from_search_coordinate(coordinate)
        if angle < grid.low:  # by rounding
            angle = grid.low
        elif angle > grid.high:
            angle = grid.high
        angles.append(angle)
    return np.array(angles)[:, None]


def coordinates_of(directions: Real, array: Array) -> Real:
    """Convert `directions` in degrees to the search's coordinates: sin θ for a line array, and otherwise radians.

    The result has a row for each source and a column for each angle.
    """
    space = _angle_space(array)
    coordinates = [space.to_search_coordinate(angle) for angle in directions.ravel().tolist()]
    return np.array(coordinates).reshape(-1, array.space.axes)


def _angle_space(array: Array) -> OneAngle:
    """Return the object that converts the array's angles between degrees and the search's coordinates.

    `BROADSIDE` converts to sin θ, for a line array. `AZIMUTH` converts to radians, so it serves for elevations too.
    """
    return BROADSIDE if array.is_line else AZIMUTH
