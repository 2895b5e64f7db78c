"""The method `sparse-ml`: maximum likelihood for Gaussian sources. The search is in `solvers/likelihood/`."""

from dataclasses import replace

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.likelihood.counting import count_by_likelihood
from offgrid_cli.methods.likelihood.imperfect_fit import ImperfectFit
from offgrid_cli.methods.likelihood.imperfections import (
    PLAIN_MODEL,
    stacked_covariances,
)
from offgrid_cli.methods.likelihood.options import SparseMlOptions
from offgrid_cli.methods.likelihood.plain_fit import is_crowded, lasso_start, plain_fit, thin_roots
from offgrid_cli.methods.likelihood.search_space import geometry_of, locations_of
from offgrid_cli.methods.requirements import require_enough_lags, require_fewer_sources_than_sensors
from offgrid_cli.methods.wideband.bin_weights import informative_bins
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.solvers.likelihood import climb
from offgrid_cli.types import Real, Status

STATUS_OF_ENDING = {
    climb.CONVERGED: Status.CONVERGED,
    climb.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    climb.STALLED: Status.STALLED,
}

COUNTING_TOL = 1e-2  # in log-likelihood; far below the gain of several units that makes a source count

# A rough measure of a search's work is M K³, times these factors. All three numbers are judgements, and decide only
# whether a small job runs as plain Python: too high a limit makes it slow, and too low a one makes it wait to compile.
TWO_ANGLE_WORK = 256  # for the many more search points
CROWDED_WORK = 8  # for the many more exchanges, and the second start
MOST_UNCOMPILED_WORK = 2500  # about a second


