"""Spectra over two coordinates, such as azimuth and elevation."""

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
    def spans(self) -> list[tuple[float, float]]: ...
    @property
    def locations(self) -> Real: ...
    def nearest(self, directions: Real) -> list[int]: ...
    def fold(self, angles: Real) -> Real: ...


class Axis(Protocol):
    """What a figure needs of a coordinate."""

    @property
    def axis_label(self) -> str: ...
    @property
    def is_angle(self) -> bool: ...


def sky_maps(
    grid: Candidates, coordinates: Sequence[Axis], spectra: Sequence[tuple[str, Real]], marked: Real, meaning: str
) -> Figure:
    """A panel for each titled spectrum, in dB below its peak, with rings round the `marked` directions."""
    figure, axes = style.panels(len(spectra), 2.9, sharex=True, sharey=True)
    across, upwards = grid.spans
    pixels = np.stack(np.meshgrid(np.linspace(*across, PIXELS[1]), np.linspace(*upwards, PIXELS[0])), axis=-1)
    points = np.reshape(grid.nearest(pixels.reshape(-1, 2)), PIXELS)
    levels = [10 * np.log10(np.maximum(power / (np.nanmax(power) or 1), 1e-30)) for _, power in spectra]
    floor = float(np.clip(np.nanmin(levels), DEEPEST_DB, SHALLOWEST_DB))
    rings: list[Artist] = []
    for panel, (title, _), level in zip(axes, spectra, levels, strict=True):
        extent = (*across, *upwards)
        image = panel.imshow(level[points], "Blues", origin="lower", extent=extent, aspect="auto", vmin=floor, vmax=0)
        look = {"markersize": 10, "markerfacecolor": "none", "color": style.FAILURE_COLOUR, "clip_on": False}
        panel.plot(*grid.fold(marked).T, "o", **look | {"color": "white", "markeredgewidth": 2.4})  # type: ignore[arg-type]
        rings = [*panel.plot(*grid.fold(marked).T, "o", **look)]  # type: ignore[arg-type]
        panel.set(title=title, xlim=extent[:2], ylim=extent[2:])
        panel.grid(False)
        for axis, coordinate, (low, high) in zip((panel.xaxis, panel.yaxis), coordinates, grid.spans, strict=True):
            if coordinate.is_angle:
                axis.set_major_locator(MaxNLocator(5, steps=[9, 10] if high - low > 180 else [1, 2, 3, 6, 10]))
    figure.colorbar(image, ax=axes, label="Power, relative to peak (dB)", aspect=30)
    style.label_axes(axes, coordinates[0].axis_label, coordinates[1].axis_label)
    style.legend_below(figure, [(rings[0], meaning)])
    return figure
