"""Writing a study's trials to a file: exactly the data that `offgrid run` gives its methods."""

import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.exchange.writers import WRITERS, Arrays, disk_bytes_needed
from offgrid_cli.folder.files import PARTIAL
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.spherical_wave import SphericalWave
from offgrid_cli.model.trials import Trial
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.points import Point

# Trials are drawn and written in batches of about this size. It is a judgement: larger batches need fewer writes, but
# more memory.
BATCH_BYTES = 16_000_000
MOST_OPTIONAL_STEERING = 1 << 22  # A larger table of spherical waves is left out, as the formula gives it.
OVERHEAD_BYTES = 200  # Roughly what Python needs to hold one value of a trial, in addition to its numbers.

PointsByNumber = dict[int, Point]
Variables = dict[str, Any]
"""The values that one trial contributes to an export, by the names of the file's variables."""


def export(
    plan: Plan, path: Path, with_truth: bool, report_progress: Callable[[int], None] = lambda _: None
) -> dict[Path, list[int]]:
    """Write all the trials of a study to `path`, and return each written file with the numbers of its points.

    A point is one combination of the swept values. Points that differ in array, grid or size go to separate files: for
    `data.npz` these are `data_1.npz`, `data_2.npz` and so on. `with_truth` adds the true locations. `report_progress`
    is called after each batch of trials, with the number of trials in that batch.
    """
    _check_destination(path)
    points_by_file = _assign_files(plan.points, path)
    for file in points_by_file:
        if file.exists():
            raise InputError(f"{file} exists already, and is left as it is. Remove it, or choose another --out.")
    if with_truth:
        warn(
            "the file has the true angles. Whatever is trained on it must be tested on another seed: export the "
            f"training set with --set seed={plan.points[0].config.seed + 1}, and test on the study's own."
        )
    for file, points in points_by_file.items():
        batches = _in_batches(_draw_trials(points, with_truth), report_progress)
        setting = next(iter(points.values())).setting
        _write_file(file, _shared_variables(setting), batches, num_trials=len(points) * plan.trials)
    return {file: list(points) for file, points in points_by_file.items()}


def _check_destination(path: Path) -> None:
    """Refuse to export to a path whose extension names no known format, or whose folder does not exist."""
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"cannot export to {path}. End its name in .mat, .npz or .h5.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}. Make it first.")


def _assign_files(points: list[Point], path: Path) -> dict[Path, PointsByNumber]:
    """Decide which file gets the trials of each point of the sweep (one combination of the swept values).

    Points share a file if they have the same array, grid, frequencies and number of snapshots, and either all or none
    of them have snapshots. Their numbers of sources may differ. A single file is named `path`, and several get numbers,
    as in `data_1.npz`.
    """
    groups: dict[tuple[Setting, bool], PointsByNumber] = defaultdict(dict)
    for number, point in enumerate(points):
        setting_without_sources = point.setting._replace(num_sources=0)
        groups[setting_without_sources, point.source.has_snapshots][number] = point
    if len(groups) == 1:
        return {path: dict(enumerate(points))}
    numbered_groups = enumerate(groups.values(), start=1)
    return {path.with_stem(f"{path.stem}_{number}"): group for number, group in numbered_groups}


def _shared_variables(setting: Setting) -> Arrays:
    """Return the variables of an export that are the same for all its trials: the array, the grid and the sizes."""
    variables = {"positions": np.asarray(setting.array.positions), "num_snapshots": np.asarray(setting.num_snapshots)}
    for name, values in zip(setting.array.space.columns("grid"), setting.grid.locations.T, strict=True):
        variables[name] = values
    wave = setting.array.response
    if isinstance(wave, SphericalWave):
        variables["spreading"] = np.asarray(int(wave.spreading))
        variables["origin_is_first"] = np.asarray(int(wave.starts_at_first(setting.array.coordinates)))
        if setting.array.space.coordinates[-1].unit == "metres":
            variables["wavelength"] = np.asarray(1 / wave.wavelengths_per_unit)
    is_small = setting.array.size * setting.grid.size <= MOST_OPTIONAL_STEERING
    if not setting.array.is_ideal or (isinstance(wave, SphericalWave) and is_small):
        variables["grid_steering"] = setting.array.steering(setting.grid.locations)
    if len(setting.frequencies) > 1:
        variables["frequencies"] = np.asarray(setting.frequencies)
    return variables


