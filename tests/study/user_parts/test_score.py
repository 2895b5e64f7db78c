"""The user's own score."""

from pathlib import Path

import pandas as pd
import pytest

import offgrid_cli as og
from tests.support import PAPER, write_config


def score(body, extra="", **options):
    arguments = "".join(f", {name}" for name in options) + extra
    Path("own.py").write_text(f"import numpy as np\ndef score(estimate_deg, true_deg{arguments}):\n    {body}\n")
    return {"function": "own.py:score", **options}


def test_it_is_computed_by_run_and_drawn_without_its_code(offgrid, inline):
    own = score("return np.mean(abs(estimate_deg - true_deg))")
    offgrid("run", write_config(score=own, sweep={"snr_db": [0, 10]}, methods=["root-music", "esprit"]), "--out", "run")
    for path in ("own.py", *Path("run").glob("model/*/own.py")):
        Path(path).write_text("raise SystemExit")
    offgrid("plot", "run", "--format", "png")
    drawn = pd.read_csv("run/figures/score.csv")
    assert drawn["score"].tolist() == pytest.approx(og.load_run("run").scores("mae")["score"].tolist())
    assert ((drawn["score_low"] < drawn["score"]) & (drawn["score"] < drawn["score_high"])).all()
    assert Path("run/figures/score.png").exists()


def test_options_of_any_name_can_be_swept(offgrid, inline):
    own = score("return unit * measure", unit=-1, measure=0)
    offgrid("run", write_config(score=own, sweep={"score.measure": [2, 3]}), "--out", "run")
    Path("own.py").unlink()
    offgrid("run", "run/config.yaml", "--out", "again")
    assert og.load_run("again").scores("function")["score"].tolist() == [-2, -3]
    built_in = write_config(score={"measure": "mae"}, sweep={"score.cap_deg": [2, 3]})
    assert "same at every point" in offgrid("check", built_in, status=2).stderr


def test_it_may_see_every_estimate_and_leave_trials_out(here, inline):
    own = score("return len(found_deg) if rng.random() < 0.5 else None", ", found_deg, rng")
    methods = [{"function": lambda observation: [1, 20, 30], "count": "own"}, "root-music"]
    scores = og.run(PAPER | {"score": own, "methods": methods, "trials": 40}, "run").scores("function")
    assert scores["score"].tolist() == [3, 2]
    assert 10 < scores["trials"][0] == scores["trials"][1] < 30


def test_a_success_rate_has_wilsons_interval(here, inline):
    run = og.run(PAPER | {"score": lambda estimate, truth: True, "methods": ["music"], "trials": 20}, "run")
    assert run.scores("function").loc[0, ["score", "score_low", "score_high"]].tolist() == pytest.approx(
        [1, 0.8389, 1], 1e-4
    )


def test_a_changed_score_is_refused_once_its_values_are_stored(offgrid, inline):
    config = write_config(score=score("return 1 / int(estimate_deg[0] % 0.5 != 0)"))
    assert "ZeroDivisionError" in offgrid("run", config, "--out", "run", status=2).stderr
    assert "is not drawn" in offgrid("plot", "run", "--format", "png").stderr
    score("return 2")
    offgrid("run", config, "--out", "run", "--resume")
    assert og.load_run("run").trial_scores["score"].tolist() == [2] * 6
    score("return 3")
    assert "`score` has changed" in offgrid("run", config, "--out", "run", "--resume", status=2).stderr
    Path("run/trial_scores.csv").unlink()
    assert "0 solves" in offgrid("run", config, "--out", "run", "--resume").stdout
    assert og.load_run("run").trial_scores["score"].tolist() == [3] * 6


def test_a_score_that_sees_every_estimate_also_sees_failed_trials(here, inline):
    own = score("return len(found_deg) == len(true_deg)", ", found_deg")
    methods = [{"name": "root-music", "count": "mdl"}]
    run = og.run(PAPER | {"score": own, "methods": methods, "trials": 60, "snr_db": -11}, "run")
    assert run.summary["failures"][0] > 0
    assert run.scores("function")["score"][0] == pytest.approx(run.summary["p_count_correct"][0])


@pytest.mark.parametrize("body", ["return np.nan", "return estimate_deg - true_deg", "return 'good'", "return 1j"])
def test_a_wrong_value_is_named_before_the_run(offgrid, body):
    errors = offgrid("check", write_config(score=score(body)), status=2).stderr
    assert "Return one finite number" in errors and errors.count("\n") == 1
