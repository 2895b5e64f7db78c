"""An exact solver for the group lasso, by rays.

A ray is a unit vector d in one group's cone. With x a sum of rays with weights w ≥ 0, the penalty is at
most η Σw, and equal to it at the optimum. The dual is the projection of y onto {u : (Gd)ᵀu ≤ η for every
ray d}, which Goldfarb and Idnani's method (1983) finds by adding the most violated ray and dropping those
whose weight reaches zero. It works on a QR factorisation of the rays in use, so nearly equal and linearly
dependent atoms do no harm.
"""

import math

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.group_lasso.operators import project_group, strongest_group
from offgrid_cli.solvers.group_lasso.problems import Constrained, Design, GroupLasso, Problem, Solution
from offgrid_cli.solvers.products import Matrix, dot
from offgrid_cli.types import Real, Status

WEIGHT, GROUP, ALONG, FIELDS = 0, 1, 2, 5  # the columns of the table of rays: s, p and q start at ALONG


def solve(problem: GroupLasso, max_iter: int, tol: float) -> Solution:
    """Add rays until the relative duality gap is at most `tol`, or rounding leaves none to add."""
    x, steps = _add_rays(
        problem.design.packed, problem.design.G, problem.y, problem.design.r, problem.weight, max_iter, tol
    )
    certificate = problem.certify(x)
    if certificate.gap <= tol:
        status = Status.CONVERGED
    else:
        status = Status.ITERATION_LIMIT if steps == max_iter else Status.STALLED
    return Solution(x, status, steps, certificate)


def minimiser(problem: GroupLasso, tol: float) -> Real:
    """x alone, for callers that need no certificate."""
    design = problem.design
    return _add_rays(design.packed, design.G, problem.y, design.r, problem.weight, 200 * len(problem.y), tol)[0]


def optimum(problem: Problem) -> Real:
    """The x of any of the three problems, well enough to read its angles: each is the group lasso at some η.

    That η is w ‖y − Gx‖ for the square-root problem of weight w, and makes ‖y − Gx‖ = ε for the constrained one.
    The squared residual is nearly linear in η², so the secant through the last two finds it in a few solves.
    """
    design, y = problem.design, problem.y
    if isinstance(problem, GroupLasso):
        return minimiser(problem, 1e-8)
    slope, level = (0.0, problem.weight**2) if isinstance(problem, Constrained) else (problem.weight**-2, 0.0)
    low, high = 0.0, float(np.abs(y @ design.G).max()) ** 2 * (1 + design.r) ** 2  # of η²; at the top, x = 0
    before, square = (0.0, float(y[-1]) ** 2 - level), high / 100
    for _ in range(40):
        x = minimiser(GroupLasso(design, y, math.sqrt(square)), 1e-7)
        residual = y - design.G @ x
        excess = float(residual @ residual) - slope * square - level
        low, high = (square, high) if (excess > 0) == (slope > 0) else (low, square)
        guess = square - excess * (square - before[0]) / ((excess - before[1]) or 1e-300)
        before, square = (square, excess), guess if low < guess < high else math.sqrt(low * high) or high / 100
        if abs(square / before[0] - 1) < 2e-3 or not square:
            break
    return x


def smallest_residual(design: Design, y: Real, enough: float = 0.0) -> float:
    """The least ‖y − Gx‖ over the cones, or the first one found within `enough`: the lasso as η vanishes."""
    residual = float(np.linalg.norm(y))
    for fraction in (1e-4, 1e-11):
        if residual > enough:
            eta = fraction * math.sqrt(design.lipschitz * float(y @ y))
            residual = float(np.linalg.norm(y - design.G @ minimiser(GroupLasso(design, y, eta), 1e-10)))
    return residual


