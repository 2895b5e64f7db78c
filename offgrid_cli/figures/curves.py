"""A score against a swept key, or method by method where nothing is swept."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from offgrid_cli.errors import warn
from offgrid_cli.figures import style
from offgrid_cli.figures.tabulate import timed_summary
from offgrid_cli.figures.view import MOST_FIGURES, Drawing, Place, View
from offgrid_cli.folder.run import Run

MOST_PANELS = 12
GUESS_MARGIN = 1.0001  # The Ziv-Zakai bound levels off at the error of a guess, and must not be lost to rounding there.
BOUND_LOOKS: dict[str, tuple[str, dict[str, Any]]] = {
    "stochastic": ("CRLB, stochastic", {"color": "black", "linestyle": style.SOLID, "linewidth": 1.4}),
    "uncorrelated": ("CRLB, uncorrelated", {"color": "black", "linestyle": style.DASHED, "linewidth": 0.9}),
    "ziv-zakai": ("Ziv-Zakai bound", {"color": "0.45", "linestyle": style.DASH_DOT, "linewidth": 1.6}),
    "threshold-prediction": ("Threshold, predicted", {"color": "0.45", "linestyle": style.DOTTED, "linewidth": 1.6}),
}
FAILED: dict[str, Any] = {
    "marker": "o",
    "markersize": 11,
    "markerfacecolor": "none",
    "color": style.FAILURE_COLOUR,
    "linestyle": "",
}

Legend = dict[str, tuple[Artist, str]]


class Metric(NamedTuple):
    column: str
    label: str
    caption: str
    scale: str = "probability"
    unit: str = ""
    """The end of the column's name, which the names of its limits keep."""

    @property
    def limits(self) -> list[str]:
        stem = self.column.removesuffix(self.unit)
        return [f"{stem}_low{self.unit}", f"{stem}_high{self.unit}"]


METRICS = {
    "rmse": Metric("rmse_deg", "RMSE (degrees)", "Root-mean-square error", "log", "_deg"),
    "resolution": Metric("p_resolved", "Probability of resolution", "Probability of resolving every source"),
    "count": Metric("p_count_correct", "Probability of a right count", "Probability of counting the sources right"),
    "median": Metric("median_error_deg", "Median error (degrees)", "Median of the trials' errors", "log", "_deg"),
    "outliers": Metric("p_outlier", "Outlier rate", "Share of trials with an outlier"),
    "bias": Metric("bias_deg", "Bias (degrees)", "Mean signed error", "linear", "_deg"),
}


def metrics_of(run: Run) -> dict[str, Metric]:
    """Return the scores that can be drawn for a run, by name. A coordinate beyond the direction adds its own RMSE."""
    metrics = dict(METRICS)
    for space in run.manifest.spaces:
        for coordinate in space.other_coordinates:
            label, caption = f"RMSE ({coordinate.unit})", f"Root-mean-square error of the {coordinate.name}"
            metrics[f"rmse_{coordinate.name}"] = Metric(
                f"rmse_{coordinate.key}", label, caption, "log", f"_{coordinate.key}"
            )
    return metrics


def draw_metric(view: View, name: str) -> Iterator[Drawing]:
    metric, places = metrics_of(view.run)[name], view.places(view.facets)
    if name in ("count", "bias") and view.rows(view.run.summary)[metric.column].isna().all():
        return
    pages = [places[start : start + MOST_PANELS] for start in range(0, len(places), MOST_PANELS)]
    if len(pages) > MOST_FIGURES:
        warn(f"only the first {MOST_FIGURES * MOST_PANELS} of {len(places)} panels are drawn. Choose with --where.")
    for number, page in enumerate(pages[:MOST_FIGURES], 1):
        figure, axes = style.panels(len(page), sharex=True, sharey=True)
        if view.x and not view.is_numeric(view.x):  # each method needs room within each category
            figure.set_figwidth(
                np.clip(0.075 * len(view.values[view.x]) * len(view.methods), figure.get_figwidth(), 11)
            )
        legend: Legend = {}
        for panel, place in zip(axes, page, strict=True):
            _draw_panel(panel, view, metric, place, legend)
            panel.set_title(view.describe(place, "\n"))
        _scale(axes[0], view, metric)
        style.label_axes(axes, view.axis_label(view.x) if view.x else "", metric.label)
        style.legend_below(
            figure, [legend[key] for key in sorted(legend, key=lambda key: key.partition(" ")[0] != "method")]
        )
        caption = f"{metric.caption}, with 95% intervals."
        yield Drawing(name if len(pages) == 1 else f"{name}_{number}", caption, figure)


