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

# c / ‖G‖, where the cones are written as Cx ≤ 0 with C x = c (p − rs, −p − rs). Any c > 0 gives the same set. But w
# shares its step with z, so it barely moves unless c is a fair part of ‖G‖, while a large c shortens that step.
CONSTRAINT_SCALE = 0.3

# The solver's vectors are the rows of two arrays, because passing thirteen arrays to a kernel is measurably slower.
# Each dual has a MEAN, which converges; a LEAD, which takes the long steps; and a NEW candidate for the next lead.
# The CORRELATION Gᵀz − Cᵀw is linear in the duals, so it is kept and mixed in the same way.
# The rows as long as x. CENTRE is the prox-centre x₀, and X_MIX is x at the mix of the duals' mean and lead.
CENTRE, X, W_MEAN, W_LEAD, CORRELATION_MEAN, CORRELATION_LEAD, X_MIX, W_NEW, CORRELATION_NEW = range(9)
# The rows as long as y. ERROR is Gx − y at X_MIX.
Z_MEAN, Z_LEAD, Z_NEW, ERROR = range(4)


class Continuation(NamedTuple):
    """Every `steps` iterations, multiply μ by `factor`, down to `floor`, and move the prox-centre to x."""

    steps: int
    factor: float
    floor: float


class _SdcoConstants(NamedTuple):
    r: float  # the slope of the cones
    c: float  # the scale of the cones' constraints
    epsilon: float  # the largest residual allowed
    mu: float  # the smoothing
    gamma: float  # L is divided by this when a step is too long


class SmoothedDualConic(Iteration):
    """Auslender and Teboulle's accelerated ascent on the dual of ‖x‖₂,₁ + (μ/2) ‖x − x₀‖².

    z is the multiplier of ‖y − Gx‖ ≤ ε and w ≥ 0 that of the cones. Each has a mean, which converges, and
    a lead, which takes the long steps; the gradient is taken at their mix with weight θ (the paper's c).
    L grows by 1/γ until the quadratic model holds.
    """

    def __init__(self, problem: Constrained, mu: float, gamma: float, continuation: Continuation | None = None) -> None:
        self.problem = problem
        rows, columns = problem.design.G.shape
        self._mu = mu
        self._gamma = gamma
        self._continuation = continuation
        self._scale = CONSTRAINT_SCALE * math.sqrt(problem.design.lipschitz)
        self._like_x = aligned_zeros(9, columns)
        self._like_y = np.zeros((4, rows))
        self._theta = 1.0
        self._lipschitz = 1.0
        self._done = 0

    def advance(self, steps: int) -> None:
        """Take this many iterations. With continuation, a new round starts whenever the last one is complete."""
        plan = self._continuation
        if plan is None:
            self._advance_within_round(steps)
            return
        while steps > 0:
            done_in_round = self._done % plan.steps
            if self._done > 0 and done_in_round == 0:
                self._start_next_round(plan)
            count = min(steps, plan.steps - done_in_round)
            self._advance_within_round(count)
            steps -= count

    def _advance_within_round(self, steps: int) -> None:
        """Take this many iterations at the present smoothing μ and prox-centre."""
        problem = self.problem
        constants = _SdcoConstants(problem.design.r, self._scale, problem.weight, self._mu, self._gamma)
        self._theta, self._lipschitz = _advance(
            problem.design.packed, problem.y, constants, self._like_x, self._like_y, self._theta, self._lipschitz, steps
        )
        self._done += steps

    def _start_next_round(self, plan: Continuation) -> None:
        """Move the prox-centre to x, and lower the smoothing μ towards the plan's floor.

        The duals keep their momentum. Restarting it leaves the residual 1% above ε for thousands of steps.
        """
        self._like_x[CENTRE] = self._like_x[X]
        floor = min(plan.floor, self._mu)  # a μ that starts below the floor is not raised
        self._mu = max(self._mu * plan.factor, floor)
        self._lipschitz *= self._gamma  # within a round L only grows, so let it fall here

    def primal(self) -> Real:
        """Return x projected onto the cones, which it meets by itself only in the limit."""
        return project_onto_cones(self._like_x[X], 2, self.problem.design.r)

    def dual(self) -> Real:
        """Return a copy of the averaged multiplier z of the constraint ‖y − Gx‖ ≤ ε."""
        return np.array(self._like_y[Z_MEAN])


