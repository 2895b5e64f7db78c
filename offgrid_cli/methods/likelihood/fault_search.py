"""The search for the sources of an imperfect array, or in imperfect noise, and for the model that fits best.

All the kinds of fault are first fitted at once, so that the directions come right whichever is present. The kinds that
the data do not support are then dropped, and the rest are fitted again. That model competes with others: no
faults, noise from a sector, errors of position, and errors of the array that have no structure. The steps are in
`solvers/imperfect/`.
"""

import math
from functools import cached_property

import numpy as np

from offgrid_cli.methods.likelihood.fault_fits import COMPARISON_TOL, Explanation, FaultFitter, FaultProblem
from offgrid_cli.solvers.imperfect.evidence import LEAST_LOG_ODDS, supported_faults
from offgrid_cli.solvers.imperfect.faults import (
    COUPLING,
    GAINS,
    NOISE_CORRELATION,
    PHASES,
    POSITIONS,
    USUAL_SPREADS,
    Faults,
    no_faults,
    without_faults,
)
from offgrid_cli.solvers.imperfect.likelihood import Fit
from offgrid_cli.solvers.imperfect.screening import loudest_sector
from offgrid_cli.solvers.imperfect.unstructured import (
    Subspaces,
    fit_error_level,
    gain_from_coloured_noise,
    powers_in_span,
    signal_subspaces,
    tempered_covariances,
)
from offgrid_cli.solvers.likelihood.climb import ITERATION_LIMIT
from offgrid_cli.solvers.likelihood.coordinates import largest_gap, smallest_gap
from offgrid_cli.solvers.likelihood.search import (
    CORRELATED,
    UNCORRELATED,
    SearchResult,
    correlation_penalty,
)
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry, steering_at, with_mixing
from offgrid_cli.types import Real

# A fit of every kind of fault only has to come near its maximum. These limits are judgements that save time.
ROUGH_TOL = 4.0  # in log-likelihood
ROUGH_STEPS = 8
MOST_ALTERNATIONS = 3
SAME_PLACE = 0.15  # beamwidths; a climb from this near would only reach the same maximum again

# Correlated noise can look like sources, and hide the true ones. So searches are also made as if it had these ρ.
START_CORRELATIONS = (0.6, 0.9)
SECTOR_START_CORRELATION = 0.3

# An eigenvector with a lower weight has under 2.6 times the noise's power. The sources are then as good as coherent.
LEAST_SIGNAL_WEIGHT = 1.0

# A misfit is judged against its degrees of freedom, in standard deviations. Above the first of these, further starts
# are tried, and above the second, noise from a sector.
DOUBTFUL_DEVIATIONS = 1.0
SECTOR_DEVIATIONS = 2.0


