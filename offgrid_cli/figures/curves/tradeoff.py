"""The figure of each method's RMSE against its time per solve."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from offgrid_cli.figures import style
from offgrid_cli.figures.curves.bounds import bound_label
from offgrid_cli.figures.curves.marks import BOUND_ZORDER, FAINT_INTERVAL_OPACITY, INTERVAL_WIDTH, Legend, mark_failures
from offgrid_cli.figures.tabulate import timed_summary
from offgrid_cli.figures.view import Drawing, SweptValues, View


def draw_tradeoff(view: View) -> Iterator[Drawing]:
    """Yield the figure of RMSE against time per solve, if there are at least two methods to compare.

    It has a panel for up to three values of the swept key `view.x`. Any other swept key is at its first value.
    """
    if len(view.methods) < 2:
        return
    other_keys = {key: values[0] for key, values in view.values.items() if len(values) > 1 and key != view.x}
    panel_places: list[SweptValues] = [{}]
    if view.x is not None:
        panel_places = [{view.x: value} for value in _up_to_three(view.values[view.x])]

    figure, axes = style.panels(len(panel_places), sharex=True)
    legend = Legend()
    for panel, place in zip(axes, panel_places, strict=True):
        _draw_panel(panel, view, other_keys | place, legend)
        panel.set_title(view.describe(place))
    if not legend.methods:  # No method has both an error and a time to show.
        return
    figure.suptitle(view.describe(view.fixed | other_keys))
    style.log_axis(axes[0], "x", sparse=len(axes) > 1)
    style.label_axes(axes, "Time per solve (ms)", "RMSE (degrees)")
    style.legend_below(figure, legend.entries())

    caption = "Accuracy against the mean time of a solve, on one core."
    if view.run.summary["cpu_seconds"].notna().any():
        caption += " The time is processor time for built-in methods, and wall-clock time for others."
    yield Drawing("tradeoff", caption, figure)


def _up_to_three(values: list[Any]) -> list[Any]:
    """Return up to three of a swept key's values, spread over the sweep.

    Of a longer list, they are the values one sixth of the way through, in the middle, and at the end.
    """
    if len(values) <= 3:
        return values
    return [values[len(values) // 6], values[len(values) // 2], values[-1]]


def _draw_panel(panel: Axes, view: View, place: SweptValues, legend: Legend) -> None:
    """Draw each method's RMSE against its time per solve in one panel, and add the methods to `legend`.

    `place` has the swept values to show, such as {"snr_db": 0}. The Cramér-Rao bound is a horizontal line.
    """
    rows = view.rows(timed_summary(view.run), place)
    rows = rows[(rows["rmse_deg"] > 0) & (rows["seconds"] > 0)]  # Log axes cannot show any others.
    _draw_methods(panel, view, rows, legend)
    panel.margins(0.1)
    if len(rows) == 0:
        return
    point = view.run.manifest.point_at(view.fixed | place)
    if point.bound_caveat and "matched" in point.bounds:
        bound_deg, label = point.bounds["matched"], bound_label("Matched CRLB", point.matched_assumptions)
    else:
        bound_deg, label = rows["crlb_deg"].iloc[0], f"CRLB, {rows['crlb_model'].iloc[0]}"
    if bound_deg <= point.guess:  # A bound above the error of a guess says nothing.
        line = panel.axhline(bound_deg, color="black", linewidth=1.4, zorder=BOUND_ZORDER)
        legend.others["bound"] = line, label
    style.log_axis(panel, "y")


def _draw_methods(panel: Axes, view: View, summary: pd.DataFrame, legend: Legend) -> None:
    """Draw a marker at (time in ms, RMSE) for each method, with a bar for the RMSE's 95% interval.

    `summary` has the rows of summary.csv for one point of the sweep. The markers are added to `legend`.
    """
    for method in view.methods:
        row = summary[summary["method"] == method.label]
        if len(row) == 0:
            continue
        look = view.looks[method.label]
        milliseconds = 1000 * row["seconds"].to_numpy(float)
        rmse_deg = row["rmse_deg"].to_numpy(float)
        low, high = row["rmse_low_deg"], row["rmse_high_deg"]
        panel.vlines(milliseconds, low, high, color=look.color, linewidth=INTERVAL_WIDTH, alpha=FAINT_INTERVAL_OPACITY)
        (marker,) = panel.plot(milliseconds, rmse_deg, **look.line(linestyle="", markersize=5.5))
        legend.methods[method.label] = marker, method.title
        mark_failures(panel, milliseconds, rmse_deg, row["failures"].to_numpy(), legend)
