"""Consensus ADMM: the paper's Algorithm 1."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_cone, project_onto_cones, shrink_group
from offgrid_cli.solvers.group_lasso.problems import GroupLasso
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, forward, misfit, pack, powers_and_offsets
from offgrid_cli.types import Real


class _AdmmState(NamedTuple):
    """The vectors that consensus ADMM keeps, each as long as x."""

    v1: Real
    v2: Real
    v3: Real
    z2: Real
    correction: Real  # work space for v₁ − z₁


class ConsensusAdmm(Iteration):
    """Three copies of x are made to agree: z₁ fits the data, z₂ is sparse and z₃ lies in the cones.

    The state is v_i = x − u_i/ρ, the point at which z_i's proximal map is taken. The multipliers u_i sum
    to zero after every step, so x is the mean of the v_i and needs no storage.
    """

    def __init__(self, problem: GroupLasso, rho: float) -> None:
        """Start at x = 0, and invert the small matrix GGᵀ + ρI once for all iterations.

        `rho` (ρ) says how strongly the solver's three copies of x are pulled towards each other.
        """
        self.problem = problem
        gram = problem.design.gram
        self._small_inverse = pack(np.linalg.inv(gram + rho * np.eye(len(gram))))
        self._threshold = problem.weight / rho
        self._state = _AdmmState(*aligned_zeros(5, problem.design.G.shape[1]))

    def advance(self, steps: int) -> None:
        """Take this many more iterations of consensus ADMM, which update the solver's state."""
        design = self.problem.design
        _advance(design.packed, self.problem.y, design.r, self._small_inverse, self._threshold, self._state, steps)

    def primal(self) -> Real:
        """Return the current answer: the solver's sparse copy z₂ of x, moved to the nearest point that is allowed.

        The allowed points form the cones |p_i| ≤ r s_i. The mean of the solver's copies is not returned, because it
        becomes sparse and allowed only at convergence.
        """
        return project_onto_cones(self._state.z2, 2, self.problem.design.r)


@kernel
def _advance(
    G: Matrix, y: Real, r: float, small_inverse: Matrix, threshold: float, state: _AdmmState, steps: int
) -> None:
    """Take `steps` iterations of consensus ADMM on the group lasso, updating `state` in place.

    The problem has three demands, and each is easy to meet alone. So each demand gets its own copy z_i of x, which is
    found near a point v_i. z₁ is v₁ moved towards a better fit of Gx to y. z₂ is v₂ made sparse, by shortening each
    grid point's (s, p) by `threshold`. z₃ is v₃ with each (s, p) moved into the cone |p| ≤ r s, which keeps a source's
    offset p / s within r of its grid point.

    The mean of the three copies is the new x. Each v_i is then corrected for its copy's disagreement with x, so that
    the copies come to agree. `small_inverse` is (GGᵀ + ρI)⁻¹, where ρ is the weight on that agreement.
    """
    v1, v2, v3, z2, correction = state
    z3 = np.empty(len(v3))
    v2_s, v2_p = powers_and_offsets(v2)
    v3_s, v3_p = powers_and_offsets(v3)
    z2_s, z2_p = powers_and_offsets(z2)
    z3_s, z3_p = powers_and_offsets(z3)
    error = np.empty(len(y))
    solved = np.empty(len(y))
    for _ in range(steps):
        # By Woodbury's identity, z₁ = v₁ − Gᵀ (GGᵀ + ρI)⁻¹ (Gv₁ − y).
        misfit(G, y, v1, error)
        forward(small_inverse, error, solved)
        adjoint(G, solved, correction)
        for i in range(len(z2_s)):
            z2_s[i], z2_p[i] = shrink_group(v2_s[i], v2_p[i], threshold)
        for i in range(len(z3_s)):
            z3_s[i], z3_p[i] = project_onto_cone(v3_s[i], v3_p[i], r)
        for j in range(len(v1)):
            z1 = v1[j] - correction[j]
            # ADMM's update moves v_i by 2 x_new − x_old − z_i. x_new is the mean of the z_i, and x_old that of the v_i.
            reflected = (2 * (z1 + z2[j] + z3[j]) - (v1[j] + v2[j] + v3[j])) * (1 / 3)
            v1[j] += reflected - z1
            v2[j] += reflected - z2[j]
            v3[j] += reflected - z3[j]
