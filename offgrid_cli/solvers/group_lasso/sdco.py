"""Smoothed dual conic optimisation (Becker, Candès and Grant 2011): the paper's Algorithms 4 and 5."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_cones, shrink_group
from offgrid_cli.solvers.group_lasso.problems import Constrained
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, dot, misfit, powers_and_offsets
from offgrid_cli.types import Real

# c / ‖G‖, where the cones are written as Cx ≤ 0 with C x = c (p − rs, −p − rs). Any c > 0 gives the same set. But w
# shares its step with z, so it barely moves unless c is a fair part of ‖G‖, while a large c shortens that step.
CONSTRAINT_SCALE = 0.3

# The solver's vectors are the rows of two arrays, because passing thirteen arrays to a kernel is measurably slower.
# Each dual has a MEAN, which converges; a LEAD, which takes the long steps; and a NEW candidate for the next lead.
# The CORRELATION Gᵀz − Cᵀw is linear in the duals, so it is kept and mixed in the same way.
# The rows of `x_sized`, each as long as x. CENTRE is the point x₀ towards which the smoothing pulls x (the
# prox-centre), and X_MIX is x at the mix of the duals' mean and lead.
CENTRE_ROW, X_ROW, W_MEAN_ROW, W_LEAD_ROW, CORRELATION_MEAN_ROW, CORRELATION_LEAD_ROW = range(6)
X_MIX_ROW, W_NEW_ROW, CORRELATION_NEW_ROW = range(6, 9)
# The rows of `y_sized`, each as long as y. ERROR is Gx − y at X_MIX.
Z_MEAN_ROW, Z_LEAD_ROW, Z_NEW_ROW, ERROR_ROW = range(4)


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
        """Start with x and all the multipliers of the constraints at zero.

        `mu` is the weight of the smoothing term (μ/2) ‖x − x₀‖², and `gamma` is the factor that shortens a step that is
        too long. `continuation` is the plan for lowering μ, or None to keep μ fixed.
        """
        self.problem = problem
        rows, columns = problem.design.G.shape
        self._mu = mu
        self._gamma = gamma
        self._continuation = continuation
        # The constraints of the cones are scaled by a share of ‖G‖. `design.lipschitz` is ‖G‖².
        self._scale = CONSTRAINT_SCALE * math.sqrt(problem.design.lipschitz)
        # The solver's vectors are the rows of these two arrays, which the constants that end in _ROW name.
        self._x_sized = aligned_zeros(9, columns)  # x, x₀, the multipliers w of the cones, and their work space
        self._y_sized = np.zeros((4, rows))  # the multipliers z of the fit, and the error Gx − y
        self._theta = 1.0  # The weight of the newest step in the running mean. It falls as the iterations go on.
        self._lipschitz = 1.0  # One over the step size. The line search adapts it.
        self._done = 0  # iterations

    def advance(self, steps: int) -> None:
        """Take this many more iterations, which update the solver's state.

        With continuation, the iterations are grouped into rounds of equal length. The smoothing is lowered between
        rounds.
        """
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
        """Take this many iterations without changing the smoothing term (μ/2) ‖x − x₀‖²."""
        problem = self.problem
        constants = _SdcoConstants(problem.design.r, self._scale, problem.weight, self._mu, self._gamma)
        self._theta, self._lipschitz = _advance(
            problem.design.packed,
            problem.y,
            constants,
            self._x_sized,
            self._y_sized,
            self._theta,
            self._lipschitz,
            steps,
        )
        self._done += steps

    def _start_next_round(self, plan: Continuation) -> None:
        """Reduce the bias of the smoothing term (μ/2) ‖x − x₀‖²: move its centre x₀ to the current x, and lower μ.

        The multipliers keep their momentum. Restarting the momentum would leave the residual 1% above its limit ε for
        thousands of steps.
        """
        self._x_sized[CENTRE_ROW] = self._x_sized[X_ROW]
        floor = min(plan.floor, self._mu)  # a μ that starts below the floor is not raised
        self._mu = max(self._mu * plan.factor, floor)
        self._lipschitz *= self._gamma  # Within a round this curvature estimate only grows, so let it fall here.

    def primal(self) -> Real:
        """Return the current answer: x, moved to the nearest point that meets the constraints |p_i| ≤ r s_i.

        The solver's own x meets those constraints only at convergence.
        """
        return project_onto_cones(self._x_sized[X_ROW], 2, self.problem.design.r)

    def dual(self) -> Real:
        """Return a copy of the averaged multiplier of ‖y − Gx‖ ≤ ε, which gives a lower bound on the optimum."""
        return np.array(self._y_sized[Z_MEAN_ROW])


@kernel
def _advance(
    G: Matrix, y: Real, constants: _SdcoConstants, x_sized: Real, y_sized: Real, theta: float, lipschitz: float,
    steps: int,
) -> tuple[float, float]:  # fmt: skip
    """Take `steps` iterations of SDCO, which searches for the Lagrange multipliers of the constraints.

    z is the multiplier of ‖y − Gx‖ ≤ ε, and w holds those of the cones |p_i| ≤ r s_i. For given multipliers, the best x
    has a closed form. An iteration finds that x, and then moves the multipliers according to how far x violates the
    constraints. That is a gradient step up the dual objective.

    For speed, each multiplier has two versions: a lead that takes long steps, and a running mean of the leads. The
    gradient is taken at (1 − θ) mean + θ lead. `lipschitz` is an estimate L of the dual objective's curvature. L is
    raised, which shortens the step, until the curvature met along the step is at most L.

    The solver's vectors are the rows of `x_sized` and `y_sized`, and are updated in place. Returns the new θ and L.
    """
    r, c, epsilon, mu, gamma = constants
    centre, x, x_mix, error = x_sized[CENTRE_ROW], x_sized[X_ROW], x_sized[X_MIX_ROW], y_sized[ERROR_ROW]
    z_mean, z_lead, z_new = y_sized[Z_MEAN_ROW], y_sized[Z_LEAD_ROW], y_sized[Z_NEW_ROW]
    w_mean, w_lead, w_new = x_sized[W_MEAN_ROW], x_sized[W_LEAD_ROW], x_sized[W_NEW_ROW]
    correlation_mean = x_sized[CORRELATION_MEAN_ROW]
    correlation_lead = x_sized[CORRELATION_LEAD_ROW]
    correlation_new = x_sized[CORRELATION_NEW_ROW]
    for _ in range(steps):
        _primal_point(centre, correlation_mean, correlation_lead, theta, mu, x_mix)
        misfit(G, y, x_mix, error)
        while True:
            step = 1 / (theta * lipschitz)
            _step_fit_multiplier(z_lead, error, step, epsilon, z_new)
            adjoint(G, z_new, correlation_new)
            _step_cone_multipliers(w_lead, x_mix, step, r, c, w_new, correlation_new)
            _primal_point(centre, correlation_mean, correlation_new, theta, mu, x)
            # The step is short enough if ⟨change of gradient, move⟩ ≤ L ‖move‖². Unlike a comparison of two nearly
            # equal objectives, this test loses no digits.
            squared_move = _squared_distance(z_new, z_lead) + _squared_distance(w_new, w_lead)
            curvature = _dot_of_changes(x, x_mix, correlation_new, correlation_lead)
            is_too_long = curvature > theta * lipschitz * squared_move
            if not is_too_long or squared_move == 0:
                break
            lipschitz /= gamma
        _accept(z_new, theta, z_lead, z_mean)
        _accept(w_new, theta, w_lead, w_mean)
        _accept(correlation_new, theta, correlation_lead, correlation_mean)
        theta = 2 / (1 + math.sqrt(1 + 4 / (theta * theta)))  # θ falls about as 2 / k at iteration k.
    return theta, lipschitz


@kernel
def _primal_point(centre: Real, mean: Real, lead: Real, theta: float, mu: float, out: Real) -> None:
    """Write to `out` the best x for given multipliers of the constraints.

    The multipliers act on x through one vector, g = (1 − θ) mean + θ lead. The best x minimises ‖x‖₂,₁ + (μ/2) ‖x −
    centre‖² − ⟨g, x⟩. It is centre + g / μ, with each grid point's pair (s, p) shortened by 1 / μ. Short pairs become
    zero, which makes x sparse.
    """
    mean_weight = (1 - theta) / mu
    lead_weight = theta / mu
    for j in range(len(out)):
        out[j] = centre[j] + mean_weight * mean[j] + lead_weight * lead[j]
    s, p = powers_and_offsets(out)
    for i in range(len(s)):
        s[i], p[i] = shrink_group(s[i], p[i], 1 / mu)


@kernel
def _step_fit_multiplier(z: Real, error: Real, step: float, epsilon: float, out: Real) -> None:
    """Write to `out` the next Lagrange multiplier z of the constraint ‖y − Gx‖ ≤ ε, given `error` = Gx − y.

    z moves along the residual y − Gx, so that it pulls x towards a better fit. Its length is then reduced by step · ε,
    but not below zero. So z grows only while the residual is larger than ε.
    """
    for row in range(len(z)):
        out[row] = z[row] - step * error[row]
    scale = 1 - step * epsilon / max(math.sqrt(dot(out, out)), step * epsilon)
    for row in range(len(z)):
        out[row] *= scale


@kernel
def _step_cone_multipliers(w: Real, x: Real, step: float, r: float, c: float, out: Real, correlation: Real) -> None:
    """Write to `out` the next Lagrange multipliers of the constraints |p_i| ≤ r s_i, for x = (s, p).

    Cx = c (p − rs, −p − rs) says how far each grid point is beyond the upper and the lower limit. The next multipliers
    are max(w + step · Cx, 0), so a multiplier grows while its limit is violated. Their effect on x, Cᵀ `out`, is
    subtracted from `correlation` in place.
    """
    s, p = powers_and_offsets(x)
    upper, lower = powers_and_offsets(w)
    new_upper, new_lower = powers_and_offsets(out)
    correlation_s, correlation_p = powers_and_offsets(correlation)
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
