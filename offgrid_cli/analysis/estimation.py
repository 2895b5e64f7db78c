"""Estimating the directions in one recording: all of it, or window by window."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.analysis.doubts import aliased_signal, doubts, fits, misfit_of, near_sources, on_an_edge
from offgrid_cli.analysis.request import build_array, build_grid, read_flags
from offgrid_cli.analysis.talkers import TalkerSearch, with_speech_band
from offgrid_cli.compiled import interpreted
from offgrid_cli.errors import InputError, collecting_warnings
from offgrid_cli.methods.base import Estimate
from offgrid_cli.methods.speech.direct_path import DirectPath
from offgrid_cli.methods.wideband.evidence import with_tones_focused
from offgrid_cli.model.fitting import Fitted, fit_at
from offgrid_cli.model.misfit import Misfit
from offgrid_cli.model.observation import Observation
from offgrid_cli.recordings import health
from offgrid_cli.recordings.covariances import Covariances, accumulate, stored_covariance
from offgrid_cli.recordings.recording import Recording, real_numbers
from offgrid_cli.recordings.stft import HANN_OVERLAP, Stft
from offgrid_cli.recordings.waves import wavelength_of
from offgrid_cli.study.method_specs import build_method
from offgrid_cli.types import UNCONVERGED, Real, Status

DEFAULT_METHOD = "sparse-ml"
USUAL_COUNT = 3  # of fits that counting takes, for judging whether a job is worth compiling


@dataclass(frozen=True)
class Finding:
    """A method's answer on recorded data. Powers are a least-squares fit at its angles."""

    estimate: Estimate
    powers: Real
    noise_power: float
    std_errors_deg: Real
    """The Cramér-Rao bound at the estimate, and more where the model fits poorly. NaN where there is none.
    With two angles it is along the great circle."""
    snapshots: int
    warnings: Sequence[str] = ()
    """Each doubt about the input or the answer."""

    @property
    def doas_deg(self) -> Real:
        return self.estimate.doas_deg

    @property
    def elevations_deg(self) -> Real | None:
        return self.estimate.elevations_deg


