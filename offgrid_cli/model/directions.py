"""The space that directions lie in: all that differs between a line's angles and a plane's."""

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
    whole_span: tuple[float, float]
    turns: bool
    """Whether angles 360° apart are one direction."""
    response: str
    """How angles are measured, with {} for the sign of the phase."""

    @abstractmethod
    def difference(self, first: Real, second: Real) -> Real:
        """first − second, the short way."""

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


BROADSIDE, AZIMUTH = Broadside(), Azimuth()


def space_named(name: str) -> Space:
    return {space.name: space for space in (BROADSIDE, AZIMUTH)}[name]
