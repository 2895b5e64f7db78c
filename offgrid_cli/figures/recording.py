"""The pictures of `offgrid estimate`."""

import numpy as np
from matplotlib.figure import Figure

from offgrid_cli.figures import style
from offgrid_cli.figures.spectra import draw_spectrum, mark_angles
from offgrid_cli.types import Real


def spectrum_picture(
    angles: Real, label: str, spectrum: Real, doas: Real, method: str, legend: str, title: str
) -> Figure:
    figure, (panel,) = style.panels(1, 3.2)
    line = draw_spectrum(panel, angles, spectrum, style.LOOKS[method])
    marks = [(mark, "Estimated angles") for mark in mark_angles(panel, doas)[:1]]
    style.label_axes([panel], label, "Power, relative to peak")
    style.legend_below(figure, [(line, legend), *marks])
    panel.set_title(title)
    return figure


def track_picture(span: tuple[float, float], label: str, points: Real, time_label: str, title: str) -> Figure:
    """`points` has a row of time, angle and power for each source in each window."""
    figure, (panel,) = style.panels(1, 3.2)
    times, angles, powers = points.reshape(-1, 3).T
    levels = 10 * np.log10(np.maximum(powers / (powers.max(initial=0) or 1), 1e-4))
    dots = panel.scatter(times, angles, c=levels, s=12, cmap="viridis_r", vmin=min(levels.min(initial=0), -10), vmax=0)
    figure.colorbar(dots, label="Power, relative to the strongest (dB)")
    panel.set(ylim=span, title=title)
    style.label_axes([panel], time_label, label)
    return figure
