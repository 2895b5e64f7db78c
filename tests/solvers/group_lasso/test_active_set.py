from dataclasses import replace

import numpy as np
import pytest

from offgrid_cli import Array, Status, estimate, simulate
from tests.shared.lasso_references import excess_over_cvxpy
from tests.shared.scenarios import random_scenario
from tests.support import DOAS, PAPER, ULA, exact_observation


@pytest.mark.parametrize("number", range(18))
def test_the_optimum_is_cvxpys(number):
    excess, gap = excess_over_cvxpy(number)
    assert excess < 1e-6
    assert gap <= 1e-8


def test_random_problems_are_certified():
    gaps = [estimate(simulate(random_scenario(number)).observation, "active-set").gap for number in range(100, 250)]
    assert max(gaps) <= 1e-8


DEGENERATE = {
    "nearly equal atoms": lambda: simulate(PAPER, grid={"N": 2000, "span": [13, 29]}).observation,
    "nearly equal sources": lambda: exact_observation(ULA, [10, 10.001]),
    "endfire": lambda: simulate(PAPER, sources={"doas": [-90, 89.9]}).observation,
    "no noise": lambda: exact_observation(ULA, DOAS, noise=0, snapshots=10**6),
    "on the grid": lambda: exact_observation(ULA, [0, 30], noise=0),
    "one snapshot": lambda: simulate(PAPER, snapshots=1).observation,
    "N = 3,600": lambda: simulate(PAPER, grid={"N": 3600}).observation,
    "M = 64": lambda: simulate(PAPER, array={"M": 64}).observation,
    "both": lambda: simulate(PAPER, array={"M": 64}, grid={"N": 3600}).observation,
    "two sensors": lambda: exact_observation(Array.ula(2), [20]),
    "a wide cone": lambda: simulate(PAPER, grid={"N": 20, "r": 30}).observation,
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_input_is_certified(case):
    found = estimate(DEGENERATE[case](), "active-set")
    assert found.status is Status.CONVERGED
    assert found.gap <= 1e-8


@pytest.mark.parametrize("method", ["active-set", "cvx"])
def test_a_zero_solution_is_certified_and_gives_no_angles(method):
    observation = simulate(PAPER).observation
    y_is_zero = estimate(replace(observation, covariance=np.eye(8, dtype=complex)), method)
    eta_is_large = estimate(observation, method, eta=1e4)
    assert y_is_zero.objective == pytest.approx(0, abs=1e-20)
    for found in (y_is_zero, eta_is_large):
        assert (found.status, len(found.doas_deg), found.spectrum.any()) == (Status.FAILED, 0, False)
        assert found.gap <= 1e-8
        assert "the solution is zero" in found.message


def test_too_few_steps_are_not_called_converged():
    assert estimate(simulate(PAPER).observation, "active-set", max_iter=2).status is Status.ITERATION_LIMIT
