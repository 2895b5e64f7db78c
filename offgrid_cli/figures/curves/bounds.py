"""The theoretical bounds that are drawn beside the methods' errors."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from offgrid_cli.figures import style
from offgrid_cli.figures.cautions import joint_caveat, matched_assumptions
from offgrid_cli.figures.curves.marks import BOUND_ZORDER, Legend
from offgrid_cli.figures.curves.variants import Variant
from offgrid_cli.figures.curves.x_axis import x_positions
from offgrid_cli.figures.view import SweptValues, View
from offgrid_cli.folder.manifest import PointEntry

GUESS_MARGIN = 1.0001  # The Ziv-Zakai bound levels off at the error of a guess, and must not be lost to rounding there.
BAR_HALF_WIDTH = 0.4  # On an axis of names, which lie 1 apart, this leaves a gap between the bars of two bounds.
# The title and the style of each bound that is drawn. The deterministic bound is only in bounds.csv, because no
# estimator here can reach it.
BOUND_LOOKS: dict[str, tuple[str, dict[str, Any]]] = {
    "matched": ("Matched CRLB", {"color": "black", "linestyle": style.SOLID, "linewidth": 1.4}),
    "stochastic": ("CRLB, stochastic", {"color": "black", "linestyle": style.SOLID, "linewidth": 1.4}),
    "uncorrelated": ("CRLB, uncorrelated", {"color": "black", "linestyle": style.DASHED, "linewidth": 0.9}),
    "ziv-zakai": ("Ziv-Zakai bound", {"color": "0.45", "linestyle": style.DASH_DOT, "linewidth": 1.6}),
    "threshold-prediction": ("Threshold, predicted", {"color": "0.45", "linestyle": style.DOTTED, "linewidth": 1.6}),
}
IDEAL_STYLE = {"color": "0.6"}  # for the bound of an ideal model, beside the one that matches the data
LABEL_WIDTH = 38  # characters in a line of the legend


def direction_bounds(view: View, place: SweptValues) -> pd.DataFrame:
    """Return the rows of bounds.csv that have the swept values in `place`, with `rmse_deg` renamed to `value`.

    A bound is left out where it exceeds the error of guessing without any data, because it then says nothing.
    """
    bounds = view.rows(view.run.bounds, place)
    limits = [GUESS_MARGIN * point.guess for point in _points_of_rows(view, bounds)]
    useful = bounds[bounds["rmse_deg"] <= limits]
    return useful.rename(columns={"rmse_deg": "value"})


def coordinate_bounds(summary: pd.DataFrame, suffix: str, swept: list[str]) -> pd.DataFrame:
    """Return a table of the bounds on one further coordinate, from the summary's columns that end in `suffix`.

    The summary repeats a bound for every method, but the result has it once for each point of the sweep. Its column
    `bound` has the bound's name, such as "stochastic", and its column `value` has the bound itself.
    """
    names = [str(model).partition(" ")[0] for model in summary["crlb_model"]]  # A caveat may follow the name.
    parts = [summary.assign(bound=names, value=summary[f"crlb{suffix}"])]
    if f"matched{suffix}" in summary:
        parts.append(summary.assign(bound="matched", value=summary[f"matched{suffix}"]))
    rows = pd.concat(parts, ignore_index=True)
    return rows[rows["value"] < np.inf].drop_duplicates([*swept, "bound"])


def draw_bounds(panel: Axes, view: View, bounds: pd.DataFrame, variant: Variant, legend: Legend) -> None:
    """Draw bounds on the RMSE in a panel, and add them to `legend`.

    The table `bounds` has the columns `bound` (a name) and `value`. `variant` holds the values of any swept keys that
    are drawn as separate lines in one panel. The dashes then show those values, and cannot also show the kind of bound.
    So in that case only one bound is drawn.
    """
    names = _bounds_to_draw(view, bounds)
    if variant.values:
        names = names[:1]
    for name in names:
        rows = bounds[bounds["bound"] == name]
        title, line_style = BOUND_LOOKS[name]
        if name != "matched" and "matched" in names:
            line_style = line_style | IDEAL_STYLE
        legend_line = _draw_one_bound(panel, view, rows, line_style | variant.line_style)
        # Panels share a legend, so its label covers all their points. A variant has an entry of its own.
        points = _points_of_rows(view, view.rows(view.run.bounds, variant.values))
        assumptions = matched_assumptions(points) if name == "matched" else joint_caveat(points)
        legend.others[name + variant.label_suffix] = legend_line, bound_label(title + variant.label_suffix, assumptions)


def bound_label(title: str, assumptions: str) -> str:
    """Return a bound's title and its assumptions as a label for a legend, in several lines if it is long."""
    return textwrap.fill(f"{title} {assumptions}", LABEL_WIDTH) if assumptions else title


def _bounds_to_draw(view: View, bounds: pd.DataFrame) -> list[str]:
    """Return the names of the bounds to draw from this table, the most important first.

    If the data follow the ideal model, `matched` is one of the other bounds again. If they do not, one ideal bound is
    enough to show what the faults cost. The two curves for the threshold would then be no limit at all.
    """
    names = [name for name in BOUND_LOOKS if (bounds["bound"] == name).any()]
    if not any(point.bound_caveat for point in _points_of_rows(view, view.rows(view.run.bounds))):
        return [name for name in names if name != "matched"]
    names = [name for name in names if name not in ("ziv-zakai", "threshold-prediction")]
    if "matched" in names and "uncorrelated" in names:
        return ["matched", "uncorrelated"]
    return names


def _draw_one_bound(panel: Axes, view: View, rows: pd.DataFrame, line_style: dict[str, Any]) -> Line2D:
    """Draw one bound, from the column `value` of `rows`, and return a sample of its line for the legend.

    If nothing is swept, the bound is one horizontal line across all methods. Over swept numbers it is a curve. Over
    swept names it is a short horizontal bar above each name.
    """
    x = x_positions(view, rows)
    y = rows["value"].to_numpy(float)
    if view.x is None:
        panel.hlines(y, -0.5, len(view.methods) - 0.5, **line_style)
    elif view.is_numeric(view.x):
        if len(rows) == 1:  # A curve of one point is invisible without a marker.
            line_style = line_style | {"marker": "_", "markersize": 14}
        all_x = np.sort(view.values[view.x])
        y_with_gaps = pd.Series(y, x).reindex(all_x)  # It is NaN where the bound does not exist, which breaks the line.
        panel.plot(all_x, y_with_gaps, zorder=BOUND_ZORDER, **line_style)
    else:
        panel.hlines(y, x - BAR_HALF_WIDTH, x + BAR_HALF_WIDTH, **line_style)
    return Line2D([], [], **line_style)


def _points_of_rows(view: View, table: pd.DataFrame) -> list[PointEntry]:
    """Return, for each row of a run's table, the manifest's entry for the point of the sweep that it belongs to."""
    return [view.run.manifest.point_at(row) for row in table.to_dict("records")]  # type: ignore[arg-type]
