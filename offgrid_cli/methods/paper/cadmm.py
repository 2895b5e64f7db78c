"""The paper's group lasso, solved by consensus ADMM."""

from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import LassoOptions, OffGridMethod
from offgrid_cli.options import Positive, option
from offgrid_cli.solvers.group_lasso.cadmm import ConsensusAdmm
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import GroupLasso, Solution


class CadmmOptions(LassoOptions):
    rho: Positive = option(1.0, "ADMM's penalty ρ. 10 converges much faster.")


class Cadmm(OffGridMethod[CadmmOptions]):
    """Minimises ½‖y − Gx‖² + η‖x‖₂,₁ over the cones |p_i| ≤ r s_i, by the paper's Algorithm 1.

    The fit, the penalty and the cones each get a copy of x, and the alternating direction method of multipliers (ADMM)
    makes the copies agree. `OffGridMethod` defines the symbols.
    """

    title = "C-ADMM"
    summary = "Consensus ADMM on the group lasso (the paper's Algorithm 1)."
    options_type = CadmmOptions

    def problem(self, data: Measurement) -> GroupLasso:
        """Return the group lasso to solve: minimise ½‖y − Gx‖² + η‖x‖₂,₁, with G and y from `data`.

        The first term fits the covariance. The second term makes x sparse, and its weight η is the option `eta`.
        """
        return data.lasso(self.options.eta)

    def solve(self, problem: GroupLasso, data: Measurement, trace: bool) -> Solution:
        """Solve the group lasso by consensus ADMM, which treats the fit, the penalty and the constraints separately.

        The solver stops when its relative duality gap (a bound on the distance from the optimum) is at most `tol`, when
        x stops moving, or after `max_iter` iterations. With `trace`, it also records answers along the way.
        """
        options = self.options
        solver = ConsensusAdmm(problem, options.rho)
        return iterate(solver, options.max_iter, options.tol, trace)
