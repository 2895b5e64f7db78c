"""Estimating the directions in one recording: in all of it, or window by window."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from offgrid_cli.analysis.doubts import (
    aliasing_warnings,
    answer_warnings,
    distance_warnings,
    downweighted_warnings,
    edge_warnings,
    fits_well,
    near_source_warnings,
    phase_sign_warnings,
    untested_impulse_warnings,
)
from offgrid_cli.analysis.finding import (
    Finding,
    distance_limits,
    location_variances,
    model_misfit,
    total_powers,
    without_sources,
)
from offgrid_cli.analysis.opening import OpenedRecording, open_recording
from offgrid_cli.analysis.talkers import TalkerSearch, with_speech_band
from offgrid_cli.compiled import interpreted
from offgrid_cli.errors import InputError, ModelError
from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.external.tracebacks import describe_error
from offgrid_cli.methods.speech.direct_path import DirectPath
from offgrid_cli.methods.wideband.bin_weights import with_tones_focused
from offgrid_cli.model.fitting import fit_at
from offgrid_cli.model.misfit import Misfit
from offgrid_cli.model.observation import Observation
from offgrid_cli.recordings.covariances import Covariances, accumulate, snapshots_of
from offgrid_cli.recordings.recording import real_samples_error
from offgrid_cli.study.method_specs import find_method
from offgrid_cli.types import UNCONVERGED, Real, Status

DEFAULT_METHOD = "sparse-ml"
NEAR_FIELD_METHODS = "sparse-ml, active-set, music, capon, bartlett or omp"
LIKELY_SOURCES = 3  # Assumed when the sources are to be counted, only to judge whether the job is worth compiling.
MOST_SNAPSHOT_BYTES = 5e8  # Beyond this, a method that is not built in gets the covariance without the snapshots.
MOST_OPTIONAL_BYTES = 2e7  # Likewise for a built-in method that can do without them, so that its memory stays small.


class Stretch(NamedTuple):
    """The samples from `start` up to `stop`, with their covariances."""

    start: int
    stop: int
    covariances: Covariances


class Analysis:
    """A recording with its geometry, and a method to run on it."""

    def __init__(
        self, paths: Sequence[Path], flags: Mapping[str, Any], method: str | type[AnyMethod], options: Mapping[str, Any]
    ) -> None:
        """Build the method with its `options`, and open the recording in `paths` as the `flags` describe it.

        `flags` are the flags of `offgrid estimate`, by name. If they give no number of sources, and the options give no
        rule for counting the sources, a rule is chosen here.
        """
        has_frequencies = bool(flags.get("band"))
        self.spec = find_method(method, options, has_frequencies)
        if flags.get("sources") is None and self.spec.options.get("count", "known") == "known":
            # The other rules assume a sample covariance, which the covariance of a co-array is not.
            rule = "sorte" if self.spec.options.get("coarray") else "auto"
            self.spec = find_method(method, {**options, "count": rule}, has_frequencies)
        self._pipeline = self.spec.build()
        self._method = self._pipeline.method
        if self._method.capabilities.finds_talkers:
            flags = with_speech_band(paths[0], flags)
        if flags.get("distance_span") and "near field" not in self._method.capabilities.spaces:
            raise InputError(
                f"`{self.spec.name}` finds no distances. Leave --distance-span out, or use {NEAR_FIELD_METHODS}."
            )
        self._paths, self._flags = paths, flags
        self.opened = self._open(flags)
        if self.opened.recording.guessed_iq:
            self._choose_iq_layout()

    def _open(self, flags: Mapping[str, Any]) -> OpenedRecording:
        """Open the recording as these flags of `offgrid estimate` describe them, and compute its covariances."""
        return open_recording(self._paths, flags, is_smoothed=bool(self._method.options.smooth))

    def _choose_iq_layout(self) -> None:
        """Decide how a file's real channels pair up as I and Q, and set `self.opened` to the recording read that way.

        The channels may alternate (I1 Q1 I2 Q2) or come in blocks (I1 I2 Q1 Q2), so the method is run on both layouts.
        Blocks are chosen if only they fit well. Alternating channels are chosen if they fit well, or have at most half
        the misfit of blocks. Otherwise an error asks the user to say what the channels are.
        """
        in_blocks = self.opened = self._open({**self._flags, "iq_layout": "blocks"})
        blocks_misfit = self._size_of_misfit()
        self.opened = self._open({**self._flags, "iq_layout": "alternating"})
        alternating_misfit = self._size_of_misfit()
        if alternating_misfit > 0 and blocks_misfit == 0:
            self.opened = in_blocks
        elif alternating_misfit > blocks_misfit / 2:
            raise real_samples_error(self.opened.recording.path)
        elif blocks_misfit == 0:
            self.opened.warnings.append(
                "I and Q were taken to alternate, but fit in blocks too. Give --iq or --iq-layout blocks."
            )

    def _size_of_misfit(self) -> float:
        """Run the method on the whole recording, and return one number for how poorly its sources explain the data.

        The number is 0 if the fit is good enough to need no warning. It is infinity if the fit cannot be measured, as
        when the method finds no source.
        """
        _, misfit = self._find(self._whole_stretch)
        if misfit is None:
            return math.inf
        return 0.0 if fits_well(misfit, num_bins=1) else misfit.unmatched + misfit.left_over

    @property
    def _whole_stretch(self) -> Stretch:
        """The whole recording as one stretch of samples, from the first to the last, with its covariances."""
        return Stretch(0, self.opened.recording.length, self.opened.covariances)

    @cached_property
    def _talker_search(self) -> TalkerSearch:
        """The object that runs the method `direct-path`, which finds talkers in a room, on this recording.

        If the user chose that method, it has the user's options. Otherwise it has the default options, and serves only
        to check the answer of the user's method.
        """
        opened = self.opened
        assert opened.stft is not None
        if self._method.capabilities.finds_talkers:
            return TalkerSearch(
                cast(DirectPath, self._method), opened.recording, opened.stft, opened.array, opened.grid
            )
        return TalkerSearch.as_a_check(opened.recording, opened.stft, opened.array, opened.grid)

    @property
    def notes(self) -> list[str]:
        """Sentences for the user that say what was assumed or done while the recording was read."""
        notes, stft = list(self.opened.recording.notes), self.opened.stft
        if stft:
            stft_used = self._talker_search.stft if self._method.capabilities.finds_talkers else stft
            notes.append(f"Combined {len(stft_used.bins)} frequencies, from frames of {stft_used.frame} samples.")
        if self.spec.is_built_in and self.spec.options.get("refine") is False:
            notes.append(
                f"`{self.spec.name}` answers with grid points, and the errors shown leave that rounding out. "
                "To search between the points, give --set refine=true."
            )
        return notes

    @property
    def convention(self) -> str:
        """A sentence or two that tell the user how the reported angles are measured.

        For sound on a line of microphones, the text also names the channel at the end that positive angles lean
        towards. Which end that is depends on whether the samples were conjugated.
        """
        recording, array = self.opened.recording, self.opened.array
        if self.opened.request.response is not None:
            return "Measured as in --response."
        text = array.space.convention.format("+" if recording.conjugates else "-")
        if self.opened.is_sound and array.is_line:
            end = array.positions.argmax() if recording.conjugates else array.positions.argmin()
            text += f" Positive angles lean towards the end with channel {recording.channels[int(end)] + 1}."
        return text

    @property
    def channel_numbers(self) -> list[int]:
        """The number of each sensor's channel in the file, counted from 1."""
        return [int(channel) + 1 for channel in self.opened.recording.channels]

    def whole(self) -> Finding:
        """Run the method on the whole recording, and return its answer.

        The answer's warnings start with those from opening the files.
        """
        finding, _ = self._find(self._whole_stretch)
        return replace(finding, warnings=[*self.opened.warnings, *finding.warnings])

    def windows(self, window: str, hop: str | None) -> Iterator[tuple[int, int, Finding]]:
        """Slide a window along the recording, and yield each window's first sample, its length, and the sources in it.

        `window` and `hop` are lengths as the user typed them, such as "512" or "0.25s". The default hop is half a
        window.
        """
        recording, stft = self.opened.recording, self.opened.stft
        if self.opened.request.covariance:
            raise InputError("a covariance has no time axis to slide along. Leave --window out.")
        length = _count_samples(window, "--window", recording.rate)
        stride = _count_samples(hop, "--hop", recording.rate) if hop else max(length // 2, 1)
        shortest = stft.frame if stft else 1
        if not shortest <= length <= recording.length:
            raise InputError(f"--window is {length} samples. Make it {shortest} to {recording.length}.")
        starts = range(0, recording.length - length + 1, stride)
        for start in starts:
            stretch = Stretch(start, start + length, accumulate(recording, stft, start, start + length))
            finding, _ = self._find(stretch, num_windows=len(starts))
            yield start, length, finding

    def beamformed(self) -> Real:
        """Return the delay-and-sum spectrum of the whole recording, to draw for a method that has no spectrum."""
        observation = Observation.of_bins(self.opened.observations(self.opened.covariances))
        spectrum = find_method("bartlett", {}).build()(observation).spectrum
        assert spectrum is not None
        return spectrum

    def _find(self, stretch: Stretch, num_windows: int = 1) -> tuple[Finding, Misfit | None]:
        """Run the method on a stretch of the recording, and return its answer and how poorly that answer fits the data.

        The answer includes the powers, the standard errors and any warnings. The misfit is None if no source was found,
        or if the method finds talkers. `num_windows` is how many stretches will be analysed in all, which decides
        whether compiled code is worth loading.
        """
        opened = self.opened
        every_bin = opened.observations(stretch.covariances)
        if reason := self._pipeline.why_unsupported(Observation.of_bins(every_bin).setting):
            raise InputError(
                f"`{self.spec.name}` does not apply to {opened.recording.path}: {reason} (Options go in --set.)"
            )
        if self._method.capabilities.finds_talkers:
            return self._find_talkers(stretch, every_bin), None

        every_bin = self._with_data_method_needs(every_bin, stretch)
        focused = Observation.of_bins(with_tones_focused(every_bin))
        estimate = self._estimate(focused, num_windows)
        if not len(estimate.doas_deg):
            return without_sources(estimate, stretch.covariances.snapshots), None
        warnings: list[str] = []
        if estimate.model and estimate.model.weighted_covariances is not None and opened.stft is None:
            warnings += downweighted_warnings(model_misfit([focused], estimate.locations, None))
            focused = replace(focused, covariance=estimate.model.weighted_covariances[0])  # without the impulses
            every_bin = [focused]

        # Focusing on a pure tone drops the bins that the tone leaks into, which hold some of its power. So the powers
        # are fitted to the bins from before focusing. The fit is judged on the focused bins, which the method saw.
        locations, bins = estimate.locations, self._pipeline.chosen_bins(focused)
        fitted = [fit_at(bin_, locations) for bin_ in self._pipeline.chosen_bins(Observation.of_bins(every_bin))]
        powers, noise_power = total_powers(fitted, opened.stft)
        if opened.stft is None and estimate.noise_power is not None:
            noise_power = estimate.noise_power
        misfit = model_misfit(bins, locations, opened.stft)
        variances = location_variances(fitted, misfit, opened.stft)
        errors = np.sqrt(variances[:, : opened.array.space.direction_axes].sum(axis=1))
        if estimate.distances is not None:
            estimate.distance_limits = distance_limits(estimate.distances, variances[:, -1], opened.grid)

        warnings += self._method_warnings(estimate, bins)
        warnings += self._wavefront_warnings(estimate, bins, powers, misfit)
        if opened.is_sound and "plane wave" in opened.array.steering_structure:
            warnings += self._talker_search.disagreement(estimate, stretch.start, stretch.stop, self._known_count)
        if opened.stft and len(fitted) > 1:
            warnings += aliasing_warnings(bins, opened.stft.relative_bandwidth)
        warnings += answer_warnings(opened.recording, bins, locations, errors, misfit)
        is_too_long = focused.snapshots is None and opened.stft is None and not opened.request.covariance
        if estimate.model and is_too_long:
            warnings += untested_impulse_warnings(misfit)
        return Finding(estimate, powers, noise_power, errors, stretch.covariances.snapshots, warnings), misfit

    def _wavefront_warnings(
        self, estimate: Estimate, bins: Sequence[Observation], powers: Real, misfit: Misfit
    ) -> Iterator[str]:
        """Yield the warnings about the sources' distances: that a source is near, or too far to range."""
        array, wavelength = self.opened.array, self.opened.wavelength
        if estimate.distance_limits is not None:
            if not self.opened.is_sound:  # The sign is known for sound.
                yield from phase_sign_warnings(estimate, bins, misfit)
            yield from distance_warnings(estimate, bins)
        elif array.is_ideal:
            gap_in_metres = array.smallest_gap * wavelength if wavelength else None
            yield from near_source_warnings(bins, estimate, powers, misfit, gap_in_metres)

    @property
    def _known_count(self) -> int | None:
        """The number of sources that the user gave, or None if the method is to count the sources itself."""
        return self.opened.request.sources if self._method.options.count == "known" else None

    @property
    def _most_snapshot_bytes(self) -> float:
        """The size up to which the method is given the snapshots. It is zero if the method has no use for them."""
        capabilities = self._method.capabilities
        if not self.spec.is_built_in or capabilities.data != "covariance":
            return MOST_SNAPSHOT_BYTES
        if capabilities.may_use_snapshots and self.opened.stft is None:
            return MOST_OPTIONAL_BYTES
        return 0

    def _with_data_method_needs(self, bins: list[Observation], stretch: Stretch) -> list[Observation]:
        """Return the data of each frequency bin, adding what the method needs besides the covariance.

        This reads the stretch of the recording again. A built-in method that uses only phases gets the covariance of
        the phases. A user's method gets the snapshots, if the file has them and they fit in memory, and so does a
        built-in method that can use them. If they do not fit, and the method needs them, an error is raised.
        """
        recording, stft = self.opened.recording, self.opened.stft
        needs, has_samples = self._method.capabilities.data, not self.opened.request.covariance
        if self.spec.is_built_in and needs == "phases":
            if not has_samples:
                return bins
            phases = accumulate(recording, stft, stretch.start, stretch.stop, phases=True).matrices
            return [replace(bin_, phase_covariance=matrix) for bin_, matrix in zip(bins, phases, strict=True)]
        snapshot_bytes = np.dtype(complex).itemsize * len(bins) * bins[0].array.size * stretch.covariances.snapshots
        if has_samples and snapshot_bytes <= self._most_snapshot_bytes:
            snapshots = snapshots_of(recording, stft, stretch.start, stretch.stop)
            is_present = np.isfinite(snapshots).all(axis=(0, 1))  # Gaps are NaN. The covariances omit them too.
            return [replace(bin_, snapshots=data[:, is_present]) for bin_, data in zip(bins, snapshots, strict=True)]
        if needs != "covariance":
            raise InputError(
                f"`{self.spec.name}` needs the snapshots, but {recording.path} is a covariance, or has over "
                f"{MOST_SNAPSHOT_BYTES / 1e6:.0f} MB of them. Give the samples, with --window if they are many."
            )
        return bins

    def _estimate(self, observation: Observation, num_windows: int) -> Estimate:
        """Run the method on one observation, and return its estimate.

        If a user's method raises an exception, the estimate is marked as failed. A small job runs as plain Python,
        which is quicker than loading the compiled code. The size of the job is judged from `num_windows`, the number of
        such observations that will be analysed in all.
        """
        likely_setting = observation.setting._replace(num_sources=self.opened.request.sources or LIKELY_SOURCES)
        is_small = self._method.is_quick_uncompiled(likely_setting, num_windows * len(observation.bins))
        try:
            with np.errstate(all="ignore"), interpreted(is_small):
                self._pipeline.prefetch({0: observation})
                return self._pipeline(observation)
        except (Exception, SystemExit) as error:
            if self.spec.is_built_in or isinstance(error, ModelError):
                raise
            return Estimate.failure(describe_error(error))

    def _find_talkers(self, stretch: Stretch, bins: Sequence[Observation]) -> Finding:
        """Find the talkers in a stretch of the recording, and return their directions, their powers and any warnings.

        `bins` has the stretch's covariance at each frequency, from which the powers are fitted. These covariances
        include the room's echoes, so the fit is not tested on them, and the standard errors are NaN.
        """
        talkers = self._talker_search.find(stretch.start, stretch.stop, self._known_count)
        estimate, snapshots = talkers.estimate, stretch.covariances.snapshots
        if not len(estimate.doas_deg):
            return without_sources(estimate, snapshots)
        powers, noise_power = total_powers([fit_at(bin_, estimate.locations) for bin_ in bins], self.opened.stft)
        warnings = [
            *self._method_warnings(estimate, bins),
            *self._talker_search.doubts(talkers),
            *edge_warnings(estimate.locations, self.opened.array, self.opened.grid),
        ]
        return Finding(estimate, powers, noise_power, np.full(len(powers), np.nan), snapshots, warnings)

    def _method_warnings(self, estimate: Estimate, bins: Sequence[Observation]) -> Iterator[str]:
        """Yield a warning if the method did not converge, and one if it found fewer sources than the user asked for.

        If an unconverged method has a version that solves the same problem exactly, that version is run on `bins`, the
        data at each frequency. The warning then says where the optimum is.
        """
        name = self.spec.name
        if estimate.status in UNCONVERGED:
            sentences = [f"`{name}` stopped short of its tolerance ({estimate.status.value})."]
            exact = self._pipeline.exact_version()
            if exact and len(optimum := exact(Observation.of_bins(bins)).locations):
                listing = ", ".join(self.opened.array.space.describe(location, ".3f") for location in optimum)
                sentences.append(f"Its problem's optimum is at {listing}.")
            hit_the_limit = estimate.status is Status.ITERATION_LIMIT
            sentences.append("--set max_iter=N allows more." if hit_the_limit else "Try another method.")
            yield " ".join(sentences)
        wanted = self.opened.request.sources
        if wanted and len(estimate.doas_deg) < wanted:
            can_smooth = self._method.capabilities.data == "covariance"
            advice = "Try --smooth, or fewer" if can_smooth else "Try fewer"
            yield f"`{name}` found only {len(estimate.doas_deg)} of {wanted} sources. {advice}."


def _count_samples(text: str, flag: str, rate: float | None) -> int:
    """Return the number of samples that the text of a flag stands for. The text is like "512", "0.25s" or "250ms".

    A time needs the sample `rate`, in Hz. `flag` is the flag's name, for error messages.
    """
    amount = text.strip().lower()
    is_a_time = amount.endswith("s")
    samples_per_unit = 1.0
    if is_a_time:
        if not rate:
            raise InputError(f"{flag} is in seconds, but the sample rate is unknown. Give --rate, or count samples.")
        samples_per_unit = 1e-3 * rate if amount.endswith("ms") else rate
    try:
        samples = float(amount.rstrip("ms")) * samples_per_unit
    except ValueError:
        samples = math.nan
    if not 1 <= samples < math.inf or not (is_a_time or samples.is_integer()):
        raise InputError(f"{flag} {text} is no length. Give samples, as in 512, or seconds, as in 0.25s.")
    return round(samples)
