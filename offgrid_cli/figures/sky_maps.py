"""Spectra over two coordinates, such as azimuth and elevation."""

import math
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
ROUND_DISTANCES = np.array([1, 2, 5, 3, 1.5, 4, 7])  # times a power of ten; the roundest come first
DECADES_OF_TICKS = 2  # beyond that of the smallest distance
LEAST_TICK_GAP = 0.09  # as a share of the axis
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

    @property
    def distance_span(self) -> tuple[float, float] | None:
        """The smallest and the largest distance, if the last coordinate is one."""

    @property
    def of_directions(self) -> "GridLike":
        """The grid of the directions alone."""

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
    the legend calls `marked_label`. With two angles and a distance, each direction shows its highest value.
    """
    if len(coordinates) == 3:
        grid, coordinates, marked = grid.of_directions, coordinates[:2], marked[:, :2]
        spectra = [(title, np.fmax.reduce(power.reshape(len(grid.locations), -1), axis=1)) for title, power in spectra]
    figure, axes = style.panels(len(spectra), FIGURE_HEIGHT, sharex=True, sharey=True)
    x_span, y_span = _drawn(grid, np.transpose(grid.spans)).T.tolist()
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
        rings = _draw_rings(panel, _drawn(grid, grid.fold(marked)))
        panel.set(title=title, xlim=x_span, ylim=y_span)
        panel.grid(False)
        _set_degree_ticks(panel, grid, coordinates)
        if grid.distance_span:
            _set_distance_ticks(panel, *y_span)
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


def _drawn(grid: GridLike, locations: Real) -> Real:
    """Convert rows of two coordinates to where they are drawn, or back. A distance r is drawn at −1 / r.

    The grid is even in that, and a source that is infinitely far away then has a place.
    """
    if not grid.distance_span:
        return locations
    with np.errstate(divide="ignore"):
        return np.column_stack([locations[:, 0], -1 / locations[:, 1]])


def _set_distance_ticks(panel: Axes, bottom: float, top: float) -> None:
    """Label a y axis that shows −1 / r from `bottom` to `top` with round distances r, as many as have room."""
    ticks = {0.0: "∞"} if top == 0 else {}
    for power in range(math.floor(math.log10(-1 / bottom)) + DECADES_OF_TICKS, -10, -1):
        for distance in ROUND_DISTANCES * 10.0**power:
            has_room = all(abs(tick + 1 / distance) > LEAST_TICK_GAP * (top - bottom) for tick in ticks)
            if bottom <= -1 / distance <= top and has_room:
                ticks[-1 / distance] = f"{distance:g}"
    panel.set_yticks(list(ticks), list(ticks.values()))


def _nearest_point_of_each_pixel(grid: GridLike) -> Integers:
    """Return an image that covers a grid of two coordinates, with the index of the nearest grid point in each pixel.

    The grid's points need not form a rectangle, so a spectrum cannot be shown as an image directly.
    """
    (left, bottom), (right, top) = _drawn(grid, np.transpose(grid.spans))
    x, y = np.meshgrid(np.linspace(left, right, IMAGE_COLUMNS), np.linspace(bottom, top, IMAGE_ROWS))
    pixel_locations = np.column_stack([x.ravel(), y.ravel()])
    return np.reshape(grid.nearest(_drawn(grid, pixel_locations)), (IMAGE_ROWS, IMAGE_COLUMNS))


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
