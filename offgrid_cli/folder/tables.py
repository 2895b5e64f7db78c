"""The run folder's CSV files, written from its chunks one point at a time."""

import codecs
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import combinations
from pathlib import Path
from typing import IO

import numpy as np

from offgrid_cli.errors import RunError
from offgrid_cli.folder.chunks import Chunks
from offgrid_cli.folder.csv_values import number_cell, text_cell, value_cell
from offgrid_cli.folder.files import atomically
from offgrid_cli.folder.manifest import Manifest, PointEntry
from offgrid_cli.scoring.metrics import (
    ANGLE_COLUMNS,
    OPTIMUM_COLUMNS,
    PAIR_COLUMNS,
    SUMMARY_COLUMNS,
    TEST_COLUMNS,
    Scores,
    compare,
    known_mean,
    put_to_test,
)
from offgrid_cli.scoring.outcomes import STATUSES, Outcomes
from offgrid_cli.types import Real

OWN_BOUND = "error_over_own_bound"
COLUMNS = {
    "estimates": ("trial", "method", "source", "true_deg", "estimate_deg"),
    "solves": (
        "trial",
        "method",
        "status",
        "iterations",
        "objective",
        "gap",
        "seconds",
        "found",
        "message",
        "cpu_seconds",
    ),
    "summary": ("method", *SUMMARY_COLUMNS, "crlb_deg", "crlb_model", "cpu_seconds", *OPTIMUM_COLUMNS, OWN_BOUND),
    "trial_bounds": ("trial", "crlb_deg"),
    "bounds": ("bound", "rmse_deg", "caveat"),
    "pairs": ("method", "rival", *PAIR_COLUMNS, "better", *TEST_COLUMNS),
    "failures": ("method", "status", "trials", "first_trial", "message"),
    "spectra": ("trial", "method", "angle_deg", "power"),
    "traces": ("trial", "method", "iteration", "objective", "dual", "error"),
}
WITH_ELEVATIONS = {
    "estimates": ("true_elevation_deg", "estimate_elevation_deg"),
    "summary": ANGLE_COLUMNS,
    "spectra": ("elevation_deg",),
}
# Older tables lack these columns, and read as if they were empty.
SINCE_FORMAT = dict.fromkeys(("cpu_seconds", *OPTIMUM_COLUMNS, OWN_BOUND, *TEST_COLUMNS), 2)
ONLY_IF_RECORDED = ("spectra", "traces")
CAVEATS = {
    "ziv-zakai": "for independent angles, scored in order, and no high sidelobes",
    "threshold-prediction": "a prediction, and no bound",
}
ROWS_AT_A_TIME = 50_000
MOST_MESSAGES = 10  # for one method at one point; solves.csv has them all

Labelled = list[tuple[str, Scores]]  # each method's label as a cell, and its scores


def columns_of(manifest: Manifest, name: str) -> list[str]:
    return [*manifest.swept, *COLUMNS[name], *(WITH_ELEVATIONS.get(name, ()) if manifest.has_elevations else ())]


def write_tables(manifest: Manifest, chunks: Chunks, folder: Path, complete: bool) -> list[str]:
    """Returns the files' names. With `complete`, a missing trial is an error."""
    names = [name for name in COLUMNS if name not in ONLY_IF_RECORDED or manifest.config["record"][name]]
    names = [name for name in names if name != "trial_bounds" or any(point.own_bounds for point in manifest.points)]
    # Without the mark, Excel reads UTF-8 as a code page. With it, some scripts misread the first heading.
    texts = [*manifest.swept, *(method.label for method in manifest.methods)]
    mark = b"" if "".join(texts).isascii() else codecs.BOM_UTF8
    has_elevations = manifest.has_elevations
    with ExitStack() as stack:
        files = {name: stack.enter_context(atomically(folder / f"{name}.csv")) for name in names}
        for name, file in files.items():
            file.write(mark + ",".join(map(text_cell, columns_of(manifest, name))).encode() + b"\n")
        for point in manifest.points:
            results = [chunks.read(key, manifest.trials) for key in point.cells]
            pairs = [
                pair for pair in zip(manifest.methods, results, strict=True) if pair[0].label not in point.unserved
            ]
            if complete and any(outcomes is None or len(outcomes.trial) != manifest.trials for _, outcomes in pairs):
                raise RunError(f"chunks in {folder} were lost or damaged while the run went on.")
            methods = [
                (text_cell(method.label), Scores(outcomes, point.space)) for method, outcomes in pairs if outcomes
            ]
            _write_point(files, point, methods, manifest.trials, has_elevations)
    return [f"{name}.csv" for name in names]


