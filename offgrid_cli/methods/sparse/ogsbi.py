import math
from functools import lru_cache

import numpy as np

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, iteration_status
from offgrid_cli.methods.requirements import require_fewer_sources_than_sensors
from offgrid_cli.methods.sparse.on_grid import CHANGE_HELP, OnGridMethod
from offgrid_cli.methods.steps.peaks import peak_centroids
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.manifolds import simplest_equivalent, steering_with_slopes
from offgrid_cli.model.spaces.grid import ROUNDING, Grid, ends_meet
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.ogsbi import infer
from offgrid_cli.types import Complex

# The default step of OGSBI's own grid. These are judgements: it does better on a coarser grid than the other methods
# use, but the error of its first-order model grows with the step.
STEPS_PER_BEAM = 16
WIDEST_DEFAULT_STEP_DEG = 1.0
STARTING_SNR = 100  # The noise power starts 20 dB below that of the data. The iterations then estimate it.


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


class Ogsbi(OnGridMethod[OgsbiOptions]):
    """Off-grid sparse Bayesian inference: fit Y = (A + B diag β) X + noise, where row i of X has the variance α_i.

    A holds the grid's steering vectors, B their derivatives, and β each point's offset from the grid. Y has the K
    leading left singular vectors of the snapshots, each times its singular value. The sources are the peaks of α.
    """

    title = "OGSBI"
    summary = "Off-grid sparse Bayesian inference on the K leading singular vectors (Yang, Xie and Zhang 2013)."
    limits = "K < M."
    options_type = OgsbiOptions
    revision = 2

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None if it does.

        It needs fewer sources than sensors, and enough memory for its tables over the grid.
        """
        return require_fewer_sources_than_sensors(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Estimate the directions by off-grid sparse Bayesian inference, on the leading singular vectors Y.

        Each point of OGSBI's own grid gets a signal variance α, and an offset β of its source from the grid point. The
        sources are at the highest peaks of α, moved by their offsets.
        """
        data = ScaledObservation(observation)
        options = self.options
        num_sources, num_snapshots = observation.num_sources, observation.num_snapshots
        grid = self._own_grid(observation)
        A, B = _steering_and_derivatives(observation.array, grid)
        singular_values = np.sqrt(num_snapshots * data.eigenvalues[-num_sources:])
        Y = np.ascontiguousarray((data.eigenvectors[:, -num_sources:] * singular_values).T)  # a row for each vector

        # `infer` updates α and β in place.
        alpha = np.abs(A.conj() @ Y.T).mean(axis=1) / data.num_sensors
        beta = np.zeros(grid.N)
        noise_power = float(np.mean(np.abs(Y) ** 2)) / STARTING_SNR
        _, steps, change = infer(A, B, Y, alpha, beta, noise_power, grid.r, options.rho, options.max_iter, options.tol)

        angles, _ = peak_centroids(alpha, beta, grid, ends_meet(observation.array, grid), num_sources)
        alpha_on_given_grid = np.interp(observation.grid.angles, grid.angles + beta, alpha)
        # Y holds the energy of T snapshots in K vectors, so a variance times K / T is a power.
        spectrum = alpha_on_given_grid * num_sources / num_snapshots * data.scale
        return Estimate(angles, spectrum=spectrum, status=iteration_status(change, options.tol), iterations=steps)

    def _own_grid(self, observation: Observation) -> Grid:
        """Return the grid that OGSBI works on. It covers the same angles as the observation's grid.

        Its step is the option `step`. The default is a fraction of the beamwidth, or the step of the observation's grid
        if that is wider, but never more than `WIDEST_DEFAULT_STEP_DEG`.
        """
        array, given = observation.array, observation.grid
        step = self.options.step
        if step is None:
            step = max(array.beamwidth_deg / STEPS_PER_BEAM, given.step)
            step = min(step, WIDEST_DEFAULT_STEP_DEG)
        num_points = math.ceil((given.high - given.low) / step - ROUNDING)
        return Grid.over(array, max(num_points, 2), given.span)


@lru_cache(maxsize=8)
def _steering_and_derivatives(array: Array, grid: Grid) -> tuple[Complex, Complex]:
    """Return the steering vectors and their derivatives per degree, each as N × M with a row for each grid point.

    The phase is measured from the array's centre, which makes the error of a first-order expansion smallest.
    """
    array = simplest_equivalent(array, grid)
    if "plane wave" not in array.steering_structure:
        vectors, (derivatives,) = steering_with_slopes(array, grid.locations)
        return vectors.T.copy(), derivatives.T.copy()
    centred = Array(array.positions - array.positions.mean(axis=0))
    return centred.steering(grid.angles).T.copy(), centred.steering_derivative(grid.angles).T.copy()
