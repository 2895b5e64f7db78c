"""The space of two angles: azimuth and elevation."""

import math
from typing import TYPE_CHECKING

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.spaces import unit_vectors
from offgrid_cli.model.spaces.grid import Grid, GridRequest
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sky_peaks import climb
from offgrid_cli.model.spaces.space import SAME_TOP_IN_STEPS, Coordinate, Space, SpectrumFunction, distinct_peaks, wrap
from offgrid_cli.types import Real

if TYPE_CHECKING:
    from offgrid_cli.model.arrays import Array

# A default grid has a step of 2°, which gives about 5,000 points on a hemisphere. For a narrow beam the step is divided
# until a beam holds four points, but by four at most, as the number of points grows with the square.
USUAL_STEP_DEG = 2.0
POINTS_PER_BEAM = 4
MOST_DIVISIONS = 4
MOST_POINTS = 5e7  # Even the steering vectors of the smallest array would not fit in memory beyond this.
# Two peaks on opposite sides of the sphere are one source if their steering vectors have this similarity.
ALIASED_SIMILARITY = 0.8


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
        return unit_vectors.offsets_between(first, second)

    def moved(self, locations: Real, offsets: Real) -> Real:
        return unit_vectors.moved(locations, offsets)

    def distance(self, first: Real, second: Real) -> Real:
        return unit_vectors.angle_between(first, second)

    def coordinate_errors(self, first: Real, second: Real) -> Real:
        """Near the zenith, a small step on the sphere is a large error of azimuth."""
        return wrap(first - second)

    def make_grid(self, array: "Array", request: GridRequest) -> Grid:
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
        """A ridge can have several local maxima on the grid, so peaks are told apart by the tops that they lead to."""
        points = self.peak_candidates(spectrum, grid, count)
        tops, heights = climb(spectrum_at, points, grid)
        separations = self.distance(tops[:, None], tops)
        are_same = separations < SAME_TOP_IN_STEPS * grid.step
        if array is not None:  # A peak at one horizon of a flat array can show at the opposite horizon too.
            are_same |= (separations > 90) & (array.similarity(tops) > ALIASED_SIMILARITY)
        if refine:
            return self.ordered(tops[distinct_peaks(heights, are_same, count)])
        heights_on_grid = -np.arange(len(points), dtype=float)  # The points are in order of height already.
        return self.ordered(points[distinct_peaks(heights_on_grid, are_same, count)])

    def __reduce__(self) -> str:
        return "SPHERE"  # A worker process then gets its own single instance.


SPHERE = Sphere()


def _default_points(array: "Array", width_deg: float) -> int:
    """Return how many grid points to put across a span of azimuths at the equator."""
    divisions = min(math.ceil(POINTS_PER_BEAM * USUAL_STEP_DEG / array.beamwidth_deg), MOST_DIVISIONS)
    return math.ceil(width_deg * divisions / USUAL_STEP_DEG)


def _default_elevations(array: "Array") -> tuple[float, float]:
    """A horizontal flat array cannot tell above from below, so it looks upwards only."""
    is_horizontal = array.normal is not None and abs(array.normal[2]) > 1 - 1e-6
    return (0, 90) if is_horizontal else (-90, 90)
