"""Opening the recordings that a config names, and checking them against its array and its true directions."""

import copy
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.misfit import misfit_at
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.recordings import health
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft
from offgrid_cli.recordings.waves import wavelength_of
from offgrid_cli.study.arrays import build_array
from offgrid_cli.study.config import Config, FileConfig, RecordingsConfig
from offgrid_cli.study.locations import check_fixed_directions, distance_of_each_source, elevation_of_each_source
from offgrid_cli.study.reading.raw_config import ConfigError, Key, errors_at, refuse_conflicting_keys
from offgrid_cli.study.recorded.trials import HASHED_DECIMALS, CheckedRecording, RecordedTrials
from offgrid_cli.study.scenarios import build_grid, check_trial_size, refuse_simulation_keys
from offgrid_cli.types import Real

# The guess that real channels are alternating I and Q is rejected if more than this fraction of a strong eigenvector
# lies outside the span of the true steering vectors. The value is a judgement: a lower one catches more wrong guesses,
# but also refuses arrays that are only poorly calibrated.
MAX_UNMATCHED_FOR_IQ = 0.2
# A recording is hashed in pieces, so that it need not fit in memory. Another size would change every stored hash.
SAMPLES_PER_READ = 4096


class RecordingLibrary:
    """Opens and checks each recording once, however many points of a sweep use it."""

    def __init__(self, folder: Path) -> None:
        """Start with no recordings open. `folder` is the folder that the paths in the config are relative to."""
        self._folder = folder
        self._opened: dict[tuple[tuple[Path, ...], Layout, int], Recording] = {}
        self._checked: dict[tuple[Recording, Array, Grid], CheckedRecording] = {}

    def trials_for(self, config: Config) -> RecordedTrials:
        """Open and check the files under a config's `recordings`, and return the object that cuts them into trials."""
        section = config.recordings
        assert section is not None
        _refuse_simulation_keys(config)
        wavelength = self._find_wavelength(config, section)
        array = build_array(config, wavelength)
        grid = build_grid(config.grid, array, true_distances=config.true_distances)
        num_sources = len(section.files[0].doas)

        recordings, truths = [], []
        for index, file in enumerate(section.files):
            key = ("recordings", "files", index)
            truth = _true_locations(file, num_sources, array, grid, key)
            with errors_at(*key):
                recording = self._open_and_check(section, file, truth, array, grid, wavelength)
            truths.append(truth)
            recordings.append(recording)
            _check_same_sample_rate(recording, recordings[0], key)
            _check_long_enough(recording, file, config.snapshots)

        stft = recordings[0].stft
        array_at_each_bin = stft.arrays(array) if stft else (array,)
        check_trial_size(config, array, num_sources, len(array_at_each_bin))
        return RecordedTrials(config, recordings, truths, array_at_each_bin, grid)

    def _find_wavelength(self, config: Config, section: RecordingsConfig) -> float | None:
        """Return the wavelength of a config's recordings in metres, or None if its lengths are in wavelengths already.

        The wavelength depends on whether the samples are real (sound) or complex (I and Q), so the first file is
        opened.
        """
        with errors_at("recordings", "files", 0):
            num_sensors = build_array(config).size
            is_complex = self._open(section, section.files[0], num_sensors).is_complex
        with errors_at("recordings"):
            return wavelength_of(section, is_complex)

    def _open(self, section: RecordingsConfig, file: FileConfig, num_sensors: int) -> Recording:
        """Open one entry of a config's `recordings.files`, or return the recording that was opened for it before."""
        layout = _layout_of(section, file)
        file_names = [file.file] if isinstance(file.file, str) else file.file
        paths = tuple(self._folder / Path(name).expanduser() for name in file_names)
        cache_key = (paths, layout, num_sensors)
        if cache_key not in self._opened:
            self._opened[cache_key] = Recording(paths, layout, num_sensors, folder=self._folder)
        return self._opened[cache_key]

    def _open_and_check(
        self,
        section: RecordingsConfig,
        file: FileConfig,
        truth: Real,
        array: Array,
        grid: Grid,
        wavelength: float | None,
    ) -> CheckedRecording:
        """Open one entry of a config's `recordings.files`, check it against the array and the grid, and return it.

        The result is remembered, so the check is made once for each array and grid. `truth` has a row with the true
        direction of each source. `wavelength` is in metres, or None if the config gave no frequency.
        """
        opened = self._open(section, file, array.size)
        cache_key = (opened, array, grid)
        if cache_key not in self._checked:
            # The checks work on a copy, because they set the phase sign and the DC offset, which depend on the array.
            self._checked[cache_key] = _check_recording(copy.copy(opened), truth, array, grid, wavelength)
        return self._checked[cache_key]


def _refuse_simulation_keys(config: Config) -> None:
    """Refuse a config with `recordings` that also sets a key which only a simulation can use."""
    refuse_simulation_keys(config, "`recordings`")
    refuse_conflicting_keys(config.array, ("array",), ("response", "space"), "`recordings`")


