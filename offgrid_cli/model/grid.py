"""The grid of candidate directions."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.errors import InputError
from offgrid_cli.limits import MAX_BYTES
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.directions import SPHERE, wrap
from offgrid_cli.model.lags import count_lags
from offgrid_cli.types import Complex, Integers, Real

USUAL_POINTS = 360
USUAL_SKY_STEP, SKY_POINTS_A_BEAM = 2.0, 4
NEIGHBOURS, NEIGHBOURS_WITHIN = 8, 1.7  # steps
MOST_SKY_POINTS = 5e7  # more than the steering vectors of the smallest array have room for
KEPT_BYTES, CACHED_BYTES = 3e8, 200_000


@dataclass(frozen=True)
class Grid:
    """N angles φ_i = low + i (high − low) / N, each standing for offsets up to ±r, all in degrees."""

    N: int
    low: float
    high: float
    r: float

    @classmethod
    def over(
        cls, array: Array, N: int | None = None, span: tuple[float, float] | None = None, r: float | None = None,
        elevation_span: tuple[float, float] | None = None,
    ) -> "Grid":  # fmt: skip
        """By default the grid spans all that `array` can see, as finely as its aperture needs, and r is half a step."""
        low, high = span or array.space.whole_span
        if not low < high:
            raise InputError(f"the span runs from {low:g} to {high:g}. Put the lower angle first.")
        array.space.check_span(low, high)
        if N is not None and not (isinstance(N, numbers.Real) and N >= 1 and float(N).is_integer()):
            raise InputError(f"N is {N!r}. Give the number of grid points as a whole number, at least 1.")
        if r is not None and not 0 <= r < math.inf:
            raise InputError(f"r is {r!r}. Give the largest offset from a grid point in degrees, at least 0.")
        if array.space is not SPHERE and elevation_span:
            raise InputError("this array sees one angle. Leave the elevation span out, or use `array.in_space()`.")
        N = (_sky_points_for if array.space is SPHERE else _points_for)(array, high - low) if N is None else int(N)
        azimuths = N, float(low), float(high), (high - low) / N / 2 if r is None else r
        if array.space is not SPHERE:
            return cls(*azimuths)
        is_level = array.normal is not None and abs(array.normal[2]) > 1 - 1e-6
        bottom, top = elevation_span or (0 if is_level else -90, 90)
        if not -90 <= bottom < top <= 90:
            raise InputError(f"the elevations run from {bottom:g} to {top:g}. Keep them rising, and within ±90°.")
        step = (high - low) / N
        if (rings := (top - bottom) / step) * N > MOST_SKY_POINTS:
            raise InputError(
                f"points {step:.3g}° apart in azimuth make {rings:,.0f} rings of elevation, and about {rings * N:.2g} "
                f"points in all. The limit is {MOST_SKY_POINTS:.0g}. Lower N, widen the span, or narrow the elevations."
            )
        return SkyGrid(*azimuths, float(bottom), float(top))

    @property
    def size(self) -> int:
        """The number of points."""
        return self.N

    @property
    def directions(self) -> Real:
        """Of the points, as `Array.steering` takes them."""
        return self.angles

    @property
    def span(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def elevation_span(self) -> tuple[float, float] | None:
        return None

    def nearest(self, directions: Real) -> list[int]:
        points = [round((angle - self.low) / self.step) for angle in directions.tolist()]
        return [point % self.N if self.is_circular else min(point, self.N - 1) for point in points]

    @cached_property
    def angles(self) -> Real:
        angles = self.low + (self.high - self.low) * np.arange(self.N) / self.N
        angles.flags.writeable = False
        return angles

    @property
    def step(self) -> float:
        return (self.high - self.low) / self.N

    @property
    def is_circular(self) -> bool:
        """Whether the last point neighbours the first."""
        return self.high - self.low >= 360 - 1e-9

    def fold(self, angles: Real) -> Real:
        """Bring angles into the span: around the circle, or else to the nearer end."""
        if self.is_circular:
            return (angles - self.low) % 360 + self.low
        return np.minimum(np.maximum(angles, self.low), self.high)


@dataclass(frozen=True)
class SkyGrid(Grid):
    """Rings of equal elevation, all points about a step apart. N of them would fill the span at the equator."""

    bottom: float
    top: float

    @property
    def elevation_span(self) -> tuple[float, float]:
        return self.bottom, self.top

    @cached_property
    def _rings(self) -> tuple[Real, Integers]:
        """Each one's elevation and number of points."""
        levels = np.linspace(self.bottom, self.top, math.ceil((self.top - self.bottom) / self.step - 1e-9) + 1)
        widest = np.cos(np.radians(np.maximum(np.abs(levels) - self.step / 2, 0)))
        counts = np.ceil(self.N * widest - 1e-9).astype(int) + (not self.is_circular)
        return levels, np.where(np.abs(levels) == 90, 1, counts)

    @property
    def size(self) -> int:
        return int(self._rings[1].sum())

    @cached_property
    def directions(self) -> Real:
        """A row of azimuth and elevation for each point."""
        levels, counts = self._rings
        rings = [np.linspace(self.low, self.high, count, endpoint=not self.is_circular) for count in counts]
        directions = np.column_stack([np.concatenate(rings), np.repeat(levels, counts)])
        directions.flags.writeable = False
        return directions

    @cached_property
    def angles(self) -> Real:
        """Each point's azimuth."""
        return self.directions[:, 0]

    @property
    def elevations(self) -> Real:
        return self.directions[:, 1]

    @property
    def neighbours(self) -> Integers:
        """For each point, those around it; and itself, to fill the row."""
        return _neighbours(self)

    def nearest(self, directions: Real) -> list[int]:
        return list(_tree(self).query(SPHERE.vectors(directions))[1].tolist())

    def holds(self, directions: Real) -> NDArray[np.bool_]:
        return SPHERE.distance(self.fold(directions), directions) < 1e-9

    def fold(self, angles: Real) -> Real:
        middle = (self.low + self.high) / 2
        azimuths = angles[..., 0] if self.is_circular else middle + wrap(angles[..., 0] - middle)
        return np.stack([super().fold(azimuths), np.clip(angles[..., 1], self.bottom, self.top)], axis=-1)


