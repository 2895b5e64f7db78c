"""One point of a study: its trials and its methods."""

from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any

from offgrid_cli.model.observation import Setting
from offgrid_cli.model.simulation.streams import digest
from offgrid_cli.model.trials import TrialSource
from offgrid_cli.study.config import Config
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.study.user_parts.score import UserScore

EXPORT_KEY_DIGITS = 7  # So many survive single precision and a spreadsheet.


@dataclass(frozen=True)
class Point:
    """One combination of the swept values."""

    values: dict[str, Any]
    """The value of each swept key."""
    config: Config
    source: TrialSource
    methods: tuple[MethodSpec, ...]
    left_out: dict[str, str] = field(default_factory=dict)
    """In a named case: the label of each method that does not apply to it, with the reason."""
    score: UserScore | None = None
    """The user's own score, if the config names one. `config.score` is then None."""

    @property
    def setting(self) -> Setting:
        """What all trials at this point of the sweep share, such as the array, the grid and the number of sources."""
        return self.source.setting

    @property
    def methods_to_run(self) -> list[tuple[int, str]]:
        """The index of each method that applies at this point of the sweep, with the key that stores its results."""
        return [
            (index, key)
            for index, (method, key) in enumerate(zip(self.methods, self.cell_keys, strict=True))
            if method.label not in self.left_out
        ]

    @cached_property
    def bounds_key(self) -> str:
        """A hash of all that the error bounds depend on: the seed, the scenario, and the range of angles of the grid.

        Points of the sweep that have the same hash have the same bounds.
        """
        return digest(self.config.seed, self.source.identity, self.setting.grid.span, self.config.bounds)

    @cached_property
    def cell_keys(self) -> list[str]:
        """For each method, a hash of all that its results at this point of the sweep depend on.

        One method at one point is called a cell. Two cells with the same hash have the same results.
        """
        record = self.config.record
        shared = digest(self.config.seed, self.source.identity, *astuple(self.setting.grid))
        return [digest(shared, record.spectra, record.traces, method.identity) for method in self.methods]

    @cached_property
    def export_key(self) -> int:
        """A short number that identifies the data at this point of the sweep.

        `offgrid export` writes the number beside the data. The user copies the number into a file of estimates, which
        shows that the estimates were made from these data.
        """
        key: int = int(digest(self.config.seed, self.source.identity), 16) % 10**EXPORT_KEY_DIGITS
        return key
