"""A response that the user gives as a Python function."""

import uuid
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from offgrid_cli.errors import InputError
from offgrid_cli.model.response.base import Response
from offgrid_cli.types import Complex, Real

ResponseFunction = Callable[[Real, Real], ArrayLike]


class FunctionResponse(Response):
    """Calls `function(positions, angles_deg)`, which returns a column for each source.

    The positions have the shape that the array was given. The angles are K numbers, or K rows if a location has
    several coordinates.
    """

    def __init__(self, function: ResponseFunction, is_line: bool) -> None:
        self._function = function
        self._is_line = is_line

    def steering(self, points: Real, locations: Real) -> Complex:
        """Call the user's function for the steering vectors, and check that they are finite and sensors × sources.

        The function gets plain numbers in place of rows for the positions on a line, and for a single angle. It gets
        copies, so that it cannot change the originals.
        """
        expected = (len(points), len(locations))
        if not len(locations):
            return np.empty(expected, complex)
        positions = points[:, 1] if self._is_line else points
        angles = locations[:, 0] if locations.shape[1] == 1 else locations
        try:
            vectors = np.array(self._function(positions.copy(), angles.copy()), dtype=complex)
        except (MemoryError, OSError):  # These are faults of the machine, and a run must see them as such.
            raise
        except Exception as error:
            raise InputError(
                f"the array's response failed with {type(error).__name__}: {error}. It is called as "
                "`response(positions, angles_deg)`, for any angle in the span."
            ) from error
        if vectors.shape != expected:
            raise InputError(
                f"the array's response has shape {vectors.shape} for {expected[0]} sensors and {expected[1]} sources. "
                "Return a row for each sensor and a column for each source."
            )
        if not np.isfinite(vectors).all():
            raise InputError("the array's response is NaN or infinite somewhere. Make it finite over the whole span.")
        return vectors

    def identity(self) -> str:
        """Return a new random name for this response, so that earlier results are never reused for it.

        The user's function may depend on variables that change without notice, so it never counts as the same as
        before.
        """
        return uuid.uuid4().hex
