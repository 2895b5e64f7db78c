"""The paper's constrained problem, solved by smoothed dual conic optimisation (SDCO)."""

import math
from typing import TypeVar

import numpy as np

from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import EPSILON_HELP, FirstOrderOptions, OffGridMethod
from offgrid_cli.options import Fraction, Iterations, Positive, option
from offgrid_cli.solvers.group_lasso.active_set import smallest_residual
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import Certificate, Constrained, Solution
from offgrid_cli.solvers.group_lasso.sdco import Continuation, SmoothedDualConic
from offgrid_cli.types import Status

FEASIBILITY_TOLERANCE = 1e-9  # The smallest residual may exceed ε by this share, which allows for rounding.
SUGGESTION_MARGIN = 1.01  # A suggested ε is this much larger than needed, so that it still works in three digits.


class SdcoOptions(FirstOrderOptions):
    epsilon: Positive | None = option(None, EPSILON_HELP)
    mu: Positive = option(1.0, "Smoothing μ, for data scaled to a sensor power of 1.")
    gamma: float = option(0.5, "The line search divides L by γ.", ge=0.01, le=0.99)


class SdcoCtOptions(SdcoOptions):
    round_iter: Iterations = option(200, "Iterations in each round of continuation.")
    alpha: Fraction = option(0.5, "Factor α on μ after each round.")
    mu_min: Positive = option(0.01, "μ stops falling here; the moving centre removes the rest of the bias.")


OptionsT = TypeVar("OptionsT", bound=SdcoOptions)


class Sdco(OffGridMethod[OptionsT]):
    """Minimises ‖x‖₂,₁ subject to ‖y − Gx‖ ≤ ε and the cones |p_i| ≤ r s_i, by the paper's Algorithm 4.

    The term (μ/2)‖x − x₀‖² is added to the objective. That makes the dual problem smooth, and an accelerated gradient
    method solves it (Becker, Candès and Grant 2011). `OffGridMethod` defines the other symbols.
    """

    title = "SDCO"
    summary = "Smoothed dual conic optimisation of ‖x‖₂,₁ with ‖y − Gx‖ ≤ ε (Algorithm 4)."
    options_type = SdcoOptions

    def continuation(self) -> Continuation | None:
        """Return None, which tells the solver to keep its smoothing μ fixed. A subclass returns a plan to lower μ."""
        return None

    def problem(self, data: Measurement) -> Constrained:
        """Return the problem to solve: minimise the sparsity penalty ‖x‖₂,₁ subject to ‖y − Gx‖ ≤ ε.

        G and y come from `data`, and the limit ε on the residual is the option `epsilon`.
        """
        return data.constrained(self.options.epsilon)

    def solve(self, problem: Constrained, data: Measurement, trace: bool) -> Solution:
        """Find the sparsest x with ‖y − Gx‖ ≤ ε by smoothed dual conic optimisation, or report that no x fits so well.

        The solver stops when its relative duality gap (a bound on the distance from the optimum) is at most `tol`, when
        x stops moving, or after `max_iter` iterations. With `trace`, it also records answers along the way.
        """
        options = self.options
        # Check first that some x meets the limit. Otherwise the solver's multipliers would grow without end, which
        # looks like slow convergence.
        epsilon = problem.weight
        least_residual = smallest_residual(data.design, data.y, enough=epsilon)
        if least_residual > epsilon * (1 + FEASIBILITY_TOLERANCE):
            return _infeasible_solution(data, least_residual)
        solver = SmoothedDualConic(problem, options.mu, options.gamma, self.continuation())
        return iterate(solver, options.max_iter, options.tol, trace)


class SdcoCt(Sdco[SdcoCtOptions]):
    """`Sdco` with continuation, which is the paper's Algorithm 5.

    It minimises ‖x‖₂,₁ + (μ/2)‖x − x₀‖² in rounds. After each round μ is multiplied by α and x₀ moves to the current x,
    so that the bias of the added term fades.
    """

    title = "SDCO-Ct"
    summary = "SDCO with continuation: μ falls and the prox-centre moves (Algorithm 5)."
    options_type = SdcoCtOptions

    def continuation(self) -> Continuation:
        """Return the plan for lowering the smoothing μ: by the factor `alpha` every `round_iter` iterations.

        μ stops falling at `mu_min`. A large μ makes the solver quick but biases its answer, so μ starts large.
        """
        return Continuation(self.options.round_iter, self.options.alpha, self.options.mu_min)


def _infeasible_solution(data: Measurement, least_residual: float) -> Solution:
    """Return x = 0 with the status `infeasible`, and a message that suggests an ε above the least possible residual."""
    suggested_epsilon = SUGGESTION_MARGIN * least_residual * data.unit
    message = f"no x has a residual within ε: raise `epsilon` to {suggested_epsilon:.3g} or more"
    no_certificate = Certificate(math.nan, math.nan, math.nan)
    return Solution(np.zeros(2 * data.grid.N), Status.INFEASIBLE, 0, no_certificate, message=message)
