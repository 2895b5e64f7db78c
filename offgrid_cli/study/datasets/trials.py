"""The trials of one point of a data set. A worker is sent the data that it needs, so it never opens the file."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.model.trials import Trial, TrialSource
from offgrid_cli.study.datasets.file import Block, DatasetFile
from offgrid_cli.study.user_parts.conventions import find_mistake

NUM_TESTED_TRIALS = 50  # in which the data are compared with their truth


class DatasetTrials(TrialSource):
    """Some rows of a data set, as trials. `arrays` has the array at each frequency, the highest last."""

    def __init__(
        self, file: DatasetFile, rows: range, arrays: Sequence[Array], setting: Setting, conjugates: bool, seed: int
    ) -> None:
        self._file = file
        self._rows = rows
        self._arrays = arrays
        self._conjugates = conjugates
        self._seed = seed
        self.setting = setting
        self.has_snapshots = file.has_snapshots
        self.bytes_per_trial = file.bytes_per_trial

    @property
    def identity(self) -> dict[str, Any]:
        """Plain data that identify these trials: the file's numbers, the rows, and the array that is assumed."""
        array = self.setting.array
        return {
            "dataset": self._file.fingerprint,
            "first_row": self._rows.start,
            "conjugates": self._conjugates,
            "positions": array.positions.tolist(),
            **array.response_identity,
        }

    def draw(self, trial: int) -> Trial:
        """Read the trial with this number from the file."""
        return self.for_worker(range(trial, trial + 1)).draw(trial)

    def for_worker(self, trials: range) -> "TrialSource":
        """Read these trials into memory, and return an object that draws them without the file."""
        rows = self._rows[trials.start : trials.stop]
        if len(rows) < len(trials):
            raise InputError(f"{self._file.path} has trials 0 to {len(self._rows) - 1} here. Choose one of those.")
        block = self._file.read(rows)
        if self._conjugates:
            block = block._replace(data=block.data.conj())
        stream_name = digest(self._seed, self.identity)
        return _LoadedTrials(block, trials.start, self._arrays, self.setting, self.has_snapshots, stream_name)

    def fingerprints(self) -> dict[str, str]:
        """Return the hash of the file's trials, so that a resumed run can tell whether they have changed."""
        return {f"the data set {self._file.path.name}": self._file.fingerprint}

    def warnings(self, trials: int) -> list[str]:
        """Return a warning if the data of the first trials do not fit their true angles."""
        tested = next(self._file.blocks_of(range(min(trials, NUM_TESTED_TRIALS))))
        mistake = find_mistake(map(self.for_worker(tested).draw, tested))
        if mistake is None:
            return []
        path, phase = self._file.path, "minus" if self._conjugates else "plus"
        advice = {
            "sign": f"They fit the other sign of the phase: write `dataset: {{file: {path.name}, phase: {phase}}}`.",
            "radians": "They fit the angles as radians. Convert `doas_deg` to degrees.",
            "unknown": "Check that `positions` are in wavelengths, and how the angles are measured.",
        }
        return [f"the data in {path} do not fit their true angles. {advice[mistake]}"]


class _LoadedTrials(TrialSource):
    """Consecutive trials in memory, of which the first has the number `first_trial`."""

    def __init__(
        self,
        block: Block,
        first_trial: int,
        arrays: Sequence[Array],
        setting: Setting,
        has_snapshots: bool,
        stream_name: str,
    ) -> None:
        self._block = block
        self._first_trial = first_trial
        self._arrays = arrays
        self._stream_name = stream_name
        self.setting = setting
        self.has_snapshots = has_snapshots

    @property
    def identity(self) -> str:
        """A hash that identifies the data of these trials."""
        return self._stream_name

    @cached_property
    def _bins(self) -> list[tuple[Array, float | None]]:
        """The array and the frequency of each bin. The methods' caches recognise an interned array fastest."""
        return [(array.interned(), hz) for array, hz in zip(self._arrays, self.setting.frequencies, strict=True)]

    @cached_property
    def _streams(self) -> Streams:
        """The source of the estimators' seeds."""
        return Streams(self._stream_name)

    def draw(self, trial: int) -> Trial:
        """Return the trial with this number. It has its own copy of the data, with no link to other trials."""
        row = trial - self._first_trial
        _, grid, _, length, _ = self.setting
        count, seed = int(self._block.num_sources[row]), self._streams.start(trial)[1]
        bins = []
        for stored, (array, frequency) in zip(self._block.data[row], self._bins, strict=True):
            data = stored.copy()
            snapshots = data if self.has_snapshots else None
            covariance = data @ data.conj().T / length if self.has_snapshots else data
            bins.append(Observation(covariance, length, count, array, grid, snapshots, seed, (), frequency))
        truth = self._block.truth[row]
        return Trial.at(Observation.of_bins(bins), truth[~np.isnan(truth[:, 0])])
