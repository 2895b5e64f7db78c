"""Checking that the true locations in a config are distinct, and lie within the grid. All angles are in degrees."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import ROUNDING, Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.study.reading.raw_config import ConfigError, Key
from offgrid_cli.types import Real

# The centre, the four corners and the middles of the four sides of a square, as 9 × 2 offsets on the sphere. Scaled by
# a source's largest movement, they are the extremes of where it can be.
SQUARE_OFFSETS = np.array(list(product((-1, 0, 1), repeat=2)))

# The default span reaches this far beyond the true distances. It is wide, so that it tells a method little about them.
NEAREST_SHARE = 0.5
FARTHEST_FACTOR = 10.0


def check_fixed_directions(
    doas: list[float],
    elevations: list[float] | None,
    distances: list[float] | None,
    max_movement: float,
    array: Array,
    grid: Grid,
    key: Key,
) -> None:
    """Refuse sources that share a place, or that could leave the grid by moving up to ± `max_movement` degrees.

    Two sources may share a direction if their `distances` differ.

    `key` is the path of `doas` in the config, such as ("sources", "doas"), and errors are reported there. If the grid
    has both azimuths and elevations, errors are reported at the key `elevations` of the same section.
    """
    if isinstance(grid, SkyGrid):
        key = (*key[:-1], "elevations")
        directions = _checked_on_sphere(doas, elevations, max_movement, grid, key)
    else:
        check_angles_in_span(doas, max_movement, array, grid, key)
        directions = np.array(doas)[:, None]
    coincide = array.space.of_directions.distance(directions[:, None], directions) < ROUNDING
    if distances is not None and len(distances) == len(doas):
        coincide &= np.equal.outer(distances, distances)
    for first, _ in np.argwhere(np.triu(coincide, 1)):
        if isinstance(grid, SkyGrid):
            raise ConfigError(key, "two sources are in the same direction. Give each a different direction.")
        raise ConfigError(key, f"two sources are at the same angle, {doas[first]:g}°. Give each a different angle.")


def check_angles_in_span(angles: list[float], max_movement: float, array: Array, grid: Grid, key: Key) -> None:
    """Refuse an angle that, moved by up to ± `max_movement` degrees, is behind a line array or outside the grid.

    The error is reported at the config path `key`.
    """
    for angle in angles:
        shown = f"{angle:g}°{_describe_movement(max_movement)}"
        is_line_array = not array.space.is_periodic
        if is_line_array and abs(angle) + max_movement > 90:
            raise ConfigError(key, f"{shown} is behind a line array. Give angles from broadside, between -90 and 90.")
        passes_an_end = angle - max_movement < grid.low or angle + max_movement > grid.high
        if passes_an_end and not grid.is_circular:
            raise ConfigError(key, f"{shown} is outside the grid, {grid.low:g}° to {grid.high:g}°. Widen `grid.span`.")


def _checked_on_sphere(
    azimuths: list[float], elevations: list[float] | None, max_movement: float, grid: SkyGrid, key: Key
) -> Real:
    """Return a row of azimuth and elevation for each source. Refuse one that could leave the grid.

    A trial may move each source by up to ± `max_movement` degrees. The error is reported at the config path `key`.
    """
    num_sources = len(azimuths)
    directions = np.column_stack([azimuths, elevation_of_each_source(elevations, num_sources, key)])
    for direction in directions:
        extremes = SPHERE.moved(direction, max_movement * SQUARE_OFFSETS)
        if not grid.holds(extremes).all():
            shown = SPHERE.describe(direction) + _describe_movement(max_movement)
            raise ConfigError(key, f"{shown} is outside the grid: {describe_sky_limits(grid)}")
    return directions


def elevation_of_each_source(elevations: list[float] | None, num_sources: int, key: Key) -> tuple[float, ...]:
    """Return an elevation for every source, from a config's list that has one for each source or one for all.

    For two sources, [30] gives (30, 30). A list of another length, or None, is an error at the config path `key`.
    """
    if elevations is None or len(elevations) not in (1, num_sources):
        raise ConfigError(key, f"two angles need an elevation for each of the {num_sources} source(s). Give one each.")
    return tuple(np.broadcast_to(elevations, num_sources).tolist())


def describe_sky_limits(grid: SkyGrid) -> str:
    """Say which azimuths and elevations a grid covers, and which keys change that. This ends an error message."""
    return (
        f"azimuths {grid.low:g}° to {grid.high:g}°, elevations {grid.bottom:g}° to {grid.top:g}°. "
        "Change `grid.span` or `grid.elevation_span`."
    )


def _describe_movement(max_movement: float) -> str:
    """Return a text such as " ± 2°" to follow an angle in a message. It is empty for a source that does not move."""
    if max_movement == 0:
        return ""
    return f" ± {max_movement:g}°"


def default_distance_span(true_distances: Sequence[float]) -> tuple[float, float] | None:
    """Return a span that covers these distances, or None if none of them is finite."""
    if not min(true_distances, default=math.inf) < math.inf:
        return None
    return NEAREST_SHARE * min(true_distances), FARTHEST_FACTOR * max(true_distances)


def distance_of_each_source(distances: Sequence[float] | None, num_sources: int, grid: Grid, key: Key) -> list[float]:
    """Return a checked distance for every source, from a config's list that has one for each source or one for all.

    Without a list, the sources are infinitely far away. Errors are reported at the config path `key`.
    """
    distances = distances or [math.inf]
    if len(distances) not in (1, num_sources):
        raise ConfigError(key, f"it has {len(distances)} values for {num_sources} source(s). Give one each.")
    check_distances_in_span(distances, grid, key)
    return list(np.broadcast_to(distances, num_sources).tolist())


def check_distances_in_span(distances: Sequence[float], grid: Grid, key: Key) -> None:
    """Refuse a finite distance that lies outside the grid. The error is reported at the config path `key`."""
    assert grid.distance_span is not None
    nearest, farthest = grid.distance_span
    for distance in distances:
        if distance < math.inf and not nearest <= distance <= farthest:
            raise ConfigError(
                key, f"{distance:g} is outside the grid, {nearest:g} to {farthest:g}. Widen `grid.distance_span`."
            )
