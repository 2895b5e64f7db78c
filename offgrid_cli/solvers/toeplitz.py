"""Minimise tr(R⁻¹C) + tr(WR) over R = S T Sᵀ + λI, with T ⪰ 0 Toeplitz, by Newton's method on a barrier.

T is the covariance of a uniform line of N sensors, and S selects the M of them that exist. So this assumes plane
waves on a uniform or sparse line.

Every N × N Hermitian Toeplitz matrix is Σ p_l a_l a_lᴴ over 2N − 1 evenly spaced atoms, with real p_l of any sign.
In those coordinates the gradient and the Hessian are a few products with the atoms. The barrier −μ log det T keeps
T definite, and μ falls towards zero. The minimisers for all μ form the central path.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import invert
from offgrid_cli.types import Complex, Real

# These are judgements, and affect the number of steps but not the optimum.
# μ is multiplied by this at each centred point. A smaller factor needs fewer reductions, but more steps after each.
BARRIER_FACTOR = 0.05
# A point is centred (near the central path) if Newton's squared decrement is at most this times μ. A smaller value
# makes the gap more certain, and costs steps.
CENTRED = 0.5
# Backtracking: a step must gain this share of the decrease that its slope predicts (Armijo's rule), and is shortened
# by this factor until it does. One that has become this short is taken to be lost in rounding.
SUFFICIENT_DECREASE = 0.05
BACKTRACKING_FACTOR = 0.6
SHORTEST_STEP = 1e-6
MAX_STEPS = 400  # only ends a solve that does not converge

SMALLEST_PIVOT = 1e-15  # relative to the diagonal entry: a few times the machine epsilon


class Atoms(NamedTuple):
    """The 2N − 1 vectors a_l, as columns."""

    filled: Complex  # N × (2N − 1): on the uniform line with no sensor missing
    seen: Complex  # M × (2N − 1): the rows of the sensors that exist


class Fit(NamedTuple):
    """The result of `solve`."""

    p: Real  # the coordinates of T
    objective: float
    gap: float  # the relative duality gap; it is certain as far as the last point is centred
    steps: int


class _Point(NamedTuple):
    """One T, with what Newton's method needs there."""

    p: Real
    objective: float
    log_det_T: float
    R_inverse: Complex
    T_inverse: Complex


def atoms_of(sensor_indices: tuple[int, ...]) -> Atoms:
    """Return the vectors a_l (the atoms) with which the solver writes a Toeplitz matrix as Σ p_l a_l a_lᴴ.

    `sensor_indices` says where the sensors stand on a uniform line, such as (0, 1, 3) for a line of four with one
    sensor missing. The atoms are that line's steering vectors at evenly spaced phase steps, which are the columns of a
    Fourier matrix.
    """
    size = max(sensor_indices) + 1
    count = 2 * size - 1
    filled = np.exp(2j * np.pi * np.outer(np.arange(size), np.arange(count)) / count)
    return Atoms(filled, filled[list(sensor_indices)])


def solve(atoms: Atoms, target: Complex, penalty: Complex, floor: float, start: Real, mu: float, tol: float) -> Fit:
    """Minimise tr(R⁻¹ `target`) + tr(`penalty` R) over R = S T Sᵀ + `floor` I, with T ⪰ 0 Toeplitz.

    T is the covariance of a full uniform line, and S selects the sensors that exist. T is written as Σ p_l a_l a_lᴴ
    over the `atoms` a_l, and `start` holds the coordinates p of a positive definite first guess.

    The relative duality gap bounds how far the objective is above the optimum, as a share of the objective. The solver
    aims at a gap of `mu` first, and then at ever smaller gaps until it reaches `tol`.
    """
    target = np.ascontiguousarray(target)
    penalty = np.ascontiguousarray(penalty)
    return Fit(*_follow_central_path(atoms, target, penalty, floor, start, mu, tol))


@kernel
def combine(atoms: Complex, p: Real, floor: float) -> Complex:
    """Return Σ p_l a_l a_lᴴ + floor I, where a_l is column l of `atoms`."""
    weighted = np.empty((atoms.shape[1], len(atoms)), np.complex128)
    for m in range(len(atoms)):
        for n in range(len(p)):
            weighted[n, m] = p[n] * atoms[m, n].conjugate()
    out: Complex = np.dot(atoms, weighted)
    for m in range(len(out)):
        out[m, m] += floor
    return out


