"""The square-root group lasso, solved by the excessive gap technique (EGT)."""

import math
from typing import Literal

from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import FirstOrderOptions, OffGridMethod
from offgrid_cli.options import Iterations, Positive, option
from offgrid_cli.solvers.group_lasso.egt import ExcessiveGap
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import Solution, SquareRootLasso

TINY_RADIUS = 1e-12  # The solver divides by the bound on ‖x‖, so that must not be zero.


class EgtOptions(FirstOrderOptions):
    max_iter: Iterations = option(3000, "Most iterations.")
    eta: Positive | None = option(
        None, "Weight in ‖y − Gx‖ + η‖x‖₂,₁, a pure number. Default: tr(R̂) / √T over the expected residual."
    )
    reformulation: Literal["l1", "l2"] = option("l1", "The penalty's dual norm. Only l2 reaches the optimum.")


class Egt(OffGridMethod[EgtOptions]):
    """Minimises ‖y − Gx‖ + η‖x‖₂,₁ over the cones |p_i| ≤ r s_i, by the paper's Algorithm 3.

    The primal and the dual problem are both smoothed, and the two amounts of smoothing shrink in turn (Nesterov 2005).
    `OffGridMethod` defines the symbols.
    """

    title = "EGT"
    summary = "The excessive gap technique on the square-root group lasso (Algorithm 3)."
    options_type = EgtOptions

    def problem(self, data: Measurement) -> SquareRootLasso:
        """Return the square-root group lasso to solve: minimise ‖y − Gx‖ + η‖x‖₂,₁, with G and y from `data`.

        The first term fits the covariance. The second term makes x sparse, and its weight η is the option `eta`.
        """
        return data.square_root_lasso(self.options.eta)

    def solve(self, problem: SquareRootLasso, data: Measurement, trace: bool) -> Solution:
        """Solve the square-root group lasso by the excessive gap technique, which smooths it less at each step.

        The solver stops when its relative duality gap (a bound on the distance from the optimum) is at most `tol`, when
        x stops moving, or after `max_iter` iterations. With `trace`, it also records answers along the way.
        """
        options = self.options
        # The solver needs a bound on ‖x‖. The grid points' columns of G (the atoms) never cancel each other, so ‖x‖ is
        # at most about ‖y‖ divided by the norm of one atom.
        y_in_range = data.y[:-1]  # The last entry is the part of y that no x can fit.
        radius = max(math.sqrt(y_in_range @ y_in_range) / data.atom_norm, TINY_RADIUS)
        solver = ExcessiveGap(problem, options.reformulation == "l1", radius)
        return iterate(solver, options.max_iter, options.tol, trace)
