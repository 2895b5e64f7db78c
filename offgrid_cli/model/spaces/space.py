"""What every space of source locations provides.

A location is P numbers along the last axis of an array, so the locations of K sources are a K × P matrix. The first
one or two coordinates are the direction, in degrees. Any others, such as a distance, follow them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.model.spaces.grid import Grid, GridRequest
from offgrid_cli.types import Integers, Real

if TYPE_CHECKING:
    from offgrid_cli.model.arrays import Array

SAME_TOP_IN_STEPS = 0.25  # Two climbs that end this close have reached one top, as no grid could show two there.
# Two peaks in opposite directions are one source if their steering vectors have this similarity.
ALIASED_SIMILARITY = 0.8

SpaceKind = Literal["one angle", "two angles", "near field", "other"]
"""The terms in which a method declares the spaces that it can search."""

SpectrumFunction = Callable[[Real], Real]
"""Takes N × P locations, and returns the value of a spectrum at each."""


@dataclass(frozen=True)
class Coordinate:
    """One coordinate of a location, with the names under which tables and figures show it."""

    name: str
    """In lower case, such as "elevation" or "distance"."""
    unit: str = "degrees"
    title: str = ""
    """For the axis of a figure, if that is to say more than the name."""
    units_per_degree: float = 1.0
    """When estimates are matched to sources, an error of this size counts as much as one degree of direction."""

    @property
    def is_angle(self) -> bool:
        """Whether this coordinate is an angle in degrees, unlike a distance for example."""
        return self.unit == "degrees"

    @property
    def key(self) -> str:
        """The part of a column's name that stands for this coordinate, such as `elevation_deg` or `distance`."""
        return f"{self.name}_deg" if self.is_angle else self.name.replace(" ", "_")

    @property
    def variable(self) -> str:
        """The name for this coordinate's values for all sources together, such as `elevations_deg` or `distances`."""
        return f"{self.name}s_deg" if self.is_angle else f"{self.name}s"

    @property
    def axis_label(self) -> str:
        """The label for this coordinate on the axis of a figure, such as "Elevation (degrees)"."""
        return f"{self.title or self.name.capitalize()} ({self.unit})"

    @property
    def heading(self) -> str:
        """The heading for this coordinate in a printed table, such as "Elevation (°)"."""
        return f"{self.name.capitalize()} ({'°' if self.is_angle else self.unit})"

    def describe(self, value: float, number_format: str = "g") -> str:
        """Return a value of this coordinate as text with its unit, such as "30°"."""
        return f"{value:{number_format}}°" if self.is_angle else f"{value:{number_format}} {self.unit}"


class LocationParts(NamedTuple):
    """K locations in the form that `Estimate` and `Trial` show to users."""

    doas_deg: Real
    elevations_deg: Real | None = None
    distances: Real | None = None
    other_coordinates: Real | None = None
    """A row for each source, with any other coordinates that follow its direction."""


def join_parts(
    doas_deg: Real, elevations_deg: Real | None, distances: Real | None = None, other_coordinates: Real | None = None
) -> Real:
    """Join the `LocationParts` of some sources into a matrix with a row for each source.

    Parts that are None are left out.
    """
    if elevations_deg is None and distances is None and other_coordinates is None:
        return doas_deg[:, None]
    parts = (doas_deg, elevations_deg, distances, other_coordinates)
    return np.column_stack([part for part in parts if part is not None])


def wrap(difference: Real) -> Real:
    """Bring a difference of azimuths into −180° to 180°. Small differences pass through without rounding."""
    return difference - 360 * np.round(difference / 360)


def distinct_peaks(heights: Real, are_same: NDArray[np.bool_], count: int) -> list[int]:
    """Return the indices of up to `count` peaks, the highest first, with only one peak for each source.

    `are_same[i, j]` says whether peaks i and j belong to the same source. Of such peaks, the highest is kept.
    """
    kept: list[int] = []
    for peak in np.argsort(-heights, kind="stable").tolist():
        if len(kept) < count and not are_same[peak, kept].any():
            kept.append(peak)
    return kept


