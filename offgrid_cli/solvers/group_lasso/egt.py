"""The excessive gap technique (Nesterov 2005): the paper's Algorithm 3."""

import math

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_ball, project_onto_cone
from offgrid_cli.solvers.group_lasso.problems import SquareRootLasso
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, dot, halves, misfit
from offgrid_cli.types import Real

Constants = tuple[float, float, bool, float]  # r, η, l1, ‖[G; ηI]‖²


class ExcessiveGap(Iteration):
    """Solve min over x, max over u of ⟨Gx − y, u₁⟩ + η⟨x, u₂⟩, smoothed by μ₁ in x and by μ₂ in u.

    Even steps shrink μ₁ and odd steps μ₂, while F_μ₂(x̄) ≤ Φ_μ₁(ū) holds. u₁ lies in the unit ball. Each
    group of u₂ does too, or with `l1` it lies in [−1, 1] × {0}, which penalises s alone. The cones are
    unbounded, so `radius`, a bound on ‖x‖ at the optimum, stands in for the paper's √D₁.
    """

    def __init__(self, problem: SquareRootLasso, l1: bool, radius: float) -> None:
        self.problem = problem
        design = problem.design
        rows, columns = design.G.shape
        squared_norm = design.lipschitz + problem.weight**2
        balance = math.sqrt(1 + columns // 2) / radius
        self._constants = (design.r, problem.weight, l1, squared_norm)
        # The first step, with τ = 2/3, needs μ₁μ₂ ≥ (4/3) ‖[G; ηI]‖². Nesterov doubles μ₁; the paper does not.
        self.mu = math.sqrt(squared_norm) * np.array([2 * balance, 1 / balance])
        self.state, self.small_state = aligned_zeros(5, columns), np.zeros((3, rows))
        self._done = 0
        # The start, x̄ = T_μ₂(0) and ū = u_μ₂(0), is a primal step from zero with τ = 1.
        _primal_step(
            design.packed, problem.y, self._constants, self.state, self.small_state, self.mu[0], self.mu[1], 1.0
        )

    def advance(self, steps: int) -> None:
        G, y = self.problem.design.packed, self.problem.y
        _advance(G, y, self._constants, self.state, self.small_state, self.mu, self._done, steps)
        self._done += steps

    def primal(self) -> Real:
        return np.array(self.state[0])

    def dual(self) -> Real:
        return np.array(-self.small_state[0])


@kernel
def _advance(
    G: Matrix, y: Real, constants: Constants, state: Real, small: Real, mu: Real, done: int, steps: int
) -> None:
    for k in range(done, done + steps):
        tau = 2 / (k + 3)
        if k % 2 == 0:
            _primal_step(G, y, constants, state, small, mu[0], mu[1], tau)
        else:
            _dual_step(G, y, constants, state, small, mu[0], mu[1], tau)
        mu[k % 2] *= 1 - tau


@kernel
def _primal_step(
    G: Matrix, y: Real, constants: Constants, state: Real, small: Real, mu1: float, mu2: float, tau: float
) -> None:
    r, eta, l1, squared_norm = constants
    x, u2, best_x, best_u2, gradient = state[0], state[1], state[2], state[3], state[4]
    u1, best_u1 = small[0], small[1]
    _best_primal(G, u1, u2, r, eta, mu1, gradient, best_x)
    _blend(x, best_x, tau)  # x̂
    misfit(G, y, x, best_u1)
    _best_dual(x, eta, l1, mu2, best_u1, best_u2)
    _blend(u1, best_u1, tau)
    _blend(u2, best_u2, tau)
    adjoint(G, best_u1, gradient)
    (s, p), (gradient_s, gradient_p), (u_s, u_p) = halves(x), halves(gradient), halves(best_u2)
    step = mu2 / squared_norm
    for i in range(len(s)):
        s[i], p[i] = project_onto_cone(
            s[i] - step * (gradient_s[i] + eta * u_s[i]), p[i] - step * (gradient_p[i] + eta * u_p[i]), r
        )


@kernel
def _dual_step(
    G: Matrix, y: Real, constants: Constants, state: Real, small: Real, mu1: float, mu2: float, tau: float
) -> None:
    r, eta, l1, squared_norm = constants
    x, u2, best_x, best_u2, scratch = state[0], state[1], state[2], state[3], state[4]
    u1, best_u1, ascent = small[0], small[1], small[2]
    misfit(G, y, x, best_u1)
    _best_dual(x, eta, l1, mu2, best_u1, best_u2)
    _blend(u1, best_u1, tau)  # û
    _blend(u2, best_u2, tau)
    _best_primal(G, u1, u2, r, eta, mu1, scratch, best_x)
    _blend(x, best_x, tau)
    misfit(G, y, best_x, ascent)
    step = mu1 / squared_norm
    for row in range(len(u1)):
        u1[row] += step * ascent[row]
    for j in range(len(u2)):
        scratch[j] = u2[j] + step * eta * best_x[j]
    _scale_into_ball(u1, 1.0)
    _project_groups(scratch, 1.0, l1, u2)


@kernel
def _best_primal(G: Matrix, u1: Real, u2: Real, r: float, eta: float, mu1: float, scratch: Real, out: Real) -> None:
    """x_μ₁(u) = Proj(−(Gᵀu₁ + η u₂) / μ₁)."""
    adjoint(G, u1, scratch)
    (s, p), (g_s, g_p), (u_s, u_p) = halves(out), halves(scratch), halves(u2)
    scale = -1 / mu1
    for i in range(len(s)):
        s[i], p[i] = project_onto_cone(scale * (g_s[i] + eta * u_s[i]), scale * (g_p[i] + eta * u_p[i]), r)


@kernel
def _best_dual(x: Real, eta: float, l1: bool, mu2: float, u1: Real, u2: Real) -> None:
    """u_μ₂(x), given Gx − y in `u1`."""
    _scale_into_ball(u1, 1 / mu2)
    _project_groups(x, eta / mu2, l1, u2)


@kernel
def _scale_into_ball(u: Real, scale: float) -> None:
    factor = scale / max(1.0, scale * math.sqrt(dot(u, u)))
    for row in range(len(u)):
        u[row] *= factor


@kernel
def _project_groups(x: Real, scale: float, l1: bool, out: Real) -> None:
    (s, p), (u_s, u_p) = halves(x), halves(out)
    if l1:
        for i in range(len(s)):
            u_s[i] = min(max(scale * s[i], -1.0), 1.0)
    else:
        for i in range(len(s)):
            u_s[i], u_p[i] = project_onto_ball(scale * s[i], scale * p[i], 1.0)


@kernel
def _blend(mean: Real, new: Real, tau: float) -> None:
    for j in range(len(mean)):
        mean[j] += tau * (new[j] - mean[j])
