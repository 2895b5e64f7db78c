"""Sensor arrays and their steering vectors."""

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from offgrid_cli.errors import InputError
from offgrid_cli.model.directions import AZIMUTH, BROADSIDE, SPHERE, Space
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
    """Sensor positions in wavelengths: M numbers on a line, M pairs (x, y) in a plane, or M triples in space.

    A sensor responds with exp(−j 2π (x cos θ + y sin θ)). A line lies along y, so θ is measured from
    its broadside; in a plane θ is the azimuth, anticlockwise from +x. With triples a direction has an elevation
    too, and the response is exp(−j 2π p·u).
    """

    def __init__(self, positions: ArrayLike) -> None:
        points = np.array(positions, dtype=float)
        if points.ndim not in (1, 2) or points.shape[1:] not in ((), (2,), (3,)) or len(points) < 2:
            raise InputError("an array needs two or more positions: all numbers, all [x, y] or all [x, y, z].")
        if not np.isfinite(points).all():
            raise InputError("a sensor's position is not a finite number.")
        if len(np.unique(points, axis=0)) < len(points):
            raise InputError("two sensors have the same position. Give each its own.")
        points.flags.writeable = False
        self.positions: Real = points
        self.size = len(points)
        self.is_line, self.is_planar = points.ndim == 1, points.shape[1:] == (2,)
        self.space: Space = BROADSIDE if self.is_line else AZIMUTH if self.is_planar else SPHERE
        self.coordinates: Real = np.column_stack([np.zeros(self.size), points]) if self.is_line else points
        self.xy: Real = self.coordinates[:, :2]
        self._identity = (points.shape, points.tobytes())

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

    @classmethod
    def ura(cls, shape: tuple[int, int], spacing: float = 0.5) -> "Array":
        """A uniform rectangle in the x-y plane, for two angles. The sensors run along y first."""
        return cls(spacing * np.argwhere(np.ones((*shape, 1))))

    @classmethod
    def l_shaped(cls, shape: tuple[int, int], spacing: float = 0.5) -> "Array":
        """Arms along x and y, for two angles. Each arm's count includes the corner."""
        places = np.argwhere(np.ones((*shape, 1)))
        return cls(spacing * places[places[:, 0] * places[:, 1] == 0])

    def in_space(self) -> "Array":
        """The same sensors, for two angles."""
        return Array(np.pad(self.coordinates, ((0, 0), (0, 3 - self.coordinates.shape[1]))))

    def steering(self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None) -> Complex:
        """The M × K matrix of steering vectors. In space the angles may also be K rows of azimuth and elevation."""
        return steering_at(self.coordinates, self._directions(angles_deg, elevations_deg))

    def steering_derivative(self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None) -> Complex:
        """The derivative of `steering`, per degree. In space each source has two columns: east, then north."""
        phases, slopes = phases_and_slopes(self.coordinates, self._directions(angles_deg, elevations_deg))
        return np.asarray(1j * slopes * np.repeat(np.exp(1j * phases), self.space.axes, axis=1))

    def _directions(self, angles: ArrayLike, elevations: ArrayLike | None) -> ArrayLike:
        if self.space is not SPHERE and elevations is not None:
            raise InputError("this array sees one angle. Use `array.in_space()` for two.")
        if self.space is not SPHERE or (elevations is None and np.ndim(angles) == 2):
            return angles
        return np.column_stack(np.broadcast_arrays(np.atleast_1d(angles), 0.0 if elevations is None else elevations))

    @cached_property
    def principal_axes(self) -> tuple[Real, Real]:
        """The positions' standard deviations, the largest first, and a row for the direction of each."""
        variances, axes = np.linalg.eigh(np.cov(self.coordinates.T, bias=True))
        return np.sqrt(np.maximum(variances[::-1], 0)), axes.T[::-1]

    @property
    def rank(self) -> int:
        """1 if the sensors lie on a line, 2 if in a plane, and else 3."""
        spreads = self.principal_axes[0]
        return int(np.count_nonzero(spreads > 1e-3 * min(spreads[0], 1)))

    @property
    def normal(self) -> Real | None:
        """To the plane of a flat array in space."""
        return self.principal_axes[1][2] if self.space is SPHERE and self.rank == 2 else None

    @cached_property
    def spacing(self) -> float | None:
        """The signed step from each sensor to the next on a uniform line; None on any other array."""
        if not self.is_line:
            return None
        step = float(self.positions[-1] - self.positions[0]) / (self.size - 1)
        return step if np.allclose(np.diff(self.positions), step, rtol=1e-6, atol=0) else None

    @cached_property
    def distances(self) -> Real:
        """M × M distances between sensors."""
        return np.asarray(np.linalg.norm(self.coordinates[:, None] - self.coordinates, axis=2))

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
            if name not in ("distances", "principal_axes"):  # worked out again if they are wanted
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


def phases_and_slopes(points: Real, angles_deg: ArrayLike) -> tuple[Real, Real]:
    """The phase at each point for each direction, and its derivative per degree along each tangent."""
    if points.shape[1] == 3:
        frames = -2 * np.pi * SPHERE.frames(np.asarray(angles_deg, dtype=float))
        return points @ frames[0].T, points @ frames[1:].swapaxes(0, 1).reshape(-1, 3).T * RADIANS_PER_DEGREE
    theta = np.radians(np.atleast_1d(np.asarray(angles_deg, dtype=float)))
    cos, sin = np.cos(theta), np.sin(theta)
    x, y = -2 * np.pi * points[:, :1], -2 * np.pi * points[:, 1:]
    return x * cos + y * sin, (y * cos - x * sin) * RADIANS_PER_DEGREE


def steering_at(points: Real, angles_deg: ArrayLike) -> Complex:
    return np.asarray(np.exp(1j * phases_and_slopes(points, angles_deg)[0]))


@lru_cache(maxsize=256)
def mirror_of(array: Array) -> Integers | None:
    """For each sensor, the one opposite it through the centre; None unless the array is symmetric."""
    centred = array.coordinates - array.coordinates.mean(axis=0)
    misses = np.linalg.norm(centred[:, None] + centred, axis=2)
    return misses.argmin(axis=1) if misses.min(axis=1).max() < 1e-6 * array.smallest_gap else None
