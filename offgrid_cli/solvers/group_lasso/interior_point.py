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
        rows, columns = design.G.shape
        self.x, self.y, self.weight = cp.Variable(columns), cp.Parameter(rows), cp.Parameter(nonneg=True)
        groups = columns // design.packed.width
        s, *offsets = (self.x[start : start + groups] for start in range(0, columns, groups))
        residual = self.y - design.G @ self.x
        penalty = cp.sum(cp.norm(cp.vstack([s, *offsets]), 2, axis=0))
        constraints = [edge <= design.r * s for p in offsets for edge in (p, -p)]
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
    """One a thread: parameters are mutable, and a Dask worker may run several."""
    return _Program(design, kind)


def solve(problem: Problem, max_iter: int, tol: float) -> Solution:
    built = _program(problem.design, type(problem), threading.get_ident())
    built.y.value, built.weight.value = problem.y, problem.weight
    nothing = np.zeros(problem.design.G.shape[1])
    unknown = Certificate(math.nan, math.nan, math.nan)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
            # A warm start would make one trial's digits depend on the trial before it.
            built.program.solve(
                solver="CLARABEL", warm_start=False, max_iter=max_iter, tol_gap_rel=tol, tol_gap_abs=tol / 100
            )
    except cp.SolverError:
        return Solution(nothing, Status.FAILED, 0, unknown, message="Clarabel met a numerical error")
    status = STATUSES.get(built.program.status, Status.FAILED)
    iterations = int(built.program.solver_stats.num_iters)
    if built.x.value is None:
        return Solution(nothing, status, iterations, unknown, message=f"Clarabel says {built.program.status}")
    # An interior point has no exact zeros. Dust must not pass for a source, least of all when x = 0.
    x = project_onto_cones(np.ascontiguousarray(built.x.value), problem.design.packed.width, problem.design.r)
    at_zero = problem.certify(nothing)
    if at_zero.gap <= 1e-12:
        return Solution(nothing, status, iterations, at_zero)
    return Solution(x, status, iterations, problem.certify(x))
