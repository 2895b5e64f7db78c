"""The summary as rows of text, shared by the terminal, the report and the LaTeX table."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from offgrid_cli.folder.run import Run

MISSING = "–"  # A table shows this in place of NaN.

CellFormatter = Callable[[Any], str]
"""Takes a row of the summary, as a dict by column, and returns the text of one cell."""


class Sheet(NamedTuple):
    """A table whose cells have been formatted as text."""

    headings: list[str]
    rows: list[list[str]]
    text_columns: int
    """How many columns, from the left, hold names and not numbers."""


def format_number(value: float, digits: int = 3) -> str:
    """Format a number with this many significant digits, keeping trailing zeros: 0.5 gives "0.500"."""
    if math.isnan(value):
        return MISSING
    text = f"{value:#.{digits}g}"  # The "#" keeps the zeros, but also a point with no digit after it, as in "100.".
    return text.replace(".e", "e").rstrip(".")


def format_interval(low: float, high: float) -> str:
    """Format a confidence interval, as in "0.250 to 0.310"."""
    if math.isnan(low):
        return MISSING
    return f"{format_number(low)} to {format_number(high)}"


def format_percentage(fraction: float) -> str:
    """Format a fraction as a percentage. It shows as 0% or 100% only if it is exactly that."""
    if math.isnan(fraction):
        return MISSING
    if 0 < fraction < 0.001:
        return "<0.1%"
    if 0.999 < fraction < 1:
        return ">99.9%"
    return f"{100 * fraction:.3g}%"


def format_milliseconds(seconds: float) -> str:
    """Convert seconds to milliseconds, and format them with two significant digits: 0.0123 gives "12".

    From 100 ms, three digits are used, because two would give an exponent, as in "1.2e+02".
    """
    digits = 3 if seconds >= 0.1 else 2
    return format_number(1000 * seconds, digits)


def timed_summary(run: Run) -> pd.DataFrame:
    """Return the run's summary, with the time that tables and figures should show in the column `seconds`.

    For a built-in method that is the processor time, which does not grow when the machine is busy. A user's function
    may work in other processes or on other hardware, so it keeps its wall-clock time.
    """
    summary = run.summary
    built_in_labels = [method.label for method in run.manifest.methods if method.name]
    uses_processor_time = summary["method"].isin(built_in_labels) & (summary["cpu_seconds"] > 0)
    return summary.assign(seconds=summary["cpu_seconds"].where(uses_processor_time, summary["seconds"]))


def summary_sheet(summary: pd.DataFrame, run: Run, titles: dict[str, str], brief: bool = False) -> Sheet:
    """Format some rows of a run's summary as text, without the columns that have nothing to show.

    `titles` maps a method's label to the name to show for it. `brief` also leaves out the less important columns.
    """
    hidden = _empty_headings(summary)
    if not any(point.bound_caveat for point in run.manifest.points):  # The ordinary bound is then of the right model.
        hidden |= {"Matched CRLB (°)", "Over matched"}
    elif brief and "Matched CRLB (°)" not in hidden:
        hidden |= {"CRLB (°)", "Over own bound"}
    if brief:
        hidden |= {"Trials", "Unconverged", "Bias (°)", "Median (°)", "Outliers"}
        if not summary["failures"].any():
            hidden.add("Failed")
    formatters = _cell_formatters(run, titles)
    headings = [heading for heading in formatters if heading not in hidden]
    rows = []
    for row in summary.to_dict("records"):
        rows.append([formatters[heading](row) for heading in headings])
    return Sheet(headings, rows, text_columns=len(run.swept) + 1)


def _empty_headings(summary: pd.DataFrame) -> set[str]:
    """Return the headings of the optional columns for which these rows of the summary have no value."""
    optional_columns = {
        "Right count": "p_count_correct",
        "At optimum (°)": "optimum_rmse_deg",
        "CRLB (°)": "crlb_deg",
        "Over own bound": "error_over_own_bound",
        "Matched CRLB (°)": "matched_deg",
        "Over matched": "error_over_matched",
        "Bias (°)": "bias_deg",
    }
    empty = {heading for heading, column in optional_columns.items() if summary[column].isna().all()}
    if not summary["unconverged"].any():
        empty.add("Unconverged")
    return empty


def _cell_formatters(run: Run, titles: dict[str, str]) -> dict[str, CellFormatter]:
    """Return a dict from each heading of the summary table, in order, to a function that formats that column.

    Each function takes a row of the summary, and returns text. `titles` maps a method's label to the name to show.
    """
    formatters: dict[str, CellFormatter] = {key: partial(_text_in_column, key) for key in run.swept}
    formatters |= {
        "Method": lambda row: titles.get(row["method"], row["method"]),
        "Trials": lambda row: f"{row['trials']:.0f}",
        "Failed": lambda row: f"{row['failures']:.0f}",
        "Unconverged": lambda row: f"{row['unconverged']:.0f}",
        "RMSE (°)": lambda row: format_number(row["rmse_deg"]),
        "95% interval": lambda row: format_interval(row["rmse_low_deg"], row["rmse_high_deg"]),
    }
    for heading, column in _coordinate_columns(run).items():
        formatters[heading] = partial(_number_in_column, column)
    formatters |= {
        "At optimum (°)": lambda row: format_number(row["optimum_rmse_deg"]),
        "CRLB (°)": lambda row: format_number(row["crlb_deg"]),
        "Over own bound": lambda row: format_number(row["error_over_own_bound"]),
        "Matched CRLB (°)": lambda row: format_number(row["matched_deg"]),
        "Over matched": lambda row: format_number(row["error_over_matched"]),
        "Bias (°)": lambda row: format_number(row["bias_deg"], digits=2),
        "Median (°)": lambda row: format_number(row["median_error_deg"]),
        "Resolved": lambda row: format_percentage(row["p_resolved"]),
        "Outliers": lambda row: format_percentage(row["p_outlier"]),
        "Right count": lambda row: format_percentage(row["p_count_correct"]),
        "ms": lambda row: format_milliseconds(row["seconds"]),
    }
    return formatters


def _coordinate_columns(run: Run) -> dict[str, str]:
    """Return a dict from heading to column of the summary, for the scores of single coordinates such as elevation.

    Each such coordinate has an RMSE. A coordinate that is not part of the direction also has its own Cramér-Rao bound.
    """
    columns = {}
    for space in run.manifest.spaces:
        for coordinate in space.separately_scored:
            columns[coordinate.heading] = f"rmse_{coordinate.key}"
            if coordinate in space.other_scores:
                columns[f"CRLB of {coordinate.name}"] = f"crlb_{coordinate.key}"
    return columns


def _text_in_column(column: str, row: dict[str, Any]) -> str:
    """Return the value in one column of a table's row as text."""
    return str(row[column])


def _number_in_column(column: str, row: dict[str, Any]) -> str:
    """Return the number in one column of a table's row as text, with three significant digits."""
    return format_number(row[column])
