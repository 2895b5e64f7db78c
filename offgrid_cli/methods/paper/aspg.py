from typing import ClassVar

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import LassoOptions, OffGridMethod
from offgrid_cli.options import Iterations, Positive, option
from offgrid_cli.solvers.group_lasso.aspg import SmoothedGradient
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import GroupLasso, Solution


class AspgOptions(LassoOptions):
    mu: Positive = option(1e-8, "Smoothing μ, for data scaled to a sensor power of 1.")
    gamma: float = option(0.5, "Factor γ by which the line search shrinks the step.", gt=0, le=0.99)
    step: Positive = option(1.0, "First step α.")


class AspgL1Options(AspgOptions):
    max_iter: Iterations = option(500, "Most iterations. Many more do harm: the iterates begin to chatter.")


class AspgL2(OffGridMethod[AspgOptions]):
    title = "ASPG-L2"
    summary = "Accelerated gradient on the group lasso, smoothed by the ℓ2 dual norm (Algorithm 2)."
    limits = OffGridMethod.limits + " Very slow at the paper's μ; 1e-4 is better."
    options_type: ClassVar[type[Options]] = AspgOptions
    l1: ClassVar[bool] = False

    def problem(self, data: Measurement) -> GroupLasso:
        return data.lasso(self.options.eta)

    def solve(self, problem: GroupLasso, data: Measurement, trace: bool) -> Solution:
        options = self.options
        solver = SmoothedGradient(problem, self.l1, options.mu, options.gamma, options.step)
        return iterate(solver, options.max_iter, options.tol, trace)


class AspgL1(AspgL2):
    title = "ASPG-L1"
    summary = "Accelerated gradient on the group lasso, smoothed by the ℓ1 dual norm (Algorithm 2)."
    limits = OffGridMethod.limits + " Levels off about 2% above the optimum."
    options_type = AspgL1Options
    l1 = True
