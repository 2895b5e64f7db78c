import numpy as np

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, iteration_status
from offgrid_cli.methods.requirements import require_enough_lags
from offgrid_cli.methods.sparse.on_grid import CHANGE_HELP, OnGridMethod, OnGridObservation
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import Iterations, NonNegative, option
from offgrid_cli.solvers.covariance_fit import SMALLEST_NOISE, spice

# Added to the diagonal of R̂, so that it has an inverse even without noise. It is well above the least noise power of
# the model, which can therefore match it.
LOADING = 100 * SMALLEST_NOISE


class SpiceOptions(Options):
    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-3, CHANGE_HELP)


class Spice(OnGridMethod[SpiceOptions]):
    """Sparse iterative covariance-based estimation: minimise ‖R^(−1/2) (R̂ − R) R̂^(−1/2)‖² over γ and σ².

    The model is R = Σ γ_i a_i a_iᴴ + σ² I, where a_i is the steering vector of grid point i and γ_i is its power.
    With fewer snapshots than sensors R̂ has no inverse, and the criterion is ‖R^(−1/2) (R̂ − R)‖².
    """

    title = "SPICE"
    summary = "Sparse covariance fitting with one noise power, SPICE+ (Stoica, Babu and Li 2011)."
    limits = "No more sources than lags."
    options_type = SpiceOptions
    revision = 2

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None if it does.

        The array needs enough lags (distinct differences between sensor positions) to identify the sources, and the
        tables over the grid must fit in memory.
        """
        return require_enough_lags(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        """Fit a power to each grid point by SPICE, and return the highest peaks of those powers.

        SPICE has one criterion for a sample covariance R̂ that has an inverse, and another for one that has none. Up to
        a constant, both are tr(R⁻¹ target) + tr(penalty R), where R is the model's covariance.
        """
        data = OnGridObservation(observation)
        if observation.num_snapshots >= data.num_sensors:
            eigenvalues = data.eigenvalues + LOADING
            target = data.with_eigenvalues(eigenvalues)  # R̂
            penalty = data.with_eigenvalues(1 / eigenvalues)  # R̂⁻¹
            objective_unit = 1.0
        else:  # R̂ has no inverse.
            target = data.with_eigenvalues(data.eigenvalues**2)  # R̂²
            penalty = data.with_eigenvalues(np.ones(data.num_sensors))  # I
            objective_unit = data.scale

        powers = data.starting_powers()  # `spice` updates them in place.
        noise_power, objective, steps, change = spice(
            data.atoms, target, penalty, powers, data.noise_power(), self.options.max_iter, self.options.tol
        )
        angles, source_powers = data.sources_from_peaks(powers)
        return Estimate(
            angles,
            powers=source_powers * data.scale,
            noise_power=noise_power * data.scale,
            spectrum=powers * data.scale,
            status=iteration_status(change, self.options.tol),
            iterations=steps,
            objective=objective * objective_unit,
        )
