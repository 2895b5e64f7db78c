"""Trials from real data. A trial is a segment of a recording, to which noise may be added."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.methods.wideband.bin_weights import with_tones_focused
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.simulation.signals import complex_normal
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.trials import Trial, TrialSource
from offgrid_cli.recordings.covariances import snapshots_of
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.study.config import Config
from offgrid_cli.types import Complex, Real

HASHED_DECIMALS = 12  # Computed numbers are rounded before they are hashed, as their last bits differ among machines.


@dataclass(frozen=True)
class CheckedRecording:
    """One recording that has been read through once, and whose samples are all finite."""

    recording: Recording
    stft: Stft | None
    """How it is split into frequency bins. It is None for narrowband data, where each sample is a snapshot."""
    power: float
    """The mean power of a snapshot's entries, over all sensors and frequency bins."""
    fingerprint: str
    """A hash of the samples, and of all that is done to them."""

    def samples_for(self, snapshots: int) -> int:
        """Return how many samples of the recording give this many snapshots."""
        return self.stft.samples_for(snapshots) if self.stft else snapshots

    def count_segments(self, snapshots: int) -> int:
        """Return how many trials of this many snapshots fit in the recording without overlap."""
        return self.recording.length // self.samples_for(snapshots)


class _Segment(NamedTuple):
    """The part of a recording that one trial uses."""

    snapshots: Complex
    """Frequencies × M × T, before any noise is added."""
    truth: Real
    """The K × P true locations."""
    noise_power: float
    """The power of the noise to add at each sensor."""


class RecordedTrials(TrialSource):
    """The trials of a list of recordings. They take the recordings in turn, and each recording's segments in order."""

    bound_caveat = "none for recordings"

    def __init__(
        self,
        config: Config,
        recordings: Sequence[CheckedRecording],
        truths: Sequence[Real],
        arrays: Sequence[Array],
        grid: Grid,
    ) -> None:
        """Prepare to cut checked recordings into trials, with the seed, the snapshots and the SNR of `config`.

        `truths` has a matrix for each recording, with a row for the true direction of each source. `arrays` has the
        array in the wavelengths of each frequency bin, from the lowest to the highest.
        """
        self._recordings = recordings
        self._truths = truths
        self._arrays = arrays
        self._seed = config.seed
        self._snr_db = config.snr_db  # A recording's mean power over that of the added noise; None adds no noise.
        stft = recordings[0].stft
        frequencies = stft.frequencies if stft else (None,)
        self.setting = Setting(arrays[-1], grid, len(truths[0]), config.snapshots, frequencies)
        self.bytes_per_trial = np.dtype(complex).itemsize * len(arrays) * arrays[-1].size * config.snapshots

    @property
    def identity(self) -> dict[str, Any]:
        """Plain data that describe all that the recorded trials depend on, apart from the seed.

        Results are stored under a hash of these data, so they must stay the same for a saved run to be resumed.
        """
        # Sources with one angle are written as [10, 25], and not as [[10], [25]], because saved runs have that form.
        truths = [truth[:, 0] if truth.shape[1] == 1 else truth for truth in self._truths]
        arrays_at_ends_of_band = (self._arrays[0], self._arrays[-1])
        return {
            "recordings": [recording.fingerprint for recording in self._recordings],
            "doas": [truth.tolist() for truth in truths],
            "positions": [array.positions.round(HASHED_DECIMALS).tolist() for array in arrays_at_ends_of_band],
            "snapshots": self.setting.num_snapshots,
            "snr_db": self._snr_db,
        }

    def draw(self, trial: int) -> Trial:
        """Read the samples of the trial with this number from its recording, and return that trial."""
        return self.for_worker(range(trial, trial + 1)).draw(trial)

    def for_worker(self, trials: range) -> "_LoadedTrials":
        """Read the samples of these trials into memory, and return an object that draws the trials without the files.

        That object can be sent to a worker process. A segment of a recording that several trials share is read once.
        """
        segments_read: dict[tuple[int, int], _Segment] = {}
        segment_by_trial = {}
        for trial in trials:
            indices = self._segment_indices(trial)
            if indices not in segments_read:
                segments_read[indices] = self._read_segment(*indices)
            segment_by_trial[trial] = segments_read[indices]
        return _LoadedTrials(self.setting, self._arrays, segment_by_trial, digest(self._seed, self.identity))

    def _segment_indices(self, trial: int) -> tuple[int, int]:
        """Return the index of the recording that a trial uses, and the index of the segment within that recording.

        The trials take the recordings in turn. With two recordings, trials 0, 1, 2, 3 give (0, 0), (1, 0), (0, 1), (1,
        1). A recording whose segments are used up starts again from its first segment.
        """
        round_number, recording_index = divmod(trial, len(self._recordings))
        num_segments = self._recordings[recording_index].count_segments(self.setting.num_snapshots)
        return recording_index, round_number % num_segments

    def _read_segment(self, recording_index: int, segment_index: int) -> _Segment:
        """Read one trial's snapshots from a recording, and find the power of the noise that gives the config's SNR."""
        checked = self._recordings[recording_index]
        length = checked.samples_for(self.setting.num_snapshots)
        start = segment_index * length
        snapshots = snapshots_of(checked.recording, checked.stft, start, start + length)
        noise_power = 0.0 if self._snr_db is None else checked.power * 10 ** (-self._snr_db / 10)
        return _Segment(snapshots, self._truths[recording_index], noise_power)

    def fingerprints(self) -> dict[str, str]:
        """Return the hash of each recording, so that a resumed run can tell whether a recording has changed.

        Each key, such as "the data of recording 1", is the name that the message about a change would use.
        """
        numbered = enumerate(self._recordings, start=1)
        return {f"the data of recording {number}": recording.fingerprint for number, recording in numbered}

    def warnings(self, trials: int) -> list[str]:
        """Return a warning if the recordings are too short for this many trials, so that some segments are reused."""
        snapshots = self.setting.num_snapshots
        fewest_segments = min(recording.count_segments(snapshots) for recording in self._recordings)
        num_distinct = len(self._recordings) * fewest_segments
        if trials <= num_distinct:
            return []
        return [
            f"the recordings give {num_distinct} distinct trials of {snapshots} snapshots, so {trials} trials repeat "
            "some and the intervals are too narrow. Use fewer trials or snapshots."
        ]


