"""A user can tell an error of optimisation from an error of estimation."""

from pathlib import Path

import pytest

from offgrid_cli import estimate, load_run, simulate
from offgrid_cli.study.method_specs import find_method
from tests.support import PAPER, write_config

CLOSE = {"sources": {"doas": [13.222, 19.222]}, "snr_db": 10, "snapshots": 1000}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("name", "problem"), [("mlfbf", "lasso"), ("egt", "sqrt"), ("sdco", "constrained")])
def test_the_optimum_of_each_problem_is_cvxpys(name, problem, weighted):
    for trial in range(3):
        observation = simulate(PAPER | CLOSE, trial).observation
        exact = find_method(name, {"weighted": weighted}).build().exact_version()(observation)
        theirs = estimate(observation, "cvx", problem=problem, weighted=weighted)
        assert exact.doas_deg == pytest.approx(theirs.doas_deg, abs=5e-3)


def test_the_summary_and_the_report_say_whose_error_it_is(offgrid, inline):
    methods = ["mlfbf", {"name": "cadmm", "rho": 10, "tol": 1e-12, "max_iter": 20_000}, "active-set"]
    result = offgrid("run", write_config(methods=methods, **CLOSE), "--out", "run")
    slow, quick, exact = load_run("run").summary.itertuples()
    assert slow.optimum_rmse_deg == quick.optimum_rmse_deg == pytest.approx(exact.rmse_deg, rel=1e-3)
    assert slow.optimisation_error_deg > 10 * exact.rmse_deg > 10 * quick.optimisation_error_deg
    offgrid("plot", "run", "--metric", "rmse", "--format", "png")
    for text in (result.output, Path("run/report.html").read_text()):
        assert "An error of optimisation: mlfbf" in text and "Raise its `max_iter`" in text
        assert "one of estimation: cadmm." in text and "At optimum" in text


def test_too_few_iterations_are_not_blamed_on_eta():
    observation = simulate(PAPER).observation
    assert estimate(observation, "cadmm", max_iter=20).message.endswith("raise `max_iter`")
    assert "lower `eta`" in estimate(observation, "cadmm", max_iter=20, eta=1e4).message
