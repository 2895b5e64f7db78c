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
USABLE_SHARE = 15 / 32  # of the sample rate: anti-aliasing filters spoil the phases above it
FRAME_SECONDS, FRAMES_A_CROSSING = 0.016, 4  # A frame must also far outlast a wave's way across the array.
HOPS_A_FRAME = 4
NARROW_SHARE = 0.6  # of the speech band's top. With a band that ends below this, simulated talkers were often merged.
DISAGREEMENT_DEG = 10.0  # twice the error that direct-path stays within in nine simulated rooms of ten


def speech_band(rate: float) -> tuple[float, float]:
    top = min(SPEECH_BAND[1], USABLE_SHARE * rate)
    return min(SPEECH_BAND[0], top / 4), top


def with_speech_band(path: Path, flags: Mapping[str, Any]) -> Mapping[str, Any]:
    """The flags, with the band of speech if they give none and the recording is sound."""
    request = read_flags(flags)[0]
    if request.band or request.covariance or request.frequency or request.iq or request.iq_layout:
        return flags
    table = read_tables(path, request)[0]
    if table.is_complex:
        return flags
    if not (rate := request.rate or table.rate):
        raise InputError(f"{path} does not say its sample rate, which `direct-path` needs. Give --rate HZ.")
    return {**flags, "band": speech_band(rate)}


class TalkerSearch:
    """`method` on its own short frames of a recording. `array` is in the wavelengths of `stft`, the analysis's own."""

    def __init__(
        self, method: DirectPath, recording: Recording, stft: Stft, array: Array, grid: Grid, spectrum: bool = True
    ) -> None:
        self._method, self._recording, self._grid = method, recording, grid
        self._wants_spectrum = spectrum
        frame = stft.frame
        if stft.is_sound and not recording.layout.frame:
            crossing = array.distances.max() / stft.band[1]
            seconds = max(FRAME_SECONDS, FRAMES_A_CROSSING * crossing)
            frame = max(HOPS_A_FRAME * round(seconds * stft.rate / HOPS_A_FRAME), stft.frame)
        self.stft = replace(stft, frame=frame, hops_a_frame=HOPS_A_FRAME)
        self._chosen = chosen_bins(self.stft.frequencies, method.options.band, method.options.bins)
        arrays = self.stft.arrays(array)
        self._arrays = [arrays[place] for place in self._chosen]

    @classmethod
    def as_a_check(cls, recording: Recording, stft: Stft, array: Array, grid: Grid) -> "TalkerSearch":
        """With the default settings and on the band of speech, unless the user's band lies above that."""
        low, high = speech_band(stft.rate)
        band = (low, high) if stft.band[0] < high else stft.band
        method = DirectPath(DirectPathOptions())
        wider = Array(array.positions * band[1] / stft.band[1])
        return cls(method, recording, replace(stft, band=band), wider, grid, spectrum=False)

    def find(self, start: int, stop: int, count: int | None) -> Talkers:
        if stop - start < self.stft.frame:
            message = f"it needs at least one frame of {self.stft.frame} samples"
            return Talkers(Estimate.failure(message), np.empty(0, bool))
        blocks = (block[self._chosen] for block in blocks_of(self._recording, self.stft, start, stop))
        return self._method.find_talkers(blocks, self._arrays, self._grid, count, self._wants_spectrum)

    def doubts(self, talkers: Talkers) -> Iterator[str]:
        """Of the answer of direct-path itself."""
        for direction in talkers.estimate.locations[~talkers.are_clear]:
            yield (
                f"few onsets come from {self._arrays[-1].space.describe(direction, '.1f')}, so it may be an echo or "
                "noise, and no talker. Try fewer --sources or a longer recording, and check the positions. For a "
                "steady sound, use the default method."
            )
        top = speech_band(self.stft.rate)[1]
        if self.stft.is_sound and self.stft.band[1] < NARROW_SHARE * top:
            yield (
                f"the band ends at {self.stft.band[1]:g} Hz, but `direct-path` tells talkers apart best at higher "
                f"frequencies, even where the array aliases. Leave --band out, and it goes up to {top:g} Hz."
            )

    def disagreement(self, estimate: Estimate, start: int, stop: int, count: int | None) -> Iterator[str]:
        """Whether the onsets show a talker that another method's answer lacks, or fewer talkers than it counted."""
        talkers, space = self.find(start, stop, count), self._arrays[-1].space
        if not talkers.are_clear.any():  # a tone, a steady noise, or too little sound
            return
        found = talkers.estimate.locations
        clear = found[talkers.are_clear]
        listing = ", ".join(space.describe(direction, ".0f") for direction in found)
        advice = "For talkers in a room, use --method direct-path, and leave --band out."
        if count is None and len(found) != len(estimate.doas_deg):
            yield (
                f"{len(estimate.doas_deg)} source(s) were counted, but the onsets in the sound come from "
                f"{len(found)}: {listing}. Talkers may have been merged, or echoes counted. {advice}"
            )
        elif space.distance(clear[:, None], estimate.locations).min(axis=1).max() > DISAGREEMENT_DEG:
            yield (
                f"the onsets in the sound come from {listing}, which differs from this answer by over "
                f"{DISAGREEMENT_DEG:g}°. Echoes may have misled the method. {advice}"
            )
