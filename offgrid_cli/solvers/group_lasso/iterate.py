"""The loop around every first-order solver: when to stop, why, and what to record."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np

from offgrid_cli.solvers.group_lasso.problems import Checkpoint, Problem, Solution
from offgrid_cli.types import Real, Status

# Iterations between checks. A certificate costs about five iterations, so the checks add about 5%.
CHECK_EVERY = 100
# x stands still if it moves by less than this share of its norm between two checks. It is a judgement: a larger
# value would stop a solver that is only slow.
STANDSTILL = 1e-10
# Enough for a smooth curve on a logarithmic axis. Each point costs a certificate and a row of traces.csv.
TRACE_POINTS_PER_DECADE = 24


class Iteration(ABC):
    """A solver's state between steps."""

    problem: Problem

    @abstractmethod
    def advance(self, steps: int) -> None:
        """Take this many more iterations."""

    @abstractmethod
    def primal(self) -> Real:
        """Return a copy of the current answer x, which must meet the constraints |p_i| ≤ r s_i."""

    def dual(self) -> Real | None:
        """Return the solver's dual vector, or None if the solver keeps none.

        A dual vector gives a lower bound on the optimum. Near the optimum, it points along the residual y − Gx.
        """
        return None


def iterate(solver: Iteration, max_iter: int, tol: float, trace: bool = False) -> Solution:
    """Advance `solver` until the relative duality gap is at most `tol`, x stands still, or `max_iter` is reached.

    The gap bounds the share by which the objective is above the optimum. It is checked every `CHECK_EVERY` iterations.
    With `tol` = 0, all `max_iter` iterations run. With `trace`, the solution also holds intermediate answers
    (checkpoints). Recording them does not change the result.
    """
    traced_iterations = _iterations_to_trace(max_iter) if trace else []
    checkpoints: list[Checkpoint] = []
    done = 0
    previous_x = None
    status = None
    while status is None:
        next_check = min(done + CHECK_EVERY, max_iter)
        for iteration in traced_iterations:
            if done < iteration < next_check:
                solver.advance(iteration - done)
                done = iteration
                checkpoints.append(_checkpoint(solver, done))
        solver.advance(next_check - done)
        done = next_check
        latest = _checkpoint(solver, done)
        status = _reason_to_stop(latest, previous_x, max_iter, tol)
        if trace and (status is not None or done in traced_iterations):
            checkpoints.append(latest)
        previous_x = latest.x
    message = "the iterates overflowed" if status is Status.FAILED else ""
    return Solution(latest.x, status, done, latest.certificate, checkpoints, message)


def _checkpoint(solver: Iteration, done: int) -> Checkpoint:
    """Return the solver's current answer, after `done` iterations, with its objective and duality gap."""
    x = solver.primal()
    return Checkpoint(done, x, solver.problem.certify(x, solver.dual()))


def _reason_to_stop(latest: Checkpoint, previous_x: Real | None, max_iter: int, tol: float) -> Status | None:
    """Return the status with which a solve ends at this checkpoint, or None if it should go on.

    `previous_x` is the answer at the check before, if there was one. `tol` = 0 turns off the tests for convergence.
    """
    if not math.isfinite(latest.certificate.objective):
        return Status.FAILED
    if tol > 0:
        if latest.certificate.gap <= tol:
            return Status.CONVERGED
        if previous_x is not None and _stands_still(latest.x, previous_x):
            return Status.STALLED
    if latest.iteration == max_iter:
        return Status.ITERATION_LIMIT
    return None


def _stands_still(x: Real, previous: Real) -> bool:
    """Return whether x differs from `previous` by a negligible share of its norm."""
    move = x - previous
    return bool(move @ move < STANDSTILL**2 * (x @ x))


@lru_cache(maxsize=16)
def _iterations_to_trace(max_iter: int) -> list[int]:
    """Return the numbers of the iterations that a trace records, which are evenly spaced on a logarithmic axis.

    A larger `max_iter` only adds later numbers, so traces with different limits share their early iterations.
    """
    exponents = np.arange(0, math.log10(max_iter), 1 / TRACE_POINTS_PER_DECADE)
    return sorted({round(10**exponent) for exponent in exponents.tolist()})
