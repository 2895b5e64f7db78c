"""Accelerated smoothing proximal gradient: the paper's Algorithm 2."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_ball, project_onto_cone
from offgrid_cli.solvers.group_lasso.problems import GroupLasso
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, halves, misfit
from offgrid_cli.types import Real


class _AspgConstants(NamedTuple):
    r: float  # the slope of the cones
    eta: float  # the weight of the penalty
    l1: bool  # whether the penalty's gradient acts on s alone
    mu: float  # the smoothing
    gamma: float  # the factor by which a step that is too long shrinks
    smallest_step: float  # 1 / L


class SmoothedGradient(Iteration):
    """Projected gradient with momentum on ½‖y − Gx‖² + h_μ(x), where h_μ smooths η‖x‖₂,₁.

    w is the extrapolated point, z the trial point and α the step, which shrinks by γ until the quadratic
    model holds or α reaches 1 / L. With `l1`, the penalty's gradient acts on s alone. That direction is
    not h_μ's gradient, so the search could go on for ever; there L counts the data term only.
    """

    def __init__(self, problem: GroupLasso, l1: bool, mu: float, gamma: float, step: float) -> None:
        self.problem = problem
        lipschitz = problem.design.lipschitz
        if not l1:
            lipschitz += problem.weight**2 / mu
        self._constants = _AspgConstants(problem.design.r, problem.weight, l1, mu, gamma, 1 / lipschitz)
        self._step = step
        self._done = 0
        self._state = aligned_zeros(4, problem.design.G.shape[1])
        self._errors = np.stack([-problem.y, -problem.y])

    def advance(self, steps: int) -> None:
        """Take this many iterations of accelerated projected gradient."""
        G, y = self.problem.design.packed, self.problem.y
        self._step = _advance(G, y, self._constants, self._state, self._errors, self._step, self._done, steps)
        self._done += steps

    def primal(self) -> Real:
        """Return a copy of the latest iterate. Even and odd iterations keep theirs in rows 0 and 1 of the state."""
        return np.array(self._state[self._done % 2])


@kernel
def _advance(
    G: Matrix,
    y: Real,
    constants: _AspgConstants,
    state: Real,
    errors: Real,
    step: float,
    done: int,
    steps: int,
) -> float:
    """Take `steps` more iterations of ASPG after the `done` so far, and return the step size that they end with.

    Each extrapolates to w, and takes a projected gradient step from there to z, shortened until the quadratic model
    holds. The rows of `state` are the last two iterates, w and the gradient. `errors` has Gx − y for those iterates.
    """
    r, eta, l1, mu, gamma, smallest_step = constants
    w, gradient = state[2], state[3]
    (w_s, w_p), (gradient_s, gradient_p) = halves(w), halves(gradient)
    w_error = np.empty(len(y))
    for k in range(done + 1, done + steps + 1):
        # z overwrites the iterate before last. Gw − y follows from the errors of the last two.
        x, x_error = state[1 - k % 2], errors[1 - k % 2]
        z, z_error = state[k % 2], errors[k % 2]
        momentum = k / (k + 3)
        _extrapolate(x, z, momentum, w)
        _extrapolate(x_error, z_error, momentum, w_error)
        adjoint(G, w_error, gradient)
        _add_penalty_gradient(w, eta, mu, l1, gradient)
        z_s, z_p = halves(z)
        while True:
            for i in range(len(z_s)):
                z_s[i], z_p[i] = project_onto_cone(w_s[i] - step * gradient_s[i], w_p[i] - step * gradient_p[i], r)
            misfit(G, y, z, z_error)
            if step <= smallest_step or _model_holds(z, w, z_error, w_error, gradient, eta, mu, step):
                break
            step = max(gamma * step, smallest_step)
    return step


@kernel
def _extrapolate(now: Real, before: Real, momentum: float, out: Real) -> None:
    """Write to `out` the point beyond `now` by `momentum` times the last move, which was from `before`."""
    for j in range(len(out)):
        out[j] = now[j] + momentum * (now[j] - before[j])


@kernel
def _add_penalty_gradient(w: Real, eta: float, mu: float, l1: bool, gradient: Real) -> None:
    """Add the gradient η u of the smoothed penalty at w = (s, p) to `gradient`.

    Each group of u is η w_i / μ, projected onto the unit ball. With `l1` it is (min(η ‖w_i‖ / μ, 1), 0) instead.
    """
    (s, p), (gradient_s, gradient_p) = halves(w), halves(gradient)
    slope = eta * eta / mu
    if l1:
        for i in range(len(s)):
            gradient_s[i] += min(slope * math.sqrt(s[i] * s[i] + p[i] * p[i]), eta)
    else:
        for i in range(len(s)):
            along_s, along_p = project_onto_ball(slope * s[i], slope * p[i], eta)
            gradient_s[i] += along_s
            gradient_p[i] += along_p


@summing_kernel
def _model_holds(
    z: Real, w: Real, z_error: Real, w_error: Real, gradient: Real, eta: float, mu: float, step: float
) -> bool:
    """Return whether the step from w to z was short enough: F(z) ≤ F(w) + ⟨gradient, z − w⟩ + ‖z − w‖² / (2 step).

    F is ½‖y − Gx‖² plus the penalty η‖x‖₂,₁ smoothed by μ. The errors are Gz − y and Gw − y.
    """
    (z_s, z_p), (w_s, w_p) = halves(z), halves(w)
    curvature = 0.5 / step
    knee = mu / eta
    excess = 0.0
    for row in range(len(z_error)):
        excess += 0.5 * (z_error[row] - w_error[row]) * (z_error[row] + w_error[row])
    for i in range(len(z_s)):
        excess += eta * (_huber(z_s[i], z_p[i], knee) - _huber(w_s[i], w_p[i], knee))
    for j in range(len(z)):
        move = z[j] - w[j]
        excess -= move * (gradient[j] + curvature * move)
    return excess <= 0


@kernel
def _huber(s: float, p: float, knee: float) -> float:
    """Return the Huber function of the norm of (s, p): quadratic up to `knee`, and linear beyond it."""
    square = s * s + p * p
    return square * (0.5 / knee) if square <= knee * knee else math.sqrt(square) - 0.5 * knee
