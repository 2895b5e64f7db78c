"""What the sparse baselines share: the grid's atoms, and reading angles from grid powers."""

import numpy as np

from offgrid_cli.methods.base import Capabilities, Method, OptionsT
from offgrid_cli.methods.requirements import require_room_for_dictionary
from offgrid_cli.methods.steps.clusters import clusters_of
from offgrid_cli.methods.steps.peaks import peak_centroids
from offgrid_cli.methods.steps.scaling import Scaled
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import ends_meet
from offgrid_cli.solvers.covariance_fit import atoms_for, respond
from offgrid_cli.types import Real

CHANGE_HELP = "Stop when a step changes the powers, weak and strong alike, by less than this fraction; 0 never stops."


class OnGridMethod(Method[OptionsT]):
    capabilities = Capabilities(needs="lags")

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_room_for_dictionary(setting, bins=1)


class OnGrid(Scaled):
    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        self.atoms = atoms_for(observation.array, observation.grid)

    def delay_and_sum(self) -> Real:
        powers = np.empty(self.observation.grid.size)
        respond(self.atoms, self.sample, powers)
        return np.maximum(powers, 1e-9)

    def beamformed(self) -> Real:
        """The delay-and-sum spectrum, shared out so that the powers sum to 1."""
        powers = self.delay_and_sum()
        return np.asarray(powers / powers.sum())

    def peaks(self, powers: Real) -> tuple[Real, Real]:
        array, grid = self.observation.array, self.observation.grid
        return peak_centroids(powers, np.zeros(grid.N), grid, ends_meet(array, grid), self.sources)

    def clusters(self, weights: Real) -> tuple[Real, Real]:
        """For powers that end up sparse, with no floor, and may share a source between grid points."""
        array, grid = self.observation.array, self.observation.grid
        return clusters_of(weights, weights, array, grid, ends_meet(array, grid), self.sources)
