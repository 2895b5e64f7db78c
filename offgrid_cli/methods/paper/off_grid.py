"""What the paper's methods share: from a covariance to a problem, and from its solution to angles."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypeVar

import numpy as np

from offgrid_cli.methods.base import AnyMethod, Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate, TracePoint
from offgrid_cli.methods.paper.measurement import Measurement, Unweighted
from offgrid_cli.methods.paper.readout import best_fitting_clusters
from offgrid_cli.methods.paper.weighted import Weighted
from offgrid_cli.methods.requirements import require_enough_lags, require_room_for_dictionary
from offgrid_cli.methods.steps.best_fit import best_answer
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.options import Iterations, NonNegative, Positive, flag_or, option
from offgrid_cli.solvers.group_lasso import active_set
from offgrid_cli.solvers.group_lasso.problems import Checkpoint, Problem, Solution
from offgrid_cli.solvers.group_lasso.working_set import TYPICAL_WORKING_SET
from offgrid_cli.types import Real, Status

GAP_HELP = "Stop at this relative duality gap; 0 runs every iteration."
ETA_HELP = "Weight of the penalty, in the data's units. Default: tr(R̂) / √T; if weighted, a pure number, 1 / √T."
EPSILON_HELP = "Largest residual norm, in the data's units unless weighted. Default: the expected residual."

ROUNDING_GAP = 1e-9  # A relative duality gap up to this is put down to rounding, so the point is optimal.


class OffGridOptions(Options):
    """The options that say how a covariance becomes the model y ≈ Gx."""

    noise_power: NonNegative | None = option(
        None, "σ², taken off R̂. Default: the mean of the M − K smallest eigenvalues; fitted if K ≥ M."
    )
    weighted: Annotated[bool | Literal["auto"], flag_or("auto")] = option(
        False,
        "Whiten the fit by R̂, which removes the paper's error floor and finds weak sources. With auto, make both fits "
        "and keep the one whose directions explain R̂ better.",
    )
    readout: Literal["mass", "fit"] = option(
        "mass", "Keep the K heaviest clusters of the solution; or the K that explain R̂ best."
    )


class FirstOrderOptions(OffGridOptions):
    """The options that stop a first-order solver."""

    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-4, GAP_HELP)


class LassoOptions(FirstOrderOptions):
    """The options of a first-order solver of the group lasso."""

    eta: Positive | None = option(None, ETA_HELP)


OptionsT = TypeVar("OptionsT", bound=OffGridOptions)


class OffGridMethod(Method[OptionsT]):
    """Fits y ≈ Gx with a sparse x, and reads the directions from the clusters of x.

    y = vec(R̂ − σ²I) is the covariance without its noise. G = [A, B], where column i of A is conj(a) ⊗ a at grid point
    φ_i, and column i of B is its derivative. In x = (s, p), s_i is the power near φ_i, and p_i is s_i times the offset
    from φ_i. An offset is at most half a grid step r, so x lies in the cones |p_i| ≤ r s_i. The penalty
    ‖x‖₂,₁ = Σ ‖(s_i, p_i)‖ makes x sparse. A cluster's direction is Σ (s_i φ_i + p_i) / Σ s_i.

    A subclass chooses the optimisation problem and its solver.

    References
    ----------
    C.-Y. Hung and M. Kaveh, "Linearly Constrained Smoothing Group Sparsity Solvers in Off-grid Model".
    """

    limits = "Uncorrelated sources, no more of them than lags."
    capabilities = Capabilities(fits_band=True, records_trace=True)

    @abstractmethod
    def problem(self, data: Measurement) -> Problem:
        """Return the optimisation problem that this method poses for the model y ≈ Gx in `data`."""

    @abstractmethod
    def solve(self, problem: Any, data: Measurement, trace: bool) -> Solution:
        """Solve the problem that `self.problem(data)` returned. With `trace`, record the iterations if possible."""

    def exact_version(self) -> "AnyMethod | None":
        """Return a method that poses the same problem as this one, and solves it exactly."""
        return _ExactlySolved(self)

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply, or None if it does.

        With `weighted: true` it needs more snapshots than the signal subspace has dimensions. It always needs enough
        lags (distinct differences between sensor positions) for the sources, and enough memory for its dictionary.
        """
        if self.options.weighted is True and not _has_weights(setting):
            return "the weights need more snapshots than sources. Leave `weighted` out, or add `smooth`."
        for name in ("eta", "epsilon"):
            if self.options.weighted == "auto" and getattr(self.options, name, None) is not None:
                return (
                    f"`{name}` has other units in the weighted fit. Leave it out, or set `weighted` to true or false."
                )
        return require_enough_lags(setting) or require_room_for_dictionary(setting, self._stored_points(setting))

    def stores_dictionary(self, array: Array, grid: Grid, num_bins: int) -> bool:
        """Return whether the dictionary G is built as a matrix. By default it always is."""
        return True

    def _stored_points(self, setting: Setting) -> int:
        """Return about how many grid points have their columns of G in memory at once."""
        is_stored = self.stores_dictionary(setting.array, setting.grid, len(setting.frequencies))
        return setting.grid.size if is_stored else TYPICAL_WORKING_SET

    def estimate(self, observation: Observation, trace: bool = False) -> Estimate:
        """Estimate the directions by a sparse fit y ≈ Gx of the covariance.

        y is the covariance as a vector, and x holds a power and an offset term for each grid point. Each source is a
        cluster of neighbouring grid points in x. The fit uses scaled data, so the results are converted back to the
        data's units. With `trace`, the estimate also holds the solver's intermediate answers.
        """
        bins, weighted, noise_power = observation.bins, self.options.weighted, self.options.noise_power
        if weighted == "auto" and _has_weights(observation):
            estimates = [self._fit(kind(bins, noise_power), bins, trace) for kind in (Weighted, Unweighted)]
            return estimates[best_answer(bins, [estimate.locations for estimate in estimates])]
        if weighted is True:
            return self._fit(Weighted(bins, noise_power), bins, trace)
        is_stored = self.stores_dictionary(observation.array, observation.grid, len(bins))
        return self._fit(Unweighted(bins, noise_power, is_stored), bins, trace)

    def _fit(self, data: Measurement, bins: Sequence[Observation], trace: bool) -> Estimate:
        """Solve this method's problem for the model in `data`, which was made from `bins`, and read the directions."""

        def read_sources(x: Real) -> tuple[Real, Real]:
            """Return the locations and the powers of the sources in a solution."""
            if self.options.readout == "fit":
                return best_fitting_clusters(data, x, bins)
            return data.clusters(x, data.sources)

        problem = self.problem(data)
        solution = self.solve(problem, data, trace)
        locations, powers = read_sources(solution.x)

        message = solution.message
        if not message and not len(locations):
            message = _why_solution_is_zero(problem, solution)
        objective_unit = data.unit**problem.degree  # The degree is 2 if the objective is quadratic in y, or else 1.
        return Estimate.in_space(
            bins[0].array.space,
            locations,
            powers=powers * data.scale,
            noise_power=data.noise_power_given(solution.x) * data.scale,
            spectrum=data.in_powers(solution.x)[: data.grid.size] * data.scale,
            status=solution.status,
            iterations=solution.iterations,
            objective=solution.certificate.objective * objective_unit,
            gap=solution.certificate.gap,
            message=message,
            trace=[_trace_point(point, read_sources(point.x)[0], objective_unit) for point in solution.trace],
        )


