"""Turning a config's `sources` section into the simulator's `Sources`. All angles are in degrees."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.errors import warn
from offgrid_cli.model.ambiguity.two_angles import HORIZON_DEG, near_the_horizon
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.simulation.signals import Sources
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.study.config import SourcesConfig
from offgrid_cli.study.locations import (
    SQUARE_OFFSETS,
    check_angles_in_span,
    check_distances_in_span,
    check_fixed_directions,
    describe_sky_limits,
    distance_of_each_source,
    elevation_of_each_source,
)
from offgrid_cli.study.reading.raw_config import ConfigError, Key, errors_at, refuse_conflicting_keys
from offgrid_cli.types import Real

SECTION = ("sources",)
DEFAULT_NUM_SOURCES = 2

# So many trials are drawn before a run, to see whether the sources fit on the sphere. The value is a judgement: more
# draws would catch more of the borderline cases, but they are made again for every point of a sweep.
NUM_TEST_DRAWS = 10
# The region that sources are drawn from is sampled at this many azimuths and elevations, to see whether it comes near
# the array's horizon. Over the whole sphere, the samples are then under 5° apart.
NUM_SAMPLED_AZIMUTHS = 80
NUM_SAMPLED_ELEVATIONS = 40


class _Placement(NamedTuple):
    """How many sources there are, and how their angles are chosen. Exactly one of the last three fields is set."""

    num_sources: int
    doas: tuple[float, ...] | None = None
    """Fixed angles."""
    sets: tuple[tuple[float, ...], ...] | None = None
    """Sets of angles, which the trials take in turn."""
    range: tuple[float, float] | None = None
    """The range that each trial draws its angles from."""


def build_sources(config: SourcesConfig, array: Array, grid: Grid) -> Sources:
    """Check a config's `sources` section against the array and the grid, and return the sources to simulate."""
    direction_grid = grid.of_directions
    fewest = None
    if config.K_range is not None:
        _check_count_range(config, *config.K_range)
        fewest, most = config.K_range
        config = config.model_copy(update={"K": most})  # If the largest number of sources fits, so do the others.
    placement = _place_sources(config, array, direction_grid)
    powers = _source_powers(config, placement.num_sources)
    elevations = _fixed_elevations(config, placement.num_sources)
    if grid.distance_span:
        other_coordinates = _fixed_distances(config, placement.num_sources, grid)
    else:
        _refuse_keys_of_near_field(config)
        other_coordinates = _other_coordinates(config, placement.num_sources, array, grid)
    sources = Sources(
        powers=powers,
        doas=placement.doas,
        sets=placement.sets,
        range=placement.range,
        elevations=elevations,
        elevation_range=config.elevation_range,
        other_coordinates=other_coordinates,
        jitter=config.jitter,
        shift=config.shift,
        min_separation=config.min_separation,
        correlation=config.correlation,
        correlation_phase_deg=config.correlation_phase_deg,
        waveform=config.waveform,
        fewest=fewest,
        power_range_db=config.powers_db_range,
        distance_range=config.distance_range,
    )
    if isinstance(direction_grid, SkyGrid):
        _check_sources_fit_on_sphere(sources)
        _warn_if_near_horizon(sources, array)
    return sources


def _check_count_range(config: SourcesConfig, fewest: int, most: int) -> None:
    """Refuse a `sources.K_range` that is empty, or that stands beside keys which fix the number of sources."""
    refuse_conflicting_keys(config, SECTION, ("K", "doas", "sets", "separation"), "`K_range`")
    if fewest > most:
        raise ConfigError((*SECTION, "K_range"), "it is empty. Put the smaller number first.")


