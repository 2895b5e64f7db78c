"""`direct-path` on a recording: as the chosen method, or as a check of another method's answer on sound."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.analysis.request import read_flags
from offgrid_cli.errors import InputError
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.speech.direct_path import DirectPath, DirectPathOptions, Talkers
from offgrid_cli.methods.wideband.choice import chosen_bins
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.recordings.covariances import blocks_of
from offgrid_cli.recordings.formats import read_tables
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft

SPEECH_BAND = (1000.0, 7500.0)  # Hz. Below it a small array sees little, and above it speech has little power.
USABLE_SHARE = 15 / 32  # of the sample rate. Anti-aliasing filters spoil the phases above it.
LEAST_BAND_RATIO = 4  # At a low sample rate the band's lower end moves down, so that it still covers two octaves.

# A short frame keeps an onset apart from its echoes. `make bench PARTS=talkers` also tries a third less and more.
FRAME_SECONDS = 0.016
# A frame must also last this many times as long as a wave takes to cross the array, so that all the sensors hear
# nearly the same piece of sound.
CROSSINGS_PER_FRAME = 4
HOPS_PER_FRAME = 4  # Frames start a quarter of their length apart.

# With a band that ends below this share of the speech band's top, simulated talkers were often merged.
NARROW_BAND_SHARE = 0.6
DISAGREEMENT_DEG = 10.0  # This is twice the error that direct-path stays within in nine simulated rooms of ten.


def speech_band(rate: float) -> tuple[float, float]:
    """Return the lowest and the highest frequency at which to look for talkers, in Hz, at this sample rate."""
    high = min(SPEECH_BAND[1], USABLE_SHARE * rate)
    low = min(SPEECH_BAND[0], high / LEAST_BAND_RATIO)
    return low, high


def with_speech_band(path: Path, flags: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the flags of `offgrid estimate` with --band set to the band of speech, if the file at `path` holds audio.

    This is the default band of `direct-path`. The flags are returned unchanged if they give a band already, or if the
    data are narrowband, complex or a covariance. Raises InputError if the audio's sample rate is unknown.
    """
    request, _ = read_flags(flags)
    if request.band or request.covariance or request.frequency or request.iq or request.iq_layout:
        return flags
    table = read_tables(path, request)[0]
    if table.is_complex:
        return flags
    rate = table.rate if request.rate is None else request.rate
    if not rate:
        raise InputError(f"{path} does not say its sample rate, which `direct-path` needs. Give --rate HZ.")
    return {**flags, "band": speech_band(rate)}


def _frame_for_talkers(stft: Stft, array: Array) -> int:
    """Return the number of samples in an STFT frame for finding talkers. It is never less than the frame of `stft`.

    A frame must be short, to keep the start of a sound apart from its echoes, but must last several times as long as
    sound takes to cross the array. `array` is in wavelengths at the highest frequency of `stft`. The length is rounded
    to a whole number of hops, where a hop is the step from one frame to the next.
    """
    crossing_seconds = array.distances.max() / stft.band[1]  # A wave travels n wavelengths in n periods.
    seconds = max(FRAME_SECONDS, CROSSINGS_PER_FRAME * crossing_seconds)
    hop: int = round(seconds * stft.rate / HOPS_PER_FRAME)
    return max(HOPS_PER_FRAME * hop, stft.frame)


