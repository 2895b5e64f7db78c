"""Spaces in which a source has a direction and further coordinates, such as a distance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.spaces.grid import Grid, GridRequest
from offgrid_cli.model.spaces.peak_tops import climb
from offgrid_cli.model.spaces.space import (
    ALIASED_SIMILARITY,
    SAME_TOP_IN_STEPS,
    Coordinate,
    Space,
    SpaceKind,
    SpectrumFunction,
    distinct_peaks,
)
from offgrid_cli.types import Integers, Real

if TYPE_CHECKING:
    from offgrid_cli.model.arrays import Array


def neighbours_along_new_axis(neighbours: Integers, size: int) -> Integers:
    """Extend a table of each point's neighbours, which includes the point itself, by a coordinate with `size` values.

    Point i with value j of the new coordinate gets the index size · i + j.
    """
    along_axis = np.add.outer(np.arange(size), [0, -1, 1]).clip(0, size - 1)
    # The four axes are for i, j, the neighbours of i, and the neighbours of j.
    combined = size * neighbours[:, None, :, None] + along_axis[None, :, None, :]
    return np.asarray(combined.reshape(len(neighbours) * size, -1))


@dataclass(frozen=True)
class ProductGrid(Grid):
    """Every combination of a direction with a value of each other coordinate. The last coordinate changes fastest."""

    direction_grid: Grid
    other_values: tuple[tuple[float, ...], ...]
    """The grid's values of each other coordinate, rising. They need not be evenly spaced."""

    @classmethod
    def of(cls, directions: Grid, other_values: Sequence[Sequence[float]]) -> "ProductGrid":
        """Make the grid of every combination of a direction with a value of each other coordinate, such as distance.

        `other_values` has a rising list of values for each of those other coordinates.
        """
        values = tuple(tuple(map(float, values)) for values in other_values)
        return cls(directions.N, directions.low, directions.high, directions.r, directions, values)

    @property
    def _shape(self) -> tuple[int, ...]:
        """The number of directions, followed by the number of values of each other coordinate."""
        return (self.direction_grid.size, *map(len, self.other_values))

    @property
    def size(self) -> int:
        """The number of grid points: the number of directions times the number of values of each other coordinate."""
        return int(np.prod(self._shape))

    @cached_property
    def locations(self) -> Real:
        """A row for each grid point, with its direction and then its other coordinates. The last changes fastest."""
        direction_index, *other_indices = np.unravel_index(np.arange(self.size), self._shape)
        others = [np.take(values, index) for values, index in zip(self.other_values, other_indices, strict=True)]
        locations = np.column_stack([self.direction_grid.locations[direction_index], *others])
        locations.flags.writeable = False
        return locations

    @cached_property
    def angles(self) -> Real:
        """The first coordinate of each grid point, which is its angle or its azimuth."""
        return self.locations[:, 0]

    @property
    def directions(self) -> Real:
        """The direction of each grid point. A direction is repeated for each combination of the other coordinates."""
        return np.repeat(self.direction_grid.directions, self.size // self.direction_grid.size, axis=0)

    @property
    def of_directions(self) -> Grid:
        """The grid of the directions alone, without any other coordinate such as distance."""
        return self.direction_grid

    @property
    def elevation_span(self) -> tuple[float, float] | None:
        """The lowest and the highest elevation of the grid, or None if a direction is a single angle."""
        return self.direction_grid.elevation_span

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The lowest and the highest value of each coordinate: first the direction's angles, then the others."""
        return [*self.direction_grid.spans, *((values[0], values[-1]) for values in self.other_values)]

    @cached_property
    def neighbours(self) -> Integers:
        """The indices of the grid points around each point, as a row for each point.

        A row includes the diagonal neighbours, and the point itself. The table starts with the directions alone, and is
        extended by one coordinate at a time.
        """
        table = np.column_stack([np.arange(self.direction_grid.size), self.direction_grid.neighbours])
        for values in self.other_values:
            table = neighbours_along_new_axis(table, len(values))
        return table

    def nearest(self, directions: Real) -> list[int]:
        """Return the index of the nearest grid point to each row of `directions`.

        Each row is a whole location: a direction, and then the other coordinates. The nearest direction and the nearest
        value of each other coordinate are found separately.
        """
        first_other = -len(self.other_values)
        indices = [np.array(self.direction_grid.nearest(directions[:, :first_other]), int)]
        for values, given in zip(self.other_values, directions[:, first_other:].T, strict=True):
            midpoints = (np.array(values[1:]) + values[:-1]) / 2
            indices.append(np.searchsorted(midpoints, given))
        return list(np.ravel_multi_index(indices, self._shape).tolist())

    def fold(self, angles: Real) -> Real:
        """Bring locations into the grid's spans. Each row of `angles` is a direction, and then the other coordinates.

        The grid of directions handles the direction. Each other coordinate is clipped to its range.
        """
        first_other = -len(self.other_values)
        lows, highs = np.transpose(self.spans[first_other:])
        directions = self.direction_grid.fold(angles[..., :first_other])
        return np.concatenate([directions, angles[..., first_other:].clip(lows, highs)], axis=-1)

    def steps_at(self, locations: Real) -> Real:
        """Return the distance between grid points near each location, along each coordinate."""
        first_other = -len(self.other_values)  # counted from the end of a location
        steps = np.empty(locations.shape)
        steps[..., :first_other] = self.direction_grid.steps_at(locations[..., :first_other])
        for axis, values in enumerate(self.other_values, first_other):
            steps[..., axis] = np.interp(locations[..., axis], values, np.gradient(values))
        return steps


class ProductSpace(Space):
    """A space of directions with further coordinates, each of which lies on a line.

    A subclass names those coordinates, and says in `grid_values` where to look for sources. A run folder keeps both,
    so that it can be scored and drawn where the subclass is not installed.
    """

    kind: SpaceKind = "other"

    def __init__(self, directions: Space, *others: Coordinate) -> None:
        """Describe locations that have a direction from `directions`, followed by the coordinates `others`."""
        self._directions = directions
        self.coordinates = (*directions.coordinates, *others)
        self.axes = len(self.coordinates)
        self.direction_axes = directions.axes
        self.whole_span = directions.whole_span
        self.is_periodic = directions.is_periodic
        self.where = f"{directions.where} with {' and '.join(coordinate.name for coordinate in others)}"
        self.convention = directions.convention

    def grid_values(self, coordinate: Coordinate, array: "Array") -> Sequence[float]:
        """Return the values at which the grid samples a coordinate that follows the direction, such as a distance.

        A subclass must define this, and return at least two values in rising order.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `grid_values`.")

    @property
    def of_directions(self) -> Space:
        """The set of possible locations with only the direction, and no other coordinate such as distance."""
        return self._directions

    def _parts(self, locations: Real) -> tuple[Real, Real]:
        """Split locations along their last axis, into the direction and the other coordinates."""
        return locations[..., : self.direction_axes], locations[..., self.direction_axes :]

    def difference(self, first: Real, second: Real) -> Real:
        """Return the offsets from location `second` to `first`: in direction, then in each other coordinate."""
        (direction, others), (base_direction, base_others) = self._parts(first), self._parts(second)
        return np.concatenate([self._directions.difference(direction, base_direction), others - base_others], axis=-1)

    def coordinate_errors(self, first: Real, second: Real) -> Real:
        """Return the signed error of `first` against `second` in each angle, and then in each other coordinate."""
        (direction, others), (base_direction, base_others) = self._parts(first), self._parts(second)
        of_direction = self._directions.coordinate_errors(direction, base_direction)
        return np.concatenate([of_direction, others - base_others], axis=-1)

    def moved(self, locations: Real, offsets: Real) -> Real:
        """Return the locations after a move by `offsets`, which turn the direction and add to the other coordinates."""
        (direction, others), (turn, shifts) = self._parts(locations), self._parts(offsets)
        return np.concatenate([self._directions.moved(direction, turn), others + shifts], axis=-1)

    def distance(self, first: Real, second: Real) -> Real:
        """Return the angle in degrees between the directions of two locations. Other coordinates are ignored."""
        return self._directions.distance(self._parts(first)[0], self._parts(second)[0])

    def separation(self, first: Real, second: Real) -> Real:
        """Return how far apart two locations are, with all their coordinates counted, in degrees.

        Each coordinate's difference is converted to degrees by its `units_per_degree`, and the norm is returned.
        """
        scales = [coordinate.units_per_degree for coordinate in self.coordinates]
        return np.asarray(np.linalg.norm(self.difference(first, second) / scales, axis=-1))

    def make_grid(self, array: "Array", request: GridRequest) -> Grid:
        """Make the grid of every combination of a direction with the `grid_values` of each other coordinate."""
        other_values = [self.grid_values(coordinate, array) for coordinate in self.other_coordinates]
        for coordinate, values in zip(self.other_coordinates, other_values, strict=True):
            if len(values) < 2 or not (np.diff(values) > 0).all():
                raise InputError(f"the grid's {coordinate.name}s are not two or more rising values. Make them so.")
        return ProductGrid.of(self._directions.make_grid(array, request), other_values)

    def find_peaks(
        self, spectrum: Real, spectrum_at: SpectrumFunction, grid: Grid, count: int, refine: bool, array: "Array | None"
    ) -> Real:
        """Return the locations of up to `count` of the highest peaks of a spectrum, as rows sorted by first angle.

        `spectrum` has a value for each grid point, and `spectrum_at` evaluates it anywhere. One long peak can have
        several local maxima on the grid. So each maximum is followed uphill to its top, and maxima that reach the same
        top count once. The tops are returned with `refine`, and otherwise the grid points.
        """
        points = self.peak_candidates(spectrum, grid, count)
        tops, _ = climb(spectrum_at, points, self, grid)
        steps = grid.steps_at(tops)
        are_same = np.max(np.abs(self.difference(tops[:, None], tops)) / steps, axis=-1) < SAME_TOP_IN_STEPS
        if array is not None:  # A peak at one end of a line, or on a flat array's horizon, can show opposite to it too.
            are_same |= (self.distance(tops[:, None], tops) > 90) & (array.similarity(tops) > ALIASED_SIMILARITY)
        peaks = tops if refine else points
        return self.ordered(peaks[distinct_peaks(spectrum_at(peaks), are_same, count)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProductSpace) and (self.kind, self.coordinates) == (other.kind, other.coordinates)

    def __hash__(self) -> int:
        return hash(self.coordinates)
