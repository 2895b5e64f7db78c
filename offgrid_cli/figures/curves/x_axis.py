"""The x axis of a figure of scores. It shows a swept key's numbers or names, or the methods if nothing is swept.

The limits below are judgements of what is legible on a page of a paper.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from offgrid_cli.figures import style
from offgrid_cli.figures.view import View
from offgrid_cli.types import Real

# On an axis of names, the methods stand side by side above each name. These widths are in inches.
WIDTH_PER_MARKER = 0.075
MAX_FIGURE_WIDTH = 11
MAX_LEVEL_CHARACTERS = 50  # About so many fit side by side under a single panel. Longer names are slanted.

# A sweep gets a log axis if its last value and its last step are this many times its first, as in 10, 20, 40, 80.
LOG_AXIS_VALUE_RATIO = 8
LOG_AXIS_STEP_RATIO = 3
# Each swept value gets a tick of its own if there are at most this many. Panels side by side have room for fewer.
MAX_LOG_TICKS = 10
MAX_LOG_TICKS_WITH_FACETS = 5
MAX_LINEAR_TICKS = 14
MAX_LINEAR_TICKS_WITH_FACETS = 6
MIN_TICK_GAP = 1 / 16  # as a fraction of a linear axis. The labels of closer ticks would overlap.


def has_numeric_x(view: View) -> bool:
    """Return whether the x axis shows a swept key whose values are numbers."""
    return view.x is not None and view.is_numeric(view.x)


def x_positions(view: View, rows: pd.DataFrame) -> Real:
    """Return where a table's rows lie on the x axis: at the swept number, or at 0, 1, 2, … for swept names.

    If nothing is swept, all of them lie at 0.
    """
    if view.x is None:
        return np.zeros(len(rows))
    if view.is_numeric(view.x):
        return rows[view.x].to_numpy(float)
    names = view.values[view.x]
    return np.array([names.index(name) for name in rows[view.x]], dtype=float)


def widen_for_names(figure: Figure, view: View) -> None:
    """If the x axis shows swept names, widen the figure so that all methods fit side by side above each name."""
    if view.x is None or view.is_numeric(view.x):
        return
    needed_width = WIDTH_PER_MARKER * len(view.values[view.x]) * len(view.methods)
    figure.set_figwidth(np.clip(needed_width, figure.get_figwidth(), MAX_FIGURE_WIDTH))


def format_x_axis(panel: Axes, view: View) -> None:
    """Choose the scale and the ticks of a panel's x axis, and so of all panels that share that axis.

    The axis shows the values of the swept key `view.x`, or the methods if that is None. If other keys make several
    panels (`view.facets`), the panels are narrower and get fewer ticks.
    """
    if view.x is None:
        _set_name_ticks(panel, [method.title for method in view.methods])
        return
    if not view.is_numeric(view.x):
        _set_name_ticks(panel, view.values[view.x])
        return
    values = np.sort(view.values[view.x])
    if view.x != "snr_db" and _grows_geometrically(values):  # Decibels are logarithmic already.
        _set_log_ticks(panel, values, MAX_LOG_TICKS_WITH_FACETS if view.facets else MAX_LOG_TICKS)
    else:
        _set_linear_ticks(panel, values, MAX_LINEAR_TICKS_WITH_FACETS if view.facets else MAX_LINEAR_TICKS)


def _set_name_ticks(panel: Axes, names: list[str]) -> None:
    """Write names at 0, 1, 2, … on the x axis. If they would overlap, slant them in all panels of the figure."""
    panel.set_xticks(range(len(names)), names)
    panel.set_xlim(-0.5, len(names) - 0.5)
    all_panels = panel.figure.axes
    panels_per_row = len(all_panels) ** 0.5  # roughly
    num_characters = sum(len(name) for name in names)
    if num_characters * panels_per_row > MAX_LEVEL_CHARACTERS:
        for each_panel in all_panels:
            for label in each_panel.get_xticklabels():
                label.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")


def _grows_geometrically(values: Real) -> bool:
    """Return whether ascending values are positive and spread like 10, 20, 40, 80, so that a log axis suits them."""
    if len(values) <= 2 or values[0] <= 0:
        return False
    steps = np.diff(values)
    return bool(values[-1] >= LOG_AXIS_VALUE_RATIO * values[0] and steps[-1] > LOG_AXIS_STEP_RATIO * steps[0])


def _set_log_ticks(panel: Axes, values: Real, max_ticks: int) -> None:
    """Give the x axis a log scale, with a tick at each of the swept `values` if they are few enough."""
    style.log_axis(panel, "x")
    if len(values) <= max_ticks:
        panel.set_xticks(values)
        panel.xaxis.set_minor_locator(NullLocator())


def _set_linear_ticks(panel: Axes, values: Real, max_ticks: int) -> None:
    """Put a tick on the x axis at each of the ascending swept `values`, if their labels fit.

    If there are too many values, or two are too close, Matplotlib puts the ticks at round numbers instead.
    """
    if 1 < len(values) <= max_ticks and np.diff(values).min() > MIN_TICK_GAP * np.ptp(values):
        panel.set_xticks(values)
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: style.plain_number(value)))
    else:
        are_whole_numbers = bool(np.all(values % 1 == 0))
        panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=are_whole_numbers))
