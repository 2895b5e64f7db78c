"""`sparse-ml` on imperfect arrays, and in imperfect noise."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from offgrid_cli import Array, InputError, Status, estimate, observe, simulate
from offgrid_cli.methods.likelihood.imperfections import candidates_for
from offgrid_cli.methods.likelihood.search_space import geometry_of
from offgrid_cli.solvers.imperfect.climb import Region, climb
from offgrid_cli.solvers.imperfect.faults import Faults, no_faults
from offgrid_cli.solvers.imperfect.likelihood import Data, Parameters
from offgrid_cli.solvers.likelihood.samples import scaled_samples
from tests.shared.imperfect import UNEQUAL_POWERS, imperfect, over_matched
from tests.shared.responses import combiner
from tests.shared.scores import errors_of, trials_of
from tests.support import PAPER

PLAIN = {"noise_model": "white", "array_model": "exact"}
GAINS, PHASES = [1.1, 0.9, 1, 1.15, 0.85, 1, 1.05, 0.95], [8, -8, -8, 8, 8, -8, -8, 8]  # The phases have no slope.


def rmse(scenario, count, name="sparse-ml", **options):
    return np.sqrt(np.mean(errors_of(name, scenario, count, **options) ** 2))


@pytest.mark.parametrize("is_correlated", [False, True])
def test_the_maximum_with_every_fault_is_scipys(is_correlated):
    faults = {"impairments": {"gain_std": 0.1, "phase_std_deg": 5, "coupling": 0.2}}
    faults["noise"] = {"powers": [1, 3, 0.5, 2, 1], "correlation": 0.5}
    observation, truth = simulate({"array": {"M": 5}, "sources": {"doas": [-20, 30]}, "snr_db": 5} | faults)
    candidates = candidates_for((observation.array,), "auto", "auto")
    samples, _, _ = scaled_samples(observation.covariance[None], 2)
    gaps = np.abs(np.subtract.outer(range(5), range(5)))
    pattern = np.where(gaps > 0, (-1.0) ** (gaps - 1) / np.maximum(gaps, 1), 0)

    def objective(values):
        sines, (p, q, noise, re, im), faults = values[:2], values[2:7], values[7:]
        gains, deviations = (1 + faults[:5]) * np.exp(1j * faults[5:10]), np.exp(faults[10:15] / 2)
        A = np.exp(-1j * np.pi * np.outer(range(5), sines))
        A = gains[:, None] * ((np.eye(5) + complex(*faults[16:]) * pattern) @ A)
        A = A @ np.array([[p, 0], [complex(re, im) * is_correlated, q]])
        R = A @ A.conj().T + noise**2 * np.outer(deviations, deviations) * faults[15] ** gaps
        prior = np.sum((faults / np.repeat(candidates.spreads, [5, 5, 5, 0, 1, 2])) ** 2) / 2
        return np.linalg.slogdet(R)[1] + np.trace(np.linalg.solve(R, samples[0].T)).real + prior / 100

    sines = np.sin(np.radians(truth))
    best = minimize(objective, np.r_[sines, 0.6, 0.6, 0.4, np.zeros(17), 0.3, 0, 0], options={"gtol": 1e-7})
    geometry = geometry_of((observation.array,), observation.grid)
    start = Parameters(is_correlated, sines[:, None], np.full((1, 3), 0.3), Faults(no_faults(5), candidates.spreads))
    region = Region(geometry.response, geometry.limits, geometry.beamwidth)
    fit = climb(Data(samples, 100.0, candidates.layout), region, start, 1e-9, 500, np.inf).fit
    assert fit.cost == pytest.approx(best.fun, abs=1e-7)
    assert np.r_[fit.at.directions[:, 0], np.delete(fit.at.faults.values, range(15, 30))] == pytest.approx(
        np.r_[best.x[:2], best.x[7:]], abs=2e-3
    )


@pytest.mark.parametrize(
    ("case", "within"),
    [
        (("line", "weak", "gains and phases"), 1.15),
        (("line", "at -4 dB", "correlated noise"), 1.15),
        (("line", "correlated", "coupling"), 1.15),
        (("circle", "close", "gains and phases"), 1.15),
        (("circle", "weak", "unequal noise"), 1.15),
        (("rectangle", "separated", "coupling", "correlated noise"), 1.3),
        (("circle", "coherent", "coupling", "correlated noise"), 1.3),
        (("line", "weak", "gains and phases", "unequal noise"), 1.3),
    ],
    ids=str,
)
def test_the_default_is_on_the_matched_bound(case, within):
    assert 0.85 < over_matched("sparse-ml", imperfect(*case), 300) < within


def test_it_fits_faults_over_a_band_and_behind_a_combiner():
    band = {"array": {"M": 8, "spacing": 0.04}, "wideband": {"band": [2000, 4000], "frame": 32}}
    assert over_matched("sparse-ml", imperfect("line", "separated", "coupling") | band, 100) < 1.2
    combined = PAPER | {"array": {"M": 16, "response": combiner}, "noise": {"powers": UNEQUAL_POWERS[:7]}}
    assert over_matched("sparse-ml", combined, 200) < 1.2
    with pytest.raises(InputError, match="combines them"):
        estimate(simulate(combined).observation, array_model="coupling")


@pytest.mark.parametrize("noise", ["student-t", "contaminated", "alpha-stable"])
def test_impulses_cost_little(noise):
    assert rmse(imperfect("line", "at -4 dB", noise), 600) < 1.2 * rmse(imperfect("line", "at -4 dB"), 600)


def test_an_impulse_is_noticed_late_in_a_long_record():
    observation = simulate(PAPER, snapshots=2000).observation
    snapshots = observation.snapshots.copy()
    snapshots[:, 1500] += 300 * np.random.default_rng(0).standard_normal(8)
    found = estimate(observe(snapshots, 2))
    assert found.model.noise_model == "impulsive"
    assert found.doas_deg == pytest.approx(estimate(observation).doas_deg, abs=0.1)


@pytest.mark.parametrize("fault", ["positions", "sector", "dead sensor", "one bit"])
def test_a_fault_outside_its_models_does_no_harm(fault):
    scenario = imperfect("line", "separated", fault)
    assert rmse(scenario, 200) < 1.05 * rmse(scenario, 200, **PLAIN)


def test_clean_data_keep_the_plain_fit():
    observations = [trial.observation for trial in trials_of(imperfect("line", "separated"), 500)]
    assert sum((estimate(one).doas_deg != estimate(one, **PLAIN).doas_deg).any() for one in observations) <= 5


def test_the_fitted_values_are_the_true_ones():
    long = PAPER | {"snapshots": 20_000, "snr_db": 5, "sources": {"doas": [-30, 5, 40]}}
    faults = {"impairments": {"gains": GAINS, "phases_deg": PHASES}, "noise": {"powers": UNEQUAL_POWERS}}
    model = estimate(simulate(long | faults).observation).model
    assert model.summary == "noise: nonuniform; array: gain-phase"
    assert model.gains == pytest.approx(GAINS * np.exp(1j * np.radians(PHASES)), abs=0.02)
    assert model.noise_powers == pytest.approx(np.divide(UNEQUAL_POWERS, np.mean(UNEQUAL_POWERS)), rel=0.15)
    faults = {"impairments": {"coupling": 0.2, "coupling_phase_deg": 60}, "noise": {"correlation": 0.6}}
    found = estimate(simulate(long | faults).observation)
    assert (found.model.coupling, found.model.noise_correlation) == pytest.approx((0.1 + 0.1732j, 0.6), abs=0.01)
    assert [*found.powers, found.noise_power] == pytest.approx([1, 1, 1, 10**-0.5], rel=0.04)


@pytest.mark.parametrize("noise_model", ["white", "nonuniform", "correlated", "impulsive"])
@pytest.mark.parametrize("array_model", ["exact", "gain-phase", "coupling"])
def test_a_named_model_is_fitted_and_no_other(noise_model, array_model):
    observation, truth = simulate(imperfect("line", "separated", "coupling", "unequal noise"))
    found = estimate(observation, noise_model=noise_model, array_model=array_model)
    assert (found.model.noise_model, found.model.array_model) == (noise_model, array_model)
    assert found.doas_deg == pytest.approx(np.sort(truth), abs=2)


def test_impulses_cannot_be_weighted_in_a_covariance():
    observation = observe(covariance=simulate(PAPER).observation.covariance, num_snapshots=100, num_sources=2)
    found = estimate(observation, noise_model="impulsive")
    assert found.status is Status.FAILED and "needs the snapshots" in found.message


@pytest.mark.parametrize("seed", range(40))
def test_harsh_data_always_get_finite_angles(seed):
    rng = np.random.default_rng(seed)
    size, snapshots = int(rng.integers(2, 10)), int(rng.choice([1, 2, 3, 8, 200]))
    array, count = Array(np.cumsum(rng.uniform(0.3, 0.5, size))), int(rng.integers(1, size + 1 - (size == 2)))
    waves = rng.standard_normal((count + size, 2 * snapshots)).view(complex) * rng.pareto(1, snapshots)
    data = array.steering(rng.uniform(-89, 89, count)) @ waves[:count] + rng.choice([0, 1e-6, 1]) * waves[count:]
    data[rng.integers(size)] *= rng.choice([0, 1, 1e4])
    for options in ({}, {"noise_model": "nonuniform", "array_model": "gain-phase"}, {"noise_model": "impulsive"}):
        found = estimate(observe(data * 10.0 ** rng.integers(-30, 30), count, array), **options)
        assert len(found.doas_deg) == count and np.isfinite([*found.doas_deg, *found.powers, found.noise_power]).all()


def test_estimate_prints_the_gains_and_the_noise(offgrid):
    faults = {"impairments": {"gains": GAINS, "phases_deg": PHASES}, "noise": {"powers": UNEQUAL_POWERS}}
    np.save("x.npy", simulate(PAPER | faults, snapshots=2000, snr_db=10).observation.snapshots)
    said = offgrid("estimate", "x.npy", "--sources", 2).stdout
    assert "Model: noise: nonuniform; array: gain-phase" in said and "cannot be seen" in said
    rows = np.loadtxt(said.partition("Relative noise power")[2].splitlines()[2:10])
    assert rows[:, 0].tolist() == list(range(1, 9)) and rows[:, 2] == pytest.approx(PHASES, abs=1)
    printed = json.loads(offgrid("estimate", "x.npy", "--sources", 2, "--json").stdout)
    assert printed["gains"] == pytest.approx(GAINS, abs=0.02) and printed["array_model"] == "gain-phase"


def test_estimate_judges_its_answer_without_the_impulses(offgrid):
    scenario = PAPER | {"noise": {"distribution": "student-t", "dof": 1.2}, "snapshots": 2000, "snr_db": 10}
    np.save("x.npy", simulate(scenario).observation.snapshots)
    printed = json.loads(offgrid("estimate", "x.npy", "--sources", 2, "--json").stdout)
    assert printed["powers"] == pytest.approx([1, 1], rel=0.15)
    assert ["little weight" in warning for warning in printed["warnings"]] == [True]


def test_no_fault_is_fitted_after_smoothing():
    observation = simulate(imperfect("line", "separated", "gains and phases")).observation
    assert estimate(observation, smooth=6).model is None
    with pytest.raises(InputError, match="cannot be fitted after"):
        estimate(observation, smooth=6, array_model="gain-phase")


def test_a_covariance_that_a_caller_replaced_is_not_undone():
    observation = simulate(PAPER, snr_db=10).observation
    other = simulate(PAPER | {"sources": {"doas": [-50, -20]}}, snr_db=10).observation
    found = estimate(replace(observation, covariance=other.covariance))
    assert found.doas_deg == pytest.approx([-50, -20], abs=0.5)


@pytest.mark.parametrize("array", ["line", "circle"])
def test_position_errors_do_not_pass_for_gains_with_coherent_sources(array):
    assert over_matched("sparse-ml", imperfect(array, "coherent", "positions"), 300) < 1.15


def test_estimate_prints_fitted_positions(offgrid):
    offsets = 0.03 * np.array([1, -1, -1, 1, 1, -1, -1, 1])
    sources = {"doas": [-40, 35], "correlation": 1}
    scenario = {"array": {"positions": (0.5 * np.arange(8) + offsets).tolist()}, "sources": sources, "snr_db": 20}
    np.save("x.npy", simulate(scenario | {"grid": {"allow_ambiguous": True}}).observation.snapshots)
    assert "Position error" in offgrid("estimate", "x.npy", "--sources", 2).stdout
    printed = json.loads(offgrid("estimate", "x.npy", "--sources", 2, "--json").stdout)
    assert printed["array_model"] == "positions" and printed["position_errors"] == pytest.approx(offsets, abs=0.015)


def test_a_model_whose_sources_have_merged_is_not_chosen():
    """In this trial, the search with unstructured errors puts both sources in one place."""
    trial = simulate(imperfect("rectangle", "close", "gains and phases", "coupling"), 209)
    found = estimate(trial.observation)
    assert found.locations == pytest.approx(trial.locations, abs=1)
    assert found.powers == pytest.approx([1, 1], abs=0.3)


def on_sidelobes(array, count, correlation, **changes):
    sources = {"K": count, "elevation_range": [25, 85], "min_separation": 15, "correlation": correlation}
    return {"array": array, "sources": sources, "snr_db": 20} | changes


@pytest.mark.parametrize(
    "scenario",
    [
        on_sidelobes({"type": "l-shaped", "shape": [10, 10]}, 3, 0.95),
        on_sidelobes({"type": "uca", "M": 20}, 4, 0.95),
        on_sidelobes({"type": "uca", "M": 20}, 3, 1),
        on_sidelobes({"type": "uca", "M": 20}, 3, 1, snapshots=20),
    ],
)
def test_correlated_sources_are_not_left_on_sidelobes_nor_taken_for_a_fault(scenario):
    assert rmse(scenario, 12, **PLAIN) > 1  # The case is a hard one.
    assert over_matched("sparse-ml", scenario, 12) < 1.5
    assert not any(estimate(observation).message for observation, _ in trials_of(scenario, 12))


def test_correlated_sources_are_found_among_sidelobes_in_correlated_noise_too():
    scenario = on_sidelobes({"type": "l-shaped", "shape": [10, 10]}, 4, 0.95, noise={"correlation": 0.7})
    assert errors_of("sparse-ml", scenario, 12).max() < 1
