"""Any of the three problems through CVXPY and Clarabel's interior-point method."""

import math
import threading
import warnings
from functools import lru_cache

import cvxpy as cp
import numpy as np

from offgrid_cli.solvers.group_lasso.operators import project_onto_cones
from offgrid_cli.solvers.group_lasso.problems import (
    Certificate,
    Constrained,
    Design,
    GroupLasso,
    Problem,
    Solution,
)
from offgrid_cli.types import Status

# Clarabel also stops at an absolute gap. That is `tol` over this, so that a small objective does not stop it early.
ABSOLUTE_GAP_DIVISOR = 100
# x = 0 is taken as the solution if its relative duality gap is at most this, which leaves room for rounding alone.
ZERO_SOLUTION_GAP = 1e-12

# CVXPY's names for how a solve ended.
STATUSES = {
    "optimal": Status.CONVERGED,
    "optimal_inaccurate": Status.STALLED,
    "user_limit": Status.ITERATION_LIMIT,
    "infeasible": Status.INFEASIBLE,
    "infeasible_inaccurate": Status.INFEASIBLE,
}


class _Program:
    """The problem with y and the weight as parameters, so that CVXPY translates it only once."""

    def __init__(self, design: Design, kind: type[Problem]) -> None:
        """Write the problem of this `kind` in CVXPY, for the dictionary G of `design`.

        x holds the grid points' powers s, and then their offset terms p for each angle. The constraints |p| ≤ r s keep
        each source within r of its grid point. The data y and the weight are parameters, which each solve sets.
        """
        rows, columns = design.G.shape
        self.x = cp.Variable(columns)
        self.y = cp.Parameter(rows)
        self.weight = cp.Parameter(nonneg=True)
        groups = columns // design.packed.width
        s = self.x[:groups]
        offsets = [self.x[start : start + groups] for start in range(groups, columns, groups)]  # one for each angle
        residual = self.y - design.G @ self.x
        penalty = cp.sum(cp.norm(cp.vstack([s, *offsets]), 2, axis=0))
        constraints = []
        for p in offsets:
            constraints += [p <= design.r * s, -p <= design.r * s]
        if kind is Constrained:
            objective = penalty
            constraints.append(cp.norm(residual) <= self.weight)
        elif kind is GroupLasso:
            objective = 0.5 * cp.sum_squares(residual) + self.weight * penalty
        else:
            objective = cp.norm(residual) + self.weight * penalty
        self.program = cp.Problem(cp.Minimize(objective), constraints)


@lru_cache(maxsize=8)
def _program(design: Design, kind: type[Problem], thread: int) -> _Program:
    """Return the CVXPY program for this dictionary and kind of problem, built once for each `thread`.

    Threads cannot share one, because a solve sets its parameters, and a Dask worker may run several threads.
    """
    return _Program(design, kind)


def solve(problem: Problem, max_iter: int, tol: float) -> Solution:
    """Solve a group lasso, a square-root lasso or a constrained problem with Clarabel, a general convex solver.

    Clarabel stops once its objective is within the share `tol` of the optimum. The objective and the gap that are
    returned come from `problem.certify`, as for every other solver. If Clarabel gives no answer, x is zero and they are
    NaN.
    """
    design = problem.design
    model = _program(design, type(problem), threading.get_ident())
    model.y.value = problem.y
    model.weight.value = problem.weight
    zero = np.zeros(design.G.shape[1])
    no_certificate = Certificate(math.nan, math.nan, math.nan)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
            model.program.solve(
                solver="CLARABEL",
                warm_start=False,  # it would make one trial's digits depend on the trial before it
                max_iter=max_iter,
                tol_gap_rel=tol,
                tol_gap_abs=tol / ABSOLUTE_GAP_DIVISOR,
            )
    except cp.SolverError:
        return Solution(zero, Status.FAILED, 0, no_certificate, message="Clarabel met a numerical error")
    status = STATUSES.get(model.program.status, Status.FAILED)
    iterations = int(model.program.solver_stats.num_iters)
    if model.x.value is None:
        return Solution(zero, status, iterations, no_certificate, message=f"Clarabel says {model.program.status}")
    # An interior point has no exact zeros. If the solution is x = 0, its tiny entries must not be read as sources.
    certificate_of_zero = problem.certify(zero)
    if certificate_of_zero.gap <= ZERO_SOLUTION_GAP:
        return Solution(zero, status, iterations, certificate_of_zero)
    x = project_onto_cones(np.ascontiguousarray(model.x.value), design.packed.width, design.r)
    return Solution(x, status, iterations, problem.certify(x))