class FaultSearch:
    """One search, with what all its steps share."""

    def __init__(self, problem: FaultProblem, plain: SearchResult) -> None:
        """Prepare to search, given the best fit without faults."""
        self._problem, self._plain = problem, plain
        self._count = len(plain.directions)
        self._bins, self._size, _ = problem.covariances.shape
        self._fitter = FaultFitter(problem, plain)
        self._tried_directions: list[Real] = []

    def best_explanation(self) -> Explanation:
        """Return the model that has the highest evidence, or the best one that has the faults that the user named."""
        problem, spreads = self._problem, self._problem.candidates.spreads
        best = Explanation(self._plain, self._plain.penalised_cost)
        every_kind = self._fit_every_kind()
        if problem.candidates.has_required:
            return self._with_supported_faults(every_kind) or best

        if not self._fitter.is_wrong(every_kind):
            best = _likelier(best, self._with_supported_faults(every_kind))
            if best.sources.is_correlated and len(problem.source_models) > 1 and self._has_close_pair(best.sources):
                best = _likelier(best, self._with_uncorrelated_sources())
        if spreads[NOISE_CORRELATION] and (
            self._may_have_moved_to_noise(best) or self._fitter.misfit_exceeds(every_kind, SECTOR_DEVIATIONS)
        ):
            best = _likelier(best, self._with_noise_from_sector(best.cost))
        if self._may_be_position_errors(best):
            best = _likelier(best, self._with_position_errors())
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

    def _may_have_moved_to_noise(self, found: Explanation) -> bool:
        """Return whether a model may have moved a true source into a noisy sector, to explain that noise.

        It can afford to if correlated noise takes the source's place, or if gains take the place of a coherent source.
        """
        if found.faults is None or not (found.faults.spreads[NOISE_CORRELATION] or found.sources.is_correlated):
            return False
        return not self._are_near(found.sources.directions, self._plain.directions)

    def _fit_every_kind(self) -> Fit:
        """Fit all the candidate faults, from one start after another until the model explains the data.

        The plain fit may have spent a source on a fault, and lost a true one. The unstructured model may have taken
        noise for a source, if the sources are coherent. Large faults could explain either, so both are always tried.
        """
        best, faultless = None, no_faults(self._size)
        if self._unstructured is not None:
            best = self._better_fit(best, self._unstructured.sources, faultless)
        best = self._better_fit(best, self._plain, faultless)

        correlations = START_CORRELATIONS if self._problem.candidates.spreads[NOISE_CORRELATION] else ()
        for correlation in correlations:
            if self._fitter.misfit_exceeds(best, DOUBTFUL_DEVIATIONS):
                values = no_faults(self._size, correlation)
                best = self._better_fit(best, self._search_without(values), values)
        for _ in range(MOST_ALTERNATIONS):
            if not self._fitter.misfit_exceeds(best, DOUBTFUL_DEVIATIONS):
                break
            before, values = best, best.at.faults.values
            best = self._better_fit(best, self._search_without(values), values)
            if best is before:
                break
        return best

    def _better_fit(self, best: Fit | None, found: SearchResult, values: Real) -> Fit:
        """Fit every kind of fault from these sources and `values`, and return the better of that and `best`."""
        problem = self._problem
        is_tried = any(self._are_near(found.directions, other) for other in self._tried_directions)
        if best is not None and (found.cost == np.inf or is_tried):
            return best
        # Correlated sources are the more general model, but leave too little to fit the faults if they are many.
        is_correlated = problem.source_models[0]
        if len(problem.source_models) > 1 and 2 * self._count > self._size:
            is_correlated = self._plain.is_correlated
        start = self._fitter.start(found, is_correlated, Faults(values, problem.candidates.spreads))
        fit, _, ending = self._fitter.climb(start, ROUGH_TOL, np.inf if best is None else best.cost, ROUGH_STEPS)
        self._tried_directions.append(found.directions)
        if ending != ITERATION_LIMIT:  # Otherwise there is more to gain where it stopped.
            self._tried_directions.append(fit.at.directions)
        return fit if best is None or fit.cost < best.cost else best

    def _search_without(self, values: Real) -> SearchResult:
        """Search for the sources anew, taking the faults to have these values."""
        problem = self._problem
        whitened, mixing = without_faults(values, self._problem.candidates.layout, problem.covariances)
        return problem.search(with_mixing(self._geometry_with_table, mixing), whitened)

    def _with_supported_faults(self, every_kind: Fit) -> Explanation | None:
        """Return the model that has only the kinds of fault that the data support, or None if there are none."""
        if every_kind.cost == np.inf:
            return None
        faults = supported_faults(every_kind, self._problem.snapshots, self._problem.candidates.required)
        if not faults.spreads.any():
            return None
        return self._fitter.explain(every_kind.at._replace(faults=faults))

    def _with_uncorrelated_sources(self) -> Explanation | None:
        """Fit the faults anew, with uncorrelated sources from the start.

        Two close correlated sources can imitate faults. From there, no climb reaches the uncorrelated model's maximum.
        """
        problem = self._problem
        found = problem.search(problem.geometry, problem.covariances, UNCORRELATED)
        if found.cost == np.inf:
            return None
        start = self._fitter.start(found, False, Faults(no_faults(self._size), problem.candidates.spreads))
        return self._with_supported_faults(self._fitter.climb(start, COMPARISON_TOL, np.inf).fit)

    def _may_be_position_errors(self, found: Explanation) -> bool:
        """Return whether a model's gains and phases may stand for errors of position, and give wrong directions.

        Coherent sources at one frequency are a single vector, and gains and phases can explain any error in that.
        """
        if found.faults is None or not (found.faults.spreads[GAINS] or found.faults.spreads[PHASES]):
            return False
        has_positions = self._problem.candidates.spreads[COUPLING] > 0  # Both need channels that are single sensors.
        if not (has_positions and found.sources.is_correlated and self._bins == 1 and 1 < self._count < self._size):
            return False
        return bool(self._subspaces.weights.min() < LEAST_SIGNAL_WEIGHT)

    def _with_position_errors(self) -> Explanation | None:
        """Return the model whose only fault is that the sensors are displaced."""
        start = self._fitter.start(self._plain, True, Faults(no_faults(self._size), _only(POSITIONS)))
        return self._with_supported_faults(self._fitter.climb(start, ROUGH_TOL, np.inf, ROUGH_STEPS).fit)

    def _with_noise_from_sector(self, cost_to_beat: float) -> Explanation | None:
        """Return the model that has the plain fit's sources, and correlated noise from around one direction.

        The data are steered to that direction, after which the noise's correlation is real, as the faults have it.
        """
        if self._count >= self._size:
            return None
        problem, geometry = self._problem, self._geometry_with_table
        neighbours = self._problem.candidates.layout.neighbours
        point = loudest_sector(problem.covariances, self._plain.steering, neighbours, geometry.steering)
        steered = FaultFitter(problem, self._plain)
        steered.steer(np.exp(-1j * np.angle(geometry.steering[:, point])))
        faults = Faults(no_faults(self._size, SECTOR_START_CORRELATION), _only(NOISE_CORRELATION))
        found = steered.explain(steered.start(self._plain, True, faults), cost_to_beat)
        if found is None:
            return None
        # The direction is one more thing that was fitted.
        cost = found.cost + math.log(len(geometry.points)) / problem.snapshots
        return found._replace(cost=cost, noise_direction=geometry.points[point])

    @cached_property
    def _geometry_with_table(self) -> Geometry:
        """The geometry with the steering vector of each search point, which a large array otherwise does without."""
        geometry = self._problem.geometry
        if not geometry.has_subarrays:
            return geometry
        return geometry._replace(steering=steering_at(geometry, geometry.points))

    @cached_property
    def _subspaces(self) -> Subspaces:
        """The signal subspace at each frequency. There must be fewer sources than sensors."""
        return signal_subspaces(self._fitter.data.samples, self._count)

    @cached_property
    def _unstructured(self) -> Explanation | None:
        """The model whose array has errors without structure, or None if it does not apply or finds no errors."""
        problem, count = self._problem, self._count
        if not problem.candidates.spreads[GAINS] or count >= min(self._size, problem.snapshots):
            return None
        axes = self._plain.directions.shape[1]
        subspaces = self._subspaces
        plain_level, plain_cost = fit_error_level(subspaces, self._plain.steering, axes, problem.snapshots)
        if plain_level * subspaces.weights.max() < 1:  # They are smaller than the sampling error.
            return None
        found = problem.search(problem.geometry, tempered_covariances(subspaces, plain_level), CORRELATED)
        if found.cost == np.inf:
            return None
        level, cost = fit_error_level(subspaces, found.steering, axes, problem.snapshots)
        if plain_cost < cost and not self._are_near(found.directions, self._plain.directions):
            found, level, cost = self._plain, plain_level, plain_cost  # The search took noise for a source.
        powers = powers_in_span(self._fitter.data.samples, self._fitter.scales, found.steering)
        if not powers.any():  # Two sources have merged into one, so this model explains nothing.
            return None
        sources = found._replace(
            powers=powers,
            cost=self._fitter.in_data_units(cost),
            steps=self._plain.steps + found.steps,
        )
        error = math.sqrt(level * self._size / problem.snapshots)
        gain = max(gain_from_coloured_noise(subspaces, problem.snapshots) - LEAST_LOG_ODDS, 0.0)
        usual_error = math.hypot(USUAL_SPREADS[GAINS], USUAL_SPREADS[PHASES])
        price = LEAST_LOG_ODDS + (error / usual_error) ** 2 / 2 - gain
        return Explanation(sources, cost + price / problem.snapshots, steering_error=error)

    def _are_near(self, first: Real, second: Real) -> bool:
        """Return whether two sets of directions are the same, to within a small share of a beamwidth."""
        geometry = self._problem.geometry
        return largest_gap(first, second, geometry.dimensions) < SAME_PLACE * geometry.beamwidth

    def _has_close_pair(self, sources: SearchResult) -> bool:
        """Return whether two sources are within a beamwidth of each other."""
        geometry = self._problem.geometry
        return smallest_gap(sources.directions, geometry.dimensions) < geometry.beamwidth


def _only(kind: int) -> Real:
    """Return the spreads of a model that has one kind of fault."""
    spreads = np.zeros(len(USUAL_SPREADS))
    spreads[kind] = USUAL_SPREADS[kind]
    return spreads


def _likelier(first: Explanation, second: Explanation | None) -> Explanation:
    """Return the explanation that has the higher evidence."""
    return second if second is not None and second.cost < first.cost else first
