"""From a config's `dataset` to its trials. The file fills in what the config leaves out: array, grid and trials."""

from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.methods.definition import Code, fingerprint_of
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Setting
from offgrid_cli.model.simulation.band import arrays_over_band
from offgrid_cli.model.spaces.grid import ROUNDING, Grid
from offgrid_cli.study.arrays import array_with_response, sensor_positions, states_geometry
from offgrid_cli.study.config import Config, DatasetConfig, GridConfig
from offgrid_cli.study.datasets.file import DatasetFile
from offgrid_cli.study.datasets.trials import DatasetTrials
from offgrid_cli.study.locations import check_distances_in_span
from offgrid_cli.study.reading.raw_config import ConfigError, Key, errors_at
from offgrid_cli.study.scenarios import build_grid, refuse_simulation_keys
from offgrid_cli.study.sweeping.dotted_keys import Target
from offgrid_cli.study.sweeping.sweeps import Axis, points_of
from offgrid_cli.study.user_parts.section import DATASET, as_section
from offgrid_cli.types import Real

POINT_KEY = Target("dataset.point", (("dataset", "point"),))
LARGEST_COPIED_BYTES = 20_000_000  # A run folder keeps a copy of a file up to this size, and points to a larger one.
POSITION_TOLERANCE = 1e-4  # in wavelengths, between the config's positions and the file's
GRID_DECIMALS = 9  # The end of a grid is worked out from its points, and rounded to this many decimals.


class DatasetLibrary:
    """Opens and checks each data set once, however many points of a sweep use it.

    `files` has those that a run folder keeps a copy of, as in `PartFinder`.
    """

    def __init__(self, folder: Path) -> None:
        """Start with no file open. `folder` is the folder that the paths in the config are relative to."""
        self._folder = folder
        self._opened: dict[str, DatasetFile] = {}
        self.files: dict[tuple[Key, str], Code] = {}

    def with_defaults(self, data: dict[str, Any], axes: list[Axis]) -> tuple[dict[str, Any], list[Axis]]:
        """Return an unchecked config and its swept keys, with the defaults that its data sets give.

        A file of several points is swept over them, unless the config chooses. The default number of trials is that of
        the smallest point.
        """
        changes = [change for axis in axes for value in axis.values for change in axis.changes(value)]
        is_swept = any(change.target.name in ("dataset", "dataset.file", POINT_KEY.name) for change in changes)
        if "dataset" not in data and not is_swept:
            return data, axes
        file, point = self._file_and_point(data)
        if file and point is None and not is_swept and len(file.rows_of_points) > 1:
            axes = [Axis(POINT_KEY, list(file.rows_of_points)), *axes]

        sizes = set()
        for _, point_data in points_of(data, axes):
            file, point = self._file_and_point(point_data)
            if file:
                sizes |= {len(rows) for number, rows in file.rows_of_points.items() if point in (None, number)}
        if "trials" in data or not sizes:
            return data, axes
        if len(sizes) > 1:
            warn(f"the data have up to {max(sizes):,} trials at a point. Only the first {min(sizes):,} are used.")
        return data | {"trials": min(sizes)}, axes

    def _file_and_point(self, data: dict[str, Any]) -> tuple[DatasetFile | None, Any]:
        """Open the file that an unchecked config names, if it names one. Return it with the chosen `point`."""
        given = data.get("dataset")
        section = {"file": given} if isinstance(given, str) else as_section(given)
        location = section.get("file")
        return self._open(location) if isinstance(location, str) else None, section.get("point")

    def _open(self, location: str) -> DatasetFile:
        """Return the checked file at `location`."""
        if location not in self._opened:
            path = self._folder / Path(location).expanduser()
            with errors_at(*DATASET):
                self._opened[location] = DatasetFile(path)
            if path.stat().st_size <= LARGEST_COPIED_BYTES:
                content = path.read_bytes()
                self.files[DATASET, location] = Code(fingerprint_of([content]), path, {path.name: content})
        return self._opened[location]

    def trials_for(self, config: Config) -> DatasetTrials:
        """Check a config against its data set, and return the trials of the point that it chooses."""
        section = config.dataset
        assert section is not None
        refuse_simulation_keys(config, "`dataset`", also=("snr_db", "recordings"))
        file = self._open(section.file)
        if "snapshots" in config.model_fields_set and config.snapshots != file.num_snapshots:
            raise ConfigError(("snapshots",), f"the data set has {file.num_snapshots} in each trial. Remove it.")
        rows = _chosen_rows(section, file, config.trials)
        array = _array_of(config, file)
        if section.phase == "plus" and not array.is_ideal:
            raise ConfigError((*DATASET, "phase"), "`array.response` sets the sign of the phase. Remove it.")
        arrays = arrays_over_band(array, np.array(file.frequencies)) if len(file.frequencies) > 1 else [array]
        try:
            lowest = arrays[0] if len(arrays) > 1 else None
            grid = build_grid(_grid_of(config, file, array), array, lowest, _extreme_distances(file, rows))
        except ConfigError as fault:
            if fault.key != ("array",) or file.positions is None:
                raise
            raise ConfigError(DATASET, f"with its `positions` taken in wavelengths, {fault}") from None
        with errors_at(*DATASET):
            fewest, most = _check_truth(file, rows[: config.trials], grid)
        setting = Setting(array, grid, most, file.num_snapshots, file.frequencies)
        trials = DatasetTrials(file, rows, arrays, setting, section.phase == "plus", config.seed)
        trials.count_varies = fewest < most
        return trials


