"""A run's answer: for each point and method, the error over the bound, and who wins."""

import math
from collections import Counter
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from offgrid_cli.figures.tabulate import mean_bound_is_spoilt, timed_summary
from offgrid_cli.folder.artefacts import Artefacts, find_artefacts
from offgrid_cli.folder.manifest import MethodEntry, PointEntry
from offgrid_cli.folder.run import Run
from offgrid_cli.scoring.ranking import decided

Verdict = Literal["wins", "ties", "unclear", "loses", ""]

FAR_BEHIND = 1.5  # an RMSE this many times another's is not called level with it, though no test can tell them apart


class Cell(NamedTuple):
    rmse: float = math.nan
    over_bound: float = math.nan
    verdict: Verdict = ""
    failures: int = 0
    unserved: str = ""
    beaten_by: str = ""
    behind: float = 1.0
    """Its RMSE over that of the method that it is `beaten_by`."""


class Row(NamedTuple):
    place: dict[str, Any]
    point: PointEntry
    crlb: float
    cells: dict[str, Cell]


class Overview:
    def __init__(self, run: Run, methods: list[MethodEntry] | None = None, fixed: dict[str, Any] | None = None) -> None:
        self.run, self.methods = run, sorted(methods or run.manifest.methods, key=lambda one: bool(one.name))
        labels = [method.label for method in self.methods]
        summary, pairs = (_within(table, labels, fixed or {}) for table in (timed_summary(run), run.pairs))
        pairs = _with_tests(pairs[pairs["rival"].isin(labels)])
        pairs = pairs.assign(stands=decided(pairs["rmse_ratio"].to_numpy(float), pairs["p_value"].to_numpy(float)))
        by_point = _grouped(pairs, run.swept)
        self.rows = [
            self._row(values, own, by_point.get(values, [])) for values, own in _grouped(summary, run.swept).items()
        ]
        self.seconds = {
            label: float(summary.loc[summary["method"] == label, "seconds"].dropna().median()) for label in labels
        }
        self.has_bounds = any(not math.isnan(cell.over_bound) for row in self.rows for cell in row.cells.values())

    def _row(self, values: tuple[Any, ...], summary: list[dict[Any, Any]], pairs: list[dict[Any, Any]]) -> Row:
        place = dict(zip(self.run.swept, values, strict=True))
        point, wins, worst = self.run.manifest.point_at(place), Counter[str](), dict[str, tuple[float, str]]()
        trailing = set()
        for pair in pairs:
            ratio = pair["rmse_ratio"]
            winner, loser = (pair["method"], pair["rival"]) if ratio < 1 else (pair["rival"], pair["method"])
            behind = max(ratio, 1 / ratio if ratio else math.inf)
            if pair["stands"]:
                wins[winner] += 1
                worst[loser] = max(worst.get(loser, (1, "")), (behind, winner))
            elif FAR_BEHIND < behind < math.inf:
                trailing.add(loser)
        by_own = len(point.own_bounds) >= self.run.manifest.trials or mean_bound_is_spoilt(point.own_bounds)
        cells = {method.label: Cell(unserved=point.unserved.get(method.label, "")) for method in self.methods}
        for one in summary:
            label, alone = one["method"], len(summary) == 1
            level: Verdict = "unclear" if label in trailing else "ties"
            verdict: Verdict = "loses" if label in worst else "wins" if wins[label] == len(summary) - 1 else level
            over = one["error_over_own_bound"] if by_own else one["rmse_deg"] / one["crlb_deg"]
            behind, beaten_by = worst.get(label, (1.0, ""))
            cells[label] = Cell(
                one["rmse_deg"], over, "" if alone else verdict, int(one["failures"]), "", beaten_by, behind
            )
        return Row(place, point, summary[0]["crlb_deg"], cells)

    @cached_property
    def _artefacts(self) -> dict[str, Artefacts]:
        return find_artefacts(self.run)

    def artefacts(self, method: MethodEntry) -> Artefacts:
        return self._artefacts.get(method.label, Artefacts([], []))

    def tally(self, label: str) -> list[int]:
        """Wins, ties and losses."""
        verdicts = [row.cells[label].verdict.replace("unclear", "ties") for row in self.rows]
        return [verdicts.count(name) for name in ("wins", "ties", "loses")]


def _within(table: pd.DataFrame, labels: list[str], fixed: dict[str, Any]) -> pd.DataFrame:
    for key, value in fixed.items():
        table = table[table[key] == value]
    return table[table["method"].isin(labels)]


def _grouped(table: pd.DataFrame, swept: list[str]) -> dict[tuple[Any, ...], list[dict[Any, Any]]]:
    groups: dict[tuple[Any, ...], list[dict[Any, Any]]] = {}
    for row in table.to_dict("records"):
        groups.setdefault(tuple(row[key] for key in swept), []).append(row)
    return groups


def _with_tests(pairs: pd.DataFrame) -> pd.DataFrame:
    """A run of format 1 has only each difference's interval, which gives the plain t test and no ratio."""
    if pairs["p_value"].notna().all():
        return pairs
    difference, freedom = pairs["rmse_difference_deg"].to_numpy(float), pairs["trials"].to_numpy(float) - 1
    with np.errstate(all="ignore"):
        t = np.abs(difference) * stdtrit(freedom, 0.975) / (pairs["difference_high_deg"].to_numpy(float) - difference)
    p_values = np.where(pairs["better"] != "", 2 * stdtr(freedom, -t), 1)
    return pairs.assign(p_value=np.nan_to_num(p_values, nan=1), rmse_ratio=np.where(difference < 0, 0, np.inf))
