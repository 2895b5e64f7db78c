"""Figures of the methods' spectra: curves against one angle, or maps over two coordinates.

The limits below are judgements of what is legible on a page of a paper.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from offgrid_cli.errors import warn
from offgrid_cli.figures import style
from offgrid_cli.figures.sky_maps import DEGREE_TICK_STEPS, scaled_to_peak, sky_maps
from offgrid_cli.figures.view import Drawing, View
from offgrid_cli.folder.manifest import PointEntry
from offgrid_cli.types import Real

FIGURE_HEIGHT = 3.0  # inches
MAX_CURVES_IN_ONE_PANEL = 3  # With more methods than this, each gets a panel of its own.
POWER_LIMITS = (-0.02, 1.06)  # They leave room for a marker at the peak, which is at 1.
MAX_MARKED_PEAKS = 12
# These two are fractions of a spectrum's highest value.
MIN_MARKED_POWER = 0.25
MIN_VISIBLE_POWER = 0.02
# When a figure zooms in, it keeps the larger of these margins on each side.
MARGIN_OF_VISIBLE_PART = 0.25
MARGIN_OF_WHOLE_SPAN = 0.05


def draw_spectra(view: View) -> Iterator[Drawing]:
    """Yield a figure for each point of the sweep, with the methods' spectra and the true locations in trial 0."""
    all_spectra = view.run.table("spectra", below_trial=1)
    if len(all_spectra) == 0:
        return
    all_estimates = view.run.table("estimates", below_trial=1)  # This table also has the true locations.
    for place, spectra in view.each_point(all_spectra, "spectra"):
        point = view.run.manifest.point_at(place)
        truths = view.rows(all_estimates, place)
        if point.space.axes == 1:
            figure = _draw_curves(view, spectra, truths, point)
        elif point.space.axes == 2 or point.is_near_field:
            figure = _draw_maps(view, spectra, truths, point)
        else:
            warn("spectra over more than two coordinates are not drawn. Their values are in spectra.csv.")
            continue
        figure.suptitle(view.describe(place))
        yield Drawing(view.name_at("spectra", place), "Spectra of the first trial, each scaled to its peak.", figure)


def _draw_maps(view: View, spectra: pd.DataFrame, truths: pd.DataFrame, point: PointEntry) -> Figure:
    """Return a figure with a map of each method's spectrum over two coordinates, with rings at the true locations.

    `spectra` and `truths` are the rows of spectra.csv and estimates.csv for one trial at one `point` of the sweep.
    """
    grid, space = point.candidates, point.space
    titled_spectra = []
    for method in view.methods:
        rows = spectra[spectra["method"] == method.label]
        if len(rows) == 0:
            continue
        grid_indices = grid.nearest(rows[space.spectrum_columns].to_numpy(float))
        power = np.full(grid.size, np.nan)
        power[grid_indices] = rows["power"]
        titled_spectra.append((method.title, power))
    true_locations = truths[space.columns("true")].drop_duplicates().to_numpy(float)
    label = "True locations" if space.other_coordinates else "True directions"
    return sky_maps(grid, space.coordinates, titled_spectra, true_locations, label)


def _draw_curves(view: View, spectra: pd.DataFrame, truths: pd.DataFrame, point: PointEntry) -> Figure:
    """Return a figure of each method's spectrum against the angle, with lines at the true angles.

    `spectra` and `truths` are the rows of spectra.csv and estimates.csv for one trial at one `point` of the sweep. A
    few methods share one panel. If there are many, each gets its own.
    """
    labels_with_spectrum = set(spectra["method"])
    methods = [method for method in view.methods if method.label in labels_with_spectrum]
    share_one_panel = len(methods) <= MAX_CURVES_IN_ONE_PANEL
    figure, axes = style.panels(1 if share_one_panel else len(methods), FIGURE_HEIGHT, sharex=True, sharey=True)
    legend: list[tuple[Artist, str]] = []
    for index, method in enumerate(methods):
        rows = spectra[spectra["method"] == method.label].sort_values("angle_deg")
        angles, power = rows["angle_deg"].to_numpy(), rows["power"].to_numpy()
        look = view.looks[method.label]
        if share_one_panel:
            legend.append((draw_spectrum(axes[0], angles, power, look), method.title))
        else:
            draw_spectrum(axes[index], angles, power, look._replace(linestyle=style.SOLID))
            axes[index].set_title(method.title)

    first_angle = spectra["angle_deg"].min()
    true_angles = (truths["true_deg"].unique() - first_angle) % 360 + first_angle  # −10° is 350° on a grid from 0°.
    for panel in axes:
        marks = mark_angles(panel, true_angles)
    if marks:
        legend.append((marks[0], "True angles"))
    _zoom_to_visible_part(axes[0], spectra, true_angles)
    style.label_axes(axes, point.space.coordinates[0].axis_label, "Power, relative to peak")
    style.legend_below(figure, legend)
    return figure


def _zoom_to_visible_part(panel: Axes, spectra: pd.DataFrame, true_angles: Real) -> None:
    """Cut off the ends of the x axis where there is no source and every method's spectrum is too low to see."""
    peak_of_method = spectra.groupby("method")["power"].transform("max")
    is_visible = spectra["power"] > MIN_VISIBLE_POWER * peak_of_method
    angles_to_show = np.append(spectra.loc[is_visible, "angle_deg"], true_angles)
    left, right = panel.get_xlim()
    margin = max(MARGIN_OF_VISIBLE_PART * float(np.ptp(angles_to_show)), MARGIN_OF_WHOLE_SPAN * (right - left))
    panel.set_xlim(max(left, angles_to_show.min() - margin), min(right, angles_to_show.max() + margin))


def draw_spectrum(panel: Axes, angles: Real, power: Real, look: style.Look) -> Artist:
    """Draw a spectrum, scaled to its peak, against the ascending angles of its grid. Return the drawn line.

    `look` has the method's colour, marker and dashes. Markers are put only on the high peaks, which is enough to tell
    several curves apart without hiding them.
    """
    power = scaled_to_peak(power)
    is_local_maximum = (power > np.roll(power, 1)) & (power >= np.roll(power, -1))
    main_peaks = np.flatnonzero(is_local_maximum & (power > MIN_MARKED_POWER))
    (line,) = panel.plot(angles, power, **look.line(markevery=main_peaks[:MAX_MARKED_PEAKS].tolist()))
    end_of_span = 2 * angles[-1] - angles[-2]  # A grid's span ends one step after its last point.
    panel.set(xlim=(angles[0], end_of_span), ylim=POWER_LIMITS)
    panel.xaxis.set_major_locator(MaxNLocator(6, steps=DEGREE_TICK_STEPS))
    return line


def mark_angles(panel: Axes, angles: Iterable[float]) -> list[Artist]:
    """Draw a dotted vertical line at each angle, and return the lines."""
    return [panel.axvline(angle, **style.TRUTH) for angle in angles]  # type: ignore[arg-type]
