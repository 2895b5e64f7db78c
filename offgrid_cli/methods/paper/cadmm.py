from offgrid_cli.methods.paper.off_grid import LassoOptions, Measurement, OffGridMethod
from offgrid_cli.options import Positive, option
from offgrid_cli.solvers.group_lasso.cadmm import ConsensusAdmm
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import Problem, Solution


class CadmmOptions(LassoOptions):
    rho: Positive = option(1.0, "ADMM's penalty ρ. 10 converges much faster.")


class Cadmm(OffGridMethod[CadmmOptions]):
    title = "C-ADMM"
    summary = "Consensus ADMM on the group lasso (the paper's Algorithm 1)."
    options_type = CadmmOptions

    def solve(self, data: Measurement, trace: bool) -> tuple[Problem, Solution]:
        options = self.options
        problem = data.lasso(options.eta)
        return problem, iterate(ConsensusAdmm(problem, options.rho), options.max_iter, options.tol, trace)