class Space(ABC):
    """The set of possible source locations."""

    __slots__ = ()  # All arrays share the same few objects, so nobody may write to them.

    kind: SpaceKind
    coordinates: tuple[Coordinate, ...]
    axes: int
    """P, the number of coordinates."""
    direction_axes: int
    """How many of the coordinates make the direction."""
    whole_span: tuple[float, float]
    """All the values that the first angle can take."""
    is_periodic: bool
    """Whether first angles that are 360° apart are the same direction."""
    where: str
    """Completes a sentence such as "Its error is large ...", as "on a line" does."""
    convention: str
    """A sentence on how the angles are measured, with {} for the sign of the phase."""

    @abstractmethod
    def difference(self, first: Real, second: Real) -> Real:
        """Return the offsets that lead from `second` to `first` by the shortest way, one for each coordinate."""

    @abstractmethod
    def moved(self, locations: Real, offsets: Real) -> Real:
        """Return the locations after each is moved by an offset for each coordinate. This undoes `difference`."""

    @abstractmethod
    def distance(self, first: Real, second: Real) -> Real:
        """Return the angle between the directions of two locations, in degrees."""

    @abstractmethod
    def make_grid(self, array: "Array", request: GridRequest) -> Grid:
        """Make the grid of candidate locations, with defaults that suit the array."""

    @abstractmethod
    def find_peaks(
        self, spectrum: Real, spectrum_at: SpectrumFunction, grid: Grid, count: int, refine: bool, array: "Array | None"
    ) -> Real:
        """Return the locations of the highest peaks of a spectrum, as rows sorted by their first angle.

        Parameters
        ----------
        spectrum
            The spectrum's value at each point of `grid`.
        spectrum_at
            A function that evaluates the spectrum at any locations, also between the grid points.
        count
            The most peaks to return. There may be fewer.
        refine
            Whether to return the top of each peak in place of its grid point.
        array
            The array, if the spectrum is that of a single frequency. An array may respond alike at opposite ends of
            the grid, and a peak that shows at both ends must then count once.
        """

    def local_maxima(self, values: Real, grid: Grid, is_closed: bool = False) -> Integers:
        """Return the indices of the grid points whose value exceeds that of all their neighbours, the highest first.

        If two neighbours are equal, the one with the lower index counts as higher. `is_closed` is not used here. It is
        for the override for a single angle, where it says whether the grid's two ends are neighbours.
        """
        own_values, neighbour_values = values[:, None], values[grid.neighbours]
        comes_first = np.arange(grid.size)[:, None] <= grid.neighbours
        wins = (own_values > neighbour_values) | ((own_values == neighbour_values) & comes_first)
        maxima = np.flatnonzero(wins.all(axis=1))
        return maxima[np.argsort(-values[maxima], kind="stable")]

    def peak_candidates(self, spectrum: Real, grid: Grid, count: int) -> Real:
        """Return the grid locations of a spectrum's highest local maxima, from which `count` peaks will be chosen.

        One peak may show as two local maxima, so twice `count` are returned, and two more to spare.
        """
        return grid.locations[self.local_maxima(spectrum, grid)[: 2 * count + 2]]

    def separation(self, first: Real, second: Real) -> Real:
        """Return how far apart two locations are, with all their coordinates counted, in degrees.

        This is the measure by which estimates are matched to sources. By default a location is only a direction, so it
        is the angle between the two.
        """
        return self.distance(first, second)

    def coordinate_errors(self, first: Real, second: Real) -> Real:
        """Return the signed error of `first` against `second`, separately for each coordinate."""
        return self.difference(first, second)

    @property
    def other_scores(self) -> tuple[Coordinate, ...]:
        """What is scored beside the direction, each with an RMSE and a bound. By default, the other coordinates."""
        return self.other_coordinates

    def other_errors(self, first: Real, second: Real) -> Real:
        """Return the error of `first` against `second` in each of `other_scores`, along the last axis."""
        return self.coordinate_errors(first, second)[..., self.direction_axes :]

    def other_variances(self, locations: Real, variances: Real) -> Real:
        """Return each source's variance in each of `other_scores`, from the K × P `variances` of its offsets."""
        return variances[:, self.direction_axes :]

    def ordered(self, locations: Real) -> Real:
        """Sort the rows of `locations` by their first coordinate, which is the angle or the azimuth."""
        return locations[np.argsort(locations[:, 0], kind="stable")]

    def describe(self, location: Real, number_format: str = "g") -> str:
        """Write one location with its units, as in "(30°, 45°)"."""
        values = zip(self.coordinates, np.ravel(location).tolist(), strict=True)
        text = ", ".join(coordinate.describe(value, number_format) for coordinate, value in values)
        return text if self.axes == 1 else f"({text})"

    @property
    def of_directions(self) -> "Space":
        """The set of possible locations with only the direction, and no other coordinate such as distance."""
        return self

    @property
    def other_coordinates(self) -> tuple[Coordinate, ...]:
        """The coordinates of a location that follow its direction, such as a distance. Usually there are none."""
        return self.coordinates[self.direction_axes :]

    def split(self, locations: Real) -> LocationParts:
        """Split locations, a row for each source, into their angles, their elevations and their other coordinates.

        A part that these locations do not have is None. This is the inverse of `join_parts`.
        """
        elevations = locations[:, 1] if self.direction_axes == 2 else None
        others = locations[:, self.direction_axes :] if self.axes > self.direction_axes else None
        return LocationParts(locations[:, 0], elevations, None, others)

    def columns(self, prefix: str) -> list[str]:
        """Return a table's column name for each coordinate, such as `true_deg` and `true_elevation_deg` for "true"."""
        return [f"{prefix}_deg", *(f"{prefix}_{coordinate.key}" for coordinate in self.coordinates[1:])]

    @property
    def spectrum_columns(self) -> list[str]:
        """The names of the columns of spectra.csv that hold a grid point's coordinates."""
        return ["angle_deg", *(coordinate.key for coordinate in self.coordinates[1:])]

    @property
    def variables(self) -> list[str]:
        """The name of each coordinate's values in an export and in JSON."""
        return ["doas_deg", *(coordinate.variable for coordinate in self.coordinates[1:])]

    @property
    def separately_scored(self) -> tuple[Coordinate, ...]:
        """All that gets a separate RMSE, in addition to the RMSE of the direction.

        A direction that is a single angle gets no separate RMSE, which would only repeat `rmse_deg`.
        """
        angles = self.coordinates[: self.direction_axes] if self.direction_axes > 1 else ()
        return (*angles, *self.other_scores)
