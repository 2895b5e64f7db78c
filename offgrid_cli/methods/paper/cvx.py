"""Any of the paper's three problems, solved by CVXPY."""

from dataclasses import replace
from typing import Literal, Self

from pydantic import model_validator

from offgrid_cli.methods.base import ANY_DIRECTION
from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import EPSILON_HELP, OffGridMethod, OffGridOptions
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.group_lasso.problems import Problem, Solution


class CvxOptions(OffGridOptions):
    problem: Literal["lasso", "sqrt", "constrained"] = option(
        "lasso", "The group lasso, EGT's square-root problem, or SDCO's constrained one."
    )
    eta: Positive | None = option(None, "Weight of the penalty, as in `cadmm` (lasso) or `egt` (sqrt).")
    epsilon: Positive | None = option(None, EPSILON_HELP)
    max_iter: Iterations = option(200, "Most interior-point iterations.")
    tol: NonNegative = option(1e-8, "Clarabel's relative gap tolerance.")

    @model_validator(mode="after")
    def _check_weight_suits_problem(self) -> Self:
        """Refuse an `eta` or an `epsilon` that the chosen problem does not have."""
        if self.problem == "constrained" and self.eta is not None:
            raise ValueError("the constrained problem has no `eta`. Set `epsilon` instead")
        if self.problem != "constrained" and self.epsilon is not None:
            raise ValueError("`epsilon` belongs to the constrained problem. Add `problem: constrained`")
        return self


class Cvx(OffGridMethod[CvxOptions]):
    """Solves one of the paper's problems over the cones |p_i| ≤ r s_i, with a general interior-point solver.

    - `lasso` minimises ½‖y − Gx‖² + η‖x‖₂,₁.
    - `sqrt` minimises ‖y − Gx‖ + η‖x‖₂,₁.
    - `constrained` minimises ‖x‖₂,₁ subject to ‖y − Gx‖ ≤ ε.

    `OffGridMethod` defines the symbols.
    """

    title = "CVX"
    summary = "Any of the three problems by an interior-point method: CVXPY with Clarabel."
    options_type = CvxOptions
    capabilities = replace(OffGridMethod.capabilities, spaces=ANY_DIRECTION)

    def problem(self, data: Measurement) -> Problem:
        """Return the problem that the option `problem` names, for these data."""
        options = self.options
        if options.problem == "constrained":
            return data.constrained(options.epsilon)
        if options.problem == "sqrt":
            return data.square_root_lasso(options.eta)
        return data.lasso(options.eta)

    def solve(self, problem: Problem, data: Measurement, trace: bool) -> Solution:
        """Solve the problem with Clarabel, a general convex solver that CVXPY calls. `trace` is ignored."""
        from offgrid_cli.solvers.group_lasso import interior_point  # CVXPY takes a second to import

        return interior_point.solve(problem, self.options.max_iter, self.options.tol)
