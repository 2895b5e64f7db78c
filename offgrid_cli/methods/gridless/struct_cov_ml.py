import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.gridless.toeplitz_fit import (
    COLD_START_GAP,
    LEAST_NOISE,
    Lattice,
    ToeplitzMethod,
    ToeplitzOptions,
)
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import Iterations, NonNegative, option
from offgrid_cli.solvers import toeplitz
from offgrid_cli.types import Complex, Real, Status

# The iterations end when the log-likelihood of all the snapshots gains no more than this. Chance alone moves it by
# about 1, so such a gain means nothing.
NEGLIGIBLE_GAIN = 1e-3
# With K ≥ M, λ is this share of the smallest eigenvalue. λ must not exceed σ², and T can hold the remaining noise, so
# it is safe to guess low.
NOISE_SHARE_OF_SMALLEST_EIGENVALUE = 0.1
# These two are judgements, which affect the number of Newton steps and not the optimum.
START_MARGIN = 0.1  # Each solve starts from the last T plus this times λI, as the solver needs a T that is definite.
WARM_START_GAP = 0.01  # the relative duality gap to aim at first, when starting from the last solve


class StructCovMlOptions(ToeplitzOptions):
    noise_power: NonNegative | None = option(None, "λ, in the data's units. Default: from the smallest eigenvalues.")
    max_iter: Iterations = option(100, "Most majorisations. They end sooner once the likelihood has settled.")


class StructCovMl(ToeplitzMethod[StructCovMlOptions]):
    """Maximum likelihood with a structured covariance: minimise log det R + tr(R⁻¹R̂) over R = S T Sᵀ + λI.

    T is Toeplitz, S selects the sensors, and λ is the noise power. The problem is not convex, so each iteration
    replaces log det R by its tangent at the last R, which lies above it (a majorisation).
    """

    title = "StructCovML"
    summary = "The likelihood of a Toeplitz covariance, by majorisation (Pote and Rao 2023)."
    options_type = StructCovMlOptions

    def estimate(self, observation: Observation) -> Estimate:
        """Fit a Toeplitz covariance model R by maximum likelihood, and read the angles from it by root-MUSIC.

        The likelihood is not convex, so a series of convex problems is solved until the likelihood stops rising. Each
        minimises tr(R_old⁻¹ R) + tr(R⁻¹R̂), where R_old is the previous solution and R̂ is the sample covariance. The
        Toeplitz part of the first R_old is a sensor's mean power times I. The reported objective is that of the last
        convex problem.
        """
        data = ScaledObservation(observation)
        lattice = self.lattice(observation)
        noise_power = self._noise_power(data)
        coordinates = lattice.identity(1.0)
        R_inverse, cost = _inverse_and_cost(lattice, coordinates, noise_power, data.covariance)
        iterations = 0
        while True:
            start = coordinates + lattice.identity(START_MARGIN * noise_power)
            gap = COLD_START_GAP if iterations == 0 else WARM_START_GAP
            fit = toeplitz.solve(lattice.atoms, data.covariance, R_inverse, noise_power, start, gap, self.options.tol)
            coordinates = fit.p
            iterations += 1
            previous_cost = cost
            R_inverse, cost = _inverse_and_cost(lattice, coordinates, noise_power, data.covariance)
            is_improving = (previous_cost - cost) * observation.num_snapshots > NEGLIGIBLE_GAIN
            if not is_improving or iterations == self.options.max_iter:
                break

        estimate = self.estimate_from_fit(fit, observation, fit.objective)
        estimate.iterations = iterations
        if is_improving and estimate.status is Status.CONVERGED:  # Only the last solve has converged.
            estimate.status = Status.ITERATION_LIMIT
        return estimate

    def _noise_power(self, data: ScaledObservation) -> float:
        """Return the noise power that the model holds fixed, relative to a sensor's mean power.

        It is the option `noise_power` if that is given, and otherwise an estimate from the smallest eigenvalues.
        """
        given = self.options.noise_power
        if given is None and data.num_sources >= data.num_sensors:  # No eigenvalue belongs to the noise alone.
            noise_power = NOISE_SHARE_OF_SMALLEST_EIGENVALUE * float(data.eigenvalues[0])
        else:
            noise_power = data.noise_power(given)
        return max(noise_power, LEAST_NOISE)


def _inverse_and_cost(
    lattice: Lattice, coordinates: Real, noise_power: float, sample_covariance: Complex
) -> tuple[Complex, float]:
    """Return R⁻¹ and log det R + tr(R⁻¹R̂), which is minus the log-likelihood of one snapshot, up to a constant.

    R̂ is `sample_covariance`. To make the model R, take the Toeplitz matrix that has these `coordinates` in the solver's
    basis, keep the rows and columns of the sensors that exist, and add `noise_power` times I.
    """
    R = toeplitz.combine(lattice.atoms.seen, coordinates, noise_power)
    R_inverse = np.linalg.inv(R)
    _, log_determinant = np.linalg.slogdet(R)
    return R_inverse, log_determinant + np.vdot(R_inverse, sample_covariance).real