@kernel
def _add_rays(packed: Matrix, G: Real, y: Real, r: float, eta: float, max_iter: int, tol: float) -> tuple[Real, int]:
    rows, groups = len(y), G.shape[1] // packed.width
    Q, R = np.empty((rows + 1, rows)), np.empty((rows + 1, rows + 1))  # ray j is Σ_i R[j, i] Q[i]
    rays = np.empty((rows + 1, FIELDS))
    u, column, correlation = y.copy(), np.empty(rows), np.empty(G.shape[1])
    count = steps = int(np.intp(0))  # a literal 0 would have each callee compiled twice
    while steps < max_iter:
        group, dual_norm = strongest_group(packed, u, r, correlation)
        # Half the tolerance leaves room for the rounding in the caller's own certificate.
        if not dual_norm > eta * (1 + 1e-14) or _gap(u, y, rays, count, eta, dual_norm) <= 0.5 * tol:
            break
        s, p, q = project_group(correlation, group, packed.width, r)
        s, p, q = s / dual_norm, p / dual_norm, q / dual_norm
        for row in range(rows):
            column[row] = s * G[row, group] + p * G[row, groups + group]
        for row in range(rows if packed.width == 3 else 0):
            column[row] += q * G[row, 2 * groups + group]
        count, weight = _make_room(column, dual_norm - eta, u, Q, R, rays, count)
        if weight < 0:
            break
        rays[count, WEIGHT], rays[count, GROUP] = weight, group
        rays[count, ALONG], rays[count, ALONG + 1], rays[count, ALONG + 2] = s, p, q
        count += 1
        steps += 1
    x = np.zeros(G.shape[1])
    for j in range(count):
        for part in range(packed.width):
            x[part * groups + int(rays[j, GROUP])] += rays[j, WEIGHT] * rays[j, ALONG + part]
    return x, steps


@kernel
def _gap(u: Real, y: Real, rays: Real, count: int, eta: float, dual_norm: float) -> float:
    half_square, scale = 0.5 * dot(u, u), eta / dual_norm
    objective = half_square
    for j in range(count):
        objective += eta * rays[j, WEIGHT]
    return 1 - (scale * dot(u, y) - scale * scale * half_square) / objective


@kernel
def _make_room(column: Real, violation: float, u: Real, Q: Real, R: Real, rays: Real, count: int) -> tuple[int, float]:
    """Raise the new ray's weight until it is no longer violated, keeping the others tight.

    Returns the number of old rays left, and the new one's weight (negative if it cannot enter).
    """
    weight, exchange = 0.0, np.empty(count)
    negligible = 1e-26 * dot(column, column)
    while True:
        novelty = _orthogonalise(column, Q, R, count)
        # A unit of the new ray stands in for `exchange` of the old ones.
        for j in range(count - 1, -1, -1):
            total = R[count, j]
            for later in range(j + 1, count):
                total -= R[later, j] * exchange[later]
            exchange[j] = total / R[j, j]
        independent = novelty > negligible and count < len(u)
        step, leaving = (violation / novelty if independent else np.inf), int(np.intp(-1))
        for j in range(count):
            if exchange[j] > 0 and rays[j, WEIGHT] < step * exchange[j]:
                step, leaving = rays[j, WEIGHT] / exchange[j], j
        if not step < np.inf:
            return count, -1.0
        for j in range(count):
            rays[j, WEIGHT] = max(rays[j, WEIGHT] - step * exchange[j], 0.0)
        for row in range(len(u)):
            u[row] -= step * Q[count, row]
        weight += step
        violation = max(violation - step * novelty, 0.0)
        if leaving < 0:
            R[count, count] = math.sqrt(novelty)
            for row in range(len(u)):
                Q[count, row] /= R[count, count]
            return count, weight
        _drop(leaving, Q, R, rays, count)
        count -= 1


@kernel
def _orthogonalise(column: Real, Q: Real, R: Real, count: int) -> float:
    """Split `column` into R[count] along Q and Q[count] across it; return the squared norm of the latter."""
    rows = len(column)
    for row in range(rows):
        Q[count, row] = column[row]
    for j in range(count):
        R[count, j] = 0.0
    for _ in range(2):  # the second pass restores what cancellation lost in the first
        for j in range(count):
            along = 0.0
            for row in range(rows):
                along += Q[j, row] * Q[count, row]
            R[count, j] += along
            for row in range(rows):
                Q[count, row] -= along * Q[j, row]
    return dot(Q[count], Q[count])


@kernel
def _drop(leaving: int, Q: Real, R: Real, rays: Real, count: int) -> None:
    """Remove a ray, and make R triangular again by Givens rotations."""
    for j in range(leaving, count - 1):
        for field in range(FIELDS):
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
