"""The search for the sources of an imperfect array, or in imperfect noise, and for the model that fits best.

All the kinds of fault are first fitted at once, so that the directions come right whichever is present. The kinds that
the data do not support are then dropped, and the rest are fitted again. That model competes with three others: no
faults, noise from a sector, and errors of the array that have no structure. The steps are in `solvers/imperfect/`.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from offgrid_cli.solvers.imperfect.climb import Climbed, Region, climb
from offgrid_cli.solvers.imperfect.evidence import LEAST_LOG_ODDS, complexity, supported_faults
from offgrid_cli.solvers.imperfect.faults import (
    GAINS,
    NOISE_CORRELATION,
    PHASES,
    Faults,
    Layout,
    no_faults,
    without_faults,
)
from offgrid_cli.solvers.imperfect.likelihood import Data, Fit, Parameters
from offgrid_cli.solvers.imperfect.screening import loudest_sector
from offgrid_cli.solvers.imperfect.unstructured import (
    fit_error_level,
    gain_from_coloured_noise,
    powers_in_span,
    signal_subspaces,
    tempered_covariances,
)
from offgrid_cli.solvers.likelihood.coordinates import largest_gap, smallest_gap
from offgrid_cli.solvers.likelihood.geometry import Geometry, with_mixing
from offgrid_cli.solvers.likelihood.search import (
    CORRELATED,
    UNCORRELATED,
    SearchResult,
    correlation_penalty,
    scaled_samples,
)
from offgrid_cli.solvers.likelihood.significance import gamma_quantile, source_parameters
from offgrid_cli.solvers.likelihood.starts import SENSOR_POWER
from offgrid_cli.types import Complex, Integers, Real

# A fit of every kind of fault only has to come near its maximum. These limits are judgements that save time.
ROUGH_TOL = 4.0  # in log-likelihood
ROUGH_STEPS = 8
COMPARISON_TOL = 0.3  # for a fit that may only have to lose a comparison
MOST_ALTERNATIONS = 3
SAME_PLACE = 0.15  # beamwidths; a climb from this near would only reach the same maximum again
# In log-likelihood. A climb that stops here is within 0.05 standard deviations of its maximum.
LEAST_TOL = 1e-3
LEAST_START_POWER = 1e-6  # of a source, as a share of a sensor's power

# Correlated noise can look like sources, and hide the true ones. So searches are also made as if it had these ρ.
START_CORRELATIONS = (0.6, 0.9)
SECTOR_START_CORRELATION = 0.3

# A misfit is judged against its degrees of freedom, in standard deviations. Above the first of these, further starts
# are tried, and above the second, noise from a sector. A model is wrong if its misfit is above the third, and also so
# many times what sampling explains.
DOUBTFUL_DEVIATIONS = 1.0
SECTOR_DEVIATIONS = 2.0
WRONG_DEVIATIONS = 4.0
WRONG_MISFIT_RATIO = 3.0
FREEDOM_PER_FAULT = 0.5  # A parameter with a prior uses up between none and one degree of freedom.


class PlainSearch(Protocol):
    """The search for the sources of a known array in white noise."""

    def __call__(self, geometry: Geometry, covariances: Complex, model: int | None = None) -> SearchResult:
        """Search with this `model` of the sources, such as `CORRELATED`. By default it is the user's."""


class Candidates(NamedTuple):
    """The faults that may be fitted on one array."""

    layout: Layout
    spreads: Real  # of each kind's prior at the start, or zero for a kind that is not a candidate
    required: Integers  # 1 for each kind that the user has asked for
    has_any: bool
    has_required: bool


class FaultProblem(NamedTuple):
    """The data of a search, and what it may fit."""

    geometry: Geometry
    covariances: Complex  # F × M × M
    snapshots: float
    candidates: Candidates
    source_models: tuple[bool, ...]  # the allowed values of `is_correlated`
    search: PlainSearch
    max_iter: int
    tol: float


class Explanation(NamedTuple):
    """One model of the data, with its fitted sources. What the model lacks is None."""

    sources: SearchResult
    cost: float  # minus the logarithm of the model's evidence, divided by T; the lowest wins
    faults: Faults | None = None
    noise_direction: Real | None = None  # in search coordinates
    steering_error: float | None = None  # the relative size of errors without structure


