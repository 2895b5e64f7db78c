"""The near field, in which a source has a direction and a distance.

The phases across an array are nearly linear in the inverse distance 1 / r, which is zero for a plane wave. So the
grid is even in it, and offsets and derivatives are along it, as they are along the tangents on the sphere. Locations
still hold the distance itself, which may be infinite.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.spaces.grid import Grid, GridRequest
from offgrid_cli.model.spaces.one_angle import BROADSIDE
from offgrid_cli.model.spaces.product import ProductGrid, ProductSpace
from offgrid_cli.model.spaces.space import Coordinate, LocationParts, Space
from offgrid_cli.types import Real

if TYPE_CHECKING:
    from offgrid_cli.model.arrays import Array

# A default grid of one angle has this many points to a beamwidth, in angle and in distance.
POINTS_PER_BEAM = 4
FEWEST_ANGLES = 180
FEWEST_DISTANCES = 4
MOST_DISTANCES = 10_000  # Only a mistaken span needs more.


def inverse(values: Real) -> Real:
    """Return 1 / values, which turns distances into inverse distances and back. Zero gives infinity."""
    with np.errstate(divide="ignore"):
        return 1 / values


def check_distance_span(nearest: float, farthest: float) -> None:
    """Refuse a span of distances that does not rise from above zero."""
    if not 0 < nearest < farthest:
        raise InputError(
            f"the distances run from {nearest:g} to {farthest:g}. Keep them rising, and above zero. "
            "The array's length is a good start."
        )


def even_in_inverse(nearest: float, farthest: float, count: int) -> Real:
    """Return `count` rising distances from `nearest` to `farthest`, whose inverses are evenly spaced."""
    distances = inverse(np.linspace(1 / nearest, 1 / farthest, count))
    distances[[0, -1]] = nearest, farthest  # without rounding
    return distances


@dataclass(frozen=True)
class SineGrid(Grid):
    """N angles from a line's broadside whose sines are evenly spaced, so that each step is the same share of a beam."""

    @property
    def _sine_span(self) -> tuple[float, float]:
        """The sine of the lowest angle, and the step from one sine to the next."""
        low, high = math.sin(math.radians(self.low)), math.sin(math.radians(self.high))
        return low, (high - low) / self.N

    @cached_property
    def angles(self) -> Real:
        """The angle of each grid point in degrees. Each lies in the middle of its step, so that none is at ±90°."""
        low, step = self._sine_span
        angles: Real = np.degrees(np.arcsin(low + step * (np.arange(self.N) + 0.5)))
        angles.flags.writeable = False
        return angles

    def steps_at(self, locations: Real) -> Real:
        """Return the step between grid points near each angle, in degrees. It grows towards ±90°."""
        _, step = self._sine_span
        return np.asarray(np.degrees(step / np.maximum(np.cos(np.radians(locations)), math.sqrt(step))))

    def nearest(self, directions: Real) -> list[int]:
        """Return the index of the nearest grid point to each angle."""
        low, step = self._sine_span
        return list(((np.sin(np.radians(directions.ravel())) - low) // step).clip(0, self.N - 1).astype(int).tolist())


@dataclass(frozen=True)
class NearFieldGrid(ProductGrid):
    """Every direction at each of several distances, whose inverses are evenly spaced."""

    far_field: Grid
    """The grid of the methods that take every source to be far away."""
    asks_for_distances: bool = True
    """If it is False, all methods are to do that."""

    @classmethod
    def along(cls, directions: Grid, distances: Real, is_line: bool) -> "NearFieldGrid":
        """Make the grid of these `directions` and `distances`. On a line, the angles are spaced evenly in sin θ."""
        first_angle = directions.N, directions.low, directions.high, directions.r
        spaced = SineGrid(*first_angle) if is_line else directions
        return cls(*first_angle, spaced, (tuple(distances.tolist()),), directions)

    @property
    def of_directions(self) -> Grid:
        """The grid of the methods that take every source to be far away."""
        return self.far_field

    @property
    def distance_span(self) -> tuple[float, float]:
        """The smallest and the largest distance of the grid."""
        return self.spans[-1]

    @property
    def num_distances(self) -> int:
        """The number of grid points in each direction."""
        return len(self.other_values[0])

    @property
    def inverse_step(self) -> float:
        """The step in inverse distance between neighbouring grid points."""
        nearest, farthest = self.distance_span
        return (1 / nearest - 1 / farthest) / (self.num_distances - 1)

    def steps_at(self, locations: Real) -> Real:
        """Return the step between grid points near each location, in each angle and in inverse distance."""
        steps = np.full(locations.shape, self.inverse_step)
        steps[..., :-1] = self.direction_grid.steps_at(locations[..., :-1])
        return steps

    def nearest(self, directions: Real) -> list[int]:
        """Return the index of the nearest grid point to each row of `directions`, which is a whole location."""
        steps = np.rint((1 / self.distance_span[0] - 1 / directions[:, -1]) / self.inverse_step)
        first_points = np.array(self.direction_grid.nearest(directions[:, :-1]), int) * self.num_distances
        return list((first_points + steps.clip(0, self.num_distances - 1).astype(int)).tolist())

    def fold(self, angles: Real) -> Real:
        """Bring locations into the grid's spans. A negative distance has come from beyond infinity."""
        locations = angles.copy()
        locations[..., -1] = np.where(angles[..., -1] < 0, np.inf, angles[..., -1])
        return super().fold(locations)


class NearField(ProductSpace):
    """A direction and a distance. A distance of NaN stands for one that a method has not estimated.

    The `units_per_degree` of the coordinate `distance` is a difference of inverse distances. It changes the steering
    vector as much as one degree does.
    """

    kind = "near field"

    def __init__(self, directions: Space, distance: Coordinate) -> None:
        super().__init__(directions, distance)
        self._distance = distance
        self.where = "in the near field"

    def difference(self, first: Real, second: Real) -> Real:
        """Return the offsets from location `second` to `first`: in direction, and then in inverse distance."""
        return super().difference(_with_inverse_distance(first), _with_inverse_distance(second))

    def moved(self, locations: Real, offsets: Real) -> Real:
        """Return the locations after a move by `offsets`, which turn the direction and add to the inverse distance."""
        shape = np.broadcast_shapes(locations.shape, offsets.shape)
        return _with_inverse_distance(super().moved(np.broadcast_to(_with_inverse_distance(locations), shape), offsets))

    def separation(self, first: Real, second: Real) -> Real:
        """Return how far apart two locations are, in degrees. A distance that was not estimated does not count."""
        in_distance = self.difference(first, second)[..., -1] / self._distance.units_per_degree
        return np.asarray(np.hypot(self.distance(first, second), np.nan_to_num(in_distance)))

    def coordinate_errors(self, first: Real, second: Real) -> Real:
        """Return the signed error of `first` against `second` in each angle, and then in distance."""
        with np.errstate(invalid="ignore"):
            errors = super().coordinate_errors(first, second)
        errors[..., -1] = np.where(first[..., -1] == second[..., -1], 0, errors[..., -1])  # Both may be infinite.
        return errors

    @property
    def other_scores(self) -> tuple[Coordinate, ...]:
        """The distance, its inverse, and the position, whose error is the straight line from the truth."""
        unit = self._distance.unit
        return (
            self._distance,
            Coordinate("inverse distance", f"per {unit.removesuffix('s')}"),
            Coordinate("position", unit),
        )

    def other_errors(self, first: Real, second: Real) -> Real:
        """Return the errors of `first` against `second` in distance, in inverse distance and in position."""
        along = self.coordinate_errors(first, second)[..., -1]
        chord = 2 * np.sin(np.radians(self.distance(first, second)) / 2)
        with np.errstate(invalid="ignore"):
            across = np.sqrt(first[..., -1] * second[..., -1]) * chord
        return np.stack([along, self.difference(first, second)[..., -1], np.hypot(along, across)], axis=-1)

    def other_variances(self, locations: Real, variances: Real) -> Real:
        """Return each source's variance in distance, inverse distance and position, from those of its offsets."""
        distances, of_inverse = locations[:, -1], variances[:, -1]
        along = distances**4 * of_inverse
        across = distances**2 * variances[:, :-1].sum(axis=1) * math.radians(1) ** 2
        return np.column_stack([along, of_inverse, along + across])

    def split(self, locations: Real) -> LocationParts:
        """Split locations, a row for each source, into their angles, any elevations, and their distances."""
        return self.of_directions.split(locations[:, :-1])._replace(distances=locations[:, -1])

    def describe(self, location: Real, number_format: str = "g") -> str:
        """Write one location with its units, as in "30° and 2.5 metres"."""
        direction = self.of_directions.describe(location[:-1], number_format)
        return f"{direction} and {self._distance.describe(location[-1], '.4g')}" if location[-1] < np.inf else direction

    def make_grid(self, array: "Array", request: GridRequest) -> Grid:
        """Make a grid whose step is the same share of a beamwidth in distance as in angle."""
        nearest, farthest = request.distance_span or (array.aperture_in_distance_unit, math.inf)
        check_distance_span(nearest, farthest)
        far_field = self.of_directions.make_grid(array.far_field, request)
        is_line = self.of_directions is BROADSIDE
        width_deg = request.high - request.low
        if is_line:  # the width in sin θ, as the same angle at broadside
            width_deg = math.degrees(math.sin(math.radians(request.high)) - math.sin(math.radians(request.low)))

        directions = far_field
        if request.N is None and self.direction_axes == 1:
            points = max(math.ceil(POINTS_PER_BEAM * width_deg / array.beamwidth_deg), FEWEST_ANGLES)
            directions = self.of_directions.make_grid(array.far_field, request._replace(N=points))
        inverse_step = width_deg / directions.N * self._distance.units_per_degree
        count = max(math.ceil((1 / nearest - 1 / farthest) / inverse_step) + 1, FEWEST_DISTANCES)
        if count > MOST_DISTANCES:
            length = self._distance.describe(array.aperture_in_distance_unit, ".3g")
            raise InputError(
                f"a grid from {self._distance.describe(nearest)} would need {count:,} distances, for an array that is "
                f"{length} long. Start it further away, and check the unit of the distances."
            )
        grid = NearFieldGrid.along(directions, even_in_inverse(nearest, farthest, count), is_line)
        return replace(grid, far_field=far_field)


def _with_inverse_distance(locations: Real) -> Real:
    """Return a copy of the locations in which the last coordinate is inverted. Doing so twice restores them."""
    return np.concatenate([locations[..., :-1], inverse(locations[..., -1:])], axis=-1)
