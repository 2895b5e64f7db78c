"""A response that the user gives as a Python function."""

import hashlib
import uuid
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from offgrid_cli.errors import InputError, ModelError
from offgrid_cli.model.response.base import Response
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.types import Complex, Real

ResponseFunction = Callable[[Real, Real], ArrayLike]

# The function is tried at these angles in turn, to learn how many rows it returns. One may not be enough, because a
# function need only work within the span of the study, which is not known here.
TEST_ANGLES_DEG = (7.3, 45.0, -45.0, 80.0, -80.0, 20.0, -20.0, 135.0, 180.0, 225.0, 270.0, 315.0)
TEST_ELEVATION_DEG = 45.0
HASHED_DECIMALS = 8  # The last digits of a result may differ between machines.
SHAPE_ADVICE = "Return a row for each sensor (or channel) and a column for each angle."


class FunctionResponse(Response):
    """Calls `function(positions, angles_deg)`, which returns a column for each source.

    The positions have the shape that the array was given. The angles are K numbers, or K rows if a location has
    several coordinates. There may be fewer or more rows than sensors, as behind an analog combiner.

    Parameters
    ----------
    function
        The user's function.
    positions, space
        The sensors' positions and the space of source locations, with which the function is first tried.
    identity
        A name that changes whenever the function's code or options do, if one is known.
    """

    def __init__(self, function: ResponseFunction, positions: Real, space: Space, identity: str | None = None) -> None:
        self._function = function
        self._is_line = positions.ndim == 1
        self._axes = None if space.other_coordinates else space.axes
        self._identity = identity
        self._rows_by_sensors: dict[int, int] = {}
        if self._axes is not None:
            sample = self._sample(positions)
            self._rows_by_sensors[len(positions)] = len(sample)
            if not np.array_equal(sample, self._sample(positions), equal_nan=True):
                raise ModelError(
                    "the array's response gave other values when it was called again. For random numbers, give it a "
                    "parameter `rng` and draw from that."
                )
            if identity is not None:  # The function may read a file, which its given name does not cover.
                self._identity = identity + hashlib.sha256((sample.round(HASHED_DECIMALS) + 0.0).tobytes()).hexdigest()

    def _sample(self, positions: Real) -> Complex:
        """Return the function's result in the first of the test directions in which it works."""
        num_angles = 2 if len(positions) != 2 else 3  # A transposed result can then be told from its shape.
        errors = []
        for angle in TEST_ANGLES_DEG:
            location = [angle, TEST_ELEVATION_DEG][: self._axes]
            try:
                return self._call(positions, np.tile(location, (num_angles, 1)))
            except ModelError as error:
                errors.append(error)
        raise errors[0]

    def num_channels(self, points: Real) -> int:
        """Return the number of rows that the function returns for so many sensors."""
        if self._axes is None:
            return len(points)
        if len(points) not in self._rows_by_sensors:
            self._rows_by_sensors[len(points)] = len(self._sample(points[:, 1] if self._is_line else points))
        return self._rows_by_sensors[len(points)]

    def steering(self, points: Real, locations: Real) -> Complex:
        """Call the user's function for the steering vectors, and check that they are finite and channels × sources."""
        num_channels = self.num_channels(points)
        if not len(locations):
            return np.empty((num_channels, 0), complex)
        vectors = self._call(points[:, 1] if self._is_line else points, locations)
        if len(vectors) != num_channels:
            raise ModelError(f"the array's response has {len(vectors)} rows, and not {num_channels}. {SHAPE_ADVICE}")
        is_finite = np.isfinite(vectors).all(axis=0)
        if not is_finite.all():
            where = ", ".join(f"{value:g}°" for value in locations[is_finite.argmin()])
            raise ModelError(f"the array's response is NaN or infinite at {where}. Make it finite over the whole span.")
        return vectors

    def _call(self, positions: Real, locations: Real) -> Complex:
        """Call the user's function, and return its result as a matrix with a column for each row of `locations`.

        The function gets plain numbers in place of rows for a single angle. It gets copies, so that it cannot change
        the originals.
        """
        angles = locations[:, 0] if locations.shape[1] == 1 else locations
        if self._is_line and angles.ndim == 1:
            angles = angles.clip(-90, 90)  # A search may look just beyond, where a pattern such as √cos θ has no value.
        try:
            vectors = np.array(self._function(positions.copy(), angles.copy()), dtype=complex)
        except (MemoryError, OSError, InputError):  # The first two are faults of the machine.
            raise
        except Exception as error:
            raise ModelError(
                f"the array's response failed with {type(error).__name__}: {error}. It is called as "
                "`response(positions, angles_deg)`, for any angle in the span."
            ) from error
        if vectors.ndim != 2 or vectors.shape[1] != len(locations) or len(vectors) < 2:
            raise ModelError(
                f"the array's response has shape {vectors.shape} for {len(positions)} sensors and {len(locations)} "
                f"angles. {SHAPE_ADVICE}"
            )
        return vectors

    def identity(self) -> str:
        """Return the name under which results for this response are kept.

        Without a given name it is a new random one each time, so that earlier results are never reused. The user's
        function may depend on variables that change without notice.
        """
        return self._identity or uuid.uuid4().hex
