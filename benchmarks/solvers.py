"""The solvers against plain NumPy, PyProximal and CVXPY."""

from collections import deque
from itertools import islice

import numpy as np
import pylops
import pyproximal

from benchmarks.common import duration, report, side_by_side, timed
from offgrid_cli import simulate
from offgrid_cli.study.method_specs import find_method
from offgrid_cli.types import Real
from tests.shared import plain_numpy
from tests.shared.lasso_references import as_printed, paper_problem
from tests.shared.pairs import Pair, largest_difference, solver_pairs
from tests.shared.scenarios import PAPER

STEPS = 1000


class ConePenalty(pyproximal.ProxOperator):
    """η‖x‖₂,₁ on the cones: project, then shrink."""

    def __init__(self, eta: float, r: float) -> None:
        super().__init__(None, False)
        self.eta, self.r = eta, r

    def __call__(self, x: Real) -> float:
        return self.eta * plain_numpy.norms(x).sum()

    def prox(self, x: Real, tau: float) -> Real:
        return plain_numpy.shrink(plain_numpy.project(x, self.r), tau * self.eta)


def time_steps(pair: Pair) -> list[float]:
    def compiled() -> float:
        solver = pair[0]()
        solver.advance(1)
        return timed(lambda: solver.advance(STEPS), STEPS)()

    def plain() -> float:
        iterates = pair[1]()
        next(iterates)  # its set-up is not counted
        return timed(lambda: deque(islice(iterates, STEPS), 0), STEPS)()

    return side_by_side(compiled, plain)


def main() -> None:
    observations = [simulate(PAPER, trial).observation for trial in range(200)]
    first, r = observations[0], observations[0].grid.r
    print("An iteration: times faster than plain NumPy on the uncompressed dictionary")
    pairs = solver_pairs(first)
    for name, pair in pairs.items():
        ours, plain = time_steps(pair)
        note = f"{duration(ours)} against {duration(plain)}; iterates within {largest_difference(pair, 250, r):.0e}"
        report(name, plain / ours, at_least=20, note=note)

    G, y, eta = paper_problem(first)
    fit, penalty, step = pyproximal.L2(Op=pylops.MatrixMult(G), b=y), ConePenalty(eta, r), 1 / np.linalg.norm(G, 2) ** 2

    def fista(steps: int) -> Real:
        start = np.zeros(G.shape[1])
        return pyproximal.optimization.primal.ProximalGradient(
            fit, penalty, start, tau=step, niter=steps, acceleration="fista"
        )

    ours, theirs = side_by_side(
        timed(lambda: pairs["aspg-l2"][0]().advance(STEPS), STEPS), timed(lambda: fista(STEPS), STEPS)
    )
    report(
        "aspg-l2 against PyProximal's accelerated step",
        theirs / ours,
        note=f"{duration(ours)} against {duration(theirs)}",
    )

    print("A solve, covariance in to angles out: times that active-set is faster")
    exact, cvx = find_method("active-set", {}).build(), find_method("cvx", {}).build()
    problems = [paper_problem(one) for one in observations[:2]]
    x, optimum = fista(5 * STEPS), exact(first).objective
    times = side_by_side(
        timed(lambda: [exact(one) for one in observations], len(observations)),
        timed(lambda: [cvx(one) for one in observations[:10]], 10),
        timed(lambda: [as_printed(G, y, r, eta) for G, y, eta in problems], len(problems)),
        timed(lambda: fista(5 * STEPS)),
        rounds=7,
    )
    excess = (fit(x) + penalty(x)) / optimum - 1
    rivals = (
        ("cvx", 100),
        ("CVXPY, uncompressed", 3000),
        (f"PyProximal, 5,000 steps, {excess:.0e} above the optimum", None),
    )
    for (name, target), seconds in zip(rivals, times[1:], strict=True):
        report(name, seconds / times[0], at_least=target, note=f"{duration(times[0])} against {duration(seconds)}")
