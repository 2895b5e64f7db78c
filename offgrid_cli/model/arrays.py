"""Sensor arrays and their steering vectors."""

import math
import uuid
from functools import cached_property, lru_cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from offgrid_cli.errors import InputError
from offgrid_cli.model.response.base import Response, Structure
from offgrid_cli.model.response.function import FunctionResponse, ResponseFunction
from offgrid_cli.model.response.plane_wave import PLANE_WAVE
from offgrid_cli.model.response.spherical_wave import SphericalWave
from offgrid_cli.model.spaces.near_field import NearField
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE
from offgrid_cli.model.spaces.space import Coordinate, Space
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.types import Complex, Integers, Real

Origin = Literal["centroid", "first"]

# Positions that agree to this fraction of a gap count as even or symmetric. That forgives six typed digits.
POSITION_TOLERANCE = 1e-6
# An array counts as flat along an axis if it is this thin there, against its length or a wavelength if that is less.
FLATNESS = 1e-3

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
    """The sensors: where they are, and how they respond to a source.

    By default a sensor responds with exp(−j 2π (x cos θ + y sin θ)). A line lies along y, so θ is measured from its
    broadside. In a plane θ is the azimuth, anticlockwise from +x. With positions in space a direction has an elevation
    too, and the response is exp(−j 2π p·u), for the unit vector u towards the source.

    Parameters
    ----------
    positions
        In wavelengths: M numbers on a line, M pairs (x, y) in a plane, or M triples in space.
    response
        A function `response(positions, angles_deg)` that returns a steering vector for each angle, as columns, in
        place of the plane wave. Methods that need a plane wave are then refused.
    space
        The space of source locations, if a source has more coordinates than its direction. It needs a `response`.

    Attributes
    ----------
    size
        M, the number of channels, which is the number of rows of the data. Each sensor is a channel, unless the
        response combines the sensors.
    """

    def __init__(
        self, positions: ArrayLike, response: Response | ResponseFunction | None = None, space: Space | None = None
    ) -> None:
        """Check the sensors' positions, response and space, and store them. The positions are in wavelengths."""
        self.positions: Real = _checked_positions(positions)
        self.is_line = self.positions.ndim == 1
        self.is_planar = self.positions.shape[1:] == (2,)
        self.coordinates: Real = self.positions
        """A row (x, y) or (x, y, z) for each sensor, also on a line."""
        if self.is_line:
            self.coordinates = np.column_stack([np.zeros(len(self.positions)), self.positions])
        self.xy: Real = self.coordinates[:, :2]
        self.space: Space = self._checked_space(space, is_plane_wave=response is None or response is PLANE_WAVE)
        self._sensor_response = self._checked_response(response)
        self.size = self._sensor_response.num_channels(self.coordinates)
        self._response_identity = uuid.uuid4().hex if self.overrides_steering else self._sensor_response.identity()
        self._identity = (self.positions.shape, self.positions.tobytes(), self._response_identity, self.space)

    def _checked_response(self, response: Response | ResponseFunction | None) -> Response:
        """Turn the user's `response` argument into a `Response` object. None means a plane wave."""
        if response is None:
            return PLANE_WAVE
        if isinstance(response, Response):
            return response
        if isinstance(response, type) or not callable(response):
            raise InputError(f"the response is {response!r}. Give a function of the positions and the angles.")
        return FunctionResponse(response, self.positions, self.space)

    def _checked_space(self, space: Space | None, is_plane_wave: bool) -> Space:
        """Return the array's space, which says what coordinates a source's location has.

        The shape of the positions decides the kind of direction: an angle from broadside, an azimuth, or both azimuth
        and elevation. A `space` from the user may only add coordinates to that direction, such as a distance.
        """
        if self.is_line:
            directions: Space = BROADSIDE
        elif self.is_planar:
            directions = AZIMUTH
        else:
            directions = SPHERE
        if space is None or space is directions:
            return directions
        if not isinstance(space, Space) or space.of_directions is not directions:
            raise InputError(f"these positions see directions {directions.where}. Give a space that is built on those.")
        if is_plane_wave:
            raise InputError("a plane wave depends on the direction alone. Give a `response` to go with the space.")
        return space

    @classmethod
    def ula(cls, size: int, spacing: float = 0.5) -> "Array":
        """Make a uniform line array of `size` sensors that are `spacing` wavelengths apart."""
        return cls(spacing * np.arange(size))

    @classmethod
    def nested(cls, inner: int, outer: int, spacing: float = 0.5) -> "Array":
        """Make a two-level nested line array (Pal and Vaidyanathan 2010).

        The first `inner` sensors are one `spacing` apart, and the `outer` sensors are `inner` + 1 spacings apart. For
        example, `nested(2, 3)` has sensors at 0, 1, 2, 5 and 8 spacings.
        """
        return cls(spacing * np.r_[np.arange(inner), (inner + 1) * np.arange(1, outer + 1) - 1])

    @classmethod
    def coprime(cls, p: int, q: int, spacing: float = 0.5) -> "Array":
        """Make an extended co-prime line array (Pal and Vaidyanathan 2011).

        It joins two uniform lines that share their first sensor. One has q sensors that are p spacings apart, and the
        other has 2p sensors that are q spacings apart.
        """
        if math.gcd(p, q) != 1:
            raise InputError(f"{p} and {q} share a factor. Choose a co-prime pair, such as [3, 5].")
        return cls(spacing * np.union1d(p * np.arange(q), q * np.arange(2 * p)))

    @classmethod
    def mra(cls, size: int, spacing: float = 0.5) -> "Array":
        """Make a minimum-redundancy line array (Moffet 1968), from a table of the gaps between its sensors."""
        if size not in MINIMUM_REDUNDANCY_GAPS:
            raise InputError("minimum-redundancy arrays are tabulated for 2 to 17 sensors. Use `type: nested`.")
        return cls(spacing * np.cumsum((0, *MINIMUM_REDUNDANCY_GAPS[size])))

    @classmethod
    def uca(cls, size: int, radius: float) -> "Array":
        """Make a uniform circular array with this radius in wavelengths. The first sensor lies on the +x axis."""
        turn = 2 * np.pi * np.arange(size) / size
        return cls(radius * np.column_stack([np.cos(turn), np.sin(turn)]))

    @classmethod
    def ura(cls, shape: tuple[int, int], spacing: float = 0.5) -> "Array":
        """Make a uniform rectangular array in the x-y plane, which sees azimuth and elevation.

        `shape` has the numbers of sensors along x and along y. The sensors are numbered along y first.
        """
        return cls(spacing * np.argwhere(np.ones((*shape, 1))))  # `argwhere` lists every index (x, y, 0).

    @classmethod
    def l_shaped(cls, shape: tuple[int, int], spacing: float = 0.5) -> "Array":
        """Make an L-shaped array with arms along x and y, which sees azimuth and elevation.

        `shape` has the number of sensors on each arm. Both numbers include the sensor at the corner.
        """
        rectangle = np.argwhere(np.ones((*shape, 1)))  # every index (x, y, 0). On the arms, x or y is 0.
        return cls(spacing * rectangle[rectangle[:, 0] * rectangle[:, 1] == 0])

    def in_space(self) -> "Array":
        """Return the same sensors with positions (x, y, z), so that the array sees both azimuth and elevation."""
        if self.space.direction_axes == 2:
            return self.with_positions(self.positions)
        if self._sensor_response is not PLANE_WAVE:
            raise InputError("this array's response is for one angle. Give it positions [x, y, z] from the start.")
        return Array(np.pad(self.coordinates, ((0, 0), (0, 1))))

    def in_near_field(
        self, spreading: bool = False, origin: Origin = "centroid", wavelength: float | None = None
    ) -> "Array":
        """Return the same sensors with the response to a spherical wave, so that the array sees distances too.

        Parameters
        ----------
        spreading
            Whether the amplitude at a sensor falls with the length of the path to it.
        origin
            The point from which angles and distances are measured: the sensors' "centroid", or the "first" sensor.
        wavelength
            In metres. If it is given, distances are in metres, and otherwise in wavelengths.

        Examples
        --------
        >>> import offgrid_cli as og
        >>> array = og.Array.ula(15).in_near_field()
        >>> snapshot = array.steering([[20, 8]])  # from 20°, 8 wavelengths away
        >>> estimate = og.estimate(og.observe(snapshot, 1, array))
        >>> estimate.doas_deg.round(2), estimate.distances.round(2)
        (array([20.]), array([8.]))
        """
        if self._sensor_response is not PLANE_WAVE:
            raise InputError("this array has a response of its own, and only ideal sensors have a near field here.")
        if origin not in get_args(Origin):
            raise InputError(f'`origin` is {origin!r}. Give "centroid" or "first".')
        point = self.coordinates.mean(axis=0) if origin == "centroid" else self.coordinates[0]
        length = wavelength or 1.0
        response = SphericalWave(tuple((length * point).tolist()), 1 / length, spreading)
        scale = float(f"{response.inverse_distance_per_degree(self.coordinates):.4g}")
        distance = Coordinate("distance", "metres" if wavelength else "wavelengths", units_per_degree=scale)
        return Array(self.positions, response, NearField(self.space, distance))

    @cached_property
    def far_field(self) -> "Array":
        """The same sensors with the response to a plane wave."""
        return Array(self.positions).interned()

    @property
    def aperture_in_distance_unit(self) -> float:
        """The largest distance between two sensors, in the unit in which the sources' distances are given."""
        response = self._sensor_response
        wavelengths_per_unit = response.wavelengths_per_unit if isinstance(response, SphericalWave) else 1
        return float(self.distances.max()) / wavelengths_per_unit

    def at_frequency(self, ratio: float) -> "Array":
        """Return this array at `ratio` times the frequency, with its positions in the wavelengths of that."""
        return self.with_positions(self.positions * ratio, ratio)

    def with_positions(self, positions: ArrayLike, frequency_ratio: float = 1.0) -> "Array":
        """Return an array with the same response and the same kind of source locations, but other positions.

        The positions are in the wavelengths of `frequency_ratio` times this array's frequency.
        """
        return Array(positions, self._sensor_response.at_frequency(frequency_ratio), self.space)

    def steering(self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None) -> Complex:
        """Return the M × K matrix of steering vectors, for M sensors and K sources.

        `angles_deg` has an angle for each source. It may instead have a row for each source, with all the coordinates
        of its location, such as azimuth and elevation.
        """
        return self._sensor_response.steering(self.coordinates, self._as_locations(angles_deg, elevations_deg))

    def steering_derivative(self, angles_deg: ArrayLike, elevations_deg: ArrayLike | None = None) -> Complex:
        """Return the derivatives of the steering vectors with respect to the sources' coordinates, per degree.

        The result has a row for each sensor, and a column for each coordinate of each source. With azimuth and
        elevation, a source's two columns are for a move to the east and a move to the north on the sphere.
        """
        return self._sensor_response.derivative(
            self.coordinates, self._as_locations(angles_deg, elevations_deg), self.space
        )

    def normalised_steering(self, locations: Real) -> Complex:
        """Return a steering vector for each row of `locations`, as columns with a norm of √M for M sensors."""
        return self._sensor_response.normalised_steering(self.coordinates, locations)

    def similarity(self, locations: Real) -> Real:
        """Return |aᴴb|² / (‖a‖² ‖b‖²) for the steering vectors a and b of every two rows of `locations`.

        The value is 1 for two locations that the array cannot tell apart.
        """
        vectors = self.normalised_steering(locations)
        return np.asarray(np.abs(vectors.conj().T @ vectors / self.size) ** 2)

    def _as_locations(self, angles: ArrayLike, elevations: ArrayLike | None) -> Real:
        """Turn the arguments of `steering` into a matrix with a row for each source and a column for each coordinate.

        If the array sees two angles and only azimuths are given, the elevations are 0. If it sees distances and only
        directions are given, the sources are infinitely far away.
        """
        angles = np.asarray(angles, dtype=float)
        if self.space.direction_axes == 1 and elevations is not None:
            raise InputError("this array sees one angle. Use `array.in_space()` for two.")
        if self.space.axes == 1:
            return angles.reshape(-1, 1)
        if elevations is None and angles.shape[1:] == (self.space.axes,):
            return angles
        if self.space.kind == "near field":
            directions = self.far_field._as_locations(angles, elevations)
            return np.column_stack([directions, np.full(len(directions), np.inf)])
        if self.space.other_coordinates or angles.ndim > 1:
            names = " and ".join(coordinate.name for coordinate in self.space.coordinates)
            raise InputError(f"the angles have shape {angles.shape}. Give a row of {names} for each source.")
        elevations = 0.0 if elevations is None else np.asarray(elevations, dtype=float)
        return np.column_stack(np.broadcast_arrays(np.atleast_1d(angles), elevations))

    @cached_property  # Unlike a plain property, this lets a subclass use the name for something of its own.
    def response(self) -> Response:
        """How the sensors respond to a source."""
        return self._sensor_response

    @cached_property
    def overrides_steering(self) -> bool:
        """Whether the `steering` method has been replaced, as by a user's subclass, so that `response` is bypassed."""
        return getattr(self.steering, "__func__", None) is not Array.steering

    @cached_property
    def steering_structure(self) -> frozenset[Structure]:
        """The properties of the steering vectors that a method may rely on: see `Structure`.

        The response declares them, but "uniform line" also needs evenly spaced sensors. Nothing is known about a
        `steering` method that a user has replaced, so the set is then empty.
        """
        if self.overrides_steering:
            return frozenset()
        if self.spacing is None:
            return self._sensor_response.structure - {"uniform line"}
        return self._sensor_response.structure

    @property
    def is_ideal(self) -> bool:
        """Whether the sensors have a built-in response: that to a plane wave, or to a spherical one."""
        return "plane wave" in self.steering_structure or "spherical wave" in self.steering_structure

    @cached_property
    def response_identity(self) -> dict[str, str]:
        """A name for the sensors' response, so that results for different responses are kept apart.

        The mapping is empty for a plane wave, which is the default.
        """
        return {} if self._sensor_response is PLANE_WAVE else {"response": self._response_identity}

    @property
    def combines_sensors(self) -> bool:
        """Whether the number of channels differs from the number of sensors, so that a channel has no position."""
        return self.size != len(self.positions)

    @cached_property
    def principal_axes(self) -> tuple[Real, Real]:
        """The standard deviations of the positions along their principal axes, largest first, and the axes as rows."""
        variances, axes = np.linalg.eigh(np.cov(self.coordinates.T, bias=True))
        return np.sqrt(np.maximum(variances[::-1], 0)), axes.T[::-1]

    @property
    def rank(self) -> int:
        """The number of dimensions that the sensors fill: 1 on a line, 2 in a plane, and otherwise 3."""
        spreads = self.principal_axes[0]
        # A spread is compared with the largest spread, or with one wavelength if that is less.
        return int(np.count_nonzero(spreads > FLATNESS * min(spreads[0], 1)))

    @property
    def normal(self) -> Real | None:
        """The unit vector at right angles to a flat array that sees two angles; None for any other array."""
        return self.principal_axes[1][2] if self.space.direction_axes == 2 and self.rank == 2 else None

    @cached_property
    def spacing(self) -> float | None:
        """The signed step from each sensor to the next on a uniform line; None on any other array."""
        if not self.is_line:
            return None
        step = float(self.positions[-1] - self.positions[0]) / (len(self.positions) - 1)
        return step if np.allclose(np.diff(self.positions), step, rtol=POSITION_TOLERANCE, atol=0) else None

    @cached_property
    def distances(self) -> Real:
        """M × M distances between sensors."""
        return np.asarray(np.sqrt(sum(np.subtract.outer(along, along) ** 2 for along in self.coordinates.T)))

    @cached_property
    def smallest_gap(self) -> float:
        """The distance between the two closest sensors, in wavelengths."""
        return float(self.distances[self.distances > 0].min())

    @cached_property
    def beamwidth_deg(self) -> float:
        """The Rayleigh resolution at broadside, one wavelength over the aperture."""
        return min(90.0, math.degrees(1 / self.distances.max()))

    @cached_property
    def num_lags(self) -> int:
        """The number of distinct differences between positions. A difference and its negative count once.

        Unless the steering vectors are those of a plane wave, no two pairs of channels are alike, and each pair counts.
        """
        if "lags" not in self.steering_structure:
            return self.size * (self.size - 1) // 2
        return _count_lags(self)

    def copy(self) -> "Array":
        """Return an array that shares no data with this one, for code that may write to it."""
        duplicate = object.__new__(type(self))
        for name, value in vars(self).items():
            if name not in ("distances", "principal_axes"):  # They are computed again if they are wanted.
                setattr(duplicate, name, value.copy() if isinstance(value, np.ndarray) else value)
        return duplicate

    def interned(self) -> "Array":
        """Return an equal array that is safe to keep in a cache, because no user's code has written to it.

        For a plane or a spherical wave, equal arrays all get the very same object, which a cache recognises faster than
        an equal one. An instance of a subclass is returned unchanged.
        """
        if type(self) is not Array:
            return self
        response = self._sensor_response
        if response is not PLANE_WAVE and not isinstance(response, SphericalWave):
            return self.with_positions(self.positions)
        space = None if response is PLANE_WAVE else self.space
        return _interned(np.asarray(self.positions, dtype=float).tobytes(), np.shape(self.positions), response, space)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"Array({self.positions.tolist()})"


