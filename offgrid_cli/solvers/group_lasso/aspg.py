"""Accelerated smoothing proximal gradient: the paper's Algorithm 2."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_ball, project_onto_cone
from offgrid_cli.solvers.group_lasso.problems import GroupLasso
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, misfit, powers_and_offsets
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
        """Start at x = 0, with the step size `step`.

        `mu` says how much the corner of the penalty is rounded off, and `gamma` is the factor that shortens a step that
        is too long. With `l1`, the penalty's gradient acts on the powers alone. The step size never goes below 1 / L,
        where L (`lipschitz`) is the largest curvature of the objective, or with `l1` of its data term.
        """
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
        """Take this many more gradient steps with momentum, which update the solver's state."""
        G, y = self.problem.design.packed, self.problem.y
        self._step = _advance(G, y, self._constants, self._state, self._errors, self._step, self._done, steps)
        self._done += steps

    def primal(self) -> Real:
        """Return a copy of the current answer x. It is in row 0 of the state after an even iteration, or else row 1."""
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
    """Take `steps` more accelerated gradient steps on the smoothed group lasso, and return the last step size.

    An iteration first continues the last move of x a little further, to the point w. This momentum is what speeds the
    method up. From w it steps against the gradient, and then moves each grid point's (s, p) to the nearest point of the
    cone |p| ≤ r s, which keeps a source's offset p / s within r of its grid point. The result z is the next x. If the
    objective at z shows that the step was too long, a shorter step is tried.

    `done` is the number of iterations so far. The rows of `state` are the last two values of x, then w and the
    gradient. `errors` has Gx − y for those two values of x. Both arrays are updated in place.
    """
    r, eta, l1, mu, gamma, smallest_step = constants
    w, gradient = state[2], state[3]
    (w_s, w_p), (gradient_s, gradient_p) = powers_and_offsets(w), powers_and_offsets(gradient)
    w_error = np.empty(len(y))
    for k in range(done + 1, done + steps + 1):
        # z overwrites the iterate before last. Gw − y follows from the errors of the last two.
        x, x_error = state[1 - k % 2], errors[1 - k % 2]
        z, z_error = state[k % 2], errors[k % 2]
        momentum = k / (k + 3)  # It grows towards 1, as in Nesterov's accelerated method.
        _extrapolate(x, z, momentum, w)  # Here z still holds the iterate before last.
        _extrapolate(x_error, z_error, momentum, w_error)
        adjoint(G, w_error, gradient)
        _add_penalty_gradient(w, eta, mu, l1, gradient)
        z_s, z_p = powers_and_offsets(z)
        while True:
            for i in range(len(z_s)):
                z_s[i], z_p[i] = project_onto_cone(w_s[i] - step * gradient_s[i], w_p[i] - step * gradient_p[i], r)
            misfit(G, y, z, z_error)
            if step <= smallest_step or _step_is_short_enough(z, w, z_error, w_error, gradient, eta, mu, step):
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
    """Add the gradient of the smoothed sparsity penalty at w = (s, p) to `gradient`, in place.

    The penalty η Σ ‖(s_i, p_i)‖ has a corner at zero, which the smoothing μ rounds off. The gradient for grid point i
    is then η² (s_i, p_i) / μ, shortened to a length of at most η. With `l1`, that whole length is applied to the power
    s_i, and nothing to the offset term p_i.
    """
    (s, p), (gradient_s, gradient_p) = powers_and_offsets(w), powers_and_offsets(gradient)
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
def _step_is_short_enough(
    z: Real, w: Real, z_error: Real, w_error: Real, gradient: Real, eta: float, mu: float, step: float
) -> bool:
    """Return whether the gradient step from w to z was short enough to be accepted.

    The test is F(z) ≤ F(w) + ⟨gradient, z − w⟩ + ‖z − w‖² / (2 step). A step size assumes that the objective F curves
    no more than this parabola does, and the test checks that assumption. F is ½‖y − Gx‖² plus the penalty η‖x‖₂,₁
    smoothed by μ. `z_error` is Gz − y, and `w_error` is Gw − y. Each grid point has one group in the penalty: its power
    s and its offset term p. Smoothing turns the norm of a group into a Huber function, which is quadratic below `knee`.
    """
    (z_s, z_p), (w_s, w_p) = powers_and_offsets(z), powers_and_offsets(w)
    curvature = 0.5 / step
    knee = mu / eta
    excess = 0.0  # the left side of the test minus its right side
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
    """Return the norm of (s, p) with its corner at zero rounded off, so that it has a gradient everywhere.

    This is the Huber function. It is quadratic in the norm up to `knee`, and linear beyond that.
    """
    square = s * s + p * p
    return square * (0.5 / knee) if square <= knee * knee else math.sqrt(square) - 0.5 * knee