class FaultSearch:
    """One search, with what all its steps share."""

    def __init__(self, problem: FaultProblem, plain: SearchResult) -> None:
        """Prepare to search, given the best fit without faults."""
        self._problem, self._plain = problem, plain
        self._count = len(plain.directions)
        self._bins, self._size, _ = problem.covariances.shape
        samples, self._scales, _ = scaled_samples(problem.covariances, self._count)
        self._data = Data(samples, problem.snapshots, problem.candidates.layout)
        self._region = _region_of(problem.geometry)
        self._steps = plain.steps

    def best_explanation(self) -> Explanation:
        """Return the model that has the highest evidence, or the best one that has the faults that the user named."""
        problem, spreads = self._problem, self._problem.candidates.spreads
        best = Explanation(self._plain, self._plain.penalised_cost)
        every_kind = self._fit_every_kind()
        if problem.candidates.has_required:
            return self._with_supported_faults(every_kind) or best

        if not self._is_wrong(every_kind):
            best = _likelier(best, self._with_supported_faults(every_kind))
            if best.sources.is_correlated and len(problem.source_models) > 1 and self._has_close_pair(best.sources):
                best = _likelier(best, self._with_uncorrelated_sources())
        # Noise from a sector fits none of those faults. They would move a true source there, to explain it.
        has_moved = not self._are_near(best.sources.directions, self._plain.directions)
        if spreads[NOISE_CORRELATION] and (has_moved or self._misfit_exceeds(every_kind, SECTOR_DEVIATIONS)):
            best = _likelier(best, self._with_noise_from_sector(best.cost))
        # For one source at one frequency, gains and phases are errors without structure, and say more to the user.
        is_redundant = self._count == self._bins == 1 and best.faults is not None
        if self._unstructured is not None and not is_redundant:
            # Its sources are always correlated. That matters only if they are close, or if the rival pays for it too.
            # Otherwise it gives back just what the correlations gain by chance.
            penalty = self._bins * self._count * (self._count - 1) / 2
            if best.sources.is_correlated or self._has_close_pair(best.sources):
                penalty = correlation_penalty(self._bins, self._count)
            cost = self._unstructured.cost + penalty / problem.snapshots
            best = _likelier(best, self._unstructured._replace(cost=cost))
        return best

    def _fit_every_kind(self) -> Fit:
        """Fit all the candidate faults, from one start after another until the model explains the data."""
        problem = self._problem
        # Correlated sources are the more general model, but leave too little to fit the faults if they are many.
        is_correlated = problem.source_models[0]
        if len(problem.source_models) > 1 and 2 * self._count > self._size:
            is_correlated = self._plain.is_correlated
        fits: list[Fit] = []
        tried: list[Real] = []
        for found, values in self._starts(fits):
            if found.cost == np.inf or any(self._are_near(found.directions, other) for other in tried):
                continue
            start = self._start(found, is_correlated, Faults(values, problem.candidates.spreads))
            cost_to_beat = fits[-1].cost if fits else np.inf
            fit = self._climb(self._data, self._region, start, ROUGH_TOL, cost_to_beat, ROUGH_STEPS).fit
            tried += [found.directions, fit.at.directions]
            if not fits or fit.cost < fits[-1].cost:
                fits.append(fit)
            if not self._misfit_exceeds(fits[-1], DOUBTFUL_DEVIATIONS):
                break
        return fits[-1]

    def _starts(self, fits: list[Fit]) -> Iterator[tuple[SearchResult, Real]]:
        """Yield sources and values of the faults to climb from. The caller adds each better fit to `fits` meanwhile.

        The plain fit may have spent a source on a fault, and lost a true one. So it is not the only start.
        """
        if self._unstructured is not None:
            yield self._unstructured.sources, no_faults(self._size)
        yield self._plain, no_faults(self._size)
        if self._problem.candidates.spreads[NOISE_CORRELATION]:
            for correlation in START_CORRELATIONS:
                values = no_faults(self._size, correlation)
                yield self._search_without(values), values
        for _ in range(MOST_ALTERNATIONS):
            best = fits[-1]
            yield self._search_without(best.at.faults.values), best.at.faults.values
            if fits[-1] is best:
                return

    def _search_without(self, values: Real) -> SearchResult:
        """Search for the sources anew, taking the faults to have these values."""
        problem = self._problem
        whitened, mixing = without_faults(values, self._data.layout, problem.covariances)
        return problem.search(with_mixing(problem.geometry, mixing), whitened)

    def _with_supported_faults(self, every_kind: Fit) -> Explanation | None:
        """Return the model that has only the kinds of fault that the data support, or None if there are none."""
        if every_kind.cost == np.inf:
            return None
        faults = supported_faults(every_kind, self._problem.snapshots, self._problem.candidates.required)
        if not faults.spreads.any():
            return None
        return self._explain(self._data, self._region, every_kind.at._replace(faults=faults), np.inf)

    def _with_uncorrelated_sources(self) -> Explanation | None:
        """Fit the faults anew, with uncorrelated sources from the start.

        Two close correlated sources can imitate faults. From there, no climb reaches the uncorrelated model's maximum.
        """
        problem = self._problem
        found = problem.search(problem.geometry, problem.covariances, UNCORRELATED)
        if found.cost == np.inf:
            return None
        start = self._start(found, False, Faults(no_faults(self._size), problem.candidates.spreads))
        return self._with_supported_faults(self._climb(self._data, self._region, start, COMPARISON_TOL, np.inf).fit)

    def _with_noise_from_sector(self, cost_to_beat: float) -> Explanation | None:
        """Return the model that has the plain fit's sources, and correlated noise from around one direction.

        The data are steered to that direction, after which the noise's correlation is real, as the faults have it.
        """
        problem, geometry = self._problem, self._problem.geometry
        if self._count >= self._size:
            return None
        neighbours = self._data.layout.neighbours
        point = loudest_sector(problem.covariances, self._plain.steering, neighbours, geometry.steering)
        phasors = np.exp(-1j * np.angle(geometry.steering[:, point]))
        data = self._data._replace(samples=self._data.samples * phasors[:, None, :] * phasors[:, :, None].conj())
        response = geometry.response._replace(mixing=phasors[:, None, :] * np.eye(self._size))
        spreads = np.where(
            np.arange(len(problem.candidates.spreads)) == NOISE_CORRELATION, problem.candidates.spreads, 0
        )
        faults = Faults(no_faults(self._size, SECTOR_START_CORRELATION), spreads)
        found = self._explain(
            data, self._region._replace(response=response), self._start(self._plain, True, faults), cost_to_beat
        )
        if found is None:
            return None
        # The direction is one more thing that was fitted.
        cost = found.cost + math.log(len(geometry.points)) / problem.snapshots
        return found._replace(cost=cost, noise_direction=geometry.points[point])

    @cached_property
    def _unstructured(self) -> Explanation | None:
        """The model whose array has errors without structure, or None if it does not apply or finds no errors."""
        problem, count = self._problem, self._count
        if not problem.candidates.spreads[GAINS] or count >= min(self._size, problem.snapshots):
            return None
        axes = self._plain.directions.shape[1]
        subspaces = signal_subspaces(self._data.samples, count)
        level, _ = fit_error_level(subspaces, self._plain.steering, axes, problem.snapshots)
        if level * subspaces.weights.max() < 1:  # They are smaller than the sampling error.
            return None
        found = problem.search(problem.geometry, tempered_covariances(subspaces, level), CORRELATED)
        if found.cost == np.inf:
            return None
        level, cost = fit_error_level(subspaces, found.steering, axes, problem.snapshots)
        sources = found._replace(
            powers=powers_in_span(self._data.samples, self._scales, found.steering),
            cost=self._in_data_units(cost),
            steps=self._plain.steps + found.steps,
        )
        error = math.sqrt(level * self._size / problem.snapshots)
        gain = max(gain_from_coloured_noise(subspaces, problem.snapshots) - LEAST_LOG_ODDS, 0.0)
        usual_error = math.hypot(problem.candidates.spreads[GAINS], problem.candidates.spreads[PHASES])
        price = LEAST_LOG_ODDS + (error / usual_error) ** 2 / 2 - gain
        return Explanation(sources, cost + price / problem.snapshots, steering_error=error)

    def _explain(self, data: Data, region: Region, start: Parameters, cost_to_beat: float) -> Explanation | None:
        """Climb to the maximum with the better model of the sources. Return None if it is wrong, or too costly."""
        problem, tol = self._problem, max(self._problem.tol, LEAST_TOL)
        is_correlated, has_choice = problem.source_models[0], len(problem.source_models) > 1
        penalty = correlation_penalty(self._bins, self._count) / problem.snapshots if is_correlated else 0.0
        best = self._climb(
            data, region, _for_model(is_correlated, start), COMPARISON_TOL if has_choice else tol, cost_to_beat
        )
        if not best.fit.cost < cost_to_beat or (self._is_wrong(best.fit) and not problem.candidates.has_required):
            return None
        if has_choice:
            nearest = _for_model(False, best.fit.at) if start.is_correlated else start
            uncorrelated = self._climb(data, region, nearest, tol, best.fit.cost + penalty)
            if uncorrelated.fit.cost < best.fit.cost + penalty:
                best, penalty = uncorrelated, 0.0
            else:
                best = self._climb(data, region, best.fit.at, tol, np.inf)
        at, size = best.fit.at, self._size
        powers = self._scales @ np.maximum(at.powers, 0) / self._bins
        powers[-1] *= np.exp(at.faults.values[2 * size : 3 * size]).sum() / size
        sources = self._plain._replace(
            directions=at.directions,
            powers=powers,
            cost=self._in_data_units(best.fit.cost),
            steps=self._steps,
            ending=best.ending,
            is_correlated=at.is_correlated,
        )
        price = complexity(best.fit, problem.snapshots) + self._implausibility(at.faults.spreads.tolist())
        return Explanation(sources, best.fit.cost + penalty + price / problem.snapshots, at.faults)

    def _implausibility(self, spreads: list[float]) -> float:
        """Return minus the log odds of a model with these spreads, before any data are seen.

        Each fault is unlikely, and gains and phases count as one. A spread is unlikely if it is far above the usual
        one, from which the fit began. Without that, a small array could explain anything by absurd faults.
        """
        usual = self._problem.candidates.spreads.tolist()
        ratios = [spread / usual[kind] for kind, spread in enumerate(spreads) if spread > 0]
        num_faults = len(ratios) - (spreads[GAINS] > 0 and spreads[PHASES] > 0)
        return float(LEAST_LOG_ODDS * num_faults + sum(ratio**2 for ratio in ratios) / 2)

    def _start(self, found: SearchResult, is_correlated: bool, faults: Faults) -> Parameters:
        """Return the sources of a search as a start for a climb, with the same powers at every frequency."""
        powers = _usable_powers(found.powers / found.powers.sum())
        return Parameters(is_correlated, found.directions, powers[None].repeat(self._bins, axis=0), faults)

    def _climb(
        self, data: Data, region: Region, start: Parameters, tol: float, cost_to_beat: float, most_steps: int = 10**9
    ) -> Climbed:
        """Climb from `start`, and count the steps."""
        climbed = climb(data, region, start, tol, min(most_steps, self._problem.max_iter), cost_to_beat)
        self._steps += climbed.steps
        return climbed

    def _are_near(self, first: Real, second: Real) -> bool:
        """Return whether two sets of directions are the same, to within a small share of a beamwidth."""
        geometry = self._problem.geometry
        return largest_gap(first, second, geometry.dimensions) < SAME_PLACE * geometry.beamwidth

    def _has_close_pair(self, sources: SearchResult) -> bool:
        """Return whether two sources are within a beamwidth of each other."""
        geometry = self._problem.geometry
        return smallest_gap(sources.directions, geometry.dimensions) < geometry.beamwidth

    def _degrees_of_freedom(self, fit: Fit) -> float:
        """Return the misfit, times T, that sampling alone leaves on average if the model of `fit` is right."""
        num_coordinates = fit.at.directions.size
        fitted = self._bins * source_parameters(self._count, fit.at.is_correlated) + num_coordinates
        return max(self._bins * self._size**2 - fitted - FREEDOM_PER_FAULT * (len(fit.system) - num_coordinates), 1.0)

    def _misfit_exceeds(self, fit: Fit, deviations: float) -> bool:
        """Return whether a right model would have this misfit as seldom as a normal variable exceeds `deviations`."""
        return fit.misfit * self._problem.snapshots > 2 * gamma_quantile(self._degrees_of_freedom(fit) / 2, deviations)

    def _is_wrong(self, fit: Fit) -> bool:
        """Return whether the data are far from the model. Its faults would then follow the misfit, and mislead."""
        is_large = fit.misfit * self._problem.snapshots > WRONG_MISFIT_RATIO * self._degrees_of_freedom(fit)
        return is_large and self._misfit_exceeds(fit, WRONG_DEVIATIONS)

    def _in_data_units(self, cost: float) -> float:
        """Convert a cost of the scaled data, summed over the frequencies, to a mean cost in the data's units."""
        return float((cost + self._size * sum(map(math.log, self._scales.tolist()))) / self._bins)


def _region_of(geometry: Geometry) -> Region:
    """Return the parts of a geometry that a climb needs."""
    return Region(geometry.response, geometry.limits, geometry.beamwidth)


def _likelier(first: Explanation, second: Explanation | None) -> Explanation:
    """Return the explanation that has the higher evidence."""
    return second if second is not None and second.cost < first.cost else first


def _for_model(is_correlated: bool, at: Parameters) -> Parameters:
    """Return parameters as a start for this model of the sources."""
    return Parameters(
        is_correlated, at.directions, at.powers if is_correlated else _usable_powers(at.powers), at.faults
    )


def _usable_powers(powers: Real) -> Real:
    """Return powers from which uncorrelated sources can climb. Correlated ones may have none, or vast ones."""
    return np.minimum(np.maximum(powers, LEAST_START_POWER), SENSOR_POWER)
