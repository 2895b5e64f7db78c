"""One point of a study: its data, its grid and its methods."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from functools import cached_property
from typing import Any

from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Setting
from offgrid_cli.model.simulation.expectations import Expectations, expectations_of
from offgrid_cli.model.simulation.scenario import Scenario, Simulator, Trial
from offgrid_cli.model.simulation.streams import digest
from offgrid_cli.study.config import Config
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.study.replay import Replay


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]
    """The swept keys' values here."""
    config: Config
    scenario: Scenario | Replay
    grid: Grid
    methods: tuple[MethodSpec, ...]
    unserved: dict[str, str] = field(default_factory=dict)
    """In a named case, why each method that cannot serve it cannot."""

    @property
    def served(self) -> list[tuple[int, str]]:
        """The place and the cell key of each method that is run."""
        return [(n, key) for n, key in enumerate(self.cell_keys) if self.methods[n].label not in self.unserved]

    def expectations(self) -> Expectations:
        if isinstance(self.scenario, Replay):
            return Expectations({})
        return expectations_of(self.scenario, self.grid, self.config.seed, self.config.trials)

    @property
    def setting(self) -> Setting:
        scenario = self.scenario
        return Setting(scenario.array, self.grid, scenario.num_sources, self.config.snapshots, scenario.frequencies)

    @cached_property
    def bounds_key(self) -> str:
        """Equal at points whose trials have the same data and span."""
        return digest(self.config.seed, self.scenario.identity, self.grid.span)

    @cached_property
    def cell_keys(self) -> list[str]:
        """For each method, a hash of all that its results here depend on. Equal keys mean equal results."""
        grid, record = self.grid, self.config.record
        shared = digest(self.config.seed, self.scenario.identity, *astuple(grid))
        return [digest(shared, record.spectra, record.traces, method.identity) for method in self.methods]

    @cached_property
    def export_key(self) -> int:
        """Names the data in an export. Seven digits survive single precision and a spreadsheet."""
        return int(digest(self.config.seed, self.scenario.identity), 16) % 10**7

    def trials(self, numbers: range) -> Iterator[Trial]:
        scenario, seed = self.scenario, self.config.seed
        if isinstance(scenario, Replay):
            return (scenario.excerpt(self.grid, seed, range(n, n + 1)).draw(n) for n in numbers)
        return map(Simulator(scenario, self.grid, seed).draw, numbers)
