"""A run's results as a table of points against methods: each error relative to the bound, and which method wins."""

import math
from collections import Counter
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from offgrid_cli.figures.cautions import few_trials_dominate_bound
from offgrid_cli.figures.tabulate import timed_summary
from offgrid_cli.folder.artefacts import Artefacts, find_artefacts
from offgrid_cli.folder.manifest import MethodEntry, PointEntry
from offgrid_cli.folder.run import Run
from offgrid_cli.scoring.intervals import TAIL_PROBABILITY
from offgrid_cli.scoring.ranking import has_winner

Verdict = Literal["wins", "ties", "unclear", "loses", ""]
"""How a method compares with the others at one point. It is empty if there is nothing to compare."""

Record = dict[Any, Any]
"""One row of a run's table, by column name."""

# If a method's RMSE is over this many times another's but no test can tell them apart, the verdict is "unclear" and not
# a tie. A few outliers can cause that. The value is a judgement of when "level with the best" would mislead.
UNCLEAR_RMSE_RATIO = 1.5


class Cell(NamedTuple):
    """The result of one method at one point of the sweep."""

    rmse: float = math.nan
    """In degrees."""
    over_bound: float = math.nan
    """The RMSE divided by the Cramér-Rao bound."""
    verdict: Verdict = ""
    failures: int = 0
    why_left_out: str = ""
    """Why the method does not apply to this case. It is empty if the method applies."""
    beaten_by: str = ""
    """The label of the method that beats this one by the largest factor, if any does."""
    loss_factor: float = 1.0
    """This method's RMSE divided by that method's."""


class Row(NamedTuple):
    """The results of all methods at one point of the sweep."""

    swept_values: dict[str, Any]
    point: PointEntry
    crlb: float
    cells: dict[str, Cell]
    """By the method's label."""


class _Defeat(NamedTuple):
    """A significant loss to another method: the ratio of the two RMSEs, and the winner's label."""

    factor: float = 1.0
    winner: str = ""


class _Standings:
    """Which methods beat which at one point of the sweep."""

    def __init__(self, pairs: list[Record]) -> None:
        """Record each method's wins and its worst defeat, from the rows of pairs.csv at one point of the sweep.

        A row's `rmse_ratio` is the RMSE of its `method` divided by that of its `rival`. The added field `has_winner`
        says whether the difference is significant. If it is not, but the ratio is large, the worse method is noted as
        far behind.
        """
        self._num_wins: Counter[str] = Counter()
        self._far_behind: set[str] = set()
        self.worst_defeats: dict[str, _Defeat] = {}
        for pair in pairs:
            ratio = pair["rmse_ratio"]
            if ratio < 1:
                winner, loser = pair["method"], pair["rival"]
                factor = 1 / ratio if ratio > 0 else math.inf
            else:
                winner, loser = pair["rival"], pair["method"]
                factor = ratio
            if pair["has_winner"]:
                self._num_wins[winner] += 1
                self.worst_defeats[loser] = max(self.worst_defeats.get(loser, _Defeat()), _Defeat(factor, winner))
            elif UNCLEAR_RMSE_RATIO < factor < math.inf:
                self._far_behind.add(loser)

    def verdict(self, label: str, num_rivals: int) -> Verdict:
        """Return how the method `label` compares with its `num_rivals` rivals at one point of the sweep.

        It "loses" if any rival is significantly better, and "wins" if it is significantly better than all. Otherwise it
        "ties", or is "unclear" if its RMSE is much larger than a rival's. With no rivals, the verdict is "".
        """
        if num_rivals == 0:
            return ""
        if label in self.worst_defeats:
            return "loses"
        if self._num_wins[label] == num_rivals:
            return "wins"
        if label in self._far_behind:
            return "unclear"
        return "ties"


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
        pairs = select_rows(run.pairs, labels, fixed or {})
        pairs = _fill_in_missing_tests(pairs[pairs["rival"].isin(labels)])
        is_decided = has_winner(pairs["rmse_ratio"].to_numpy(float), pairs["p_value"].to_numpy(float))
        pairs_by_point = _group_by_point(pairs.assign(has_winner=is_decided), run.swept)

        self.rows: list[Row] = []
        for values, summaries in _group_by_point(summary, run.swept).items():
            swept_values = dict(zip(run.swept, values, strict=True))
            self.rows.append(self._build_row(swept_values, summaries, _Standings(pairs_by_point.get(values, []))))
        self.median_seconds: dict[str, float] = {}
        for label in labels:
            seconds = summary.loc[summary["method"] == label, "seconds"]
            self.median_seconds[label] = float(seconds.dropna().median())
        self.has_bounds = any(not math.isnan(cell.over_bound) for cell in self.all_cells())

    def _build_row(self, swept_values: dict[str, Any], summaries: list[Record], standings: _Standings) -> Row:
        """Return every method's error and verdict at one point of the sweep, from that point's rows of summary.csv.

        The error is also given relative to the Cramér-Rao bound. With random angles, the bound differs from trial to
        trial. Each trial's error is then divided by that trial's own bound, if all those bounds are known or if a few
        trials dominate their mean. Otherwise the RMSE is divided by the mean bound.
        """
        point = self.run.manifest.point_at(swept_values)
        every_trial_has_bound = len(point.own_bounds) >= self.run.manifest.trials
        uses_trial_bounds = every_trial_has_bound or few_trials_dominate_bound(point.own_bounds)
        cells = {method.label: Cell(why_left_out=point.unserved.get(method.label, "")) for method in self.methods}
        for summary in summaries:
            label = summary["method"]
            defeat = standings.worst_defeats.get(label, _Defeat())
            if uses_trial_bounds:
                over_bound = summary["error_over_own_bound"]
            else:
                over_bound = summary["rmse_deg"] / summary["crlb_deg"]
            cells[label] = Cell(
                rmse=summary["rmse_deg"],
                over_bound=over_bound,
                verdict=standings.verdict(label, num_rivals=len(summaries) - 1),
                failures=int(summary["failures"]),
                beaten_by=defeat.winner,
                loss_factor=defeat.factor,
            )
        return Row(swept_values, point, summaries[0]["crlb_deg"], cells)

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
        return [counts["wins"], counts["ties"] + counts["unclear"], counts["loses"]]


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


def _fill_in_missing_tests(pairs: pd.DataFrame) -> pd.DataFrame:
    """Return the table of pairs.csv with `p_value` and `rmse_ratio` filled in, if it is from an old run folder.

    Format 1 of the folder has only each RMSE difference and its 95% interval. The interval's half-width is the standard
    error times a quantile of Student's t (`stdtrit`). That gives the t statistic, and the t distribution (`stdtr`)
    gives its two-sided p-value. The ratio cannot be recovered, so it is set to 0 or infinity, which says only which
    method is ahead.
    """
    if pairs["p_value"].notna().all():
        return pairs
    difference = pairs["rmse_difference_deg"].to_numpy(float)
    degrees_of_freedom = pairs["trials"].to_numpy(float) - 1
    with np.errstate(all="ignore"):
        half_width = pairs["difference_high_deg"].to_numpy(float) - difference
        t_statistic = np.abs(difference) * stdtrit(degrees_of_freedom, 1 - TAIL_PROBABILITY) / half_width
    p_values = np.where(pairs["better"] != "", 2 * stdtr(degrees_of_freedom, -t_statistic), 1)
    return pairs.assign(p_value=np.nan_to_num(p_values, nan=1), rmse_ratio=np.where(difference < 0, 0, np.inf))
