import math

import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.gridless.toeplitz_fit import LEAST_NOISE, ToeplitzMethod, ToeplitzOptions
from offgrid_cli.methods.steps.scaling import Scaled
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import Iterations, NonNegative, option
from offgrid_cli.solvers import toeplitz
from offgrid_cli.types import Status

SETTLED = 1e-3  # in log-likelihood


class StructCovMlOptions(ToeplitzOptions):
    noise_power: NonNegative | None = option(None, "λ, in the data's units. Default: from the smallest eigenvalues.")
    max_iter: Iterations = option(100, "Most majorisations. They end sooner once the likelihood has settled.")


class StructCovMl(ToeplitzMethod[StructCovMlOptions]):
    title = "StructCovML"
    summary = "The likelihood of a Toeplitz covariance, by majorisation (Pote and Rao 2023)."
    options_type = StructCovMlOptions

    def estimate(self, observation: Observation) -> Estimate:
        """The objective is the last step's: tr(R_old⁻¹R) + tr(R⁻¹R̂). T starts at a sensor's mean power times I."""
        data, lattice, options = Scaled(observation), self.lattice(observation), self.options
        floor = max(data.noise(options.noise_power), LEAST_NOISE)
        if options.noise_power is None and data.sources >= data.sensors:
            floor = max(0.1 * data.values[0], LEAST_NOISE)  # it must not exceed σ², and T can hold the rest
        p, cost, status, done = lattice.identity(1.0), math.inf, Status.ITERATION_LIMIT, 0
        while True:
            model = toeplitz.combine(lattice.atoms.seen, p, floor)
            price = np.linalg.inv(model)
            before, cost = cost, np.linalg.slogdet(model)[1] + np.vdot(price, data.sample).real
            if not (before - cost) * observation.num_snapshots > SETTLED:
                status = Status.CONVERGED
            if done and (status is Status.CONVERGED or done == options.max_iter):
                break
            start = p + lattice.identity(0.1 * floor)  # off the cone's boundary
            fit = toeplitz.solve(lattice.atoms, data.sample, price, floor, start, 0.01 if done else 0.1, options.tol)
            p, done = fit.p, done + 1
        estimate = self.read(fit, observation, fit.objective)
        if estimate.status is Status.CONVERGED:
            estimate.status = status
        estimate.iterations = done
        return estimate
