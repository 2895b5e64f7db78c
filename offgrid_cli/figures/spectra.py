"""Spectra against angle."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from offgrid_cli.errors import warn
from offgrid_cli.figures import style
from offgrid_cli.figures.sky_maps import sky_maps
from offgrid_cli.figures.view import Drawing, View
from offgrid_cli.folder.manifest import PointEntry
from offgrid_cli.types import Real

MOST_OVERLAID = 3
VISIBLE = 0.02  # of the peak


def draw_spectra(view: View) -> Iterator[Drawing]:
    """The first trial of each point: overlaid if the methods are few, else a panel each."""
    spectra = view.run.table("spectra", below_trial=1)
    truths = view.run.table("estimates", below_trial=1) if len(spectra) else spectra
    for place, rows in view.each_point(spectra, "spectra"):
        point, truth = view.run.manifest.point_at(place), view.rows(truths, place)
        if point.space.axes > 2:
            warn("spectra over more than two coordinates are not drawn. Their values are in spectra.csv.")
            continue
        figure = _maps(view, rows, truth, point) if point.space.axes == 2 else _curves(view, rows, truth, point)
        figure.suptitle(view.describe(place))
        yield Drawing(view.name_at("spectra", place), "Spectra of the first trial, each scaled to its peak.", figure)


def _maps(view: View, rows: pd.DataFrame, truths: pd.DataFrame, point: PointEntry) -> Figure:
    grid, space = point.candidates, point.space
    spectra = []
    for method in view.methods:
        if len(own := rows[rows["method"] == method.label]):
            power = np.full(grid.size, np.nan)
            power[grid.nearest(own[space.spectrum_columns].to_numpy(float))] = own["power"]
            spectra.append((method.title, power))
    marked = truths[space.columns("true")].drop_duplicates().to_numpy(float)
    meaning = "True locations" if space.other_coordinates else "True directions"
    return sky_maps(grid, space.coordinates, spectra, marked, meaning)


def _curves(view: View, rows: pd.DataFrame, truths: pd.DataFrame, point: PointEntry) -> Figure:
    methods = [method for method in view.methods if method.label in set(rows["method"])]
    overlaid = len(methods) <= MOST_OVERLAID
    figure, axes = style.panels(1 if overlaid else len(methods), 3.0, sharex=True, sharey=True)
    legend: list[tuple[Artist, str]] = []
    for index, method in enumerate(methods):
        own, panel = rows[rows["method"] == method.label].sort_values("angle_deg"), axes[0 if overlaid else index]
        look = view.looks[method.label]
        line = draw_spectrum(panel, own["angle_deg"].to_numpy(), own["power"].to_numpy(), look, overlaid)
        if overlaid:
            legend.append((line, method.title))
        else:
            panel.set_title(method.title)
    angles = (truths["true_deg"].unique() - rows["angle_deg"].min()) % 360 + rows["angle_deg"].min()
    marks = [mark_angles(panel, angles) for panel in axes]
    _zoom(axes[0], rows, angles)
    style.label_axes(axes, point.space.coordinates[0].axis_label, "Power, relative to peak")
    style.legend_below(figure, legend + [(mark, "True angles") for mark in marks[0][:1]])
    return figure


def _zoom(panel: Axes, rows: pd.DataFrame, truths: Real) -> None:
    """Leave out the ends of the span where every spectrum is too low to see."""
    seen = rows.loc[rows["power"] > VISIBLE * rows.groupby("method")["power"].transform("max"), "angle_deg"]
    (first, last), wanted = panel.get_xlim(), np.append(seen, truths)
    margin = max(0.25 * float(np.ptp(wanted)), 0.05 * (last - first))
    panel.set_xlim(max(first, wanted.min() - margin), min(last, wanted.max() + margin))


def draw_spectrum(panel: Axes, angles: Real, power: Real, look: style.Look, dashed: bool = False) -> Artist:
    """Markers go on the main peaks, where they tell curves apart without hiding them."""
    power = power / (np.nanmax(power) or 1)
    peaks = np.flatnonzero((power > 0.25) & (power > np.roll(power, 1)) & (power >= np.roll(power, -1)))
    changes = {} if dashed else {"linestyle": "-"}
    (line,) = panel.plot(angles, power, **look.line(markevery=peaks[:12].tolist(), **changes))
    panel.set(xlim=(angles[0], 2 * angles[-1] - angles[-2]), ylim=(-0.02, 1.06))
    panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 3, 6, 10]))
    return line


def mark_angles(panel: Axes, angles: Iterable[float]) -> list[Artist]:
    return [panel.axvline(angle, **style.TRUTH) for angle in angles]  # type: ignore[arg-type]
