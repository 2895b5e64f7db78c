"""The flags of `offgrid estimate`, and the array and the span that they describe."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.model.ambiguity import describe_band_ambiguity
from offgrid_cli.model.ambiguity.one_angle import azimuths_on_one_side, unambiguous_limit
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.options import Positive, option
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.positions import flattened, parse_positions
from offgrid_cli.recordings.positions.units import Positions
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.study.config import MAX_GRID, MAX_SOURCES, Config, DistanceSpan
from offgrid_cli.study.reading.raw_config import ConfigError
from offgrid_cli.study.reading.validation import normalise_keys, validate
from offgrid_cli.study.reading.yaml_reader import read_assignment
from offgrid_cli.study.scenarios import check_grid_size, warn_if_grid_is_coarse
from offgrid_cli.study.user_parts.finder import PartFinder
from offgrid_cli.study.user_parts.response import TableRecipe, build_response, check_response_on_grid
from offgrid_cli.study.user_parts.section import UserSection
from offgrid_cli.types import Real

# A line that is free of aliases up to this angle is not warned of. A spacing of half a wavelength that was rounded up
# loses no more than that, and an answer beyond it is warned of anyway.
NEARLY_ENDFIRE_DEG = 85.0
# In wavelengths. No real array comes near these limits, so lengths beyond them must be in the wrong unit.
SMALLEST_GAP = 1e-6
LARGEST_APERTURE = 1e6
# A flat array stands upright if the z component of its unit normal is below this, which allows a tilt of 0.06°.
UPRIGHT_NORMAL_Z = 1e-3
DEFAULT_SEED = Config.model_fields["seed"].default  # for a response that draws random numbers


class Request(Layout):
    """The checked flags of `offgrid estimate`. Their help texts are with the command, in cli/estimate.py."""

    sources: int | None = option(None, "The number of sources. If it is None, they are counted.", ge=1, le=MAX_SOURCES)
    spacing: Positive | None = None
    positions: list[float] | list[list[float]] | None = None
    response: UserSection = None
    span: tuple[float, float] | None = None
    elevation: bool = False
    elevation_span: tuple[float, float] | None = None
    distance_span: DistanceSpan | None = None
    grid: int | None = option(None, "The number of grid points.", ge=2, le=MAX_GRID)
    covariance: bool = False
    snapshots: int | None = option(None, "How many snapshots a covariance was formed from.", ge=1, le=10**15)

    @property
    def has_two_angles(self) -> bool:
        """Whether elevations are wanted as well as azimuths."""
        return self.elevation or self.elevation_span is not None


def read_flags(flags: Mapping[str, Any]) -> tuple[Request, Positions | None]:
    """Check the flags of `offgrid estimate`, and return them as a `Request`, with any sensor positions that were read.

    If --positions is text or a path, the second result has the positions, their unit, and notes for the user. Otherwise
    the second result is None. A wrong flag raises an InputError.
    """
    positions = flags.get("positions")
    parsed = None
    if isinstance(flags.get("response"), os.PathLike):
        flags = {**flags, "response": os.fspath(flags["response"])}
    elif str(flags.get("response")).startswith("{") and isinstance(flags["response"], str):
        flags = {**flags, "response": read_assignment(f"response={flags['response']}")[1]}
    if isinstance(positions, str | os.PathLike):
        parsed = parse_positions(os.fspath(positions))
        positions = parsed.values.tolist()
    try:
        request = validate(Request, normalise_keys(Request, {**flags, "positions": positions}, ()))
    except ConfigError as fault:
        flag = "--" + str(fault.key[0]).replace("_", "-")
        raise InputError(f"{flag}: {fault}") from None
    _check_flags_agree(request)
    return request, parsed


def _check_flags_agree(request: Request) -> None:
    """Raise an InputError if two flags exclude each other, or if one lacks another that it needs."""
    if request.spacing is not None and request.positions is not None:
        raise InputError("--spacing and --positions are both given. Keep one.")
    has_snapshots = request.snapshots is not None
    if request.covariance != has_snapshots:
        raise InputError("--covariance and --snapshots T go together: T is how many snapshots it was formed from.")
    if request.response is not None and request.phase is not None:
        raise InputError("--response sets the sign of the phase. Leave --phase out.")
    if request.distance_span and request.response is not None:
        raise InputError(
            "--distance-span needs ideal sensors. Leave --response out, or give --calibration in its place."
        )
    if request.covariance and request.band:
        raise InputError("a covariance has one frequency. Give --frequency in place of --band.")


def find_response(request: Request) -> Any:
    """Return the recipe for the response that --response names, or None without that flag."""
    if request.response is None:
        return None
    try:
        response = PartFinder(Path()).response(request.response, DEFAULT_SEED)
    except InputError as error:
        raise InputError(f"--response: {error}") from None
    if isinstance(response, TableRecipe) and request.band:
        raise InputError("the table of --response holds one frequency. With --band, give a function.")
    return response


def expected_channels(request: Request, response: Any) -> int | None:
    """Return how many channels the user's geometry or `response` says that the recording has, if either says it."""
    if isinstance(response, TableRecipe):
        return len(response.vectors)
    if request.positions is None:
        return None
    if response is None:
        return len(request.positions)
    positions = _in_dimensions_of_search(request, _as_positions(request.positions))
    return Array(positions, build_response(response, positions, None)).size


