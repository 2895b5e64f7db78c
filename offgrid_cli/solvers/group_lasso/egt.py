"""The excessive gap technique (Nesterov 2005): the paper's Algorithm 3."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_ball, project_onto_cone
from offgrid_cli.solvers.group_lasso.problems import SquareRootLasso
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, dot, halves, misfit
from offgrid_cli.types import Real

# The solver's vectors are the rows of two arrays, because passing eight arrays to a kernel is measurably slower.
# X is the primal iterate and (U1, U2) the dual one. Each BEST row is the best reply to the other side's iterate.
X, U2, BEST_X, BEST_U2, SCRATCH = range(5)  # the rows as long as x
U1, BEST_U1, U1_GRADIENT = range(3)  # the rows as long as y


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
        self.problem = problem
        design = problem.design
        rows, columns = design.G.shape
        squared_norm = design.lipschitz + problem.weight**2
        balance = math.sqrt(1 + columns // 2) / radius
        self._constants = _EgtConstants(design.r, problem.weight, l1, squared_norm)
        # The first step, with τ = 2/3, needs μ₁μ₂ ≥ (4/3) ‖[G; ηI]‖². Nesterov doubles μ₁; the paper does not.
        self.mu = math.sqrt(squared_norm) * np.array([2 * balance, 1 / balance])
        self.like_x = aligned_zeros(5, columns)
        self.like_y = np.zeros((3, rows))
        self._done = 0
        # The start, x̄ = T_μ₂(0) and ū = u_μ₂(0), is a primal step from zero with τ = 1.
        _primal_step(design.packed, problem.y, self._constants, self.like_x, self.like_y, self.mu[0], self.mu[1], 1.0)

    def advance(self, steps: int) -> None:
        """Take this many iterations of the excessive gap technique."""
        G, y = self.problem.design.packed, self.problem.y
        _advance(G, y, self._constants, self.like_x, self.like_y, self.mu, self._done, steps)
        self._done += steps

    def primal(self) -> Real:
        """Return a copy of the primal iterate x̄."""
        return np.array(self.like_x[X])

    def dual(self) -> Real:
        """Return the dual iterate −u₁. The sign makes it point along y − Gx, as a certificate expects."""
        return np.array(-self.like_y[U1])


@kernel
def _advance(
    G: Matrix, y: Real, constants: _EgtConstants, like_x: Real, like_y: Real, mu: Real, done: int, steps: int
) -> None:
    """Take `steps` more iterations of the excessive gap technique after the `done` so far.

    Primal and dual steps alternate, and each shrinks its own smoothing in `mu` = (μ₁, μ₂) by the factor 1 − τ.
    `mu` is updated in place, as are the solver's vectors, which are the rows of `like_x` and `like_y`.
    """
    for k in range(done, done + steps):
        tau = 2 / (k + 3)
        if k % 2 == 0:
            _primal_step(G, y, constants, like_x, like_y, mu[0], mu[1], tau)
            mu[0] *= 1 - tau
        else:
            _dual_step(G, y, constants, like_x, like_y, mu[0], mu[1], tau)
            mu[1] *= 1 - tau


@kernel
def _primal_step(
    G: Matrix, y: Real, constants: _EgtConstants, like_x: Real, like_y: Real, mu1: float, mu2: float, tau: float
) -> None:
    """Take the excessive gap technique's step that lets the primal smoothing μ₁ shrink, updating x and u in place.

    x moves the share τ of the way to the best x against u. Then u moves likewise to the best u against that x. Last,
    x takes a projected gradient step on the primal objective, smoothed by μ₂.
    """
    r, eta, l1, squared_norm = constants
    x, u1, u2 = like_x[X], like_y[U1], like_x[U2]
    best_x, best_u1, best_u2 = like_x[BEST_X], like_y[BEST_U1], like_x[BEST_U2]
    gradient = like_x[SCRATCH]
    _best_primal(G, u1, u2, r, eta, mu1, gradient, best_x)
    _move_towards(x, best_x, tau)  # x̂
    misfit(G, y, x, best_u1)
    _best_dual(x, eta, l1, mu2, best_u1, best_u2)
    _move_towards(u1, best_u1, tau)
    _move_towards(u2, best_u2, tau)

    adjoint(G, best_u1, gradient)
    s, p = halves(x)
    gradient_s, gradient_p = halves(gradient)
    u_s, u_p = halves(best_u2)
    step = mu2 / squared_norm
    for i in range(len(s)):
        s[i], p[i] = project_onto_cone(
            s[i] - step * (gradient_s[i] + eta * u_s[i]), p[i] - step * (gradient_p[i] + eta * u_p[i]), r
        )


@kernel
def _dual_step(
    G: Matrix, y: Real, constants: _EgtConstants, like_x: Real, like_y: Real, mu1: float, mu2: float, tau: float
) -> None:
    """Take the excessive gap technique's step that lets the dual smoothing μ₂ shrink, updating x and u in place.

    u moves the share τ of the way to the best u against x. Then x moves likewise to the best x against that u. Last,
    u takes a projected gradient step up the dual objective, smoothed by μ₁.
    """
    r, eta, l1, squared_norm = constants
    x, u1, u2 = like_x[X], like_y[U1], like_x[U2]
    best_x, best_u1, best_u2 = like_x[BEST_X], like_y[BEST_U1], like_x[BEST_U2]
    scratch, u1_gradient = like_x[SCRATCH], like_y[U1_GRADIENT]
    misfit(G, y, x, best_u1)
    _best_dual(x, eta, l1, mu2, best_u1, best_u2)
    _move_towards(u1, best_u1, tau)  # û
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
    """Write to `out` the x in the cones of slope r that minimises ⟨Gx, u₁⟩ + η⟨x, u₂⟩ + (μ₁/2) ‖x‖².

    That is the projection of −(Gᵀu₁ + η u₂) / μ₁ onto the cones. `scratch` is work space as long as x.
    """
    adjoint(G, u1, scratch)
    s, p = halves(out)
    gradient_s, gradient_p = halves(scratch)
    u_s, u_p = halves(u2)
    scale = -1 / mu1
    for i in range(len(s)):
        s[i], p[i] = project_onto_cone(
            scale * (gradient_s[i] + eta * u_s[i]), scale * (gradient_p[i] + eta * u_p[i]), r
        )


@kernel
def _best_dual(x: Real, eta: float, l1: bool, mu2: float, u1: Real, u2: Real) -> None:
    """Write to `u1` and `u2` the feasible dual point that maximises ⟨Gx − y, u₁⟩ + η⟨x, u₂⟩ − (μ₂/2) ‖u‖².

    `u1` must hold Gx − y on entry. With `l1`, u₂ acts on the s half of x alone.
    """
    _scale_into_ball(u1, 1 / mu2)
    _project_groups(x, eta / mu2, l1, u2)


@kernel
def _scale_into_ball(u: Real, scale: float) -> None:
    """Replace u by the projection of scale · u onto the unit ball."""
    factor = scale / max(1.0, scale * math.sqrt(dot(u, u)))
    for row in range(len(u)):
        u[row] *= factor


@kernel
def _project_groups(x: Real, scale: float, l1: bool, out: Real) -> None:
    """Write scale · x to `out`, with each group (s_i, p_i) projected onto the unit disc.

    With `l1`, each s_i is clipped to [−1, 1] instead, and the p half of `out` is left as it is.
    """
    s, p = halves(x)
    u_s, u_p = halves(out)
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
