"""The response that a config's `array.response` names: a user's function, or a measured table."""

import copy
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
from offgrid_cli.model.scans.manifolds import steering_with_slopes
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.model.spaces.grid import ROUNDING, Grid
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.recordings.formats.named_arrays import NamedArrays
from offgrid_cli.recordings.table import describe_shape
from offgrid_cli.study.user_parts.function import UserFunction, error_with_traceback
from offgrid_cli.types import Complex, Real

FEWEST_ANGLES = 4
# A table whose neighbouring vectors differ by more than this angle is warned of. The value is a judgement: a lower one
# would also warn of tables that the spline follows well.
LARGEST_TURN_DEG = 35.0
MOST_NAMED_HOLES = 2
SPARE_APERTURE = 2.0  # in wavelengths. It allows for the size of directional elements.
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
        extras = {}
        if self.function.wanted_extras:
            extras["rng"], _ = Streams(digest(self.seed, "response")).start(0)
        try:
            return self.function(positions, angles_deg, **extras)
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            raise error_with_traceback("the array's response failed", error) from None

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

    def of_rows(self, rows: list[int]) -> "TableRecipe":
        """Return the table of some of the channels."""
        chosen = copy.copy(self)
        chosen.vectors = self.vectors[rows]
        return chosen

    def build(self, positions: Real, space: Space | None) -> Response:
        """Return the response that interpolates the table, and warn if the table is too coarse for that."""
        nominal = Array(positions)
        if (space or nominal.space).axes > 1:
            raise InputError(
                f"{self._path} has no elevations or other coordinates, which these sources have. Write a function "
                "that interpolates your table."
            )
        is_periodic = nominal.space.is_periodic
        is_first_turn = self._angles < self._angles[0] + 360 - ROUNDING  # An entry at 360° repeats that at 0°.
        angles, vectors = self._angles[is_first_turn], self.vectors[:, is_first_turn]
        if not is_periodic and angles[-1] > 270:  # A turntable's 350° is a line's −10°.
            angles = np.where(angles > 180, angles - 360, angles)
            angles, vectors = np.sort(angles), vectors[:, np.argsort(angles)]
        table = TableResponse(angles, np.ascontiguousarray(vectors), nominal.xy, is_periodic)
        if len(vectors) != len(positions):
            warn(
                f"{self._path} has {len(vectors)} rows for {len(positions)} sensors, and is taken to describe a "
                f"combiner. If it does, give an array of {len(vectors)} sensors to silence this warning."
            )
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
        holes = "".join(f", without {start:g}° to {stop:g}°" for start, stop in table.holes[:MOST_NAMED_HOLES])
        raise InputError(
            f"the table covers {table.span[0]:g}° to {table.span[1]:g}°{holes}, but the search runs from "
            f"{grid.low:g}° to {grid.high:g}°. {advice}"
        )
    locations = grid.locations[:: grid.size // MOST_CHECKED_DIRECTIONS + 1]
    vectors = array.steering(locations)
    if not vectors.any():
        raise InputError("the array's response is zero in every direction. Check its formula, or its table.")
    if not vectors.imag.any():
        warn("the array's response is real. It replaces the plane wave, so it must have the sensors' phases too.")
    elif isinstance(table, FunctionResponse) and not array.space.other_coordinates:
        _warn_if_it_turns_too_fast(array, locations)


def _warn_if_it_turns_too_fast(array: Array, locations: Real) -> None:
    """Warn if the steering vectors change far faster than the array's size allows, as if degrees were radians."""
    _, slopes = steering_with_slopes(array, locations)
    radians_per_degree = np.median(np.linalg.norm(slopes[0], axis=0)) / np.sqrt(array.size)
    if radians_per_degree > 2 * np.pi * np.radians(array.distances.max() + SPARE_APERTURE):
        warn(
            "the array's response changes far faster with the angle than sensors at these positions can. It is given "
            "`angles_deg` in degrees: convert them with `np.radians`."
        )
