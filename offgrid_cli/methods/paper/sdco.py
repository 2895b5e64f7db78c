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
    title = "SDCO"
    summary = "Smoothed dual conic optimisation of ‖x‖₂,₁ with ‖y − Gx‖ ≤ ε (Algorithm 4)."
    options_type = SdcoOptions

    def continuation(self) -> Continuation | None:
        return None

    def problem(self, data: Measurement) -> Constrained:
        return data.constrained(self.options.epsilon)

    def solve(self, problem: Constrained, data: Measurement, trace: bool) -> Solution:
        options = self.options
        # On an infeasible problem the dual just drifts away, which looks like slow convergence.
        reachable = smallest_residual(data.design, data.y, enough=problem.weight)
        if reachable > problem.weight * (1 + 1e-9):
            nothing, unknown = np.zeros(2 * data.grid.N), Certificate(math.nan, math.nan, math.nan)
            message = f"no x has a residual within ε: raise `epsilon` to {1.01 * reachable * data.unit:.3g} or more"
            return Solution(nothing, Status.INFEASIBLE, 0, unknown, message=message)
        solver = SmoothedDualConic(problem, options.mu, options.gamma, self.continuation())
        return iterate(solver, options.max_iter, options.tol, trace)


class SdcoCt(Sdco[SdcoCtOptions]):
    title = "SDCO-Ct"
    summary = "SDCO with continuation: μ falls and the prox-centre moves (Algorithm 5)."
    options_type = SdcoCtOptions

    def continuation(self) -> Continuation:
        return Continuation(self.options.round_iter, self.options.alpha, self.options.mu_min)
