"""Where the likelihood's search looks for sources, and how it steers the array towards them.

The search works in the coordinates of `solvers/likelihood/coordinates.py`. This file converts to and from degrees.
"""

import math
from functools import lru_cache
from typing import cast

import numpy as np

from offgrid_cli.methods.likelihood.bundles import in_two_stages
from offgrid_cli.methods.likelihood.response_table import tabulate
from offgrid_cli.methods.likelihood.search_points import (
    HORIZON_MARGIN,
    POINTS_PER_BEAMWIDTH,
    POINTS_PER_BEAMWIDTH_OF_MESH,
    WIDEST_SKY_STEP_DEG,
    SearchPoints,
    angle_space,
    points_in_one_angle,
    points_on_lattice,
    points_on_sky,
    with_curvatures,
)
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import phase_rates, steering_from_rates
from offgrid_cli.model.response.spherical_wave import SphericalWave
from offgrid_cli.model.scans.manifolds import simplest_equivalent, steering_with_slopes
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.near_field import inverse
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.unit_vectors import to_vectors
from offgrid_cli.solvers.likelihood.coordinates import Limits
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry, KernelResponse, similarity_to_points
from offgrid_cli.solvers.likelihood.steering.subarrays import NO_SUBARRAYS
from offgrid_cli.solvers.likelihood.steering.wavefront import Wavefront
from offgrid_cli.types import Real

MOST_RESPONSES = 1 << 24  # complex numbers for steering towards all the points: 256 MiB
# From this many sensors on, beams in more than one coordinate are quicker in two stages than from a table.
FEWEST_SENSORS_FOR_SUBARRAYS = 48

# Two steering vectors with a larger |aᴴb| / M are within about a third of a beamwidth of responding alike.
SIMILAR_RESPONSE = 0.8

# The speed at which a user's response turns is measured in about so many directions. A quantile is taken, and not the
# maximum, because the speed is without limit beside a direction in which all sensors are blind.
SAMPLED_DIRECTIONS = 500
HIGH_SPEED_QUANTILE = 0.9
SPACING_ROUNDING = 1e-12  # the share of a line's length by which its gaps may differ, if it is to count as uniform


@lru_cache(maxsize=4)
def geometry_of(arrays: tuple[Array, ...], grid: Grid) -> Geometry:
    """Return the search points, the locations at which new sources are tried, and the array's response to them.

    The points cover the same spans as `grid`, but their spacing is set by the beamwidth. `arrays` has the array at
    each frequency, the highest last. The highest frequency has the narrowest beam, so it sets the spacing.
    """
    simplified = tuple(simplest_equivalent(array, grid) for array in arrays)
    if all("plane wave" in array.steering_structure for array in simplified):
        arrays = simplified
    highest = arrays[-1]
    response = _kernel_response(arrays, grid)
    is_ideal = response.table is None
    beamwidth = math.radians(highest.beamwidth_deg if is_ideal else _beamwidth_of_response(highest, grid))
    has_subarrays = is_ideal and highest.space.axes > 1 and highest.size >= FEWEST_SENSORS_FOR_SUBARRAYS
    points = _search_points(arrays, grid, beamwidth, has_subarrays)

    subarrays = NO_SUBARRAYS
    if has_subarrays:
        subarrays, order = in_two_stages(arrays, locations_of(points.coordinates, highest, grid))
        points, steering = points.reordered(order), np.empty((len(arrays), 0, highest.size), complex)
    elif is_ideal and "plane wave" in highest.steering_structure:
        steering = steering_from_rates(response.phase_rates, points.vectors)
    else:
        locations = locations_of(points.coordinates, highest, grid)
        steering = np.array([array.normalised_steering(locations).T for array in arrays], order="C")
    limits = Limits(points.limits, highest.space.direction_axes == 2)
    dimensions = points.vectors.shape[1]
    return Geometry(points.coordinates, points.neighbours, limits, steering, beamwidth, dimensions, response, subarrays)


def _kernel_response(arrays: tuple[Array, ...], grid: Grid) -> KernelResponse:
    """Return the response of `arrays`, which has the array at each frequency, in a form that kernels accept."""
    highest = arrays[-1]
    if all("plane wave" in array.steering_structure for array in arrays):
        centred = [(array.positions - array.positions.mean(axis=0)).reshape(array.size, -1) for array in arrays]
        return KernelResponse(phase_rates(np.array(centred)), _is_exactly_uniform(highest), None)
    wave = highest.response
    if not (isinstance(wave, SphericalWave) and highest.is_ideal):
        return tabulate(arrays, grid)
    points = np.array([cast(SphericalWave, array.response).from_origin(array.coordinates) for array in arrays])
    rates = phase_rates(points[:, :, 1:] if highest.is_line else points)  # A line lies along y.
    curvature_unit = _inverse_distance_per_radian(highest) / (2 * math.pi * wave.wavelengths_per_unit)
    return KernelResponse(rates, False, None, wavefront=Wavefront(curvature_unit, wave.spreading))


