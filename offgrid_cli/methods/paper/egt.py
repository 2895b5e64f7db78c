import math
from typing import Literal

from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import FirstOrderOptions, OffGridMethod
from offgrid_cli.options import Iterations, Positive, option
from offgrid_cli.solvers.group_lasso.egt import ExcessiveGap
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import Solution, SquareRootLasso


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

    def problem(self, data: Measurement) -> SquareRootLasso:
        return data.square_root_lasso(self.options.eta)

    def solve(self, problem: SquareRootLasso, data: Measurement, trace: bool) -> Solution:
        options = self.options
        # Atoms never cancel, so ‖x‖ is at most about ‖y‖ over an atom's norm.
        radius = max(math.sqrt(data.y[:-1] @ data.y[:-1]) / data.atom_norm, 1e-12)
        solver = ExcessiveGap(problem, options.reformulation == "l1", radius)
        return iterate(solver, options.max_iter, options.tol, trace)
