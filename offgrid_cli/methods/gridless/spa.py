import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.gridless.toeplitz_fit import COLD_START_GAP, LEAST_NOISE, ToeplitzMethod, ToeplitzOptions
from offgrid_cli.methods.steps.scaling import ScaledObservation
from offgrid_cli.model.observation import Observation
from offgrid_cli.solvers import toeplitz


class Spa(ToeplitzMethod[ToeplitzOptions]):
    """The sparse and parametric approach: minimise tr(R⁻¹R̂) + tr(R̂⁻¹R) over the covariances R of a Toeplitz model.

    With fewer snapshots than sensors R̂ has no inverse, and the criterion is tr(R̂ R⁻¹ R̂) + tr R.
    """

    title = "SPA"
    summary = "Gridless SPICE: tr(R⁻¹R̂) + tr(R̂⁻¹R), or with T < M tr(R̂R⁻¹R̂) + tr R (Yang, Xie and Zhang 2014)."
    options_type = ToeplitzOptions

    def estimate(self, observation: Observation) -> Estimate:
        """Fit a Toeplitz covariance model R by gridless SPICE, and read the angles from it by root-MUSIC.

        The fit minimises tr(R⁻¹ target) + tr(penalty R). The two matrices depend on whether there are enough snapshots
        for the sample covariance R̂ to have an inverse.
        """
        data = ScaledObservation(observation)
        lattice = self.lattice(observation)
        added_noise = max(LEAST_NOISE - data.eigenvalues[0], 0)  # keeps the eigenvalues away from zero
        eigenvalues = data.eigenvalues + added_noise
        if observation.num_snapshots >= data.num_sensors:
            target = data.with_eigenvalues(eigenvalues)  # R̂
            penalty = data.with_eigenvalues(1 / eigenvalues)  # R̂⁻¹
            objective_unit = 1.0
        else:
            target = data.with_eigenvalues(eigenvalues**2)  # R̂²
            penalty = data.with_eigenvalues(np.ones(data.num_sensors))  # I
            objective_unit = data.scale
        start = lattice.identity(1.0)
        fit = toeplitz.solve(lattice.atoms, target, penalty, 0.0, start, COLD_START_GAP, self.options.tol)
        return self.estimate_from_fit(fit, observation, objective_unit * fit.objective)
