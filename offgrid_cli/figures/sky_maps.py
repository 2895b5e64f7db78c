"""Spectra against azimuth and elevation."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from offgrid_cli.figures import style
from offgrid_cli.types import Real

DEEPEST_DB, SHALLOWEST_DB = -30, -3
PIXELS = (360, 720)


class Candidates(Protocol):
    """What a figure needs of a grid."""

    @property
    def span(self) -> tuple[float, float]: ...
    @property
    def elevation_span(self) -> tuple[float, float] | None: ...
    @property
    def directions(self) -> Real: ...
    def nearest(self, directions: Real) -> list[int]: ...
    def fold(self, angles: Real) -> Real: ...


def sky_maps(grid: Candidates, spectra: Sequence[tuple[str, Real]], marked: Real, meaning: str) -> Figure:
    """A panel for each titled spectrum, in dB below its peak, with rings round the `marked` directions."""
    figure, axes = style.panels(len(spectra), 2.9, sharex=True, sharey=True)
    assert grid.elevation_span is not None
    elevations = np.linspace(*grid.elevation_span, PIXELS[0])
    pixels = np.stack(np.meshgrid(np.linspace(*grid.span, PIXELS[1]), elevations), axis=-1)
    points = np.reshape(grid.nearest(pixels.reshape(-1, 2)), PIXELS)
    levels = [10 * np.log10(np.maximum(power / (np.nanmax(power) or 1), 1e-30)) for _, power in spectra]
    floor = float(np.clip(np.nanmin(levels), DEEPEST_DB, SHALLOWEST_DB))
    rings: list[Artist] = []
    for panel, (title, _), level in zip(axes, spectra, levels, strict=True):
        extent = (*grid.span, *grid.elevation_span)
        image = panel.imshow(level[points], "Blues", origin="lower", extent=extent, aspect="auto", vmin=floor, vmax=0)
        look = {"markersize": 10, "markerfacecolor": "none", "color": style.FAILURE_COLOUR, "clip_on": False}
        panel.plot(*grid.fold(marked).T, "o", **look | {"color": "white", "markeredgewidth": 2.4})  # type: ignore[arg-type]
        rings = [*panel.plot(*grid.fold(marked).T, "o", **look)]  # type: ignore[arg-type]
        panel.set(title=title, xlim=extent[:2], ylim=extent[2:])
        panel.grid(False)
        for axis, (low, high) in ((panel.xaxis, grid.span), (panel.yaxis, grid.elevation_span)):
            axis.set_major_locator(MaxNLocator(5, steps=[9, 10] if high - low > 180 else [1, 2, 3, 6, 10]))
    figure.colorbar(image, ax=axes, label="Power, relative to peak (dB)", aspect=30)
    style.label_axes(axes, "Azimuth (degrees)", "Elevation (degrees)")
    style.legend_below(figure, [(rings[0], meaning)])
    return figure