@kernel
def _follow_central_path(
    atoms: Atoms, target: Complex, penalty: Complex, floor: float, start: Real, first_gap: float, tol: float
) -> tuple[Real, float, float, int]:
    """Minimise tr(R⁻¹ target) + tr(penalty R) by a barrier method, where R is built from a Toeplitz matrix T.

    The barrier −μ log det T is added to the objective, which keeps T positive definite. Newton steps approach the
    minimum of that sum. Once the point is near that minimum (it is then called centred), μ is lowered, so that the
    barrier matters less and less.

    The arguments are those of `solve`, with `first_gap` for its `mu`. Returns T's coordinates, the objective, the
    relative duality gap and the number of steps.
    """
    size = len(atoms.filled)
    point = _evaluate(atoms, target, penalty, floor, start.copy())
    mu = first_gap * point.objective / size
    penalty_products = _between_atoms(atoms.seen, penalty)
    gradient = np.empty(len(start))
    hessian = np.empty((len(start), len(start)))
    steps = 0
    gap = 1.0
    while steps < MAX_STEPS and point.objective < np.inf:
        inverse_products = _between_atoms(atoms.seen, point.R_inverse)
        barrier_products = _between_atoms(atoms.filled, point.T_inverse)
        target_products = _between_atoms(atoms.seen, np.dot(point.R_inverse, np.dot(target, point.R_inverse)))
        _fill_hessian(inverse_products, target_products, barrier_products, mu, hessian)
        _cholesky(hessian)
        _fill_gradient(penalty_products, target_products, barrier_products, mu, gradient)
        step, decrement = _newton_step(hessian, gradient)
        is_off_centre = decrement > CENTRED * mu
        if not is_off_centre:
            # At the exact minimum for this μ, the gap would be size · μ. This point is only near that minimum.
            gap = (size + 1) * mu / point.objective
            if gap <= tol:
                break
            mu *= BARRIER_FACTOR
            # With the old Hessian, the step follows the way that the minimum moves as μ falls. A step with a new
            # Hessian would overshoot.
            _fill_gradient(penalty_products, target_products, barrier_products, mu, gradient)
            step, decrement = _newton_step(hessian, gradient)
        candidate, is_better = _line_search(atoms, target, penalty, floor, mu, point, step, decrement)
        if not is_better:
            break
        point = candidate
        steps += 1
    return point.p, point.objective, gap, steps


@kernel
def _evaluate(atoms: Atoms, target: Complex, penalty: Complex, floor: float, p: Real) -> _Point:
    """Return the objective tr(R⁻¹ target) + tr(penalty R) at the coordinates `p`, with log det T, R⁻¹ and T⁻¹.

    T = Σ p_l a_l a_lᴴ is the Toeplitz covariance of a full uniform line. R is its part at the sensors that exist, plus
    `floor` I. The objective and the log-determinant are NaN unless T and R are both positive definite.
    """
    T = combine(atoms.filled, p, 0.0)
    R = combine(atoms.seen, p, floor)
    T_inverse = np.empty_like(T)
    R_inverse = np.empty_like(R)
    objective = 0.0
    for m in range(len(R)):  # before `invert` overwrites R
        for n in range(len(R)):
            objective += (penalty[m, n] * R[n, m]).real
    log_det_T = invert(T, T_inverse)
    if math.isnan(log_det_T) or math.isnan(invert(R, R_inverse)):
        return _Point(p, math.nan, math.nan, R_inverse, T_inverse)
    for m in range(len(R)):
        for n in range(len(R)):
            objective += (target[m, n] * R_inverse[n, m]).real
    return _Point(p, objective, log_det_T, R_inverse, T_inverse)


@kernel
def _between_atoms(atoms: Complex, matrix: Complex) -> Complex:
    """Return Aᴴ `matrix` A for A = `atoms`. Its entry (i, j) is a_iᴴ `matrix` a_j."""
    out: Complex = np.dot(atoms.conjugate().T, np.dot(matrix, atoms))
    return out