@lru_cache(maxsize=1024)
def _interned(positions: bytes, shape: tuple[int, ...], response: Response, space: Space | None) -> Array:
    """Make an array from the bytes of its positions. The cache returns the same object for the same positions."""
    return Array(np.frombuffer(positions).reshape(shape), response, space)


def _checked_positions(positions: ArrayLike) -> Real:
    """Return a read-only copy of the sensors' positions, or raise an InputError if they are not valid."""
    points = np.array(positions, dtype=float)
    if points.ndim not in (1, 2) or points.shape[1:] not in ((), (2,), (3,)) or len(points) < 2:
        raise InputError("an array needs two or more positions: all numbers, all [x, y] or all [x, y, z].")
    if not np.isfinite(points).all():
        raise InputError("a sensor's position is not a finite number.")
    if len(set(map(tuple, points.reshape(len(points), -1).tolist()))) < len(points):
        raise InputError("two sensors have the same position. Give each its own.")
    points.flags.writeable = False
    return points


def position_differences(array: Array) -> Real:
    """Return position m − position n for all M² pairs of sensors, a row each."""
    return np.asarray((array.coordinates[:, None] - array.coordinates).reshape(array.size**2, -1))


@lru_cache(maxsize=64)
def _count_lags(array: Array) -> int:
    """Count the distinct differences between sensor positions. A difference and its negative count once.

    The difference zero is not counted.
    """
    # Rounding to 8 decimals makes differences equal if only floating-point errors separate them.
    x, y, *z = np.round(position_differences(array) / array.smallest_gap, 8).T + 0.0  # Adding 0.0 turns −0 into 0.
    # One complex number for each difference sorts far faster than rows do. z enters with irrational weights, so that
    # it cannot be mistaken for x or y.
    keys = x + 1j * y + (np.pi + 1j * np.e) * sum(z)
    return len(np.unique(keys)) // 2


@lru_cache(maxsize=256)
def mirror_of(array: Array) -> Integers | None:
    """For each sensor, return the index of the sensor that lies opposite to it through the array's centre.

    Returns None if the array is not symmetric about its centre.
    """
    centred = array.coordinates - array.coordinates.mean(axis=0)
    distances_to_image = np.linalg.norm(centred[:, None] + centred, axis=2)
    if distances_to_image.min(axis=1).max() < POSITION_TOLERANCE * array.smallest_gap:
        return np.asarray(distances_to_image.argmin(axis=1))
    return None
