"""The steps of the exact solver for the group lasso, by rays.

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
from offgrid_cli.solvers.products import Matrix, dot
from offgrid_cli.types import Real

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


@kernel
def add_rays(packed: Matrix, G: Real, y: Real, r: float, eta: float, max_iter: int, tol: float) -> tuple[Real, int]:
    """Minimise ½‖y − Gx‖² + η‖x‖₂,₁ by the active-set method, and return x and the number of steps.

    x is built as a weighted sum of rays. A ray is a unit vector that gives power to one grid point, at one allowed
    offset from that point. The largest offset is r. Each step adds the ray d whose column G d correlates most with the
    residual u = y − Gx. A ray lowers the objective only if that correlation exceeds η, so x is optimal once no
    correlation does.

    The steps also end once the objective is proved to be within the share `tol` of the optimum. `packed` is G, laid out
    by `pack`.
    """
    rows = len(y)
    most_rays = min(G.shape)  # Their columns are linearly independent.
    rays = np.empty((most_rays + 1, TABLE_WIDTH))
    # The column of ray j is Σ_i R[j, i] Q[i], where Q has orthonormal rows and R is lower triangular.
    Q = np.empty((most_rays + 1, rows))
    R = np.empty((most_rays + 1, most_rays + 1))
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
        if outside_span > negligible and count < len(Q) - 1:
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
