"""The response that a config's `array.response` names: a user's function, or a measured table."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.base import Response
from offgrid_cli.model.response.function import FunctionResponse
from offgrid_cli.model.response.table import TableResponse
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.model.spaces.grid import ROUNDING, Grid
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.recordings.formats.named_arrays import NamedArrays
from offgrid_cli.recordings.table import describe_shape
from offgrid_cli.study.user_parts.function import UserFunction
from offgrid_cli.types import Complex, Real

FEWEST_ANGLES = 4
# A table whose neighbouring vectors differ by more than this angle is warned of. At this value, the spline's error on
# a random combiner is about −50 dB.
LARGEST_TURN_DEG = 35.0
MOST_CHECKED_DIRECTIONS = 2000


class ResponseRecipe(ABC):
    """A response that can be built once the sensors' positions are known."""

    @abstractmethod
    def build(self, positions: Real, space: Space | None) -> Response:
        """Return the response of sensors at these positions. `space` is that of the config, if it names one."""


@dataclass(frozen=True)
class FunctionRecipe(ResponseRecipe):
    """A user's `response(positions, angles_deg)`. If it takes `rng`, that gives the same numbers in every call."""

    function: UserFunction
    seed: int

    def __call__(self, positions: Real, angles_deg: Real) -> Any:
        """Return what the user's function returns."""
        if not self.function.wanted_extras:
            return self.function(positions, angles_deg)
        rng, _ = Streams(digest(self.seed, "response")).start(0)
        return self.function(positions, angles_deg, rng=rng)

    def build(self, positions: Real, space: Space | None) -> Response:
        """Return the function as a response, under a name that changes with its code, its options and any seed."""
        identity = digest(self.function.identity, self.seed if self.function.wanted_extras else None)
        return FunctionResponse(self, positions, space or Array(positions).space, identity)


class TableRecipe(ResponseRecipe):
    """A file with the variables `angles_deg` (N) and `steering` (M × N)."""

    def __init__(self, path: Path) -> None:
        """Read the table and check it. The angles may be in any order."""
        self._path = path
        file = NamedArrays(path, "A table of responses has `angles_deg` (N) and `steering` (M × N).")
        angles, vectors = file.read_finite("angles_deg"), file.read_finite("steering")
        if np.iscomplexobj(angles) or angles.size != max(angles.shape, default=1) or angles.size < FEWEST_ANGLES:
            raise InputError(
                f"`angles_deg` in {path} is {describe_shape(angles.shape)}. Give a list of at least {FEWEST_ANGLES} "
                "real angles. For azimuth and elevation, write a function that interpolates the table."
            )
        if vectors.ndim != 2 or vectors.shape[1] != angles.size or len(vectors) < 2:
            advice = "Transpose it." if vectors.shape[:1] == (angles.size,) else "Give a row for each sensor."
            raise InputError(
                f"`steering` in {path} is {describe_shape(vectors.shape)}, and needs a column for each of the "
                f"{angles.size} angles. {advice}"
            )
        order = np.argsort(angles.ravel(), kind="stable")
        self._angles: Real = angles.ravel()[order].astype(float)
        self.vectors: Complex = np.ascontiguousarray(vectors[:, order], dtype=complex)
        is_repeated = np.diff(self._angles) < ROUNDING
        if is_repeated.any():
            raise InputError(f"{path} has the angle {self._angles[is_repeated.argmax()]:g}° twice. Remove one.")

    def build(self, positions: Real, space: Space | None) -> Response:
        """Return the response that interpolates the table, and warn if the table is too coarse for that."""
        nominal = Array(positions)
        if (space or nominal.space).axes > 1:
            raise InputError(
                f"{self._path} is a table over one angle, and these sources have more coordinates. Write a function "
                "that interpolates your table."
            )
        is_periodic = nominal.space.is_periodic
        first_turn = self._angles < self._angles[0] + 360 - ROUNDING  # An entry at 360° repeats that at 0°.
        table = TableResponse(self._angles[first_turn], self.vectors[:, first_turn], nominal.xy, is_periodic)
        if table.largest_turn_deg > LARGEST_TURN_DEG:
            warn(
                f"the steering vectors in {self._path} change too much from one angle to the next to be interpolated "
                "well. Measure at finer steps, or check that the array's positions are those of the table's sensors."
            )
        return table


def build_response(given: Any, positions: Real, space: Space | None) -> Any:
    """Return the `response` for an `Array` at these positions, from a recipe. Anything else is returned as it is."""
    return given.build(positions, space) if isinstance(given, ResponseRecipe) else given


def check_response_on_grid(array: Array, grid: Grid, span_key: str) -> None:
    """Raise an InputError unless an array's own response has values over all of the grid, and some are not zero.

    `span_key` is the config's key or the flag that would narrow the grid.
    """
    if array.steering_structure:
        return
    table = array.response
    if isinstance(table, TableResponse) and not table.covers(grid.low, grid.high):
        advice = f"Extend the table, or set {span_key} within it."
        if array.is_line and table.span[1] > 90:
            advice += " On a line, angles run from -90° to 90°. For azimuths, give positions in a plane."
        if max(map(abs, table.span)) <= 2 * np.pi + ROUNDING:
            advice = "If its angles are in radians, convert them to degrees."
        raise InputError(
            f"the table covers {table.span[0]:g}° to {table.span[1]:g}°, but the search runs from {grid.low:g}° to "
            f"{grid.high:g}°. {advice}"
        )
    if not array.steering(grid.locations[:: grid.size // MOST_CHECKED_DIRECTIONS + 1]).any():
        raise InputError("the array's response is zero in every direction. Check its formula, or its table.")
