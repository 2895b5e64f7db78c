"""A response that the user gives as a Python function."""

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
TEST_ANGLES_DEG = (0.0, 45.0, -45.0, 80.0, -80.0, 20.0, -20.0, 135.0, 180.0, 225.0, 270.0, 315.0)
TEST_ELEVATION_DEG = 45.0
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
        A name that changes whenever the function's results do, if one is known.
    """

    def __init__(self, function: ResponseFunction, positions: Real, space: Space, identity: str | None = None) -> None:
        self._function = function
        self._is_line = positions.ndim == 1
        self._identity = identity
        self._num_channels = len(positions) if space.other_coordinates else self._count_rows(positions, space)

    def _count_rows(self, positions: Real, space: Space) -> int:
        """Call the function at one angle, and return how many rows its result has."""
        num_angles = 2 if len(positions) != 2 else 3  # A transposed result can then be told from its shape.
        errors = []
        for angle in TEST_ANGLES_DEG:
            location = [angle, TEST_ELEVATION_DEG][: space.axes]
            try:
                return len(self._call(positions, np.tile(location, (num_angles, 1))))
            except ModelError as error:
                errors.append(error)
        raise errors[0]

    def num_channels(self, points: Real) -> int:
        """Return the number of rows that the function returns."""
        return self._num_channels

    def steering(self, points: Real, locations: Real) -> Complex:
        """Call the user's function for the steering vectors, and check that they are finite and channels × sources."""
        if not len(locations):
            return np.empty((self._num_channels, 0), complex)
        vectors = self._call(points[:, 1] if self._is_line else points, locations)
        if len(vectors) != self._num_channels:
            raise ModelError(
                f"the array's response has {len(vectors)} rows, where {self._num_channels} are expected. {SHAPE_ADVICE}"
            )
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
