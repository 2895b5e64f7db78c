"""The method `sparse-ml`: maximum likelihood for Gaussian sources. The search is in `solvers/likelihood/`."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from offgrid_cli.compiled import interpreted
from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, FittedModel
from offgrid_cli.methods.likelihood.counting import count_by_likelihood
from offgrid_cli.methods.likelihood.fault_fits import Candidates, Explanation, FaultProblem
from offgrid_cli.methods.likelihood.fault_search import FaultSearch
from offgrid_cli.methods.likelihood.imperfections import (
    NO_SNAPSHOTS,
    PLAIN_MODEL,
    ArrayModel,
    NoiseModel,
    Sample,
    candidates_for,
    describe,
    look_for_faults,
    stacked_snapshots,
    without_impulses,
)
from offgrid_cli.methods.likelihood.search_space import coordinates_of, directions_of, geometry_of, start_across_horizon
from offgrid_cli.methods.paper.measurement import Unweighted
from offgrid_cli.methods.requirements import require_enough_lags, require_fewer_sources_than_sensors
from offgrid_cli.methods.wideband.bin_weights import informative_bins
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.dictionary import dictionary_bytes
from offgrid_cli.model.manifolds import simplest_equivalent
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.group_lasso import active_set
from offgrid_cli.solvers.imperfect.impulses import GAUSSIAN_FREEDOM
from offgrid_cli.solvers.likelihood import climb
from offgrid_cli.solvers.likelihood.geometry import Geometry
from offgrid_cli.solvers.likelihood.search import AUTO, CORRELATED, UNCORRELATED, SearchResult, search
from offgrid_cli.solvers.likelihood.significance import CROWDED
from offgrid_cli.types import Complex, Real, Status

MODELS = {"uncorrelated": UNCORRELATED, "correlated": CORRELATED, "auto": AUTO}
STATUS_OF_ENDING = {
    climb.CONVERGED: Status.CONVERGED,
    climb.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    climb.STALLED: Status.STALLED,
}
EMPTY_START = {axes: np.empty((0, axes)) for axes in (1, 2)}  # by the number of angles in a direction

LASSO_GAP = 1e-5  # the relative duality gap of the group lasso; a start needs the right clusters, not their last digits
MOST_LASSO_BYTES = 5e8  # a second start is not worth a larger dictionary
COUNTING_TOL = 1e-2  # in log-likelihood; far below the gain of several units that makes a source count

# A rough measure of a search's work is M K³, times these factors. All three numbers are judgements, and decide only
# whether a small job runs as plain Python: too high a limit makes it slow, and too low a one makes it wait to compile.
TWO_ANGLE_WORK = 256  # for the many more search points
CROWDED_WORK = 8  # for the many more exchanges, and the second start
MOST_UNCOMPILED_WORK = 2500  # about a second
# Beyond either of these, a fit of faults takes more than a few seconds as plain Python.
MOST_UNCOMPILED_SENSORS = 10
MOST_UNCOMPILED_SAMPLES = 50_000


class SparseMlOptions(Options):
    model: Literal["auto", "uncorrelated", "correlated"] = option(
        "auto",
        "Fit the sources' powers; or their whole covariance, which covers coherent sources; or, with auto, the second "
        "where the data reject the first.",
    )
    noise_model: NoiseModel = option(
        "auto",
        "Fit white noise; each sensor's own power; a correlation between sensors; or weights for impulsive snapshots. "
        "With auto, any of these that the data support.",
    )
    array_model: ArrayModel = option(
        "auto",
        "Take the array as exact; fit each sensor's gain and phase; or fit mutual coupling. With auto, any of these "
        "that the data support.",
    )
    eta: Positive | None = option(None, "η of the group lasso, whose clusters are then tried as a start too.")
    noise_power: NonNegative | None = option(None, "σ² for that start. The likelihood fits its own.")
    max_iter: Iterations = option(200, "Most scoring steps from each start.")
    tol: NonNegative = option(1e-5, "Stop when a step promises less than this gain in log-likelihood.")


class SparseMl(Method[SparseMlOptions]):
    """Minimises log det R + tr(R⁻¹R̂) over the directions, the source covariance S and σ², for R = A S Aᴴ + σ² I.

    If the data reject that model, faults C of the array and a shape Q of the noise are fitted too, for
    R = C A S Aᴴ Cᴴ + σ² Q, and impulsive snapshots get less weight.
    """

    title = "Sparse ML"
    summary = "Gaussian maximum likelihood, by adding and exchanging sources. It fits imperfect arrays and noise too."
    limits = "No more sources than lags; the correlated model needs K < M."
    options_type = SparseMlOptions
    revision = 3
    capabilities = Capabilities(
        spaces=ANY_DIRECTION, fits_band=True, wants_every_bin=True, can_skip_spectrum=True, may_use_snapshots=True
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
        if _is_crowded(setting):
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
        arrays = _arrays(bins)
        geometry = geometry_of(arrays, observation.grid)
        noise_model, array_model = self.options.noise_model, self.options.array_model
        snapshots = stacked_snapshots(bins) if noise_model in ("auto", "impulsive") else NO_SNAPSHOTS
        if noise_model == "impulsive" and len(snapshots) == 0:
            return Estimate.failure("`noise_model: impulsive` needs the snapshots, and there is only a covariance")
        sample = Sample(_covariances(bins), float(observation.num_snapshots), snapshots)
        best = self._best_of_starts(bins, sample.num_snapshots, geometry, sample.covariances)
        if not best.cost < np.inf:
            return Estimate.failure("no start has a finite likelihood")
        model = None if self._is_preprocessed else PLAIN_MODEL
        if model and (noise_model, array_model) != ("white", "exact"):
            candidates = candidates_for(arrays, noise_model, array_model)
            best, model = self._with_imperfections(bins, geometry, candidates, sample, best)
        directions = directions_of(best.directions, observation.array, observation.grid)
        order = directions[:, 0].argsort()
        return Estimate.at(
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

    def _with_imperfections(
        self,
        bins: Sequence[Observation],
        geometry: Geometry,
        candidates: Candidates,
        sample: Sample,
        plain: SearchResult,
    ) -> tuple[SearchResult, FittedModel]:
        """Test the `plain` fit, and fit the imperfections that it shows. Return the sources and the chosen model."""
        is_imperfect, is_impulsive = look_for_faults(sample, candidates.layout, plain)
        is_impulsive = is_impulsive or self.options.noise_model == "impulsive"
        if not (is_imperfect or is_impulsive or candidates.has_required):
            return plain, PLAIN_MODEL
        # A job that `is_quick_uncompiled` may not be so once there are faults to fit.
        is_large = bins[0].array.size > MOST_UNCOMPILED_SENSORS or sample.snapshots.size > MOST_UNCOMPILED_SAMPLES
        with interpreted(False) if is_large else nullcontext():
            return self._fit_imperfections(bins, geometry, candidates, sample, plain, is_imperfect, is_impulsive)

    def _fit_imperfections(
        self,
        bins: Sequence[Observation],
        geometry: Geometry,
        candidates: Candidates,
        sample: Sample,
        plain: SearchResult,
        is_imperfect: bool,
        is_impulsive: bool,
    ) -> tuple[SearchResult, FittedModel]:
        """Weight the snapshots if the noise `is_impulsive`, and then fit faults if the covariance `is_imperfect`."""
        degrees_of_freedom = None
        if is_impulsive:
            # The plain fit may have taken an impulse for a source, so the first weights do without it.
            weighted, _ = without_impulses(sample.snapshots, None)
            first = self._best_of_starts(bins, weighted.num_snapshots, geometry, weighted.covariances)
            weighted, freedom = without_impulses(sample.snapshots, first)
            refitted = self._best_of_starts(bins, weighted.num_snapshots, geometry, weighted.covariances)
            # Sources that come in bursts also fail the test for impulses, but then the noise proves to be Gaussian.
            is_confirmed = freedom < GAUSSIAN_FREEDOM or self.options.noise_model == "impulsive"
            if is_confirmed and refitted.cost < np.inf:
                sample, plain, degrees_of_freedom = weighted, refitted, freedom
                is_imperfect, _ = look_for_faults(sample, candidates.layout, plain)

        found = Explanation(plain, plain.penalised_cost)
        if candidates.has_required or (is_imperfect and candidates.has_any):
            found = FaultSearch(self._fault_problem(bins, geometry, candidates, sample), plain).best_explanation()
        if found.sources is plain and degrees_of_freedom is None:
            return plain, PLAIN_MODEL
        model = describe(found, bins[-1])
        if degrees_of_freedom is not None:
            model = replace(model, degrees_of_freedom=degrees_of_freedom, weighted_covariances=sample.covariances)
        return found.sources, model

    def _fault_problem(
        self, bins: Sequence[Observation], geometry: Geometry, candidates: Candidates, sample: Sample
    ) -> FaultProblem:
        """Return the problem of fitting the `candidates` to `sample`, with this method's options."""
        return FaultProblem(
            geometry,
            sample.covariances,
            sample.num_snapshots,
            candidates,
            self._source_models(bins[0]),
            partial(self._best_of_starts, bins, sample.num_snapshots),
            self.options.max_iter,
            self.options.tol,
        )

    def _source_models(self, observation: Observation) -> tuple[bool, ...]:
        """Return the models of the sources to try, each as whether they are correlated."""
        if self.options.model == "uncorrelated" or observation.num_sources >= observation.array.size:
            return (False,)
        if self.options.model == "correlated" or observation.num_sources == 1:
            return (True,)
        return (True, False)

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

    def warm_up(self, observation: Observation) -> None:
        """Compile the group lasso and build its dictionary in advance, if there are many sources per sensor.

        In that case, a later trial may need the lasso's directions as a second start for the search.
        """
        if _is_crowded(observation):
            self._lasso_start(observation.bins)

    def _best_of_starts(
        self,
        bins: Sequence[Observation],
        snapshots: float,
        geometry: Geometry,
        covariances: Complex,
        model: int | None = None,
    ) -> SearchResult:
        """Search for the directions from up to three starts, and return the best result.

        The first search starts with no sources. The second starts from the group lasso's directions, if the user set
        one of the lasso's options, or if there are many sources per sensor and one seems to be missed. The third starts
        with the sources on a flat array's horizon moved to the opposite side. The result's `steps` counts the steps of
        the first two searches only.

        The data are `covariances` of so many `snapshots`, which may have been corrected for faults. The sources follow
        the option `model`, unless `model` is given.
        """
        options, observation = self.options, bins[-1]
        array, axes = observation.array, observation.array.space.axes
        count, source_model = observation.num_sources, MODELS[options.model] if model is None else model

        def search_from(start: Real) -> SearchResult:
            """Search from the coordinates of the sources in `start`, to which the missing ones are added."""
            return search(geometry, covariances, snapshots, count, source_model, start, options.max_iter, options.tol)

        best = search_from(EMPTY_START[axes])
        # Among crowded sources, adding one at a time can go wrong at the first. The lasso places them all at once.
        user_wants_lasso = options.eta is not None or options.noise_power is not None
        if user_wants_lasso or (best.in_doubt and _is_crowded(observation)):
            from_lasso = search_from(self._lasso_start(bins))
            best = _better(best, from_lasso)._replace(steps=best.steps + from_lasso.steps)
        if axes > 1:
            start = start_across_horizon(best.directions, array, geometry)
            if start is not None:
                best = _better(best, search_from(start))._replace(steps=best.steps)
        return best

    def _lasso_start(self, bins: Sequence[Observation]) -> Real:
        """Return a start for the search: the directions of the group lasso's strongest clusters, in search coordinates.

        A cluster is a group of neighbouring grid points that stands for one source. `bins` has an observation for each
        frequency. The lasso uses the observation's grid, or the array's default grid if that is coarser. The result has
        a row for each source, or no rows if the lasso's dictionary would take too much memory.
        """
        array, grid = bins[-1].array, bins[-1].grid
        default_grid = Grid.over(array, span=grid.span, elevation_span=grid.elevation_span)
        if default_grid.N < grid.N:
            grid = default_grid
        if dictionary_bytes(simplest_equivalent(array, grid), grid.size, len(bins)) > MOST_LASSO_BYTES:
            return EMPTY_START[array.space.axes]
        data = Unweighted([replace(narrowband, grid=grid) for narrowband in bins], self.options.noise_power)
        solution = active_set.minimiser(data.lasso(self.options.eta), LASSO_GAP)
        directions, _ = data.clusters(solution, data.sources)
        return coordinates_of(directions, array)


def _is_crowded(case: Observation | Setting) -> bool:
    """Return whether there are so many sources for each sensor that a search can easily miss one."""
    return case.num_sources > CROWDED * case.array.size


def _better(first: SearchResult, second: SearchResult) -> SearchResult:
    """Return the search result with the lower penalised cost, or `first` if they are equal.

    That cost includes a penalty for the correlated model's extra parameters, so it can compare the two source models.
    """
    return second if second.penalised_cost < first.penalised_cost else first


def _arrays(bins: Sequence[Observation]) -> tuple[Array, ...]:
    """Return the array at each frequency."""
    return tuple([narrowband.array for narrowband in bins])


def _covariances(bins: Sequence[Observation]) -> Complex:
    """Return the sample covariances of all frequencies, as F × M × M."""
    if len(bins) == 1:
        return bins[0].covariance[None]  # spares a copy
    return np.array([narrowband.covariance for narrowband in bins])


def _line_spectrum(directions: Real, powers: Real, grid: Grid) -> Real:
    """Return a spectrum that has each source's power at the grid point nearest to its direction, and zero elsewhere."""
    return np.asarray(np.bincount(grid.nearest(directions), powers, minlength=grid.size), float)
