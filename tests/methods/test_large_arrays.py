"""Large arrays give the answers that a table of steering vectors would, without one."""

from dataclasses import replace

import numpy as np
import pytest

import offgrid_cli as og
from offgrid_cli.methods.likelihood.search_space import geometry_of
from offgrid_cli.methods.paper import active_set
from offgrid_cli.model.scans import operators
from offgrid_cli.model.scans.dictionary import LagDictionary
from offgrid_cli.solvers.likelihood.samples import scaled_samples
from offgrid_cli.solvers.likelihood.steering.geometry import steering_at
from offgrid_cli.solvers.likelihood.steering.subarrays import beams, fill_beam_powers
from offgrid_cli.study.method_specs import find_method
from tests.shared.large_and_near import near, on_sky, panel, scattered
from tests.shared.scores import rmse_over_bound, search_from, trials_of
from tests.support import write_config

UPRIGHT = {
    "array": {"positions": [[0, y / 2, z / 2] for y in range(7) for z in range(9)]},
    "sources": {"K": 3, "range": [-50, 50], "elevation_range": [-40, 40], "min_separation": 20},
    "grid": {"span": [-90, 90]},
}
THIN_STRIP = {
    "array": panel(8),
    "sources": {"doas": [20, 60], "elevations": [40, 41]},
    "grid": {"span": [10, 90], "elevation_span": [39, 42]},
}
LARGE = {
    "rectangle": on_sky(panel(6, 11), 4),
    "random plane": on_sky(scattered(70, 5), 3),
    "random cube": on_sky(scattered(50, 2.5, 3), 3),
    "upright": UPRIGHT,
    "thin strip": THIN_STRIP,
    "near line": near(51, [-30, 10, 10], [50, 40, 120], 0, spreading=True),
    "near panel": near(panel(7), [30, 200], [5, 9], 10, elevations=[50, 35]),
}


@pytest.mark.parametrize("name", LARGE)
def test_two_stages_steer_nearly_as_a_table_does_and_give_the_powers_of_their_own_beams(name):
    observation = og.simulate(LARGE[name], snapshots=20).observation
    geometry, size = geometry_of((observation.array,), observation.grid), observation.array.size
    vectors = beams(geometry.subarrays, 0, np.eye(size, dtype=complex)).conj()
    assert np.linalg.norm(vectors, axis=0) ** 2 == pytest.approx(size)
    gains = np.abs(np.sum(vectors.conj() * steering_at(geometry, geometry.points)[0].T, axis=0) / size) ** 2
    assert gains.min() > 0.75 and gains.mean() > 0.93

    matrix, root = observation.covariance, np.ascontiguousarray(observation.snapshots.T)
    expected = np.sum(vectors.conj() * (matrix @ vectors), axis=0).real * size / matrix.trace().real
    for data in (matrix, root):
        fill_beam_powers(geometry.subarrays, 0, scaled_samples(data[None], 1)[0][0], powers := np.zeros(len(gains)))
        assert powers == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", LARGE)
def test_sparse_ml_reaches_the_maximum_that_a_start_at_the_truth_does(name):
    for trial in trials_of(LARGE[name] | {"snapshots": 20}, 12):
        found = og.estimate(trial.observation, noise_model="white", array_model="exact")
        assert 20 * (found.objective - search_from(trial.observation, trial.locations, "auto").cost) < 0.05


def test_sparse_ml_is_on_the_bound_with_eight_weak_and_correlated_sources():
    scenario = on_sky(panel(12), 8, -12)
    scenario["sources"]["correlation"] = 0.9
    assert rmse_over_bound("sparse-ml", scenario, 60) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["sparse-ml", "music", "capon", "bartlett", "omp"])
def test_thin_data_need_no_covariance_and_give_its_answer(method):
    scenario = on_sky(panel(17), 2, snapshots=12, grid={"N": 240})
    (lazy, _), formed = trials_of(scenario, 1)[0], og.simulate(scenario).observation
    pipeline = find_method(method, {} if method == "sparse-ml" else {"refine": True}).build()
    pipeline.prefetch({0: lazy})
    found = pipeline(lazy)
    assert not lazy.has_formed_covariance and formed.has_formed_covariance
    assert found.locations == pytest.approx(pipeline(replace(formed, snapshots=None)).locations, abs=1e-4)
    find_method("esprit", {}).build().prefetch({0: lazy})
    assert lazy.has_formed_covariance and np.array_equal(lazy.covariance, formed.covariance)


def test_a_covariance_that_was_replaced_counts_and_not_the_snapshots():
    first, second = (og.simulate(on_sky(panel(8), 2, 10, snapshots=10), trial) for trial in range(2))
    found = og.estimate(replace(first.observation, covariance=second.observation.covariance))
    assert found.doas_deg == pytest.approx(np.sort(second.doas_deg), abs=1)