def _layout_of(section: RecordingsConfig, file: FileConfig) -> Layout:
    """Return the options for reading one file: those of the `recordings` section, overridden by the file's own."""
    shared_options = section.model_dump(include=set(Layout.model_fields))
    file_options = file.model_dump(exclude={"file", "doas", "elevations", "distances"}, exclude_none=True)
    return Layout(**(shared_options | file_options))


def _true_locations(file: FileConfig, num_sources: int, array: Array, grid: Grid, key: Key) -> Real:
    """Check the true directions in one entry of a config's `recordings.files`, and return a row for each source.

    A row holds the angle, any elevation, and any distance. `num_sources` is the number of sources in the first file,
    which all files must share. `key` is the entry's path in the config.
    """
    if len(file.doas) != num_sources:
        raise ConfigError((*key, "doas"), "the files have different numbers of sources. Give each number its own run.")
    check_fixed_directions(file.doas, file.elevations, file.distances, 0, array, grid.of_directions, (*key, "doas"))
    columns: list[Sequence[float]] = [file.doas]
    if file.elevations is not None:
        columns.append(elevation_of_each_source(file.elevations, num_sources, key))
    if grid.distance_span:
        columns.append(distance_of_each_source(file.distances, num_sources, grid, (*key, "distances")))
    return np.column_stack(columns)


def _check_same_sample_rate(recording: CheckedRecording, first: CheckedRecording, key: Key) -> None:
    """Refuse a recording whose STFT differs from that of the `first` recording, as it does at another sample rate.

    The error is reported at the config path `key`.
    """
    if recording.stft != first.stft:
        raise ConfigError(key, "its sample rate differs from the first file's. Resample it.")


def _check_long_enough(checked: CheckedRecording, file: FileConfig, num_snapshots: int) -> None:
    """Refuse a recording that is too short for even one trial of `num_snapshots` snapshots."""
    needed = checked.samples_for(num_snapshots)
    available = checked.recording.length
    if needed > available:
        raise ConfigError(
            ("snapshots",), f"a trial needs {needed} samples, and {file.file} has {available}. Use fewer snapshots."
        )


def _check_recording(
    recording: Recording, truth: Real, array: Array, grid: Grid, wavelength: float | None
) -> CheckedRecording:
    """Read a whole recording, check that it suits the array, and return it with its STFT, mean power and hash.

    `recording` is changed in place: its phase sign and its DC offset are set. `truth` has a row with the true direction
    of each source. `wavelength` is the length in metres by which the array was converted to wavelengths, or None if the
    array was given in wavelengths.
    """
    if len(recording.channels) != array.size:
        raise InputError(
            f"`channels` chooses {len(recording.channels)}, and `array` has {array.size}. "
            "Describe the chosen channels alone."
        )
    health.check_units(recording, array, wavelength, may_be_sparse=True)
    health.settle_sign(recording, array, is_near_field=grid.distance_span is not None)
    stft = Stft.over(recording, array)
    covariances = health.survey(recording, stft, array, grid, len(truth))
    if stft is None and covariances.snapshots < recording.length:
        raise InputError(
            f"{recording.length - covariances.snapshots:,} snapshots of {recording.path} are NaN on every channel, so "
            "its trials would differ in length. Save it without them."
        )
    if recording.guessed_iq:
        observation = Observation(covariances.matrices[0], covariances.snapshots, 1, array, grid)
        _check_guess_of_iq(recording, observation, truth)
    sensor_powers = np.einsum("fmm->fm", covariances.matrices).real  # frequencies × sensors
    return CheckedRecording(recording, stft, float(sensor_powers.mean()), _fingerprint(recording, stft))


def _check_guess_of_iq(recording: Recording, observation: Observation, truth: Real) -> None:
    """Refuse a recording whose real channels were guessed to be I and Q, if the guess does not fit the true directions.

    `observation` has the covariance of the whole recording under that guess. The guess is wrong if too much of a strong
    eigenvector lies outside the span of the steering vectors at `truth`.
    """
    if misfit_at(observation, truth).unmatched > MAX_UNMATCHED_FOR_IQ:
        raise InputError(
            f"{recording.path} holds real numbers, which do not fit its angles as alternating I and Q. "
            "Give `iq: true`, `iq_layout: blocks`, or for sound a `band`."
        )


def _fingerprint(recording: Recording, stft: Stft | None) -> str:
    """Return a short hash of a recording's samples, and of all the processing that is applied to them.

    A step that is not applied adds nothing to the hash. So adding an optional step to offgrid does not change the
    hashes in existing run folders.
    """
    phase_sign = "plus" if recording.conjugates else "minus"
    hasher = hashlib.sha256(repr((phase_sign, stft)).encode())
    for start in range(0, recording.length, SAMPLES_PER_READ):
        stop = min(start + SAMPLES_PER_READ, recording.length)
        hasher.update(recording.read(start, stop).tobytes())
    if recording.offset.any():
        hasher.update(b"without its mean")
    if recording.layout.calibration:
        hasher.update(recording.gains.round(HASHED_DECIMALS).tobytes())
    return hasher.hexdigest()[:16]