def _search_points(arrays: tuple[Array, ...], grid: Grid, beamwidth: float, has_subarrays: bool) -> SearchPoints:
    """Return points that cover the grid's spans, thinned if steering towards them would take too much memory."""
    highest, directions = arrays[-1], grid.of_directions
    step = beamwidth / (POINTS_PER_BEAMWIDTH if highest.space.axes == 1 else POINTS_PER_BEAMWIDTH_OF_MESH)
    numbers_per_point = len(arrays) * (math.isqrt(highest.size) if has_subarrays else highest.size)
    curvatures = None
    if grid.distance_span:
        highest_curvature, lowest = 1 / np.array(grid.distance_span) / _inverse_distance_per_radian(highest)
        count = math.ceil((highest_curvature - lowest) / min(step, math.radians(WIDEST_SKY_STEP_DEG))) + 1
        curvatures = np.linspace(lowest, highest_curvature, count)
        numbers_per_point *= count

    most_points = max(MOST_RESPONSES // numbers_per_point, 1)
    if not isinstance(directions, SkyGrid):
        ends_may_meet = len(arrays) == 1 and curvatures is None
        points = points_in_one_angle(highest, directions, step, most_points, ends_may_meet)
    elif has_subarrays and highest.normal is not None and (2 / step) ** 2 <= most_points:
        points = points_on_lattice(highest, directions)
    else:
        points = points_on_sky(highest, directions, step, most_points)
    return points if curvatures is None else with_curvatures(points, curvatures)


def _inverse_distance_per_radian(array: Array) -> float:
    """Return the inverse distance for which the search's last coordinate is 1, on an array in the near field."""
    return math.degrees(array.space.coordinates[-1].units_per_degree)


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


def start_across_horizon(coordinates: Real, array: Array, geometry: Geometry) -> Real | None:
    """Return a new start for the search, in which the sources on a flat array's horizon are on the opposite side.

    `coordinates` has a row (azimuth, elevation) for each source, in radians. The horizon is the array's own plane. On a
    half-wavelength lattice, opposite points of the horizon can have the same steering vector, and the search may stop
    at the wrong one. A source moves only if some search point on the other side has a similar steering vector.

    Returns None if no source moves, or if the array is not flat.
    """
    if array.normal is None:
        return None
    heights = _unit_vectors(coordinates) @ array.normal
    moved = coordinates.copy()
    for k in np.flatnonzero(np.abs(heights) < 2 * HORIZON_MARGIN):
        is_opposite = _unit_vectors(geometry.points) @ _unit_vectors(coordinates[k]) < 0
        similarity = np.where(is_opposite, similarity_to_points(geometry, coordinates[k]), 0.0)
        if similarity.max() > SIMILAR_RESPONSE:
            moved[k] = geometry.points[similarity.argmax()]
    return None if np.array_equal(moved, coordinates) else moved


def _unit_vectors(coordinates: Real) -> Real:
    """Return the unit vectors towards locations whose search coordinates start with an azimuth and an elevation."""
    return to_vectors(np.degrees(coordinates[..., :2]))


def locations_of(coordinates: Real, array: Array, grid: Grid) -> Real:
    """Convert the search's `coordinates` to locations within the grid's spans. Both have a row for each source."""
    if grid.distance_span is None:
        return _directions_of(coordinates, array, grid)
    distances = inverse(coordinates[:, -1] * _inverse_distance_per_radian(array)).clip(*grid.distance_span)
    return np.column_stack([_directions_of(coordinates[:, :-1], array, grid.of_directions), distances])


def _directions_of(coordinates: Real, array: Array, grid: Grid) -> Real:
    """Convert the search's `coordinates` to directions in degrees, within the grid's range of angles.

    Both have a row for each source and a column for each angle. A search coordinate is sin θ for a line array, and
    otherwise an angle in radians.
    """
    if isinstance(grid, SkyGrid):
        return grid.fold(np.degrees(coordinates))
    space = angle_space(array)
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


def coordinates_of(locations: Real, array: Array) -> Real:
    """Convert `locations` to the search's coordinates. The result has a row for each source."""
    space, num_angles = angle_space(array), array.space.direction_axes
    coordinates = np.array(locations, float).reshape(-1, array.space.axes)
    for row in coordinates:
        row[:num_angles] = [space.to_search_coordinate(angle) for angle in row[:num_angles].tolist()]
    if array.space.kind == "near field":
        coordinates[:, -1] = 1 / coordinates[:, -1] / _inverse_distance_per_radian(array)
    return coordinates
