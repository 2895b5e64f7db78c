"""Scoring a run again from its table of estimates: in any measure of error, or to find its worst trials."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.measures import Measure
from offgrid_cli.types import Real


class TrialArrays(NamedTuple):
    """The trials of one method at one point, in ascending order."""

    trials: Real
    """The number of each trial."""
    estimates: Real
    """Trials × K × P. They are NaN in a trial that failed."""
    truths: Real
    """Trials × K × P."""


class TrialError(NamedTuple):
    """How far a method was from the truth in one trial."""

    place: dict[str, Any]
    """The value of each swept key."""
    trial: int
    error_deg: float
    """The largest error of any source. It is infinite if the trial failed."""


def rescore(estimates: pd.DataFrame, manifest: Manifest, measure: Measure) -> pd.DataFrame:
    """Score some rows of estimates.csv in a chosen error measure, such as the mean absolute error.

    The returned table has a row for each method at each point of the sweep, with the score and its 95% interval. Swept
    keys in `measure.pool` are merged: with ["snr_db"], the trials at all SNRs give one score. With
    `measure.each_source`, every source gets its own row. Failed trials are left out.
    """
    _check_pooled_keys(measure.pool, manifest.swept)
    keys = [*manifest.swept, "method"]
    row_keys = [key for key in keys if key not in measure.pool]
    if measure.each_source:
        row_keys.append("source")

    scores_by_row: dict[tuple[Any, ...], list[Real]] = defaultdict(list)
    for values, rows in estimates.groupby(keys, sort=False):
        place = dict(zip(keys, values, strict=True))
        for source, trial_scores in _trial_scores(rows, manifest.point_at(place).space, measure).items():
            labels = place | {"source": source}
            scores_by_row[tuple(labels[key] for key in row_keys)].append(trial_scores)

    table_rows = []
    for row_labels, parts in scores_by_row.items():
        pooled = np.concatenate(parts)
        table_rows.append((*row_labels, len(pooled), *measure.interval(pooled)))
    return pd.DataFrame(table_rows, columns=[*row_keys, "trials", "score", "score_low", "score_high"])


def _check_pooled_keys(pooled: list[str], swept: list[str]) -> None:
    """Raise an InputError if a key whose trials are to be scored together is not a swept key."""
    for key in pooled:
        if key not in swept:
            advice = suggest(key, swept) if swept else "Leave it out."
            raise InputError(f"the run does not sweep `{key}`, so it cannot be pooled. {advice}")


def _trial_scores(rows: pd.DataFrame, space: Space, measure: Measure) -> dict[int | None, Real]:
    """Return each trial's error in `measure`, from one method's rows of estimates.csv at one point of the sweep.

    Failed trials are left out. If sources are scored separately, the result maps a source's number to its array of
    errors. Otherwise the result has one array for all sources together, under the key None.
    """
    num_sources = count_sources(rows)
    arrays = trial_arrays(rows.dropna(subset="estimate_deg"), num_sources, space)
    errors = measure.errors(arrays.estimates, arrays.truths, space)  # trials × K
    if measure.source is not None and measure.source >= num_sources:
        raise InputError(f"there is no source {measure.source}. The sources are numbered from 0 to {num_sources - 1}.")
    if measure.each_source:
        return {source: measure.of_trials(errors[:, source, None]) for source in range(num_sources)}
    if measure.source is not None:
        return {measure.source: measure.of_trials(errors[:, measure.source, None])}
    return {None: measure.of_trials(errors)}


def worst_trials(estimates: pd.DataFrame, manifest: Manifest, count: int) -> list[TrialError]:
    """Return the `count` worst trials in one method's rows of estimates.csv, worst first.

    A trial is judged by the largest error of any of its sources. A failed trial counts as an infinite error.
    """
    candidates = []
    # Grouping by the method too gives one group even if nothing is swept.
    for (*swept_values, _), rows in estimates.groupby([*manifest.swept, "method"], sort=False):
        place = dict(zip(manifest.swept, swept_values, strict=True))
        space = manifest.point_at(place).space
        arrays = trial_arrays(rows, count_sources(rows), space)
        largest_errors = space.distance(arrays.estimates, arrays.truths).max(axis=1)
        largest_errors = np.nan_to_num(largest_errors, nan=np.inf)
        for index in np.argsort(-largest_errors, kind="stable")[:count]:
            candidates.append(TrialError(place, int(arrays.trials[index]), largest_errors[index]))
    return sorted(candidates, key=lambda candidate: -candidate.error_deg)[:count]


def count_sources(rows: pd.DataFrame) -> int:
    """Return the number of sources, from rows of estimates.csv at one point of the sweep. Sources count from 0."""
    return int(rows["source"].max()) + 1


def trial_arrays(rows: pd.DataFrame, num_sources: int, space: Space) -> TrialArrays:
    """Turn one method's rows of estimates.csv, at one point of the sweep, into arrays of estimates and truths.

    The table has a row for each trial and source. The arrays are trials × sources × coordinates, where `space` says
    which coordinates a location has.
    """
    rows = rows.sort_values(["trial", "source"])
    if len(rows) % num_sources != 0 or rows.duplicated(["trial", "source"]).any():
        raise InputError("estimates.csv has lost rows, or has some twice. Restore it, or resume the run.")
    shape = (-1, num_sources, space.axes)
    return TrialArrays(
        trials=rows["trial"].to_numpy(float)[::num_sources],
        estimates=rows[space.columns("estimate")].to_numpy(float).reshape(shape),
        truths=rows[space.columns("true")].to_numpy(float).reshape(shape),
    )
