"""The grid of candidate angles."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.limits import MAX_BYTES
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.lags import count_lags
from offgrid_cli.types import Complex, Real

USUAL_POINTS = 360


@dataclass(frozen=True)
class Grid:
    """N angles φ_i = low + i (high − low) / N, each standing for offsets up to ±r, all in degrees."""

    N: int
    low: float
    high: float
    r: float

    @classmethod
    def over(
        cls, array: Array, N: int | None = None, span: tuple[float, float] | None = None, r: float | None = None
    ) -> "Grid":
        """By default the grid spans all that `array` can see, as finely as its aperture needs, and r is half a step."""
        low, high = span or array.space.whole_span
        if not low < high:
            raise InputError(f"the span runs from {low:g} to {high:g}. Put the lower angle first.")
        array.space.check_span(low, high)
        N = _points_for(array, high - low) if N is None else N
        return cls(N, float(low), float(high), (high - low) / N / 2 if r is None else r)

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
    ends = array.steering([grid.low, grid.high])
    return bool(abs(np.vdot(ends[:, 0], ends[:, 1])) > (1 - 1e-9) * array.size)


@lru_cache(maxsize=8)
def manifold(array: Array, grid: Grid) -> Complex:
    """The array's steering vectors at every grid point."""
    return array.steering(grid.angles)
