import math

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, iteration_status
from offgrid_cli.methods.requirements import require_enough_lags
from offgrid_cli.methods.sparse.on_grid import CHANGE_HELP, OnGridMethod, OnGridObservation
from offgrid_cli.methods.steps.peaks import peak_points
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.manifolds import manifold
from offgrid_cli.model.spaces.grid import ends_meet
from offgrid_cli.options import Iterations, NonNegative, option
from offgrid_cli.solvers.covariance_fit import SMALLEST_NOISE, sbl

# The noise power is estimated again after this many steps. More often would cost time, and the peaks that it depends
# on seldom move faster.
STEPS_PER_NOISE_UPDATE = 10


class SblOptions(Options):
    noise_power: NonNegative | None = option(
        None, "σ², in the data's units. Default: the power that the K peaks leave unexplained; fitted if K ≥ M."
    )
    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-3, CHANGE_HELP)


class Sbl(OnGridMethod[SblOptions]):
    """Sparse Bayesian learning: minimise log det R + tr(R⁻¹R̂) over the powers γ in R = Σ γ_i a_i a_iᴴ + σ² I.

    a_i is the steering vector of grid point i. A step is γ_i ← γ_i · a_iᴴ R⁻¹ R̂ R⁻¹ a_i / a_iᴴ R⁻¹ a_i.
    """

    title = "SBL"
    summary = "Multi-snapshot sparse Bayesian learning (Gerstoft, Mecklenbräuker, Xenaki and Nannuru 2016)."
    limits = "No more sources than lags."
    options_type = SblOptions
    revision = 2
    capabilities = Capabilities(spaces=ANY_DIRECTION)

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None if it does.

        The array needs enough lags (distinct differences between sensor positions) to identify the sources, and the
        tables over the grid must fit in memory.
        """
        return require_enough_lags(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Estimate the directions by sparse Bayesian learning, which updates each grid point's power until all settle.

        The sources are the strongest clusters of neighbouring grid points. Unless the user gives the noise power, it is
        the power that the highest peaks, one for each source, leave unexplained. With as many sources as sensors, the
        peaks would explain everything, so the noise power is then fitted together with the other powers.
        """
        data = OnGridObservation(observation)
        options = self.options
        array, grid = observation.array, observation.grid
        grid_ends_meet = ends_meet(array, grid)
        noise_is_unknown = options.noise_power is None
        noise_from_peaks = noise_is_unknown and data.num_sources < data.num_sensors
        fit_noise = noise_is_unknown and not noise_from_peaks

        powers = data.starting_powers()  # `sbl` updates them in place.
        noise_power = data.noise_power(options.noise_power)
        previous_peaks: list[int] = []
        steps = 0
        change = math.inf
        while steps < options.max_iter and change >= options.tol:
            if noise_from_peaks:
                peaks = peak_points(powers, array.space, grid, grid_ends_meet, data.num_sources).tolist()
                if peaks != previous_peaks:
                    noise_power = _noise_left_by_peaks(data, peaks)
                    previous_peaks = peaks
            most_steps = min(STEPS_PER_NOISE_UPDATE, options.max_iter - steps)
            noise_power, steps_taken, change = sbl(
                data.atoms, data.covariance, powers, noise_power, fit_noise, most_steps, options.tol
            )
            steps += steps_taken

        locations, source_powers = data.sources_from_clusters(powers)
        return Estimate.at(
            locations,
            powers=source_powers * data.scale,
            noise_power=noise_power * data.scale,
            spectrum=powers * data.scale,
            status=iteration_status(change, options.tol),
            iterations=steps,
        )


def _noise_left_by_peaks(data: OnGridObservation, peaks: list[int]) -> float:
    """Estimate the noise power from what is left after sources at the grid points `peaks` are projected out.

    The result is the mean power in each remaining dimension. Unlike an estimate from the eigenvalues, it includes the
    error that comes from sources lying between the grid points.
    """
    steering = manifold(data.observation.array, data.observation.grid)[:, peaks]
    basis, _ = np.linalg.qr(steering)
    total_power = data.num_sensors  # The covariance is scaled to a power of 1 for each sensor.
    explained_power = np.vdot(basis, data.covariance @ basis).real
    noise_dimensions = data.num_sensors - len(peaks)
    return max(float(total_power - explained_power) / noise_dimensions, SMALLEST_NOISE)
