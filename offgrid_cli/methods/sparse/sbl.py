import math

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, iteration_status
from offgrid_cli.methods.requirements import require_enough_lags
from offgrid_cli.methods.sparse.on_grid import CHANGE_HELP, OnGrid, OnGridMethod
from offgrid_cli.methods.steps.peaks import peak_points
from offgrid_cli.model.manifolds import manifold
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import ends_meet
from offgrid_cli.options import Iterations, NonNegative, option
from offgrid_cli.solvers.covariance_fit import SMALLEST_NOISE, sbl

NOISE_EVERY = 10  # iterations; the peaks seldom move faster


class SblOptions(Options):
    noise_power: NonNegative | None = option(
        None, "σ², in the data's units. Default: the power beside the K peaks; fitted if K ≥ M."
    )
    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-3, CHANGE_HELP)


class Sbl(OnGridMethod[SblOptions]):
    title = "SBL"
    summary = "Multi-snapshot sparse Bayesian learning (Gerstoft, Mecklenbräuker, Xenaki and Nannuru 2016)."
    limits = "No more sources than lags."
    options_type = SblOptions
    revision = 2
    capabilities = Capabilities(spaces=ANY_DIRECTION, needs="lags")

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_enough_lags(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        data, options = OnGrid(observation), self.options
        follows_peaks = options.noise_power is None and data.sources < data.sensors
        fit_noise = options.noise_power is None and not follows_peaks
        grid, closed = observation.grid, ends_meet(observation.array, observation.grid)
        powers, noise = data.beamformed(), data.noise(options.noise_power)
        steps, change = 0, math.inf
        known: list[int] = []
        while steps < options.max_iter and change >= options.tol:
            if (
                follows_peaks
                and (peaks := peak_points(powers, observation.array.space, grid, closed, data.sources).tolist())
                != known
            ):
                noise, known = _noise_beside(data, peaks), peaks
            most = min(NOISE_EVERY, options.max_iter - steps)
            noise, taken, change = sbl(data.atoms, data.sample, powers, noise, fit_noise, most, options.tol)
            steps += taken
        directions, masses = data.clusters(powers)
        status = iteration_status(change, options.tol)
        return Estimate.at(
            directions,
            powers=masses * data.scale,
            noise_power=noise * data.scale,
            spectrum=powers * data.scale,
            status=status,
            iterations=steps,
        )


def _noise_beside(data: OnGrid, peaks: list[int]) -> float:
    """The power outside the span of the peaks' atoms. Unlike the eigenvalues, it allows for the grid's error."""
    basis = np.linalg.qr(manifold(data.observation.array, data.observation.grid)[:, peaks])[0]
    outside = data.sensors - np.vdot(basis, data.sample @ basis).real
    return max(float(outside) / (data.sensors - len(peaks)), SMALLEST_NOISE)
