"""The run folder's CSV files, written from its chunks one point at a time.

Rows are made in blocks. A block maps a column's name to its cells, so only `_Table` knows the order of the columns.
"""

import codecs
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import combinations, compress, repeat, zip_longest
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from offgrid_cli.errors import RunError
from offgrid_cli.folder.chunks import Chunks
from offgrid_cli.folder.columns import COLUMNS, columns_of
from offgrid_cli.folder.csv_values import number_cell, text_cell, value_cell
from offgrid_cli.folder.files import write_atomically
from offgrid_cli.folder.manifest import Manifest, PointEntry
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.metrics import Scores, TrialErrors, compare
from offgrid_cli.scoring.outcomes import STATUSES, TRACE_COLUMNS, Outcomes, is_source
from offgrid_cli.scoring.ranking import has_winner
from offgrid_cli.types import Integers, Real

BOUND_CAVEATS = {
    "ziv-zakai": "for independent angles, scored in order, and no high sidelobes",
    "threshold-prediction": "a prediction, and no bound",
}
TRIALS_READ_TOGETHER = 50_000  # Only one method at a time has more trials than this in memory.
ROWS_AT_A_TIME = 50_000  # Their text then takes a few megabytes, however many trials there are.
MOST_MESSAGES = 10  # in failures.csv, for one method at one point. solves.csv has them all.
ROUGH_DIGITS = 4  # for times and duality gaps, which are not reproducible or not accurate beyond that

Block = Mapping[str, str | Sequence[str]]
"""Some rows of a table: for each column, a cell for every row, or one cell that all rows share."""
TrialRows = tuple[Integers, Block]
"""The number of the trial that each of some rows belongs to, and the other cells of those rows."""

TrialScorer = Callable[[Outcomes], Real]
"""A user's score: it returns a value for each of one method's trials, or NaN for a trial that it leaves out."""


class _Pair(NamedTuple):
    """A row of pairs.csv that still lacks its verdict."""

    cells: Block
    rmse_ratio: float
    p_value: float


class _Table:
    """One CSV file that is being written."""

    def __init__(self, file: IO[bytes], columns: list[str]) -> None:
        """Start a CSV file by writing its header, which names the `columns`."""
        self._file = file
        self._columns = columns
        self.write([",".join(map(text_cell, columns))])

    def lines(self, block: Block) -> list[str]:
        """Return a block of rows as lines of CSV text, with the cells in the order of this table's columns.

        A block maps a column's name to a list with a cell for each row, or to one text that all rows share. For
        example, {"method": "a", "trial": ["0", "1"]} is two rows. A column that the block lacks is left empty.
        """
        num_rows = next((len(cells) for cells in block.values() if not isinstance(cells, str)), 1)
        columns = [block.get(name, "") for name in self._columns]
        filled = [repeat(cells, num_rows) if isinstance(cells, str) else cells for cells in columns]
        return list(map(",".join, zip(*filled, strict=True)))

    def write(self, lines: list[str]) -> None:
        """Append these lines of CSV text to the file, each followed by a line break."""
        if lines:
            self._file.write(("\n".join(lines) + "\n").encode())


def write_tables(
    manifest: Manifest, chunks: Chunks, folder: Path, complete: bool, scorers: Sequence[TrialScorer | None] = ()
) -> list[str]:
    """Write all the CSV tables of a run into `folder`, from its stored results in `chunks`. Return the file names.

    `complete` says that the run should have all its trials, so a missing trial raises a RunError. The results are read
    for one point of the sweep at a time, to limit the memory that is needed. `scorers` has the user's score at each
    point, if the config has one.
    """
    names = [name for name in COLUMNS if _has_table(manifest, name, any(scorers))]
    is_ascii = "".join([*manifest.swept, *(method.label for method in manifest.methods)]).isascii()
    with ExitStack() as stack:
        tables = {}
        for name in names:
            file = stack.enter_context(write_atomically(folder / f"{name}.csv"))
            # Excel needs a byte order mark (BOM) to read UTF-8. But the mark makes some scripts misread the first
            # heading, so it is written only if a name is not plain ASCII.
            if not is_ascii:
                file.write(codecs.BOM_UTF8)
            tables[name] = _Table(file, columns_of(manifest, name))
        pairs: list[_Pair] = []
        for point, scorer in zip_longest(manifest.points, scorers):
            writer = _PointWriter(tables, manifest, point, chunks)
            trial_counts = writer.write(scorer)
            pairs += writer.pairs
            if complete and any(count != manifest.trials for count in trial_counts):
                raise RunError(f"chunks in {folder} were lost or damaged while the run went on.")
        _write_pairs(tables["pairs"], pairs)
    return [f"{name}.csv" for name in names]


