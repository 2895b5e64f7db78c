"""The grid of candidate angles."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.arrays import Array
from offgrid_cli.types import Complex, Real


@dataclass(frozen=True)
class Grid:
    """N angles φ_i = low + i (high − low) / N, each standing for offsets up to ±r, all in degrees."""

    N: int
    low: float
    high: float
    r: float

    @classmethod
    def over(
        cls, array: Array, N: int = 360, span: tuple[float, float] | None = None, r: float | None = None
    ) -> "Grid":
        """By default the grid spans all that `array` can see, and r is half a step."""
        low, high = span or array.space.whole_span
        if not low < high:
            raise InputError(f"the span runs from {low:g} to {high:g}. Put the lower angle first.")
        array.space.check_span(low, high)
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
