"""An exact solver for the group lasso, by rays.

A ray is a unit vector d in one group's cone, and its column is G d. With x a sum of rays with weights w ≥ 0, the
penalty is at most η Σw, and equal to it at the optimum. The dual is the projection of y onto {u : (Gd)ᵀu ≤ η for
every ray d}, which Goldfarb and Idnani's method (1983) finds by adding the most violated ray and dropping those
whose weight reaches zero. It works on a QR factorisation of the columns of the rays in use, so nearly equal and
linearly dependent atoms do no harm.
"""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.group_lasso.operators import project_group, strongest_group
from offgrid_cli.solvers.group_lasso.problems import Constrained, Design, GroupLasso, Problem, Solution
from offgrid_cli.solvers.products import Matrix, dot
from offgrid_cli.types import Real, Status

# The table of rays has a row for each ray in use, and these columns.
WEIGHT = 0
GROUP = 1  # the index of the ray's group
DIRECTION = 2  # the first of three: the ray's s, p and q
TABLE_WIDTH = 5

# A ray that violates its constraint by less than this share of η does so by rounding alone: about 50 machine epsilons.
ROUNDING_MARGIN = 1e-14
# A column depends on those in use if less than this share of its squared norm lies outside their span. That is 1e-13
# of its norm, a few hundred machine epsilons.
DEPENDENT_SHARE = 1e-26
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
    x, steps = _add_rays(design.packed, design.G, problem.y, design.r, problem.weight, max_iter, tol)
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
    x, _ = _add_rays(design.packed, design.G, problem.y, design.r, problem.weight, max_iter, tol)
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


@kernel
def _add_rays(packed: Matrix, G: Real, y: Real, r: float, eta: float, max_iter: int, tol: float) -> tuple[Real, int]:
    """Minimise ½‖y − Gx‖² + η‖x‖₂,₁ by the active-set method, and return x and the number of steps.

    x is built as a weighted sum of rays. A ray is a unit vector that gives power to one grid point, at one allowed
    offset from that point. The largest offset is r. Each step adds the ray d whose column G d correlates most with the
    residual u = y − Gx. A ray lowers the objective only if that correlation exceeds η, so x is optimal once no
    correlation does.

    The steps also end once the objective is proved to be within the share `tol` of the optimum. `packed` is G, laid out
    by `pack`.
    """
    rows = len(y)
    rays = np.empty((rows + 1, TABLE_WIDTH))
    # The column of ray j is Σ_i R[j, i] Q[i], where Q has orthonormal rows and R is lower triangular.
    Q = np.empty((rows + 1, rows))
    R = np.empty((rows + 1, rows + 1))
    u = y.copy()
    column = np.empty(rows)
    correlation = np.empty(G.shape[1])
    count = int(np.intp(0))  # of the rays in use; with a literal 0, Numba would compile each called kernel twice
    steps = 0
    while steps < max_iter:
        group, dual_norm = strongest_group(packed, u, r, correlation)
        is_violated = dual_norm > eta * (1 + ROUNDING_MARGIN)
        # Half the tolerance leaves room for the rounding in the caller's own certificate.
        if not is_violated or _relative_gap(u, y, rays, count, eta, dual_norm) <= 0.5 * tol:
            break
        s, p, q = project_group(correlation, group, packed.width, r)
        s, p, q = s / dual_norm, p / dual_norm, q / dual_norm
        _ray_column(G, packed.width, group, s, p, q, column)
        count, weight = _bring_in_ray(column, dual_norm - eta, u, Q, R, rays, count)
        if weight < 0:  # The ray could not be added.
            break
        rays[count, WEIGHT] = weight
        rays[count, GROUP] = group
        rays[count, DIRECTION], rays[count, DIRECTION + 1], rays[count, DIRECTION + 2] = s, p, q
        count += 1
        steps += 1
    return _sum_of_rays(rays, count, packed.width, G.shape[1]), steps


@inlined_kernel
def _ray_column(G: Real, width: int, group: int, s: float, p: float, q: float, out: Real) -> None:
    """Write G d to `out`, where d is zero except for the entries (s, p, q) of the grid point with the index `group`.

    G has `width` blocks of columns: one for the powers s, one for the offset terms p, and with two angles a third for
    the offset terms q. If `width` is 2, q is ignored.
    """
    groups = G.shape[1] // width
    for row in range(len(out)):
        out[row] = s * G[row, group] + p * G[row, groups + group]
    if width == 3:
        for row in range(len(out)):
            out[row] += q * G[row, 2 * groups + group]


@inlined_kernel
def _sum_of_rays(rays: Real, count: int, width: int, length: int) -> Real:
    """Return the solution x, of this `length`, as the weighted sum of the first `count` rows of the table `rays`.

    Each row has a weight, the index of a grid point (its group), and a direction of `width` numbers: a power and its
    offset terms. x holds all the powers first, and then one block for each kind of offset term.
    """
    groups = length // width
    x = np.zeros(length)
    for j in range(count):
        group = int(rays[j, GROUP])
        for part in range(width):
            x[part * groups + group] += rays[j, WEIGHT] * rays[j, DIRECTION + part]
    return x


