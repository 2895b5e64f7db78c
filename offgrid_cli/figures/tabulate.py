"""The summary as rows of text, shared by the terminal, the report and the LaTeX table."""

import math
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from offgrid_cli.folder.run import Run

NOTABLY_WORSE = 1.2


class Sheet(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    text_columns: int
    """How many columns, from the left, hold names and not numbers."""


def figure(value: float, digits: int = 3) -> str:
    """Significant digits, with their trailing zeros."""
    return "–" if math.isnan(value) else f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def interval(low: float, high: float) -> str:
    return "–" if math.isnan(low) else f"{figure(low)} to {figure(high)}"


def share(value: float) -> str:
    """Never rounded to all or none unless it is."""
    if math.isnan(value):
        return "–"
    return "<0.1%" if 0 < value < 0.001 else ">99.9%" if 0.999 < value < 1 else f"{100 * value:.3g}%"


def timed_summary(run: Run) -> pd.DataFrame:
    """The summary, with the `seconds` to show: a built-in method's on the processor, which load does not inflate.

    A user's function may work in other processes or on other hardware, so it goes by the clock.
    """
    summary, built_in = run.summary, [method.label for method in run.manifest.methods if method.name]
    known = summary["method"].isin(built_in) & (summary["cpu_seconds"] > 0)
    return summary.assign(seconds=summary["cpu_seconds"].where(known, summary["seconds"]))


def summary_sheet(summary: pd.DataFrame, run: Run, titles: dict[str, str], brief: bool = False) -> Sheet:
    swept = run.swept
    columns: dict[str, Any] = {key: lambda row, key=key: str(row[key]) for key in swept}
    columns |= {
        "Method": lambda row: titles.get(row["method"], row["method"]),
        "Trials": lambda row: f"{row['trials']:.0f}",
        "Failed": lambda row: f"{row['failures']:.0f}",
        "Unconverged": lambda row: f"{row['unconverged']:.0f}",
        "RMSE (°)": lambda row: figure(row["rmse_deg"]),
        "95% interval": lambda row: interval(row["rmse_low_deg"], row["rmse_high_deg"]),
        **{heading: partial(_figure_in, column) for heading, column in _coordinate_columns(run).items()},
        "At optimum (°)": lambda row: figure(row["optimum_rmse_deg"]),
        "CRLB (°)": lambda row: figure(row["crlb_deg"]),
        "Over own bound": lambda row: figure(row["error_over_own_bound"]),
        "Bias (°)": lambda row: figure(row["bias_deg"], 2),
        "Median (°)": lambda row: figure(row["median_error_deg"]),
        "Resolved": lambda row: share(row["p_resolved"]),
        "Outliers": lambda row: share(row["p_outlier"]),
        "Right count": lambda row: share(row["p_count_correct"]),
        "ms": lambda row: figure(1000 * row["seconds"], 3 if row["seconds"] >= 0.1 else 2),
    }
    unused = {
        "Right count": summary["p_count_correct"].isna().all(),
        "At optimum (°)": summary["optimum_rmse_deg"].isna().all(),
        "CRLB (°)": summary["crlb_deg"].isna().all(),
        "Over own bound": summary["error_over_own_bound"].isna().all(),
        "Failed": brief and not summary["failures"].any(),
        "Unconverged": brief or not summary["unconverged"].any(),
        "Bias (°)": brief or summary["bias_deg"].isna().all(),
        **dict.fromkeys(("Trials", "Median (°)", "Outliers"), brief),
    }
    columns = {heading: cell for heading, cell in columns.items() if not unused.get(heading)}
    rows = [[cell(row) for cell in columns.values()] for row in summary.to_dict("records")]
    return Sheet(list(columns), rows, len(swept) + 1)


def _coordinate_columns(run: Run) -> dict[str, str]:
    """Return the heading and the summary's column for the error, and any bound, of each coordinate by itself."""
    columns = {}
    for space in run.manifest.spaces:
        for coordinate in space.separately_scored:
            columns[coordinate.heading] = f"rmse_{coordinate.key}"
            if coordinate in space.other_coordinates:
                columns[f"CRLB of {coordinate.name}"] = f"crlb_{coordinate.key}"
    return columns


def _figure_in(column: str, row: dict[str, Any]) -> str:
    return figure(row[column])


def mean_bound_is_spoilt(own_bounds: list[float]) -> bool:
    """Whether the worst twentieth of the draws make over half of the mean square."""
    squares = sorted(value**2 for value in own_bounds)
    return len(squares) >= 20 and not sum(squares[-(len(squares) // 20) :]) < sum(squares) / 2


def cautions(run: Run) -> list[str]:
    """What a reader must know before quoting a number."""
    summary, notes = run.summary, []
    if not run.finished:
        planned = run.manifest.trials * run.manifest.served
        notes.append(f"Unfinished run: {int(summary['trials'].sum()):,} of {planned:,} solves.")
    if failures := int(summary["failures"].sum()):
        notes.append(f"{failures:,} solves failed. Errors are over the other trials.")
    notes += _on_stopping_short(summary[summary["unconverged"] > 0], run.swept)
    if caveat := max((point.bound_caveat for point in run.manifest.points if point.bounds), key=len, default=""):
        where = "some cases do" if "case" in run.swept else "this scenario does"
        notes.append(f"The bounds are {caveat}, which {where} not have.")
    if spoilt := sum(mean_bound_is_spoilt(point.own_bounds) for point in run.manifest.points):
        notes.append(
            f"At {spoilt} point(s) a few nearly degenerate draws make most of the mean CRLB, which then says little. "
            "Read each trial's error over its own bound (`error_over_own_bound`), or raise `min_separation`."
        )
    if any(model.startswith("uncorrelated") for model in summary["crlb_model"]):
        notes.append("Where the stochastic bound does not exist, the CRLB is the uncorrelated one.")
    return notes


def _on_stopping_short(short: pd.DataFrame, swept: list[str]) -> list[str]:
    """Whether each method's error is its solver's or its estimator's."""
    notes, harmless, unknown = [], [], []
    for label, rows in short.groupby("method", sort=False):
        ratios = rows["rmse_deg"] / rows["optimum_rmse_deg"]
        if ratios.isna().all():
            unknown.append(str(label))
        elif ratios.max() <= NOTABLY_WORSE:
            harmless.append(str(label))
        else:
            worst = rows.iloc[int(ratios.fillna(0).to_numpy().argmax())]
            where = "".join(f", {key} = {worst[key]}" for key in swept).replace(",", " at", 1)
            others = int((ratios > NOTABLY_WORSE).sum()) - 1
            notes.append(
                f"An error of optimisation: {label} stopped short with an RMSE of {figure(worst['rmse_deg'])}°{where}, "
                f"where the exact optimum of its problem has {figure(worst['optimum_rmse_deg'])}°"
                f"{f' (likewise at {others} more point(s))' if others else ''}. "
                "Raise its `max_iter` (and tune its `mu`, if it has one), or use `active-set`."
            )
    if harmless:
        notes.append(
            f"Stopped short of the tolerance, but the exact optimum is at most {NOTABLY_WORSE - 1:.0%} better, "
            f"so the error is one of estimation: {', '.join(harmless)}."
        )
    if unknown:
        notes.append(
            f"Stopped short of the tolerance in some trials, which are scored as they stood: {', '.join(unknown)}. "
            "A higher `max_iter` shows whether that matters."
        )
    return notes
