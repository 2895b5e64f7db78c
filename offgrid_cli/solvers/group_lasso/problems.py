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
    """A dictionary G and the slope r of its cones, with what is computed once and shared by all data y.

    `factors` and `width` are as for `pack`.
    """

    def __init__(self, G: Real, r: float, factors: tuple[Real, Real] | None = None, width: int = 2) -> None:
        self.G = G
        self.packed = pack(G, factors, width)
        self.r = float(r)

    @cached_property
    def gram(self) -> Real:
        """The small matrix G Gᵀ, with a row and a column for each entry of y."""
        return self.G @ self.G.T

    @cached_property
    def lipschitz(self) -> float:
        """‖G‖², the largest curvature of ½‖y − Gx‖², which limits how long a gradient step may be.

        It is also called the Lipschitz constant of the gradient.
        """
        return float(np.linalg.eigvalsh(self.gram)[-1])


class Certificate(NamedTuple):
    """How good an answer is. The optimum is at least `dual`, and `gap` is its relative distance from `objective`."""

    objective: float
    dual: float
    gap: float


class Checkpoint(NamedTuple):
    """A solver's answer after some number of iterations."""

    iteration: int
    x: Real
    certificate: Certificate


@dataclass
class Solution:
    """A solver's final answer, and how the solve ended."""

    x: Real
    status: Status
    iterations: int
    certificate: Certificate
    trace: list[Checkpoint] = field(default_factory=list)
    message: str = ""


class DualVector(NamedTuple):
    """What a lower bound needs to know of a dual vector u."""

    norm: float  # ‖u‖
    along_y: float  # uᵀy
    dual_norm: float  # the largest norm of a group of Gᵀu, projected onto its cone


@dataclass
class Problem(ABC):
    """A sparse fit of G x to y, with x in the cones. Each subclass says what `weight` means."""

    design: Design
    y: Real
    weight: float

    degree: ClassVar[int] = 1  # the objective grows as the data's scale to this power

    @abstractmethod
    def objective(self, residual_norm: float, penalty: float) -> float:
        """Return the objective at an x with this ‖y − Gx‖, and with `penalty` = ‖x‖₂,₁."""

    @abstractmethod
    def lower_bound(self, u: DualVector) -> float:
        """Return a number that the optimal objective cannot be below, computed from any vector u as long as y.

        The number is the objective of the dual problem, after u has been scaled to meet that problem's constraints. It
        is close to the optimum if u is close to the optimal residual y − Gx.
        """

    def infeasibility(self, residual_norm: float) -> float:
        """Return by what share this ‖y − Gx‖ exceeds the problem's limit on it. It is zero if there is no limit."""
        return 0.0

    def certify(self, x: Real, dual_point: Real | None = None) -> Certificate:
        """Return the objective at x, a lower bound on the optimum, and the relative gap between the two.

        A small gap proves that x is nearly optimal. x must meet the constraints |p_i| ≤ r s_i. The bound is computed
        from the residual y − Gx, or from the solver's own `dual_point` if that gives a higher bound. If the residual
        exceeds the problem's limit by a larger share than the gap, that share is returned as the gap.
        """
        G, r = self.design.packed, self.design.r
        penalty, measures = _measure_answer(G, self.y, x, r)
        from_solver = None
        if dual_point is not None:
            from_solver = DualVector(*_measure_dual_vector(G, self.y, dual_point, r, len(x)))
        return self.certificate(penalty, DualVector(*measures), from_solver)

    def certificate(self, penalty: float, residual: DualVector, from_solver: DualVector | None = None) -> Certificate:
        """Return the certificate of an x that has this `penalty` ‖x‖₂,₁ and this `residual`, as `certify` does."""
        objective = self.objective(residual.norm, penalty)
        dual = max(0.0, self.lower_bound(residual))
        if from_solver is not None:
            dual = max(dual, self.lower_bound(from_solver))
        gap = 0.0
        if objective != dual:  # both may be zero
            gap = abs(objective - dual) / max(objective, dual)
        return Certificate(objective, dual, max(gap, self.infeasibility(residual.norm)))


