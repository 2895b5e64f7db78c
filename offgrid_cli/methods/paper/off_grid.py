"""What the paper's methods share: from a covariance to a problem, and from its solution to angles."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np

from offgrid_cli.methods.base import Estimate, Method, Options, TracePoint, within_coarray
from offgrid_cli.methods.steps.clusters import strongest_clusters
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.dictionary import Dictionary
from offgrid_cli.model.grid import Grid, closes
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.group_lasso.problems import Constrained, Design, GroupLasso, Problem, Solution, SquareRootLasso
from offgrid_cli.types import Real

GAP_HELP = "Stop at this relative duality gap; 0 runs every iteration."
ETA_HELP = "Weight of the penalty, in the data's units. Default: tr(R̂) / √T."
EPSILON_HELP = "Largest residual norm, in the data's units. Default: the expected residual."


class OffGridOptions(Options):
    noise_power: NonNegative | None = option(
        None, "σ², taken off R̂. Default: the mean of the M − K smallest eigenvalues; fitted if K ≥ M."
    )


class FirstOrderOptions(OffGridOptions):
    max_iter: Iterations = option(2000, "Most iterations.")
    tol: NonNegative = option(1e-4, GAP_HELP)


class LassoOptions(FirstOrderOptions):
    eta: Positive | None = option(None, ETA_HELP)


@lru_cache(maxsize=4)
def _design(arrays: tuple[Array, ...], grid: Grid, without_noise: bool) -> tuple[Dictionary, Design, bool]:
    dictionary = Dictionary(arrays, grid, without_noise)
    closed = grid.is_circular or (len(arrays) == 1 and closes(arrays[0], grid))
    return dictionary, Design(dictionary.G, grid.r, dictionary.factors), closed


class Measurement:
    """The compressed y of one observation, or of one at each frequency, scaled to a mean sensor power of 1.

    The scaling makes μ and the tolerances mean the same whatever the data's units. Across frequencies it
    also flattens the spectrum, so that one x fits all of them.
    """

    def __init__(self, bins: Sequence[Observation], noise_power: float | None) -> None:
        first = bins[0]
        self.grid, self.sensors, self.sources = first.grid, first.array.size, first.num_sources
        self.snapshots = first.num_snapshots
        self.fits_noise = noise_power is None and self.sources >= self.sensors
        arrays = tuple([one.array for one in bins])
        dictionary, self.design, self.closed = _design(arrays, self.grid, self.fits_noise)
        self.eigenvalues = [np.linalg.eigvalsh(one.covariance).tolist() for one in bins]
        scales = [sum(values) / self.sensors for values in self.eigenvalues]
        self.scale = sum(scales) / len(bins)
        self.covariances = [one.covariance * (1 / scale) for one, scale in zip(bins, scales, strict=True)]
        spare = max(self.sensors - self.sources, 1)
        noise = [
            max(sum(values[:spare]) / spare, 0.0) / scale if noise_power is None else noise_power / self.scale
            for values, scale in zip(self.eigenvalues, scales, strict=True)
        ]
        self.noise = sum(noise) / len(bins)
        self.y = dictionary.measure(self.covariances, noise)

    @property
    def default_eta(self) -> float:
        return self.sensors / math.sqrt(self.snapshots)

    @property
    def expected_residual(self) -> float:
        """What no x can fit, together with the error to expect in the coordinates that x can.

        That is the sampling error, a variance of 1 / T each, or more if the others show more; but never
        so much that x = 0 would do.
        """
        inside, outside = len(self.y) - 1, float(self.y[-1]) ** 2
        variance = max(1 / self.snapshots, outside / max(self.sensors**2 - inside, self.sensors - 1))
        return math.sqrt(outside + min(inside * variance, 0.8 * float(self.y[:-1] @ self.y[:-1]))) or 1e-12

    def lasso(self, eta: float | None) -> GroupLasso:
        return GroupLasso(self.design, self.y, self.default_eta if eta is None else eta / self.scale)

    def square_root_lasso(self, eta: float | None) -> SquareRootLasso:
        weight = self.default_eta / self.expected_residual if eta is None else eta
        return SquareRootLasso(self.design, self.y, weight)

    def constrained(self, epsilon: float | None) -> Constrained:
        return Constrained(self.design, self.y, self.expected_residual if epsilon is None else epsilon / self.scale)

    def clusters(self, x: Real, count: int) -> tuple[Real, Real]:
        return strongest_clusters(x[: self.grid.N], x[self.grid.N :], self.grid, self.closed, count)

    def noise_left_by(self, x: Real) -> float:
        return max(1 - float(x[: self.grid.N].sum()), 0.0) if self.fits_noise else self.noise


OptionsT = TypeVar("OptionsT", bound=OffGridOptions)


class OffGridMethod(Method[OptionsT]):
    limits = "Uncorrelated sources, no more of them than lags."

    @abstractmethod
    def solve(self, data: Measurement, trace: bool) -> tuple[Problem, Solution]: ...

    def own_obstacle(self, setting: Setting) -> str | None:
        return within_coarray(setting)

    def estimate(self, observation: Observation) -> Estimate:
        return self.estimate_wideband([observation])

    def estimate_with_trace(self, observation: Observation) -> Estimate:
        return self.estimate_wideband([observation], trace=True)

    def estimate_wideband(self, bins: Sequence[Observation], trace: bool = False) -> Estimate:
        data = Measurement(bins, self.options.noise_power)
        problem, solution = self.solve(data, trace)
        x, unit = solution.x, data.scale**problem.degree
        doas, powers = data.clusters(x, data.sources)
        return Estimate(
            doas,
            powers=powers * data.scale,
            noise_power=data.noise_left_by(x) * data.scale,
            spectrum=x[: data.grid.N] * data.scale,
            status=solution.status,
            iterations=solution.iterations,
            objective=solution.certificate.objective * unit,
            gap=solution.certificate.gap,
            message=solution.message or ("" if len(doas) else "the solution is zero: lower `eta` or `epsilon`"),
            trace=[
                TracePoint(done, bounds.objective * unit, bounds.dual * unit, data.clusters(then, data.sources)[0])
                for done, then, bounds in solution.trace
            ],
        )