@kernel
def _relative_gap(u: Real, y: Real, rays: Real, count: int, eta: float, dual_norm: float) -> float:
    """Return the relative duality gap: a bound on the share by which the group lasso's objective exceeds the optimum.

    The present x is the sum of the first `count` rows of `rays`, and u is its residual y − Gx. `dual_norm` is the
    largest correlation of u with the column of any ray. Scaling u until that correlation equals the penalty's weight η
    gives a lower bound on the optimum, which is called the dual objective.
    """
    half_square = 0.5 * dot(u, u)
    scale = eta / dual_norm
    objective = half_square
    for j in range(count):
        objective += eta * rays[j, WEIGHT]
    dual = scale * dot(u, y) - scale * scale * half_square
    return 1 - dual / objective


@kernel
def _bring_in_ray(
    column: Real, violation: float, u: Real, Q: Real, R: Real, rays: Real, count: int
) -> tuple[int, float]:
    """Raise a new ray's weight from zero until its `column` correlates with the residual u by no more than η.

    A ray is one term of the solution x, and its column is what it adds to the fit Gx. At the optimum, the column of
    every ray in use has the same correlation with u, which is the penalty's weight η. `violation` is the amount by
    which the new column's correlation exceeds η. As the new weight rises, the weights of the `count` old rays change so
    that their correlations stay at η. An old ray whose weight reaches zero is dropped.

    u, the table `rays`, and the factors Q and R of the rays' columns are updated in place, but the caller must enter
    the new ray in the table. Returns the number of old rays left, and the new ray's weight. That weight is −1 if the
    ray cannot be added.
    """
    weight = 0.0
    exchange = np.empty(count)
    negligible = DEPENDENT_SHARE * dot(column, column)
    while True:
        outside_span = _orthogonalise(column, Q, R, count)
        _exchange_rates(R, count, exchange)

        # The step is the one that ends the violation, unless an old ray's weight reaches zero first.
        step = np.inf
        if outside_span > negligible and count < len(u):
            step = violation / outside_span
        leaving = int(np.intp(-1))  # no ray; with a literal, Numba would compile `_drop_ray` twice
        for j in range(count):
            if exchange[j] > 0 and rays[j, WEIGHT] < step * exchange[j]:
                step = rays[j, WEIGHT] / exchange[j]
                leaving = j
        if not step < np.inf:
            return count, -1.0

        for j in range(count):
            rays[j, WEIGHT] = max(rays[j, WEIGHT] - step * exchange[j], 0.0)
        for row in range(len(u)):
            u[row] -= step * Q[count, row]
        weight += step
        violation = max(violation - step * outside_span, 0.0)
        if leaving < 0:  # the violation has ended, so complete the factorisation with the new column
            R[count, count] = math.sqrt(outside_span)
            for row in range(len(u)):
                Q[count, row] /= R[count, count]
            return count, weight
        _drop_ray(leaving, Q, R, rays, count)
        count -= 1


@inlined_kernel
def _exchange_rates(R: Real, count: int, out: Real) -> None:
    """Write to out[j] the weight of old column j in the least-squares fit of a new column by the old columns.

    So when the new column's weight rises by 1, the weight of column j must fall by out[j]. The first `count` rows of R
    are the triangular factor of the old columns. Row `count` holds the new column's coordinates in the same orthonormal
    basis. The fit is solved by back substitution.
    """
    for j in range(count - 1, -1, -1):
        total = R[count, j]
        for later in range(j + 1, count):
            total -= R[later, j] * out[later]
        out[j] = total / R[j, j]


@kernel
def _orthogonalise(column: Real, Q: Real, R: Real, count: int) -> float:
    """Orthogonalise `column` against the first `count` rows of Q, by Gram-Schmidt.

    The column's coordinates along those rows are written to R[count]. The remainder, which is orthogonal to them, is
    written to Q[count] without being normalised. Returns the squared norm of the remainder.
    """
    rows = len(column)
    for row in range(rows):
        Q[count, row] = column[row]
    for j in range(count):
        R[count, j] = 0.0
    for _ in range(2):  # the second pass restores what cancellation lost in the first
        for j in range(count):
            coordinate = 0.0
            for row in range(rows):
                coordinate += Q[j, row] * Q[count, row]
            R[count, j] += coordinate
            for row in range(rows):
                Q[count, row] -= coordinate * Q[j, row]
    return dot(Q[count], Q[count])


@kernel
def _drop_ray(leaving: int, Q: Real, R: Real, rays: Real, count: int) -> None:
    """Remove row `leaving` from the table `rays`, which lists the `count` terms of the solution.

    Row j of the product R Q is term j's column of the fit, where R is lower triangular and Q has orthonormal rows. The
    table, R and Q are all updated in place. The later rows move up, which leaves R with entries above its diagonal.
    Plane (Givens) rotations make R triangular again.
    """
    for j in range(leaving, count - 1):
        for field in range(TABLE_WIDTH):
            rays[j, field] = rays[j + 1, field]
        for i in range(j + 2):
            R[j, i] = R[j + 1, i]
    for j in range(leaving, count - 1):
        length = math.sqrt(R[j, j] ** 2 + R[j, j + 1] ** 2)
        cos, sin = R[j, j] / length, R[j, j + 1] / length
        for later in range(j, count - 1):
            a, b = R[later, j], R[later, j + 1]
            R[later, j], R[later, j + 1] = cos * a + sin * b, cos * b - sin * a
        for row in range(Q.shape[1]):
            a, b = Q[j, row], Q[j + 1, row]
            Q[j, row], Q[j + 1, row] = cos * a + sin * b, cos * b - sin * a