def build_array(request: Request, recording: Recording, wavelength: float | None, response: Any) -> Array:
    """Return the array of the recording's chosen channels, in wavelengths, from --positions or --spacing.

    `wavelength` is in metres. If it is None, the flags' lengths are taken to be in wavelengths already.
    `response` comes from `find_response`.
    """
    length_unit = wavelength if wavelength else 1.0
    if request.positions is None:
        array = _uniform_line(request, recording, length_unit)
    else:
        positions = _positions_of_channels(request.positions, recording) / length_unit
        array = Array(_in_dimensions_of_search(request, positions))

    if request.has_two_angles and array.rank == 1:
        raise InputError(
            "the sensors lie on a line, which cannot tell apart the directions on a cone around it. "
            "Give --positions in a plane or in space, or leave --elevation out."
        )
    has_credible_size = array.smallest_gap >= SMALLEST_GAP and array.distances.max() <= LARGEST_APERTURE
    if not has_credible_size:
        raise InputError(f"the nearest sensors are {array.smallest_gap:.3g} wavelengths apart. Check the units.")
    if response is None:
        return array

    if recording.channels != list(range(recording.available)):
        if not isinstance(response, TableRecipe):
            raise InputError(
                "a function cannot be told which --channels were chosen. Save just those, or give a table."
            )
        if len(response.vectors) == recording.available:
            response = response.of_rows(recording.channels)
    array = Array(array.positions, build_response(response, array.positions, None))
    if array.size != len(recording.channels):
        raise InputError(
            f"--response gives {array.size} rows, and {len(recording.channels)} channels are read. If it combines "
            "sensors, give all their --positions."
        )
    return array


def _in_dimensions_of_search(request: Request, positions: Real) -> Real:
    """Return sensor positions with heights if elevations are wanted, and otherwise without."""
    if request.has_two_angles:
        return Array(positions).in_space().positions
    return flattened(positions, "Add --elevation")


def _as_positions(positions: list[float] | list[list[float]]) -> Real:
    """Return the list of --positions as an array of numbers."""
    if len({np.size(position) for position in positions}) > 1:
        raise InputError("--positions: give every sensor the same number of coordinates.")
    return np.array(positions)


def _positions_of_channels(positions: list[float] | list[list[float]], recording: Recording) -> Real:
    """Return the sensor position of each channel that was chosen from a recording.

    The user's `positions` may list all the channels of the file, and then the chosen ones are picked out. Otherwise the
    list is taken to hold just the chosen channels.
    """
    if len(positions) == recording.available:
        return _as_positions(positions)[recording.channels]
    return _as_positions(positions)


def _uniform_line(request: Request, recording: Recording, length_unit: float) -> Array:
    """Return a line array with --spacing between the channels. A channel that was not chosen leaves a gap.

    `length_unit` is the wavelength in the unit of --spacing. Without that flag, half a wavelength is assumed, and a
    note that says so is added to `recording.notes`.
    """
    if request.spacing is not None:
        spacing = request.spacing / length_unit
    elif request.band and not recording.is_complex:
        raise InputError("a band needs the geometry in metres. Give --spacing or --positions.")
    else:
        spacing = 0.5
        recording.notes.append("Assumed a uniform line at half-wavelength spacing (--spacing, --positions).")
    return Array(spacing * (np.array(recording.channels) - min(recording.channels)))


