"""Scoring a run again from its table of estimates: in any measure of error, or to find its worst trials."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.folder.manifest import Manifest, PointEntry
from offgrid_cli.scoring.measures import Measure
from offgrid_cli.scoring.outcomes import is_source
from offgrid_cli.types import Real

MISCOUNTS_LOST = (
    "OSPA needs every estimate of a trial with a wrong count, and the release that made this run did not keep them. "
    "Run its config again."
)


class TrialArrays(NamedTuple):
    """The trials of one method at one point, in ascending order."""

    trials: Real
    """The number of each trial."""
    estimates: Real
    """Trials × K × P. They are NaN in a trial that failed."""
    truths: Real
    """Trials × K × P. Both arrays end in NaN in a trial that has fewer than K sources."""


class TrialError(NamedTuple):
    """How far a method was from the truth in one trial."""

    place: dict[str, Any]
    """The value of each swept key."""
    trial: int
    error_deg: float
    """The largest error of any source. It is infinite if the trial failed."""


def rescore(table: pd.DataFrame, miscounts: pd.DataFrame, manifest: Manifest, measure: Measure) -> pd.DataFrame:
    """Score some of a run's trials in a chosen error measure, such as the mean absolute error.

    `table` has their rows of estimates.csv, or for a user's function those of trial_scores.csv. Only OSPA reads
    `miscounts`, which is the table of that name.

    The returned table has a row for each method at each point of the sweep, with the score and its 95% interval. Swept
    keys in `measure.pool` are merged: with ["snr_db"], the trials at all SNRs give one score. With
    `measure.each_source`, every source gets its own row. Failed trials are left out, unless the measure has a cap.
    """
    _check_pooled_keys(measure.pool, manifest.swept)
    keys = [*manifest.swept, "method"]
    row_keys = [key for key in keys if key not in measure.pool]
    if measure.each_source:
        row_keys.append("source")

    scores_by_row: dict[tuple[Any, ...], list[Real]] = defaultdict(list)
    miscounts_of = dict(list(miscounts.groupby(keys, sort=False)))
    for values, rows in table.groupby(keys, sort=False):
        place = dict(zip(keys, values, strict=True))
        point = manifest.point_at(place)
        by_source: dict[int | None, Real]
        if measure.measure == "function":
            by_source = {None: rows["score"].dropna().to_numpy(float)}
        elif measure.measure == "ospa":
            by_source = {None: _ospa_distances(rows, miscounts_of.get(values, miscounts[:0]), point, measure)}
        else:
            by_source = _trial_scores(rows, point, measure)
        for source, trial_scores in by_source.items():
            labels = place | {"source": source}
            scores_by_row[tuple(labels[key] for key in row_keys)].append(trial_scores)

    table_rows = []
    for row_labels, parts in scores_by_row.items():
        pooled = np.concatenate(parts)
        table_rows.append((*row_labels, len(pooled), *measure.interval(pooled)))
    return pd.DataFrame(table_rows, columns=[*row_keys, "trials", "score", "score_low", "score_high"])


def check_no_miscounts(estimates: pd.DataFrame, solves: pd.DataFrame, swept: list[str]) -> None:
    """Raise an InputError if a method returned a wrong number of estimates, in a run that has no miscounts.csv."""
    keys = [*swept, "method", "trial"]
    counts = estimates.groupby(keys, sort=False).size().rename("sources").reset_index().merge(solves, on=keys)
    if ((counts["found"] > 0) & (counts["found"] != counts["sources"])).any():
        raise InputError(MISCOUNTS_LOST)


def _check_pooled_keys(pooled: list[str], swept: list[str]) -> None:
    """Raise an InputError if a key whose trials are to be scored together is not a swept key."""
    for key in pooled:
        if key not in swept:
            advice = suggest(key, swept) if swept else "Leave it out."
            raise InputError(f"the run does not sweep `{key}`, so it cannot be pooled. {advice}")


def _trial_scores(rows: pd.DataFrame, point: PointEntry, measure: Measure) -> dict[int | None, Real]:
    """Return each trial's error in `measure`, from one method's rows of estimates.csv at one point of the sweep.

    Without a cap, failed trials are left out. If sources are scored separately, the result maps a source's number to
    its array of errors. Otherwise the result has one array for all sources together, under the key None.
    """
    num_sources = count_sources(rows)
    if measure.cap_deg is None:
        rows = rows.dropna(subset="estimate_deg")
    _, estimates, truths = trial_arrays(rows, num_sources, point)
    errors = measure.errors(estimates, truths, point.space)  # trials × K

    def of_source(source: int) -> Real:
        """Return the values of one source alone, in the trials that have it."""
        has_it = is_source(truths)[:, source]
        return measure.of_trials(errors[has_it, source, None])

    if measure.source is not None and measure.source >= num_sources:
        raise InputError(f"there is no source {measure.source}. The sources are numbered from 0 to {num_sources - 1}.")
    if measure.each_source:
        return {source: of_source(source) for source in range(num_sources)}
    if measure.source is not None:
        return {measure.source: of_source(measure.source)}
    return {None: measure.of_trials(errors)}


def _ospa_distances(rows: pd.DataFrame, miscounts: pd.DataFrame, point: PointEntry, measure: Measure) -> Real:
    """Return each trial's OSPA distance, from one method's rows of estimates.csv and miscounts.csv at one point."""
    space = point.space
    locations = miscounts[space.columns("estimate")].to_numpy(float)
    if np.isnan(locations).any():
        raise InputError(MISCOUNTS_LOST)
    miscounted_rows = miscounts.groupby("trial").indices
    distances = []
    for trial, matched, truth in zip(*trial_arrays(rows, count_sources(rows), point), strict=True):
        answer = locations[miscounted_rows[trial]] if trial in miscounted_rows else matched[~np.isnan(matched[:, 0])]
        distances.append(measure.ospa(answer, truth[~np.isnan(truth[:, 0])], space))
    return np.array(distances)


def worst_trials(estimates: pd.DataFrame, manifest: Manifest, count: int) -> list[TrialError]:
    """Return the `count` worst trials in one method's rows of estimates.csv, worst first.

    A trial is judged by the largest error of any of its sources. A failed trial counts as an infinite error.
    """
    candidates = []
    # Grouping by the method too gives one group even if nothing is swept.
    for (*swept_values, _), rows in estimates.groupby([*manifest.swept, "method"], sort=False):
        place = dict(zip(manifest.swept, swept_values, strict=True))
        point = manifest.point_at(place)
        arrays = trial_arrays(rows, count_sources(rows), point)
        errors = np.where(is_source(arrays.truths), point.space.distance(arrays.estimates, arrays.truths), 0)
        largest_errors = np.nan_to_num(errors.max(axis=1), nan=np.inf)
        for index in np.argsort(-largest_errors, kind="stable")[:count]:
            candidates.append(TrialError(place, int(arrays.trials[index]), largest_errors[index]))
    return sorted(candidates, key=lambda candidate: -candidate.error_deg)[:count]


def count_sources(rows: pd.DataFrame) -> int:
    """Return the largest number of sources, from rows of estimates.csv at one point. Sources count from 0."""
    return int(rows["source"].max()) + 1


def trial_arrays(rows: pd.DataFrame, num_sources: int, point: PointEntry) -> TrialArrays:
    """Turn one method's rows of estimates.csv, at one point of the sweep, into arrays of estimates and truths.

    The table has a row for each trial and source. The arrays are trials × sources × coordinates.
    """
    rows = rows.sort_values(["trial", "source"])
    trials, first_rows, indices = np.unique(rows["trial"].to_numpy(float), return_index=True, return_inverse=True)
    sources = np.arange(len(rows)) - first_rows[indices]
    lacks_rows = not point.count_varies and len(rows) != len(trials) * num_sources
    if lacks_rows or (sources != rows["source"].to_numpy()).any():
        raise InputError("estimates.csv has lost rows, or has some twice. Restore it, or resume the run.")
    space = point.space
    estimates, truths = np.full((2, len(trials), num_sources, space.axes), np.nan)
    estimates[indices, sources] = rows[space.columns("estimate")].to_numpy(float)
    truths[indices, sources] = rows[space.columns("true")].to_numpy(float)
    return TrialArrays(trials, estimates, truths)
