"""Monte Carlo on real data: a trial is a segment of a recording, with noise added to it."""

import copy
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.methods.wideband.bin_weights import with_tones_focused
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.misfit import misfit_at
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.simulation.signals import complex_normal
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.trials import Trial, TrialSource
from offgrid_cli.recordings import health
from offgrid_cli.recordings.covariances import snapshots_of
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.recordings.waves import wavelength_of
from offgrid_cli.study.config import Config, FileConfig, RecordingsConfig
from offgrid_cli.study.reading.raw_config import Fault, blame, refuse_extras
from offgrid_cli.study.scenarios import (
    build_array,
    build_grid,
    check_memory,
)
from offgrid_cli.study.sources import check_directions, one_each
from offgrid_cli.types import Complex, Real


@dataclass(frozen=True)
class CheckedRecording:
    """One recording that has been read through once: its samples are finite, and `power` is their mean power."""

    recording: Recording
    stft: Stft | None
    power: float
    fingerprint: str

    def samples_for(self, snapshots: int) -> int:
        """Return how many samples give this many snapshots."""
        return self.stft.samples_for(snapshots) if self.stft else snapshots

    def count_segments(self, snapshots: int) -> int:
        """Return how many trials of this many snapshots fit in the recording without overlap."""
        return self.recording.length // self.samples_for(snapshots)


class RecordedTrials(TrialSource):
    """The trials take the recordings in turn, and each recording's segments in order."""

    bound_caveat = "none for recordings"

    def __init__(
        self,
        config: Config,
        recordings: Sequence[CheckedRecording],
        truths: Sequence[Real],
        arrays: Sequence[Array],
        grid: Grid,
    ) -> None:
        """`truths` has the K × P true locations in each recording, and `arrays` the array at each frequency."""
        self._recordings, self._truths, self._arrays = recordings, truths, arrays
        self._seed = config.seed
        self._snr_db = config.snr_db  # A recording's mean power over that of the added noise; None adds no noise.
        stft = recordings[0].stft
        frequencies = stft.frequencies if stft else (None,)
        self.setting = Setting(arrays[-1], grid, len(truths[0]), config.snapshots, frequencies)
        self.bytes_per_trial = np.dtype(complex).itemsize * len(arrays) * arrays[-1].size * config.snapshots

    @property
    def identity(self) -> dict[str, Any]:
        # A single angle is written without its axis of coordinates, as runs that are to be resumed have it.
        truths = [truth[:, 0] if truth.shape[1] == 1 else truth for truth in self._truths]
        return {
            "recordings": [recording.fingerprint for recording in self._recordings],
            "doas": [truth.tolist() for truth in truths],
            "positions": [array.positions.round(12).tolist() for array in (self._arrays[0], self._arrays[-1])],
            "snapshots": self.setting.num_snapshots,
            "snr_db": self._snr_db,
        }

    def draw(self, trial: int) -> Trial:
        return self.for_worker(range(trial, trial + 1)).draw(trial)

    def for_worker(self, trials: range) -> "_LoadedTrials":
        """Read the samples of these trials. A segment that several of them share is read once."""
        snapshots = self.setting.num_snapshots
        segments: dict[tuple[int, int], _Segment] = {}
        by_trial = {}
        for trial in trials:
            round_number, index = divmod(trial, len(self._recordings))
            checked = self._recordings[index]
            length = checked.samples_for(snapshots)
            start = round_number % checked.count_segments(snapshots) * length
            if (index, start) not in segments:
                data = snapshots_of(checked.recording, checked.stft, start, start + length)
                noise_power = 0.0 if self._snr_db is None else checked.power * 10 ** (-self._snr_db / 10)
                segments[index, start] = _Segment(data, self._truths[index], noise_power)
            by_trial[trial] = segments[index, start]
        return _LoadedTrials(self.setting, self._arrays, by_trial, digest(self._seed, self.identity))

    def fingerprints(self) -> dict[str, str]:
        numbered = enumerate(self._recordings, 1)
        return {f"the data of recording {number}": recording.fingerprint for number, recording in numbered}

    def warnings(self, trials: int) -> list[str]:
        snapshots = self.setting.num_snapshots
        distinct = len(self._recordings) * min(recording.count_segments(snapshots) for recording in self._recordings)
        if trials <= distinct:
            return []
        return [
            f"the recordings give {distinct} distinct trials of {snapshots} snapshots, so {trials} trials repeat some "
            "and the intervals are too narrow. Use fewer trials or snapshots."
        ]


class _Segment(NamedTuple):
    snapshots: Complex
    """Frequencies × M × T, before any noise is added."""
    truth: Real
    noise_power: float


class _LoadedTrials(TrialSource):
    """Some recorded trials whose samples are in memory, by the trials' numbers."""

    def __init__(
        self, setting: Setting, arrays: Sequence[Array], segments: dict[int, _Segment], stream_name: str
    ) -> None:
        self.setting = setting
        self._arrays, self._segments, self._stream_name = arrays, segments, stream_name

    @property
    def identity(self) -> str:
        return self._stream_name

    def draw(self, trial: int) -> Trial:
        segment = self._segments[trial]
        rng, estimators_seed = Streams(self._stream_name).start(trial)
        bins = []
        for clean, array, frequency in zip(segment.snapshots, self._arrays, self.setting.frequencies, strict=True):
            noisy = clean + math.sqrt(segment.noise_power / 2) * complex_normal(rng, *clean.shape)
            observation = Observation.from_snapshots(
                noisy, len(segment.truth), array, self.setting.grid, estimators_seed
            )
            observation.frequency = frequency
            bins.append(observation)
        return Trial.at(Observation.of_bins(with_tones_focused(bins)), segment.truth)


