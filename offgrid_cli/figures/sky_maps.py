"""Spectra over two coordinates, such as azimuth and elevation."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from offgrid_cli.figures import style
from offgrid_cli.types import Integers, Real

FIGURE_HEIGHT = 2.9  # inches
# The colours reach down to the lowest level of the spectra, within these limits. They are judgements: a wider range
# would spend the colours on deep nulls, and a narrower one would make the ripples of a flat spectrum look like peaks.
MAX_COLOUR_RANGE_DB = 30
MIN_COLOUR_RANGE_DB = 3
LOWEST_RELATIVE_POWER = 1e-30  # This only avoids the logarithm of zero.
IMAGE_ROWS = 360
IMAGE_COLUMNS = 720  # A pixel is then half a degree wide on a full circle.
DEGREE_TICK_STEPS = [1, 2, 3, 6, 10]  # Ticks are one of these times a power of ten apart, such as 30° or 60°.
WIDE_DEGREE_TICK_STEPS = [9, 10]  # for more than half a circle, where they are 90° apart
RING_STYLE: dict[str, Any] = {
    "markersize": 10,
    "markerfacecolor": "none",
    "color": style.FAILURE_COLOUR,
    "clip_on": False,
}
RING_OUTLINE_STYLE: dict[str, Any] = RING_STYLE | {"color": "white", "markeredgewidth": 2.4}


class GridLike(Protocol):
    """What a figure needs of a `Grid`. This package does not import the model."""

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The lowest and the highest value of each coordinate."""

    @property
    def locations(self) -> Real:
        """The grid points, as an array with a row for each point and a column for each coordinate."""

    def nearest(self, locations: Real, /) -> list[int]:
        """Return the index of the grid point that is nearest to each location."""

    def fold(self, locations: Real, /) -> Real:
        """Return the same locations with their angles written as the grid writes them, such as 350° for −10°."""


class CoordinateLike(Protocol):
    """What a figure needs of a `Coordinate`."""

    @property
    def axis_label(self) -> str:
        """The coordinate's name and unit, such as "Elevation (degrees)"."""

    @property
    def is_angle(self) -> bool:
        """Whether the coordinate is in degrees."""


def sky_maps(
    grid: GridLike,
    coordinates: Sequence[CoordinateLike],
    spectra: Sequence[tuple[str, Real]],
    marked: Real,
    marked_label: str,
) -> Figure:
    """Return a figure with a colour map of each spectrum over two coordinates, in dB relative to its peak.

    Each of `spectra` is a title and the power at every grid point. The K × 2 locations in `marked` get a ring, which
    the legend calls `marked_label`.
    """
    figure, axes = style.panels(len(spectra), FIGURE_HEIGHT, sharex=True, sharey=True)
    x_span, y_span = grid.spans
    point_of_pixel = _nearest_point_of_each_pixel(grid)
    levels_db = [10 * np.log10(np.maximum(scaled_to_peak(power), LOWEST_RELATIVE_POWER)) for _, power in spectra]
    lowest_db = float(np.clip(np.nanmin(levels_db), -MAX_COLOUR_RANGE_DB, -MIN_COLOUR_RANGE_DB))
    for panel, (title, _), level_db in zip(axes, spectra, levels_db, strict=True):
        image = panel.imshow(
            level_db[point_of_pixel],
            cmap="Blues",
            origin="lower",
            extent=(*x_span, *y_span),
            aspect="auto",
            vmin=lowest_db,
            vmax=0,
        )
        rings = _draw_rings(panel, grid.fold(marked))
        panel.set(title=title, xlim=x_span, ylim=y_span)
        panel.grid(False)
        _set_degree_ticks(panel, grid, coordinates)
    figure.colorbar(image, ax=axes, label="Power, relative to peak (dB)", aspect=30)
    style.label_axes(axes, coordinates[0].axis_label, coordinates[1].axis_label)
    style.legend_below(figure, [(rings, marked_label)])
    return figure


def scaled_to_peak(power: Real) -> Real:
    """Divide a spectrum by its highest value, ignoring any NaN. A spectrum whose peak is zero stays as it is."""
    peak = np.nanmax(power)
    if peak == 0:
        return power
    return np.asarray(power / peak)


def _nearest_point_of_each_pixel(grid: GridLike) -> Integers:
    """Return an image that covers a grid of two coordinates, with the index of the nearest grid point in each pixel.

    The grid's points need not form a rectangle, so a spectrum cannot be shown as an image directly.
    """
    x_span, y_span = grid.spans
    x, y = np.meshgrid(np.linspace(*x_span, IMAGE_COLUMNS), np.linspace(*y_span, IMAGE_ROWS))
    pixel_locations = np.column_stack([x.ravel(), y.ravel()])
    return np.reshape(grid.nearest(pixel_locations), (IMAGE_ROWS, IMAGE_COLUMNS))


def _draw_rings(panel: Axes, locations: Real) -> Artist:
    """Draw a ring around each location on a map, and return the rings for use in a legend.

    `locations` has a row (x, y) for each ring. A wider white ring is drawn first, so that the ring shows on dark
    colours.
    """
    x, y = locations.T
    panel.plot(x, y, "o", **RING_OUTLINE_STYLE)
    (rings,) = panel.plot(x, y, "o", **RING_STYLE)
    return rings


def _set_degree_ticks(panel: Axes, grid: GridLike, coordinates: Sequence[CoordinateLike]) -> None:
    """On each axis of a map that shows an angle, put the ticks at round angles, such as every 30° or 90°."""
    for axis, coordinate, (low, high) in zip((panel.xaxis, panel.yaxis), coordinates, grid.spans, strict=True):
        if coordinate.is_angle:
            steps = WIDE_DEGREE_TICK_STEPS if high - low > 180 else DEGREE_TICK_STEPS
            axis.set_major_locator(MaxNLocator(5, steps=steps))
