"""The spaces of a single angle: from the broadside of a line, or all around in a plane."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.limits import MAX_BYTES
from offgrid_cli.model.spaces.grid import Grid, GridRequest, ends_meet
from offgrid_cli.model.spaces.space import Coordinate, Space, SpectrumFunction, wrap
from offgrid_cli.types import Integers, Real

if TYPE_CHECKING:
    from offgrid_cli.model.arrays import Array

PAPERS_POINTS = 360  # The paper's N. A default grid has a whole multiple of it.
WIDEST_STEP_IN_BEAMS = 0.6  # With the paper's points further apart than this, a source can fall between two of them.
POINTS_PER_BEAM = 3  # of a default grid that is finer than the paper's
MOST_DEFAULT_POINTS = 36_000
# Building the paper's dictionary takes 160 bytes for each point and lag. A default grid leaves as much again to spare.
BYTES_PER_POINT_AND_LAG = 2 * 160
# The half-widths of the parabolas that refine a peak, in grid steps. The last leaves an error far below any bound.
PARABOLA_WIDTHS = np.array([1, 0.2, 0.02, 0.001])


class OneAngle(Space):
    """What the two spaces of a single angle share."""

    __slots__ = ()
    kind = "one angle"
    axes = 1
    direction_axes = 1

    def moved(self, locations: Real, offsets: Real) -> Real:
        return locations + offsets

    def distance(self, first: Real, second: Real) -> Real:
        sizes = np.abs(self.difference(first, second))
        # Plain angles, which have no axis of coordinates, are accepted too.
        return sizes[..., 0] if sizes.shape[-1:] == (1,) else sizes

    def ordered(self, locations: Real) -> Real:
        return np.sort(locations, axis=0)

    def make_grid(self, array: "Array", request: GridRequest) -> Grid:
        if request.elevation_span:
            raise InputError("this array sees one angle. Leave the elevation span out, or use `array.in_space()`.")
        points = request.N or _default_points(array, request.high - request.low)
        return Grid(points, request.low, request.high, request.offset_limit(points))

    def find_peaks(
        self, spectrum: Real, spectrum_at: SpectrumFunction, grid: Grid, count: int, refine: bool, array: "Array | None"
    ) -> Real:
        is_closed = grid.is_circular or (array is not None and ends_meet(array, grid))
        angles = grid.angles[np.sort(self.local_maxima(spectrum, grid, is_closed)[:count])]
        if refine:
            angles = _refine_peaks(spectrum_at, angles, grid)
        return angles[:, None]

    def local_maxima(self, values: Real, grid: Grid, is_closed: bool = False) -> Integers:
        """The first and the last point are neighbours if `is_closed`. Otherwise each can be a maximum by itself."""
        before, after = (values[-1], values[0]) if is_closed else (-np.inf, -np.inf)
        padded = np.concatenate(([before], values, [after]))
        maxima = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
        return maxima[np.argsort(-values[maxima], kind="stable")]

    @abstractmethod
    def principal(self, angles: Real) -> Real:
        """Return the one value that stands for each direction, by which directions can be sorted."""

    @abstractmethod
    def coordinate(self, angle: float) -> float:
        """Convert degrees to a variable in which a plane wave's phase is smooth, with a slope that never vanishes."""

    @abstractmethod
    def angle(self, coordinate: float) -> float:
        """Convert the result of `coordinate` back to degrees."""


class Broadside(OneAngle):
    """The angle from the broadside of a line of sensors."""

    __slots__ = ()
    coordinates = (Coordinate("angle", title="Angle from broadside"),)
    whole_span = (-90.0, 90.0)
    is_periodic = False
    where = "on a line"
    convention = "θ from broadside; the sensor at d responds with exp({}j 2π d sin θ / λ)."

    def difference(self, first: Real, second: Real) -> Real:
        return first - second

    def principal(self, angles: Real) -> Real:
        return angles

    def coordinate(self, angle: float) -> float:
        return math.sin(math.radians(angle))

    def angle(self, coordinate: float) -> float:
        return math.degrees(math.asin(coordinate))

    def __reduce__(self) -> str:
        return "BROADSIDE"  # A worker process then gets its own single instance.


class Azimuth(OneAngle):
    """The angle in the plane of the sensors."""

    __slots__ = ()
    coordinates = (Coordinate("angle", title="Azimuth"),)
    whole_span = (0.0, 360.0)
    is_periodic = True
    where = "in a plane"
    convention = "Azimuth θ, anticlockwise from +x; a sensor responds with exp({}j 2π (x cos θ + y sin θ) / λ)."

    def difference(self, first: Real, second: Real) -> Real:
        return wrap(first - second)

    def principal(self, angles: Real) -> Real:
        return angles % 360

    def coordinate(self, angle: float) -> float:
        return math.radians(angle)

    def angle(self, coordinate: float) -> float:
        return math.degrees(coordinate)

    def __reduce__(self) -> str:
        return "AZIMUTH"


BROADSIDE = Broadside()
AZIMUTH = Azimuth()


def _default_points(array: "Array", width_deg: float) -> int:
    """Return the paper's number of grid points, or a multiple of it if the beam is narrow and memory allows."""
    beams = width_deg / array.beamwidth_deg
    if beams <= WIDEST_STEP_IN_BEAMS * PAPERS_POINTS:
        return PAPERS_POINTS
    wanted_multiple = math.ceil(POINTS_PER_BEAM * beams / PAPERS_POINTS)
    affordable_points = min(MAX_BYTES / (BYTES_PER_POINT_AND_LAG * array.num_lags), MOST_DEFAULT_POINTS)
    multiple = min(wanted_multiple, int(affordable_points // PAPERS_POINTS))
    return PAPERS_POINTS * max(multiple, 1)


def _refine_peaks(spectrum_at: SpectrumFunction, angles: Real, grid: Grid) -> Real:
    """Move each angle to the top of its peak, by fitting parabolas through ever closer points. Returns them sorted.

    The parabolas are fitted to 1 / spectrum, which stays smooth however sharp the peak is. A step goes at most twice as
    far as its parabola's outer points.
    """
    for width in grid.step * PARABOLA_WIDTHS:
        probes = np.add.outer([-width, 0, width], angles).reshape(-1, 1)
        left, middle, right = 1 / spectrum_at(probes).reshape(3, -1)
        curvature = np.maximum(left - 2 * middle + right, 1e-300)
        angles = angles + width * np.clip(left - right, -4 * curvature, 4 * curvature) / (2 * curvature)
    return np.sort(grid.fold(angles))