def _positions(view: View, rows: pd.DataFrame) -> Any:
    if view.x is None:
        return np.zeros(len(rows))
    if view.is_numeric(view.x):
        return rows[view.x].to_numpy(float)
    return np.array([view.values[view.x].index(value) for value in rows[view.x]], dtype=float)


def _draw_panel(panel: Axes, view: View, metric: Metric, place: Place, legend: Legend) -> None:
    joined = view.x is not None and view.is_numeric(view.x)
    variants = view.places(view.lines)
    for number, variant in enumerate(variants):
        here = view.rows(view.run.summary, place | variant)
        here = here.sort_values(view.x) if joined and view.x else here
        suffix = f", {view.describe(variant)}" if variant else ""
        dashes = {"linestyle": style.DASHES[number % len(style.DASHES)]} if variant else {}
        for index, method in enumerate(view.methods):
            rows = here[here["method"] == method.label]
            x, y = _positions(view, rows), rows[metric.column].to_numpy(float)
            if not len(rows) or (metric.column == "p_count_correct" and np.isnan(y).all()):
                continue
            look = view.looks[method.label].line(**(dashes if joined else {"linestyle": ""}))
            if view.x is None:
                x = x + index
            elif not joined:  # side by side within each category
                x = x + 0.7 * ((index * len(variants) + number + 0.5) / (len(view.methods) * len(variants)) - 0.5)
            low, high = rows[metric.limits].to_numpy(float).T
            panel.vlines(x, low, high, color=look["color"], linewidth=0.7, alpha=0.45 if joined else 1)
            (line,) = panel.plot(
                x, y, markevery=max(len(x) // 25, 1) if joined else 1, zorder=2.5 - index / 1000, **look
            )
            if view.x:
                legend[f"method {method.label} {number}"] = line, method.title + suffix
            _mark_failures(panel, x, y, rows["failures"].to_numpy() > 0, legend)
        if metric.column == "rmse_deg":
            _draw_bounds(panel, view, _bounds_below_a_guess(view, place | variant), suffix, dashes, legend)
        elif metric.column.startswith("rmse_"):
            _draw_bounds(
                panel, view, _bounds_of_coordinate(here, f"crlb{metric.unit}", view.run.swept), suffix, dashes, legend
            )


def _bounds_below_a_guess(view: View, place: Place) -> pd.DataFrame:
    """Return the rows of bounds.csv at a place, with their `value`. A bound that a guess would beat says nothing."""
    bounds = view.rows(view.run.bounds, place)
    guesses = [view.run.manifest.point_at(row).guess for row in bounds.to_dict("records")]  # type: ignore[arg-type]
    return bounds[bounds["rmse_deg"] <= [GUESS_MARGIN * guess for guess in guesses]].rename(
        columns={"rmse_deg": "value"}
    )


def _bounds_of_coordinate(summary: pd.DataFrame, column: str, swept: list[str]) -> pd.DataFrame:
    """Return the summary's bound in this column once for each point, with its name in `bound` and its `value`."""
    rows = summary.dropna(subset=column)
    rows = rows.assign(bound=[model.partition(" ")[0] for model in rows["crlb_model"]], value=rows[column])
    return rows.drop_duplicates([*swept, "bound"])


def _mark_failures(panel: Axes, x: Any, y: Any, failed: Any, legend: Legend) -> None:
    """A ring round a point that leaves trials out, and a cross at the top where every trial failed."""
    if (some := failed & ~np.isnan(y)).any():
        panel.plot(x[some], y[some], **FAILED)
        legend["some failed"] = Line2D([], [], **FAILED), "Some trials failed"
    if (every := failed & np.isnan(y)).any():
        look: dict[str, Any] = {
            "marker": "X",
            "markersize": 7,
            "color": style.FAILURE_COLOUR,
            "linestyle": "",
        }
        panel.plot(x[every], np.ones(every.sum()), transform=panel.get_xaxis_transform(), clip_on=False, **look)
        legend["all failed"] = Line2D([], [], **look), "A method failed in every trial"


def _draw_bounds(
    panel: Axes, view: View, bounds: pd.DataFrame, suffix: str, dashes: dict[str, Any], legend: Legend
) -> None:
    """The deterministic bound is in bounds.csv alone: no estimator here can reach it."""
    for name, (title, own_look) in list(BOUND_LOOKS.items())[: 1 if suffix else None]:
        rows = bounds[bounds["bound"] == name]
        points = [view.run.manifest.point_at(row) for row in rows.to_dict("records")]  # type: ignore[arg-type]
        if not len(rows):
            continue
        x, y, look = _positions(view, rows), rows["value"].to_numpy(float), own_look | dashes
        if view.x is None:
            panel.hlines(y, -0.5, len(view.methods) - 0.5, **look)
        elif view.is_numeric(view.x):
            look |= {"marker": "_", "markersize": 14} if len(rows) == 1 else {}
            every = np.sort(view.values[view.x])  # so that the line breaks where the bound does not exist
            panel.plot(every, pd.Series(y, x).reindex(every), zorder=1.5, **look)
        else:
            panel.hlines(y, x - 0.4, x + 0.4, **look)
        caveat = max((point.bound_caveat for point in points), key=len)
        legend[f"bound {name}{suffix}"] = Line2D([], [], **look), f"{title} {caveat}".strip() + suffix


def _scale(panel: Axes, view: View, metric: Metric) -> None:
    if metric.scale == "log" and (view.rows(view.run.summary)[metric.column] > 0).any():
        style.log_axis(panel, "y")
    elif metric.scale == "probability":
        panel.set_ylim(-0.03, 1.03)
    if view.x is None or not view.is_numeric(view.x):
        names = view.values[view.x] if view.x else [method.title for method in view.methods]
        panel.set_xticks(range(len(names)), names)
        panel.set_xlim(-0.5, len(names) - 0.5)
        for each in panel.figure.axes if sum(map(len, names)) * len(panel.figure.axes) ** 0.5 > 50 else ():
            for text in each.get_xticklabels():
                text.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")
        return
    values = np.sort(view.values[view.x])
    steps = np.diff(values)
    if (
        len(values) > 2
        and values[0] > 0
        and values[-1] >= 8 * values[0]
        and steps[-1] > 3 * steps[0]
        and view.x != "snr_db"
    ):
        style.log_axis(panel, "x")
        if len(values) <= (10 if len(view.facets) == 0 else 5):
            panel.set_xticks(values)
            panel.xaxis.set_minor_locator(NullLocator())
    elif len(values) <= (14 if len(view.facets) == 0 else 6) and len(values) > 1 and steps.min() > np.ptp(values) / 16:
        panel.set_xticks(values)
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: style.plain_number(value)))
    else:
        panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=bool(np.all(values % 1 == 0))))


