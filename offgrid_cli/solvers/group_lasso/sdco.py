"""Smoothed dual conic optimisation (Becker, Candès and Grant 2011): the paper's Algorithms 4 and 5."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_cones, shrink_group
from offgrid_cli.solvers.group_lasso.problems import Constrained
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, dot, halves, misfit
from offgrid_cli.types import Real

# The cones as Cx ≤ 0, C x = c (p − rs, −p − rs). Any c > 0 gives the same set, but w shares its step
# with z and barely moves unless c is a fair part of ‖G‖.
CONSTRAINT_SCALE = 0.3


class Continuation(NamedTuple):
    """Every `steps` iterations, multiply μ by `factor`, down to `floor`, and move the prox-centre to x."""

    steps: int
    factor: float
    floor: float


class SmoothedDualConic(Iteration):
    """Auslender and Teboulle's accelerated ascent on the dual of ‖x‖₂,₁ + (μ/2) ‖x − x₀‖².

    z is the multiplier of ‖y − Gx‖ ≤ ε and w ≥ 0 that of the cones. Each has a mean, which converges, and
    a lead, which takes the long steps; the gradient is taken at their mix with weight θ (the paper's c).
    L grows by 1/γ until the quadratic model holds.
    """

    def __init__(self, problem: Constrained, mu: float, gamma: float, continuation: Continuation | None = None) -> None:
        self.problem = problem
        rows, columns = problem.design.G.shape
        self._mu, self._gamma, self._continuation = mu, gamma, continuation
        self._scale = CONSTRAINT_SCALE * math.sqrt(problem.design.lipschitz)
        self._state, self._small_state = aligned_zeros(9, columns), np.zeros((4, rows))
        self._theta, self._lipschitz, self._done = 1.0, 1.0, 0

    def advance(self, steps: int) -> None:
        problem, plan = self.problem, self._continuation
        while steps:
            if plan and self._done and self._done % plan.steps == 0:
                self._next_round(plan)
            count = min(steps, plan.steps - self._done % plan.steps) if plan else steps
            constants = (problem.design.r, self._scale, problem.weight, self._mu, self._gamma)
            self._theta, self._lipschitz = _advance(
                problem.design.packed, problem.y, constants, self._state, self._small_state,
                self._theta, self._lipschitz, count,
            )  # fmt: skip
            self._done += count
            steps -= count

    def _next_round(self, plan: Continuation) -> None:
        # The duals keep their momentum. Restarting it leaves the residual 1% above ε for thousands of steps.
        self._state[0] = self._state[1]
        self._mu = max(self._mu * plan.factor, min(plan.floor, self._mu))
        self._lipschitz *= self._gamma  # L only grows within a round

    def primal(self) -> Real:
        return project_onto_cones(self._state[1], 2, self.problem.design.r)

    def dual(self) -> Real:
        return np.array(self._small_state[0])


@kernel
def _advance(
    G: Matrix,
    y: Real,
    constants: tuple[float, float, float, float, float],
    state: Real,
    small: Real,
    theta: float,
    lipschitz: float,
    steps: int,
) -> tuple[float, float]:
    r, c, epsilon, mu, gamma = constants
    centre, x, w_mean, w_lead = state[0], state[1], state[2], state[3]
    # `pull` is Gᵀz − Cᵀw. It is linear, so it is kept for the mean and the lead, and mixed like them.
    pull_mean, pull_lead, x_mix, w_new, pull_new = state[4], state[5], state[6], state[7], state[8]
    z_mean, z_lead, z_new, ascent = small[0], small[1], small[2], small[3]
    for _ in range(steps):
        _minimiser(centre, pull_mean, pull_lead, theta, mu, x_mix)
        misfit(G, y, x_mix, ascent)
        while True:
            step = 1 / (theta * lipschitz)
            _step_z(z_lead, ascent, step, epsilon, z_new)
            adjoint(G, z_new, pull_new)
            _step_w(w_lead, x_mix, step, r, c, w_new, pull_new)
            _minimiser(centre, pull_mean, pull_new, theta, mu, x)
            # The model holds if ⟨change of gradient, move⟩ ≤ L ‖move‖², a test that does not cancel.
            move = _squared_distance(z_new, z_lead) + _squared_distance(w_new, w_lead)
            if not _curvature(x, x_mix, pull_new, pull_lead) > theta * lipschitz * move or move == 0:
                break
            lipschitz /= gamma
        _accept(z_new, theta, z_lead, z_mean)
        _accept(w_new, theta, w_lead, w_mean)
        _accept(pull_new, theta, pull_lead, pull_mean)
        theta = 2 / (1 + math.sqrt(1 + 4 / (theta * theta)))
    return theta, lipschitz


@kernel
def _minimiser(centre: Real, pull_mean: Real, pull_lead: Real, theta: float, mu: float, out: Real) -> None:
    """x(z, w) = GST(x₀ + (Gᵀz − Cᵀw) / μ, 1 / μ), at the mix of mean and lead."""
    of_mean, of_lead = (1 - theta) / mu, theta / mu
    for j in range(len(out)):
        out[j] = centre[j] + of_mean * pull_mean[j] + of_lead * pull_lead[j]
    s, p = halves(out)
    for i in range(len(s)):
        s[i], p[i] = shrink_group(s[i], p[i], 1 / mu)


@kernel
def _step_z(z: Real, error: Real, step: float, epsilon: float, out: Real) -> None:
    """Shrink(z + step (y − Gx), step ε)."""
    for row in range(len(z)):
        out[row] = z[row] - step * error[row]
    scale = 1 - step * epsilon / max(math.sqrt(dot(out, out)), step * epsilon)
    for row in range(len(z)):
        out[row] *= scale


@kernel
def _step_w(w: Real, x: Real, step: float, r: float, c: float, out: Real, pull: Real) -> None:
    """out = max(w + step Cx, 0), and pull −= Cᵀ out."""
    (s, p), (upper, lower), (new_upper, new_lower) = halves(x), halves(w), halves(out)
    pull_s, pull_p = halves(pull)
    for i in range(len(s)):
        new_upper[i] = max(upper[i] + step * c * (p[i] - r * s[i]), 0.0)
        new_lower[i] = max(lower[i] - step * c * (p[i] + r * s[i]), 0.0)
    for i in range(len(s)):
        pull_s[i] += c * r * (new_upper[i] + new_lower[i])
        pull_p[i] -= c * (new_upper[i] - new_lower[i])


@summing_kernel
def _squared_distance(a: Real, b: Real) -> float:
    total = 0.0
    for j in range(len(a)):
        total += (a[j] - b[j]) * (a[j] - b[j])
    return total


@summing_kernel
def _curvature(x: Real, x_before: Real, pull: Real, pull_before: Real) -> float:
    total = 0.0
    for j in range(len(x)):
        total += (x[j] - x_before[j]) * (pull[j] - pull_before[j])
    return total


@kernel
def _accept(new: Real, theta: float, lead: Real, mean: Real) -> None:
    for j in range(len(new)):
        lead[j] = new[j]
        mean[j] += theta * (new[j] - mean[j])
