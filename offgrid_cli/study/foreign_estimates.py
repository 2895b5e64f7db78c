"""Whether a file of estimates belongs to a study's trials."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.methods.external.estimates_file import Rows
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.conventions import Mismatch, find_mismatch
from offgrid_cli.study.method_specs import find_method
from offgrid_cli.study.points import Point
from offgrid_cli.types import Real

SAMPLED_TRIALS, SAMPLED_POINTS, FEWEST_TRIALS = 100, 20, 10
BY_CHANCE, SURELY = 0.65, 0.85  # shares of the trials that are nearer to their own truth than to the last one's
ANOTHER = "The file seems to belong to another config: export this one, with the same --set flags"
FROM_ONE = "Copy `point` and `trial` from the export, where both count from 0"


def check_estimates(path: Path, found: dict[int, Rows], points: Sequence[Point], counts_itself: bool) -> None:
    trials = points[0].config.trials
    numbers = np.concatenate([rows.trials for rows in found.values()])
    for name, least, most, count in (
        ("point", min(found), max(found), len(points)),
        ("trial", numbers.min(), numbers.max(), trials),
    ):
        if least == 1 and most == count:
            raise InputError(f"{path}: its {name}s are numbered from 1. {FROM_ONE}.")
        if most >= count:
            raise InputError(f"{path} has {name} {most:.0f}, but this config's are 0 to {count - 1}. {ANOTHER}.")
    for number, rows in found.items():
        _check_point(path, number, rows, points[number], counts_itself)
    _check_against_truth(path, found, points, from_one=numbers.min() == 1)


def _check_point(path: Path, number: int, rows: Rows, point: Point, counts_itself: bool) -> None:
    if rows.keys - _roundings(point.export_key):
        raise InputError(f"{path}: the `key` of point {number} is that of other data, or of another seed. {ANOTHER}.")
    given = ~np.isnan(rows.directions[:, 0])
    trials, counts = np.unique(rows.trials[given], return_counts=True)
    if not counts_itself and counts.max(initial=0) > point.setting.num_sources:
        raise InputError(
            f"{path} has {counts.max()} angles for trial {trials[counts.argmax()]:.0f} of point {number}, which has "
            f"{point.setting.num_sources} source(s). {ANOTHER}; or remove repeated rows; or set `count: own`."
        )
    if not counts_itself and len(counts) >= FEWEST_TRIALS and counts.max() < point.setting.num_sources:
        warn(f"{path} never has as many angles as there are sources at point {number}. Give a row for each angle.")
    space = point.setting.array.space
    for coordinate, column, values in zip(
        space.coordinates, space.columns("estimate"), rows.locations(space)[given].T, strict=True
    ):
        if np.isnan(values).any():
            raise InputError(f"{path} lacks {coordinate.name}s, which the study's sources have. Add `{column}`.")


def _roundings(key: int) -> set[float]:
    """`dlmwrite` keeps five digits, and a spreadsheet's narrow column three."""
    return {float(f"{key:.{digits}g}") for digits in range(3, 8)}


def _check_against_truth(path: Path, found: dict[int, Rows], points: Sequence[Point], from_one: bool) -> None:
    """Only the file is judged here. Where the angles move, its rows must fit their own trials better than the last,
    if a beamformer's do."""
    misses, beamformer = [], find_method("bartlett", {}).build()
    answered: dict[tuple[Space, int, int], list[tuple[Real, Real]]] = defaultdict(list)
    for number in list(found)[:: len(found) // SAMPLED_POINTS + 1]:
        point = points[number]
        space = point.setting.array.space.of_directions
        sampled = map(point.source.draw, range(min(point.config.trials, SAMPLED_TRIALS)))
        for trial, (previous, current) in enumerate(pairwise(sampled), 1):
            angles = found[number].of_trial(trial).directions[:, : space.axes]
            if not len(angles):
                continue
            truth, previous_truth = current.locations[:, : space.axes], previous.locations[:, : space.axes]
            answered[space, len(angles), len(truth)].append((angles, truth))
            if space.distance(truth, previous_truth).max() > point.config.outlier_deg:
                beam = beamformer(replace(current.observation, num_sources=1, band=())).locations[:, : space.axes]
                misses.append([_miss(one, each, space) for one in (angles, beam) for each in (truth, previous_truth)])
    if mismatch := _other_convention(answered):
        warn(f"{path} {mismatch.advice}")
    elif len(misses) >= FEWEST_TRIALS:
        _judge(path, np.array(misses), is_keyed=all(rows.keys for rows in found.values()))
    elif from_one:
        warn(f"{path} has no trial 0. If it is numbered from 1, its rows are scored on the wrong trials. {FROM_ONE}.")


def _other_convention(answered: dict[tuple[Space, int, int], list[tuple[Real, Real]]]) -> Mismatch | None:
    """The answers and their truths are grouped by their space and their sizes."""
    by_space = defaultdict(list)
    for (space, _, _), pairs in answered.items():
        answers, truths = zip(*pairs, strict=True)
        by_space[space].append((np.array(answers), np.array(truths)))
    return next(filter(None, (find_mismatch(samples, space) for space, samples in by_space.items())), None)


def _miss(answer: Real, truth: Real, space: Space) -> float:
    return float(space.distance(answer[:, None], truth).min(axis=1).mean()) if len(answer) else np.inf


def _judge(path: Path, misses: Real, is_keyed: bool) -> None:
    own, earlier, beams_own, beams_earlier = misses.T
    if np.median(earlier) < np.median(own) / 3:
        raise InputError(f"{path}: each row fits the trial before its own, as if numbered from 1. {FROM_ONE}.")
    if np.mean(own < earlier) < BY_CHANCE < SURELY < np.mean(beams_own < beams_earlier):
        doubt = f"{path}: its angles hardly follow the true ones"
        if not is_keyed:
            raise InputError(
                f"{doubt}. {ANOTHER} and seed. If it is this one's, show so with the export's column `key`."
            )
        warn(f"{doubt}. Check their sign, and that they are measured as the config's are.")
