"""From a config's `sources` to the model's, each within the grid's span."""

import math
from itertools import combinations

import numpy as np

from offgrid_cli.errors import warn
from offgrid_cli.model.ambiguity.two_angles import HORIZON_DEG, near_the_horizon
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.simulation.signals import Sources
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.study.config import SourcesConfig
from offgrid_cli.study.reading.raw_config import Fault, Key, blame, refuse_extras

COMPASS = np.argwhere(np.ones((3, 3))) - 1
TRIED_DRAWS = 10


def check_in_span(angles: list[float], reach: float, array: Array, grid: Grid, key: Key) -> None:
    for angle in angles:
        shown = f"{angle:g}° ± {reach:g}°" if reach else f"{angle:g}°"
        if not array.space.is_periodic and abs(angle) + reach > 90:
            raise Fault(key, f"{shown} is behind a line array. Give angles from broadside, between -90 and 90.")
        if not grid.is_circular and not grid.low <= angle - reach <= angle + reach <= grid.high:
            raise Fault(key, f"{shown} is outside the grid, {grid.low:g}° to {grid.high:g}°. Widen `grid.span`.")


def check_distinct(angles: list[float], key: Key) -> None:
    for first, second in combinations(angles, 2):
        if abs(math.remainder(first - second, 360)) < 1e-9:
            raise Fault(key, f"two sources are at the same angle, {first:g}°. Give each its own.")


def check_directions(
    doas: list[float], elevations: list[float] | None, reach: float, array: Array, grid: Grid, key: Key
) -> None:
    """Fixed ones, give or take `reach`. `key` is that of the angles."""
    if not isinstance(grid, SkyGrid):
        check_in_span(doas, reach, array, grid, key)
        check_distinct(doas, key)
        return
    key = (*key[:-1], "elevations")
    directions = np.column_stack([doas, one_each(elevations, len(doas), key)])
    for direction in directions:
        if not grid.holds(SPHERE.moved(direction, reach * COMPASS)).all():
            raise Fault(key, f"{SPHERE.describe(direction)}{f' ± {reach:g}°' * bool(reach)} {_outside(grid)}")
    if np.count_nonzero(SPHERE.distance(directions[:, None], directions) < 1e-9) > len(doas):
        raise Fault(key, "two sources are in the same direction. Give each its own.")


def one_each(elevations: list[float] | None, count: int, key: Key) -> tuple[float, ...]:
    if elevations is None or len(elevations) not in (1, count):
        raise Fault(key, f"two angles need an elevation for each of the {count} source(s). Give one each.")
    return tuple(np.broadcast_to(elevations, count).tolist())


def _outside(grid: SkyGrid) -> str:
    return (
        f"is outside the grid: azimuths {grid.low:g}° to {grid.high:g}°, elevations {grid.bottom:g}° to {grid.top:g}°. "
        "Change `grid.span` or `grid.elevation_span`."
    )


def _check_range(config: SourcesConfig, span: tuple[float, float], count: int, array: Array, grid: Grid) -> None:
    key, width = ("sources", "range"), span[1] - span[0]
    check_in_span(list(span), 0, array, grid, key)
    if isinstance(grid, SkyGrid):
        heights = config.elevation_range or one_each(config.elevations, count, ("sources", "elevations"))
        name = "elevation_range" if config.elevation_range else "elevations"
        if not 0 < width <= 360:
            raise Fault(key, "it must rise, by 360° at most. Put the lower angle first.")
        if config.elevation_range and not heights[0] < heights[1]:
            raise Fault(("sources", name), "it is empty. Put the lower elevation first.")
        if not grid.bottom <= min(heights) <= max(heights) <= grid.top:
            raise Fault(("sources", name), f"it {_outside(grid)}")
    elif 360 - config.min_separation < width < 360 or width > 360:
        raise Fault(key, "its ends meet or overlap. Make it the whole 360°, or narrower.")
    elif width <= (count - 1) * config.min_separation or count * config.min_separation >= 360:
        raise Fault(
            key, f"{count} sources {config.min_separation:g}° apart do not fit. Widen it, with the lower angle first."
        )


