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
from offgrid_cli.types import Integers, Real

# A round adds the highest peaks of the violation with their neighbours: at least so many, and as many as the solution
# has points. More make each solve slower, and fewer need more products with Gᵀ.
FEWEST_NEW_PEAKS = 12
# The first solve stops at this relative gap. It only has to show where the working set must grow.
FIRST_GAP = 1e-3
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
    steps, inner_tol = 0, math.inf
    while True:
        correlation = design.correlate(residual)
        width, num_points = correlation.shape
        violations = np.sqrt(allowed_squares(correlation.ravel(), width, design.r))
        measures = DualVector(float(np.linalg.norm(residual)), float(residual @ y), float(violations.max()))
        certificate = problem.certificate(float(np.linalg.norm(x_of_points, axis=0).sum()), measures)

        violations[points] = 0
        new_points = _peaks_with_neighbours(violations, eta, design.neighbours, int(np.sum(x_of_points[0] > 0)))
        new_points = np.setdiff1d(new_points, points)
        if certificate.gap <= tol or steps >= max_iter or (len(new_points) == 0 and inner_tol <= tol):
            x = np.zeros((width, num_points))
            x[:, points] = x_of_points
            return x.ravel(), steps, certificate

        inner_tol = max(FIRST_GAP, tol) if len(points) == 0 else tol
        points = np.union1d(points, new_points)
        small = Design(design.columns(points), design.r, width=width)
        flat_x, added = add_rays(small.packed, small.G, y, small.r, eta, max_iter - steps, inner_tol)
        x_of_points, residual, steps = flat_x.reshape(width, -1), y - small.G @ flat_x, steps + added


def _peaks_with_neighbours(violations: Real, eta: float, neighbours: Integers, wanted: int) -> Integers:
    """Return the highest local maxima of `violations` above η, and the points around them, possibly with repeats."""
    candidates = np.flatnonzero(violations > eta)
    peaks = candidates[violations[candidates] >= violations[neighbours[candidates]].max(axis=1)]
    highest = peaks[np.argsort(-violations[peaks], kind="stable")[: max(wanted, FEWEST_NEW_PEAKS)]]
    return np.append(highest, neighbours[highest])
