"""Choosing where the trials of each point come from, and keeping track of the user's files that this takes."""

from pathlib import Path

from offgrid_cli.methods.definition import Code
from offgrid_cli.model.simulation.simulator import Simulation
from offgrid_cli.model.trials import TrialSource
from offgrid_cli.study.config import Config
from offgrid_cli.study.datasets.library import DatasetLibrary
from offgrid_cli.study.reading.raw_config import ConfigError, Key, refuse_conflicting_keys
from offgrid_cli.study.recorded.library import RecordingLibrary
from offgrid_cli.study.scenarios import build_scenario
from offgrid_cli.study.user_parts.finder import PartFinder


class TrialSources:
    """Makes the source of trials for each point of a study. Each of the user's files is read once for all points."""

    def __init__(self, folder: Path) -> None:
        """Start with nothing read. `folder` is the folder that the paths in the config are relative to."""
        self.parts = PartFinder(folder)
        self.datasets = DatasetLibrary(folder)
        self._recordings = RecordingLibrary(folder)

    @property
    def files(self) -> dict[tuple[Key, str], Code]:
        """What a run folder keeps a copy of, by the section of the config and the text with which it is named there."""
        return self.parts.files | self.datasets.files

    def build(self, config: Config) -> TrialSource:
        """Return the object that draws a config's trials. Other code treats all kinds of trials alike."""
        config = self.parts.with_response_found(config)
        if config.trial_source:
            refuse_conflicting_keys(config, (), ("recordings", "dataset", "simulator"), "`trial_source`")
            source = config.trial_source(config)
            if not isinstance(source, TrialSource):
                raise ConfigError(
                    ("trial_source",), f"it returned a {type(source).__name__}. Make it return a TrialSource."
                )
            return source
        if config.dataset:
            return self.datasets.trials_for(config)
        if config.recordings:
            return self._recordings.trials_for(config)
        simulation = Simulation(*build_scenario(config), config.seed)
        return self.parts.simulation(config, simulation) if config.simulator else simulation