def _chosen_rows(section: DatasetConfig, file: DatasetFile, num_trials: int) -> range:
    """Return the file's rows for the point that a config chooses, which must have enough trials."""
    points = file.rows_of_points
    point = next(iter(points)) if section.point is None and len(points) == 1 else section.point
    if point is None or point not in points:
        raise ConfigError(
            (*DATASET, "point"), f"{file.path} has the points {min(points)} to {max(points)}. Choose or sweep those."
        )
    if num_trials > len(points[point]):
        raise ConfigError(("trials",), f"the data set has only {len(points[point]):,}. Use fewer, or remove it.")
    return points[point]


def _array_of(config: Config, file: DatasetFile) -> Array:
    """Return the array of a data set: the file's positions or else the config's, with any response of the config."""
    has_elevations = "elevations_deg" in file.truth_names
    positions: Real | None = file.positions
    if states_geometry(config.array):
        stated = sensor_positions(config.array, has_elevations)
        if positions is None:
            positions = stated
        elif stated.shape != positions.shape or np.abs(stated - positions).max() > POSITION_TOLERANCE:
            raise ConfigError(("array",), f"{file.path} has other `positions`. Leave the array out, to use the file's.")
    with errors_at(*DATASET):
        if positions is None:
            raise InputError(
                f"{file.path} lacks the variable `positions`. Add it, or give the config an array, as in "
                f"`array: {{M: {file.num_channels}}}`."
            )
        if file.has_own_response and config.array.response is None:
            raise InputError(
                f"{file.path} was exported from an array with a response of its own. Give that as `array.response`."
            )
        nominal = Array(positions).in_space() if has_elevations else Array(positions)
        if nominal.space.axes == 2 and not has_elevations:
            raise InputError(f"{file.path} has positions in space, but lacks the variable `elevations_deg`. Add it.")
        array = array_with_response(config.array, nominal.positions)
        if file.near_field is not None:
            array = array.in_near_field(**file.near_field)
        elif config.grid.distance_span:
            raise InputError(f"{file.path} lacks the variable `distances`. Add it, or remove `grid.distance_span`.")
        if array.size != file.num_channels:
            raise InputError(
                f"the data in {file.path} have {file.num_channels} rows in each trial, and the array has {array.size} "
                "channels. Give a row for each sensor and a column for each snapshot; or give an `array.response`."
            )
    return array


def _grid_of(config: Config, file: DatasetFile, array: Array) -> GridConfig:
    """Return the config's `grid`. What it leaves out comes from the file's grid, if that is of one angle."""
    angles, given = file.grid_deg, config.grid
    if angles is None or len(angles) < 2 or array.space.axes > 1 or given.span is not None:
        return given
    step = float(angles[-1] - angles[0]) / (len(angles) - 1)
    low, high = float(angles[0]), round(float(angles[-1]) + step, GRID_DECIMALS)
    is_even = step > 0 and np.allclose(np.diff(angles), step)
    is_visible = high - low <= 360 if array.space.is_periodic else max(-low, high) <= 90
    if not (is_even and is_visible):
        return given
    return given.model_copy(update={"span": (low, high), "N": given.N or len(angles)})


def _extreme_distances(file: DatasetFile, rows: range) -> list[float]:
    """Return the smallest and the largest true distance in these rows, or nothing if the file has no distances."""
    if file.near_field is None:
        return []
    distances = file.read_truth(rows)[0][:, :, -1]
    if np.nanmin(distances) <= 0:
        raise ConfigError(DATASET, f"`distances` in {file.path} has {np.nanmin(distances):g}. Make them all positive.")
    return [float(np.nanmin(distances)), float(np.nanmax(distances))]


def _check_truth(file: DatasetFile, rows: range, grid: Grid) -> tuple[int, int]:
    """Refuse a true angle outside the grid. Return the fewest scored sources of any trial, and the most sources."""
    fewest, most = [], []
    for block_rows in file.blocks_of(rows):
        truth, num_sources = file.read_truth(block_rows)
        fewest.append(np.sum(~np.isnan(truth[:, :, 0]), axis=1).min())
        most.append(num_sources.max())
        for axis, (name, (low, high)) in enumerate(zip(file.truth_names, grid.spans, strict=False)):
            angles = truth[:, :, axis]
            if name == "distances":
                check_distances_in_span(angles[~np.isnan(angles)].tolist(), grid, DATASET)
                continue
            outside = angles[(angles < low - ROUNDING) | (angles > high + ROUNDING)]
            if len(outside) > 0 and not (axis == 0 and grid.is_circular):
                raise InputError(
                    f"`{name}` in {file.path} has {outside[0]:g}°, which is outside the grid, {low:g}° to {high:g}°. "
                    "On a line, angles are measured from broadside. Convert them, or widen the grid."
                )
    return int(min(fewest)), int(max(most))
