"""The grid of azimuths and elevations."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.model.spaces.grid import ROUNDING, Grid
from offgrid_cli.model.spaces.space import wrap
from offgrid_cli.model.spaces.unit_vectors import angle_between, to_vectors
from offgrid_cli.types import Integers, Real

# As on a square lattice, a point has eight neighbours. The diagonal ones are √2 steps away, and a little more where
# two rings are staggered; the next points are two steps away.
NEIGHBOURS = 8
NEIGHBOUR_RADIUS_IN_STEPS = 1.7


@dataclass(frozen=True)
class SkyGrid(Grid):
    """Rings of equal elevation, on which all points are about a step apart.

    N points would fill the span of azimuths at the equator. The elevations run from `bottom` to `top`.
    """

    bottom: float
    top: float

    @property
    def elevation_span(self) -> tuple[float, float]:
        """The lowest and the highest elevation of the grid, in degrees."""
        return self.bottom, self.top

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The lower and the upper limit of the azimuths, and then those of the elevations."""
        return [self.span, self.elevation_span]

    @cached_property
    def _rings(self) -> tuple[Real, Integers]:
        """The elevation of each ring of grid points, and the number of points on each ring.

        A ring is a circle of equal elevation. Rings nearer to a pole are shorter, so they need fewer points to keep the
        points about one step apart. A pole has a single point.
        """
        num_rings = math.ceil((self.top - self.bottom) / self.step - ROUNDING) + 1
        elevations = np.linspace(self.bottom, self.top, num_rings)
        # A ring covers a strip one step high. It needs enough points for the strip's longer edge, nearer the equator.
        radii = np.cos(np.radians(np.maximum(np.abs(elevations) - self.step / 2, 0)))
        counts = np.ceil(self.N * radii - ROUNDING).astype(int)
        if not self.is_circular:
            counts += 1  # Both ends of the span get a point.
        is_pole = np.abs(elevations) == 90
        return elevations, np.where(is_pole, 1, counts)

    @property
    def size(self) -> int:
        """The number of grid points, summed over all the rings of equal elevation."""
        return int(self._rings[1].sum())

    @cached_property
    def locations(self) -> Real:
        """A row of azimuth and elevation for each grid point, listed by rings of equal elevation from the lowest up."""
        elevations, counts = self._rings
        rings = [np.linspace(self.low, self.high, count, endpoint=not self.is_circular) for count in counts]
        locations = np.column_stack([np.concatenate(rings), np.repeat(elevations, counts)])
        locations.flags.writeable = False
        return locations

    @property
    def directions(self) -> Real:
        """A row of azimuth and elevation for each grid point, in degrees."""
        return self.locations

    @cached_property
    def angles(self) -> Real:
        """The azimuth of each grid point, in degrees."""
        return self.locations[:, 0]

    @property
    def elevations(self) -> Real:
        """The elevation of each grid point, in degrees."""
        return self.locations[:, 1]

    @property
    def neighbours(self) -> Integers:
        """The indices of the grid points around each point, as a row. A point with too few also lists itself."""
        return _neighbours(self)

    def nearest(self, directions: Real) -> list[int]:
        """Return the index of the nearest grid point to each row of azimuth and elevation."""
        _, indices = _search_tree(self).query(to_vectors(directions))
        return list(indices.tolist())

    def holds(self, directions: Real) -> NDArray[np.bool_]:
        """Return whether each direction lies within the grid's spans of azimuth and elevation.

        `fold` brings a direction into the spans, so it moves only those that lie outside.
        """
        return angle_between(self.fold(directions), directions) < ROUNDING

    def fold(self, angles: Real) -> Real:
        """Bring rows of azimuth and elevation into the grid's spans. An angle outside its span moves to the edge."""
        azimuths, elevations = angles[..., 0], angles[..., 1]
        if not self.is_circular:  # Of the azimuths that are 360° apart, take the one nearest to the span.
            middle = (self.low + self.high) / 2
            azimuths = middle + wrap(azimuths - middle)
        return np.stack([super().fold(azimuths), np.clip(elevations, self.bottom, self.top)], axis=-1)


@lru_cache(maxsize=8)
def _search_tree(grid: SkyGrid) -> Any:
    """Build a k-d tree of the unit vectors towards the grid points, which finds the nearest points quickly."""
    from scipy.spatial import KDTree  # slow to import

    return KDTree(to_vectors(grid.locations))


@lru_cache(maxsize=8)
def _neighbours(grid: SkyGrid) -> Integers:
    """Return the indices of the grid points around each point, as a row of NEIGHBOURS for each point.

    If a point has fewer neighbours, as at an edge, the rest of its row is filled with its own index.
    """
    tree = _search_tree(grid)
    radius = NEIGHBOUR_RADIUS_IN_STEPS * math.radians(grid.step)
    _, indices = tree.query(tree.data, NEIGHBOURS + 1, distance_upper_bound=radius)
    others = indices[:, 1:]  # The nearest is the point itself.
    was_found = others < grid.size  # The tree gives the index `grid.size` for a missing neighbour.
    return np.where(was_found, others, np.arange(grid.size)[:, None])