@inlined_kernel
def _fill_gradient(
    penalty_products: Complex, target_products: Complex, barrier_products: Complex, mu: float, out: Real
) -> None:
    """Write the gradient of the Toeplitz fit's cost, including its barrier term, to `out`.

    The cost is tr(R⁻¹C) + tr(WR) − μ log det T, for the target C and the penalty W. Its variables are the coordinates p
    of the Toeplitz matrix T = Σ p_l a_l a_lᴴ, from which the model covariance R is built. Each `products` matrix has
    the entries a_iᴴ X a_j, with X = W, X = R⁻¹CR⁻¹ and X = T⁻¹ in the order of the arguments.
    """
    for i in range(len(out)):
        out[i] = penalty_products[i, i].real - target_products[i, i].real - mu * barrier_products[i, i].real


@inlined_kernel
def _fill_hessian(
    inverse_products: Complex, target_products: Complex, barrier_products: Complex, mu: float, out: Real
) -> None:
    """Write the lower triangle of the Hessian of the Toeplitz fit's cost, including its barrier term, to `out`.

    The cost is tr(R⁻¹C) + tr(WR) − μ log det T, for the target C and the penalty W. Its variables are the coordinates p
    of the Toeplitz matrix T = Σ p_l a_l a_lᴴ, from which the model covariance R is built. Each `products` matrix has
    the entries a_iᴴ X a_j, with X = R⁻¹, X = R⁻¹CR⁻¹ and X = T⁻¹ in the order of the arguments.
    """
    for i in range(len(out)):
        for j in range(i + 1):
            barrier_curvature = barrier_products[i, j].real ** 2 + barrier_products[i, j].imag ** 2
            out[i, j] = 2 * (inverse_products[i, j] * target_products[i, j].conjugate()).real + mu * barrier_curvature


@inlined_kernel
def _line_search(
    atoms: Atoms, target: Complex, penalty: Complex, floor: float, mu: float, point: _Point, step: Real,
    decrement: float,
) -> tuple[_Point, bool]:  # fmt: skip
    """Move from `point` along `step`, shortening the step until the cost falls by enough (Armijo's rule).

    The cost is the objective plus the barrier −μ log det T. `decrement` is the fall that the slope predicts for the
    whole step, and a fixed share of the predicted fall is enough. A step that makes the Toeplitz matrix T indefinite
    gives a cost of NaN, and so is shortened too. Returns the last point tried, and whether it is good enough.
    """
    value_before = point.objective - mu * point.log_det_T
    length = 1.0
    while True:
        p = np.empty_like(step)
        for i in range(len(p)):
            p[i] = point.p[i] + length * step[i]
        candidate = _evaluate(atoms, target, penalty, floor, p)
        value = candidate.objective - mu * candidate.log_det_T
        is_better = value <= value_before - SUFFICIENT_DECREASE * length * decrement
        length *= BACKTRACKING_FACTOR
        if is_better or length < SHORTEST_STEP:
            return candidate, is_better


@kernel
def _cholesky(matrix: Real) -> None:
    """Overwrite the lower triangle of a positive definite `matrix` with its Cholesky factor.

    It never fails: a pivot that rounding has made zero or negative is replaced by a small positive one.
    """
    for i in range(len(matrix)):
        smallest_pivot = SMALLEST_PIVOT * matrix[i, i]
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = total / matrix[j, j]
            else:
                matrix[i, j] = math.sqrt(max(abs(total), smallest_pivot))


@kernel
def _newton_step(lower: Real, gradient: Real) -> tuple[Real, float]:
    """Return Newton's step −H⁻¹g for the gradient g and the Hessian H, and the squared decrement gᵀH⁻¹g.

    `lower` is the Cholesky factor of H. The squared decrement is the fall of the cost that the slope predicts for the
    whole step, so it is small near the minimum.
    """
    step = np.empty_like(gradient)
    decrement = 0.0
    for i in range(len(step)):  # forward substitution
        total = -gradient[i]
        for j in range(i):
            total -= lower[i, j] * step[j]
        step[i] = total / lower[i, i]
        decrement += step[i] ** 2
    for i in range(len(step) - 1, -1, -1):  # back substitution
        step[i] /= lower[i, i]
        for j in range(i):
            step[j] -= lower[i, j] * step[i]
    return step, decrement
