"""From a config's keys to the model's objects, with the checks that involve several keys."""

import math
from itertools import combinations

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.limits import too_large
from offgrid_cli.model.ambiguity import describe_ambiguity
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.scenario import Scenario
from offgrid_cli.model.signals import Sources
from offgrid_cli.study.config import MAX_SENSORS, ArrayConfig, Config, GridConfig, SourcesConfig
from offgrid_cli.study.raw_config import Fault, Key, blame


def build_array(config: ArrayConfig, wavelength: float = 1.0) -> Array:
    """`wavelength` is in the config's unit of length."""
    kind = config.type or "ula"
    if config.positions is not None:
        _refuse_extras(config, ("array",), ("type", "spacing", "radius", "levels", "pair"), "`positions`")
    for name, owner in (("radius", "uca"), ("levels", "nested"), ("pair", "coprime")):
        if getattr(config, name) is not None and kind != owner:
            raise Fault(("array", name), f"it belongs to `type: {owner}`. Set that type, or remove it.")
    if config.radius is not None:
        _refuse_extras(config, ("array",), ("spacing",), "`radius`")
    if not (config.M or config.positions or config.levels or config.pair):
        raise Fault(("array",), "the number of sensors is missing. Add `M: 8`, or give `positions`.")
    size, spacing = config.M or 0, config.spacing / wavelength if config.spacing else 0.5
    with blame("array"):
        if config.positions is not None:
            array = Array(np.array(config.positions) / wavelength)
        elif kind == "nested":
            array = Array.nested(*(config.levels or (size // 2, size - size // 2)), spacing)
        elif kind == "coprime":
            array = Array.coprime(*(config.pair or _best_pair(size)), spacing)
        elif kind == "uca":
            radius = config.radius / wavelength if config.radius else spacing / (2 * math.sin(math.pi / size))
            array = Array.uca(size, radius)
        else:
            array = (Array.mra if kind == "mra" else Array.ula)(size, spacing)
    if array.size > MAX_SENSORS:
        raise Fault(("array",), f"it has {array.size} sensors. The limit is {MAX_SENSORS:,}.")
    if config.M not in (None, array.size):
        raise Fault(("array", "M"), f"the other keys give {array.size} sensors, not {config.M}. Remove `M`.")
    if array.smallest_gap < 1e-6:
        raise Fault(("array",), "two sensors are under 1e-6 wavelengths apart. Check the units.")
    return array


def _best_pair(size: int) -> tuple[int, int]:
    pairs = [(p, size + 1 - 2 * p) for p in range(1, size // 2 + 1)]
    return max((pair for pair in pairs if math.gcd(*pair) == 1), key=lambda pair: pair[0] * (pair[1] + 1))


def _refuse_extras(config: object, key: Key, names: tuple[str, ...], chosen: str) -> None:
    for name in names:
        if getattr(config, name):
            raise Fault((*key, name), f"it cannot be given together with {chosen}. Remove one.")


def build_grid(config: GridConfig, array: Array) -> Grid:
    with blame("grid", "span"):
        grid = Grid.over(array, config.N, config.span, config.r)
    if grid.r < grid.step / 2 * (1 - 1e-3):
        raise Fault(
            ("grid", "r"),
            f"{grid.r:g} leaves holes between grid points {grid.step:g}° apart. "
            f"Make it at least {grid.step / 2:g}, or leave it out.",
        )
    if not config.allow_ambiguous and (ambiguity := describe_ambiguity(array, grid)):
        raise Fault(
            ("array",),
            f"{ambiguity}. Narrow `grid.span`, move the sensors closer, or set `grid.allow_ambiguous: true`.",
        )
    return grid


def check_memory(config: Config, array: Array, grid: Grid, sources: int, bins: int = 1) -> None:
    columns = min(config.snapshots, array.size) if config.sampling == "covariance" else config.snapshots
    needed = (48.0 + 16 * bins) * (array.size + sources) * columns
    if excess := too_large(f"a trial of {array.size} sensors", needed, "snapshots or sensors"):
        raise Fault(("snapshots",), excess)
    with blame("grid", "N"):
        check_grid_size(array, grid)


def check_grid_size(array: Array, grid: Grid) -> None:
    if excess := too_large(
        f"the responses of {array.size} sensors", 64.0 * array.size * grid.N, "grid points or sensors"
    ):
        raise InputError(excess)


def check_in_span(angles: list[float], reach: float, array: Array, grid: Grid, key: Key) -> None:
    for angle in angles:
        shown = f"{angle:g}° ± {reach:g}°" if reach else f"{angle:g}°"
        if not array.space.turns and abs(angle) + reach > 90:
            raise Fault(key, f"{shown} is behind a line array. Give angles from broadside, between -90 and 90.")
        if not grid.is_circular and not grid.low <= angle - reach <= angle + reach <= grid.high:
            raise Fault(key, f"{shown} is outside the grid, {grid.low:g}° to {grid.high:g}°. Widen `grid.span`.")


def check_distinct(angles: list[float], key: Key) -> None:
    for first, second in combinations(angles, 2):
        if abs(math.remainder(first - second, 360)) < 1e-9:
            raise Fault(key, f"two sources are at the same angle, {first:g}°. Give each its own.")


def _build_sources(config: SourcesConfig, array: Array, grid: Grid) -> Sources:
    count, doas, key = config.K or 2, config.doas, ("sources",)
    if doas is not None:
        _refuse_extras(config, key, ("center", "separation", "range", "min_separation"), "`doas`")
        if config.K not in (None, len(doas)):
            raise Fault((*key, "K"), f"`doas` has {len(doas)} angles, not {config.K}. Remove `K`.")
        count = len(doas)
    elif config.separation is not None:
        _refuse_extras(config, key, ("range", "min_separation"), "`separation`")
        doas = [(config.center or 0) + (k - (count - 1) / 2) * config.separation for k in range(count)]
    elif config.range is None:
        raise Fault(key, "the angles are missing. Give `doas`, `center` and `separation`, or `range`.")
    if doas is not None:
        check_in_span(doas, config.jitter, array, grid, (*key, "doas" if config.doas else "separation"))
        check_distinct(doas, (*key, "doas" if config.doas else "separation"))
    elif config.range is not None:
        _refuse_extras(config, key, ("center", "jitter"), "`range`")
        check_in_span(list(config.range), 0, array, grid, (*key, "range"))
        width = config.range[1] - config.range[0]
        if 360 - config.min_separation < width < 360 or width > 360:
            raise Fault((*key, "range"), "its ends meet or overlap. Make it the whole 360°, or narrower.")
        if width <= (count - 1) * config.min_separation or count * config.min_separation >= 360:
            raise Fault(
                (*key, "range"),
                f"{count} sources {config.min_separation:g}° apart do not fit. Widen it, with the lower angle first.",
            )
    if config.powers_db is not None:
        _refuse_extras(config, key, ("powers",), "`powers_db`")
    powers = config.powers if config.powers_db is None else [10 ** (level / 10) for level in config.powers_db]
    if powers is not None and len(powers) not in (1, count):
        name = "powers" if config.powers_db is None else "powers_db"
        raise Fault((*key, name), f"it has {len(powers)} values for {count} sources. Give one each.")
    return Sources(
        tuple(np.broadcast_to(powers or 1.0, count).tolist()),
        None if doas is None else tuple(doas),
        config.jitter,
        config.range,
        config.min_separation,
        config.correlation,
        config.correlation_phase_deg,
        config.waveform,
    )


def build_scenario(config: Config) -> tuple[Scenario, Grid]:
    if config.sources is None:
        raise Fault(("sources",), "it is missing. Add `sources: {doas: [10, 25]}`, or name `recordings`.")
    array = build_array(config.array)
    grid = build_grid(config.grid, array)
    sources = _build_sources(config.sources, array, grid)
    check_memory(config, array, grid, sources.count)
    if config.sampling == "covariance" and sources.waveform != "gaussian":
        raise Fault(
            ("sampling",), f"only Gaussian sources have a Wishart covariance, not {sources.waveform}. Remove it."
        )
    powers = config.noise.powers
    if powers is not None and len(powers) != array.size:
        raise Fault(("noise", "powers"), f"it has {len(powers)} values for {array.size} sensors. Give one each.")
    snr_db = config.snr_db or 0.0
    return Scenario(array, sources, config.snapshots, snr_db, config.impairments, config.noise, config.sampling), grid
