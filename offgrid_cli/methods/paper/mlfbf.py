from offgrid_cli.methods.paper.off_grid import LassoOptions, Measurement, OffGridMethod
from offgrid_cli.options import Positive, option
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.mlfbf import ForwardBackwardForward
from offgrid_cli.solvers.group_lasso.problems import Problem, Solution


class MlfbfOptions(LassoOptions):
    coupling: Positive = option(0.01, "Size of the linear operator, as a fraction of ‖G‖².")


class Mlfbf(OffGridMethod[MlfbfOptions]):
    title = "M+LFBF"
    summary = "Primal-dual forward-backward-forward splitting on the group lasso (Combettes and Pesquet 2012)."
    options_type = MlfbfOptions

    def solve(self, data: Measurement, trace: bool) -> tuple[Problem, Solution]:
        options = self.options
        problem = data.lasso(options.eta)
        solver = ForwardBackwardForward(problem, options.coupling)
        return problem, iterate(solver, options.max_iter, options.tol, trace)
