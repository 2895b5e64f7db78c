"""The flags of `offgrid estimate`, and the array and the span that they describe."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.model.ambiguity import describe_band_ambiguity, one_side, unambiguous_limit
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.options import Positive, option
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.positions import flattened, parse_positions
from offgrid_cli.recordings.positions.units import Positions
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.study.config import MAX_GRID, MAX_SOURCES
from offgrid_cli.study.reading.raw_config import Fault
from offgrid_cli.study.reading.validation import respell, validate
from offgrid_cli.study.scenarios import check_grid_size

NEARLY_ENDFIRE = 85.0  # a half wavelength rounded up loses no more than this; an angle there is warned of anyway


class Request(Layout):
    """The command has their help."""

    sources: int | None = option(None, "None counts them.", ge=1, le=MAX_SOURCES)
    spacing: Positive | None = None
    positions: list[float] | list[list[float]] | None = None
    span: tuple[float, float] | None = None
    elevation: bool = False
    elevation_span: tuple[float, float] | None = None
    grid: int | None = option(None, "Grid points.", ge=2, le=MAX_GRID)
    covariance: bool = False
    snapshots: int | None = option(None, "Behind a covariance.", ge=1, le=10**15)


def read_flags(flags: Mapping[str, Any]) -> tuple[Request, Positions | None]:
    given = flags.get("positions")
    positions = parse_positions(os.fspath(given)) if isinstance(given, str | os.PathLike) else None
    try:
        request = validate(
            Request, respell(Request, {**flags, "positions": positions.values.tolist() if positions else given}, ())
        )
    except Fault as fault:
        raise InputError(f"--{str(fault.key[0]).replace('_', '-')}: {fault}") from None
    if request.spacing and request.positions is not None:
        raise InputError("--spacing and --positions are both given. Keep one.")
    if request.covariance != (request.snapshots is not None):
        raise InputError("--covariance and --snapshots T go together: T is how many snapshots it was formed from.")
    if request.covariance and request.band:
        raise InputError("a covariance has one frequency. Give --frequency in place of --band.")
    return request, positions


def build_array(request: Request, recording: Recording, wavelength: float | None) -> Array:
    channels, unit = recording.channels, wavelength or 1.0
    on_sphere = request.elevation or request.elevation_span is not None
    if request.positions is not None:
        if len({np.size(one) for one in request.positions}) > 1:
            raise InputError("--positions: give every sensor the same number of coordinates.")
        positions = np.array(request.positions) / unit
        positions = positions[channels] if len(positions) == recording.available else positions
        array = Array(positions).in_space() if on_sphere else Array(flattened(positions, "Add --elevation"))
    else:
        if request.spacing is None:
            if request.band and not recording.is_complex:
                raise InputError("a band needs the geometry in metres. Give --spacing or --positions.")
            recording.notes.append("Assumed a uniform line at half-wavelength spacing (--spacing, --positions).")
        step = 0.5 if request.spacing is None else request.spacing / unit
        array = Array(step * (np.array(channels) - min(channels)))
    if on_sphere and array.rank == 1:
        raise InputError(
            "the sensors lie on a line, which cannot tell apart the directions on a cone around it. "
            "Give --positions in a plane or in space, or leave --elevation out."
        )
    if not (array.smallest_gap >= 1e-6 and array.distances.max() <= 1e6):
        raise InputError(f"the nearest sensors are {array.smallest_gap:.3g} wavelengths apart. Check the units.")
    return array


def build_grid(request: Request, array: Array, stft: Stft | None, in_metres: bool) -> Grid:
    """Unless a span is given, only one of a direction's aliases is searched, where that can be done."""
    grid = Grid.over(array, request.grid, request.span, elevation_span=request.elevation_span)
    check_grid_size(array, grid)
    is_sound = stft is not None and stft.is_sound
    bandwidth = stft.relative_bandwidth if stft else 0.0
    if not (ambiguity := describe_band_ambiguity(array, grid, bandwidth)):
        return grid
    if array.space.kind == "two angles":
        return _on_one_side(request, array, grid, ambiguity, bandwidth)
    span, units = one_side(array), "" if in_metres else " (lengths are in wavelengths; for metres give --frequency)"
    mend = "Widen --band, or narrow --span" if is_sound and not span else "Narrow it with --span LO HI"
    mend += f", and check the spacing{units}" * (not span)
    if span and not request.span:
        mend = f"Only {span[0]:g}° to {span[1]:g}° is searched: choose the other side with --span LO HI"
    elif not (request.span or is_sound or array.space.is_periodic):
        span = -unambiguous_limit(array), unambiguous_limit(array)
        if span[1] > NEARLY_ENDFIRE:
            return Grid.over(array, request.grid, span)
        mend = f"Only that span is searched: choose another with --span LO HI, and check the spacing{units}"
    warn(f"{ambiguity}. {mend}.")
    return Grid.over(array, request.grid, request.span or span)


def _on_one_side(request: Request, array: Array, grid: Grid, ambiguity: str, bandwidth: float) -> Grid:
    """An upright flat array is taken to face the way that is nearer to +x."""
    mend = "Narrow --span or --elevation-span"
    if array.normal is not None and abs(array.normal[2]) < 1e-3 and not request.span:
        facing = round(90 - (90 - np.degrees(np.arctan2(array.normal[1], array.normal[0]))) % 180, 6)
        grid = Grid.over(array, request.grid, (facing - 90, facing + 90), elevation_span=request.elevation_span)
        warn(
            f"{ambiguity}. Only azimuths {grid.low:g}° to {grid.high:g}° are searched: choose others with --span LO HI."
        )
        ambiguity = describe_band_ambiguity(array, grid, bandwidth) or ""
    if ambiguity:
        warn(f"{ambiguity}. {mend}{', or widen --band' * bool(request.band)}.")
    return grid
