"""Minimise tr(R⁻¹C) + tr(WR) over R = S T Sᵀ + λI, with T ⪰ 0 Toeplitz, by Newton's method on a barrier.

Every N × N Hermitian Toeplitz matrix is Σ p_l a_l a_lᴴ over 2N − 1 evenly spaced atoms, with real p_l of any sign.
In those coordinates the gradient and the Hessian are a few products with the atoms.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.hermitian import invert
from offgrid_cli.types import Complex, Real

SHRINK, CENTRED, MOST_STEPS = 0.05, 0.5, 400


class Atoms(NamedTuple):
    filled: Complex  # N × L
    seen: Complex  # M × L: the rows that S keeps


class Fit(NamedTuple):
    p: Real
    objective: float
    gap: float
    """Relative, and certified as far as the last point is centred."""
    steps: int


def atoms_of(places: tuple[int, ...]) -> Atoms:
    size = max(places) + 1
    filled = np.exp(2j * np.pi * np.outer(np.arange(size), np.arange(2 * size - 1)) / (2 * size - 1))
    return Atoms(filled, filled[list(places)])


def solve(atoms: Atoms, target: Complex, price: Complex, floor: float, start: Real, mu: float, tol: float) -> Fit:
    """C is `target`, W is `price` and λ is `floor`. `start` makes T definite, and `mu` is the first relative gap."""
    return Fit(*_follow_path(atoms, np.ascontiguousarray(target), np.ascontiguousarray(price), floor, start, mu, tol))


@kernel
def combine(atoms: Complex, p: Real, floor: float) -> Complex:
    weighted = np.empty((atoms.shape[1], len(atoms)), np.complex128)
    for m in range(len(atoms)):
        for n in range(len(p)):
            weighted[n, m] = p[n] * atoms[m, n].conjugate()
    out: Complex = np.dot(atoms, weighted)
    for m in range(len(out)):
        out[m, m] += floor
    return out


@kernel
def _evaluate(
    atoms: Atoms, target: Complex, price: Complex, floor: float, p: Real
) -> tuple[float, float, Complex, Complex]:  # fmt: skip
    """The objective, log det T, R⁻¹ and T⁻¹; NaN outside the cone."""
    T, R = combine(atoms.filled, p, 0.0), combine(atoms.seen, p, floor)
    T_inverse, R_inverse, objective = np.empty_like(T), np.empty_like(R), 0.0
    for m in range(len(R)):
        for n in range(len(R)):
            objective += (price[m, n] * R[n, m]).real
    volume = invert(T, T_inverse)
    if math.isnan(volume) or math.isnan(invert(R, R_inverse)):
        return math.nan, math.nan, R_inverse, T_inverse
    for m in range(len(R)):
        for n in range(len(R)):
            objective += (target[m, n] * R_inverse[n, m]).real
    return objective, volume, R_inverse, T_inverse


@kernel
def _between(atoms: Complex, matrix: Complex) -> Complex:
    """Aᴴ X A."""
    out: Complex = np.dot(atoms.conjugate().T, np.dot(matrix, atoms))
    return out


@kernel
def _follow_path(
    atoms: Atoms, target: Complex, price: Complex, floor: float, start: Real, mu: float, tol: float
) -> tuple[Real, float, float, int]:  # fmt: skip
    p, size, count = start.copy(), len(atoms.filled), len(start)
    objective, volume, R_inverse, T_inverse = _evaluate(atoms, target, price, floor, p)
    prices, mu = _between(atoms.seen, price), mu * objective / size
    gradient, hessian = np.empty(count), np.empty((count, count))
    steps, gap = 0, 1.0
    while steps < MOST_STEPS and objective < np.inf:
        once, barrier = _between(atoms.seen, R_inverse), _between(atoms.filled, T_inverse)
        twice = _between(atoms.seen, np.dot(R_inverse, np.dot(target, R_inverse)))
        for i in range(count):
            for j in range(i + 1):
                curved = barrier[i, j].real ** 2 + barrier[i, j].imag ** 2
                hessian[i, j] = 2 * (once[i, j] * twice[i, j].conjugate()).real + mu * curved
        _factorise(hessian)
        # Once centred, μ falls. The old Hessian then gives the tangent to the path, which a new one would overshoot.
        for attempt in range(2):
            for i in range(count):
                gradient[i] = prices[i, i].real - twice[i, i].real - mu * barrier[i, i].real
            step, promised = _newton_step(hessian, gradient)
            if attempt or promised > CENTRED * mu:
                break
            gap = (size + 1) * mu / objective
            if gap <= tol:
                return p, objective, gap, steps
            mu *= SHRINK
        length, before = 1.0, objective - mu * volume
        while True:
            moved = p + length * step
            found = _evaluate(atoms, target, price, floor, moved)
            if found[0] - mu * found[1] <= before - 0.05 * length * promised:
                break
            length *= 0.6
            if length < 1e-6:
                return p, objective, gap, steps
        p, (objective, volume, R_inverse, T_inverse) = moved, found
        steps += 1
    return p, objective, gap, steps


@kernel
def _factorise(matrix: Real) -> None:
    """Cholesky's, in the lower triangle. A pivot that rounding has eaten is held up."""
    for i in range(len(matrix)):
        least = 1e-15 * matrix[i, i]
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total / matrix[j, j] if j < i else math.sqrt(max(abs(total), least))


@kernel
def _newton_step(lower: Real, gradient: Real) -> tuple[Real, float]:
    """And Newton's decrement, squared."""
    step, decrement = np.empty_like(gradient), 0.0
    for i in range(len(step)):
        total = -gradient[i]
        for j in range(i):
            total -= lower[i, j] * step[j]
        step[i] = total / lower[i, i]
        decrement += step[i] ** 2
    for i in range(len(step) - 1, -1, -1):
        step[i] /= lower[i, i]
        for j in range(i):
            step[j] -= lower[i, j] * step[i]
    return step, decrement
