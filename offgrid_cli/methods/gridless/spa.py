import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.gridless.toeplitz_fit import LEAST_NOISE, ToeplitzMethod, ToeplitzOptions
from offgrid_cli.methods.steps.scaling import Scaled
from offgrid_cli.model.observation import Observation
from offgrid_cli.solvers import toeplitz


class Spa(ToeplitzMethod[ToeplitzOptions]):
    title = "SPA"
    summary = "Gridless SPICE: tr(R⁻¹R̂) + tr(R̂⁻¹R), or with T < M tr(R̂R⁻¹R̂) + tr R (Yang, Xie and Zhang 2014)."
    options_type = ToeplitzOptions

    def estimate(self, observation: Observation) -> Estimate:
        data, lattice = Scaled(observation), self.lattice(observation)
        values = data.values + max(LEAST_NOISE - data.values[0], 0)
        if observation.num_snapshots >= data.sensors:
            target, price, unit = data.with_values(values), data.with_values(1 / values), 1.0
        else:
            target, price, unit = data.with_values(values**2), data.with_values(np.ones(data.sensors)), data.scale
        fit = toeplitz.solve(lattice.atoms, target, price, 0.0, lattice.identity(1.0), 0.1, self.options.tol)
        return self.read(fit, observation, unit * fit.objective)
