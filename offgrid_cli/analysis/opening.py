"""Opening a recording: its samples, its array and its grid, checked against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.analysis.request import (
    Request,
    build_array,
    build_grid,
    expected_channels,
    find_response,
    in_near_field,
    read_flags,
)
from offgrid_cli.errors import collecting_warnings
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.recordings import health
from offgrid_cli.recordings.covariances import Covariances, stored_covariance
from offgrid_cli.recordings.positions.units import Positions
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.recordings.waves import wavelength_of


@dataclass(frozen=True)
class OpenedRecording:
    """A recording that has been read through once, with the flags, the array and the grid that belong to it."""

    request: Request
    recording: Recording
    array: Array
    """In wavelengths; for a band, in those of its highest frequency."""
    wavelength: float | None
    """In metres, if the positions were given in metres."""
    stft: Stft | None
    """How a band is split into frequencies. It is None for narrowband data."""
    grid: Grid
    covariances: Covariances
    """Those of the whole recording."""
    warnings: list[str]

    @property
    def is_sound(self) -> bool:
        """Whether the recording is a band of real samples, such as sound, and not I and Q or narrowband data."""
        return self.stft is not None and self.stft.is_sound

    @cached_property
    def _arrays(self) -> Sequence[Array]:
        """The array once for each frequency bin, with its positions in the wavelengths of that bin."""
        return self.stft.arrays(self.array) if self.stft else (self.array,)

    def observations(self, covariances: Covariances) -> list[Observation]:
        """Return the input of a method for each frequency bin: that bin's covariance, with its array and the grid.

        If the method is to count the sources, their number is set to 1 as a placeholder.
        """
        count = self.request.sources or 1
        frequencies = self.stft.frequencies if self.stft else (None,)
        return [
            Observation(
                np.ascontiguousarray(matrix), covariances.snapshots, count, array, self.grid, frequency=frequency
            )
            for matrix, array, frequency in zip(covariances.matrices, self._arrays, frequencies, strict=True)
        ]


def open_recording(paths: Sequence[Path], flags: Mapping[str, Any], is_smoothed: bool) -> OpenedRecording:
    """Open a recording's files, and return the recording with its array, its grid and its covariances.

    `flags` are the flags of `offgrid estimate`, by name. Warnings are collected in the result, and not printed.
    `is_smoothed` says whether the method uses spatial smoothing. Smoothing can work on a single snapshot, so a file
    that holds just one long vector is then not warned of.
    """
    with collecting_warnings() as warnings:
        request, positions = read_flags(flags)
        response = find_response(request)
        num_sensors = expected_channels(request, response)
        recording = Recording(paths, request, num_sensors, request.covariance)
        wavelength = wavelength_of(request, recording.is_complex)
        array = build_array(request, recording, wavelength, response)
        _check_units(request, positions, recording, array, wavelength)
        if num_sensors is None and not is_smoothed:
            health.warn_of_one_channel(recording)
        if response is None:  # A response describes the data as they were recorded.
            health.settle_sign(recording, array, is_near_field=request.distance_span is not None)
        stft = Stft.over(recording, array)
        grid = build_grid(request, array, stft, in_metres=wavelength is not None)
        if request.distance_span:
            array, grid = in_near_field(request, array, grid, wavelength)
        covariances = _read_through(request, recording, stft, array, grid)
    return OpenedRecording(request, recording, array, wavelength, stft, grid, covariances, warnings)


def _check_units(
    request: Request, positions: Positions | None, recording: Recording, array: Array, wavelength: float | None
) -> None:
    """Warn if the geometry that the user gave seems to be in metres where wavelengths are needed, or the reverse.

    `positions` is what was read from the text or file of --positions, if any. Its notes are added to `recording.notes`.
    `wavelength` is in metres, or None if the user's lengths are taken to be in wavelengths.
    """
    if positions:
        recording.notes += positions.notes
        positions.check_unit(wavelength is not None, "Give --frequency HZ")
        if positions.in_metres and wavelength is None:
            return  # That has just been warned of.
    if request.spacing or request.positions:
        health.check_units(recording, array, wavelength, may_be_sparse=request.span is not None)


def _read_through(request: Request, recording: Recording, stft: Stft | None, array: Array, grid: Grid) -> Covariances:
    """Return the covariances of the whole recording, and warn of any fault in its channels.

    Normally they are computed from the samples. `request.snapshots` is given only if the file holds a covariance
    already, and then that matrix is returned.
    """
    if request.snapshots is None:
        return health.survey(recording, stft, array, grid, request.sources or 1)
    covariances = stored_covariance(recording, request.snapshots)
    health.warn_of_dead_channels(recording, covariances)
    return covariances
