"""Estimating the directions in one recording: all of it, or window by window."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.compiled import interpreted
from offgrid_cli.errors import InputError, warn
from offgrid_cli.methods.base import Estimate
from offgrid_cli.model.ambiguity import describe_ambiguity, unambiguous_limit
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.fitting import fit_at
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import Positive, option
from offgrid_cli.recordings.covariances import Covariances, Stft, accumulate, stored_covariance
from offgrid_cli.recordings.recording import Layout, Recording
from offgrid_cli.recordings.waves import warn_of_dead_channels, wavelength_of
from offgrid_cli.study.config import MAX_GRID, MAX_SOURCES
from offgrid_cli.study.method_specs import build_method
from offgrid_cli.study.raw_config import Fault
from offgrid_cli.study.scenarios import check_grid_size
from offgrid_cli.study.validation import respell, validate
from offgrid_cli.types import Real

DEFAULT_METHOD = "sparse-ml"
HANN_OVERLAP = 35 / 18  # neighbouring bins of a Hann window share their noise: this many count as one


class Request(Layout):
    """The flags of `offgrid estimate`, which has their help."""

    sources: int | None = option(None, "None counts them.", ge=1, le=MAX_SOURCES)
    spacing: Positive | None = None
    positions: list[float] | list[list[float]] | None = None
    frequency: Positive | None = None
    band: tuple[Positive, Positive] | None = None
    speed: Positive | None = None
    frame: int | None = option(None, "Samples in an STFT frame.", ge=8, le=1 << 20)
    span: tuple[float, float] | None = None
    grid: int | None = option(None, "Grid points.", ge=2, le=MAX_GRID)
    covariance: bool = False
    snapshots: int | None = option(None, "Behind a covariance.", ge=1, le=10**15)


@dataclass(frozen=True)
class Finding:
    """A method's answer on recorded data. Powers are a least-squares fit at its angles."""

    estimate: Estimate
    powers: Real
    noise_power: float
    std_errors_deg: Real
    """From the Cramér-Rao bound at the estimate, so they hold only if the model does. NaN where there is none."""
    snapshots: int

    @property
    def doas_deg(self) -> Real:
        return self.estimate.doas_deg


