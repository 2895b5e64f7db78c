import math
from typing import Literal

from offgrid_cli.methods.paper.off_grid import FirstOrderOptions, Measurement, OffGridMethod
from offgrid_cli.options import Iterations, Positive, option
from offgrid_cli.solvers.group_lasso.egt import ExcessiveGap
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import Problem, Solution


class EgtOptions(FirstOrderOptions):
    max_iter: Iterations = option(3000, "Most iterations.")
    eta: Positive | None = option(
        None, "Weight in ‖y − Gx‖ + η‖x‖₂,₁, a pure number. Default: tr(R̂) / √T over the expected residual."
    )
    reformulation: Literal["l1", "l2"] = option("l1", "The penalty's dual norm. Only l2 reaches the optimum.")


class Egt(OffGridMethod[EgtOptions]):
    title = "EGT"
    summary = "The excessive gap technique on the square-root group lasso (Algorithm 3)."
    options_type = EgtOptions

    def solve(self, data: Measurement, trace: bool) -> tuple[Problem, Solution]:
        options = self.options
        problem = data.square_root_lasso(options.eta)
        # Each atom has norm M, and atoms never cancel, so ‖x‖ is at most about ‖y‖ / M.
        radius = max(math.sqrt(data.y[:-1] @ data.y[:-1]) / data.sensors, 1e-12)
        solver = ExcessiveGap(problem, options.reformulation == "l1", radius)
        return problem, iterate(solver, options.max_iter, options.tol, trace)
