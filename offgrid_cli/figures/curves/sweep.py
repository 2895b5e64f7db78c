"""The figure of one score against a swept key, or method by method if nothing is swept."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from offgrid_cli.errors import warn
from offgrid_cli.figures import style
from offgrid_cli.figures.curves.bounds import coordinate_bounds, direction_bounds, draw_bounds
from offgrid_cli.figures.curves.marks import FAINT_INTERVAL_OPACITY, INTERVAL_WIDTH, Legend, mark_failures
from offgrid_cli.figures.curves.metrics import METRICS, Metric, metrics_of
from offgrid_cli.figures.curves.variants import Variant, variants_of
from offgrid_cli.figures.curves.x_axis import format_x_axis, has_numeric_x, widen_for_names, x_positions
from offgrid_cli.figures.scores import MAX_PANELS
from offgrid_cli.figures.view import MOST_FIGURES, Drawing, SweptValues, View
from offgrid_cli.types import Real

MARKERS_PER_LONG_CURVE = 25  # A curve with many points gets about this many markers, so that they do not hide it.
GROUP_WIDTH = 0.7  # On an axis of names, which lie 1 apart, the methods above each name take up this width.
PROBABILITY_LIMITS = (-0.03, 1.03)  # They leave room for a marker at 0 or 1.
# The first method is drawn on top, just above Matplotlib's usual level of 2 for lines, and each later one a step lower.
FIRST_METHOD_ZORDER = 2.5
ZORDER_STEP = 0.001


def draw_metric(view: View, name: str) -> Iterator[Drawing]:
    """Yield the figure of the score called `name`, such as "rmse", or several figures if it needs many panels."""
    metric = metrics_of(view.run)[name]
    is_optional = name in ("count", "bias") or name not in METRICS  # Not every run has these scores.
    if is_optional and not np.isfinite(view.rows(view.run.summary)[metric.column].to_numpy(float)).any():
        return
    places = view.places(view.facets)
    pages = [places[start : start + MAX_PANELS] for start in range(0, len(places), MAX_PANELS)]
    if len(pages) > MOST_FIGURES:
        warn(f"only the first {MOST_FIGURES * MAX_PANELS} of {len(places)} panels are drawn. Choose with --where.")
    for number, page in enumerate(pages[:MOST_FIGURES], 1):
        file_name = name if len(pages) == 1 else f"{name}_{number}"
        yield Drawing(file_name, f"{metric.caption}, with 95% intervals.", _draw_figure(view, metric, page))


def _draw_figure(view: View, metric: Metric, places: list[SweptValues]) -> Figure:
    """Return a figure of one score, such as the RMSE, with a panel for each of `places`.

    Each place has the swept values that are fixed in its panel, such as {"array.M": 8}.
    """
    figure, axes = style.panels(len(places), sharex=True, sharey=True)
    widen_for_names(figure, view)
    legend = Legend()
    for panel, place in zip(axes, places, strict=True):
        _draw_panel(panel, view, metric, place, legend)
        panel.set_title(view.describe(place, "\n"))
    _format_y_axis(axes[0], view, metric)  # The other panels share the axes of the first.
    format_x_axis(axes[0], view)
    style.label_axes(axes, view.axis_label(view.x) if view.x else "", metric.label)
    style.legend_below(figure, legend.entries())
    return figure


def _draw_panel(panel: Axes, view: View, metric: Metric, place: SweptValues, legend: Legend) -> None:
    """Draw every method's score in one panel, and the bounds too if the score is an RMSE. Add them to `legend`.

    `place` has the swept values that are fixed in this panel. If a further swept key is drawn as separate lines, each
    of its values is a "variant", and gets its own set of curves.
    """
    for variant in variants_of(view):
        swept_values = place | variant.values
        summary = view.rows(view.run.summary, swept_values)
        if view.x is not None and view.is_numeric(view.x):
            summary = summary.sort_values(view.x)
        _draw_methods(panel, view, metric, summary, variant, legend)
        if metric.column == "rmse_deg":
            draw_bounds(panel, view, direction_bounds(view, swept_values), variant, legend)
        elif metric.column.startswith("rmse_"):
            bounds = coordinate_bounds(summary, metric.suffix, view.run.swept)
            draw_bounds(panel, view, bounds, variant, legend)


def _draw_methods(
    panel: Axes, view: View, metric: Metric, summary: pd.DataFrame, variant: Variant, legend: Legend
) -> None:
    """Draw a curve of each method's score in these rows of the summary, and add the curves to `legend`.

    Vertical bars show the 95% intervals, and marks show where trials failed. `variant` gives the dashes and the label
    for one value of any swept key that is drawn as separate lines.
    """
    for method_index, method in enumerate(view.methods):
        rows = summary[summary["method"] == method.label]
        # A method may never count the sources, or never find their distances.
        is_optional = metric.column == "p_count_correct" or metric not in METRICS.values()
        if len(rows) == 0 or (is_optional and rows[metric.column].isna().all()):
            continue
        x = x_positions(view, rows) + _sideways_shift(view, method_index, variant)
        y = rows[metric.column].to_numpy(float)

        low, high = rows[metric.interval_columns].to_numpy(float).T
        opacity = FAINT_INTERVAL_OPACITY if has_numeric_x(view) else 1
        panel.vlines(x, low, high, color=view.looks[method.label].color, linewidth=INTERVAL_WIDTH, alpha=opacity)
        line = _draw_curve(panel, view, x, y, method_index, variant)
        if view.x is not None:  # Otherwise the x axis names the methods.
            legend.methods[f"{method.label} {variant.number}"] = line, method.title + variant.label_suffix
        mark_failures(panel, x, y, rows["failures"].to_numpy(), legend)


def _sideways_shift(view: View, method_index: int, variant: Variant) -> float:
    """Return how far a method's markers are moved along the x axis, so that the methods stand side by side.

    If nothing is swept, method i stands at x = i. On an axis of numbers, nothing is moved. On an axis of names, the
    width GROUP_WIDTH around each name is split into equal slots, and each curve takes the middle of one slot. A method
    has one curve for each `variant` (value of a swept key that is drawn as separate lines).
    """
    if view.x is None:
        return method_index
    if view.is_numeric(view.x):
        return 0
    num_variants = len(view.places(view.lines))
    num_slots = len(view.methods) * num_variants
    slot = method_index * num_variants + variant.number
    return GROUP_WIDTH * ((slot + 0.5) / num_slots - 0.5)


def _draw_curve(panel: Axes, view: View, x: Real, y: Real, method_index: int, variant: Variant) -> Artist:
    """Draw one method's scores `y` at the positions `x`, and return the Matplotlib line, for use in a legend.

    The markers are joined only if the x axis shows numbers. `variant` may replace the method's usual dashes. Earlier
    methods are drawn on top of later ones.
    """
    look = view.looks[view.methods[method_index].label]
    if has_numeric_x(view):
        line_style = look.line(markevery=max(len(x) // MARKERS_PER_LONG_CURVE, 1), **variant.line_style)
    else:
        line_style = look.line(markevery=1, linestyle="")
    (line,) = panel.plot(x, y, zorder=FIRST_METHOD_ZORDER - method_index * ZORDER_STEP, **line_style)
    return line


def _format_y_axis(panel: Axes, view: View, metric: Metric) -> None:
    """Give the y axis the scale that suits the score. A log scale is used only if some score is above zero."""
    if metric.scale == "probability":
        panel.set_ylim(*PROBABILITY_LIMITS)
    elif metric.scale == "log":
        scores = view.rows(view.run.summary)[metric.column]
        if (scores > 0).any():
            style.log_axis(panel, "y")
