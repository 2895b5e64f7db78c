"""What the paper's methods share: from a covariance to a problem, and from its solution to angles."""

from abc import abstractmethod
from typing import Any, TypeVar

import numpy as np

from offgrid_cli.methods.base import AnyMethod, Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, TracePoint
from offgrid_cli.methods.paper.measurement import Measurement, Unweighted, Weighted
from offgrid_cli.methods.requirements import require_enough_lags, require_room_for_dictionary
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.group_lasso import active_set
from offgrid_cli.solvers.group_lasso.problems import Problem, Solution
from offgrid_cli.types import Status

GAP_HELP = "Stop at this relative duality gap; 0 runs every iteration."
ETA_HELP = "Weight of the penalty, in the data's units. Default: tr(R̂) / √T; if weighted, a pure number, 1 / √T."
EPSILON_HELP = "Largest residual norm, in the data's units unless weighted. Default: the expected residual."


class OffGridOptions(Options):
    noise_power: NonNegative | None = option(
        None, "σ², taken off R̂. Default: the mean of the M − K smallest eigenvalues; fitted if K ≥ M."
    )
    weighted: bool = option(False, "Whiten the fit by R̂, which removes the paper's floor and finds weak sources.")


class FirstOrderOptions(OffGridOptions):
    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-4, GAP_HELP)


class LassoOptions(FirstOrderOptions):
    eta: Positive | None = option(None, ETA_HELP)


OptionsT = TypeVar("OptionsT", bound=OffGridOptions)


class OffGridMethod(Method[OptionsT]):
    limits = "Uncorrelated sources, no more of them than lags."
    capabilities = Capabilities(needs="lags", fits_band=True, records_trace=True)

    @abstractmethod
    def problem(self, data: Measurement) -> Problem: ...

    @abstractmethod
    def solve(self, problem: Any, data: Measurement, trace: bool) -> Solution: ...

    def exact_version(self) -> "AnyMethod | None":
        return _Exactly(self)

    def why_unsupported(self, setting: Setting) -> str | None:
        if self.options.weighted and setting.num_snapshots <= min(setting.num_sources, setting.array.size - 1):
            return "the weights need more snapshots than sources. Leave `weighted` out, or add `smooth`."
        return require_enough_lags(setting) or require_room_for_dictionary(setting, len(setting.frequencies))

    def estimate(self, observation: Observation, trace: bool = False) -> Estimate:
        data = (Weighted if self.options.weighted else Unweighted)(observation.bins, self.options.noise_power)
        problem = self.problem(data)
        solution = self.solve(problem, data, trace)
        x, unit = solution.x, data.unit**problem.degree
        doas, powers = data.clusters(x, data.sources)
        return Estimate.at(
            doas,
            powers=powers * data.scale,
            noise_power=data.noise_left_by(x) * data.scale,
            spectrum=data.in_powers(x)[: data.grid.size] * data.scale,
            status=solution.status,
            iterations=solution.iterations,
            objective=solution.certificate.objective * unit,
            gap=solution.certificate.gap,
            message=solution.message or ("" if len(doas) else _why_zero(problem, solution)),
            trace=[
                TracePoint(
                    done,
                    bounds.objective * unit,
                    bounds.dual * unit,
                    Estimate.at(data.clusters(then, data.sources)[0]).directions,
                )
                for done, then, bounds in solution.trace
            ],
        )


class _Exactly(OffGridMethod[OffGridOptions]):
    def __init__(self, method: OffGridMethod[Any]) -> None:
        super().__init__(method.options)
        self._method = method

    def problem(self, data: Measurement) -> Problem:
        return self._method.problem(data)

    def solve(self, problem: Problem, data: Measurement, trace: bool) -> Solution:
        x = active_set.optimum(problem)
        return Solution(x, Status.CONVERGED, 0, problem.certify(x))


def _why_zero(problem: Problem, solution: Solution) -> str:
    if problem.certify(np.zeros_like(solution.x)).gap > 1e-9 and solution.status is not Status.CONVERGED:
        return f"no source has risen from zero in {solution.iterations:,} iterations: raise `max_iter`"
    return "the solution is zero: lower `eta` or `epsilon`"
