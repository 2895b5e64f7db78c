"""The paper's group lasso, solved exactly by an active-set method."""

from dataclasses import replace

from offgrid_cli.methods.base import ANY_DIRECTION
from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import ETA_HELP, OffGridMethod, OffGridOptions
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.group_lasso import active_set
from offgrid_cli.solvers.group_lasso.problems import GroupLasso, Solution


class ActiveSetOptions(OffGridOptions):
    eta: Positive | None = option(None, ETA_HELP)
    max_iter: Iterations = option(20_000, "Most rays to add.")
    tol: NonNegative = option(1e-8, "Stop at this relative duality gap; 0 goes on to rounding error.")


class ActiveSet(OffGridMethod[ActiveSetOptions]):
    """Minimises ½‖y − Gx‖² + η‖x‖₂,₁ over the cones |p_i| ≤ r s_i, exactly.

    Each step adds a ray of the cone whose optimality condition is violated most, and drops the rays whose weights reach
    zero. That is Goldfarb and Idnani's dual method. `OffGridMethod` defines the symbols.
    """

    title = "Active set"
    summary = "The exact optimum of the paper's group lasso, certified by its duality gap."
    options_type = ActiveSetOptions
    capabilities = replace(OffGridMethod.capabilities, spaces=ANY_DIRECTION)

    def problem(self, data: Measurement) -> GroupLasso:
        """Return the group lasso to solve: minimise ½‖y − Gx‖² + η‖x‖₂,₁, with G and y from `data`.

        The first term fits the covariance. The second term makes x sparse, and its weight η is the option `eta`.
        """
        return data.lasso(self.options.eta)

    def solve(self, problem: GroupLasso, data: Measurement, trace: bool) -> Solution:
        """Solve the group lasso by the active-set method, which adds one grid point's contribution at a time.

        It stops when the objective is proved to be within the share `tol` of the optimum. `trace` is ignored.
        """
        return active_set.solve(problem, self.options.max_iter, self.options.tol)
