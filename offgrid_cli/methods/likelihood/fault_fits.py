"""Fitting one model with faults to the data, and judging it by its misfit and its evidence."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from offgrid_cli.solvers.imperfect.climb import Climbed, Region, climb
from offgrid_cli.solvers.imperfect.evidence import LEAST_LOG_ODDS, complexity
from offgrid_cli.solvers.imperfect.faults import (
    GAINS,
    PHASES,
    USUAL_SPREADS,
    Faults,
    Layout,
)
from offgrid_cli.solvers.imperfect.likelihood import Data, Fit, Parameters
from offgrid_cli.solvers.likelihood.samples import scaled_samples
from offgrid_cli.solvers.likelihood.search import (
    SearchResult,
    correlation_penalty,
)
from offgrid_cli.solvers.likelihood.significance import gamma_quantile, source_parameters
from offgrid_cli.solvers.likelihood.starts import SENSOR_POWER
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry
from offgrid_cli.types import Complex, Integers, Real

# In log-likelihood. A climb that stops at the first is within 0.05 standard deviations of its maximum.
LEAST_TOL = 1e-3
COMPARISON_TOL = 0.3  # for a fit that may only have to lose a comparison
LEAST_START_POWER = 1e-6  # of a source, as a share of a sensor's power

# A model is wrong if its misfit is both significant and large. It is significant if it is `WRONG_DEVIATIONS` standard
# deviations above its degrees of freedom. It is large if it is `WRONG_MISFIT_RATIO` times them, or if the entries of
# the whitened covariance have a mean squared error of `WRONG_SQUARED_ERROR` beyond that of sampling. Those two agree at
# 100 snapshots. The second is for few snapshots, where even a model that is far from the data has a low ratio.
WRONG_DEVIATIONS = 4.0
WRONG_MISFIT_RATIO = 3.0
WRONG_SQUARED_ERROR = 0.02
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


class FaultFitter:
    """The data of one problem, to which models with faults are fitted.

    `data` and `region` are as a climb takes them, and `scales` are the factors by which the data were divided.
    """

    def __init__(self, problem: FaultProblem, plain: SearchResult) -> None:
        """Prepare to fit, given the best fit without faults."""
        self._problem, self._plain = problem, plain
        self._count = len(plain.directions)
        self._bins, self._size, _ = problem.covariances.shape
        samples, self.scales, _ = scaled_samples(problem.covariances, self._count)
        self.data = Data(samples, problem.snapshots, problem.candidates.layout)
        self.region = Region(problem.geometry.response, problem.geometry.limits, problem.geometry.beamwidth)
        self._steps = plain.steps

    def steer(self, phasors: Complex) -> None:
        """Multiply the data and the steering vectors by a phasor for each frequency and sensor."""
        samples = self.data.samples * phasors[:, None, :] * phasors[:, :, None].conj()
        self.data = self.data._replace(samples=samples)
        response = self.region.response._replace(mixing=phasors[:, None, :] * np.eye(self._size))
        self.region = self.region._replace(response=response)

    def explain(self, start: Parameters, cost_to_beat: float = np.inf) -> Explanation | None:
        """Climb to the maximum with the better model of the sources. Return None if it is wrong, or too costly."""
        problem, tol = self._problem, max(self._problem.tol, LEAST_TOL)
        is_correlated, has_choice = problem.source_models[0], len(problem.source_models) > 1
        penalty = correlation_penalty(self._bins, self._count) / problem.snapshots if is_correlated else 0.0
        best = self.climb(_for_model(is_correlated, start), COMPARISON_TOL if has_choice else tol, cost_to_beat)
        if not best.fit.cost < cost_to_beat or (self.is_wrong(best.fit) and not problem.candidates.has_required):
            return None
        if has_choice:
            nearest = _for_model(False, best.fit.at) if start.is_correlated else start
            uncorrelated = self.climb(nearest, tol, best.fit.cost + penalty)
            if uncorrelated.fit.cost < best.fit.cost + penalty:
                best, penalty = uncorrelated, 0.0
            else:
                best = self.climb(best.fit.at, tol, np.inf)
        at, size = best.fit.at, self._size
        powers = self.scales @ np.maximum(at.powers, 0) / self._bins
        powers[-1] *= np.exp(at.faults.values[2 * size : 3 * size]).sum() / size
        sources = self._plain._replace(
            directions=at.directions,
            powers=powers,
            cost=self.in_data_units(best.fit.cost),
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
        ratios = [spread / USUAL_SPREADS[kind] for kind, spread in enumerate(spreads) if spread > 0]
        num_faults = len(ratios) - (spreads[GAINS] > 0 and spreads[PHASES] > 0)
        return float(LEAST_LOG_ODDS * num_faults + sum(ratio**2 for ratio in ratios) / 2)

    def start(self, found: SearchResult, is_correlated: bool, faults: Faults) -> Parameters:
        """Return the sources of a search as a start for a climb, with the same powers at every frequency."""
        powers = _usable_powers(found.powers / found.powers.sum())
        return Parameters(is_correlated, found.directions, powers[None].repeat(self._bins, axis=0), faults)

    def climb(self, start: Parameters, tol: float, cost_to_beat: float, most_steps: int | None = None) -> Climbed:
        """Climb from `start`, and count the steps. By default `max_iter` limits them."""
        climbed = climb(self.data, self.region, start, tol, most_steps or self._problem.max_iter, cost_to_beat)
        self._steps += climbed.steps
        return climbed

    def _degrees_of_freedom(self, fit: Fit) -> float:
        """Return the misfit, times T, that sampling alone leaves on average if the model of `fit` is right."""
        num_coordinates = fit.at.directions.size
        fitted = self._bins * source_parameters(self._count, fit.at.is_correlated) + num_coordinates
        return max(self._bins * self._size**2 - fitted - FREEDOM_PER_FAULT * (len(fit.system) - num_coordinates), 1.0)

    def misfit_exceeds(self, fit: Fit, deviations: float) -> bool:
        """Return whether a right model would have this misfit as seldom as a normal variable exceeds `deviations`."""
        return fit.misfit * self._problem.snapshots > 2 * gamma_quantile(self._degrees_of_freedom(fit) / 2, deviations)

    def is_wrong(self, fit: Fit) -> bool:
        """Return whether the data are far from the model. Its faults would then follow the misfit, and mislead."""
        snapshots = self._problem.snapshots
        largest_ratio = min(WRONG_MISFIT_RATIO, 1 + WRONG_SQUARED_ERROR * snapshots)
        is_large = fit.misfit * snapshots > largest_ratio * self._degrees_of_freedom(fit)
        return is_large and self.misfit_exceeds(fit, WRONG_DEVIATIONS)

    def in_data_units(self, cost: float) -> float:
        """Convert a cost of the scaled data, summed over the frequencies, to a mean cost in the data's units."""
        return float((cost + self._size * sum(map(math.log, self.scales.tolist()))) / self._bins)


def _for_model(is_correlated: bool, at: Parameters) -> Parameters:
    """Return parameters as a start for this model of the sources."""
    return Parameters(
        is_correlated, at.directions, at.powers if is_correlated else _usable_powers(at.powers), at.faults
    )


def _usable_powers(powers: Real) -> Real:
    """Return powers from which uncorrelated sources can climb. Correlated ones may have none, or vast ones."""
    return np.minimum(np.maximum(powers, LEAST_START_POWER), SENSOR_POWER)