def _draw_trials(points: PointsByNumber, with_truth: bool) -> Iterator[Variables]:
    """Draw every trial at these points of the sweep, and yield the values to export for each trial, by name.

    The values are the numbers that identify the trial, its data and, if `with_truth`, its true locations.
    """
    max_sources = max(point.source.most_sources(point.config.trials) for point in points.values()) if with_truth else 0
    for point_number, point in points.items():
        point_variables = {"point": point_number, "key": point.export_key}
        for trial_number in range(point.config.trials):
            trial = point.source.draw(trial_number)
            observation = trial.observation
            if point.source.setting_varies:
                _check_fits_file(observation, point.setting, trial_number)
            variables = {"trial": trial_number, **point_variables, "num_sources": observation.num_sources}
            variables |= _data_variables(observation)
            if with_truth:
                variables |= _truth_variables(trial, max_sources)
            yield variables


def _check_fits_file(observation: Observation, setting: Setting, trial: int) -> None:
    """Refuse a trial whose array or number of snapshots differs from those that the file states for all trials."""
    is_same_array = np.array_equal(observation.array.positions, setting.array.positions)
    if not is_same_array or observation.num_snapshots != setting.num_snapshots:
        raise InputError(
            f"the simulator gives trial {trial} another array or number of snapshots than trial 0, and a file holds "
            "only one. Get such trials one by one, with `offgrid_cli.simulate(config, trial)`."
        )


def _data_variables(observation: Observation) -> Variables:
    """Return an observation's covariance, and its snapshots if it has any, under their names in an export.

    For wideband data, each is a list with an entry for each frequency.
    """
    names = ["covariance"] if observation.snapshots is None else ["covariance", "snapshots"]
    if not observation.band:
        return {name: getattr(observation, name) for name in names}
    variables = {}
    for name in names:
        variables[name] = [getattr(frequency_bin, name) for frequency_bin in observation.band]
    return variables


def _truth_variables(trial: Trial, max_sources: int) -> Variables:
    """Return a trial's true locations for an export, with a vector for each coordinate, such as `doas_deg`.

    Each vector is padded with NaN to the length `max_sources`, so that trials with fewer sources fit the same file.
    """
    locations = trial.locations
    padding = [np.nan] * (max_sources - len(locations))
    names = trial.observation.array.space.variables
    return {name: np.append(values, padding) for name, values in zip(names, locations.T, strict=True)}


def _in_batches(trials: Iterator[Variables], report_progress: Callable[[int], None]) -> Iterator[Arrays]:
    """Group the trials into batches of about BATCH_BYTES, and yield each batch as an array for each variable.

    The first axis of each array runs over the batch's trials. `report_progress` is called with the number of trials in
    a batch, once the caller has used that batch.
    """
    first_trial = next(trials)
    bytes_per_trial = sum(np.asarray(value).nbytes + OVERHEAD_BYTES for value in first_trial.values())
    batch_size = BATCH_BYTES // bytes_per_trial + 1
    trials = chain([first_trial], trials)
    while batch := list(islice(trials, batch_size)):
        yield {name: np.array([trial[name] for trial in batch]) for name in first_trial}
        report_progress(len(batch))


def _write_file(path: Path, shared_variables: Arrays, batches: Iterator[Arrays], num_trials: int) -> None:
    """Write one file of an export, in the format that its extension names. `batches` hold `num_trials` trials in all.

    The file has a temporary name until it is complete, so that a failed export leaves nothing behind.
    """
    extension = path.suffix.lower()
    first_batch = next(batches)  # It shows the shape and the type of each variable.
    needed_bytes = disk_bytes_needed(extension, first_batch, num_trials)
    if needed_bytes > shutil.disk_usage(path.parent).free:
        raise RunError(
            f"{path} would take {needed_bytes / 1e9:.1f} GB, more than is free. Make room, or export fewer trials."
        )
    write = WRITERS[extension]
    temporary_path = path.with_name(path.name + PARTIAL)
    try:
        write(temporary_path, shared_variables, first_batch, num_trials, chain([first_batch], batches))
        temporary_path.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}. Make room, or choose another file.") from None
    finally:
        temporary_path.unlink(missing_ok=True)
