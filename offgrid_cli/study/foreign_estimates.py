"""Checking that a file of estimates, which was computed elsewhere on exported trials, belongs to this study.

These checks judge the file, and not the method that wrote it: a poor method must still get its poor score.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.methods.external.estimates_file import Rows
from offgrid_cli.methods.pipeline import Pipeline
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.conventions import Mismatch, find_mismatch
from offgrid_cli.study.method_specs import find_method
from offgrid_cli.study.points import EXPORT_KEY_DIGITS, Point
from offgrid_cli.types import Real

# The estimates are compared with the truth in a sample of at most this size. A larger sample would be more certain,
# but its trials have to be drawn before the run can start.
MAX_SAMPLED_POINTS = 20
MAX_SAMPLED_TRIALS = 100
MIN_TRIALS_TO_JUDGE = 10  # A pattern in fewer trials could easily be chance.

# Estimates that are unrelated to the truth are nearer to their own trial's truth than to the previous trial's in half
# of the trials. Below the first of these fractions they count as unrelated, and above the second as following the
# truth. Both are judgements: a wider gap between them refuses fewer good files, but also fewer wrong ones.
MAX_FRACTION_BY_CHANCE = 0.65
MIN_FRACTION_IF_FOLLOWING = 0.85
# A file is one trial out of step if its median error is this many times smaller against the previous trial's truth.
# It is a judgement too. For unrelated estimates the ratio is near 1.
OUT_OF_STEP_RATIO = 3

MIN_KEY_DIGITS = 3  # A spreadsheet's narrow column keeps three digits of a number, and MATLAB's `dlmwrite` five.

WRONG_CONFIG_ADVICE = "The file seems to belong to another config: export this one, with the same --set flags"
NUMBERING_ADVICE = "Copy `point` and `trial` from the export, where both count from 0"


class _SampledTrial(NamedTuple):
    """One trial for which the file has estimates. Estimates and truths have a row for each direction."""

    space: Space
    estimates: Real
    truth: Real
    previous_truth: Real
    """The truth of the trial before this one."""
    observation: Observation
    outlier_deg: float

    @property
    def sources_moved(self) -> bool:
        """Whether a source has moved by more than `outlier_deg` degrees since the previous trial.

        Only then can an estimate show which of the two trials it belongs to.
        """
        if len(self.truth) != len(self.previous_truth):
            return True
        return bool(self.space.distance(self.truth, self.previous_truth).max() > self.outlier_deg)


class _Errors(NamedTuple):
    """How far some estimates are from the truth of their own trial, and from that of the trial before, in degrees."""

    from_truth: float
    from_previous_truth: float


class _Answer(NamedTuple):
    """A file's estimates for one trial, with that trial's truth. Each has a row for each direction."""

    space: Space
    estimates: Real
    truth: Real


class _Comparison(NamedTuple):
    """What a sample of trials shows about a file of estimates."""

    answers: list[_Answer]
    """One for each sampled trial."""
    file_errors: list[_Errors]
    """One for each sampled trial in which the sources moved."""
    beamformer_errors: list[_Errors]
    """For the same trials. They show whether the data are good enough for any method to follow the sources."""


def check_estimates(path: Path, rows_by_point: dict[int, Rows], points: Sequence[Point], counts_sources: bool) -> None:
    """Raise an error, or warn, if a file of estimates from another program does not seem to belong to this study.

    `points` are the points of the study's sweep, one for each combination of the swept values. `rows_by_point` holds
    the rows of the file at `path`, by the number of their point. `counts_sources` says that the other program decides
    the number of sources itself (`count: own`), so a trial may have any number of estimates.
    """
    trial_numbers = np.concatenate([rows.trials for rows in rows_by_point.values()])
    _check_numbering(path, "point", min(rows_by_point), max(rows_by_point), len(points))
    _check_numbering(path, "trial", trial_numbers.min(), trial_numbers.max(), points[0].config.trials)
    for number, rows in rows_by_point.items():
        point = points[number]
        _check_export_key(path, number, rows, point.export_key)
        if not counts_sources:
            _check_estimates_per_trial(path, number, rows, point.source.most_sources(point.config.trials))
        _check_has_all_coordinates(path, rows, point.setting.array.space)
    _check_against_truth(path, rows_by_point, points, starts_at_trial_1=trial_numbers.min() == 1)


def _check_numbering(path: Path, column: str, lowest: float, highest: float, count: int) -> None:
    """Refuse a file of estimates whose `column` ("point" or "trial") has a number above `count` − 1.

    `lowest` and `highest` are the extremes of that column. If they are 1 and `count`, the file was probably numbered
    from 1 instead of 0, and the message says so.
    """
    if lowest == 1 and highest == count:
        raise InputError(f"{path}: its {column}s are numbered from 1. {NUMBERING_ADVICE}.")
    if highest >= count:
        raise InputError(
            f"{path} has {column} {highest:.0f}, but this config's are 0 to {count - 1}. {WRONG_CONFIG_ADVICE}."
        )


def _check_export_key(path: Path, point_number: int, rows: Rows, export_key: int) -> None:
    """Refuse the rows for one point of the sweep if their column `key` shows that they belong to other data.

    `offgrid export` writes the number `export_key` beside the data, and the user copies it into the file of estimates.
    Another program may round the number on the way, so rounded forms are accepted too.
    """
    accepted_keys = {float(f"{export_key:.{digits}g}") for digits in range(MIN_KEY_DIGITS, EXPORT_KEY_DIGITS + 1)}
    if not rows.keys <= accepted_keys:
        raise InputError(
            f"{path}: the `key` of point {point_number} is that of other data, or of another seed. "
            f"{WRONG_CONFIG_ADVICE}."
        )


def _check_estimates_per_trial(path: Path, point_number: int, rows: Rows, num_sources: int) -> None:
    """Refuse the rows for one point of the sweep if any trial has more estimates than there are sources.

    If every trial has fewer estimates than sources, there is only a warning, because the method may just be poor.
    """
    has_angle = ~np.isnan(rows.directions[:, 0])
    trials, counts = np.unique(rows.trials[has_angle], return_counts=True)
    largest_count = counts.max(initial=0)
    if largest_count > num_sources:
        raise InputError(
            f"{path} has {largest_count} angles for trial {trials[counts.argmax()]:.0f} of point {point_number}, which "
            f"has {num_sources} source(s). {WRONG_CONFIG_ADVICE}; or remove repeated rows; or set `count: own`."
        )
    if largest_count < num_sources and len(trials) >= MIN_TRIALS_TO_JUDGE:
        warn(
            f"{path} never has as many angles as there are sources at point {point_number}. Give a row for each angle."
        )


def _check_has_all_coordinates(path: Path, rows: Rows, space: Space) -> None:
    """Refuse rows of a file of estimates that have a first angle, but lack another coordinate, such as the elevation.

    `space` says which coordinates a source's location has in this study. A missing value is NaN.
    """
    has_angle = ~np.isnan(rows.directions[:, 0])
    locations = rows.locations(space)[has_angle]
    for coordinate, column, values in zip(space.coordinates, space.columns("estimate"), locations.T, strict=True):
        if np.isnan(values).any():
            raise InputError(f"{path} lacks {coordinate.name}s, which the study's sources have. Add `{column}`.")


def _check_against_truth(
    path: Path, rows_by_point: dict[int, Rows], points: Sequence[Point], starts_at_trial_1: bool
) -> None:
    """Compare a sample of a file's estimates with the true directions, and warn or raise an error if they disagree.

    This finds angles that are measured by another convention, and rows that belong to other trials. The second fault
    shows only in trials where the sources have moved since the previous trial. If there are too few such trials, the
    only sign of a wrong numbering is that the file's first trial is number 1 (`starts_at_trial_1`).
    """
    sample = _compare_sample(rows_by_point, points)
    mismatch = _find_other_convention(sample.answers)
    if mismatch:
        warn(f"{path} {mismatch.advice}")
    elif len(sample.file_errors) >= MIN_TRIALS_TO_JUDGE:
        _check_not_out_of_step(path, sample.file_errors)
        has_export_keys = all(rows.keys for rows in rows_by_point.values())
        _check_follows_truth(path, sample.file_errors, sample.beamformer_errors, has_export_keys)
    elif starts_at_trial_1:
        warn(
            f"{path} has no trial 0. If it is numbered from 1, its rows are scored on the wrong trials. "
            f"{NUMBERING_ADVICE}."
        )


def _compare_sample(rows_by_point: dict[int, Rows], points: Sequence[Point]) -> _Comparison:
    """Draw some of the trials that a file has estimates for, and return the errors of the file and of a beamformer.

    The beamformer shows whether the data are good enough for any method to follow the sources. The trials come from
    evenly spaced `points` of the sweep. Errors are measured only where the sources moved since the previous trial.
    """
    beamformer = find_method("bartlett", {}).build()
    comparison = _Comparison(answers=[], file_errors=[], beamformer_errors=[])
    stride = len(rows_by_point) // MAX_SAMPLED_POINTS + 1
    for number in list(rows_by_point)[::stride]:
        for trial in _sample_trials(points[number], rows_by_point[number]):
            comparison.answers.append(_Answer(trial.space, trial.estimates, trial.truth))
            if trial.sources_moved:
                comparison.file_errors.append(_errors_of(trial.estimates, trial))
                comparison.beamformer_errors.append(_errors_of(_strongest_direction(beamformer, trial), trial))
    return comparison


def _sample_trials(point: Point, rows: Rows) -> Iterator[_SampledTrial]:
    """Yield the first trials at one point of the sweep, each with its truth and its estimates from a file's `rows`.

    Trial 0 is skipped, because it has no previous trial to compare with. So is any trial without estimates. Only
    directions are kept: a further coordinate, such as a distance, is dropped.
    """
    space = point.setting.array.space.of_directions
    num_trials = min(point.config.trials, MAX_SAMPLED_TRIALS)
    drawn_trials = (point.source.draw(number) for number in range(num_trials))
    for number, (previous, current) in enumerate(pairwise(drawn_trials), start=1):
        estimates = rows.of_trial(number).directions[:, : space.axes]
        if len(estimates) == 0:
            continue
        truth = current.locations[:, : space.axes]
        previous_truth = previous.locations[:, : space.axes]
        yield _SampledTrial(space, estimates, truth, previous_truth, current.observation, point.config.outlier_deg)


def _strongest_direction(beamformer: Pipeline, trial: _SampledTrial) -> Real:
    """Return the direction of the beamformer's highest peak in a trial, as a matrix with one row.

    For wideband data, only the highest frequency bin is used.
    """
    estimate = beamformer(replace(trial.observation, num_sources=1, band=()))
    return estimate.locations[:, : trial.space.axes]


def _errors_of(estimates: Real, trial: _SampledTrial) -> _Errors:
    """Measure how far estimates are from the truth of this trial, and from the truth of the trial before it."""
    return _Errors(
        from_truth=_mean_distance_to_nearest(estimates, trial.truth, trial.space),
        from_previous_truth=_mean_distance_to_nearest(estimates, trial.previous_truth, trial.space),
    )


def _mean_distance_to_nearest(estimates: Real, truth: Real, space: Space) -> float:
    """Return the mean angle from each estimate to the nearest true direction, in degrees.

    Both arrays have a row for each direction. The result is infinity if there are no estimates.
    """
    if len(estimates) == 0:
        return np.inf
    distances = space.distance(estimates[:, None], truth)  # estimates × sources
    return float(distances.min(axis=1).mean())


def _find_other_convention(answers: list[_Answer]) -> Mismatch | None:
    """Return another way of measuring angles under which a file's estimates fit the truth far better, or else None.

    An example is angles in radians. Each of `answers` has the estimates and the true directions of one trial.
    """
    # `find_mismatch` takes stacks of trials, so trials are grouped by their numbers of estimates and of sources.
    groups = defaultdict(list)
    for answer in answers:
        groups[answer.space, len(answer.estimates), len(answer.truth)].append(answer)
    stacks_by_space = defaultdict(list)
    for group in groups.values():
        estimates = np.array([answer.estimates for answer in group])
        truths = np.array([answer.truth for answer in group])
        stacks_by_space[group[0].space].append((estimates, truths))
    for space, stacks in stacks_by_space.items():
        mismatch = find_mismatch(stacks, space)
        if mismatch:
            return mismatch
    return None


def _check_not_out_of_step(path: Path, errors: list[_Errors]) -> None:
    """Refuse a file of estimates if they are far nearer to the previous trial's truth than to their own trial's.

    That happens if the file numbers its trials from 1 instead of 0. `errors` has both distances for each trial.
    """
    median_error = np.median([error.from_truth for error in errors])
    median_error_from_previous = np.median([error.from_previous_truth for error in errors])
    if median_error_from_previous < median_error / OUT_OF_STEP_RATIO:
        raise InputError(f"{path}: each row fits the trial before its own, as if numbered from 1. {NUMBERING_ADVICE}.")


def _check_follows_truth(
    path: Path, file_errors: list[_Errors], beamformer_errors: list[_Errors], has_export_keys: bool
) -> None:
    """Refuse a file whose estimates are unrelated to the true directions, although a beamformer finds the sources.

    Both lists have an entry for each trial. `has_export_keys` says that the file has the column `key` from
    `offgrid export`. That column proves that the file belongs to these trials, so then there is only a warning.
    """
    file_is_unrelated = _fraction_nearer_own_truth(file_errors) < MAX_FRACTION_BY_CHANCE
    beamformer_follows = _fraction_nearer_own_truth(beamformer_errors) > MIN_FRACTION_IF_FOLLOWING
    if not (file_is_unrelated and beamformer_follows):
        return
    problem = f"{path}: its angles hardly follow the true ones"
    if not has_export_keys:
        raise InputError(
            f"{problem}. {WRONG_CONFIG_ADVICE} and seed. If it does belong to this config, copy the export's column "
            "`key` into it."
        )
    warn(f"{problem}. Check their sign, and that they are measured as the config's are.")


def _fraction_nearer_own_truth(errors: list[_Errors]) -> float:
    """Return the fraction of trials whose estimates are nearer to their own truth than to the previous trial's.

    The fraction is near 1 for a good method, and near 0.5 for estimates that are unrelated to the truth.
    """
    return float(np.mean([error.from_truth < error.from_previous_truth for error in errors]))
