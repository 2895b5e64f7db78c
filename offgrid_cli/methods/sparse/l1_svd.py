import math

import numpy as np
from scipy.special import gammaincinv

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.sparse.on_grid import OnGridMethod, OnGridObservation
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.manifolds import manifold
from offgrid_cli.options import Fraction, Iterations, NonNegative, option
from offgrid_cli.solvers import row_sparse


class L1SvdOptions(Options):
    noise_power: NonNegative | None = option(None, "σ², in the data's units. Default: from the noise eigenvalues.")
    confidence: Fraction = option(0.99, "The probability that the noise is within the bound on the residual.")
    max_iter: Iterations = option(100, "Most Newton steps.")
    tol: NonNegative = option(1e-6, "Stop at this relative duality gap; 0 goes on to rounding error.")


class L1Svd(OnGridMethod[L1SvdOptions]):
    """Minimise Σ_i ‖S_i‖ subject to ‖Y − A S‖ ≤ β, where A holds the grid's steering vectors and S_i is row i of S.

    Y has the K leading left singular vectors of the snapshots, each times its singular value. β bounds the noise in Y.
    """

    title = "ℓ1-SVD"
    summary = "The row-sparsest fit to the K leading singular vectors (Malioutov, Çetin and Willsky 2005)."
    limits = "K < M."
    options_type = L1SvdOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None if it does.

        It needs fewer sources than sensors, and enough memory for its tables over the grid.
        """
        return require_fewer_sources_than_sensors(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Estimate the directions by ℓ1-SVD: fit Y ≈ A S with few non-zero rows in S.

        Y holds the leading singular vectors of the snapshots, and A holds the grid's steering vectors. S has a row for
        each grid point. Each source is a cluster of neighbouring grid points whose rows are large.

        The snapshots are not needed: their singular vectors are the eigenvectors of the covariance, and their singular
        values are √(T λ) for T snapshots and the eigenvalues λ. The factor √T is left out until the end.
        """
        data = OnGridObservation(observation)
        options = self.options
        num_columns = min(data.num_sources, observation.num_snapshots)
        eigenvalues = data.eigenvalues[-num_columns:]
        Y = data.eigenvectors[:, -num_columns:] * np.sqrt(eigenvalues)
        bound = self._residual_bound(data, num_columns)
        if bound**2 >= eigenvalues.sum():  # That sum is ‖Y‖².
            return Estimate.failure("the solution is zero, as noise explains the data: lower `confidence`")

        A = manifold(observation.array, observation.grid)
        fit = row_sparse.solve(A, Y, bound, data.starting_powers(), options.max_iter, options.tol)
        locations, amplitudes = data.sources_from_clusters(fit.norms)
        return Estimate.at(
            locations,
            powers=amplitudes**2 * data.scale,
            spectrum=np.square(fit.norms) * data.scale,
            status=fit.status,
            iterations=fit.steps,
            objective=fit.objective * math.sqrt(observation.num_snapshots * data.scale),
            gap=fit.gap,
        )

    def _residual_bound(self, data: OnGridObservation, num_columns: int) -> float:
        """Return the largest residual norm that the fit may leave, which is the norm that noise alone could have.

        The noise in `num_columns` columns of data stays below this norm with the probability `confidence` (the
        discrepancy principle). The energy of n entries of noise is the noise power times a Gamma(n) variable. That
        energy is divided by the number of snapshots, as the covariance is.
        """
        num_entries = data.num_sensors * num_columns
        gamma_quantile = float(gammaincinv(num_entries, self.options.confidence))
        noise_power = data.noise_power(self.options.noise_power)
        return math.sqrt(noise_power * gamma_quantile / data.observation.num_snapshots)