def _write_point(
    files: dict[str, IO[bytes]], point: PointEntry, methods: Labelled, trials: int, has_elevations: bool
) -> None:
    lead = "".join(f"{value_cell(value)}," for value in point.values)

    def write(name: str, rows: Iterable[str]) -> None:
        blanks = "," * len(WITH_ELEVATIONS.get(name, ())) * (has_elevations and not point.elevation_span)
        files[name].write("".join([f"{lead}{row}{blanks}\n" for row in rows]).encode())

    stride = (
        max(ROWS_AT_A_TIME // sum(scores.outcomes.truth.shape[1] for _, scores in methods), 1) if methods else trials
    )
    for start in range(0, trials if methods else 0, stride):
        windows = [
            (label, one.outcomes, slice(*np.searchsorted(one.outcomes.trial, (start, start + stride))))
            for label, one in methods
        ]
        for name, rows_of in (("estimates", _estimate_rows), ("solves", _solve_rows)):
            parts = [rows_of(*window) for window in windows]
            rows = [row for part in parts for row in part]
            numbers = [
                np.repeat(b.trial[w], len(part) // max(len(b.trial[w]), 1))
                for (_, b, w), part in zip(windows, parts, strict=True)
            ]
            write(name, [rows[i] for i in np.argsort(np.concatenate(numbers), kind="stable").tolist()])
    write("summary", _summary_rows(point, methods))
    for name, value in point.bounds.items():
        caveat = "; ".join(filter(None, (CAVEATS.get(name), point.bound_caveat)))
        write("bounds", [f"{name},{number_cell(value)},{text_cell(caveat)}"])
    if point.own_bounds:
        write("trial_bounds", (f"{trial},{number_cell(value)}" for trial, value in enumerate(point.own_bounds)))
    write("pairs", _pair_rows(point, methods))
    for label, scores in methods:
        write("failures", _failure_rows(label, scores))
        for spectrum in scores.outcomes.spectra:
            write("spectra", _spectrum_rows(f"{spectrum[0]:.0f},{label}", spectrum[1:], point))
        if len(scores.outcomes.traces):
            write(
                "traces",
                (f"{row[0]:.0f},{label},{_numbers(row[1:])}" for row in scores.outcomes.traces.tolist()),
            )


def _numbers(values: Iterable[float]) -> str:
    return ",".join(map(number_cell, values))


def _column(values: Real, digits: int = 12) -> list[str]:
    """Cells for a whole column. One that is constant, as a fixed truth is, is formatted once."""
    if not len(values) or np.isnan(values).all() or (values == values[0]).all():
        return [number_cell(value) for value in values[:1]] * len(values)
    template = f"%.{digits}g"
    return [template % value if value == value else "" for value in values.tolist()]


def _estimate_rows(label: str, outcomes: Outcomes, window: slice) -> list[str]:
    trials, count = outcomes.trial[window].tolist(), outcomes.truth.shape[1]
    rows = [""] * (len(trials) * count)
    for source in range(count):
        truths, estimates = (
            values[window, source].reshape(len(trials), values[0, 0].size).T
            for values in (outcomes.truth, outcomes.estimate)
        )
        cells = zip(trials, _column(truths[0]), _column(estimates[0]), strict=True)
        middle = f"{label},{source}"
        own = [f"{trial},{middle},{truth},{estimate}" for trial, truth, estimate in cells]
        if len(truths) == 2:
            own = list(map(",".join, zip(own, _column(truths[1]), _column(estimates[1]), strict=True)))
        rows[source::count] = own
    return rows


def _spectrum_rows(lead: str, powers: Real, point: PointEntry) -> Iterator[str]:
    directions = point.candidates.directions.reshape(len(powers), -1).tolist()
    for (angle, *elevation), power in zip(directions, powers.tolist(), strict=True):
        yield f"{lead},{angle:.12g},{_numbers([power, *elevation])}"


def _solve_rows(label: str, outcomes: Outcomes, window: slice) -> list[str]:
    statuses = [f"{label},{status.value}" for status in STATUSES]
    columns = zip(
        outcomes.trial[window].tolist(),
        outcomes.status[window].tolist(),
        outcomes.iterations[window].tolist(),
        _column(outcomes.objective[window]),
        _column(outcomes.gap[window], 4),
        _column(outcomes.seconds[window], 4),
        outcomes.found[window].tolist(),
        _column(outcomes.cpu_seconds[window], 4),
        strict=True,
    )
    messages = outcomes.messages
    return [
        f"{trial},{statuses[status]},{steps if steps >= 0 else ''},{objective},{gap},{seconds},{found},"
        f"{text_cell(messages[trial]) if trial in messages else ''},{cpu_seconds}"
        for trial, status, steps, objective, gap, seconds, found, cpu_seconds in columns
    ]


def _summary_rows(point: PointEntry, methods: Labelled) -> Iterator[str]:
    name = next((name for name in ("stochastic", "uncorrelated") if name in point.bounds), "")
    model = f"{name} {point.bound_caveat}".strip() if name else ""
    for label, scores in methods:
        numbers = _numbers([*scores.summary(point.outlier_deg), point.bounds.get(name, math.nan)])
        by_angle = scores.by_angle() if point.elevation_span else []
        over_own = scores.over_own_bounds(np.array(point.own_bounds))
        later = _numbers([known_mean(scores.outcomes.cpu_seconds), *scores.at_optimum(), over_own, *by_angle])
        yield f"{label},{numbers},{text_cell(model)},{later}"


def _pair_rows(point: PointEntry, methods: Labelled) -> Iterator[str]:
    for (label, first), (rival, second) in combinations(methods, 2):
        numbers, better = compare(first, second)
        winner = label if better is first else rival if better is second else ""
        test = put_to_test(first, second, point.guess, np.array(point.own_bounds))
        yield f"{label},{rival},{_numbers(numbers)},{winner},{_numbers(test)}"


def _failure_rows(label: str, scores: Scores) -> Iterator[str]:
    outcomes = scores.outcomes
    counts: Counter[tuple[int, str]] = Counter()
    first: dict[tuple[int, str], int] = {}
    for trial, status in zip(
        outcomes.trial[~scores.scored].tolist(), outcomes.status[~scores.scored].tolist(), strict=True
    ):
        kind = status, outcomes.messages.get(trial, "")
        if kind not in first and len(first) >= MOST_MESSAGES:
            kind = status, "other messages, which solves.csv lists"
        counts[kind] += 1
        first.setdefault(kind, trial)
    for (status, message), count in counts.items():
        yield f"{label},{STATUSES[status].value},{count},{first[status, message]},{text_cell(message)}"
