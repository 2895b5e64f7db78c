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
        """Return the angles after each is moved by its offset, in degrees."""
        return locations + offsets

    def distance(self, first: Real, second: Real) -> Real:
        """Return the absolute difference between two angles in degrees. For azimuths it is the shorter way around."""
        sizes = np.abs(self.difference(first, second))
        # Locations have a last axis of length 1 for their one coordinate, which is dropped. Plain angles have none.
        return sizes[..., 0] if sizes.shape[-1:] == (1,) else sizes

    def ordered(self, locations: Real) -> Real:
        """Sort a column of angles into ascending order."""
        return np.sort(locations, axis=0)

    def make_grid(self, array: "Array", request: GridRequest) -> Grid:
        """Make an even grid of angles over the requested span. By default the number of points suits the beamwidth."""
        if request.elevation_span:
            raise InputError("this array sees one angle. Leave the elevation span out, or use `array.in_space()`.")
        points = request.N or _default_points(array, request.high - request.low)
        return Grid(points, request.low, request.high, request.offset_limit(points))

    def find_peaks(
        self, spectrum: Real, spectrum_at: SpectrumFunction, grid: Grid, count: int, refine: bool, array: "Array | None"
    ) -> Real:
        """Return the angles of up to `count` of the highest peaks of a spectrum, as an ascending column.

        `spectrum` has a value for each grid point. With `refine`, each peak is moved off the grid to its top, with
        `spectrum_at` to evaluate the spectrum there. If `array` is given and responds alike at both ends of the grid,
        the ends count as neighbours, so that a peak there is not found twice.
        """
        is_closed = grid.is_circular or (array is not None and ends_meet(array, grid))
        angles = grid.angles[np.sort(self.local_maxima(spectrum, grid, is_closed)[:count])]
        if refine:
            angles = _refine_peaks(spectrum_at, angles, grid)
        return angles[:, None]

    def local_maxima(self, values: Real, grid: Grid, is_closed: bool = False) -> Integers:
        """Return the indices of the values that exceed both their neighbours, the highest first.

        Of two equal neighbours, the first counts as higher. If `is_closed`, the first and the last value are
        neighbours. Otherwise each of them only needs to exceed its single neighbour.
        """
        before, after = (values[-1], values[0]) if is_closed else (-np.inf, -np.inf)
        padded = np.concatenate(([before], values, [after]))
        maxima = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
        return maxima[np.argsort(-values[maxima], kind="stable")]

    @abstractmethod
    def principal(self, angles: Real) -> Real:
        """Return each angle in its standard range, such as 10° for an azimuth of 370°, so that angles can be sorted."""

    @abstractmethod
    def to_search_coordinate(self, angle: float) -> float:
        """Convert an angle in degrees to the variable in which to search for it: sin θ on a line, or else radians.

        A plane wave's phase is smooth in that variable, with a slope that never vanishes. In θ itself, the slope on a
        line would vanish at ±90°.
        """

    @abstractmethod
    def from_search_coordinate(self, coordinate: float) -> float:
        """Convert the search variable (sin θ or radians) back to an angle in degrees."""


class Broadside(OneAngle):
    """The angle from the broadside of a line of sensors."""

    __slots__ = ()
    coordinates = (Coordinate("angle", title="Angle from broadside"),)
    whole_span = (-90.0, 90.0)
    is_periodic = False
    where = "on a line"
    convention = "θ from broadside; the sensor at d responds with exp({}j 2π d sin θ / λ)."

    def difference(self, first: Real, second: Real) -> Real:
        """Return `first` − `second` in degrees. Angles from broadside do not wrap around."""
        return first - second

    def principal(self, angles: Real) -> Real:
        """Return the angles unchanged, because each direction has only one angle from broadside."""
        return angles

    def to_search_coordinate(self, angle: float) -> float:
        """Return sin θ for an angle θ in degrees. A plane wave's phase along a line is proportional to sin θ."""
        return math.sin(math.radians(angle))

    def from_search_coordinate(self, coordinate: float) -> float:
        """Return the angle θ in degrees whose sine is `coordinate`."""
        return math.degrees(math.asin(coordinate))

    def __reduce__(self) -> str:
        return "BROADSIDE"  # Pickle only this global's name, so that `is BROADSIDE` holds in a worker process too.


class Azimuth(OneAngle):
    """The angle in the plane of the sensors."""

    __slots__ = ()
    coordinates = (Coordinate("angle", title="Azimuth"),)
    whole_span = (0.0, 360.0)
    is_periodic = True
    where = "in a plane"
    convention = "Azimuth θ, anticlockwise from +x; a sensor responds with exp({}j 2π (x cos θ + y sin θ) / λ)."

    def difference(self, first: Real, second: Real) -> Real:
        """Return `first` − `second` by the shorter way around the circle, from −180° to 180°."""
        return wrap(first - second)

    def principal(self, angles: Real) -> Real:
        """Return each azimuth in the range from 0° to 360°, so that azimuths can be sorted."""
        return angles % 360

    def to_search_coordinate(self, angle: float) -> float:
        """Convert an azimuth from degrees to radians, the variable in which a search for it works."""
        return math.radians(angle)

    def from_search_coordinate(self, coordinate: float) -> float:
        """Convert an azimuth from radians, the variable in which a search for it works, back to degrees."""
        return math.degrees(coordinate)

    def __reduce__(self) -> str:
        return "AZIMUTH"  # Pickle only this global's name, so that `is AZIMUTH` holds in a worker process too.


BROADSIDE = Broadside()
AZIMUTH = Azimuth()


def _default_points(array: "Array", width_deg: float) -> int:
    """Return the default number of grid points for a span of `width_deg` degrees.

    It is PAPERS_POINTS, unless the beam is so narrow that a source could be missed between two points. Then it is a
    multiple of that number which gives a few points for each beamwidth, as far as memory allows.
    """
    beams = width_deg / array.beamwidth_deg
    if beams <= WIDEST_STEP_IN_BEAMS * PAPERS_POINTS:
        return PAPERS_POINTS
    wanted_multiple = math.ceil(POINTS_PER_BEAM * beams / PAPERS_POINTS)
    affordable_points = min(MAX_BYTES / (BYTES_PER_POINT_AND_LAG * array.num_lags), MOST_DEFAULT_POINTS)
    multiple = min(wanted_multiple, int(affordable_points // PAPERS_POINTS))
    return PAPERS_POINTS * max(multiple, 1)


def _refine_peaks(spectrum_at: SpectrumFunction, angles: Real, grid: Grid) -> Real:
    """Move each angle to the top of its peak, by fitting parabolas through ever closer points. Return them sorted.

    The parabolas are fitted to 1 / spectrum, which stays smooth however sharp the peak is. Each is fitted at the angle
    and at ±`width` from it. The angle then moves to the parabola's minimum, but by at most 2 · `width`.
    """
    for width in grid.step * PARABOLA_WIDTHS:
        probes = np.add.outer([-width, 0, width], angles).reshape(-1, 1)
        left, middle, right = 1 / spectrum_at(probes).reshape(3, -1)
        curvature = np.maximum(left - 2 * middle + right, 1e-300)
        # The minimum is (left − right) / (2 curvature) widths away, so this clip limits the move to two widths.
        angles = angles + width * np.clip(left - right, -4 * curvature, 4 * curvature) / (2 * curvature)
    return np.sort(grid.fold(angles))
