"""Scores with a cap, and OSPA."""

from itertools import permutations

import numpy as np
import pytest

import offgrid_cli as og
from tests.support import PAPER

STUDY = PAPER | {"sources": {"K_range": [1, 3], "range": [-20, 20]}, "trials": 60}


def erratic(observation):
    return observation.rng.uniform(-25, 25, observation.rng.integers(0, 5))


def ospa_by_brute_force(first, second, cap, order):
    few, many = sorted((first, second), key=len)
    best = min(
        sum(min(abs(a - b), cap) ** order for a, b in zip(few, tried, strict=False)) for tried in permutations(many)
    )
    return ((best + (len(many) - len(few)) * cap**order) / len(many)) ** (1 / order)


@pytest.fixture
def run(here, inline):
    return og.run(STUDY | {"methods": [{"function": erratic, "count": "own"}]}, "run")


@pytest.mark.parametrize("order", [1, 2])
def test_ospa_counts_missed_false_and_failed(run, order):
    trials = [og.simulate(STUDY, number) for number in range(60)]
    expected = np.mean([ospa_by_brute_force(erratic(observation), truth, 6, order) for observation, truth in trials])
    assert run.summary["failures"][0] > 0
    assert run.scores("ospa", cap_deg=6, order=order)["score"][0] == pytest.approx(expected)


def test_a_cap_limits_each_error_and_stands_for_a_failure(run):
    rows = run.estimates
    capped = (rows["estimate_deg"] - rows["true_deg"]).abs().clip(upper=4).fillna(4)
    scores = run.scores("rmse", cap_deg=4)
    assert scores["trials"][0] == 60
    assert scores["score"][0] == pytest.approx((capped**2).groupby(rows["trial"]).mean().mean() ** 0.5)


def test_an_interval_ends_at_the_cap_and_every_measure_takes_a_varying_count(run):
    assert run.scores("ospa", cap_deg=0.1)["score_high"][0] == 0.1
    rows = run.estimates.dropna()
    squares = ((rows["estimate_deg"] - rows["true_deg"]) ** 2).groupby(rows["trial"]).mean()
    assert run.scores("rmspe")["score"][0] == pytest.approx(np.sqrt(squares).mean())


def test_plot_draws_ospa(run, offgrid, here):
    offgrid("plot", "run", "--score", "ospa", "--cap", 10, "--metric", "score", "--format", "png")
    assert (here / "run/figures/score.png").exists()
    assert "OSPA needs `cap_deg`" in offgrid("plot", "run", "--score", "ospa", status=2).stderr


def test_an_older_run_is_scored_only_if_its_counts_were_right(run, here):
    manifest = here / "run/manifest.json"
    manifest.write_text(manifest.read_text().replace('"miscounts.csv"', '"summary.csv"'))
    with pytest.raises(og.InputError, match="did not keep them"):
        og.load_run("run").scores("ospa", cap_deg=5)
