import numpy as np
import pytest

from offgrid_cli import bound, load_run
from offgrid_cli.study.plan import load_trials
from tests.shared.imperfect import UNEQUAL_POWERS, numerical_matched_bound, random_imperfect_scenario
from tests.shared.responses import cardioids, ideal
from tests.support import PAPER, write_config

EVERY_FAULT = {
    "impairments": {"gain_std": 0.1, "phase_std_deg": 3, "position_std": 0.01, "coupling": 0.15},
    "noise": {"powers": [1, 2, 3, 1, 0.5, 2], "correlation": 0.5},
    "snr_db": 10,
    "snapshots": 50,
}


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({}, (0.27183, 0.08335)),
        ({"noise": {"correlation": 0.7}}, (0.24113, 0.07391)),
        ({"noise": {"powers": UNEQUAL_POWERS}}, (0.12219, 0.03825)),
        ({"impairments": {"coupling": 0.2, "coupling_phase_deg": 60}}, (0.27512, 0.08469)),
        ({"impairments": {"gain_std": 0.05, "phase_std_deg": 5}}, (0.38814, 0.28335)),
        ({"impairments": {"position_std": 0.02}}, (0.31231, 0.17133)),
    ],
)
def test_it_has_the_values_of_a_separate_calculation(fault, expected):
    assert [bound(PAPER | fault, snr_db=snr)["matched"] for snr in (0, 10)] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_it_agrees_with_a_numerical_fisher_matrix(seed):
    scenario = random_imperfect_scenario(np.random.default_rng(seed))
    assert bound(scenario)["matched"] == pytest.approx(numerical_matched_bound(scenario, ideal), rel=1e-5)


def test_it_covers_a_users_response():
    turns = np.linspace(0, 2 * np.pi, 6, endpoint=False)
    array = {"positions": (0.5 * np.column_stack([np.cos(turns), np.sin(turns)])).tolist(), "response": cardioids}
    scenario = EVERY_FAULT | {"array": array, "sources": {"doas": [20, 140]}}
    assert bound(scenario)["matched"] == pytest.approx(numerical_matched_bound(scenario, cardioids), rel=1e-5)


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_all_frequencies_of_a_band_share_the_faults(correlation):
    sources = {"doas": [-20, 30], "correlation": correlation}
    band = {"array": {"M": 6, "spacing": 0.04}, "wideband": {"band": [3000, 4000], "frame": 32}}
    setting = load_trials(EVERY_FAULT | band | {"sources": sources})[1].setting
    narrowband = EVERY_FAULT | {"array": {"positions": setting.array.positions}, "sources": sources}
    expected = numerical_matched_bound(narrowband, ideal, np.divide(setting.frequencies, setting.frequencies[-1]))
    assert bound(EVERY_FAULT | band | {"sources": sources})["matched"] == pytest.approx(expected, rel=1e-5)


def test_a_dead_sensor_has_a_bound_and_unknown_phases_on_a_line_have_none():
    dead = bound(PAPER | {"impairments": {"gains": [1, 1, 0, 1, 1, 1, 1, 1]}})
    assert dead["uncorrelated"] < dead["matched"] < 1.2 * dead["uncorrelated"]
    assert "matched" not in bound(PAPER | {"impairments": {"phases_deg": [0, 5, 0, 0, 0, 0, 0, 0]}})


@pytest.mark.parametrize(
    "change",
    [
        {"noise": {"distribution": "student-t", "dof": 3}},
        {"quantizer": {"bits": 1}},
        {"simulator": {"function": lambda scene, rng: scene.snapshots}, "bounds": "nominal"},
    ],
)
def test_there_is_none_for_data_that_are_not_gaussian(change):
    assert {"stochastic", "matched"} & set(bound(PAPER | change)) == {"stochastic"}


@pytest.mark.usefixtures("inline")
def test_a_run_has_it_beside_the_ideal_bound(offgrid):
    drawn = {"K": 2, "range": [-60, 60], "min_separation": 20}
    offgrid("run", write_config(sources=drawn, noise={"correlation": 0.7}, methods=["root-music"]), "--out", "run")
    run = load_run("run")
    bounds, (summary,) = run.bounds.set_index("bound"), run.summary.to_dict("records")
    assert (summary["crlb_deg"], summary["matched_deg"]) == tuple(bounds["rmse_deg"][["stochastic", "matched"]])
    assert "noise of unknown correlation" in bounds["caveat"]["matched"]
    squares = ((run.estimates["estimate_deg"] - run.estimates["true_deg"]) ** 2).groupby(run.estimates["trial"]).mean()
    expected = np.sqrt(np.mean(squares.to_numpy() / run.trial_bounds["matched_deg"].to_numpy() ** 2))
    assert summary["error_over_matched"] == pytest.approx(expected, rel=1e-6)
