"""The excessive gap technique (Nesterov 2005): the paper's Algorithm 3."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_ball, project_onto_cone
from offgrid_cli.solvers.group_lasso.problems import SquareRootLasso
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, dot, misfit, powers_and_offsets
from offgrid_cli.types import Real

# The solver's vectors are the rows of two arrays, because passing eight arrays to a kernel is measurably slower.
# x is the answer (the primal iterate), and u = (u₁, u₂) is the dual iterate. The BEST rows hold the best x for the
# present u, and the best u for the present x.
X_ROW, U2_ROW, BEST_X_ROW, BEST_U2_ROW, SCRATCH_ROW = range(5)  # of `x_sized`: each is as long as x
U1_ROW, BEST_U1_ROW, U1_GRADIENT_ROW = range(3)  # of `y_sized`: each is as long as y


class _EgtConstants(NamedTuple):
    r: float  # the slope of the cones
    eta: float  # the weight of the penalty
    l1: bool  # whether the penalty is on s alone
    squared_norm: float  # ‖[G; ηI]‖²


class ExcessiveGap(Iteration):
    """Solve min over x, max over u of ⟨Gx − y, u₁⟩ + η⟨x, u₂⟩, smoothed by μ₁ in x and by μ₂ in u.

    Even steps shrink μ₁ and odd steps μ₂. Throughout, the smoothed primal objective stays at or below the smoothed
    dual one, F_μ₂(x̄) ≤ Φ_μ₁(ū), which is the excessive gap condition. u₁ lies in the unit ball. Each
    group of u₂ does too, or with `l1` it lies in [−1, 1] × {0}, which penalises s alone. The cones are
    unbounded, so `radius`, a bound on ‖x‖ at the optimum, stands in for the paper's √D₁.
    """

    def __init__(self, problem: SquareRootLasso, l1: bool, radius: float) -> None:
        """Choose the first amounts of smoothing, μ₁ for x and μ₂ for the dual variable u, and take the starting step.

        `radius` is a bound on ‖x‖ at the optimum. With `l1`, the penalty acts on the powers alone, and not on the
        offsets.
        """
        self.problem = problem
        design = problem.design
        rows, columns = design.G.shape
        squared_norm = design.lipschitz + problem.weight**2
        # The bound on ‖u‖ over the bound on ‖x‖. u is made of u₁ and a part for each grid point, each of norm ≤ 1.
        balance = math.sqrt(1 + columns // 2) / radius
        self._constants = _EgtConstants(design.r, problem.weight, l1, squared_norm)
        # The first step, with τ = 2/3, needs μ₁μ₂ ≥ (4/3) ‖[G; ηI]‖². Nesterov doubles μ₁; the paper does not.
        self.mu = math.sqrt(squared_norm) * np.array([2 * balance, 1 / balance])
        self.x_sized = aligned_zeros(5, columns)
        self.y_sized = np.zeros((3, rows))
        self._done = 0
        # The start, x̄ = T_μ₂(0) and ū = u_μ₂(0), is a primal step from zero with τ = 1.
        _primal_step(design.packed, problem.y, self._constants, self.x_sized, self.y_sized, self.mu[0], self.mu[1], 1.0)

    def advance(self, steps: int) -> None:
        """Take this many more iterations of the excessive gap technique, which update the solver's state."""
        G, y = self.problem.design.packed, self.problem.y
        _advance(G, y, self._constants, self.x_sized, self.y_sized, self.mu, self._done, steps)
        self._done += steps

    def primal(self) -> Real:
        """Return a copy of the current answer x."""
        return np.array(self.x_sized[X_ROW])

    def dual(self) -> Real:
        """Return the dual vector −u₁, from which a lower bound on the optimum can be computed.

        u₁ points along Gx − y. The sign is changed because `certify` expects a vector along y − Gx.
        """
        return np.array(-self.y_sized[U1_ROW])


