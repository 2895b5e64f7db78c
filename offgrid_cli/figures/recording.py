"""The pictures of `offgrid estimate`."""

import numpy as np
from matplotlib.figure import Figure

from offgrid_cli.figures import style
from offgrid_cli.figures.sky_maps import Candidates, sky_maps
from offgrid_cli.figures.spectra import draw_spectrum, mark_angles
from offgrid_cli.types import Real


def spectrum_picture(
    grid: Candidates, label: str, spectrum: Real, doas: Real, method: str, legend: str, title: str
) -> Figure:
    if grid.elevation_span:
        return sky_maps(grid, [(f"{title}\n{legend}", spectrum)], doas, "Estimated directions")
    figure, (panel,) = style.panels(1, 3.2)
    line = draw_spectrum(panel, grid.directions, spectrum, style.LOOKS[method])
    marks = [(mark, "Estimated angles") for mark in mark_angles(panel, doas)[:1]]
    style.label_axes([panel], label, "Power, relative to peak")
    style.legend_below(figure, [(line, legend), *marks])
    panel.set_title(title)
    return figure


def track_picture(grid: Candidates, label: str, points: Real, time_label: str, title: str) -> Figure:
    """`points` has a row of time, power and direction for each source in each window."""
    spans = [(label, grid.span)] + [("Elevation (degrees)", span) for span in [grid.elevation_span] if span]
    figure, axes = style.panels(len(spans), 3.2)
    times, powers, *angles = points.reshape(-1, 2 + len(spans)).T
    levels = 10 * np.log10(np.maximum(powers / (powers.max(initial=0) or 1), 1e-4))
    for panel, (name, span), own in zip(axes, spans, angles, strict=True):
        dots = panel.scatter(times, own, c=levels, s=12, cmap="viridis_r", vmin=min(levels.min(initial=0), -10), vmax=0)
        panel.set(ylim=span, xlabel=time_label, ylabel=name)
    figure.colorbar(dots, ax=axes, label="Power, relative to the strongest (dB)")
    figure.suptitle(title)
    return figure
