from offgrid_cli.declared import Iterations, NonNegative, option
from offgrid_cli.methods.base import Estimate, Method, Options, iteration_status, within_coarray
from offgrid_cli.methods.on_grid import CHANGE_HELP, Scaled
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.solvers.covariance_fit import sbl


class SblOptions(Options):
    noise_power: NonNegative | None = option(
        None, "σ², in the data's units. Default: from the noise eigenvalues; fitted if K ≥ M."
    )
    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-3, CHANGE_HELP)


class Sbl(Method[SblOptions]):
    title = "SBL"
    summary = "Multi-snapshot sparse Bayesian learning (Gerstoft, Mecklenbräuker, Xenaki and Nannuru 2016)."
    limits = "No more sources than lags."
    options_type = SblOptions

    def own_obstacle(self, setting: Setting) -> str | None:
        return within_coarray(setting)

    def estimate(self, observation: Observation) -> Estimate:
        data, options = Scaled(observation), self.options
        fit_noise = options.noise_power is None and data.sources >= data.sensors
        powers = data.beamformed()
        noise, steps, change = sbl(
            data.atoms,
            data.sample,
            powers,
            data.noise(options.noise_power),
            fit_noise,
            options.max_iter,
            options.tol,
        )
        doas, masses = data.clusters(powers)
        status = iteration_status(change, options.tol)
        return Estimate(doas, masses * data.scale, noise * data.scale, powers * data.scale, status, steps)
