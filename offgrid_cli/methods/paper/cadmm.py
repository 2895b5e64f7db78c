from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import LassoOptions, OffGridMethod
from offgrid_cli.options import Positive, option
from offgrid_cli.solvers.group_lasso.cadmm import ConsensusAdmm
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import GroupLasso, Solution


class CadmmOptions(LassoOptions):
    rho: Positive = option(1.0, "ADMM's penalty ρ. 10 converges much faster.")


class Cadmm(OffGridMethod[CadmmOptions]):
    title = "C-ADMM"
    summary = "Consensus ADMM on the group lasso (the paper's Algorithm 1)."
    options_type = CadmmOptions

    def problem(self, data: Measurement) -> GroupLasso:
        return data.lasso(self.options.eta)

    def solve(self, problem: GroupLasso, data: Measurement, trace: bool) -> Solution:
        options = self.options
        return iterate(ConsensusAdmm(problem, options.rho), options.max_iter, options.tol, trace)
