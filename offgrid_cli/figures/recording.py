"""The pictures of `offgrid estimate`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from offgrid_cli.figures import style
from offgrid_cli.figures.sky_maps import CoordinateLike, GridLike, sky_maps
from offgrid_cli.figures.spectra import draw_spectrum, mark_angles
from offgrid_cli.types import Real

FIGURE_HEIGHT = 3.2  # inches
# The colours of a track cover at least 10 dB, so that small changes of power do not look large. They cover at most
# 40 dB, so that one silent window does not make all the others look alike.
MIN_COLOUR_RANGE_DB = 10
LOWEST_RELATIVE_POWER = 1e-4


def spectrum_picture(
    grid: GridLike,
    coordinates: Sequence[CoordinateLike],
    spectrum: Real,
    estimates: Real,
    method_name: str,
    label: str,
    title: str,
) -> Figure:
    """Return a figure of a spectrum with the estimates marked: a curve over one coordinate, or a map over two.

    `spectrum` has a value for each grid point, and `estimates` is sources × coordinates. The curve has the usual colour
    of the method `method_name`, or Bartlett's if that method has none. `label` names it in the figure.
    """
    if len(coordinates) > 1:
        marked_label = "Estimated locations" if grid.distance_span else "Estimated directions"
        return sky_maps(grid, coordinates, [(f"{title}\n{label}", spectrum)], estimates, marked_label)
    figure, (panel,) = style.panels(1, FIGURE_HEIGHT)
    look = style.LOOKS.get(method_name, style.LOOKS["bartlett"])
    line = draw_spectrum(panel, grid.locations[:, 0], spectrum, look._replace(linestyle=style.SOLID))
    legend = [(line, label)]
    marks = mark_angles(panel, estimates[:, 0])
    if marks:
        legend.append((marks[0], "Estimated angles"))
    style.label_axes([panel], coordinates[0].axis_label, "Power, relative to peak")
    style.legend_below(figure, legend)
    panel.set_title(title)
    return figure


def track_picture(
    grid: GridLike, coordinates: Sequence[CoordinateLike], points: Real, time_label: str, title: str
) -> Figure:
    """Return a figure of the estimates against time, coloured by their power, with a panel for each coordinate.

    `points` has a row for each source in each time window of the recording. A row has the time, the power, and then the
    source's coordinates.
    """
    figure, axes = style.panels(len(coordinates), FIGURE_HEIGHT)
    times, powers, *tracks = points.reshape(-1, 2 + len(coordinates)).T
    strongest = powers.max(initial=0)
    if strongest != 0:
        powers = powers / strongest
    levels_db = 10 * np.log10(np.maximum(powers, LOWEST_RELATIVE_POWER))
    lowest_db = min(levels_db.min(initial=0), -MIN_COLOUR_RANGE_DB)
    for panel, coordinate, span, track in zip(axes, coordinates, grid.spans, tracks, strict=True):
        if not coordinate.is_angle:  # A distance may span many decades.
            panel.set_yscale("log")
        dots = panel.scatter(times, track, c=levels_db, s=12, cmap="viridis_r", vmin=lowest_db, vmax=0)
        panel.set(ylim=span if coordinate.is_angle else None, xlabel=time_label, ylabel=coordinate.axis_label)
    figure.colorbar(dots, ax=axes, label="Power, relative to the strongest (dB)")
    figure.suptitle(title)
    return figure
