from itertools import pairwise

import numpy as np
import pytest

from offgrid_cli import Status, estimate, simulate
from offgrid_cli.methods.paper.measurement import Unweighted
from offgrid_cli.solvers.group_lasso.egt import U1_ROW, U2_ROW, X_ROW, ExcessiveGap
from tests.shared import plain_numpy
from tests.shared.lasso_references import as_printed, paper_problem
from tests.shared.pairs import NAMES, largest_difference, solver_pairs
from tests.support import PAPER, PROBLEMS, stored_observation

AT_0_DB = stored_observation(PROBLEMS[1])


def own_problem(problem, kind):
    """The option that poses each of the three problems, and its optimum: they share one solution."""
    eta, residual, norm = problem["eta"], problem["residual_norm"], problem["group_norm"]
    return {
        "lasso": ({"eta": eta}, problem["objective"]),
        "sqrt": ({"eta": eta / residual}, residual + eta / residual * norm),
        "constrained": ({"epsilon": residual}, norm),
    }[kind]


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: f"{problem['snr_db']}dB")
@pytest.mark.parametrize(
    ("method", "kind", "options", "within"),
    [
        ("cvx", "lasso", {}, 1e-6),
        ("cvx", "sqrt", {"problem": "sqrt"}, 1e-6),
        ("cvx", "constrained", {"problem": "constrained"}, 1e-6),
        ("active-set", "lasso", {}, 1e-6),
        ("cadmm", "lasso", {"rho": 10, "max_iter": 20_000, "tol": 0}, 1e-4),
        ("sdco-ct", "constrained", {"max_iter": 20_000, "tol": 0}, 1e-4),
        ("aspg-l2", "lasso", {"mu": 1e-5, "max_iter": 5000}, 1e-2),
        ("egt", "sqrt", {"reformulation": "l2", "max_iter": 40_000}, 1e-2),
        ("mlfbf", "lasso", {"max_iter": 20_000}, 1e-2),
    ],
)
def test_solvers_reach_the_stored_optimum(problem, method, kind, options, within):
    weight, optimum = own_problem(problem, kind)
    found = estimate(stored_observation(problem), method, **options, **weight)
    assert found.objective == pytest.approx(optimum, rel=within)
    assert found.objective / optimum - 1 <= found.gap / (1 - found.gap) + 1e-6  # the certificate does not flatter


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_defaults_pose_the_stored_problem(problem):
    found = estimate(stored_observation(problem), "cvx")
    assert found.noise_power == pytest.approx(problem["noise_power"])
    assert found.objective == pytest.approx(problem["objective"], rel=1e-6)
    assert found.doas_deg == pytest.approx(problem["doas_deg"], abs=1e-3)


@pytest.mark.parametrize("options", [{"max_iter": 2000}, {"mu": 1e-4, "max_iter": 5000}])
def test_aspg_l1_finds_the_optimums_angles(options):
    assert estimate(AT_0_DB, "aspg-l1", **options).doas_deg == pytest.approx(PROBLEMS[1]["doas_deg"], abs=0.15)


@pytest.mark.parametrize(
    ("method", "kind", "options", "within"),
    [
        ("cadmm", "lasso", {"eta": 2.0, "rho": 10}, 1e-4),
        ("egt", "sqrt", {"eta": 0.8, "reformulation": "l2"}, 1e-2),
        ("sdco-ct", "constrained", {"epsilon": 3.0}, 1e-4),
    ],
)
def test_solvers_match_cvxpy_on_a_circular_array(method, kind, options, within):
    config = {"array": {"type": "uca", "M": 5}, "sources": {"doas": [359, 100]}, "grid": {"N": 90}}
    observation = simulate(config).observation
    optimum = as_printed(
        *paper_problem(observation)[:2], observation.grid.r, options.get("eta") or options["epsilon"], kind
    )
    assert estimate(observation, method, max_iter=20_000, tol=0, **options).objective == pytest.approx(
        optimum, rel=within
    )


@pytest.mark.parametrize("name", NAMES)
def test_kernels_give_the_iterates_of_plain_numpy(name):
    assert largest_difference(solver_pairs(AT_0_DB)[name], 250, 0.25) < 1e-7


def test_egt_keeps_the_excessive_gap_condition():
    problem = Unweighted([AT_0_DB], None).square_root_lasso(None)
    solver, G, y, eta = ExcessiveGap(problem, False, 0.5), problem.design.G, problem.y, problem.weight

    def huber(sizes, mu):
        return np.where(sizes < mu, sizes**2 / (2 * mu), sizes - mu / 2).sum()

    for _ in range(300):
        x, u1, u2, (mu1, mu2) = solver.x_sized[X_ROW], solver.y_sized[U1_ROW], solver.x_sized[U2_ROW], solver.mu
        primal = huber(np.linalg.norm(G @ x - y), mu2) + huber(eta * plain_numpy.norms(x), mu2)
        dual = -y @ u1 - np.sum(plain_numpy.project(-(G.T @ u1 + eta * u2), 0.25) ** 2) / (2 * mu1)
        assert primal <= dual + 1e-12
        solver.advance(1)


def test_continuation_reaches_a_lower_objective():
    plain, continued = (estimate(AT_0_DB, name, max_iter=5000, tol=0).objective for name in ("sdco", "sdco-ct"))
    assert continued < 0.998 * plain


def test_each_ending_is_named():
    assert estimate(AT_0_DB, "cadmm", rho=10, max_iter=50_000, tol=1e-5).status is Status.CONVERGED
    assert estimate(AT_0_DB, "cvx", max_iter=2).status is Status.ITERATION_LIMIT
    assert estimate(AT_0_DB, "sdco", max_iter=200_000).status is Status.STALLED  # at the smoothed problem's optimum
    every = estimate(AT_0_DB, "sdco-ct", max_iter=4321, tol=0)
    assert (every.status, every.iterations) == (Status.ITERATION_LIMIT, 4321)


@pytest.mark.parametrize(("method", "options"), [("sdco", {}), ("sdco-ct", {}), ("cvx", {"problem": "constrained"})])
def test_an_unreachable_epsilon_is_infeasible_and_gives_no_angles(method, options):
    data = Unweighted([AT_0_DB], None)
    found = estimate(AT_0_DB, method, epsilon=1.001 * data.y[-1] * data.scale, **options)  # above the part out of range
    assert (found.status, len(found.doas_deg)) == (Status.INFEASIBLE, 0)


@pytest.mark.parametrize("method", ["cadmm", "aspg-l1", "aspg-l2", "egt", "sdco", "sdco-ct", "mlfbf"])
def test_a_trace_changes_nothing_and_ends_on_the_answer(method):
    plain, traced = (estimate(AT_0_DB, method, trace=trace, max_iter=450) for trace in (False, True))
    assert np.array_equal(plain.spectrum, traced.spectrum)
    assert all(a.iteration < b.iteration for a, b in pairwise(traced.trace))
    assert (traced.trace[0].iteration, traced.trace[-1][:2]) == (1, (plain.iterations, plain.objective))


@pytest.mark.parametrize("snr_db", [0, 4])
def test_defaults_come_within_15_percent_of_the_optimums_rmse(snr_db):
    trials = [simulate(PAPER, trial, snr_db=snr_db) for trial in range(60)]

    def rmse(method):
        return np.sqrt(np.mean([(estimate(one, method).doas_deg - truth) ** 2 for one, truth in trials]))

    assert [rmse(name) for name in ("cadmm", "aspg-l1", "egt", "sdco-ct")] == pytest.approx(
        [rmse("active-set")] * 4, rel=0.15
    )
