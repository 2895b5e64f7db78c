"""The exact group lasso for a dictionary G that is too large to store.

The problem is solved on a few grid points, the working set. One product of Gᵀ with the residual then shows which other
points would lower the objective, and those join the set. The last such product covers the whole grid, so the
certificate is that of the whole problem.
"""

import math
from collections.abc import Callable

import numpy as np

from offgrid_cli.solvers.group_lasso.operators import allowed_squares
from offgrid_cli.solvers.group_lasso.problems import Certificate, Design, DualVector, GroupLasso
from offgrid_cli.solvers.group_lasso.rays import add_rays
from offgrid_cli.solvers.products import pack
from offgrid_cli.types import Integers, Real

# A round adds the highest peaks of the violation with their neighbours: at least so many, and as many as the solution
# has points. More make each solve slower, and fewer need more products with Gᵀ.
FEWEST_NEW_PEAKS = 12
# The first solve stops at this relative gap. It only has to show where the working set must grow.
FIRST_GAP = 1e-3
# A point whose correlation with the residual is below this share of η is unlikely to be needed. Such points leave the
# set in the first rounds. After those it only grows, so the rounds must end.
PROMISING_SHARE = 0.7
PRUNING_ROUNDS = 4
TALL_RATIO = 3  # With so many rows for each column, a QR factorisation pays for itself.
# About so many grid points are in a working set at once. It only serves to estimate the memory.
TYPICAL_WORKING_SET = 400


class ImplicitDesign(Design):
    """A dictionary that is known only through two functions. It has no `G`, so only the exact solver takes it.

    `columns` returns the columns of some grid points, laid out as in G. `correlate` returns Gᵀ times a vector, with a
    column for each grid point. `neighbours` has a row for each grid point, with the indices of those around it.
    """

    def __init__(
        self, columns: Callable[[Integers], Real], correlate: Callable[[Real], Real], neighbours: Integers, r: float
    ) -> None:
        self.columns, self.correlate, self.neighbours, self.r = columns, correlate, neighbours, float(r)


def solve_on_working_sets(
    problem: GroupLasso, design: ImplicitDesign, max_iter: int, tol: float
) -> tuple[Real, int, Certificate]:
    """Return the solution x, the number of rays that were added in all rounds, and the certificate of x.

    The rounds end at a relative duality gap of `tol`, after `max_iter` rays, or when nothing can be improved.
    """
    y, eta = problem.y, problem.weight
    points, residual = np.empty(0, np.intp), y
    x_of_points: Real = np.empty((1, 0))
    steps, round_number, inner_tol = 0, 0, math.inf
    while True:
        correlation = design.correlate(residual)
        width, num_points = correlation.shape
        violations = np.sqrt(allowed_squares(correlation.ravel(), width, design.r))
        measures = DualVector(float(np.linalg.norm(residual)), float(residual @ y), float(violations.max()))
        certificate = problem.certificate(float(np.linalg.norm(x_of_points, axis=0).sum()), measures)

        new_points = _new_points(violations, points, eta, design.neighbours, int(np.sum(x_of_points[0] > 0)))
        if certificate.gap <= tol or steps >= max_iter or (len(new_points) == 0 and inner_tol <= tol):
            x = np.zeros((width, num_points))
            x[:, points] = x_of_points
            return x.ravel(), steps, certificate

        inner_tol = max(FIRST_GAP, tol) if round_number == 0 else tol
        if round_number < PRUNING_ROUNDS:
            points = points[(x_of_points[0] > 0) | (violations[points] > PROMISING_SHARE * eta)]
        points = np.union1d(points, new_points)
        G = design.columns(points)
        flat_x, added = _solve_stored(G, y, design.r, width, eta, max_iter - steps, inner_tol)
        x_of_points, residual = flat_x.reshape(width, -1), y - G @ flat_x
        steps, round_number = steps + added, round_number + 1


def _solve_stored(G: Real, y: Real, r: float, width: int, eta: float, max_iter: int, tol: float) -> tuple[Real, int]:
    """Solve the group lasso for the stored columns G of a working set. Return x and the number of rays added."""
    if len(G) > TALL_RATIO * G.shape[1]:  # The triangular factor of [G, y] poses the same problem with fewer rows.
        triangle = np.asarray(np.linalg.qr(np.column_stack([G, y]), mode="r"))
        G, y = np.ascontiguousarray(triangle[:, :-1]), triangle[:, -1].copy()
    return add_rays(pack(G, width=width), G, y, r, eta, max_iter, tol)


def _new_points(violations: Real, points: Integers, eta: float, neighbours: Integers, wanted: int) -> Integers:
    """Return the highest peaks of `violations` above η that are not among `points`, and promising ones beside them."""
    outside = violations.copy()
    outside[points] = 0
    candidates = np.flatnonzero(outside > eta)
    peaks = candidates[outside[candidates] >= outside[neighbours[candidates]].max(axis=1)]
    highest = peaks[np.argsort(-outside[peaks], kind="stable")[: max(wanted, FEWEST_NEW_PEAKS)]]
    around = np.union1d(highest, neighbours[highest])
    return np.asarray(around[outside[around] > PROMISING_SHARE * eta])