@kernel
def _advance(
    G: Matrix, y: Real, constants: _EgtConstants, x_sized: Real, y_sized: Real, mu: Real, done: int, steps: int
) -> None:
    """Take `steps` more iterations of the excessive gap technique after the `done` so far.

    The problem is written as a game: x minimises ⟨Gx − y, u₁⟩ + η⟨x, u₂⟩, and the bounded dual variable u = (u₁, u₂)
    maximises it. Both sides are smoothed, by the amounts `mu` = (μ₁, μ₂), so that gradient steps can be taken.
    Smoothing biases the answer, so the steps take turns to shrink μ₁ and μ₂, by the factor 1 − τ.

    x, u and the work space are rows of `x_sized` and `y_sized`, whose rows are as long as x and as y. Both arrays and
    `mu` are updated in place.
    """
    for k in range(done, done + steps):
        tau = 2 / (k + 3)
        if k % 2 == 0:
            _primal_step(G, y, constants, x_sized, y_sized, mu[0], mu[1], tau)
            mu[0] *= 1 - tau
        else:
            _dual_step(G, y, constants, x_sized, y_sized, mu[0], mu[1], tau)
            mu[1] *= 1 - tau


@kernel
def _primal_step(
    G: Matrix, y: Real, constants: _EgtConstants, x_sized: Real, y_sized: Real, mu1: float, mu2: float, tau: float
) -> None:
    """Improve x and u in place, by the excessive gap technique's step that lets the smoothing μ₁ of x shrink.

    The problem is written as a game: x minimises ⟨Gx − y, u₁⟩ + η⟨x, u₂⟩, and the bounded dual variable u = (u₁, u₂)
    maximises it. First, x moves the share τ of the way to the best x for the present u. Then u moves the same share of
    the way to the best u for that new x. Last, x takes a step down the gradient of its objective, smoothed by μ₂, and
    is moved back into the allowed cones |p_i| ≤ r s_i.

    x, u and the work space are rows of `x_sized` and `y_sized`, whose rows are as long as x and as y.
    """
    r, eta, l1, squared_norm = constants
    x, u1, u2 = x_sized[X_ROW], y_sized[U1_ROW], x_sized[U2_ROW]
    best_x, best_u1, best_u2 = x_sized[BEST_X_ROW], y_sized[BEST_U1_ROW], x_sized[BEST_U2_ROW]
    gradient = x_sized[SCRATCH_ROW]
    _best_primal(G, u1, u2, r, eta, mu1, gradient, best_x)
    _move_towards(x, best_x, tau)
    misfit(G, y, x, best_u1)
    _best_dual(x, eta, l1, mu2, best_u1, best_u2)
    _move_towards(u1, best_u1, tau)
    _move_towards(u2, best_u2, tau)

    adjoint(G, best_u1, gradient)
    s, p = powers_and_offsets(x)
    gradient_s, gradient_p = powers_and_offsets(gradient)
    u_s, u_p = powers_and_offsets(best_u2)
    step = mu2 / squared_norm
    for i in range(len(s)):
        s[i], p[i] = project_onto_cone(
            s[i] - step * (gradient_s[i] + eta * u_s[i]), p[i] - step * (gradient_p[i] + eta * u_p[i]), r
        )


@kernel
def _dual_step(
    G: Matrix, y: Real, constants: _EgtConstants, x_sized: Real, y_sized: Real, mu1: float, mu2: float, tau: float
) -> None:
    """Improve x and u in place, by the excessive gap technique's step that lets the smoothing μ₂ of u shrink.

    The problem is written as a game: x minimises ⟨Gx − y, u₁⟩ + η⟨x, u₂⟩, and the bounded dual variable u = (u₁, u₂)
    maximises it. First, u moves the share τ of the way to the best u for the present x. Then x moves the same share of
    the way to the best x for that new u. Last, u takes a step up the gradient of its objective, smoothed by μ₁, and is
    moved back within its bounds.

    x, u and the work space are rows of `x_sized` and `y_sized`, whose rows are as long as x and as y.
    """
    r, eta, l1, squared_norm = constants
    x, u1, u2 = x_sized[X_ROW], y_sized[U1_ROW], x_sized[U2_ROW]
    best_x, best_u1, best_u2 = x_sized[BEST_X_ROW], y_sized[BEST_U1_ROW], x_sized[BEST_U2_ROW]
    scratch, u1_gradient = x_sized[SCRATCH_ROW], y_sized[U1_GRADIENT_ROW]
    misfit(G, y, x, best_u1)
    _best_dual(x, eta, l1, mu2, best_u1, best_u2)
    _move_towards(u1, best_u1, tau)
    _move_towards(u2, best_u2, tau)
    _best_primal(G, u1, u2, r, eta, mu1, scratch, best_x)
    _move_towards(x, best_x, tau)

    misfit(G, y, best_x, u1_gradient)
    step = mu1 / squared_norm
    for row in range(len(u1)):
        u1[row] += step * u1_gradient[row]
    for j in range(len(u2)):
        scratch[j] = u2[j] + step * eta * best_x[j]
    _scale_into_ball(u1, 1.0)
    _project_groups(scratch, 1.0, l1, u2)


