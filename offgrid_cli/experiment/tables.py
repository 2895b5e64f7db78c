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
from offgrid_cli.experiment.blocks import STATUSES, Block
from offgrid_cli.experiment.cells import number_cell, text_cell, value_cell
from offgrid_cli.experiment.manifest import Manifest, PointEntry
from offgrid_cli.experiment.metrics import PAIR_COLUMNS, SUMMARY_COLUMNS, Scores, compare
from offgrid_cli.experiment.store import Chunks, atomically
from offgrid_cli.types import Real

COLUMNS = {
    "estimates": ("trial", "method", "source", "true_deg", "estimate_deg"),
    "solves": ("trial", "method", "status", "iterations", "objective", "gap", "seconds", "found", "message"),
    "summary": ("method", *SUMMARY_COLUMNS, "crlb_deg", "crlb_model"),
    "bounds": ("bound", "rmse_deg", "caveat"),
    "pairs": ("method", "rival", *PAIR_COLUMNS, "better"),
    "failures": ("method", "status", "trials", "first_trial", "message"),
    "spectra": ("trial", "method", "angle_deg", "power"),
    "traces": ("trial", "method", "iteration", "objective", "dual", "error"),
}
ONLY_IF_RECORDED = ("spectra", "traces")
ROWS_AT_A_TIME = 50_000
MOST_MESSAGES = 10  # for one method at one point; solves.csv has them all

Labelled = list[tuple[str, Scores]]  # each method's label as a cell, and its scores


def write_tables(manifest: Manifest, chunks: Chunks, folder: Path, complete: bool) -> list[str]:
    """Returns the files' names. With `complete`, a missing trial is an error."""
    names = [name for name in COLUMNS if name not in ONLY_IF_RECORDED or manifest.config["record"][name]]
    # Without the mark, Excel reads UTF-8 as a code page. With it, some scripts misread the first heading.
    texts = [*manifest.swept, *(method.label for method in manifest.methods)]
    mark = b"" if "".join(texts).isascii() else codecs.BOM_UTF8
    with ExitStack() as stack:
        files = {name: stack.enter_context(atomically(folder / f"{name}.csv")) for name in names}
        for name, file in files.items():
            file.write(mark + ",".join([*map(text_cell, manifest.swept), *COLUMNS[name]]).encode() + b"\n")
        for point in manifest.points:
            blocks = [chunks.read(key) for key in point.cells]
            if complete and any(block is None or len(block.trial) != manifest.trials for block in blocks):
                raise RunError(f"chunks in {folder} were lost or damaged while the run went on.")
            pairs = zip(manifest.methods, blocks, strict=True)
            methods = [(text_cell(method.label), Scores(block, point.planar)) for method, block in pairs if block]
            _write_point(files, point, methods, manifest.trials)
    return [f"{name}.csv" for name in names]


def _write_point(files: dict[str, IO[bytes]], point: PointEntry, methods: Labelled, trials: int) -> None:
    lead = "".join(f"{value_cell(value)}," for value in point.values)

    def write(name: str, rows: Iterable[str]) -> None:
        files[name].write("".join([f"{lead}{row}\n" for row in rows]).encode())

    stride = max(ROWS_AT_A_TIME // sum(scores.block.truth.shape[1] for _, scores in methods), 1) if methods else trials
    for start in range(0, trials if methods else 0, stride):
        windows = [
            (label, one.block, slice(*np.searchsorted(one.block.trial, (start, start + stride))))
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
    write(
        "bounds",
        (f"{name},{number_cell(value)},{point.bound_caveat}" for name, value in point.bounds.items()),
    )
    write("pairs", _pair_rows(methods))
    for label, scores in methods:
        write("failures", _failure_rows(label, scores))
        for trial, *powers in (row.tolist() for row in scores.block.spectra):
            size, low, high = point.grid
            write(
                "spectra",
                (
                    f"{trial:.0f},{label},{low + (high - low) * i / size:.12g},{number_cell(power)}"
                    for i, power in enumerate(powers)
                ),
            )
        if len(scores.block.traces):
            write(
                "traces",
                (f"{row[0]:.0f},{label},{_numbers(row[1:])}" for row in scores.block.traces.tolist()),
            )


def _numbers(values: Iterable[float]) -> str:
    return ",".join(map(number_cell, values))


def _column(values: Real, digits: int = 12) -> list[str]:
    """Cells for a whole column. One that is constant, as a fixed truth is, is formatted once."""
    if not len(values) or np.isnan(values).all() or (values == values[0]).all():
        return [number_cell(value) for value in values[:1]] * len(values)
    template = f"%.{digits}g"
    return [template % value if value == value else "" for value in values.tolist()]


def _estimate_rows(label: str, block: Block, window: slice) -> list[str]:
    trials, count = block.trial[window].tolist(), block.truth.shape[1]
    rows = [""] * (len(trials) * count)
    for source in range(count):
        cells = zip(trials, _column(block.truth[window, source]), _column(block.estimate[window, source]), strict=True)
        middle = f"{label},{source}"
        rows[source::count] = [f"{trial},{middle},{truth},{estimate}" for trial, truth, estimate in cells]
    return rows


def _solve_rows(label: str, block: Block, window: slice) -> list[str]:
    statuses = [f"{label},{status.value}" for status in STATUSES]
    columns = zip(
        block.trial[window].tolist(),
        block.status[window].tolist(),
        block.iterations[window].tolist(),
        _column(block.objective[window]),
        _column(block.gap[window], 4),
        _column(block.seconds[window], 4),
        block.found[window].tolist(),
        strict=True,
    )
    messages = block.messages
    return [
        f"{trial},{statuses[status]},{steps if steps >= 0 else ''},{objective},{gap},{seconds},{found},"
        f"{text_cell(messages[trial]) if trial in messages else ''}"
        for trial, status, steps, objective, gap, seconds, found in columns
    ]


def _summary_rows(point: PointEntry, methods: Labelled) -> Iterator[str]:
    name = next((name for name in ("stochastic", "uncorrelated") if name in point.bounds), "")
    model = f"{name} {point.bound_caveat}".strip() if name else ""
    for label, scores in methods:
        yield f"{label},{_numbers([*scores.summary(point.outlier_deg), point.bounds.get(name, math.nan)])},{model}"


def _pair_rows(methods: Labelled) -> Iterator[str]:
    for (label, first), (rival, second) in combinations(methods, 2):
        numbers, better = compare(first, second)
        yield f"{label},{rival},{_numbers(numbers)},{label if better is first else rival if better is second else ''}"


def _failure_rows(label: str, scores: Scores) -> Iterator[str]:
    block = scores.block
    counts: Counter[tuple[int, str]] = Counter()
    first: dict[tuple[int, str], int] = {}
    for trial, status in zip(block.trial[~scores.scored].tolist(), block.status[~scores.scored].tolist(), strict=True):
        kind = status, block.messages.get(trial, "")
        if kind not in first and len(first) >= MOST_MESSAGES:
            kind = status, "other messages, which solves.csv lists"
        counts[kind] += 1
        first.setdefault(kind, trial)
    for (status, message), count in counts.items():
        yield f"{label},{STATUSES[status].value},{count},{first[status, message]},{text_cell(message)}"