class Analysis:
    """A recording with its geometry and a method, checked against each other."""

    def __init__(
        self, paths: Sequence[Path], flags: Mapping[str, Any], method: str, options: Mapping[str, Any]
    ) -> None:
        self.name, self.method = build_method(method, options)
        if flags.get("sources") is None and self.method.options.count == "known":
            rule = "sorte" if self.method.options.coarray else "auto"
            self.name, self.method = build_method(method, {**options, "count": rule})
        if isinstance(self.method, DirectPath):
            flags = with_speech_band(paths[0], flags)
        self._paths, self._flags = paths, flags
        self._open(flags)
        if self.recording.guessed_iq:
            self._confirm_iq()

    def _open(self, flags: Mapping[str, Any]) -> None:
        with collecting_warnings() as self.warnings:
            self.request, positions = request, _ = read_flags(flags)
            expected = None if request.positions is None else len(request.positions)
            self.recording = recording = Recording(self._paths, request, expected, request.covariance)
            wavelength = wavelength_of(request, recording.is_complex)
            self.array = build_array(request, recording, wavelength)
            self._gap_in_metres = self.array.smallest_gap * wavelength if wavelength else None
            self.notes = recording.notes
            self.notes += positions.notes if positions else ()
            if positions:
                positions.check_unit(wavelength is not None, "Give --frequency HZ")
            is_warned_of_units = positions is not None and positions.in_metres and wavelength is None
            if (request.spacing or expected) and not is_warned_of_units:
                health.check_units(recording, self.array, wavelength, may_be_sparse=request.span is not None)
            if not (expected or self.method.options.smooth):
                health.warn_of_one_channel(recording)
            health.settle_sign(recording, self.array)
            self.stft = stft = Stft.over(recording, self.array)
            self._is_sound = stft is not None and stft.is_sound
            self.grid = build_grid(request, self.array, stft, wavelength is not None)
            self._arrays = stft.arrays(self.array) if stft else (self.array,)
            if stft:
                used = self._talker_search.stft if isinstance(self.method, DirectPath) else stft
                self.notes.append(f"Combined {len(used.bins)} frequencies, from frames of {used.frame} samples.")
            if request.snapshots:
                self._whole = stored_covariance(recording, request.snapshots)
                health.warn_of_dead_channels(recording, self._whole)
            else:
                self._whole = health.survey(recording, stft, self.array, self.grid, request.sources or 1)

    @cached_property
    def _talker_search(self) -> TalkerSearch:
        """The chosen method, if that is direct-path; or else direct-path as a check of it."""
        assert self.stft is not None
        if isinstance(self.method, DirectPath):
            return TalkerSearch(self.method, self.recording, self.stft, self.array, self.grid)
        return TalkerSearch.as_a_check(self.recording, self.stft, self.array, self.grid)

    def _confirm_iq(self) -> None:
        """Take the layout of I and Q under which the model fits much the better, or else ask."""
        shortfalls = []
        for layout in ("blocks", "alternating"):
            self._open({**self._flags, "iq_layout": layout})
            misfit = self._find(self._whole)[1]
            shortfalls.append(
                0.0 if misfit and fits(misfit, 1) else misfit.unmatched + misfit.left_over if misfit else math.inf
            )
        blocks, alternating = shortfalls
        if alternating and not blocks:
            self._open({**self._flags, "iq_layout": "blocks"})
        elif alternating > blocks / 2:
            raise real_numbers(self.recording.path)
        elif not blocks:
            self.warnings.append(
                "I and Q were taken to alternate, but fit in blocks too. Give --iq or --iq-layout blocks."
            )

    @property
    def convention(self) -> str:
        plus = self.recording.conjugates
        text = self.array.space.response.format("+" if plus else "-")
        if self._is_sound and not self.array.space.turns:
            end = self.recording.channels[int((np.argmax if plus else np.argmin)(self.array.positions))]
            text += f" Positive angles lean towards the end with channel {end + 1}."
        return text

    def whole(self) -> Finding:
        finding = self._find(self._whole)[0]
        return replace(finding, warnings=[*self.warnings, *finding.warnings])

    def windows(self, window: str, hop: str | None) -> Iterator[tuple[int, int, Finding]]:
        """Each window's first sample, its length, and what is found in it."""
        if self.request.covariance:
            raise InputError("a covariance has no time axis to slide along. Leave --window out.")
        length, total = self._samples(window, "--window"), self.recording.length
        stride = self._samples(hop, "--hop") if hop else max(length // 2, 1)
        least = self.stft.frame if self.stft else 1
        if not least <= length <= total:
            raise InputError(f"--window is {length} samples. Make it {least} to {total}.")
        starts = range(0, total - length + 1, stride)
        for start in starts:
            yield (
                start,
                length,
                self._find(accumulate(self.recording, self.stft, start, start + length), start, length, len(starts))[0],
            )

    def beamformed(self) -> Real:
        """The delay-and-sum spectrum of the whole recording, to draw behind a method that has no spectrum."""
        spectrum = build_method("bartlett", {})[1](Observation.of_bins(self._observations(self._whole))).spectrum
        assert spectrum is not None
        return spectrum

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

    def _observations(self, data: Covariances) -> list[Observation]:
        count, frequencies = self.request.sources or 1, self.stft.frequencies if self.stft else (None,)
        return [
            Observation(np.ascontiguousarray(matrix), data.snapshots, count, array, self.grid, frequency=frequency)
            for matrix, array, frequency in zip(data.matrices, self._arrays, frequencies, strict=True)
        ]

    def _find(
        self, data: Covariances, start: int = 0, length: int = 0, solves: int = 1
    ) -> tuple[Finding, Misfit | None]:
        every: Sequence[Observation] = self._observations(data)
        setting = Observation.of_bins(every).setting
        if obstacle := self.method.obstacle(setting):
            raise InputError(f"`{self.name}` cannot serve {self.recording.path}: {obstacle} (Options go in --set.)")
        stop, counts = start + (length or self.recording.length), self.method.options.count != "known"
        count = None if counts else self.request.sources
        if isinstance(self.method, DirectPath):
            return self._find_talkers(every, start, stop, count), None
        if self.method.reads_phases and not self.request.covariance:
            phases = accumulate(self.recording, self.stft, start, stop, phases=True)
            every = [replace(one, phase_covariance=matrix) for one, matrix in zip(every, phases.matrices, strict=True)]
        bins: Sequence[Observation] = with_tones_focused(every)
        likely = setting._replace(num_sources=self.request.sources or USUAL_COUNT)
        with np.errstate(all="ignore"), interpreted(self.method.is_brief(likely, solves * len(bins))):
            estimate = self.method(Observation.of_bins(bins))
        directions = estimate.directions
        every, bins = (self.method.own_bins(Observation.of_bins(each)) for each in (every, bins))
        if not len(directions):
            return Finding(estimate, np.empty(0), math.nan, np.empty(0), data.snapshots), None
        overlap = min(HANN_OVERLAP, len(self.stft.bins)) if self.stft else 1
        fitted = [fit_at(one, directions) for one in every]
        information = np.sum([fit.information for fit in fitted], axis=0) / overlap
        misfit = misfit_of(
            bins, directions, 1 / overlap if self.stft and self.stft.is_pooled else 0.9 if self.stft else 1
        )
        errors = np.full(len(directions), np.nan)
        if information.any():
            errors = np.sqrt(
                (np.diag(np.linalg.inv(information)) + misfit.variances).reshape(len(errors), -1).sum(axis=1)
            )
        powers, noise = self._powers(fitted)
        if not self.stft and estimate.noise_power is not None:
            noise = estimate.noise_power
        warnings = list(self._shortcomings(estimate, bins))
        warnings += near_sources(bins, estimate, powers, misfit, self._gap_in_metres)
        if self._is_sound:
            warnings += self._talker_search.disagreement(estimate, start, stop, count)
        if self.stft and len(every) > 1:
            warnings += aliased_signal(bins, self.stft.relative_bandwidth)
        warnings += doubts(self.recording, bins, directions, errors, misfit)
        return Finding(estimate, powers, noise, errors, data.snapshots, warnings), misfit

    def _find_talkers(self, bins: Sequence[Observation], start: int, stop: int, count: int | None) -> Finding:
        """The covariances hold the echoes too, so they give neither a standard error nor a test of the fit."""
        talkers = self._talker_search.find(start, stop, count)
        estimate, snapshots = talkers.estimate, bins[0].num_snapshots
        if not len(estimate.doas_deg):
            return Finding(estimate, np.empty(0), math.nan, np.empty(0), snapshots)
        powers, noise = self._powers([fit_at(one, estimate.directions) for one in bins])
        warnings = [
            *self._shortcomings(estimate, bins),
            *self._talker_search.doubts(talkers),
            *on_an_edge(estimate.directions, self.array, self.grid),
        ]
        return Finding(estimate, powers, noise, np.full(len(powers), np.nan), snapshots, warnings)

    def _powers(self, fitted: Sequence[Fitted]) -> tuple[Real, float]:
        """Of the sources and of the noise, within the band."""
        share = self.stft.power_share if self.stft else 1
        return share * np.sum([fit.powers for fit in fitted], axis=0), share * sum(fit.noise_power for fit in fitted)

    def _shortcomings(self, estimate: Estimate, bins: Sequence[Observation]) -> Iterator[str]:
        """Of the method itself."""
        if estimate.status in UNCONVERGED:
            mend = "--set max_iter=N allows more" if estimate.status is Status.ITERATION_LIMIT else "Try another method"
            exact = self.method.exactly()
            places = exact(Observation.of_bins(bins)).directions if exact else ()
            optimum = ", ".join(self.array.space.describe(one, ".3f") for one in places)
            where = f" Its problem's optimum is at {optimum}." if optimum else ""
            yield f"`{self.name}` stopped short of its tolerance ({estimate.status.value}).{where} {mend}."
        if (wanted := self.request.sources) and len(estimate.doas_deg) < wanted:
            advice = "Try fewer" if self.method.reads_phases else "Try --smooth, or fewer"
            yield f"`{self.name}` found only {len(estimate.doas_deg)} of {wanted} sources. {advice}."
