"""The paper's three problems over the cones, each with its objective and a certified lower bound."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.group_lasso.operators import group_norm, strongest_group, triples_norm
from offgrid_cli.solvers.products import Matrix, dot, forward, pack
from offgrid_cli.types import Real, Status


class Design:
    """A matrix G and its cones' slope r, with what is worth computing once for every y."""

    def __init__(self, G: Real, r: float, factors: tuple[Real, Real] | None = None, width: int = 2) -> None:
        self.G = G
        self.packed = pack(G, factors, width)
        self.r = float(r)

    @cached_property
    def gram(self) -> Real:
        return self.G @ self.G.T

    @cached_property
    def lipschitz(self) -> float:
        """‖G‖², the Lipschitz constant of the gradient of ½‖y − Gx‖²."""
        return float(np.linalg.eigvalsh(self.gram)[-1])


class Certificate(NamedTuple):
    """The optimum is at least `dual`, and `gap` is the relative distance from it to `objective`."""

    objective: float
    dual: float
    gap: float


class Checkpoint(NamedTuple):
    iteration: int
    x: Real
    certificate: Certificate


@dataclass
class Solution:
    x: Real
    status: Status
    iterations: int
    certificate: Certificate
    trace: list[Checkpoint] = field(default_factory=list)
    message: str = ""


class Direction(NamedTuple):
    """What a lower bound needs to know of a dual vector u."""

    norm: float
    along_y: float
    dual_norm: float


@dataclass
class Problem(ABC):
    design: Design
    y: Real
    weight: float

    degree: ClassVar[int] = 1  # the objective grows as the data's scale to this power

    @abstractmethod
    def objective(self, residual_norm: float, penalty: float) -> float: ...

    @abstractmethod
    def lower_bound(self, u: Direction) -> float:
        """The dual value of u, scaled until it is feasible."""

    def infeasibility(self, residual_norm: float) -> float:
        return 0.0

    def certify(self, x: Real, dual_point: Real | None = None) -> Certificate:
        """Judge x, which must lie in the cones, by its residual and by the solver's own dual point."""
        G, r = self.design.packed, self.design.r
        penalty, *measured = _measure_residual(G, self.y, x, r)
        residual = Direction(*measured)
        objective = self.objective(residual.norm, penalty)
        dual = max(0.0, self.lower_bound(residual))
        if dual_point is not None:
            dual = max(dual, self.lower_bound(Direction(*_measure_direction(G, self.y, dual_point, r, len(x)))))
        gap = abs(objective - dual) / max(objective, dual) if objective != dual else 0.0
        return Certificate(objective, dual, max(gap, self.infeasibility(residual.norm)))


class GroupLasso(Problem):
    """Minimise ½‖y − Gx‖² + η‖x‖₂,₁, with η = `weight`."""

    degree = 2

    def objective(self, residual_norm: float, penalty: float) -> float:
        return 0.5 * residual_norm * residual_norm + self.weight * penalty

    def lower_bound(self, u: Direction) -> float:
        scale = self.weight / max(self.weight, u.dual_norm)
        return scale * u.along_y - 0.5 * scale * scale * u.norm * u.norm


class SquareRootLasso(Problem):
    """Minimise ‖y − Gx‖ + η‖x‖₂,₁, with η = `weight`."""

    def objective(self, residual_norm: float, penalty: float) -> float:
        return residual_norm + self.weight * penalty

    def lower_bound(self, u: Direction) -> float:
        return u.along_y / max(u.norm, u.dual_norm / self.weight) if u.norm > 0 else 0.0


class Constrained(Problem):
    """Minimise ‖x‖₂,₁ subject to ‖y − Gx‖ ≤ ε, with ε = `weight`."""

    def objective(self, residual_norm: float, penalty: float) -> float:
        return penalty

    def lower_bound(self, u: Direction) -> float:
        return (u.along_y - self.weight * u.norm) / u.dual_norm if u.dual_norm > 0 else 0.0

    def infeasibility(self, residual_norm: float) -> float:
        return max(0.0, residual_norm / self.weight - 1)


@kernel
def _measure_direction(G: Matrix, y: Real, u: Real, r: float, columns: int) -> tuple[float, float, float]:
    return math.sqrt(dot(u, u)), dot(u, y), strongest_group(G, u, r, np.empty(columns))[1]


@kernel
def _measure_residual(G: Matrix, y: Real, x: Real, r: float) -> tuple[float, float, float, float]:
    residual = np.empty(len(y))
    forward(G, x, residual)
    for row in range(len(y)):
        residual[row] = y[row] - residual[row]
    norm, along_y, dual_norm = _measure_direction(G, y, residual, r, len(x))
    return group_norm(x) if G.width == 2 else triples_norm(x), norm, along_y, dual_norm
