from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from offgrid_cli.methods.base import Estimate, Method, Options, fewer_sources_than_sensors, within_coarray
from offgrid_cli.methods.likelihood.search import LikelihoodSearch
from offgrid_cli.methods.paper.off_grid import ETA_HELP, Measurement
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.group_lasso import active_set
from offgrid_cli.types import Real, Status

START_GAP = 1e-5  # the start needs the right clusters, not their last digits
ENDINGS = (Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED)


class SparseMlOptions(Options):
    model: Literal["uncorrelated", "correlated"] = option(
        "uncorrelated", "Fit the sources' powers, or their whole covariance, which covers coherent sources."
    )
    eta: Positive | None = option(None, ETA_HELP)
    noise_power: NonNegative | None = option(None, "σ² for the sparse start. The likelihood fits its own.")
    max_iter: Iterations = option(200, "Most scoring steps from each start.")
    tol: NonNegative = option(1e-5, "Stop when a step promises less than this gain in log-likelihood.")


class SparseMl(Method[SparseMlOptions]):
    title = "Sparse ML"
    summary = "Gaussian maximum likelihood, started from the group lasso's clusters."
    limits = "No more sources than lags; the correlated model needs K < M."
    options_type = SparseMlOptions

    def own_obstacle(self, setting: Setting) -> str | None:
        if self.options.model == "correlated" and fewer_sources_than_sensors(setting):
            return "the correlated model needs fewer sources than sensors. Use `model: uncorrelated`."
        return within_coarray(setting)

    def estimate(self, observation: Observation) -> Estimate:
        return self._fit([observation], self.options.model == "correlated")

    def estimate_wideband(self, bins: Sequence[Observation]) -> Estimate:
        """Frequencies share the angles alone, which is how the correlated model is searched."""
        if fewer_sources_than_sensors(bins[0].setting):
            return super().estimate_wideband(bins)
        return self._fit(bins, correlated=True)

    def warm_up(self, observation: Observation) -> None:
        """Easy data never reach the exchanges, so pure noise goes through as well."""
        super().warm_up(observation)
        if not observation.band:
            self(replace(observation, covariance=np.eye(observation.array.size, dtype=complex)))

    def _fit(self, bins: Sequence[Observation], correlated: bool) -> Estimate:
        options = self.options
        data = Measurement(bins, options.noise_power)
        x = active_set.minimiser(data.lasso(options.eta), START_GAP)
        search = LikelihoodSearch(bins, data, correlated, options.max_iter, options.tol)
        fit = search.run(*data.clusters(x, data.sources + 1), data.noise_left_by(x))
        if not np.isfinite(fit.cost):
            return Estimate.failure("no start has a finite likelihood")
        doas = search.degrees(fit.directions)
        order = doas.argsort()
        return Estimate(
            doas[order],
            fit.powers[order] * data.scale,
            search.noise_power(fit) * data.scale,
            _lines(doas, fit.powers * data.scale, data.grid),
            ENDINGS[fit.ending],
            search.steps,
            fit.cost + data.sensors * float(np.log(data.scale)),
        )


def _lines(doas: Real, powers: Real, grid: Grid) -> Real:
    """The fit as a spectrum: each power at its nearest grid point."""
    spectrum = np.zeros(grid.N)
    for angle, power in zip(doas.tolist(), powers.tolist(), strict=True):
        point = round((angle - grid.low) / grid.step)
        spectrum[point % grid.N if grid.is_circular else min(point, grid.N - 1)] += power
    return spectrum
