"""Sensor arrays and their steering vectors."""

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from offgrid_cli.errors import InputError
from offgrid_cli.model.directions import AZIMUTH, BROADSIDE, Space
from offgrid_cli.types import Complex, Integers, Real

RADIANS_PER_DEGREE = math.pi / 180

# Gaps between neighbours in the longest known arrays whose lags have no holes (sparse rulers).
MINIMUM_REDUNDANCY_GAPS = {
    2: (1,),
    3: (1, 2),
    4: (1, 3, 2),
    5: (1, 3, 3, 2),
    6: (1, 5, 3, 2, 2),
    7: (1, 3, 6, 2, 3, 2),
    8: (1, 3, 6, 6, 2, 3, 2),
    9: (1, 3, 6, 6, 6, 2, 3, 2),
    10: (1, 2, 3, 7, 7, 7, 4, 4, 1),
    11: (1, 2, 3, 7, 7, 7, 7, 4, 4, 1),
    12: (1, 2, 3, 7, 7, 7, 7, 7, 4, 4, 1),
    13: (1, 1, 1, 24, 5, 4, 4, 4, 4, 4, 3, 3),
    14: (1, 1, 3, 5, 5, 11, 11, 11, 6, 6, 6, 1, 1),
    15: (1, 1, 3, 5, 5, 11, 11, 11, 11, 6, 6, 6, 1, 1),
    16: (1, 1, 3, 5, 5, 11, 11, 11, 11, 11, 6, 6, 6, 1, 1),
    17: (1, 1, 3, 5, 5, 11, 11, 11, 11, 11, 11, 6, 6, 6, 1, 1),
}


class Array:
    """Sensor positions in wavelengths: M numbers on a line, or M pairs (x, y) in a plane.

    A sensor responds with exp(−j 2π (x cos θ + y sin θ)). A line lies along y, so θ is measured from
    its broadside; in a plane θ is the azimuth, anticlockwise from +x.
    """

    def __init__(self, positions: ArrayLike) -> None:
        points = np.array(positions, dtype=float)
        if points.ndim not in (1, 2) or points.shape[1:] not in ((), (2,)) or len(points) < 2:
            raise InputError("an array needs two or more positions: all numbers, or all [x, y] pairs.")
        if not np.isfinite(points).all():
            raise InputError("a sensor's position is not a finite number.")
        if len(np.unique(points, axis=0)) < len(points):
            raise InputError("two sensors have the same position. Give each its own.")
        points.flags.writeable = False
        self.positions: Real = points
        self.size = len(points)
        self.is_planar = points.ndim == 2
        self.space: Space = AZIMUTH if self.is_planar else BROADSIDE
        self.xy: Real = points if self.is_planar else np.column_stack([np.zeros(self.size), points])
        self._identity = (self.is_planar, points.tobytes())

    @classmethod
    def ula(cls, size: int, spacing: float = 0.5) -> "Array":
        """A uniform line."""
        return cls(spacing * np.arange(size))

    @classmethod
    def nested(cls, inner: int, outer: int, spacing: float = 0.5) -> "Array":
        """Two-level nested array (Pal and Vaidyanathan 2010)."""
        return cls(spacing * np.r_[np.arange(inner), (inner + 1) * np.arange(1, outer + 1) - 1])

    @classmethod
    def coprime(cls, p: int, q: int, spacing: float = 0.5) -> "Array":
        """Extended co-prime array (Pal and Vaidyanathan 2011): q sensors p apart and 2p sensors q apart."""
        if math.gcd(p, q) != 1:
            raise InputError(f"{p} and {q} share a factor. Choose a co-prime pair, such as [3, 5].")
        return cls(spacing * np.union1d(p * np.arange(q), q * np.arange(2 * p)))

    @classmethod
    def mra(cls, size: int, spacing: float = 0.5) -> "Array":
        """Minimum-redundancy line (Moffet 1968)."""
        if size not in MINIMUM_REDUNDANCY_GAPS:
            raise InputError("minimum-redundancy arrays are tabulated for 2 to 17 sensors. Use `type: nested`.")
        return cls(spacing * np.cumsum((0, *MINIMUM_REDUNDANCY_GAPS[size])))

    @classmethod
    def uca(cls, size: int, radius: float) -> "Array":
        """A uniform circle, with the first sensor on +x."""
        turn = 2 * np.pi * np.arange(size) / size
        return cls(radius * np.column_stack([np.cos(turn), np.sin(turn)]))

    def steering(self, angles_deg: ArrayLike) -> Complex:
        """The M × K matrix of steering vectors."""
        return steering_at(self.xy, angles_deg)

    def steering_derivative(self, angles_deg: ArrayLike) -> Complex:
        """The derivative of `steering`, per degree."""
        return 1j * phases_and_slopes(self.xy, angles_deg)[1] * self.steering(angles_deg)

    @cached_property
    def spacing(self) -> float | None:
        """The signed step from each sensor to the next on a uniform line; None on any other array."""
        if self.is_planar:
            return None
        step = float(self.positions[-1] - self.positions[0]) / (self.size - 1)
        return step if np.allclose(np.diff(self.positions), step, rtol=1e-6, atol=0) else None

    @cached_property
    def distances(self) -> Real:
        """M × M distances between sensors."""
        return np.asarray(np.linalg.norm(self.xy[:, None] - self.xy, axis=2))

    @cached_property
    def smallest_gap(self) -> float:
        return float(self.distances[self.distances > 0].min())

    @cached_property
    def beamwidth_deg(self) -> float:
        """The Rayleigh resolution at broadside, one wavelength over the aperture."""
        return min(90.0, math.degrees(1 / self.distances.max()))

    def copy(self) -> "Array":
        """One that shares nothing with this, for code that may write to it."""
        twin = object.__new__(type(self))
        for name, value in vars(self).items():
            if name != "distances":  # large, and seldom wanted
                setattr(twin, name, value.copy() if isinstance(value, np.ndarray) else value)
        return twin

    def interned(self) -> "Array":
        """The package's own array at these positions. A subclass may respond differently, and stays as it is."""
        if type(self) is not Array:
            return self
        return _interned(np.asarray(self.positions, dtype=float).tobytes(), np.shape(self.positions))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"Array({self.positions.tolist()})"


@lru_cache(maxsize=1024)
def _interned(positions: bytes, shape: tuple[int, ...]) -> Array:
    return Array(np.frombuffer(positions).reshape(shape))


def phases_and_slopes(xy: Real, angles_deg: ArrayLike) -> tuple[Real, Real]:
    """The phase at each point for each direction, and its derivative per degree."""
    theta = np.radians(np.atleast_1d(np.asarray(angles_deg, dtype=float)))
    cos, sin = np.cos(theta), np.sin(theta)
    x, y = -2 * np.pi * xy[:, :1], -2 * np.pi * xy[:, 1:]
    return x * cos + y * sin, (y * cos - x * sin) * RADIANS_PER_DEGREE


def steering_at(xy: Real, angles_deg: ArrayLike) -> Complex:
    return np.asarray(np.exp(1j * phases_and_slopes(xy, angles_deg)[0]))


@lru_cache(maxsize=256)
def mirror_of(array: Array) -> Integers | None:
    """For each sensor, the one opposite it through the centre; None unless the array is symmetric."""
    centred = array.xy - array.xy.mean(axis=0)
    misses = np.linalg.norm(centred[:, None] + centred, axis=2)
    return misses.argmin(axis=1) if misses.min(axis=1).max() < 1e-6 * array.smallest_gap else None
