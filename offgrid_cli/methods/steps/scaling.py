"""An observation in units that suit an iteration, with its noise estimated."""

import numpy as np

from offgrid_cli.model.observation import Observation
from offgrid_cli.solvers.covariance_fit import SMALLEST_NOISE
from offgrid_cli.types import Complex, Real


class Scaled:
    """An observation scaled to a mean sensor power of 1, with its eigenvalues in ascending order."""

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        self.sensors, self.sources = observation.array.size, observation.num_sources
        self.scale = float(observation.covariance.trace().real) / self.sensors
        self.sample: Complex = observation.covariance / self.scale
        values, self.vectors = np.linalg.eigh(self.sample)
        self.values: Real = np.maximum(values, 0)

    def noise(self, given: float | None = None) -> float:
        """The given σ², or the mean of the noise eigenvalues, which T snapshots leave T − K of at most."""
        if given is not None:
            return max(given / self.scale, SMALLEST_NOISE)
        snapshots = self.observation.num_snapshots
        if self.sources >= min(self.sensors, snapshots):
            return max(float(self.values[0]), 1e-2)
        unbiased = snapshots / (snapshots - self.sources)
        return max(float(self.values[: -self.sources].mean()) * unbiased, SMALLEST_NOISE)

    def with_values(self, values: Real) -> Complex:
        """The matrix with the sample's eigenvectors and these eigenvalues."""
        return np.asarray((self.vectors * values) @ self.vectors.conj().T)
