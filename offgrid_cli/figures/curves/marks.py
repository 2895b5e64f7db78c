"""What the figures of scores share: the legend, the look of intervals, and the marks for failed trials."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from offgrid_cli.figures import style
from offgrid_cli.types import Real

INTERVAL_WIDTH = 0.7  # of the vertical bar that shows a 95% interval, in points
FAINT_INTERVAL_OPACITY = 0.45  # for bars that may lie on top of each other
BOUND_ZORDER = 1.5  # Matplotlib draws lines at 2, so a bound lies behind the methods' curves.
SOME_FAILED_STYLE: dict[str, Any] = {
    "marker": "o",
    "markersize": 11,
    "markerfacecolor": "none",
    "color": style.FAILURE_COLOUR,
    "linestyle": "",
}
ALL_FAILED_STYLE: dict[str, Any] = {"marker": "X", "markersize": 7, "color": style.FAILURE_COLOUR, "linestyle": ""}


@dataclass
class Legend:
    """The (line, label) entries of a legend. Each is stored under a key, so that it shows once for all panels."""

    methods: dict[str, tuple[Artist, str]] = field(default_factory=dict)
    others: dict[str, tuple[Artist, str]] = field(default_factory=dict)
    """The bounds, and the marks for failed trials."""

    def entries(self) -> list[tuple[Artist, str]]:
        """Return the legend's (line, label) entries, with the methods first."""
        return [*self.methods.values(), *self.others.values()]


def mark_failures(panel: Axes, x: Real, y: Real, num_failures: Real, legend: Legend) -> None:
    """Mark those points (x, y) of a curve at which trials failed, and add the marks to the legend.

    A point gets a ring if some trials failed. If all failed, its y is NaN, and it gets a cross at the top of the panel.
    """
    some_failed = (num_failures > 0) & ~np.isnan(y)
    if some_failed.any():
        panel.plot(x[some_failed], y[some_failed], **SOME_FAILED_STYLE)
        legend.others["some failed"] = Line2D([], [], **SOME_FAILED_STYLE), "Some trials failed"
    all_failed = (num_failures > 0) & np.isnan(y)
    if all_failed.any():
        top = np.ones(all_failed.sum())  # The transform below measures y as a fraction of the panel's height.
        panel.plot(x[all_failed], top, transform=panel.get_xaxis_transform(), clip_on=False, **ALL_FAILED_STYLE)
        legend.others["all failed"] = Line2D([], [], **ALL_FAILED_STYLE), "A method failed in every trial"
