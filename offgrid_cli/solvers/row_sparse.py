"""The problem of ℓ1-SVD, minimise Σ‖S_i‖ subject to ‖Y − AS‖ ≤ β, solved to its optimum by Newton's method.

S_i is row i of S. With W = (A diag(γ) Aᴴ + λI)⁻¹ and λ such that λ‖WY‖ = β, twice the optimum is the least of
the cost tr(YᴴWY) − β²/λ + Σγ over γ ≥ 0. That is smooth and convex, and at its minimum γ_i = ‖S_i‖ and U = WY is the
dual solution. Its quadratic model is a non-negative lasso, which the active-set method solves. First-order
methods reach a small gap here long before they have split two close sources.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from offgrid_cli.solvers.group_lasso.active_set import minimiser
from offgrid_cli.solvers.group_lasso.problems import Design, GroupLasso
from offgrid_cli.types import Complex, Integers, Real, Status

# The line search tries this many step lengths, down to about a millionth of Newton's step, before it gives up.
HALVINGS = 20
# A Jacobian of up to this many entries is formed whole. Above that, several solves on a few columns cost less than
# one on all of them. Both ways find the same minimum.
WHOLE_JACOBIAN = 20_000
# The range in which log λ is sought: λ from about 1e-13 to 1e13, for data of about unit size.
LOG_MULTIPLIERS = (-30.0, 30.0)
# The relative duality gap to which each quadratic model is solved. It is near rounding error, so as not to limit `tol`.
MODEL_GAP = 1e-12
# The cost's curvature in λ is a difference that can cancel. It is kept above this share of its first term.
LEAST_CURVATURE = 1e-12
# A column is added if the model falls faster than this along it. Less is taken for rounding error.
LEAST_VIOLATION = 1e-9


class RowSparse(NamedTuple):
    """The result of `solve`."""

    norms: Real  # ‖S_i‖ for each row
    objective: float
    gap: float  # the relative duality gap
    steps: int
    status: Status


class _Point(NamedTuple):
    """One γ, with the cost there."""

    norms: Real  # γ
    cost: float
    multiplier: float  # λ
    V: Complex  # a square root of W: VᴴV = W


def solve(A: Complex, Y: Complex, bound: float, start: Real, max_iter: int, tol: float) -> RowSparse:
    """Minimise the sum of the norms of S's rows subject to ‖Y − AS‖ ≤ `bound`, which makes most rows of S zero.

    Newton's method works on the row norms alone, and they are returned in place of S. `start` is a first guess at them,
    with no zeros. `bound` must be below ‖Y‖. The steps end once the relative duality gap is at most `tol`. That gap is
    the relative distance from the objective to a proved lower bound on the optimum.
    """
    point = _evaluate(A, Y, bound, start)
    if math.isinf(point.cost):
        return RowSparse(start, math.nan, math.nan, 0, Status.INFEASIBLE)
    steps = 0
    while True:
        U = point.V.conj().T @ point.V @ Y  # the dual variable, which is proportional to the residual Y − AS
        correlations = A.conj().T @ U
        lower_bound = (np.vdot(U, Y).real - bound * np.linalg.norm(U)) / np.linalg.norm(correlations, axis=1).max()
        gap = abs(1 - 2 * float(lower_bound) / point.cost)  # At the optimum, the cost is twice the objective.
        if gap <= tol:
            status = Status.CONVERGED
            break
        if steps == max_iter:
            status = Status.ITERATION_LIMIT
            break
        steps += 1
        newton_norms = _QuadraticModel(A, Y, bound, point, U, correlations).minimise()
        better = _line_search(A, Y, bound, point, newton_norms - point.norms)
        if better is None:
            status = Status.STALLED
            break
        point = better
    return RowSparse(point.norms, point.cost / 2, gap, steps, status)


def _line_search(A: Complex, Y: Complex, bound: float, point: _Point, step: Real) -> _Point | None:
    """Move from `point` along `step`, halving the step until the cost falls, and return the new point.

    Row norms that would become negative are set to zero. Returns None if none of the lengths tried lowers the cost.
    """
    for halvings in range(HALVINGS):
        norms = np.maximum(point.norms + 0.5**halvings * step, 0)
        candidate = _evaluate(A, Y, bound, norms)
        if candidate.cost < point.cost:
            return candidate
    return None


def _evaluate(A: Complex, Y: Complex, bound: float, norms: Real) -> _Point:
    """Return the smooth cost that Newton's method minimises for ℓ1-SVD, at the row norms γ = `norms`.

    The cost is tr(YᴴWY) − β²/λ + Σγ, where W = (A diag(γ) Aᴴ + λI)⁻¹ and β is `bound`. The multiplier λ is chosen so
    that the norm of the fit's residual, λ‖WY‖, equals β. If no λ achieves that with the columns of A whose γ is above
    zero, the cost is infinite.
    """
    used = np.flatnonzero(norms)
    eigenvalues, eigenvectors = np.linalg.eigh((A[:, used] * norms[used]) @ A[:, used].conj().T)
    eigenvalues = np.maximum(eigenvalues, 0)
    energies = np.linalg.norm(eigenvectors.conj().T @ Y, axis=1) ** 2
    pairs = list(zip(energies.tolist(), eigenvalues.tolist(), strict=True))  # floats are quicker than tiny arrays

    def excess(log_multiplier: float) -> float:
        """Return by how much the squared residual exceeds the squared bound, at λ = exp(`log_multiplier`)."""
        reciprocal = math.exp(-log_multiplier)
        squared_residual = sum(energy / (1 + eigenvalue * reciprocal) ** 2 for energy, eigenvalue in pairs)
        return float(squared_residual - bound**2)

    lowest, highest = LOG_MULTIPLIERS
    has_root = excess(lowest) < 0 and excess(highest) > 0
    if not has_root:
        return _Point(norms, math.inf, math.nan, eigenvectors)
    multiplier = math.exp(brentq(excess, lowest, highest))
    cost = np.sum(energies / (eigenvalues + multiplier)) - bound**2 / multiplier + norms.sum()
    V = (eigenvectors / np.sqrt(eigenvalues + multiplier)).conj().T
    return _Point(norms, float(cost), multiplier, V)


class _QuadraticModel:
    """Newton's model of the cost around `point`, as a function of the step δ in γ. `correlations` is AᴴU.

    At fixed λ the model is ‖J δ − VY / 2‖² + Σγ, where column i of the Jacobian J is V a_i a_iᴴ U, flattened. One
    more row of J accounts for the way that λ changes with γ.
    """

    def __init__(self, A: Complex, Y: Complex, bound: float, point: _Point, U: Complex, correlations: Complex) -> None:
        """Prepare the quadratic approximation of ℓ1-SVD's cost around `point`, written as a least-squares problem.

        The approximation is ‖J γ − target‖² + Σγ, for the row norms γ and a Jacobian J. U is the dual variable at
        `point`, and `correlations` is AᴴU. The last row of J accounts for the way that the multiplier λ changes with γ.
        """
        self._norms = point.norms
        self._correlations = correlations
        self._VA = point.V @ A
        self._VY = point.V @ Y
        VU = point.V @ U
        first_term = bound**2 / point.multiplier**3
        multiplier_curvature = max(first_term - np.vdot(VU, VU).real, LEAST_CURVATURE * first_term)
        self._multiplier_row = self._correlate(VU) / math.sqrt(multiplier_curvature)
        # In terms of the new γ = norms + δ, the model is ‖J γ − target‖² + Σγ.
        fixed_multiplier_target = self._residual(self._norms).ravel().view(float)
        self._target = np.append(fixed_multiplier_target, self._multiplier_row @ self._norms)

    def minimise(self) -> Real:
        """Return the row norms γ ≥ 0 that minimise the quadratic approximation of the cost. Newton's step ends there.

        The approximation's Jacobian has a column for each grid point, and a large one is never formed whole. The
        minimum is found with a few columns, and more columns are added for as long as one of them would lower it.
        """
        points = len(self._norms)
        if self._VY.size * points <= WHOLE_JACOBIAN:
            return self._minimise_on(np.arange(points))
        best: Real = np.zeros(points)
        in_use = np.zeros(points, bool)
        if np.count_nonzero(self._norms) < points / 2:  # γ is sparse already, so its columns are a good start
            in_use = self._norms > 0
            best = self._minimise_on(np.flatnonzero(in_use))
        for _ in range(points):
            violation = self._violation(best)
            violation[in_use] = 0
            is_local_maximum = (violation >= np.roll(violation, 1)) & (violation >= np.roll(violation, -1))
            to_add = is_local_maximum & (violation > LEAST_VIOLATION)
            if not to_add.any():
                break
            in_use = in_use | to_add | np.roll(to_add, 1) | np.roll(to_add, -1)  # with their neighbours on the grid
            best = self._minimise_on(np.flatnonzero(in_use))
        return best

    def _minimise_on(self, columns: Integers) -> Real:
        """Return the row norms γ ≥ 0 that minimise ‖J γ − target‖² + Σγ, with γ held at zero outside `columns`.

        That expression is the quadratic approximation of the cost, and only these `columns` of its Jacobian J are
        built. It is a lasso with non-negative unknowns, which the active-set solver solves exactly.
        """
        count = len(columns)
        outer_products = self._VA.T[columns, :, None] * self._correlations[columns, None]
        flattened = np.ascontiguousarray(outer_products.reshape(count, -1))
        J = np.vstack([flattened.view(float).T, self._multiplier_row[columns]])
        target = self._target
        if len(J) > count + 1:  # a QR factorisation poses the same problem in fewer rows
            triangle = np.asarray(np.linalg.qr(np.column_stack([J, target]), mode="r"))
            J = triangle[:, :-1]
            target = triangle[:, -1].copy()
        # A group lasso whose offsets are held at zero (r = 0) is a non-negative lasso. Its objective is half ours.
        lasso = GroupLasso(Design(np.hstack([J, 0 * J]), 0.0), target, 0.5)
        norms = np.zeros(len(self._norms))
        norms[columns] = minimiser(lasso, MODEL_GAP)[:count]
        return norms

    def _violation(self, norms: Real) -> Real:
        """Return, for each grid point, half the rate at which the quadratic model falls as its entry of `norms` grows.

        A positive value means that this grid point should get more weight. At the minimum, no value is positive.
        """
        step_back = self._norms - norms
        violation = self._correlate(self._residual(step_back))
        violation += self._multiplier_row * (self._multiplier_row @ step_back) - 0.5
        return violation

    def _residual(self, step_back: Real) -> Complex:
        """Return the residual matrix VY / 2 − J δ of the quadratic model's least-squares term.

        δ = −`step_back` is the change of the row norms, and J is the model's Jacobian. VY is the whitened data. The
        multiplier λ is held fixed here, and the callers account for its change.
        """
        return (self._VA * step_back) @ self._correlations + self._VY / 2

    def _correlate(self, matrix: Complex) -> Real:
        """Return Jᵀ `matrix`: the real inner product of `matrix` with each column of the model's Jacobian J.

        Column i of J is the matrix V a_i a_iᴴ U, for the whitening matrix V, the steering vector a_i and the dual
        variable U. The products are found from these factors, so that J need not be formed: `_VA` holds the
        columns V a_i, and `_correlations` holds the rows a_iᴴ U.
        """
        products: Real = np.sum((self._VA.conj().T @ matrix) * self._correlations.conj(), axis=1).real
        return products