class SparseMl(Method[SparseMlOptions]):
    """Minimises log det R + tr(R⁻¹R̂) over the directions, the source covariance S and σ², for R = A S Aᴴ + σ² I.

    If the data reject that model, faults C of the array and a shape Q of the noise are fitted too, for
    R = C A S Aᴴ Cᴴ + σ² Q, and impulsive snapshots get less weight.
    """

    title = "Sparse ML"
    summary = "Gaussian maximum likelihood, by adding and exchanging sources. It fits imperfect arrays and noise too."
    limits = "No more sources than lags; the correlated model needs K < M."
    options_type = SparseMlOptions
    revision = 4
    capabilities = Capabilities(
        spaces=(*ANY_DIRECTION, "near field"),
        fits_band=True,
        wants_every_bin=True,
        can_skip_spectrum=True,
        may_use_snapshots=True,
    )

    def __init__(self, options: SparseMlOptions) -> None:
        super().__init__(options)
        if options.noise_model == "impulsive":
            self.capabilities = replace(self.capabilities, data="snapshots")
        # Smoothing and its like mix the sensors' faults, and their result is no sample covariance that could be tested.
        self._is_preprocessed = bool(options.smooth or options.forward_backward or options.coarray)

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the chosen model cannot identify this many sources on this array, or None if it can."""
        options = self.options
        if setting.array.combines_sensors and (
            options.noise_model == "correlated" or options.array_model == "coupling"
        ):
            return "that model depends on the distances between sensors, but this array combines them. Leave it out."
        if self._is_preprocessed and {options.noise_model, options.array_model} - {"auto", "white", "exact"}:
            return (
                "faults cannot be fitted after `smooth`, `forward_backward` or `coarray`. Leave one or the other out."
            )
        if options.model == "correlated" and require_fewer_sources_than_sensors(setting):
            return "the correlated model needs fewer sources than sensors. Use `model: uncorrelated`."
        return require_enough_lags(setting)

    def is_quick_uncompiled(self, setting: Setting, solves: int) -> bool:
        """Return whether `solves` searches take under a second or so as plain Python, without compiling.

        The work of one search is taken as M K³ for M sensors and K sources. It is more if a direction has two angles,
        or if there are many sources per sensor.
        """
        if "plane wave" not in setting.array.steering_structure:
            return False
        work = solves * setting.array.size * setting.num_sources**3
        if setting.array.space.axes > 1:
            work *= TWO_ANGLE_WORK
        if is_crowded(setting):
            work *= CROWDED_WORK
        return work <= MOST_UNCOMPILED_WORK

    def why_cannot_count(self, setting: Setting) -> str | None:
        """Return why this method cannot estimate the number of sources in `setting`, or None if it can.

        With `count: auto` this method counts by its likelihood. That works whenever there are fewer sources than
        sensors, even with fewer snapshots than the rules based on eigenvalues need. But the likelihood assumes a sample
        covariance, and a co-array's covariance is not one. In all other cases, the base class's conditions apply.
        """
        by_likelihood = self.options.count == "auto" and not self.options.coarray
        if by_likelihood and setting.num_sources < setting.array.size:
            return None
        return super().why_cannot_count(setting)

    def estimate(self, observation: Observation, spectrum: bool = True) -> Estimate:
        """Find the directions of highest likelihood, jointly over all the observation's frequencies.

        The sources are sorted by their first angle. With `spectrum`, the estimate also has a spectrum on the grid, with
        each source's power at its nearest grid point. If no finite likelihood is found, the estimate is marked as
        failed.
        """
        bins = observation.bins
        arrays = tuple([narrowband.array for narrowband in bins])
        geometry = geometry_of(arrays, observation.grid)
        noise_model, array_model = self.options.noise_model, self.options.array_model
        if noise_model == "impulsive" and bins[0].snapshots is None:
            return Estimate.failure("`noise_model: impulsive` needs the snapshots, and there is only a covariance")
        roots = thin_roots(bins) if geometry.has_subarrays else None
        data = stacked_covariances(bins) if roots is None else roots
        best = plain_fit(bins, self.options, float(observation.num_snapshots), geometry, data)
        if not best.cost < np.inf:
            return Estimate.failure("no start has a finite likelihood")
        model = None if self._is_preprocessed else PLAIN_MODEL
        if model and (noise_model, array_model) != ("white", "exact"):
            best, model = ImperfectFit(bins, arrays, self.options, geometry).improve(best)
        directions = locations_of(best.directions, observation.array, observation.grid)
        order = directions[:, 0].argsort()
        return Estimate.in_space(
            observation.array.space,
            directions.take(order, axis=0),
            powers=best.powers[order],
            noise_power=float(best.powers[-1]),
            spectrum=_line_spectrum(directions, best.powers[:-1], observation.grid) if spectrum else None,
            status=STATUS_OF_ENDING[best.ending],
            iterations=int(best.steps),
            objective=float(best.cost),
            message="" if model is None or model is PLAIN_MODEL else model.summary,
            model=model,
        )

    def count_sources(self, observation: Observation) -> int:
        """Estimate the number of sources, from those frequency bins that `informative_bins` keeps.

        With `count: auto`, more and more sources are fitted, and the likelihood decides. With any other rule, or with
        smoothing or forward-backward averaging, the base class counts from the covariance's eigenvalues.
        """
        bins = informative_bins(observation.bins)
        is_sample_covariance = not (self.options.smooth or self.options.forward_backward)  # as the likelihood assumes
        if self.options.count != "auto" or not is_sample_covariance:
            return super().count_sources(Observation.of_bins(bins))
        correlated = SparseMl(
            self.options.model_copy(
                update={"model": "correlated", "noise_model": "white", "array_model": "exact", "tol": COUNTING_TOL}
            )
        )

        def fit(count: int) -> tuple[Real, float]:
            """Return the directions and the cost of the correlated model with `count` sources."""
            with_count = Observation.of_bins([replace(narrowband, num_sources=count) for narrowband in bins])
            found = correlated.estimate(with_count, spectrum=False)
            return found.locations, np.inf if found.objective is None else found.objective

        return count_by_likelihood(bins, fit)

    def reads_covariance(self, observation: Observation) -> bool:
        """Return False if the search has sub-arrays, and so works on the snapshots of thin data."""
        return not geometry_of((observation.array,), observation.grid).has_subarrays

    def warm_up(self, observation: Observation) -> None:
        """Compile the group lasso and build its dictionary in advance, if there are many sources per sensor.

        In that case, a later trial may need the lasso's directions as a second start for the search.
        """
        if is_crowded(observation):
            lasso_start(observation.bins, self.options)


def _line_spectrum(directions: Real, powers: Real, grid: Grid) -> Real:
    """Return a spectrum that has each source's power at the grid point nearest to its direction, and zero elsewhere."""
    return np.asarray(np.bincount(grid.nearest(directions), powers, minlength=grid.size), float)