def draw_tradeoff(view: View) -> Iterator[Drawing]:
    """At up to three points along the x axis, with the other keys at their first values."""
    if len(view.methods) < 2:
        return
    first = {key: values[0] for key, values in view.values.items() if len(values) > 1}
    values = view.values[view.x] if view.x else []
    picked = values if len(values) <= 3 else [values[len(values) // 6], values[len(values) // 2], values[-1]]
    places = [first | {view.x: value} for value in picked] if view.x else [first]
    figure, axes = style.panels(len(places), sharex=True)
    legend: Legend = {}
    for panel, place in zip(axes, places, strict=True):
        rows = view.rows(timed_summary(view.run), place).set_index("method")
        rows = rows[(rows["rmse_deg"] > 0) & (rows["seconds"] > 0)]
        for method in (method for method in view.methods if method.label in rows.index):
            row, look = rows.loc[[method.label]], view.looks[method.label].line(linestyle="", markersize=5.5)
            x, y = 1000 * row["seconds"].to_numpy(float), row["rmse_deg"].to_numpy(float)
            panel.vlines(x, row["rmse_low_deg"], row["rmse_high_deg"], color=look["color"], linewidth=0.7, alpha=0.45)
            legend[f"method {method.label}"] = panel.plot(x, y, **look)[0], method.title
            _mark_failures(panel, x, y, row["failures"].to_numpy() > 0, legend)
        if len(rows) and rows["crlb_deg"].iloc[0] <= view.run.manifest.point_at(view.fixed | place).guess:
            line = panel.axhline(rows["crlb_deg"].iloc[0], color="black", linewidth=1.4, zorder=1.5)
            legend["bound"] = line, f"CRLB, {rows['crlb_model'].iloc[0]}"
        panel.margins(0.1)
        if len(rows):
            style.log_axis(panel, "y")
        panel.set_title(view.describe({view.x: place[view.x]}) if view.x else "")
    if legend:
        figure.suptitle(view.describe(view.fixed | {key: value for key, value in first.items() if key != view.x}))
        style.log_axis(axes[0], "x", sparse=len(axes) > 1)
        style.label_axes(axes, "Time per solve (ms)", "RMSE (degrees)")
        style.legend_below(
            figure, [legend[key] for key in sorted(legend, key=lambda key: not key.startswith("method"))]
        )
        clocks = " Built-in methods go by processor time, and others by the clock."
        caption = "Accuracy against the mean time of a solve, on one core."
        yield Drawing("tradeoff", caption + clocks * bool(view.run.summary["cpu_seconds"].notna().any()), figure)
