"""The loop around every first-order solver: when to stop, why, and what to record."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np

from offgrid_cli.solvers.group_lasso.problems import Checkpoint, Problem, Solution
from offgrid_cli.types import Real, Status

CHECK_EVERY = 100  # a certificate costs about five iterations
STANDSTILL = 1e-10
TRACE_POINTS_PER_DECADE = 24


class Iteration(ABC):
    """A solver's state between steps."""

    problem: Problem

    @abstractmethod
    def advance(self, steps: int) -> None: ...

    @abstractmethod
    def primal(self) -> Real:
        """A copy of the current answer, which lies in the cones."""

    def dual(self) -> Real | None:
        """The solver's own estimate of the dual vector, if it keeps one; it points along y − Gx."""
        return None


def iterate(solver: Iteration, max_iter: int, tol: float, trace: bool = False) -> Solution:
    """Step until the relative duality gap is at most `tol`, x stands still, or `max_iter` is reached.

    With `tol` = 0 every iteration runs. Recording a trace does not change the result.
    """
    recorded = _trace_points(max_iter) if trace else []
    checkpoints: list[Checkpoint] = []
    done, previous, status = 0, None, None
    while status is None:
        stop = min(done + CHECK_EVERY, max_iter)
        for point in (point for point in recorded if done < point < stop):
            solver.advance(point - done)
            done = point
            checkpoints.append(_inspect(solver, done))
        solver.advance(stop - done)
        done = stop
        now = _inspect(solver, done)
        if not math.isfinite(now.certificate.objective):
            status = Status.FAILED
        elif tol > 0 and now.certificate.gap <= tol:
            status = Status.CONVERGED
        elif tol > 0 and previous is not None and _stands_still(now.x, previous):
            status = Status.STALLED
        elif done == max_iter:
            status = Status.ITERATION_LIMIT
        if trace and (status is not None or done in recorded):
            checkpoints.append(now)
        previous = now.x
    message = "the iterates overflowed" if status is Status.FAILED else ""
    return Solution(now.x, status, done, now.certificate, checkpoints, message)


def _inspect(solver: Iteration, done: int) -> Checkpoint:
    x = solver.primal()
    return Checkpoint(done, x, solver.problem.certify(x, solver.dual()))


def _stands_still(x: Real, previous: Real) -> bool:
    move = x - previous
    return bool(move @ move < STANDSTILL**2 * (x @ x))


@lru_cache(maxsize=16)
def _trace_points(max_iter: int) -> list[int]:
    """Evenly spaced on a log axis, and the same points whatever the limit."""
    exponents = np.arange(0, math.log10(max_iter), 1 / TRACE_POINTS_PER_DECADE)
    return sorted({round(10**exponent) for exponent in exponents.tolist()})