def _check_on_sphere(sources: Sources, array: Array) -> None:
    if sources.range:
        rng = np.random.default_rng(0)
        with blame("sources", "min_separation"):
            for _ in range(TRIED_DRAWS):
                sources.draw_locations(rng)
        bottom, top = sources.elevation_range or (0, 0)
        heights = sources.elevations or np.linspace(bottom, top, 40)
        places = np.stack(np.meshgrid(np.linspace(*sources.range, 80), heights), axis=-1)
    else:
        places = SPHERE.moved(np.array([sources.doas, sources.elevations]).T[:, None], sources.jitter * COMPASS)
    if near_the_horizon(array, places):
        warn(
            f"a source can be within {HORIZON_DEG:g}° of the flat array's horizon, where its response hardly changes "
            "with the angle from that plane. The bound grows without limit there, and a mean over trials says little."
        )


def _other_coordinates(
    config: SourcesConfig, count: int, array: Array, spans: list[tuple[float, float]]
) -> tuple[tuple[float, ...], ...] | None:
    """Return each source's coordinates beyond its direction, if the array's space has any."""
    names, given = [coordinate.name for coordinate in array.space.other_coordinates], config.other_coordinates
    key = ("sources", "other_coordinates")
    if not names:
        if given is not None:
            raise Fault(key, "a source has only a direction here. Remove it, or give `array.space`.")
        return None
    if given is None or len(given) != count or any(len(row) != len(names) for row in given):
        raise Fault(key, f"it needs a list [{', '.join(names)}] for each of the {count} source(s). Give one each.")
    for row in given:
        for name, value, (low, high) in zip(names, row, spans, strict=True):
            if not low <= value <= high:
                raise Fault(key, f"the {name} {value:g} is outside the grid, {low:g} to {high:g}. Move it within that.")
    return tuple(map(tuple, given))


def build_sources(config: SourcesConfig, array: Array, grid: Grid) -> Sources:
    other_spans, grid = grid.spans[array.space.direction_axes :], grid.of_directions
    count, doas, key = config.K or 2, config.doas, ("sources",)
    span = config.range or ((grid.low, grid.high) if config.elevation_range else None)
    if config.shift:
        refuse_extras(config, key, ("elevations",), "`shift`")
    if config.sets:
        others = ("doas", "center", "separation", "range", "min_separation", "elevations", "elevation_range")
        refuse_extras(config, key, others, "`sets`")
        count = config.K or len(config.sets[0])
        for index, angles in enumerate(config.sets):
            if len(angles) != count:
                raise Fault((*key, "sets", index), f"it has {len(angles)} angles, not {count}. Give each set K.")
            check_directions(angles, None, config.jitter + config.shift, array, grid, (*key, "sets", index))
    if config.elevation_range:
        refuse_extras(config, key, ("doas", "separation", "elevations"), "`elevation_range`")
    if doas is not None:
        refuse_extras(config, key, ("center", "separation", "range", "min_separation"), "`doas`")
        if config.K not in (None, len(doas)):
            raise Fault((*key, "K"), f"`doas` has {len(doas)} angles, not {config.K}. Remove `K`.")
        count = len(doas)
    elif config.separation is not None:
        refuse_extras(config, key, ("range", "min_separation"), "`separation`")
        doas = [(config.center or 0) + (k - (count - 1) / 2) * config.separation for k in range(count)]
    if doas is not None:
        name = "doas" if config.doas else "separation"
        check_directions(doas, config.elevations, config.jitter + config.shift, array, grid, (*key, name))
    elif span is not None:
        refuse_extras(config, key, ("center", "jitter", "shift"), "`range`")
        _check_range(config, span, count, array, grid)
    elif not config.sets:
        raise Fault(key, "the angles are missing. Give `doas`, `center` and `separation`, or `range`.")
    if config.powers_db is not None:
        refuse_extras(config, key, ("powers",), "`powers_db`")
    powers = config.powers if config.powers_db is None else [10 ** (level / 10) for level in config.powers_db]
    if powers is not None and len(powers) not in (1, count):
        name = "powers" if config.powers_db is None else "powers_db"
        raise Fault((*key, name), f"it has {len(powers)} values for {count} sources. Give one each.")
    sources = Sources(
        tuple(np.broadcast_to(powers or 1.0, count).tolist()),
        None if doas is None else tuple(doas),
        config.jitter,
        span,
        config.min_separation,
        config.correlation,
        config.correlation_phase_deg,
        config.waveform,
        one_each(config.elevations, count, (*key, "elevations")) if config.elevations else None,
        config.elevation_range,
        tuple(map(tuple, config.sets)) if config.sets else None,
        config.shift,
        _other_coordinates(config, count, array, other_spans),
    )
    if isinstance(grid, SkyGrid):
        _check_on_sphere(sources, array)
    return sources