def build_grid(request: Request, array: Array, stft: Stft | None, in_metres: bool) -> Grid:
    """Return the grid of directions to search, and warn if the array cannot tell all of those directions apart.

    If the array is ambiguous and the user gave no --span, the grid is narrowed to a part without aliases, where that is
    possible. `stft` is None for narrowband data. `in_metres` says whether the user's lengths were taken to be in
    metres, which changes the advice.
    """
    grid = Grid.over(array, request.grid, request.span, elevation_span=request.elevation_span)
    check_grid_size(grid)
    if request.grid is None:
        warn_if_grid_is_coarse(array, grid, "--grid")
    check_response_on_grid(array, grid, "--span")
    bandwidth = stft.relative_bandwidth if stft else 0.0
    ambiguity = describe_band_ambiguity(array, grid, bandwidth)
    if not ambiguity:
        return grid
    if array.space.kind == "two angles":
        return _narrow_two_angles(request, array, grid, ambiguity, bandwidth)

    # Sensors that are given as (x, y) but lie on a line cannot tell the two sides of that line apart.
    side = azimuths_on_one_side(array)
    if side is None:
        is_sound = stft is not None and stft.is_sound
        return _narrow_to_avoid_aliases(request, array, grid, ambiguity, is_sound, in_metres)
    if request.span:
        warn(f"{ambiguity}. Narrow the search with --span LO HI.")
        return grid
    warn(f"{ambiguity}. Only {side[0]:g}° to {side[1]:g}° is searched: choose the other side with --span LO HI.")
    return Grid.over(array, request.grid, side)


def in_near_field(request: Request, array: Array, grid: Grid, wavelength: float | None) -> tuple[Array, Grid]:
    """Return the array and the grid of directions, both extended by the distances of --distance-span."""
    array = array.in_near_field(spreading=True, wavelength=wavelength)
    try:
        grid = Grid.over(array, request.grid, grid.span, None, grid.elevation_span, request.distance_span)
        check_grid_size(grid)
    except InputError as error:
        raise InputError(f"--distance-span: {error}") from None
    return array, grid


def _narrow_to_avoid_aliases(
    request: Request, array: Array, grid: Grid, ambiguity: str, is_sound: bool, in_metres: bool
) -> Grid:
    """Return the grid to search with an array that measures one angle and has grating lobes, and warn of the lobes.

    `ambiguity` describes the lobes for the warning. For a line array, the grid is narrowed to the angles around
    broadside that are free of aliases, and there is no warning if that loses very little. The grid stays as it is if
    the user gave --span, if the array is planar, or if the data are sound, where a wider band is the better cure.
    """
    check_spacing = "check the spacing"
    if not in_metres:
        check_spacing += " (lengths are in wavelengths; for metres give --frequency)"
    if is_sound:
        warn(f"{ambiguity}. Widen --band, or narrow --span, and {check_spacing}.")
        return grid
    if request.span or array.space.is_periodic:
        warn(f"{ambiguity}. Narrow the search with --span LO HI, and {check_spacing}.")
        return grid
    limit = unambiguous_limit(array)
    if limit <= NEARLY_ENDFIRE_DEG:
        warn(f"{ambiguity}. Only that span is searched: choose another with --span LO HI, and {check_spacing}.")
    return Grid.over(array, request.grid, (-limit, limit))


def _narrow_two_angles(request: Request, array: Array, grid: Grid, ambiguity: str, bandwidth: float) -> Grid:
    """Return the grid of azimuths and elevations to search with an ambiguous array, and warn of the `ambiguity`.

    A flat array that stands upright cannot tell its front from its back. So unless the user gave --span, only the side
    that faces nearer to +x is searched. Any other grid stays as it is. `bandwidth` is the band's width divided by its
    highest frequency.
    """
    remaining_ambiguity: str | None = ambiguity
    normal = array.normal
    if normal is not None and abs(normal[2]) < UPRIGHT_NORMAL_Z and not request.span:
        normal_azimuth = np.degrees(np.arctan2(normal[1], normal[0]))
        facing = round(90 - (90 - normal_azimuth) % 180, 6)  # that azimuth or its opposite, within −90° to 90°
        grid = Grid.over(array, request.grid, (facing - 90, facing + 90), elevation_span=request.elevation_span)
        warn(
            f"{ambiguity}. Only azimuths {grid.low:g}° to {grid.high:g}° are searched: choose others with --span LO HI."
        )
        remaining_ambiguity = describe_band_ambiguity(array, grid, bandwidth)
    if remaining_ambiguity:
        advice = "Narrow --span or --elevation-span"
        if request.band:
            advice += ", or widen --band"
        warn(f"{remaining_ambiguity}. {advice}.")
    return grid