@lru_cache(maxsize=8)
def _tree(grid: SkyGrid) -> Any:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(SPHERE.vectors(grid.directions))


@lru_cache(maxsize=8)
def _neighbours(grid: SkyGrid) -> Integers:
    tree, reach = _tree(grid), NEIGHBOURS_WITHIN * math.radians(grid.step)
    found = tree.query(tree.data, NEIGHBOURS + 1, distance_upper_bound=reach)[1][:, 1:]
    return np.where(found < grid.size, found, np.arange(grid.size)[:, None])


def _sky_points_for(array: Array, width: float) -> int:
    """A step of 2°, or a whole fraction of that where the beam is narrow."""
    parts = min(math.ceil(SKY_POINTS_A_BEAM * USUAL_SKY_STEP / array.beamwidth_deg), 4)
    return math.ceil(width * parts / USUAL_SKY_STEP)


def _points_for(array: Array, width: float) -> int:
    """The paper's 360 while they are within 0.6 of a beam of each other; else three to a beam, as memory allows."""
    beams = width / array.beamwidth_deg
    if beams <= 0.6 * USUAL_POINTS:
        return USUAL_POINTS
    affordable = min(MAX_BYTES / (2 * 160 * count_lags(array)), 36_000) // USUAL_POINTS
    return USUAL_POINTS * int(max(min(math.ceil(3 * beams / USUAL_POINTS), affordable), 1))


@lru_cache(maxsize=64)
def closes(array: Array, grid: Grid) -> bool:
    """Whether the grid's two ends are one direction to this array, as ±90° are at half-wavelength spacing.

    A peak near one end then spills over to the other, and must not count twice.
    """
    if grid.elevation_span:
        return False
    ends = array.steering([grid.low, grid.high])
    return bool(abs(np.vdot(ends[:, 0], ends[:, 1])) > (1 - 1e-9) * array.size)


@lru_cache(maxsize=8)
def manifold(array: Array, grid: Grid) -> Complex:
    """The array's steering vectors at every grid point."""
    return array.steering(grid.directions)


def manifolds(arrays: tuple[Array, ...], grid: Grid) -> Iterator[tuple[slice, Complex]]:
    """For a few frequencies at a time, F × M × N. They are kept for the next trial, unless that takes too much."""
    each = 16 * arrays[0].size * grid.size
    kept, stride = _kept_manifolds(arrays, grid) if each * len(arrays) <= KEPT_BYTES else None, CACHED_BYTES // each + 1
    for start in range(0, len(arrays), stride):
        part = slice(start, start + stride)
        yield part, np.array([manifold(array, grid) for array in arrays[part]]) if kept is None else kept[part]


@lru_cache(maxsize=4)
def _kept_manifolds(arrays: tuple[Array, ...], grid: Grid) -> Complex:
    if len(arrays) == 1:
        return manifold(arrays[0], grid)[None]
    return np.array([array.steering(grid.directions) for array in arrays])
