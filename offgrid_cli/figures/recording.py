"""The pictures of `offgrid estimate`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from offgrid_cli.figures import style
from offgrid_cli.figures.sky_maps import Axis, Candidates, sky_maps
from offgrid_cli.figures.spectra import draw_spectrum, mark_angles
from offgrid_cli.types import Real


def spectrum_picture(
    grid: Candidates, coordinates: Sequence[Axis], spectrum: Real, doas: Real, method: str, legend: str, title: str
) -> Figure:
    if len(coordinates) == 2:
        return sky_maps(grid, coordinates, [(f"{title}\n{legend}", spectrum)], doas, "Estimated directions")
    figure, (panel,) = style.panels(1, 3.2)
    line = draw_spectrum(panel, grid.locations[:, 0], spectrum, style.LOOKS.get(method, style.LOOKS["bartlett"]))
    marks = [(mark, "Estimated angles") for mark in mark_angles(panel, doas[:, 0])[:1]]
    style.label_axes([panel], coordinates[0].axis_label, "Power, relative to peak")
    style.legend_below(figure, [(line, legend), *marks])
    panel.set_title(title)
    return figure


def track_picture(grid: Candidates, coordinates: Sequence[Axis], points: Real, time_label: str, title: str) -> Figure:
    """`points` has a row of time, power and direction for each source in each window."""
    spans = [(coordinate.axis_label, span) for coordinate, span in zip(coordinates, grid.spans, strict=True)]
    figure, axes = style.panels(len(spans), 3.2)
    times, powers, *angles = points.reshape(-1, 2 + len(spans)).T
    levels = 10 * np.log10(np.maximum(powers / (powers.max(initial=0) or 1), 1e-4))
    for panel, (name, span), own in zip(axes, spans, angles, strict=True):
        dots = panel.scatter(times, own, c=levels, s=12, cmap="viridis_r", vmin=min(levels.min(initial=0), -10), vmax=0)
        panel.set(ylim=span, xlabel=time_label, ylabel=name)
    figure.colorbar(dots, ax=axes, label="Power, relative to the strongest (dB)")
    figure.suptitle(title)
    return figure
