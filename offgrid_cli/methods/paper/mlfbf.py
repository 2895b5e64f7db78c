"""The paper's group lasso, solved by forward-backward-forward splitting."""

from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import LassoOptions, OffGridMethod
from offgrid_cli.options import Positive, option
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.mlfbf import ForwardBackwardForward
from offgrid_cli.solvers.group_lasso.problems import GroupLasso, Solution


class MlfbfOptions(LassoOptions):
    coupling: Positive = option(0.01, "Size of the linear operator, as a fraction of ‖G‖².")


class Mlfbf(OffGridMethod[MlfbfOptions]):
    """Minimises ½‖y − Gx‖² + η‖x‖₂,₁ over the cones |p_i| ≤ r s_i, by the method of Combettes and Pesquet (2012).

    M+LFBF stands for "monotone + Lipschitz forward-backward-forward". Each iteration takes a gradient step, a proximal
    step and a second gradient step, on x and on a dual variable. `OffGridMethod` defines the symbols.
    """

    title = "M+LFBF"
    summary = "Primal-dual forward-backward-forward splitting on the group lasso (Combettes and Pesquet 2012)."
    options_type = MlfbfOptions

    def problem(self, data: Measurement) -> GroupLasso:
        """Return the group lasso to solve: minimise ½‖y − Gx‖² + η‖x‖₂,₁, with G and y from `data`.

        The first term fits the covariance. The second term makes x sparse, and its weight η is the option `eta`.
        """
        return data.lasso(self.options.eta)

    def solve(self, problem: GroupLasso, data: Measurement, trace: bool) -> Solution:
        """Solve the group lasso by forward-backward-forward splitting: a gradient step, a projection, a correction.

        The solver stops when its relative duality gap (a bound on the distance from the optimum) is at most `tol`, when
        x stops moving, or after `max_iter` iterations. With `trace`, it also records answers along the way.
        """
        options = self.options
        solver = ForwardBackwardForward(problem, options.coupling)
        return iterate(solver, options.max_iter, options.tol, trace)