def _place_sources(config: SourcesConfig, array: Array, grid: Grid) -> _Placement:
    """Return the number of sources and their checked angles, from a config's `sources` section.

    The section may give fixed angles (`doas`), a list of angles for each trial (`sets`), evenly spaced angles
    (`separation`), or a region to draw the angles from (`range` or `elevation_range`).
    """
    if config.shift > 0:
        refuse_conflicting_keys(config, SECTION, ("elevations",), "`shift`")
    if config.sets is not None:
        return _place_in_sets(config, config.sets, array, grid)
    if config.elevation_range is not None:
        refuse_conflicting_keys(config, SECTION, ("doas", "separation", "elevations"), "`elevation_range`")
    if config.doas is not None:
        return _place_at_fixed_angles(config, config.doas, array, grid)
    if config.separation is not None:
        return _place_evenly_spaced(config, config.separation, array, grid)
    if config.range is not None:
        return _place_in_range(config, config.range, array, grid)
    if config.elevation_range is not None:  # Without a `range`, the azimuths are drawn from the grid's whole span.
        return _place_in_range(config, grid.span, array, grid)
    raise ConfigError(SECTION, "the angles are missing. Give `doas`, `center` and `separation`, or `range`.")


def _place_in_sets(config: SourcesConfig, sets: list[list[float]], array: Array, grid: Grid) -> _Placement:
    """Check the lists of angles under `sources.sets`, and return them with the number of sources.

    The trials take the lists in turn. With [[10, 25], [0, 40]], trials 0, 2, 4, … have sources at 10° and 25°.
    """
    conflicting = ("doas", "center", "separation", "range", "min_separation", "elevations", "elevation_range")
    refuse_conflicting_keys(config, SECTION, conflicting, "`sets`")
    num_sources = len(sets[0]) if config.K is None else config.K
    for index, angles in enumerate(sets):
        key = (*SECTION, "sets", index)
        if len(angles) != num_sources:
            raise ConfigError(key, f"it has {len(angles)} angles, not {num_sources}. Give each set K angles.")
        _check_fixed(config, angles, array, grid, key)
    return _Placement(num_sources, sets=tuple(tuple(angles) for angles in sets))


def _place_at_fixed_angles(config: SourcesConfig, doas: list[float], array: Array, grid: Grid) -> _Placement:
    """Check the angles under `sources.doas`, one for each source, and return them with the number of sources."""
    if config.range is not None:
        raise ConfigError(
            (*SECTION, "range"),
            "it is a range of angles, and cannot be given together with `doas`. Remove one. For how far away the "
            "sources are, use `distances`.",
        )
    refuse_conflicting_keys(config, SECTION, ("center", "separation", "min_separation"), "`doas`")
    if config.K is not None and len(doas) != config.K:
        raise ConfigError((*SECTION, "K"), f"`doas` has {len(doas)} angles, not {config.K}. Remove `K`.")
    _check_fixed(config, doas, array, grid, (*SECTION, "doas"))
    return _Placement(len(doas), doas=tuple(doas))


def _place_evenly_spaced(config: SourcesConfig, separation: float, array: Array, grid: Grid) -> _Placement:
    """Return the number and the checked angles of sources that are `separation` degrees apart, around `config.center`.

    For example, `K: 3` with `center: 10` and `separation: 4` gives sources at 6°, 10° and 14°.
    """
    refuse_conflicting_keys(config, SECTION, ("range", "min_separation"), "`separation`")
    num_sources = DEFAULT_NUM_SOURCES if config.K is None else config.K
    center = 0.0 if config.center is None else config.center
    middle_index = (num_sources - 1) / 2
    doas = [center + (index - middle_index) * separation for index in range(num_sources)]
    _check_fixed(config, doas, array, grid, (*SECTION, "separation"))
    return _Placement(num_sources, doas=tuple(doas))


def _place_in_range(config: SourcesConfig, angle_range: tuple[float, float], array: Array, grid: Grid) -> _Placement:
    """Check the range (low, high) from which each trial draws its angles, and return it with the number of sources."""
    refuse_conflicting_keys(config, SECTION, ("center", "jitter", "shift"), "`range`")
    num_sources = DEFAULT_NUM_SOURCES if config.K is None else config.K
    low, high = angle_range
    check_angles_in_span([low, high], 0, array, grid, (*SECTION, "range"))
    if isinstance(grid, SkyGrid):
        _check_region_of_sphere(config, high - low, num_sources, grid)
    else:
        _check_range_has_room(high - low, num_sources, config.min_separation)
    return _Placement(num_sources, range=angle_range)


