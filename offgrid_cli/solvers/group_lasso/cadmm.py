"""Consensus ADMM: the paper's Algorithm 1."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.operators import project_onto_cone, project_onto_cones, shrink_group
from offgrid_cli.solvers.group_lasso.problems import GroupLasso
from offgrid_cli.solvers.products import Matrix, adjoint, aligned_zeros, forward, halves, misfit, pack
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
        self.problem = problem
        gram = problem.design.gram
        self._small_inverse = pack(np.linalg.inv(gram + rho * np.eye(len(gram))))
        self._threshold = problem.weight / rho
        self._state = _AdmmState(*aligned_zeros(5, problem.design.G.shape[1]))

    def advance(self, steps: int) -> None:
        """Take this many iterations of consensus ADMM."""
        design = self.problem.design
        _advance(design.packed, self.problem.y, design.r, self._small_inverse, self._threshold, self._state, steps)

    def primal(self) -> Real:
        """Return the sparse copy z₂, projected onto the cones. x is sparse and feasible only in the limit."""
        return project_onto_cones(self._state.z2, 2, self.problem.design.r)


@kernel
def _advance(
    G: Matrix, y: Real, r: float, small_inverse: Matrix, threshold: float, state: _AdmmState, steps: int
) -> None:
    """Take `steps` iterations of consensus ADMM, updating `state` in place.

    Each takes three proximal maps, from v₁, v₂ and v₃: z₁ fits the data, z₂ is shrunk by `threshold` = η / ρ, and z₃
    lies in the cones of slope r. Their mean is the new x. `small_inverse` is (GGᵀ + ρI)⁻¹.
    """
    v1, v2, v3, z2, correction = state
    z3 = np.empty(len(v3))
    v2_s, v2_p = halves(v2)
    v3_s, v3_p = halves(v3)
    z2_s, z2_p = halves(z2)
    z3_s, z3_p = halves(z3)
    error = np.empty(len(y))
    solved = np.empty(len(y))
    for _ in range(steps):
        # Woodbury: z₁ = v₁ − Gᵀ (GGᵀ + ρI)⁻¹ (Gv₁ − y).
        misfit(G, y, v1, error)
        forward(small_inverse, error, solved)
        adjoint(G, solved, correction)
        for i in range(len(z2_s)):
            z2_s[i], z2_p[i] = shrink_group(v2_s[i], v2_p[i], threshold)
        for i in range(len(z3_s)):
            z3_s[i], z3_p[i] = project_onto_cone(v3_s[i], v3_p[i], r)
        for j in range(len(v1)):
            z1 = v1[j] - correction[j]
            # u_i += ρ (z_i − x⁺) moves v_i by 2x⁺ − x − z_i.
            reflected = (2 * (z1 + z2[j] + z3[j]) - (v1[j] + v2[j] + v3[j])) * (1 / 3)
            v1[j] += reflected - z1
            v2[j] += reflected - z2[j]
            v3[j] += reflected - z3[j]
