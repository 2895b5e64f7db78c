"""Turning a config into the scenario to simulate and its grid, with the checks that involve several sections."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from offgrid_cli.errors import InputError, warn
from offgrid_cli.limits import too_large
from offgrid_cli.model.ambiguity import describe_ambiguity
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.table import TableResponse
from offgrid_cli.model.simulation.noise import PARAMETERS, Noise
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.near_field import NearFieldGrid
from offgrid_cli.model.spaces.one_angle import POINTS_PER_BEAM
from offgrid_cli.study.arrays import build_array
from offgrid_cli.study.config import Config, GridConfig
from offgrid_cli.study.locations import default_distance_span
from offgrid_cli.study.reading.raw_config import ConfigError, errors_at
from offgrid_cli.study.sources import build_sources
from offgrid_cli.study.user_parts.response import check_response_on_grid
from offgrid_cli.study.user_parts.section import RESPONSE
from offgrid_cli.study.wideband import build_band, frequencies_of
from offgrid_cli.types import BYTES_PER_COMPLEX

DEFAULT_SNR_DB = 0.0
SIMULATION_KEYS = ("sources", "impairments", "noise", "sampling", "wideband", "quantizer", "simulator", "bounds")
# `grid.r` may be below half a step by this fraction, so that a value typed with a few digits, such as 0.333, passes.
OFFSET_TOLERANCE = 1e-3

# These give rough estimates of memory, which only have to catch a study that is far too large.
WORKING_COPIES_OF_DATA = 3  # held while a trial is drawn, in addition to the result for each frequency bin
MATRICES_PER_FURTHER_BIN = 2  # each M × M
BYTES_PER_GRID_POINT = 500  # its location, its neighbours, and a few spectra


def build_scenario(config: Config) -> tuple[Scenario, Grid]:
    """Check the config of one point of the sweep, and return the scenario to simulate and the grid to search.

    For a band, the array's positions are in wavelengths at the highest frequency.
    """
    if config.sources is None:
        raise ConfigError(
            ("sources",), "it is missing. Add `sources: {doas: [10, 25]}`, or name `recordings` or a `dataset`."
        )
    if config.wideband is None:
        num_bins = 1
        array = build_array(config)
        grid = build_grid(config.grid, array, true_distances=config.true_distances)
    else:
        frequencies = frequencies_of(config.wideband)
        num_bins = len(frequencies)
        array = build_array(config, wavelength=config.wideband.speed / frequencies[-1])
        array_at_lowest_bin = array.at_frequency(frequencies[0] / frequencies[-1])
        grid = build_grid(config.grid, array, array_at_lowest_bin, config.true_distances)
    sources = build_sources(config.sources, array, grid)
    check_trial_size(config, array, sources.count, num_bins)
    band = None if config.wideband is None else build_band(config.wideband, array, sources.count)
    _check_sampling(config, sources.waveform)
    _check_values_for_each_sensor(config, array)
    _check_noise_parameters(config.noise)
    snr_db = DEFAULT_SNR_DB if config.snr_db is None else config.snr_db
    scenario = Scenario(
        array,
        sources,
        config.snapshots,
        snr_db,
        config.impairments,
        config.noise,
        config.sampling,
        band,
        config.quantizer,
    )
    return scenario, grid


def refuse_simulation_keys(config: Config, chosen: str, also: tuple[str, ...] = ()) -> None:
    """Refuse a config whose data come from the key `chosen`, and that sets a key which only a simulation can use."""
    for name in (*SIMULATION_KEYS, *also):
        default = Config.model_fields[name].get_default(call_default_factory=True)
        if getattr(config, name) != default:
            raise ConfigError((name,), f"it describes a simulation, and cannot go with {chosen}. Remove one.")


def _check_sampling(config: Config, waveform: str) -> None:
    """Refuse `sampling: covariance` if the data are not Gaussian, or if the snapshots are needed.

    That option draws the sample covariance directly from a Wishart distribution, which holds only for Gaussian data.
    """
    if config.sampling != "covariance":
        return
    if waveform != "gaussian":
        raise ConfigError(("sampling",), f"only Gaussian sources have a Wishart covariance, not {waveform}. Remove it.")
    if config.noise.distribution != "gaussian":
        raise ConfigError(("sampling",), "only Gaussian noise has a Wishart covariance. Remove it.")
    for name in ("quantizer", "simulator"):
        if getattr(config, name):
            raise ConfigError(("sampling",), f"it draws no snapshots for the `{name}` to work on. Remove it.")


def _check_values_for_each_sensor(config: Config, array: Array) -> None:
    """Refuse a list that lacks a value for some channel, and a fault that needs a position for each channel."""
    channels = "channels" if array.combines_sensors else "sensors"
    for section, name in (("noise", "powers"), ("impairments", "gains"), ("impairments", "phases_deg")):
        values = getattr(getattr(config, section), name)
        if values is not None and len(values) != array.size:
            raise ConfigError(
                (section, name), f"it has {len(values)} values for {array.size} {channels}. Give one each."
            )
    for section, name in (("noise", "correlation"), ("impairments", "coupling")):
        if array.combines_sensors and getattr(getattr(config, section), name):
            raise ConfigError(
                (section, name),
                "it depends on the distance between sensors, but `array.response` combines them into channels. "
                "Remove it, or model it in a `simulator`.",
            )


def _check_noise_parameters(noise: Noise) -> None:
    """Refuse a distribution of the noise that lacks a parameter, and a parameter without any distribution.

    A parameter of another distribution is let through, so that `noise.distribution` can be swept.
    """
    for distribution, names in PARAMETERS.items():
        for name in names:
            is_given = getattr(noise, name) is not None
            if distribution == noise.distribution and not is_given:
                raise ConfigError(("noise",), f"`distribution: {distribution}` needs `{name}`. Add it.")
            if is_given and "distribution" not in noise.model_fields_set:
                raise ConfigError(("noise", name), f"it belongs to `distribution: {distribution}`. Add that.")


def build_grid(
    config: GridConfig, array: Array, array_at_lowest_bin: Array | None = None, true_distances: Sequence[float] = ()
) -> Grid:
    """Check a config's `grid` section, and return the grid for this array.

    For a band, `array` is in wavelengths at the highest frequency, and `array_at_lowest_bin` at the lowest. The
    `true_distances` of the sources give the default span of distances.
    """
    if config.elevation_span is not None:
        bottom, top = config.elevation_span
        if bottom >= top:
            raise ConfigError(("grid", "elevation_span"), "it is empty. Put the lower elevation first.")
    with errors_at("grid", "span"):
        grid = Grid.over(
            array.far_field if array.space.kind == "near field" else array,
            config.N,
            config.span,
            config.r,
            config.elevation_span,
        )
    if array.space.kind == "near field":
        distance_span = config.distance_span or default_distance_span(true_distances)
        with errors_at("grid", "distance_span"):
            grid = Grid.over(array, config.N, config.span, config.r, config.elevation_span, distance_span)
        grid = replace(cast(NearFieldGrid, grid), asks_for_distances=not config.far_field)
    with errors_at("grid", "N"):
        check_grid_size(grid)
    _check_offsets_cover_grid(grid)
    if config.N is None:
        warn_if_grid_is_coarse(array, grid, "`grid.N`")
    with errors_at(*RESPONSE):
        if isinstance(array.response, TableResponse) and array_at_lowest_bin is not None:
            raise InputError("a table holds one frequency, and these data have several. Give a function.")
        check_response_on_grid(array, grid, "`grid.span`")
    if not config.allow_ambiguous:
        _check_ambiguity(array, grid, array_at_lowest_bin)
    return grid


def _check_offsets_cover_grid(grid: Grid) -> None:
    """Refuse a grid that leaves some angles out of reach.

    `grid.r` is the largest offset, in degrees, by which an estimate may differ from a grid point. If it is under half a
    step of the grid, the angles midway between two grid points cannot be estimated.
    """
    half_step = grid.step / 2
    if grid.r < half_step * (1 - OFFSET_TOLERANCE):
        raise ConfigError(
            ("grid", "r"),
            f"{grid.r:g} leaves holes between grid points {grid.step:g}° apart. "
            f"Make it at least {half_step:g}, or leave it out.",
        )


def _check_ambiguity(array: Array, grid: Grid, array_at_lowest_bin: Array | None) -> None:
    """Refuse an array that responds alike to two directions within the grid.

    For a band, `array` is in wavelengths at the highest frequency, and `array_at_lowest_bin` at the lowest. If there is
    no ambiguity at the lowest frequency, the band as a whole can tell the directions apart, so there is only a warning.
    For narrowband data, `array_at_lowest_bin` is None.
    """
    ambiguity = describe_ambiguity(array, grid)
    if not ambiguity:
        return
    if array_at_lowest_bin is None or describe_ambiguity(array_at_lowest_bin, grid):
        raise ConfigError(
            ("array",), f"{ambiguity}. {_advice_on_ambiguity(array)}, or set `grid.allow_ambiguous: true`."
        )
    warn(f"at the top of the band {ambiguity}. Methods that take each frequency alone may be misled.")


def _advice_on_ambiguity(array: Array) -> str:
    """Say what a user can change so that this array can tell all the directions of its grid apart."""
    num_angles = array.space.direction_axes
    if num_angles > array.rank:  # The sensors lie on a line, which cannot measure two angles.
        return "Use a rectangle, an L or a circle; or leave the elevations out"
    if num_angles == 2:
        return "Narrow `grid.span` or `grid.elevation_span`, move the sensors closer"
    return "Narrow `grid.span`, move the sensors closer"


def check_trial_size(config: Config, array: Array, num_sources: int, num_bins: int) -> None:
    """Refuse a config in which a single trial, with `num_bins` frequency bins, would need too much memory."""
    num_columns = config.snapshots
    if config.sampling == "covariance":  # Only a square root of the covariance is drawn, with at most M columns.
        num_columns = min(config.snapshots, array.size)
    numbers_in_data = (WORKING_COPIES_OF_DATA + num_bins) * (array.size + num_sources) * num_columns
    numbers_in_matrices = MATRICES_PER_FURTHER_BIN * (num_bins - 1) * array.size**2
    num_bytes = BYTES_PER_COMPLEX * (numbers_in_data + numbers_in_matrices)
    message = too_large(f"a trial of {array.size} sensors", num_bytes, "snapshots or sensors")
    if message:
        raise ConfigError(("snapshots",), message)


def warn_if_grid_is_coarse(array: Array, grid: Grid, size_key: str) -> None:
    """Warn if a default grid of one angle is so coarse for this array that a source can hide between two points.

    That happens on a long irregular array, where the default is held down by the memory of the paper's dictionary.
    `size_key` names the key or the flag that sets the number of points.
    """
    if array.space.kind == "one angle" and grid.step > array.beamwidth_deg:
        enough = math.ceil(POINTS_PER_BEAM * grid.N * grid.step / array.beamwidth_deg)
        warn(
            f"the default grid has a step of {grid.step:.2g}°, and the array's beam is {array.beamwidth_deg:.2g}° "
            f"wide. Methods that search the grid can miss a source. For those, set {size_key} to {enough} or more."
        )


def check_grid_size(grid: Grid) -> None:
    """Refuse a grid that would need too much memory, even for a method that keeps no table of steering vectors."""
    if message := too_large(f"a grid of {grid.size:,} points", BYTES_PER_GRID_POINT * grid.size, "grid points"):
        raise InputError(message)
