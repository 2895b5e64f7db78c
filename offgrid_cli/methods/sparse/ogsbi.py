import math
from functools import lru_cache

import numpy as np

from offgrid_cli.methods.base import Capabilities
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, iteration_status
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.sparse.on_grid import CHANGE_HELP, OnGrid, OnGridMethod
from offgrid_cli.methods.steps.peaks import peak_centroids
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.ogsbi import infer
from offgrid_cli.types import Complex


class OgsbiOptions(Options):
    step: float | None = option(
        None,
        "Step of its own grid, in degrees. Default: a sixteenth of the beamwidth, 1° at most.",
        ge=0.01,
        le=30,
    )
    rho: Positive = option(0.01, "Rate ρ of the prior on the powers.")
    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-3, CHANGE_HELP)


@lru_cache(maxsize=8)
def _atoms(array: Array, grid: Grid) -> tuple[Complex, Complex]:
    """A and B, an atom a row. The phase is measured from the array's centre, where the Taylor error is least."""
    centred = Array(array.positions - array.positions.mean(axis=0))
    return centred.steering(grid.angles).T.copy(), centred.steering_derivative(grid.angles).T.copy()


class Ogsbi(OnGridMethod[OgsbiOptions]):
    title = "OGSBI"
    summary = "Off-grid sparse Bayesian inference on the K leading singular vectors (Yang, Xie and Zhang 2013)."
    limits = "K < M."
    options_type = OgsbiOptions
    capabilities = Capabilities(needs="plane wave")
    revision = 2

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_fewer_sources_than_sensors(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        data, options, array, span = OnGrid(observation), self.options, observation.array, observation.grid
        step = options.step or min(1.0, max(array.beamwidth_deg / 16, span.step))
        grid = Grid.over(array, max(math.ceil((span.high - span.low) / step - 1e-9), 2), (span.low, span.high))
        A, B = _atoms(array, grid)
        count, snapshots = data.sources, observation.num_snapshots
        Y = np.ascontiguousarray((data.vectors[:, -count:] * np.sqrt(snapshots * data.values[-count:])).T)
        alpha, beta = np.abs(A.conj() @ Y.T).mean(axis=1) / data.sensors, np.zeros(grid.N)
        start_noise = float(np.mean(np.abs(Y) ** 2)) / 100
        _, steps, change = infer(A, B, Y, alpha, beta, start_noise, grid.r, options.rho, options.max_iter, options.tol)
        doas, _ = peak_centroids(alpha, beta, grid, ends_meet(array, grid), count)
        spectrum = np.interp(span.angles, grid.angles + beta, alpha) * count / snapshots * data.scale
        return Estimate(doas, spectrum=spectrum, status=iteration_status(change, options.tol), iterations=steps)