def _write_pairs(table: _Table, pairs: list[_Pair]) -> None:
    """Write pairs.csv. Its column `better` must wait for all the pairs, because the test allows for their number."""
    ratios = np.array([pair.rmse_ratio for pair in pairs])
    is_decided = has_winner(ratios, np.array([pair.p_value for pair in pairs]))
    for pair, has_better in zip(pairs, is_decided.tolist(), strict=True):
        better = pair.cells["method" if pair.rmse_ratio < 1 else "rival"] if has_better else ""
        table.write(table.lines({**pair.cells, "better": better}))


def _has_table(manifest: Manifest, name: str, has_user_score: bool) -> bool:
    """Return whether a run has the table `name`.

    "spectra" and "traces" exist only if the config asks to record them. "trial_bounds" exists only if trials have
    bounds of their own, as they do when the angles are drawn at random.
    """
    if name in ("spectra", "traces"):
        return bool(manifest.config["record"][name])
    if name == "trial_scores":
        return has_user_score
    if name == "trial_bounds":
        return any(point.own_bounds or point.own_matched_bounds for point in manifest.points)
    return True


class _PointWriter:
    """Writes the rows of one point to every table. A method's `label` is always in the form of a cell here."""

    def __init__(self, tables: dict[str, _Table], manifest: Manifest, point: PointEntry, chunks: Chunks) -> None:
        """Prepare to write one point of the sweep, whose results are in `chunks`."""
        self._tables, self._trials, self._point, self._chunks = tables, range(manifest.trials), point, chunks
        self._swept = dict(zip(manifest.swept, map(value_cell, point.values), strict=True))
        self._own_bounds = np.array(point.own_bounds)
        self._own_matched_bounds = np.array(point.own_matched_bounds)
        self.pairs: list[_Pair] = []
        methods = zip(manifest.methods, point.cells, strict=True)
        self._keys = {text_cell(method.label): key for method, key in methods if method.label not in point.unserved}

    def write(self, scorer: TrialScorer | None) -> list[int]:
        """Append the rows of one point of the sweep to every table. Return how many trials each method has."""
        results = {}
        for start in self._trials[::TRIALS_READ_TOGETHER]:
            trials = self._trials[start : start + TRIALS_READ_TOGETHER]
            stored = {label: self._chunks.read(key, trials) for label, key in self._keys.items()}
            results = {label: outcomes for label, outcomes in stored.items() if outcomes is not None}
            self._write_trials("estimates", trials, results, partial(_estimates, space=self._point.space))
            self._write_trials("solves", trials, results, _solves)
            if scorer:
                self._write_trials("trial_scores", trials, results, partial(_trial_scores, scorer))

        has_read_all = len(self._trials) <= TRIALS_READ_TOGETHER
        errors = {}
        for label, key in self._keys.items():
            outcomes = results.get(label) if has_read_all else self._chunks.read(key, self._trials)
            if outcomes is not None:
                errors[label] = self._write_method(label, outcomes)
            del outcomes  # to make room for the next method's
        self._write_bounds()
        self._compare_pairs(errors)
        return [len(errors[label].trials) if label in errors else 0 for label in self._keys]

    def _write_method(self, label: str, outcomes: Outcomes) -> TrialErrors:
        """Append one method's rows to the tables that are sorted by method, and return its errors."""
        scores = Scores(outcomes, self._point.space)
        self._write_summary(label, scores)
        self._write("failures", {"method": label, **_failures(scores)})
        self._write_miscounts(label, outcomes.miscounts)
        for spectrum in outcomes.spectra:
            self._write("spectra", {"method": label, **_spectrum(spectrum, self._point)})
        if len(outcomes.traces):
            traces = dict(zip(TRACE_COLUMNS, map(_numbers, outcomes.traces.T), strict=True))
            self._write("traces", {"method": label, **traces})
        return TrialErrors(scores.trials, scores.squares)

    def _write(self, table: str, block: Block) -> None:
        """Append a block of rows (a dict from column name to cells) to the named table, adding the swept values."""
        self._tables[table].write(self._tables[table].lines({**self._swept, **block}))

    def _write_trials(
        self, name: str, trials: range, results: dict[str, Outcomes], rows_of: Callable[[Outcomes, slice], TrialRows]
    ) -> None:
        """Append the rows of some trials to the table `name`, sorted by trial, and then by method.

        `results` has each method's outcomes in those trials. `rows_of(outcomes, rows)` returns the table's rows for a
        slice of them. A limited number of trials is formatted at a time, to save memory.
        """
        table = self._tables[name]
        most_rows_per_trial = max(sum(outcomes.truth.shape[1] for outcomes in results.values()), 1)
        trials_at_a_time = max(ROWS_AT_A_TIME // most_rows_per_trial, 1)
        for start in trials[::trials_at_a_time]:
            lines, trial_of_line = [], []
            for label, outcomes in results.items():
                rows = slice(*np.searchsorted(outcomes.trial, (start, start + trials_at_a_time)))
                if rows.stop > rows.start:
                    numbers, block = rows_of(outcomes, rows)
                    lines += table.lines({**self._swept, "trial": _integers(numbers), "method": label, **block})
                    trial_of_line.append(numbers)
            if lines:
                order = np.argsort(np.concatenate(trial_of_line), kind="stable")
                table.write([lines[index] for index in order.tolist()])

    def _write_miscounts(self, label: str, miscounts: Real) -> None:
        """Append to miscounts.csv every estimate of the trials in which one method returned too few or too many."""
        columns = ["trial", *self._point.space.columns("estimate")]
        for start in range(0, len(miscounts), ROWS_AT_A_TIME):
            cells = map(_numbers, miscounts[start : start + ROWS_AT_A_TIME].T)
            self._write("miscounts", {"method": label, **dict(zip(columns, cells, strict=True))})

    def _write_summary(self, label: str, scores: Scores) -> None:
        """Append a row to summary.csv for one method at this point of the sweep, with its scores and the CRLB.

        The Cramér-Rao bound (CRLB) is the stochastic one if that exists, and otherwise the one for uncorrelated
        sources.
        """
        point = self._point
        model = next((name for name in ("stochastic", "uncorrelated") if name in point.bounds), "")
        bounds = {"crlb_deg": point.bounds.get(model, math.nan), "matched_deg": point.bounds.get("matched", math.nan)}
        for coordinate in point.space.other_scores:
            bounds[f"crlb_{coordinate.key}"] = point.other_bounds.get(coordinate.key, math.nan)
            bounds[f"matched_{coordinate.key}"] = point.other_bounds.get(f"matched_{coordinate.key}", math.nan)
        described_model = text_cell(f"{model} {point.bound_caveat}".strip()) if model else ""
        numbers = scores.summary(point.outlier_deg, self._own_bounds, self._own_matched_bounds) | bounds
        self._write("summary", {"method": label, "crlb_model": described_model, **_one_row(numbers)})

    def _write_bounds(self) -> None:
        """Append the bounds at this point of the sweep to bounds.csv, and any of single trials to trial_bounds.csv."""
        point = self._point
        for name, value in point.bounds.items():
            caveat = "; ".join(filter(None, (BOUND_CAVEATS.get(name), point.bound_caveat)))
            if name == "matched":
                caveat = point.matched_assumptions
            self._write("bounds", {"bound": name, "rmse_deg": number_cell(value), "caveat": text_cell(caveat)})
        of_trials = {"crlb_deg": self._own_bounds, "matched_deg": self._own_matched_bounds}
        columns = {name: _numbers(values) for name, values in of_trials.items() if len(values)}
        if columns:
            trials = np.arange(max(map(len, columns.values())))
            self._write("trial_bounds", {"trial": _integers(trials), **columns})

    def _compare_pairs(self, errors: dict[str, TrialErrors]) -> None:
        """Add each pair of methods at this point of the sweep to `pairs`."""
        for (label, first), (rival, second) in combinations(errors.items(), 2):
            numbers = compare(first, second, self._point.guess, self._own_matched_bounds)
            cells = {**self._swept, "method": label, "rival": rival, **_one_row(numbers)}
            self.pairs.append(_Pair(cells, numbers["rmse_ratio"], numbers["p_value"]))


def _estimates(outcomes: Outcomes, rows: slice, space: Space) -> TrialRows:
    """Return the rows of estimates.csv for a slice of one method's trials.

    There is a row for each trial and source. Each coordinate in `space` has a true and an estimated column.
    """
    present = is_source(outcomes.truth[rows])
    trial_indices, sources = np.nonzero(present)
    num_sources = present.shape[1]
    block = {"source": _integers(sources)}
    for prefix, locations in (("true", outcomes.truth[rows]), ("estimate", outcomes.estimate[rows])):
        for axis, column in enumerate(space.columns(prefix)):
            cells = [""] * present.size
            for source in range(num_sources):  # One source at a time, as a fixed truth is then formatted only once.
                cells[source::num_sources] = _numbers(locations[:, source, axis])
            block[column] = cells if present.all() else list(compress(cells, present.ravel().tolist()))
    return outcomes.trial[rows][trial_indices], block


def _trial_scores(scorer: TrialScorer, outcomes: Outcomes, rows: slice) -> TrialRows:
    """Return the rows of trial_scores.csv for a slice of one method's trials."""
    trials = outcomes.trial[rows]
    return trials, {"score": _numbers(scorer(outcomes.within(range(trials[0], trials[-1] + 1))))}


def _solves(outcomes: Outcomes, rows: slice) -> TrialRows:
    """Return the rows of solves.csv for a slice of one method's trials.

    An iteration count of −1 means that the method reported none, and gives an empty cell.
    """
    trials, messages = outcomes.trial[rows], outcomes.messages
    status_names = [status.value for status in STATUSES]
    return trials, {
        "status": [status_names[code] for code in outcomes.status[rows].tolist()],
        "iterations": [str(count) if count >= 0 else "" for count in outcomes.iterations[rows].tolist()],
        "objective": _numbers(outcomes.objective[rows]),
        "gap": _numbers(outcomes.gap[rows], ROUGH_DIGITS),
        "seconds": _numbers(outcomes.seconds[rows], ROUGH_DIGITS),
        "found": _integers(outcomes.found[rows]),
        "message": [text_cell(messages[trial]) if trial in messages else "" for trial in trials.tolist()],
        "cpu_seconds": _numbers(outcomes.cpu_seconds[rows], ROUGH_DIGITS),
    }


def _failures(scores: Scores) -> Block:
    """Return the cells of failures.csv, by column, for one method's failed trials at one point of the sweep.

    Each distinct status and message gets a row, with its number of trials and its first trial. After MOST_MESSAGES
    rows, further messages are counted together.
    """
    outcomes, failed = scores.outcomes, ~scores.is_scored
    counts: Counter[tuple[int, str]] = Counter()
    first_trials: dict[tuple[int, str], int] = {}
    for trial, status in zip(outcomes.trial[failed].tolist(), outcomes.status[failed].tolist(), strict=True):
        kind = (status, outcomes.messages.get(trial, ""))
        if kind not in counts and len(counts) >= MOST_MESSAGES:
            kind = (status, "other messages, which solves.csv lists")
        counts[kind] += 1
        first_trials.setdefault(kind, trial)
    return {
        "status": [STATUSES[status].value for status, _ in counts],
        "trials": [str(count) for count in counts.values()],
        "first_trial": [str(trial) for trial in first_trials.values()],
        "message": [text_cell(message) for _, message in counts],
    }


def _spectrum(stored: Real, point: PointEntry) -> Block:
    """Return the cells of spectra.csv, by column, for one spectrum. There is a row for each grid point.

    `stored[0]` is the number of the trial, and the rest of `stored` is the power at each grid point.
    """
    coordinates = map(_numbers, point.candidates.locations.T)
    locations = dict(zip(point.space.spectrum_columns, coordinates, strict=True))
    return {"trial": f"{stored[0]:.0f}", "power": _numbers(stored[1:]), **locations}


def _one_row(numbers: Mapping[str, float]) -> Block:
    """Format a number for each of some columns as the CSV cells of a single row."""
    return {column: number_cell(value) for column, value in numbers.items()}


def _integers(values: Integers) -> list[str]:
    """Format an array of integers as a list of CSV cells."""
    return list(map(str, values.tolist()))


def _numbers(values: Real, digits: int = 12) -> list[str]:
    """Format an array of numbers as a list of CSV cells with `digits` significant digits. NaN gives an empty cell.

    If all values are equal, the first is formatted once and repeated. Their bytes are compared, so
    that a column of NaN also counts as equal.
    """
    if len(values) > 1 and values.tobytes() == values[:1].tobytes() * len(values):
        return _numbers(values[:1], digits) * len(values)
    template = f"%.{digits}g"
    return ["" if math.isnan(value) else template % value for value in values.tolist()]