class _ExactlySolved(OffGridMethod[OffGridOptions]):
    """Poses the problem of another method, and solves it exactly by the active-set solver."""

    def __init__(self, method: OffGridMethod[Any]) -> None:
        super().__init__(method.options)
        self._method = method
        self.capabilities = method.capabilities

    def stores_dictionary(self, array: Array, grid: Grid, num_bins: int) -> bool:
        """Return whether the wrapped method builds the dictionary as a matrix."""
        return self._method.stores_dictionary(array, grid, num_bins)

    def problem(self, data: Measurement) -> Problem:
        """Return the problem that the wrapped method poses for these data."""
        return self._method.problem(data)

    def solve(self, problem: Problem, data: Measurement, trace: bool) -> Solution:
        """Return the exact optimum of the problem. No iterations are counted or recorded."""
        x = active_set.optimum(problem)
        return Solution(x, Status.CONVERGED, 0, problem.certify(x))


def _has_weights(case: Observation | Setting) -> bool:
    """Return whether there are enough snapshots to find the noise subspace, which the weighted fit needs."""
    return case.num_snapshots > min(case.num_sources, case.array.size - 1)


def _trace_point(checkpoint: Checkpoint, locations: Real, objective_unit: float) -> TracePoint:
    """Return a solver's intermediate answer, with its objective and its lower bound in the data's units."""
    return TracePoint(
        checkpoint.iteration,
        checkpoint.certificate.objective * objective_unit,
        checkpoint.certificate.dual * objective_unit,
        Estimate.at(locations).directions,
    )


def _why_solution_is_zero(problem: Problem, solution: Solution) -> str:
    """Return a message on why a solution has no source: the solver stopped too early, or x = 0 is the optimum."""
    if solution.status is not Status.CONVERGED and problem.certify(np.zeros_like(solution.x)).gap > ROUNDING_GAP:
        return f"no source has risen from zero in {solution.iterations:,} iterations: raise `max_iter`"
    return "the solution is zero: lower `eta` or `epsilon`"
