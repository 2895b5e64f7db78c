"""The space that directions lie in: all that differs between a line's angles, a plane's and the sphere's.

One direction is a number, or on the sphere a pair of azimuth and elevation along a last axis.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.types import Real


def wrap(difference: Real) -> Real:
    """A difference of azimuths, taken the short way round. Small ones pass through unrounded."""
    return difference - 360 * np.round(difference / 360)


class Space(ABC):
    __slots__ = ()  # every array shares these objects, so none may be written to

    name: str
    """As manifest.json has it."""
    label: str
    """For a figure's axis."""
    setting: str
    """As in "its error on a line"."""
    whole_span: tuple[float, float]
    turns: bool
    """Whether angles 360° apart are one direction."""
    response: str
    """How angles are measured, with {} for the sign of the phase."""
    axes: int = 1
    """How many angles make a direction."""

    @abstractmethod
    def difference(self, first: Real, second: Real) -> Real:
        """first − second, the short way, along the tangents at the second."""

    def distance(self, first: Real, second: Real) -> Real:
        return np.abs(self.difference(first, second))

    def moved(self, directions: Real, offsets: Real) -> Real:
        return directions + offsets

    def ordered(self, directions: Real) -> Real:
        return np.sort(directions)

    def describe(self, direction: Real, form: str = "g") -> str:
        return f"{direction:{form}}°"

    @abstractmethod
    def principal(self, angles: Real) -> Real:
        """One number for each direction, by which directions sort."""

    @abstractmethod
    def check_span(self, low: float, high: float) -> None: ...

    @abstractmethod
    def coordinate(self, angle: float) -> float:
        """What a search moves along: the response is smooth in it, and its slope never vanishes."""

    @abstractmethod
    def angle(self, coordinate: float) -> float:
        """The inverse of `coordinate`."""

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return space_named, (self.name,)


class Broadside(Space):
    """The angle from a line's broadside."""

    __slots__ = ()
    name, label, whole_span, turns = "broadside", "Angle from broadside (degrees)", (-90.0, 90.0), False
    setting = "on a line"
    response = "θ from broadside; the sensor at d responds with exp({}j 2π d sin θ / λ)."

    def difference(self, first: Real, second: Real) -> Real:
        return first - second

    def principal(self, angles: Real) -> Real:
        return angles

    def check_span(self, low: float, high: float) -> None:
        if low < -90 or high > 90:
            raise InputError("a line array sees -90° to 90° from broadside. Keep the span within that.")

    def coordinate(self, angle: float) -> float:
        return math.sin(math.radians(angle))

    def angle(self, coordinate: float) -> float:
        return math.degrees(math.asin(coordinate))


class Azimuth(Space):
    """The angle in an array's own plane."""

    __slots__ = ()
    name, label, whole_span, turns = "azimuth", "Azimuth (degrees)", (0.0, 360.0), True
    setting = "in a plane"
    response = "Azimuth θ, anticlockwise from +x; a sensor responds with exp({}j 2π (x cos θ + y sin θ) / λ)."

    def difference(self, first: Real, second: Real) -> Real:
        return wrap(first - second)

    def principal(self, angles: Real) -> Real:
        return angles % 360

    def check_span(self, low: float, high: float) -> None:
        if high - low > 360:
            raise InputError(f"the span covers {high - low:g}°. Keep it within 360°.")

    def coordinate(self, angle: float) -> float:
        return math.radians(angle)

    def angle(self, coordinate: float) -> float:
        return math.degrees(coordinate)


class Sphere(Azimuth):
    """Azimuth and elevation. Offsets and derivatives are along the unit tangents east and north, in degrees of arc,
    so that the zenith is no special place."""

    __slots__ = ()
    name, setting, axes = "sphere", "in two angles", 2
    response = (
        "Azimuth anticlockwise from +x, and elevation up from the x-y plane; the sensor at p responds with "
        "exp({}j 2π p·u / λ), u = (cos el cos az, cos el sin az, sin el)."
    )

    def frames(self, directions: Real) -> Real:
        """The unit vector and its two tangents, along a first axis."""
        radians = np.radians(directions)
        (cos, flat), (sin, up) = np.moveaxis(np.cos(radians), -1, 0), np.moveaxis(np.sin(radians), -1, 0)
        rows = [[flat * cos, flat * sin, up], [-sin, cos, np.zeros_like(up)], [-up * cos, -up * sin, flat]]
        return np.moveaxis(np.array(rows), 1, -1)

    def vectors(self, directions: Real) -> Real:
        return np.asarray(self.frames(directions)[0])

    def directions(self, vectors: Real) -> Real:
        """Of vectors of any length."""
        x, y, z = np.moveaxis(vectors, -1, 0)
        return np.stack([np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))], axis=-1)

    def moved(self, directions: Real, offsets: Real) -> Real:
        """Along the great circle, by the offsets' length."""
        (here, east, north), arc = self.frames(directions), np.radians(offsets)
        length = np.linalg.norm(arc, axis=-1, keepdims=True)
        return self.directions(
            np.cos(length) * here + np.sinc(length / np.pi) * (arc[..., :1] * east + arc[..., 1:] * north)
        )

    def difference(self, first: Real, second: Real) -> Real:
        there = self.vectors(first)
        along, east, north = (np.sum(there * axis, axis=-1) for axis in self.frames(second))
        arc, bearing = np.degrees(np.arctan2(np.hypot(east, north), along)), np.arctan2(north, east)
        return np.stack([arc * np.cos(bearing), arc * np.sin(bearing)], axis=-1)

    def distance(self, first: Real, second: Real) -> Real:
        return np.asarray(np.linalg.norm(self.difference(first, second), axis=-1))

    def ordered(self, directions: Real) -> Real:
        return directions[np.argsort(directions[:, 0], kind="stable")]

    def describe(self, direction: Real, form: str = "g") -> str:
        return f"({direction[0]:{form}}°, {direction[1]:{form}}°)"


BROADSIDE, AZIMUTH, SPHERE = Broadside(), Azimuth(), Sphere()


def space_named(name: str) -> Space:
    return {space.name: space for space in (BROADSIDE, AZIMUTH, SPHERE)}[name]
