from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import LassoOptions, OffGridMethod
from offgrid_cli.options import Positive, option
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.mlfbf import ForwardBackwardForward
from offgrid_cli.solvers.group_lasso.problems import GroupLasso, Solution


class MlfbfOptions(LassoOptions):
    coupling: Positive = option(0.01, "Size of the linear operator, as a fraction of ‖G‖².")


class Mlfbf(OffGridMethod[MlfbfOptions]):
    title = "M+LFBF"
    summary = "Primal-dual forward-backward-forward splitting on the group lasso (Combettes and Pesquet 2012)."
    options_type = MlfbfOptions

    def problem(self, data: Measurement) -> GroupLasso:
        return data.lasso(self.options.eta)

    def solve(self, problem: GroupLasso, data: Measurement, trace: bool) -> Solution:
        options = self.options
        solver = ForwardBackwardForward(problem, options.coupling)
        return iterate(solver, options.max_iter, options.tol, trace)
