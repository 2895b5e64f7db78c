import math

import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.gridless.toeplitz_fit import COLD_START_GAP, LEAST_NOISE, ToeplitzMethod, ToeplitzOptions
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import NonNegative, Positive, option
from offgrid_cli.solvers import toeplitz


class AnmOptions(ToeplitzOptions):
    tau: Positive | None = option(
        None, "τ, in the data's units. Default: about the largest correlation of the noise with a steering vector."
    )
    noise_power: NonNegative | None = option(None, "σ², for that default. Default: from the smallest eigenvalues.")


class Anm(ToeplitzMethod[AnmOptions]):
    """Atomic norm minimisation: find the Z that minimises ½‖Y − Z‖² + τ‖Z‖_A, where Y Yᴴ = R̂.

    The atomic norm ‖Z‖_A is the least sum of amplitudes with which steering vectors at any angles can make Z.
    """

    title = "ANM"
    summary = "Atomic norm denoising, ½‖Y − Z‖² + τ‖Z‖_A with Y Yᴴ = R̂ (Yang and Xie 2016)."
    options_type = AnmOptions

    def estimate(self, observation: Observation) -> Estimate:
        """Estimate the angles by atomic norm denoising, solved as the fit of a Toeplitz covariance T.

        T belongs to a full uniform line, from which S selects the sensors that exist. The fit minimises tr(R⁻¹R̂) + T₀₀
        over R = S T Sᵀ + τI, where R̂ is the sample covariance and τ is the weight of the atomic norm. That cost times
        τ / 2 is the objective of atomic norm denoising, at the best denoised data for this T.
        """
        data = ScaledObservation(observation)
        lattice = self.lattice(observation)
        tau = self._tau(data, lattice.line.size)
        penalty = np.diag(np.full(data.num_sensors, 1 / data.num_sensors, complex))  # tr(penalty R) = T₀₀ + τ
        start = lattice.identity(1.0)
        fit = toeplitz.solve(lattice.atoms, data.covariance, penalty, tau, start, COLD_START_GAP, self.options.tol)
        objective = data.scale * tau / 2 * (fit.objective - tau)
        return self.estimate_from_fit(fit, observation, objective)

    def _tau(self, data: ScaledObservation, lattice_size: int) -> float:
        """Return the weight τ of the atomic norm, for data scaled to a mean sensor power of 1.

        By default τ² = M σ² (1 + √(2c) + c), for M sensors and the noise power σ². Here c = ln(N) / T, for T snapshots
        and a uniform line of N = `lattice_size` positions. This τ² is about the largest beam power aᴴR̂a that noise
        alone gives at any angle.
        """
        if self.options.tau is not None:
            return self.options.tau / math.sqrt(data.scale)
        c = math.log(lattice_size) / data.observation.num_snapshots
        noise_power = max(data.noise_power(self.options.noise_power), LEAST_NOISE)
        largest_noise_power = noise_power * (1 + math.sqrt(2 * c) + c)
        return math.sqrt(data.num_sensors * largest_noise_power)
