import math

import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.gridless.toeplitz_fit import LEAST_NOISE, ToeplitzMethod, ToeplitzOptions
from offgrid_cli.methods.steps.scaling import Scaled
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import NonNegative, Positive, option
from offgrid_cli.solvers import toeplitz


class AnmOptions(ToeplitzOptions):
    tau: Positive | None = option(None, "τ, in the data's units. Default: about the most that noise gives an atom.")
    noise_power: NonNegative | None = option(None, "σ², for that default. Default: from the smallest eigenvalues.")


class Anm(ToeplitzMethod[AnmOptions]):
    title = "ANM"
    summary = "Atomic norm denoising, ½‖Y − Z‖² + τ‖Z‖_A with Y Yᴴ = R̂ (Yang and Xie 2016)."
    options_type = AnmOptions

    def estimate(self, observation: Observation) -> Estimate:
        """With Z eliminated, the objective is τ/2 times tr((S T Sᵀ + τI)⁻¹ R̂) + T₀₀."""
        data, lattice, options = Scaled(observation), self.lattice(observation), self.options
        chance = math.log(lattice.line.size) / observation.num_snapshots
        noise = max(data.noise(options.noise_power), LEAST_NOISE) * (1 + math.sqrt(2 * chance) + chance)
        tau = options.tau / math.sqrt(data.scale) if options.tau else math.sqrt(data.sensors * noise)
        price = np.diag(np.full(data.sensors, 1 / data.sensors, complex))
        fit = toeplitz.solve(lattice.atoms, data.sample, price, tau, lattice.identity(1.0), 0.1, options.tol)
        return self.read(fit, observation, data.scale * tau / 2 * (fit.objective - tau))
