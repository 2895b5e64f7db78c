import numpy as np

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, iteration_status
from offgrid_cli.methods.requirements import require_enough_lags
from offgrid_cli.methods.sparse.on_grid import CHANGE_HELP, OnGrid, OnGridMethod
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import Iterations, NonNegative, option
from offgrid_cli.solvers.covariance_fit import SMALLEST_NOISE, spice


class SpiceOptions(Options):
    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-3, CHANGE_HELP)


class Spice(OnGridMethod[SpiceOptions]):
    title = "SPICE"
    summary = "Sparse covariance fitting with one noise power, SPICE+ (Stoica, Babu and Li 2011)."
    limits = "No more sources than lags."
    options_type = SpiceOptions
    revision = 2

    def why_unsupported(self, setting: Setting) -> str | None:
        return require_enough_lags(setting) or super().why_unsupported(setting)

    def estimate(self, observation: Observation) -> Estimate:
        data, options = OnGrid(observation), self.options
        if observation.num_snapshots >= data.sensors:  # ‖R^(−1/2) (R̂ − R) R̂^(−1/2)‖²
            values = data.values + 100 * SMALLEST_NOISE
            of_target, of_price = values, 1 / values
        else:  # ‖R^(−1/2) (R̂ − R)‖², as R̂ has no inverse
            of_target, of_price = data.values**2, np.ones(data.sensors)
        target, price = ((data.vectors * values) @ data.vectors.conj().T for values in (of_target, of_price))
        powers = data.beamformed()
        noise, objective, steps, change = spice(
            data.atoms, target, price, powers, data.noise(), options.max_iter, options.tol
        )
        doas, masses = data.peaks(powers)
        unit = 1 if observation.num_snapshots >= data.sensors else data.scale
        status = iteration_status(change, options.tol)
        return Estimate(
            doas,
            masses * data.scale,
            noise * data.scale,
            powers * data.scale,
            status,
            steps,
            objective * unit,
        )