class GroupLasso(Problem):
    """Minimise ½‖y − Gx‖² + η‖x‖₂,₁, with η = `weight`."""

    degree = 2

    def objective(self, residual_norm: float, penalty: float) -> float:
        """Return ½‖y − Gx‖² + η‖x‖₂,₁, given `residual_norm` = ‖y − Gx‖ and `penalty` = ‖x‖₂,₁."""
        return 0.5 * residual_norm * residual_norm + self.weight * penalty

    def lower_bound(self, u: DualVector) -> float:
        """Return a lower bound on the group lasso's optimum, from any vector u such as a residual.

        The bound is uᵀy − ½‖u‖², after u is scaled down until its dual norm is at most the weight η. The dual norm of u
        is its largest correlation with any one grid point's columns of G.
        """
        scale = self.weight / max(self.weight, u.dual_norm)
        return scale * u.along_y - 0.5 * scale * scale * u.norm * u.norm


class SquareRootLasso(Problem):
    """Minimise ‖y − Gx‖ + η‖x‖₂,₁, with η = `weight`."""

    def objective(self, residual_norm: float, penalty: float) -> float:
        """Return ‖y − Gx‖ + η‖x‖₂,₁, given `residual_norm` = ‖y − Gx‖ and `penalty` = ‖x‖₂,₁."""
        return residual_norm + self.weight * penalty

    def lower_bound(self, u: DualVector) -> float:
        """Return a lower bound on the square-root lasso's optimum, from any vector u such as a residual.

        The bound is uᵀy, after u is scaled to be as long as two limits allow: ‖u‖ ≤ 1, and a dual norm of at most the
        weight η. The dual norm of u is its largest correlation with any one grid point's columns of G.
        """
        if u.norm > 0:
            return u.along_y / max(u.norm, u.dual_norm / self.weight)
        return 0.0


class Constrained(Problem):
    """Minimise ‖x‖₂,₁ subject to ‖y − Gx‖ ≤ ε, with ε = `weight`."""

    def objective(self, residual_norm: float, penalty: float) -> float:
        """Return `penalty` = ‖x‖₂,₁ alone, because the residual is a constraint here and not a cost."""
        return penalty

    def lower_bound(self, u: DualVector) -> float:
        """Return a lower bound on the constrained problem's optimum, from any vector u such as a residual.

        The bound is uᵀy − ε‖u‖, after u is scaled to a dual norm of 1. ε is the limit on the residual. The dual norm of
        u is its largest correlation with any one grid point's columns of G.
        """
        if u.dual_norm > 0:
            return (u.along_y - self.weight * u.norm) / u.dual_norm
        return 0.0

    def infeasibility(self, residual_norm: float) -> float:
        """Return by what share ‖y − Gx‖ exceeds its limit ε, or zero if it does not."""
        return max(0.0, residual_norm / self.weight - 1)


@kernel
def _measure_dual_vector(G: Matrix, y: Real, u: Real, r: float, columns: int) -> tuple[float, float, float]:
    """Return the three numbers from which a vector u gives a lower bound on the optimum: ‖u‖, uᵀy and the dual norm.

    The dual norm of u is its largest correlation with any one grid point's columns of G. G has this many `columns`, and
    r is the largest offset from a grid point.
    """
    _, dual_norm = strongest_group(G, u, r, np.empty(columns))
    return math.sqrt(dot(u, u)), dot(u, y), dual_norm


@kernel
def _measure_answer(G: Matrix, y: Real, x: Real, r: float) -> tuple[float, tuple[float, float, float]]:
    """Return what is needed to judge the answer x: its sparsity penalty ‖x‖₂,₁, and three numbers about its residual.

    For the residual u = y − Gx, the numbers are ‖u‖, uᵀy and the dual norm, as in `DualVector`.
    """
    residual = np.empty(len(y))
    forward(G, x, residual)
    for row in range(len(y)):
        residual[row] = y[row] - residual[row]
    penalty = group_norm(x) if G.width == 2 else triples_norm(x)
    return penalty, _measure_dual_vector(G, y, residual, r, len(x))