def test_impulses_are_weighted_on_an_array_that_is_too_large_for_the_other_tests():
    scenario = on_sky(panel(17), 2, -15, snapshots=60)
    assert not any(og.estimate(observation).message for observation, _ in trials_of(scenario, 10))
    observation, truth = og.simulate(scenario, noise={"distribution": "student-t", "dof": 1.5})
    found = og.estimate(observation)
    assert found.model.noise_model == "impulsive" and found.doas_deg == pytest.approx(np.sort(truth), abs=2)


OPERATORS = {
    "line": (og.Array.nested(4, 5), {}),
    "plane": (og.Array(np.array(scattered(9, 2)["positions"])), {}),
    "rectangle": (og.Array.ura((3, 5)), {"N": 36}),
    "cube": (og.Array(np.array(scattered(9, 2, 3)["positions"])), {"N": 36}),
    "near": (og.Array.ula(9).in_near_field(spreading=True), {"N": 40, "distance_span": (3, np.inf)}),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_gives_the_products_of_the_table_and_of_the_dictionary(name):
    array, spans = OPERATORS[name]
    grid, rng = og.Grid.over(array, **spans), np.random.default_rng(0)
    filters, weights = rng.standard_normal((3, 2 * array.size)).view(complex), rng.standard_normal(3)
    expected = weights @ np.abs(filters @ array.normalised_steering(grid.locations)) ** 2
    for operator in (*operators.operators_of((array,), grid), operators.BlockOperator(array, grid, 0)):
        assert operator.weighted_powers(filters, weights) == pytest.approx(expected, abs=1e-9)

    dictionary = LagDictionary([array.at_frequency(0.7), array], grid, without_noise=True)
    G = dictionary.columns(np.arange(grid.size))
    residual = rng.standard_normal(len(G))
    assert dictionary.correlate(residual).ravel() == pytest.approx(residual @ G, abs=1e-9)


@pytest.mark.parametrize("extents", [(512,), (20_000,), (150, 150), (1000, 2), (100, 1, 1)])
def test_the_transform_stays_accurate_on_apertures_of_many_wavelengths(extents):
    rng = np.random.default_rng(0)
    array = og.Array(rng.random((12, len(extents))).squeeze() * extents)
    grid = og.Grid.over(array, N=120)
    filters = rng.standard_normal((1, 2 * array.size)).view(complex)
    expected = np.abs(filters @ array.normalised_steering(grid.locations))[0] ** 2
    found = operators.FourierOperator(array, grid).weighted_powers(filters, np.ones(1))
    assert found == pytest.approx(expected, abs=1e-9 * expected.max())


@pytest.mark.parametrize(
    "scenario",
    [
        on_sky(panel(4), 3, grid={"N": 90}),
        on_sky(scattered(7, 1.5), 2, 20, grid={"N": 60}, wideband={"band": [300, 340], "frame": 800}),
        near(8, [-20, 25], [4, 6], 10) | {"grid": {"N": 60}},
        {"array": {"type": "uca", "M": 5}, "sources": {"doas": [10, 70, 130, 200, 290]}, "snr_db": 10},
    ],
)
def test_working_sets_reach_the_optimum_of_the_stored_dictionary(scenario, monkeypatch):
    observation = og.simulate(scenario | {"grid": scenario.get("grid", {}) | {"allow_ambiguous": True}}).observation
    monkeypatch.setattr(active_set, "MOST_STORED_BYTES", np.inf)
    stored = og.estimate(observation, "active-set")
    monkeypatch.setattr(active_set, "MOST_STORED_BYTES", 0)
    found = og.estimate(observation, "active-set")
    assert found.status is og.Status.CONVERGED and found.gap <= 1e-8
    assert found.objective == pytest.approx(stored.objective, rel=2e-8)
    assert found.locations == pytest.approx(stored.locations, abs=0.01)
    assert og.estimate(observation, "active-set", max_iter=3).status is og.Status.ITERATION_LIMIT
    assert "solution is zero" in og.estimate(observation, "active-set", eta=1e6).message


def test_the_largest_panel_runs_and_only_methods_that_keep_a_table_are_refused(here, inline):
    study = on_sky(panel(32), 2, trials=2, methods=["sparse-ml", {"name": "music", "refine": True}])
    summary = og.run(study, "run").summary
    assert (summary["rmse_deg"] < 3 * summary["crlb_deg"]).all()
    with pytest.raises(og.InputError, match="fewer grid points or sensors"):
        og.run(study | {"methods": ["sbl"]})


def test_a_default_grid_that_is_too_coarse_for_a_long_irregular_line_is_warned_of(offgrid):
    positions = np.sort(np.random.default_rng(0).uniform(0, 300, 300)).tolist()
    study = {"array": {"positions": positions}, "sources": {"doas": [10.25]}, "methods": ["music"]}
    warning = offgrid("check", write_config(**study)).stderr
    enough = int(warning.partition("set `grid.N` to ")[2].split()[0])

    study["grid"] = {"N": enough}
    assert "can miss a source" not in offgrid("check", write_config(**study)).stderr
    assert og.estimate(og.simulate(study).observation, "music").doas_deg == pytest.approx([10.25], abs=0.05)
