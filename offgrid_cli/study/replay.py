"""Monte Carlo on real data: a trial is a segment of a recording, with noise added to it."""

import copy
import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.methods.wideband.evidence import with_tones_focused
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.misfit import misfit_at
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.simulation.scenario import Trial
from offgrid_cli.model.simulation.signals import complex_normal
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.recordings import health
from offgrid_cli.recordings.covariances import snapshots_of
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.recordings.waves import wavelength_of
from offgrid_cli.study.config import Config, FileConfig, RecordingsConfig
from offgrid_cli.study.reading.raw_config import Fault, blame
from offgrid_cli.study.scenarios import (
    build_array,
    build_grid,
    check_memory,
)
from offgrid_cli.study.sources import check_directions, one_each
from offgrid_cli.types import Complex, Real


@dataclass(frozen=True)
class Take:
    """One recording, read through once: its samples are finite, and `power` is their mean."""

    recording: Recording
    stft: Stft | None
    power: float
    fingerprint: str

    def samples_for(self, snapshots: int) -> int:
        return self.stft.samples_for(snapshots) if self.stft else snapshots


@dataclass(frozen=True)
class Replay:
    """Trials take the recordings in turn, and each recording's segments in order."""

    takes: tuple[Take, ...]
    doas: tuple[Real, ...]
    arrays: tuple[Array, ...]  # one for each frequency
    snapshots: int
    snr_db: float | None
    """A recording's mean power over that of the added noise."""

    bound_caveat = "none for recordings"

    @property
    def array(self) -> Array:
        return self.arrays[-1]

    @property
    def frequencies(self) -> tuple[float | None, ...]:
        return self.takes[0].stft.frequencies if self.takes[0].stft else (None,)

    @property
    def num_sources(self) -> int:
        return len(self.doas[0])

    @property
    def distinct_trials(self) -> int:
        return len(self.takes) * min(self._segments(take) for take in self.takes)

    @property
    def identity(self) -> dict[str, Any]:
        return {
            "recordings": [take.fingerprint for take in self.takes],
            "doas": [one.tolist() for one in self.doas],
            "positions": [array.positions.round(12).tolist() for array in (self.arrays[0], self.array)],
            "snapshots": self.snapshots,
            "snr_db": self.snr_db,
        }

    @property
    def bytes_a_trial(self) -> int:
        return 16 * len(self.arrays) * self.array.size * self.snapshots

    def excerpt(self, grid: Grid, seed: int, trials: range) -> "Excerpt":
        """The data of these trials, for a worker that may share no disk."""
        read: dict[tuple[int, int], Complex] = {}
        segments = {}
        for trial in trials:
            turn, index = divmod(trial, len(self.takes))
            take = self.takes[index]
            length = take.samples_for(self.snapshots)
            start = turn % self._segments(take) * length
            if (index, start) not in read:
                read[index, start] = snapshots_of(take.recording, take.stft, start, start + length)
            noise = 0.0 if self.snr_db is None else take.power * 10 ** (-self.snr_db / 10)
            segments[trial] = read[index, start], self.doas[index], noise
        return Excerpt(segments, self.arrays, self.frequencies, grid, digest(seed, self.identity))

    def _segments(self, take: Take) -> int:
        return take.recording.length // take.samples_for(self.snapshots)


@dataclass(frozen=True)
class Excerpt:
    segments: dict[int, tuple[Complex, Real, float]]  # data, truth and noise power, by trial
    arrays: tuple[Array, ...]
    frequencies: tuple[float | None, ...]
    grid: Grid
    stream: str

    @property
    def array(self) -> Array:
        return self.arrays[-1]

    def draw(self, trial: int) -> Trial:
        data, doas, noise = self.segments[trial]
        rng, seed = Streams(self.stream).start(trial)
        bins = [
            Observation.from_snapshots(
                clean + math.sqrt(noise / 2) * complex_normal(rng, *clean.shape),
                len(doas),
                array,
                self.grid,
                seed,
            )
            for clean, array in zip(data, self.arrays, strict=True)
        ]
        for one, frequency in zip(bins, self.frequencies, strict=True):
            one.frequency = frequency
        return Trial.at(Observation.of_bins(with_tones_focused(bins)), doas)


class Library:
    """Opens each recording once, however many points use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._recordings: dict[Any, Recording] = {}
        self._takes: dict[Any, Take] = {}

    def replay(self, config: Config) -> tuple[Replay, Grid]:
        section = config.recordings
        assert section is not None
        for name in ("sources", "impairments", "noise", "sampling", "wideband"):
            if getattr(config, name) != Config.model_fields[name].get_default(call_default_factory=True):
                raise Fault((name,), "it describes a simulation, and cannot go with `recordings`. Remove one.")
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
            doas.append(np.column_stack([entry.doas, elevations]) if elevations else np.array(entry.doas))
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
        return Replay(tuple(takes), tuple(doas), arrays, config.snapshots, config.snr_db), grid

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
    ) -> Take:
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
            self._takes[opened, array, grid] = Take(recording, stft, power, _fingerprint(recording, stft))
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
