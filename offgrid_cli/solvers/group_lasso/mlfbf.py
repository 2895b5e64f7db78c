"""Monotone + Lipschitz forward-backward-forward (Combettes and Pesquet 2012; Komodakis and Pesquet 2015)."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_ball, project_onto_cone
from offgrid_cli.solvers.group_lasso.problems import GroupLasso
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, misfit, powers_and_offsets
from offgrid_cli.types import Real

# The step as a share of its limit. Convergence is proved for any share below 1, and longer steps go faster.
STEP_SHARE = 0.99


class _FbfState(NamedTuple):
    """The vectors that the forward-backward-forward method keeps, each as long as x."""

    x: Real
    v: Real
    p1: Real
    p2: Real
    gradient: Real  # work space


class ForwardBackwardForward(Iteration):
    """Primal-dual splitting of g(c x) + ½‖y − Gx‖² over the cones, where g = (η / c) ‖·‖₂,₁.

    x and v are the primal and dual iterates, and p₁ and p₂ their backward steps. The linear operator is
    c I with c = `coupling` · ‖G‖²: with c = 1 the step, which must be below 1 / (‖G‖² + c), barely moves v.
    """

    def __init__(self, problem: GroupLasso, coupling: float) -> None:
        """Start at x = 0, and choose a step size just below the largest for which the method is proved to converge.

        `coupling` says how strongly x and the dual variable act on each other, as a fraction of ‖G‖².
        """
        self.problem = problem
        self._scale = coupling * problem.design.lipschitz
        self._step = STEP_SHARE / (problem.design.lipschitz + self._scale)
        self._state = _FbfState(*aligned_zeros(5, problem.design.G.shape[1]))

    def advance(self, steps: int) -> None:
        """Take this many more forward-backward-forward iterations, which update the solver's state."""
        problem, design = self.problem, self.problem.design
        _advance(design.packed, problem.y, design.r, problem.weight, self._scale, self._step, self._state, steps)

    def primal(self) -> Real:
        """Return a copy of the current answer p₁, which is the iterate just after its projection.

        p₁ always meets the constraints on the powers and offsets. The solver's x, which is corrected afterwards, may
        not.
        """
        return np.array(self._state.p1)


@kernel
def _advance(G: Matrix, y: Real, r: float, eta: float, c: float, step: float, state: _FbfState, steps: int) -> None:
    """Take `steps` forward-backward-forward iterations on the group lasso of weight η, updating `state` in place.

    x is the solution, and the dual variable v pulls x towards zero in place of the penalty, which has no gradient at
    zero. The factor c says how strongly x and v act on each other. An iteration has three parts.

    Forward: x and v each take a gradient step. Backward: the results are moved to the nearest allowed points, p₁ and
    p₂. For x, each grid point's (s, p) must lie in the cone |p| ≤ r s. For v, each grid point's pair must have a norm
    of at most η / c. Forward again: p₁ and p₂ are corrected for the change in the gradients, which gives the next x and
    v.
    """
    x, v, p1, p2, gradient = state
    x_s, x_p = powers_and_offsets(x)
    v_s, v_p = powers_and_offsets(v)
    p1_s, p1_p = powers_and_offsets(p1)
    p2_s, p2_p = powers_and_offsets(p2)
    gradient_s, gradient_p = powers_and_offsets(gradient)
    x_error = np.empty(len(y))
    p1_error = np.empty(len(y))
    for _ in range(steps):
        misfit(G, y, x, x_error)
        adjoint(G, x_error, gradient)
        for i in range(len(x_s)):
            p1_s[i], p1_p[i] = project_onto_cone(
                x_s[i] - step * (gradient_s[i] + c * v_s[i]), x_p[i] - step * (gradient_p[i] + c * v_p[i]), r
            )
        for i in range(len(x_s)):
            p2_s[i], p2_p[i] = project_onto_ball(v_s[i] + step * c * x_s[i], v_p[i] + step * c * x_p[i], eta / c)
        # The second forward step needs only the change of the gradient from x to p₁.
        misfit(G, y, p1, p1_error)
        for row in range(len(y)):
            p1_error[row] -= x_error[row]
        adjoint(G, p1_error, gradient)
        for j in range(len(x)):
            new_x = p1[j] - step * (gradient[j] + c * (p2[j] - v[j]))
            new_v = p2[j] + step * c * (p1[j] - x[j])
            x[j] = new_x
            v[j] = new_v
