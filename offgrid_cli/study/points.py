"""One point of a study: its trials and its methods."""

from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any

from offgrid_cli.model.observation import Setting
from offgrid_cli.model.simulation.streams import digest
from offgrid_cli.model.trials import TrialSource
from offgrid_cli.study.config import Config
from offgrid_cli.study.method_specs import MethodSpec

EXPORT_KEY_DIGITS = 7  # So many survive single precision and a spreadsheet.


@dataclass(frozen=True)
class Point:
    """One combination of the swept values."""

    values: dict[str, Any]
    """The value of each swept key."""
    config: Config
    source: TrialSource
    methods: tuple[MethodSpec, ...]
    unserved: dict[str, str] = field(default_factory=dict)
    """In a named case: the label of each method that does not apply to it, with the reason."""

    @property
    def setting(self) -> Setting:
        return self.source.setting

    @property
    def served(self) -> list[tuple[int, str]]:
        """The index and the cell key of each method that is run at this point."""
        cells = enumerate(self.cell_keys)
        return [(index, key) for index, key in cells if self.methods[index].label not in self.unserved]

    @cached_property
    def bounds_key(self) -> str:
        """A hash that is equal at points with the same data and span, and so with the same bounds."""
        return digest(self.config.seed, self.source.identity, self.setting.grid.span)

    @cached_property
    def cell_keys(self) -> list[str]:
        """For each method, a hash of all that its results here depend on. Equal keys mean equal results."""
        record = self.config.record
        shared = digest(self.config.seed, self.source.identity, *astuple(self.setting.grid))
        return [digest(shared, record.spectra, record.traces, method.identity) for method in self.methods]

    @cached_property
    def export_key(self) -> int:
        """A short number that names this point's data in an export."""
        key: int = int(digest(self.config.seed, self.source.identity), 16) % 10**EXPORT_KEY_DIGITS
        return key
