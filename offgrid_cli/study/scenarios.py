"""From a config's keys to the model's objects, with the checks that involve several keys."""

import math

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.limits import too_large
from offgrid_cli.model.ambiguity import describe_ambiguity
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.recordings.positions import flattened
from offgrid_cli.study.config import MAX_SENSORS, ArrayConfig, Config, GridConfig
from offgrid_cli.study.reading.raw_config import Fault, blame, refuse_extras
from offgrid_cli.study.sources import build_sources
from offgrid_cli.study.wideband import build_band, frequencies_of


def build_array(whole: Config, wavelength: float = 1.0) -> Array:
    """`wavelength` is in the config's unit of length. Elevations anywhere in the config ask for two angles."""
    array = _layout(whole.array, wavelength)
    with blame("array", "positions"):
        if whole.has_elevations:
            positions = array.in_space().positions
        else:
            positions = flattened(array.positions, "Give the sources' `elevations`")
    with blame("array"):
        return Array(positions, whole.array.response, whole.array.space)


def _layout(config: ArrayConfig, wavelength: float) -> Array:
    kind = config.type or "ula"
    if config.positions is not None:
        refuse_extras(config, ("array",), ("type", "spacing", "radius", "levels", "pair", "shape"), "`positions`")
    for name, owner in (("radius", "uca"), ("levels", "nested"), ("pair", "coprime")):
        if getattr(config, name) is not None and kind != owner:
            raise Fault(("array", name), f"it belongs to `type: {owner}`. Set that type, or remove it.")
    if config.radius is not None:
        refuse_extras(config, ("array",), ("spacing",), "`radius`")
    if (kind in ("ura", "l-shaped")) != (config.shape is not None):
        raise Fault(("array",), "`shape` goes with `type: ura` or `l-shaped`, as in {type: ura, shape: [4, 4]}.")
    if not (config.M or config.positions or config.levels or config.pair or config.shape):
        raise Fault(("array",), "the number of sensors is missing. Add `M: 8`, or give `positions`.")
    size, spacing = config.M or 0, config.spacing / wavelength if config.spacing else 0.5
    if kind == "ura" and config.shape and math.prod(config.shape) > MAX_SENSORS:
        raise Fault(("array", "shape"), f"it has {math.prod(config.shape):,} sensors. The limit is {MAX_SENSORS:,}.")
    with blame("array"):
        if config.positions is not None:
            array = Array(np.array(config.positions) / wavelength)
        elif config.shape:
            array = (Array.ura if kind == "ura" else Array.l_shaped)(config.shape, spacing)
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


def build_grid(config: GridConfig, array: Array, lowest: Array | None = None) -> Grid:
    """With a band, `lowest` is the array at its bottom. What aliases at the top alone is only warned of."""
    if config.elevation_span and not config.elevation_span[0] < config.elevation_span[1]:
        raise Fault(("grid", "elevation_span"), "it is empty. Put the lower elevation first.")
    with blame("grid", "span"):
        grid = Grid.over(array, config.N, config.span, config.r, config.elevation_span)
    with blame("grid", "N"):
        check_grid_size(array, grid)
    if grid.r < grid.step / 2 * (1 - 1e-3):
        raise Fault(
            ("grid", "r"),
            f"{grid.r:g} leaves holes between grid points {grid.step:g}° apart. "
            f"Make it at least {grid.step / 2:g}, or leave it out.",
        )
    if not config.allow_ambiguous and (ambiguity := describe_ambiguity(array, grid)):
        mend = (
            "Narrow `grid.span`"
            + " or `grid.elevation_span`" * (array.space.direction_axes - 1)
            + ", move the sensors closer"
        )
        if array.space.direction_axes > array.rank:
            mend = "Use a rectangle, an L or a circle; or leave the elevations out"
        if lowest is None or describe_ambiguity(lowest, grid):
            raise Fault(("array",), f"{ambiguity}. {mend}, or set `grid.allow_ambiguous: true`.")
        warn(f"at the top of the band {ambiguity}. Methods that take each frequency alone may be misled.")
    return grid


def check_memory(config: Config, array: Array, sources: int, bins: int = 1) -> None:
    columns = min(config.snapshots, array.size) if config.sampling == "covariance" else config.snapshots
    needed = (48.0 + 16 * bins) * (array.size + sources) * columns + 32.0 * (bins - 1) * array.size**2
    if excess := too_large(f"a trial of {array.size} sensors", needed, "snapshots or sensors"):
        raise Fault(("snapshots",), excess)


def check_grid_size(array: Array, grid: Grid) -> None:
    if excess := too_large(
        f"the responses of {array.size} sensors", 64.0 * array.size * grid.size, "grid points or sensors"
    ):
        raise InputError(excess)


def build_scenario(config: Config) -> tuple[Scenario, Grid]:
    if config.sources is None:
        raise Fault(("sources",), "it is missing. Add `sources: {doas: [10, 25]}`, or name `recordings`.")
    frequencies = frequencies_of(config.wideband) if config.wideband else [1.0]
    array = build_array(config, config.wideband.speed / frequencies[-1] if config.wideband else 1.0)
    lowest = array.with_positions(array.positions * frequencies[0] / frequencies[-1]) if config.wideband else None
    grid = build_grid(config.grid, array, lowest)
    sources = build_sources(config.sources, array, grid)
    check_memory(config, array, sources.count, len(frequencies))
    band = build_band(config.wideband, array, sources.count) if config.wideband else None
    if config.sampling == "covariance" and sources.waveform != "gaussian":
        raise Fault(
            ("sampling",), f"only Gaussian sources have a Wishart covariance, not {sources.waveform}. Remove it."
        )
    powers = config.noise.powers
    if powers is not None and len(powers) != array.size:
        raise Fault(("noise", "powers"), f"it has {len(powers)} values for {array.size} sensors. Give one each.")
    snr_db = config.snr_db or 0.0
    scenario = Scenario(
        array, sources, config.snapshots, snr_db, config.impairments, config.noise, config.sampling, band
    )
    return scenario, grid