@kernel
def _best_primal(G: Matrix, u1: Real, u2: Real, r: float, eta: float, mu1: float, scratch: Real, out: Real) -> None:
    """Write to `out` the best x for a fixed dual variable u: the one that minimises ⟨Gx, u₁⟩ + η⟨x, u₂⟩ + (μ₁/2) ‖x‖².

    Without constraints, that x is −(Gᵀu₁ + η u₂) / μ₁. Each grid point's (s, p) is then moved to the nearest point of
    the cone |p| ≤ r s, which keeps a source's offset p / s within r of its grid point. `scratch` is work space as long
    as x.
    """
    adjoint(G, u1, scratch)
    s, p = powers_and_offsets(out)
    gradient_s, gradient_p = powers_and_offsets(scratch)
    u_s, u_p = powers_and_offsets(u2)
    scale = -1 / mu1
    for i in range(len(s)):
        s[i], p[i] = project_onto_cone(
            scale * (gradient_s[i] + eta * u_s[i]), scale * (gradient_p[i] + eta * u_p[i]), r
        )


@kernel
def _best_dual(x: Real, eta: float, l1: bool, mu2: float, u1: Real, u2: Real) -> None:
    """Write to `u1` and `u2` the best dual variable u for a fixed x.

    That u maximises ⟨Gx − y, u₁⟩ + η⟨x, u₂⟩ − (μ₂/2) ‖u‖², where u₁ and each grid point's part of u₂ have a norm of at
    most 1. So u₁ is (Gx − y) / μ₂ and u₂ is η x / μ₂, each shortened to meet those bounds.

    `u1` must hold Gx − y on entry. With `l1`, u₂ acts only on the first half of x, which holds the powers.
    """
    _scale_into_ball(u1, 1 / mu2)
    _project_groups(x, eta / mu2, l1, u2)


@kernel
def _scale_into_ball(u: Real, scale: float) -> None:
    """Multiply u by `scale` in place, and shorten the result to a norm of 1 if it is longer."""
    factor = scale / max(1.0, scale * math.sqrt(dot(u, u)))
    for row in range(len(u)):
        u[row] *= factor


@kernel
def _project_groups(x: Real, scale: float, l1: bool, out: Real) -> None:
    """Write scale · x to `out`, with each grid point's pair (s_i, p_i) shortened to a norm of 1 if it is longer.

    x holds all the s_i and then all the p_i. With `l1`, each scaled s_i is clipped to [−1, 1] instead, and the second
    half of `out` is left as it is.
    """
    s, p = powers_and_offsets(x)
    u_s, u_p = powers_and_offsets(out)
    if l1:
        for i in range(len(s)):
            u_s[i] = min(max(scale * s[i], -1.0), 1.0)
    else:
        for i in range(len(s)):
            u_s[i], u_p[i] = project_onto_ball(scale * s[i], scale * p[i], 1.0)


@kernel
def _move_towards(point: Real, target: Real, share: float) -> None:
    """Move `point`, in place, this share of the way to `target`."""
    for j in range(len(point)):
        point[j] += share * (target[j] - point[j])