@kernel
def _advance(
    G: Matrix, y: Real, constants: _SdcoConstants, like_x: Real, like_y: Real, theta: float, lipschitz: float,
    steps: int,
) -> tuple[float, float]:  # fmt: skip
    """Take `steps` accelerated ascent steps on the multipliers z (of the fit) and w (of the cones).

    The gradient is taken at the mix of their mean and lead with the weight `theta`. `lipschitz` is the estimate L of
    the dual's curvature, which grows until a step is short enough. The rows of `like_x` and `like_y` hold the solver's
    vectors, and are updated in place. Returns the new θ and L.
    """
    r, c, epsilon, mu, gamma = constants
    centre, x, x_mix, error = like_x[CENTRE], like_x[X], like_x[X_MIX], like_y[ERROR]
    z_mean, z_lead, z_new = like_y[Z_MEAN], like_y[Z_LEAD], like_y[Z_NEW]
    w_mean, w_lead, w_new = like_x[W_MEAN], like_x[W_LEAD], like_x[W_NEW]
    correlation_mean = like_x[CORRELATION_MEAN]
    correlation_lead = like_x[CORRELATION_LEAD]
    correlation_new = like_x[CORRELATION_NEW]
    for _ in range(steps):
        _primal_point(centre, correlation_mean, correlation_lead, theta, mu, x_mix)
        misfit(G, y, x_mix, error)
        while True:
            step = 1 / (theta * lipschitz)
            _step_z(z_lead, error, step, epsilon, z_new)
            adjoint(G, z_new, correlation_new)
            _step_w(w_lead, x_mix, step, r, c, w_new, correlation_new)
            _primal_point(centre, correlation_mean, correlation_new, theta, mu, x)
            # The model holds if ⟨change of gradient, move⟩ ≤ L ‖move‖², a test that does not cancel.
            squared_move = _squared_distance(z_new, z_lead) + _squared_distance(w_new, w_lead)
            curvature = _dot_of_changes(x, x_mix, correlation_new, correlation_lead)
            is_too_long = curvature > theta * lipschitz * squared_move
            if not is_too_long or squared_move == 0:
                break
            lipschitz /= gamma
        _accept(z_new, theta, z_lead, z_mean)
        _accept(w_new, theta, w_lead, w_mean)
        _accept(correlation_new, theta, correlation_lead, correlation_mean)
        theta = 2 / (1 + math.sqrt(1 + 4 / (theta * theta)))
    return theta, lipschitz


@kernel
def _primal_point(centre: Real, mean: Real, lead: Real, theta: float, mu: float, out: Real) -> None:
    """Write to `out` the x that minimises ‖x‖₂,₁ + (μ/2) ‖x − centre‖² − ⟨g, x⟩, for g = (1 − θ) mean + θ lead.

    That is centre + g / μ with each group shrunk by 1 / μ. g is the duals' correlation Gᵀz − Cᵀw.
    """
    mean_weight = (1 - theta) / mu
    lead_weight = theta / mu
    for j in range(len(out)):
        out[j] = centre[j] + mean_weight * mean[j] + lead_weight * lead[j]
    s, p = halves(out)
    for i in range(len(s)):
        s[i], p[i] = shrink_group(s[i], p[i], 1 / mu)


@kernel
def _step_z(z: Real, error: Real, step: float, epsilon: float, out: Real) -> None:
    """Write to `out` the next multiplier of the constraint ‖y − Gx‖ ≤ ε, given `error` = Gx − y.

    It is z − step · error, with its norm shortened by step · ε, down to zero.
    """
    for row in range(len(z)):
        out[row] = z[row] - step * error[row]
    scale = 1 - step * epsilon / max(math.sqrt(dot(out, out)), step * epsilon)
    for row in range(len(z)):
        out[row] *= scale


@kernel
def _step_w(w: Real, x: Real, step: float, r: float, c: float, out: Real, correlation: Real) -> None:
    """Write the cones' next multipliers, max(w + step · Cx, 0), to `out`, and subtract Cᵀ out from `correlation`.

    For x = (s, p), Cx = c (p − rs, −p − rs) says how far each group is beyond its cone's upper and lower edge.
    """
    s, p = halves(x)
    upper, lower = halves(w)
    new_upper, new_lower = halves(out)
    correlation_s, correlation_p = halves(correlation)
    for i in range(len(s)):
        new_upper[i] = max(upper[i] + step * c * (p[i] - r * s[i]), 0.0)
        new_lower[i] = max(lower[i] - step * c * (p[i] + r * s[i]), 0.0)
    for i in range(len(s)):
        correlation_s[i] += c * r * (new_upper[i] + new_lower[i])
        correlation_p[i] -= c * (new_upper[i] - new_lower[i])


@summing_kernel
def _squared_distance(a: Real, b: Real) -> float:
    """Return ‖a − b‖²."""
    total = 0.0
    for j in range(len(a)):
        total += (a[j] - b[j]) * (a[j] - b[j])
    return total


@summing_kernel
def _dot_of_changes(a: Real, a_before: Real, b: Real, b_before: Real) -> float:
    """Return the inner product of a − a_before with b − b_before."""
    total = 0.0
    for j in range(len(a)):
        total += (a[j] - a_before[j]) * (b[j] - b_before[j])
    return total


@kernel
def _accept(new: Real, theta: float, lead: Real, mean: Real) -> None:
    """Accept a step: copy `new` to `lead`, and move the running `mean` the share θ of the way to it."""
    for j in range(len(new)):
        lead[j] = new[j]
        mean[j] += theta * (new[j] - mean[j])