class RecordingLibrary:
    """Opens each recording once, however many points use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._recordings: dict[Any, Recording] = {}
        self._takes: dict[Any, CheckedRecording] = {}

    def trials_for(self, config: Config) -> RecordedTrials:
        section = config.recordings
        assert section is not None
        for name in ("sources", "impairments", "noise", "sampling", "wideband"):
            if getattr(config, name) != Config.model_fields[name].get_default(call_default_factory=True):
                raise Fault((name,), "it describes a simulation, and cannot go with `recordings`. Remove one.")
        refuse_extras(config.array, ("array",), ("response", "space"), "`recordings`")
        with blame("recordings", "files", 0):
            is_complex = self._open(section, section.files[0], build_array(config).size).is_complex
        with blame("recordings"):
            wavelength = wavelength_of(section, is_complex)
        array = build_array(config, wavelength or 1.0)
        grid = build_grid(config.grid, array)
        takes, doas = [], []
        for index, entry in enumerate(section.files):
            key = ("recordings", "files", index)
            if len(entry.doas) != len(section.files[0].doas):
                raise Fault(
                    (*key, "doas"),
                    "the files have different numbers of sources. Give each number its own run.",
                )
            check_directions(entry.doas, entry.elevations, 0, array, grid, (*key, "doas"))
            elevations = entry.elevations and one_each(entry.elevations, len(entry.doas), key)
            doas.append(np.column_stack([entry.doas, elevations]) if elevations else np.array(entry.doas)[:, None])
            with blame(*key):
                takes.append(take := self._take(section, entry, doas[-1], array, grid, wavelength))
            if take.stft != takes[0].stft:
                raise Fault(key, "its sample rate differs from the first file's. Resample it.")
            if take.samples_for(config.snapshots) > take.recording.length:
                raise Fault(
                    ("snapshots",),
                    f"a trial needs {take.samples_for(config.snapshots)} samples, and {entry.file} has "
                    f"{take.recording.length}. Use fewer snapshots.",
                )
        arrays = takes[0].stft.arrays(array) if takes[0].stft else (array,)
        check_memory(config, array, len(section.files[0].doas), len(arrays))
        return RecordedTrials(config, takes, doas, arrays, grid)

    def _open(self, section: RecordingsConfig, entry: FileConfig, sensors: int) -> Recording:
        own = entry.model_dump(exclude={"file", "doas", "elevations"}, exclude_none=True)
        layout = Layout(**section.model_dump(include=set(Layout.model_fields)) | own)
        paths = tuple(
            self._folder / Path(name).expanduser()
            for name in ([entry.file] if isinstance(entry.file, str) else entry.file)
        )
        if (paths, layout, sensors) not in self._recordings:
            self._recordings[paths, layout, sensors] = Recording(paths, layout, sensors, folder=self._folder)
        return self._recordings[paths, layout, sensors]

    def _take(
        self,
        section: RecordingsConfig,
        entry: FileConfig,
        doas: Real,
        array: Array,
        grid: Grid,
        wavelength: float | None,
    ) -> CheckedRecording:
        opened = self._open(section, entry, array.size)
        if (opened, array, grid) not in self._takes:
            recording = copy.copy(opened)  # its sign and offset go with this array
            if len(recording.channels) != array.size:
                raise InputError(
                    f"`channels` chooses {len(recording.channels)}, and `array` has {array.size}. "
                    "Describe the chosen channels alone."
                )
            health.check_units(recording, array, wavelength, may_be_sparse=True)
            health.settle_sign(recording, array)
            stft = Stft.over(recording, array)
            data = health.survey(recording, stft, array, grid, len(entry.doas))
            if stft is None and data.snapshots < recording.length:
                raise InputError(
                    f"{recording.length - data.snapshots:,} snapshots of {recording.path} are NaN on every channel, so "
                    "its trials would differ in length. Save it without them."
                )
            if recording.guessed_iq:
                _confirm_iq(recording, Observation(data.matrices[0], data.snapshots, 1, array, grid), doas)
            power = float(np.einsum("fmm->fm", data.matrices).real.mean())
            self._takes[opened, array, grid] = CheckedRecording(recording, stft, power, _fingerprint(recording, stft))
        return self._takes[opened, array, grid]


def _confirm_iq(recording: Recording, whole: Observation, doas: Real) -> None:
    if misfit_at(whole, doas).unmatched > 0.2:
        raise InputError(
            f"{recording.path} holds real numbers, which do not fit its angles as alternating I and Q. "
            "Give `iq: true`, `iq_layout: blocks`, or for sound a `band`."
        )


def _fingerprint(recording: Recording, stft: Stft | None) -> str:
    """Of the samples and of all that is done to them. What is left undone adds nothing to it."""
    digest = hashlib.sha256(repr(("plus" if recording.conjugates else "minus", stft)).encode())
    for start in range(0, recording.length, 4096):
        digest.update(recording.read(start, min(start + 4096, recording.length)).tobytes())
    digest.update(b"without its mean" * bool(recording.offset.any()))
    digest.update(recording.gains.round(12).tobytes() * bool(recording.layout.calibration))
    return digest.hexdigest()[:16]
