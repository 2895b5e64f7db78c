import math

import numpy as np
from scipy.special import gammaincinv

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.sparse.on_grid import OnGrid, OnGridMethod
from offgrid_cli.model.manifolds import manifold
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import Fraction, Iterations, NonNegative, option
from offgrid_cli.solvers import row_sparse


class L1SvdOptions(Options):
    noise_power: NonNegative | None = option(None, "σ², in the data's units. Default: from the noise eigenvalues.")
    confidence: Fraction = option(0.99, "The residual may be as large as the noise is with this probability.")
    max_iter: Iterations = option(100, "Most Newton steps.")
    tol: NonNegative = option(1e-6, "Stop at this relative duality gap; 0 goes on to rounding error.")


class L1Svd(OnGridMethod[L1SvdOptions]):
    title = "ℓ1-SVD"
    summary = "The row-sparsest fit to the K leading singular vectors (Malioutov, Çetin and Willsky 2005)."
    limits = "K < M."
    options_type = L1SvdOptions

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_fewer_sources_than_sensors(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """The K columns of Y V carry the same rows' norms as the covariance's K leading eigenpairs."""
        data, options = OnGrid(observation), self.options
        snapshots = observation.num_snapshots
        columns = min(data.sources, snapshots)
        vectors, values = data.vectors[:, -columns:], data.values[-columns:]
        # The discrepancy principle: the noise in M × K entries has a Gamma distributed energy.
        energy = float(gammaincinv(data.sensors * columns, options.confidence))
        bound = math.sqrt(data.noise(options.noise_power) * energy / snapshots)
        if bound**2 >= values.sum():
            return Estimate.failure("the solution is zero, as noise explains the data: lower `confidence`")
        A = manifold(observation.array, observation.grid)
        fit = row_sparse.solve(A, vectors * np.sqrt(values), bound, data.beamformed(), options.max_iter, options.tol)
        doas, amplitudes = data.clusters(fit.norms)
        return Estimate.at(
            doas,
            powers=amplitudes**2 * data.scale,
            spectrum=np.square(fit.norms) * data.scale,
            status=fit.status,
            iterations=fit.steps,
            objective=fit.objective * math.sqrt(snapshots * data.scale),
            gap=fit.gap,
        )