class _LoadedTrials(TrialSource):
    """Some recorded trials whose samples are in memory, so that a worker can draw them without the files."""

    def __init__(
        self, setting: Setting, arrays: Sequence[Array], segment_by_trial: dict[int, _Segment], stream_name: str
    ) -> None:
        """Keep the segment of a recording that each trial uses, by the trial's number.

        `arrays` has the array in the wavelengths of each frequency bin. `stream_name` is the hash that seeds the added
        noise.
        """
        self.setting = setting
        self._arrays = arrays
        self._segment_by_trial = segment_by_trial
        self._stream_name = stream_name

    @property
    def identity(self) -> str:
        """A hash that identifies the data of these trials. It covers the seed, the recordings and the scenario."""
        return self._stream_name

    def draw(self, trial: int) -> Trial:
        """Return the trial with this number: its segment of a recording, with white noise added at each frequency."""
        segment = self._segment_by_trial[trial]
        rng, estimators_seed = Streams(self._stream_name).start(trial)
        noise_scale = math.sqrt(segment.noise_power / 2)  # `complex_normal` has a power of 2.
        num_sources = len(segment.truth)
        bins = []
        for recorded, array, frequency in zip(segment.snapshots, self._arrays, self.setting.frequencies, strict=True):
            noisy = recorded + noise_scale * complex_normal(rng, *recorded.shape)
            observation = Observation.from_snapshots(noisy, num_sources, array, self.setting.grid, estimators_seed)
            observation.frequency = frequency
            bins.append(observation)
        return Trial.at(Observation.of_bins(with_tones_focused(bins)), segment.truth)