def _max_movement(config: SourcesConfig) -> float:
    """Return how many degrees a trial can move a source away from its fixed angle.

    `jitter` moves each source separately, and `shift` moves all the sources together, so the two can add up.
    """
    return config.jitter + config.shift


def _check_range_has_room(width: float, num_sources: int, min_separation: float) -> None:
    """Refuse a `sources.range`, `width` degrees wide, in which sources cannot be kept `min_separation` apart."""
    key = (*SECTION, "range")
    # In a range of nearly 360°, sources at its two ends could be too close, the other way around the circle.
    ends_are_too_close = 360 - min_separation < width < 360
    if ends_are_too_close or width > 360:
        raise ConfigError(key, "its ends meet or overlap. Make it the whole 360°, or narrower.")
    fit_in_range = (num_sources - 1) * min_separation < width
    fit_around_circle = num_sources * min_separation < 360
    if not (fit_in_range and fit_around_circle):
        raise ConfigError(
            key, f"{num_sources} sources {min_separation:g}° apart do not fit. Widen it, with the lower angle first."
        )


def _check_region_of_sphere(config: SourcesConfig, azimuth_width: float, num_sources: int, grid: SkyGrid) -> None:
    """Refuse a region to draw azimuths and elevations from, if it is empty or its elevations are outside the grid.

    `azimuth_width` is the upper end of the range of azimuths minus the lower end, in degrees.
    """
    if config.elevation_range is not None:
        key = (*SECTION, "elevation_range")
        bottom, top = config.elevation_range
    else:
        key = (*SECTION, "elevations")
        elevations = elevation_of_each_source(config.elevations, num_sources, key)
        bottom, top = min(elevations), max(elevations)
    if not 0 < azimuth_width <= 360:
        raise ConfigError((*SECTION, "range"), "it must rise, by 360° at most. Put the lower angle first.")
    if config.elevation_range is not None and bottom >= top:
        raise ConfigError(key, "it is empty. Put the lower elevation first.")
    if bottom < grid.bottom or top > grid.top:
        raise ConfigError(key, f"it is outside the grid: {describe_sky_limits(grid)}")


def _source_powers(config: SourcesConfig, num_sources: int) -> tuple[float, ...]:
    """Return each source's linear power, from `powers` or `powers_db`. One value serves for all; the default is 1."""
    if config.powers_db_range is not None:
        refuse_conflicting_keys(config, SECTION, ("powers", "powers_db"), "`powers_db_range`")
        if config.powers_db_range[0] > config.powers_db_range[1]:
            raise ConfigError((*SECTION, "powers_db_range"), "it is empty. Put the lower power first.")
    if config.powers_db is not None:
        refuse_conflicting_keys(config, SECTION, ("powers",), "`powers_db`")
        key = (*SECTION, "powers_db")
        powers = [10 ** (level_db / 10) for level_db in config.powers_db]
    else:
        key = (*SECTION, "powers")
        powers = [1.0] if config.powers is None else config.powers
    if len(powers) not in (1, num_sources):
        raise ConfigError(key, f"it has {len(powers)} values for {num_sources} sources. Give one each.")
    return tuple(np.broadcast_to(powers, num_sources).tolist())


def _fixed_elevations(config: SourcesConfig, num_sources: int) -> tuple[float, ...] | None:
    """Return the elevation of each source, or None if the `sources` section has no `elevations`."""
    if config.elevations is None:
        return None
    return elevation_of_each_source(config.elevations, num_sources, (*SECTION, "elevations"))


def _check_fixed(config: SourcesConfig, doas: list[float], array: Array, grid: Grid, key: Key) -> None:
    """Refuse sources at these fixed angles if two share a place, or if one could leave the grid."""
    distances = config.distances
    if config.distance_range:  # Drawn distances always differ, so any different numbers can stand for them.
        distances = list(map(float, range(len(doas))))
    check_fixed_directions(doas, config.elevations, distances, _max_movement(config), array, grid, key)


