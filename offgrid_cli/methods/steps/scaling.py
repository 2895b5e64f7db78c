"""An observation in units that suit an iterative solver, with an estimate of its noise power."""

import numpy as np

from offgrid_cli.model.observation import Observation
from offgrid_cli.solvers.covariance_fit import SMALLEST_NOISE
from offgrid_cli.types import Complex, Real

# The least noise power to assume when no eigenvalue belongs to the noise alone, as a share of a sensor's mean power.
# The smallest eigenvalue can then be zero, however noisy the data are. 20 dB down is a judgement: a higher value
# hides weak sources, and a lower one lets more of the noise be fitted as sources.
LEAST_GUESSED_NOISE = 1e-2


class ScaledObservation:
    """An observation's covariance, divided by the mean power of a sensor, with its eigendecomposition.

    Tolerances and floors then mean the same whatever the data's units. To bring a power back to those units,
    multiply it by `scale`. The `eigenvalues` are ascending, and `eigenvectors` has a column for each.
    """

    def __init__(self, observation: Observation) -> None:
        """Divide the covariance by `scale`, the mean power of a sensor, and compute its eigendecomposition."""
        self.observation = observation
        self.num_sensors = observation.array.size
        self.num_sources = observation.num_sources
        self.scale = float(observation.covariance.trace().real) / self.num_sensors
        self.covariance: Complex = observation.covariance / self.scale
        eigenvalues, self.eigenvectors = np.linalg.eigh(self.covariance)
        self.eigenvalues: Real = np.maximum(eigenvalues, 0)  # Rounding can make them negative.

    def noise_power(self, given: float | None = None) -> float:
        """Return the noise power, divided by `scale` as the covariance is.

        `given` is the noise power in the data's units, if the user knows it. Otherwise, for M sensors, K sources and T
        snapshots, the estimate is the mean of the M − K smallest eigenvalues, times T / (T − K). That factor removes a
        bias: the K signal eigenvectors take up the noise of K of the T snapshots.
        """
        if given is not None:
            return max(given / self.scale, SMALLEST_NOISE)
        num_snapshots = self.observation.num_snapshots
        if self.num_sources >= min(self.num_sensors, num_snapshots):  # No eigenvalue belongs to the noise alone.
            return max(float(self.eigenvalues[0]), LEAST_GUESSED_NOISE)
        mean_noise_eigenvalue = float(self.eigenvalues[: -self.num_sources].mean())
        bias_correction = num_snapshots / (num_snapshots - self.num_sources)
        return max(mean_noise_eigenvalue * bias_correction, SMALLEST_NOISE)

    def square_root(self) -> Complex:
        """Return a matrix Y for which Y Yᴴ is the scaled covariance. It is M × min(M, T), for T snapshots."""
        rank = min(self.observation.num_snapshots, self.num_sensors)
        return np.asarray((self.eigenvectors * np.sqrt(self.eigenvalues))[:, -rank:])

    def with_eigenvalues(self, eigenvalues: Real) -> Complex:
        """Return the matrix that has the covariance's eigenvectors, and these eigenvalues in place of its own."""
        return np.asarray((self.eigenvectors * eigenvalues) @ self.eigenvectors.conj().T)
