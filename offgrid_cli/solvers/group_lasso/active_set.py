"""The exact solver for the paper's three problems. Its steps are in `rays.py`."""

import math

import numpy as np

from offgrid_cli.solvers.group_lasso.problems import Constrained, Design, GroupLasso, Problem, Solution
from offgrid_cli.solvers.group_lasso.rays import add_rays
from offgrid_cli.solvers.group_lasso.working_set import ImplicitDesign, solve_on_working_sets
from offgrid_cli.types import Real, Status

# `minimiser` adds at most this many rays for each row of G. It only ends a solve that does not converge.
MAX_STEPS_PER_ROW = 200

# `optimum` needs only the angles to be right. These are judgements that trade digits against time.
OPTIMUM_GAP = 1e-8  # the relative duality gap of a single solve
SEARCH_GAP = 1e-7  # that of each solve in the search for η
SEARCH_TOLERANCE = 2e-3  # the relative change of η² that ends the search: 0.1% of η
SEARCH_DIVISOR = 100  # while η² has no lower bound, the search tries its upper bound over this
MAX_SEARCH_SOLVES = 40
TINY = 1e-300  # only avoids a division by zero

# `smallest_residual` tries these values of η, relative to ‖G‖ ‖y‖. The first is quick and often enough. The second
# is near the least that rounding allows.
VANISHING_WEIGHTS = (1e-4, 1e-11)
RESIDUAL_GAP = 1e-10


def solve(problem: GroupLasso, max_iter: int, tol: float) -> Solution:
    """Solve a group lasso exactly by the active-set method, and say how the solve ended.

    The method builds x by adding one ray at a time. A ray is a unit vector that gives power to one grid point, at one
    allowed offset from that point. The solve has converged if the objective is proved to be within the share `tol` of
    the optimum. It has stalled if rounding error left no ray to add before that.
    """
    design = problem.design
    if isinstance(design, ImplicitDesign):
        x, steps, certificate = solve_on_working_sets(problem, design, max_iter, tol)
    else:
        x, steps = add_rays(design.packed, design.G, problem.y, design.r, problem.weight, max_iter, tol)
        certificate = problem.certify(x)
    if certificate.gap <= tol:
        status = Status.CONVERGED
    elif steps == max_iter:
        status = Status.ITERATION_LIMIT
    else:
        status = Status.STALLED
    return Solution(x, status, steps, certificate)


def minimiser(problem: GroupLasso, tol: float) -> Real:
    """Return the x that solves a group lasso, with an objective within the share `tol` of the optimum.

    Unlike `solve`, this does not check or report whether that accuracy was reached.
    """
    design = problem.design
    max_iter = MAX_STEPS_PER_ROW * len(problem.y)
    if isinstance(design, ImplicitDesign):
        return solve(problem, max_iter, tol).x
    x, _ = add_rays(design.packed, design.G, problem.y, design.r, problem.weight, max_iter, tol)
    return x


def optimum(problem: Problem) -> Real:
    """Return the x that solves a group lasso, a square-root lasso or a constrained problem, as exactly as angles need.

    The last two have the same solution as the group lasso ½‖y − Gx‖² + η‖x‖₂,₁ at some weight η, so that η is searched
    for. For the constrained problem with the limit ε, it makes ‖y − Gx‖ = ε. For the square-root problem with the
    weight w, it makes ‖y − Gx‖ = η / w.
    """
    if isinstance(problem, GroupLasso):
        return minimiser(problem, OPTIMUM_GAP)
    if isinstance(problem, Constrained):
        return _lasso_with_residual(problem.design, problem.y, slope=0.0, intercept=problem.weight**2)
    return _lasso_with_residual(problem.design, problem.y, slope=problem.weight**-2, intercept=0.0)


def _lasso_with_residual(design: Design, y: Real, slope: float, intercept: float) -> Real:
    """Return the group lasso's solution x at the weight η where ‖y − Gx‖² = slope · η² + intercept.

    One of `slope` and `intercept` must be zero. The squared residual is nearly linear in η², so the secant method
    finds η² in a few solves. Each guess at η² is kept between the bounds `low` and `high`, which narrow at each solve.
    """
    low = 0.0
    high = float(np.abs(y @ design.G).max()) ** 2 * (1 + design.r) ** 2  # from here up, x = 0
    # At η = 0, the residual is taken to be y's last entry: the part of the data outside G's range.
    previous = 0.0
    previous_excess = float(y[-1]) ** 2 - intercept
    eta_squared = high / SEARCH_DIVISOR
    for _ in range(MAX_SEARCH_SOLVES):
        x = minimiser(GroupLasso(design, y, math.sqrt(eta_squared)), SEARCH_GAP)
        residual = y - design.G @ x
        excess = float(residual @ residual) - slope * eta_squared - intercept
        # With a slope, the excess is positive below the η sought. Without one, it is positive above it.
        is_too_small = excess > 0 if slope > 0 else excess <= 0
        if is_too_small:
            low = eta_squared
        else:
            high = eta_squared

        excess_change = excess - previous_excess
        if excess_change == 0:
            excess_change = TINY
        secant = eta_squared - excess * (eta_squared - previous) / excess_change
        previous, previous_excess = eta_squared, excess
        eta_squared = _within_bounds(secant, low, high)
        if eta_squared == 0 or abs(eta_squared / previous - 1) < SEARCH_TOLERANCE:
            break
    return x


def _within_bounds(guess: float, low: float, high: float) -> float:
    """Return `guess` if it lies between `low` and `high`, and otherwise a safe value between them.

    The safe value is the geometric mean of the bounds. While `low` is still zero, it is a small share of `high`.
    """
    if low < guess < high:
        return guess
    geometric_mean = math.sqrt(low * high)
    if geometric_mean == 0:
        return high / SEARCH_DIVISOR
    return geometric_mean


def smallest_residual(design: Design, y: Real, enough: float = 0.0) -> float:
    """Return the least ‖y − Gx‖ that any allowed x reaches, or the first residual found that is at most `enough`.

    An x is allowed if no power is negative and no offset is too large. The least residual is found by solving the group
    lasso with an almost zero weight η on its penalty.
    """
    residual = float(np.linalg.norm(y))
    for relative_weight in VANISHING_WEIGHTS:
        if residual > enough:
            eta = relative_weight * math.sqrt(design.lipschitz * float(y @ y))
            x = minimiser(GroupLasso(design, y, eta), RESIDUAL_GAP)
            residual = float(np.linalg.norm(y - design.G @ x))
    return residual
