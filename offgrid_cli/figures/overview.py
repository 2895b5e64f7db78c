"""A run's results as a table of points against methods: each error relative to the bound, and which method wins."""

import math
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from offgrid_cli.figures.cautions import few_trials_dominate_bound
from offgrid_cli.figures.tabulate import timed_summary
from offgrid_cli.folder.artefacts import Artefacts, find_artefacts
from offgrid_cli.folder.columns import SINCE_FORMAT
from offgrid_cli.folder.manifest import MethodEntry, PointEntry
from offgrid_cli.folder.run import Run
from offgrid_cli.folder.verdicts import Record, Verdict, decided_pairs, standings


class Cell(NamedTuple):
    """The result of one method at one point of the sweep."""

    rmse: float = math.nan
    """In degrees."""
    over_bound: float = math.nan
    """The RMSE divided by the bound; or, in a row that `is_over_best`, by the lowest RMSE there."""
    verdict: Verdict = ""
    failures: int = 0
    why_left_out: str = ""
    """Why the method does not apply to this case. It is empty if the method applies."""
    beaten_by: str = ""
    """The label of the method that is ahead of this one by the largest factor, if any is."""
    loss_factor: float = 1.0
    """This method's RMSE divided by that method's."""


class Row(NamedTuple):
    """The results of all methods at one point of the sweep."""

    swept_values: dict[str, Any]
    point: PointEntry
    crlb: float
    matched: float
    """Both bounds are in degrees, and NaN if they do not exist."""
    is_over_best: bool
    """Whether the errors are divided by the best method's, because there is no bound."""
    cells: dict[str, Cell]
    """By the method's label."""


class Overview:
    """A run's results, with a row for each point of the sweep and a cell for each method."""

    def __init__(self, run: Run, methods: list[MethodEntry] | None = None, fixed: dict[str, Any] | None = None) -> None:
        """Compare `methods` (by default all) at each point of a run's sweep, and store a row for each point in `rows`.

        `fixed`, such as {"snr_db": 0}, keeps only the points with those swept values. Each method's median time over
        the points is stored in `median_seconds`.
        """
        self.run = run
        # The user's own methods, which have no built-in name, come first.
        self.methods = sorted(methods or run.manifest.methods, key=lambda method: bool(method.name))
        labels = [method.label for method in self.methods]
        summary = select_rows(timed_summary(run), labels, fixed or {})
        pairs = select_rows(decided_pairs(run), labels, fixed or {})
        self.pairs = pairs[pairs["rival"].isin(labels)]
        pairs_by_point = _group_by_point(self.pairs, run.swept)
        self._has_matched_bounds = run.manifest.format_version >= SINCE_FORMAT["matched_deg"]

        self.rows: list[Row] = []
        for values, summaries in _group_by_point(summary, run.swept).items():
            swept_values = dict(zip(run.swept, values, strict=True))
            self.rows.append(self._build_row(swept_values, summaries, pairs_by_point.get(values, [])))
        self.median_seconds: dict[str, float] = {}
        for label in labels:
            seconds = summary.loc[summary["method"] == label, "seconds"]
            self.median_seconds[label] = float(seconds.dropna().median())
        lacks_ratio = [math.isnan(cell.over_bound) for cell in self.all_cells() if not math.isnan(cell.rmse)]
        # One method alone has nothing to be divided by where there is no bound, so all its errors are then in degrees.
        self.has_ratios = not all(lacks_ratio) and (len(self.methods) > 1 or not any(lacks_ratio))
        self.has_bounds = self.has_ratios and not all(row.is_over_best for row in self.rows)

    def _build_row(self, swept_values: dict[str, Any], summaries: list[Record], pairs: list[Record]) -> Row:
        """Return every method's error and verdict at one point of the sweep, from its rows of the run's tables."""
        point = self.run.manifest.point_at(swept_values)
        ratios = self._over_bound(point, summaries)
        is_over_best = len(self.methods) > 1 and all(map(math.isnan, ratios))
        if is_over_best:
            ratios = _over_best(summaries)
        errors = {one["method"]: (one["rmse_deg"], ratio) for one, ratio in zip(summaries, ratios, strict=True)}
        standing_of = standings(pairs, errors)
        cells = {method.label: Cell(why_left_out=point.unserved.get(method.label, "")) for method in self.methods}
        for summary in summaries:
            label = summary["method"]
            verdict, factor, rival = standing_of[label]
            cells[label] = Cell(*errors[label], verdict, int(summary["failures"]), beaten_by=rival, loss_factor=factor)
        return Row(swept_values, point, summaries[0]["crlb_deg"], summaries[0]["matched_deg"], is_over_best, cells)

    def _over_bound(self, point: PointEntry, summaries: list[Record]) -> list[float]:
        """Return each method's error at one point divided by the bound, or NaN if there is no bound.

        With random angles, the bound differs from trial to trial. Each trial's error is then divided by that trial's
        own bound, if all those bounds are known or if a few trials dominate their mean. Otherwise the RMSE is divided
        by the mean bound.
        """
        if self._has_matched_bounds:
            bound, own_bounds, column = summaries[0]["matched_deg"], point.own_matched_bounds, "error_over_matched"
        else:
            bound, own_bounds, column = summaries[0]["crlb_deg"], point.own_bounds, "error_over_own_bound"
        if len(own_bounds) >= self.run.manifest.trials or few_trials_dominate_bound(own_bounds):
            return [summary[column] for summary in summaries]
        return [summary["rmse_deg"] / bound for summary in summaries]

    def all_cells(self) -> list[Cell]:
        """Return the result of every method at every point of the sweep, as one list."""
        return [cell for row in self.rows for cell in row.cells.values()]

    @cached_property
    def _artefacts_by_label(self) -> dict[str, Artefacts]:
        """The notes on errors that come from a method's angle convention or grid, by the method's label."""
        return find_artefacts(self.run)

    def artefacts(self, method: MethodEntry) -> Artefacts:
        """Return notes on errors that come from the method's angle convention or grid, and not from its accuracy."""
        return self._artefacts_by_label.get(method.label, Artefacts([], []))

    def tally(self, label: str) -> list[int]:
        """Return [wins, ties, losses] of a method, counted over the points of the sweep. An unclear result is a tie."""
        counts = Counter(row.cells[label].verdict for row in self.rows)
        return [counts["wins"], counts["ties"] + counts["unclear"], counts["loses"] + counts["far behind"]]


def _over_best(summaries: list[Record]) -> list[float]:
    """Return each method's RMSE divided by the lowest, among the methods that failed in the fewest trials."""
    _, lowest = min((summary["failures"], summary["rmse_deg"]) for summary in summaries)
    return [summary["rmse_deg"] / lowest if lowest > 0 else math.nan for summary in summaries]


def select_rows(table: pd.DataFrame, labels: list[str], swept_values: dict[str, Any]) -> pd.DataFrame:
    """Return the rows of a run's table that have these swept values and, if it lists methods, one of these labels."""
    for key, value in swept_values.items():
        table = table[table[key] == value]
    if "method" in table:
        table = table[table["method"].isin(labels)]
    return table


def _group_by_point(table: pd.DataFrame, swept: list[str]) -> dict[tuple[Any, ...], list[Record]]:
    """Group a table's rows by their values in the `swept` columns, keeping the table's order."""
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for row in table.to_dict("records"):
        values = tuple(row[key] for key in swept)
        groups.setdefault(values, []).append(row)
    return groups
