"""The problem of ℓ1-SVD, minimise Σ‖S_i‖ subject to ‖Y − AS‖ ≤ β, solved to its optimum by Newton's method.

With W = (A diag(γ) Aᴴ + λI)⁻¹ and λ such that λ‖WY‖ = β, twice the optimum is the least of
tr(YᴴWY) − β²/λ + Σγ over γ ≥ 0. That is smooth and convex, and at its minimum γ_i = ‖S_i‖ and U = WY is the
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

HALVINGS = 20
WHOLE_JACOBIAN = 20_000  # entries
LOG_MULTIPLIERS = (-30.0, 30.0)  # λ's range, for data of about unit size


class RowSparse(NamedTuple):
    norms: Real
    objective: float
    gap: float
    steps: int
    status: Status


def solve(A: Complex, Y: Complex, bound: float, start: Real, max_iter: int, tol: float) -> RowSparse:
    """`start` is a γ with no zeros, and `bound` must be below ‖Y‖."""
    norms, steps, status = start, 0, None
    cost, multiplier, V = _evaluate(A, Y, bound, norms)
    if math.isinf(cost):
        return RowSparse(norms, math.nan, math.nan, 0, Status.INFEASIBLE)
    while True:
        U = V.conj().T @ V @ Y
        correlations = A.conj().T @ U
        dual = (np.vdot(U, Y).real - bound * np.linalg.norm(U)) / np.linalg.norm(correlations, axis=1).max()
        gap = abs(1 - 2 * float(dual) / cost)
        if gap <= tol:
            status = Status.CONVERGED
        if status or steps == max_iter:
            return RowSparse(norms, cost / 2, gap, steps, status or Status.ITERATION_LIMIT)
        steps += 1
        move = _newton_point(V @ A, correlations, V @ U, V @ Y, norms, bound**2 / multiplier**3) - norms
        for halving in range(HALVINGS):
            trial = np.maximum(norms + 0.5**halving * move, 0)
            if (tried := _evaluate(A, Y, bound, trial))[0] < cost:
                norms, (cost, multiplier, V) = trial, tried
                break
        else:
            status = Status.STALLED


def _evaluate(A: Complex, Y: Complex, bound: float, norms: Real) -> tuple[float, float, Complex]:
    """The cost, λ, and V with VᴴV = W. The cost is infinite if the atoms in use cannot meet the bound."""
    used = np.flatnonzero(norms)
    values, vectors = np.linalg.eigh((A[:, used] * norms[used]) @ A[:, used].conj().T)
    values = np.maximum(values, 0)
    energies = np.linalg.norm(vectors.conj().T @ Y, axis=1) ** 2
    pairs = list(zip(energies.tolist(), values.tolist(), strict=True))

    def excess(log_multiplier: float) -> float:
        inverse = math.exp(-log_multiplier)
        return float(sum(energy / (1 + value * inverse) ** 2 for energy, value in pairs) - bound**2)

    if not excess(LOG_MULTIPLIERS[0]) < 0 < excess(LOG_MULTIPLIERS[1]):
        return math.inf, math.nan, vectors
    multiplier = math.exp(brentq(excess, *LOG_MULTIPLIERS))
    cost = np.sum(energies / (values + multiplier)) - bound**2 / multiplier + norms.sum()
    return float(cost), multiplier, (vectors / np.sqrt(values + multiplier)).conj().T


def _newton_point(VA: Complex, correlations: Complex, VU: Complex, VY: Complex, norms: Real, stiffness: float) -> Real:
    """At fixed λ the model is ‖J δ − VY / 2‖² + Σγ, where J's columns are V a_i a_iᴴ U. One more row lets λ follow."""
    points = len(norms)
    pull = np.sum((VA.conj().T @ VU) * correlations.conj(), axis=1).real
    follows = pull / math.sqrt(max(stiffness - np.vdot(VU, VU).real, 1e-12 * stiffness))
    target = np.append(((VA * norms) @ correlations + VY / 2).ravel().view(float), follows @ norms)

    def solve_on(chosen: Integers) -> Real:
        J = np.ascontiguousarray((VA.T[chosen, :, None] * correlations[chosen, None]).reshape(len(chosen), -1))
        G, y = np.vstack([J.view(float).T, follows[chosen]]), target
        if len(G) > len(chosen) + 1:
            both = np.asarray(np.linalg.qr(np.column_stack([G, y]), mode="r"))
            G, y = both[:, :-1], both[:, -1].copy()
        found = np.zeros(points)  # the solver's groups, with every p held at zero
        found[chosen] = minimiser(GroupLasso(Design(np.hstack([G, 0 * G]), 0.0), y, 0.5), 1e-12)[: len(chosen)]
        return found

    if VY.size * points <= WHOLE_JACOBIAN:
        return solve_on(np.arange(points))
    # J has 2MK rows. Form only the columns that matter, adding those that the answer so far leaves violated.
    found: Real
    found, working = np.zeros(points), np.zeros(points, bool)
    if np.count_nonzero(norms) < points / 2:
        working = norms > 0
        found = solve_on(np.flatnonzero(working))
    for _ in range(points):
        residual = (VA * (norms - found)) @ correlations + VY / 2
        violation = np.sum((VA.conj().T @ residual) * correlations.conj(), axis=1).real
        violation += follows * (follows @ (norms - found)) - 0.5
        violation[working] = 0
        worst = (violation > 1e-9) & (violation >= np.roll(violation, 1)) & (violation >= np.roll(violation, -1))
        if not worst.any():
            break
        working = working | worst | np.roll(worst, 1) | np.roll(worst, -1)
        found = solve_on(np.flatnonzero(working))
    return found