class TalkerSearch:
    """Runs `direct-path` on a recording, with short overlapping frames of its own."""

    def __init__(
        self, method: DirectPath, recording: Recording, stft: Stft, array: Array, grid: Grid, spectrum: bool = True
    ) -> None:
        """Choose the STFT frames and the frequency bins on which `method` is to look for talkers in the recording.

        `stft` is the STFT that the rest of the analysis uses, and `array` is in wavelengths at its highest frequency.
        `spectrum` says whether the answers are to include a spectrum over the grid.
        """
        self._method = method
        self._recording = recording
        self._grid = grid
        self._wants_spectrum = spectrum
        frame = stft.frame
        if stft.is_sound and not recording.layout.frame:  # A frame that the user chose is kept.
            frame = _frame_for_talkers(stft, array)
        self.stft = replace(stft, frame=frame, hops_per_frame=HOPS_PER_FRAME)
        self._chosen_bins = chosen_bins(self.stft.frequencies, method.options.band, method.options.bins)
        arrays = self.stft.arrays(array)
        self._arrays = [arrays[index] for index in self._chosen_bins]

    @classmethod
    def as_a_check(cls, recording: Recording, stft: Stft, array: Array, grid: Grid) -> "TalkerSearch":
        """Return a search for talkers with the default options of `direct-path`, to check another method's answer.

        The search uses the band of speech. If the user's band, in `stft`, lies wholly above speech, it uses that band.
        """
        low, high = speech_band(stft.rate)
        band = (low, high) if stft.band[0] < high else stft.band
        array_at_top = Array(array.positions * band[1] / stft.band[1])  # in the wavelengths of the new band's top
        method = DirectPath(DirectPathOptions())
        return cls(method, recording, replace(stft, band=band), array_at_top, grid, spectrum=False)

    def find(self, start: int, stop: int, count: int | None) -> Talkers:
        """Return the directions of `count` talkers in the recording's samples from `start` up to `stop`.

        If `count` is None, the method counts the talkers. Samples that do not fill one frame give a failed estimate.
        """
        if stop - start < self.stft.frame:
            message = f"it needs at least one frame of {self.stft.frame} samples"
            return Talkers(Estimate.failure(message), np.empty(0, bool))
        blocks = (block[self._chosen_bins] for block in blocks_of(self._recording, self.stft, start, stop))
        return self._method.find_talkers(blocks, self._arrays, self._grid, count, self._wants_spectrum)

    def doubts(self, talkers: Talkers) -> Iterator[str]:
        """Yield warnings about the talkers that the method `direct-path` found.

        There is one for each direction from which few onsets (starts of a sound) come. There is another if the band
        ends well below the highest frequencies of speech.
        """
        space = self._arrays[-1].space
        for direction in talkers.estimate.locations[~talkers.are_clear]:
            yield (
                f"few onsets come from {space.describe(direction, '.1f')}, so it may be an echo or noise, and not a "
                "talker. Try fewer --sources or a longer recording, and check the positions. For a steady sound, use "
                "the default method."
            )
        _, speech_top = speech_band(self.stft.rate)
        if self.stft.is_sound and self.stft.band[1] < NARROW_BAND_SHARE * speech_top:
            yield (
                f"the band ends at {self.stft.band[1]:g} Hz, but `direct-path` tells talkers apart best at higher "
                f"frequencies, even where the array aliases. Leave --band out, and it goes up to {speech_top:g} Hz."
            )

    def disagreement(self, estimate: Estimate, start: int, stop: int, count: int | None) -> Iterator[str]:
        """Look for talkers in the samples from `start` up to `stop`, and yield a warning if they contradict `estimate`.

        `estimate` is another method's answer. It is contradicted if a clearly heard talker is far from all of its
        directions. `count` is the number of sources, or None if they were counted. With None, a different number of
        talkers is a contradiction too.
        """
        talkers = self.find(start, stop, count)
        if not talkers.are_clear.any():  # It is a tone, a steady noise, or too little sound.
            return
        space = self._arrays[-1].space
        found = talkers.estimate.locations
        listing = ", ".join(space.describe(direction, ".0f") for direction in found)
        advice = "For talkers in a room, use --method direct-path, and leave --band out."
        if count is None and len(found) != len(estimate.doas_deg):
            yield (
                f"{len(estimate.doas_deg)} source(s) were counted, but the onsets in the sound come from "
                f"{len(found)}: {listing}. Talkers may have been merged, or echoes counted. {advice}"
            )
            return
        clear_talkers = found[talkers.are_clear]
        distances_to_nearest = space.distance(clear_talkers[:, None], estimate.locations).min(axis=1)
        if distances_to_nearest.max() > DISAGREEMENT_DEG:
            yield (
                f"the onsets in the sound come from {listing}, which differs from this answer by over "
                f"{DISAGREEMENT_DEG:g}°. Echoes may have misled the method. {advice}"
            )
