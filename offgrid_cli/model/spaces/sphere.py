"""The space of two angles: azimuth and elevation."""

import math
from typing import TYPE_CHECKING

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.spaces import unit_vectors
from offgrid_cli.model.spaces.grid import Grid, GridRequest
from offgrid_cli.model.spaces.peak_tops import climb
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.space import (
    ALIASED_SIMILARITY,
    SAME_TOP_IN_STEPS,
    Coordinate,
    Space,
    SpectrumFunction,
    distinct_peaks,
    wrap,
)
from offgrid_cli.types import Real

if TYPE_CHECKING:
    from offgrid_cli.model.arrays import Array

# A default grid has a step of 2°, which gives about 5,000 points on a hemisphere. For a narrow beam the step is divided
# until a beam holds four points, but by four at most, as the number of points grows with the square.
USUAL_STEP_DEG = 2.0
POINTS_PER_BEAM = 4
MOST_DIVISIONS = 4
MOST_POINTS = 5e7  # Even the steering vectors of the smallest array would not fit in memory beyond this.
# A flat array is horizontal if the z component of its unit normal exceeds this, which allows a tilt of about 0.08°.
HORIZONTAL_NORMAL_Z = 1 - 1e-6


class Sphere(Space):
    """Azimuth and elevation. Offsets and derivatives are along the tangents east and north, in degrees of arc."""

    __slots__ = ()
    kind = "two angles"
    coordinates = (Coordinate("azimuth"), Coordinate("elevation"))
    axes = 2
    direction_axes = 2
    whole_span = (0.0, 360.0)
    is_periodic = True
    where = "in two angles"
    convention = (
        "Azimuth anticlockwise from +x, and elevation up from the x-y plane; the sensor at p responds with "
        "exp({}j 2π p·u / λ), u = (cos el cos az, cos el sin az, sin el)."
    )

    def difference(self, first: Real, second: Real) -> Real:
        """Return the offsets (east, north), in degrees of arc, that lead from direction `second` to `first`."""
        return unit_vectors.offsets_between(first, second)

    def moved(self, locations: Real, offsets: Real) -> Real:
        """Move each direction along a great circle by its offsets (east, north), which are in degrees of arc."""
        return unit_vectors.moved(locations, offsets)

    def distance(self, first: Real, second: Real) -> Real:
        """Return the great-circle angle in degrees between two directions, each an azimuth and an elevation."""
        return unit_vectors.angle_between(first, second)

    def coordinate_errors(self, first: Real, second: Real) -> Real:
        """Return the plain differences of azimuth and of elevation, `first` − `second`, from −180° to 180°.

        These are not distances on the sphere: near the zenith, a small move makes a large error of azimuth.
        """
        return wrap(first - second)

    def make_grid(self, array: "Array", request: GridRequest) -> Grid:
        """Make a grid of azimuths and elevations, with defaults that suit the array. Refuse one that is too large."""
        width = request.high - request.low
        points = request.N or _default_points(array, width)
        bottom, top = request.elevation_span or _default_elevations(array)
        if not -90 <= bottom < top <= 90:
            raise InputError(f"the elevations run from {bottom:g} to {top:g}. Keep them rising, and within ±90°.")
        step = width / points
        rings = (top - bottom) / step
        if rings * points > MOST_POINTS:
            raise InputError(
                f"points {step:.3g}° apart in azimuth make {rings:,.0f} rings of elevation, and about "
                f"{rings * points:.2g} points in all. The limit is {MOST_POINTS:.0g}. Lower N, widen the span, or "
                "narrow the elevations."
            )
        return SkyGrid(points, request.low, request.high, request.offset_limit(points), float(bottom), float(top))

    def find_peaks(
        self, spectrum: Real, spectrum_at: SpectrumFunction, grid: Grid, count: int, refine: bool, array: "Array | None"
    ) -> Real:
        """Return the directions of up to `count` of the highest peaks of a spectrum, as rows sorted by azimuth.

        `spectrum` has a value for each grid point, and `spectrum_at` evaluates it anywhere. One long peak can have
        several local maxima on the grid. So each maximum is followed uphill to its top, and maxima that reach the same
        top count once. The tops are returned with `refine`, and otherwise the grid points.
        """
        points = self.peak_candidates(spectrum, grid, count)
        tops, heights = climb(spectrum_at, points, self, grid)
        separations = self.distance(tops[:, None], tops)
        are_same = separations < SAME_TOP_IN_STEPS * grid.step
        if array is not None:  # A peak at one horizon of a flat array can show at the opposite horizon too.
            are_same |= (separations > 90) & (array.similarity(tops) > ALIASED_SIMILARITY)
        if refine:
            return self.ordered(tops[distinct_peaks(heights, are_same, count)])
        heights_on_grid = -np.arange(len(points), dtype=float)  # The points are in order of height already.
        return self.ordered(points[distinct_peaks(heights_on_grid, are_same, count)])

    def __reduce__(self) -> str:
        return "SPHERE"  # Pickle only this global's name, so that `is SPHERE` holds in a worker process too.


SPHERE = Sphere()


def _default_points(array: "Array", width_deg: float) -> int:
    """Return the default number of grid points across a span of azimuths, at an elevation of 0°.

    For a narrow beam, the usual step is divided by a whole number, so that a beamwidth holds enough points.
    """
    divisions = min(math.ceil(POINTS_PER_BEAM * USUAL_STEP_DEG / array.beamwidth_deg), MOST_DIVISIONS)
    return math.ceil(width_deg * divisions / USUAL_STEP_DEG)


def _default_elevations(array: "Array") -> tuple[float, float]:
    """Return the lowest and the highest elevation of a default grid.

    A horizontal flat array cannot tell above from below, so its grid covers only the upper half of the sphere.
    """
    is_horizontal = array.normal is not None and abs(array.normal[2]) > HORIZONTAL_NORMAL_Z
    return (0, 90) if is_horizontal else (-90, 90)
