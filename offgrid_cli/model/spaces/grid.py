"""The grid of candidate locations."""

import math
import numbers
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.types import Integers, Real

if TYPE_CHECKING:
    from offgrid_cli.model.arrays import Array

ROUNDING = 1e-9  # Values that differ by less than this, in degrees or in relative terms, are taken to be equal.


class GridRequest(NamedTuple):
    """The arguments of `Grid.over`, after their checks. None asks for the default."""

    N: int | None
    low: float
    high: float
    r: float | None
    elevation_span: tuple[float, float] | None
    distance_span: tuple[float, float] | None = None

    def offset_limit(self, points: int) -> float:
        """Return r, the largest offset from a grid point in degrees, for a grid with this many points.

        It is the requested value, or by default half the step between points.
        """
        return (self.high - self.low) / points / 2 if self.r is None else self.r


@dataclass(frozen=True)
class Grid:
    """N angles φ_i = low + i (high − low) / N, each standing for offsets up to ±r, all in degrees.

    The grids of spaces with more coordinates are subclasses, in which these four fields describe the first angle.
    """

    N: int
    low: float
    high: float
    r: float

    @classmethod
    def over(
        cls,
        array: "Array",
        N: int | None = None,
        span: tuple[float, float] | None = None,
        r: float | None = None,
        elevation_span: tuple[float, float] | None = None,
        distance_span: tuple[float, float] | None = None,
    ) -> "Grid":
        """Make a grid for an array.

        Parameters
        ----------
        array
            The array. What it sees, such as one angle or two, decides the kind of grid.
        N
            The number of points across the span. By default they are as fine as the aperture needs.
        span
            The lowest and the highest angle or azimuth. The default is all that the array can see.
        r
            The largest offset from a grid point, in degrees. The default is half a step.
        elevation_span
            The lowest and the highest elevation, for an array that sees two angles.
        distance_span
            The smallest and the largest distance, for an array from `Array.in_near_field`. The largest may be
            infinite. By default the span starts at the array's aperture, and has no end.
        """
        low, high = span or array.space.whole_span
        if not low < high:
            raise InputError(f"the span runs from {low:g} to {high:g}. Put the lower angle first.")
        if array.space.is_periodic and high - low > 360:
            raise InputError(f"the span covers {high - low:g}°. Keep it within 360°.")
        if not array.space.is_periodic and (low < -90 or high > 90):
            raise InputError("a line array sees -90° to 90° from broadside. Keep the span within that.")
        if N is not None and not (isinstance(N, numbers.Real) and N >= 1 and float(N).is_integer()):
            raise InputError(f"N is {N!r}. Give the number of grid points as a whole number, at least 1.")
        if r is not None and not 0 <= r < math.inf:
            raise InputError(f"r is {r!r}. Give the largest offset from a grid point in degrees, at least 0.")
        if distance_span is not None and array.space.kind != "near field":
            raise InputError(
                "this array sees no distances. Leave the distance span out, or use `array.in_near_field()`."
            )
        request = GridRequest(None if N is None else int(N), float(low), float(high), r, elevation_span, distance_span)
        return array.space.make_grid(array, request)

    @property
    def size(self) -> int:
        """The number of grid points."""
        return self.N

    @cached_property
    def angles(self) -> Real:
        """The angle of each grid point in degrees, evenly spaced from `low` up to but not including `high`."""
        angles = self.low + (self.high - self.low) * np.arange(self.N) / self.N
        angles.flags.writeable = False
        return angles

    @property
    def locations(self) -> Real:
        """The grid points as a matrix, with a row for each point and a column for each coordinate."""
        return self.angles[:, None]

    @property
    def directions(self) -> Real:
        """The angle of each point, or with two angles a row of azimuth and elevation."""
        return self.angles

    @property
    def of_directions(self) -> "Grid":
        """The grid of the directions alone, without any other coordinate."""
        return self

    @property
    def span(self) -> tuple[float, float]:
        """The lower and the upper limit of the grid's angles or azimuths, in degrees."""
        return self.low, self.high

    @property
    def elevation_span(self) -> tuple[float, float] | None:
        """The lowest and the highest elevation. It is None here, because this grid has only one angle."""
        return None

    @property
    def distance_span(self) -> tuple[float, float] | None:
        """The smallest and the largest distance. It is None here, because this grid has only directions."""
        return None

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The lowest and the highest value of each coordinate."""
        return [self.span]

    @property
    def step(self) -> float:
        """The distance between neighbouring angles of the grid, in degrees."""
        return (self.high - self.low) / self.N

    def steps_at(self, locations: Real) -> Real:
        """Return the distance between grid points near each location, along each coordinate.

        It is in the units of `Space.difference`, and has the shape of `locations`.
        """
        return np.full(locations.shape, self.step)

    @property
    def is_circular(self) -> bool:
        """Whether the span is the whole circle, so that the last point is a neighbour of the first."""
        return self.high - self.low >= 360 - ROUNDING

    @property
    def neighbours(self) -> Integers:
        """The indices of the grid points on either side of each point, as a row for each point.

        A point at an end of the grid lists itself in place of the missing neighbour, unless the grid is a full circle.
        """
        around = np.add.outer(np.arange(self.N), [-1, 1])
        return np.asarray(around % self.N if self.is_circular else around.clip(0, self.N - 1))

    def nearest(self, directions: Real) -> list[int]:
        """Return the index of the nearest grid point to each of these locations, which must lie within the span."""
        points = [round((angle - self.low) / self.step) for angle in directions.ravel().tolist()]
        if self.is_circular:
            return [point % self.N for point in points]
        return [min(point, self.N - 1) for point in points]

    def fold(self, angles: Real) -> Real:
        """Bring angles into the grid's span.

        On a full circle, multiples of 360° are added or taken away. Otherwise an angle outside the span moves to the
        nearer end.
        """
        if self.is_circular:
            return (angles - self.low) % 360 + self.low
        return np.minimum(np.maximum(angles, self.low), self.high)


@lru_cache(maxsize=64)
def ends_meet(array: "Array", grid: Grid) -> bool:
    """Return whether the array has the same steering vector at both ends of a grid of one angle.

    That is so for ±90° at half-wavelength spacing. A peak near one end then shows at the other end too, and must not
    count twice.
    """
    if array.space.axes > 1:
        return False
    ends = array.normalised_steering(np.array([[grid.low], [grid.high]]))
    return bool(abs(np.vdot(ends[:, 0], ends[:, 1])) > (1 - ROUNDING) * array.size)
