"""What the sparse baselines share: scaling, the noise estimate, and reading angles from grid powers."""

import numpy as np

from offgrid_cli.methods.base import Method, OptionsT
from offgrid_cli.methods.steps.clusters import clusters_of
from offgrid_cli.methods.steps.peaks import peak_centroids
from offgrid_cli.model.dictionary import dictionary_bytes
from offgrid_cli.model.grid import closes
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.solvers.covariance_fit import SMALLEST_NOISE, atoms_for, respond
from offgrid_cli.types import Complex, Real

CHANGE_HELP = "Stop when a step changes the powers, weak and strong alike, by less than this fraction; 0 never stops."


class OnGridMethod(Method[OptionsT]):
    def memory(self, setting: Setting, bins: int) -> float:
        return dictionary_bytes(setting.array, setting.grid.size, 1)


class Scaled:
    """An observation scaled to a mean sensor power of 1, with its eigenvalues in ascending order."""

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        self.sensors, self.sources = observation.array.size, observation.num_sources
        self.scale = float(observation.covariance.trace().real) / self.sensors
        self.sample: Complex = observation.covariance / self.scale
        values, self.vectors = np.linalg.eigh(self.sample)
        self.values: Real = np.maximum(values, 0)
        self.atoms = atoms_for(observation.array, observation.grid)

    def noise(self, given: float | None = None) -> float:
        """The given σ², or the mean of the noise eigenvalues, which T snapshots leave T − K of at most."""
        if given is not None:
            return max(given / self.scale, SMALLEST_NOISE)
        snapshots = self.observation.num_snapshots
        if self.sources >= min(self.sensors, snapshots):
            return max(float(self.values[0]), 1e-2)
        unbiased = snapshots / (snapshots - self.sources)
        return max(float(self.values[: -self.sources].mean()) * unbiased, SMALLEST_NOISE)

    def beamformed(self) -> Real:
        """The delay-and-sum spectrum, shared out so that the powers sum to 1."""
        powers = np.empty(self.observation.grid.size)
        respond(self.atoms, self.sample, powers)
        powers = np.maximum(powers, 1e-9)
        return np.asarray(powers / powers.sum())

    def peaks(self, powers: Real) -> tuple[Real, Real]:
        array, grid = self.observation.array, self.observation.grid
        return peak_centroids(powers, np.zeros(grid.N), grid, closes(array, grid), self.sources)

    def clusters(self, weights: Real) -> tuple[Real, Real]:
        """For powers that end up sparse, with no floor, and may share a source between grid points."""
        array, grid = self.observation.array, self.observation.grid
        return clusters_of(weights, weights, array, grid, closes(array, grid), self.sources)
