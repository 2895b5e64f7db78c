"""Errors of a method over simulated trials, and other measures that both the tests and the benchmarks take."""

from itertools import combinations

import numpy as np

from offgrid_cli import Observation, Trial, bound, estimate
from offgrid_cli.methods.likelihood.options import SparseMlOptions
from offgrid_cli.methods.likelihood.plain_fit import MODELS
from offgrid_cli.methods.likelihood.search_space import coordinates_of, geometry_of
from offgrid_cli.scoring.matching import match
from offgrid_cli.scoring.ranking import has_winner, paired_test
from offgrid_cli.solvers.likelihood.search import SearchResult, search
from offgrid_cli.study.method_specs import find_method
from offgrid_cli.study.plan import load_trials
from offgrid_cli.types import Real


def trials_of(scenario: dict, count: int) -> list[Trial]:
    _, source = load_trials(scenario)
    return list(map(source.draw, range(count)))


def errors_of(name: str, scenario: dict, count: int, **options: object) -> Real:
    """The distance for each trial and source, in degrees."""
    _, source = load_trials(scenario)
    method, space, errors = find_method(name, options).build(), source.setting.array.space, []
    for trial in map(source.draw, range(count)):
        truth = trial.locations
        errors.append(space.distance(match([method(trial.observation).locations], truth[None], space)[0], truth))
    return np.array(errors)


def rmse_over_bound(name: str, scenario: dict, count: int, **options: object) -> float:
    bounds = bound(scenario | {"trials": count})
    rmse = np.sqrt(np.mean(errors_of(name, scenario, count, **options) ** 2))
    return float(rmse / (bounds.get("stochastic") or bounds["uncorrelated"]))


def shortfall(observation: Observation, truth: np.ndarray, **options: object) -> float:
    """How much higher a log-likelihood the search reaches when it starts from the truth."""
    informed = search_from(observation, truth, options.get("model", "auto"))
    found = estimate(observation, noise_model="white", array_model="exact", **options)
    return observation.num_snapshots * (found.objective - informed.cost)


def search_from(observation: Observation, angles: np.ndarray, model: str) -> SearchResult:
    """The search of `sparse-ml` at its default tolerance, from sources at these angles."""
    array, options = observation.array, SparseMlOptions()
    return search(
        geometry_of((array,), observation.grid),
        observation.covariance[None],
        float(observation.num_snapshots),
        observation.num_sources,
        MODELS[model],
        coordinates_of(np.asarray(angles, float), array),
        options.max_iter,
        options.tol,
    )


def has_a_false_verdict(rng: np.random.Generator, methods: int, points: int, trials: int, outliers: float) -> bool:
    """Equal methods share most of their error, as they do on the same trials, and have outliers of their own."""
    tests = []
    for _ in range(points):
        errors = rng.standard_normal((trials, 2)) + rng.uniform(0.1, 2) * rng.standard_normal((methods, trials, 2))
        squares = np.mean((errors * np.where(rng.random((methods, trials, 1)) < outliers, 50, 1)) ** 2, axis=2)
        tests += [paired_test(first, second) for first, second in combinations(squares, 2)]
    return bool(has_winner(*np.transpose(tests)).any())