class Analysis:
    """A recording with its geometry and a method, checked against each other."""

    def __init__(self, path: Path, flags: Mapping[str, Any], method: str, options: Mapping[str, Any]) -> None:
        self.request = request = _read_flags(flags)
        self.name, self.method = build_method(method, options)
        if request.sources is None and self.method.options.count == "known":
            rule = "sorte" if self.method.options.coarray else "auto"
            self.name, self.method = build_method(method, {**options, "count": rule})
        wavelength = wavelength_of(request.frequency, request.band, request.speed)
        expected = None if request.positions is None else len(request.positions)
        self.recording = recording = Recording(path, request, expected, request.band is not None, request.covariance)
        self.notes = list(recording.notes)
        self.array = self._build_array(wavelength)
        self.grid = Grid.over(self.array, request.grid, request.span)
        check_grid_size(self.array, self.grid)
        self.stft = Stft.over(recording, request.band, request.frame, self.array) if request.band else None
        self._arrays = self.stft.arrays(self.array) if self.stft else (self.array,)
        if self.stft:
            self.notes.append(f"Combined {len(self._arrays)} frequencies, from frames of {self.stft.frame} samples.")
        if ambiguity := describe_ambiguity(self.array, self.grid):
            mend = "Lower the top of --band, or narrow --span" if self.stft else "Narrow it with --span LO HI"
            if not (request.span or self.stft or self.array.space.turns):  # else the answer would be any of its aliases
                limit = unambiguous_limit(self.array)
                self.grid = Grid.over(self.array, request.grid, (-limit, limit))
                mend = "Only that span is searched: choose another with --span LO HI"
            units = "" if wavelength != 1 else " (lengths are in wavelengths; for metres give --frequency)"
            warn(f"{ambiguity}. {mend}, and check the spacing{units}.")

    @property
    def convention(self) -> str:
        return self.array.space.response.format("-" if self.request.phase == "minus" else "+")

    def whole(self) -> Finding:
        recording, request = self.recording, self.request
        if request.snapshots:
            self.covariances = stored_covariance(recording, request.snapshots)
        else:
            self.covariances = accumulate(recording, self.stft, 0, recording.length)
        warn_of_dead_channels(recording, self.covariances.matrices)
        return self._find(self.covariances)

    def windows(self, window: str, hop: str | None) -> Iterator[tuple[int, int, Finding]]:
        """Each window's first sample, its length, and what is found in it."""
        if self.request.covariance:
            raise InputError("a covariance has no time axis to slide along. Leave --window out.")
        length, total = self._samples(window, "--window"), self.recording.length
        stride = self._samples(hop, "--hop") if hop else max(length // 2, 1)
        least = self.stft.frame if self.stft else 1
        if not least <= length <= total:
            raise InputError(f"--window is {length} samples. Make it {least} to {total}.")
        warn_of_dead_channels(self.recording, accumulate(self.recording, self.stft, 0, total).matrices)
        starts = range(0, total - length + 1, stride)
        for start in starts:
            yield start, length, self._find(accumulate(self.recording, self.stft, start, start + length), len(starts))

    def beamformed(self) -> Real:
        """The delay-and-sum spectrum of the whole recording, to draw behind a method that has no spectrum."""
        bins = self._observations(self.covariances)
        spectrum = build_method("bartlett", {})[1](Observation.of_bins(bins)).spectrum
        assert spectrum is not None
        return spectrum

    def optimum(self) -> Real | None:
        """The angles at the exact optimum of the method's problem, for the whole recording."""
        exact = self.method.exactly()
        return exact(Observation.of_bins(self._observations(self.covariances))).doas_deg if exact else None

    def _samples(self, text: str, flag: str) -> int:
        amount = text.strip().lower()
        unit = 1e-3 if amount.endswith("ms") else 1.0 if amount.endswith("s") else None
        if unit and not self.recording.rate:
            raise InputError(f"{flag} is in seconds, but the sample rate is unknown. Give --rate, or count samples.")
        try:
            samples = float(amount.rstrip("ms")) * (unit * (self.recording.rate or 0) if unit else 1)
        except ValueError:
            samples = math.nan
        if not 1 <= samples < math.inf or not (unit or samples.is_integer()):
            raise InputError(f"{flag} {text} is no length. Give samples, as in 512, or seconds, as in 0.25s.")
        return round(samples)

    def _build_array(self, wavelength: float) -> Array:
        request, channels = self.request, self.recording.channels
        if request.positions is not None:
            positions = np.array(request.positions) / wavelength
            array = Array(positions[channels] if len(positions) == self.recording.available else positions)
        else:
            if request.spacing is None:
                if request.band:
                    raise InputError("a band needs the geometry in metres. Give --spacing or --positions.")
                self.notes.append("Assumed a uniform line at half-wavelength spacing (--spacing, --positions).")
            step = 0.5 if request.spacing is None else request.spacing / wavelength
            array = Array(step * (np.array(channels) - min(channels)))
        if not (array.smallest_gap >= 1e-6 and array.distances.max() <= 1e6):
            raise InputError(f"the nearest sensors are {array.smallest_gap:.3g} wavelengths apart. Check the units.")
        return array

    def _observations(self, data: Covariances) -> list[Observation]:
        return [
            Observation(np.ascontiguousarray(matrix), data.snapshots, self.request.sources or 1, array, self.grid)
            for matrix, array in zip(data.matrices, self._arrays, strict=True)
        ]

    def _find(self, data: Covariances, solves: int = 1) -> Finding:
        setting = Setting(self.array, self.grid, self.request.sources or 1, data.snapshots)
        if obstacle := self.method.obstacle(setting, len(self._arrays)):
            raise InputError(f"`{self.name}` cannot serve {self.recording.path}: {obstacle} (Options go in --set.)")
        bins = self._observations(data)
        with np.errstate(all="ignore"), interpreted(self.method.is_brief(setting, solves * len(bins))):
            estimate = self.method(Observation.of_bins(bins))
        if not len(estimate.doas_deg):
            return Finding(estimate, np.empty(0), math.nan, np.empty(0), data.snapshots)
        fits = [fit_at(one, estimate.doas_deg) for one in bins]
        information = np.sum([fit.information for fit in fits], axis=0) / min(HANN_OVERLAP, len(bins))
        errors = np.full(len(information), np.nan)
        if information.any():
            errors = np.sqrt(np.diag(np.linalg.inv(information)))
        # Across a band, the powers add up to the signal's power within it.
        share = 2 / self.stft.frame if self.stft else 1
        powers, noise = (
            share * np.sum([fit.powers for fit in fits], axis=0),
            share * sum(fit.noise_power for fit in fits),
        )
        if not self.stft and estimate.noise_power is not None:
            noise = estimate.noise_power
        return Finding(estimate, powers, noise, errors, data.snapshots)


def _read_flags(flags: Mapping[str, Any]) -> Request:
    try:
        request = validate(Request, respell(Request, dict(flags), ()))
    except Fault as fault:
        raise InputError(f"--{fault.key[0]}: {fault}") from None
    if request.spacing and request.positions is not None:
        raise InputError("--spacing and --positions are both given. Keep one.")
    if request.covariance != (request.snapshots is not None):
        raise InputError("--covariance and --snapshots T go together: T is how many snapshots it was formed from.")
    if request.covariance and request.band:
        raise InputError("a covariance has one frequency. Give --frequency in place of --band.")
    if request.frame and not request.band:
        raise InputError("--frame sets the STFT of --band. Give a band, or leave it out.")
    return request