def _fixed_distances(config: SourcesConfig, num_sources: int, grid: Grid) -> tuple[tuple[float, ...], ...] | None:
    """Return a row with its distance for each source in the near field, or None if each trial draws the distances."""
    refuse_conflicting_keys(config, SECTION, ("other_coordinates",), "distances")
    if config.distance_range is None:
        distances = distance_of_each_source(config.distances, num_sources, grid, (*SECTION, "distances"))
        return tuple((distance,) for distance in distances)
    refuse_conflicting_keys(config, SECTION, ("distances",), "`distance_range`")
    if config.distance_range[0] >= config.distance_range[1]:
        raise ConfigError((*SECTION, "distance_range"), "it is empty. Put the smaller distance first.")
    check_distances_in_span(config.distance_range, grid, (*SECTION, "distance_range"))
    return None


def _refuse_keys_of_near_field(config: SourcesConfig) -> None:
    """Refuse a key that would do nothing, because the sources have no distances."""
    for name, is_set in (("spreading", config.spreading), ("origin", config.origin != "centroid")):
        if is_set:
            raise ConfigError((*SECTION, name), "it matters only in the near field. Give `distances`, or remove it.")


def _other_coordinates(
    config: SourcesConfig, num_sources: int, array: Array, grid: Grid
) -> tuple[tuple[float, ...], ...] | None:
    """Return a row for each source with its coordinates beyond the direction, such as a distance.

    The values come from `sources.other_coordinates`, and must lie within the grid. `array.space` says which coordinates
    a source has. The result is None if a source has only a direction.
    """
    key = (*SECTION, "other_coordinates")
    names = [coordinate.name for coordinate in array.space.other_coordinates]
    rows = config.other_coordinates
    if not names:
        if rows is not None:
            raise ConfigError(key, "a source has only a direction here. Remove it, or give `array.space`.")
        return None
    if rows is None or len(rows) != num_sources or any(len(row) != len(names) for row in rows):
        raise ConfigError(
            key, f"it needs a list [{', '.join(names)}] for each of the {num_sources} source(s). Give one each."
        )
    spans = grid.spans[array.space.direction_axes :]
    for row in rows:
        for name, value, (low, high) in zip(names, row, spans, strict=True):
            if not low <= value <= high:
                raise ConfigError(
                    key, f"the {name} {value:g} is outside the grid, {low:g} to {high:g}. Move it within that."
                )
    return tuple(tuple(row) for row in rows)


def _check_sources_fit_on_sphere(sources: Sources) -> None:
    """Refuse sources with random azimuths and elevations if they cannot be kept `min_separation` degrees apart.

    This is tested by drawing a few trials, because a draw raises an error if it finds no directions that are far enough
    apart. Sources at fixed directions need no such check.
    """
    if sources.range is None:
        return
    rng = np.random.default_rng(0)
    with errors_at(*SECTION, "min_separation"):
        for _ in range(NUM_TEST_DRAWS):
            sources.draw_locations(rng)


def _warn_if_near_horizon(sources: Sources, array: Array) -> None:
    """Warn if a source can come near the plane of a flat array, where its elevation is hard to measure."""
    if near_the_horizon(array, _sample_possible_directions(sources)):
        warn(
            f"a source can be within {HORIZON_DEG:g}° of the flat array's horizon, where its response hardly changes "
            "with the angle from that plane. The bound grows without limit there, and a mean over trials says little."
        )


def _sample_possible_directions(sources: Sources) -> Real:
    """Return directions that are spread over all the places where the sources can be in any trial.

    For fixed sources, these are their directions and the extremes of their jitter. For random sources, they are a mesh
    over the region that is drawn from. The last axis of the result holds the azimuth and the elevation.
    """
    if sources.range is None:
        fixed_directions = np.array([sources.doas, sources.elevations]).T
        return SPHERE.moved(fixed_directions[:, None], sources.jitter * SQUARE_OFFSETS)
    azimuths = np.linspace(*sources.range, NUM_SAMPLED_AZIMUTHS)
    if sources.elevation_range is None:
        elevations = np.array(sources.elevations)
    else:
        elevations = np.linspace(*sources.elevation_range, NUM_SAMPLED_ELEVATIONS)
    return np.stack(np.meshgrid(azimuths, elevations), axis=-1)
