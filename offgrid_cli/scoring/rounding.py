"""How much of a method's error comes from answering only with the points of a grid."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.types import Real

BLAMED_SHARE = 0.5  # The grid is blamed for an error if it makes more than this share of it.
ON_A_POINT_DEG = 1e-6  # An angle this close to a grid point lies on it. The tables keep twelve digits.

# The steps of the grids that people write themselves, in degrees.
ROUND_STEPS = (10, 5, 3, 2, 1, 0.5, 0.25, 0.2, 0.1, 0.05, 0.02, 0.01)
# With fewer distinct angles than this, a step that fits them all may do so by chance. Then only the round steps up to
# LARGEST_LIKELY_STEP are tried. Both are judgements, between naming a grid that is not there and missing one.
FEWEST_VALUES = 8
LARGEST_LIKELY_STEP = 2
MOST_STEPS_IN_GAP = 3  # The nearest two of a method's angles are taken to be at most this many of its steps apart.
STEP_TOLERANCE = 1e-3  # A multiple of a step may be off by this share of the step.
FINEST_STEP_DEG = 1000 * ON_A_POINT_DEG  # For a finer step, that tolerance would be less than ON_A_POINT_DEG.


class Rounding(NamedTuple):
    """A grid on which all of a method's estimates lie, and what that does to its error."""

    step_deg: float
    is_the_studys_grid: bool
    """False if it is an even grid of the method's own."""
    share: float
    """The mean squared distance from the truth to the nearest grid point, over the method's mean squared error."""
    exact_share: float
    """The share of the estimates that have no error at all, because their source lies on a grid point."""


def find_rounding(estimates: Real, truths: Real, grid: Grid, space: Space) -> Rounding | None:
    """Find a grid on which all of a method's estimates lie, and measure how much of the error that grid causes.

    The grid may be the study's `grid`, or an even grid of the method's own. If both fit, the study's grid is preferred,
    unless only the other explains most of the error. Returns None if neither fits. `estimates` and `truths` are
    trials × sources × coordinates.
    """
    if not len(estimates):
        return None
    errors = space.distance(estimates, truths)
    candidates = []
    if _distances_to_grid(estimates, grid, space).max() < ON_A_POINT_DEG:
        least_errors = _distances_to_grid(truths, grid, space)
        candidates.append(_measure_rounding(errors, least_errors, grid.step, is_the_studys_grid=True))

    values = np.unique(estimates.round(9))  # Rounding merges angles that differ only by floating-point errors.
    step = _step_of_even_grid(values)
    if step is not None:
        nearest_points = values[0] + step * np.round((truths - values[0]) / step)
        least_errors = space.distance(nearest_points, truths)
        candidates.append(_measure_rounding(errors, least_errors, step, is_the_studys_grid=False))

    for rounding in candidates:
        if rounding.share > BLAMED_SHARE:
            return rounding
    return candidates[0] if candidates else None


def _measure_rounding(errors: Real, least_errors: Real, step_deg: float, is_the_studys_grid: bool) -> Rounding:
    """Return the share of a method's mean squared error that a grid causes, and the share of exact estimates.

    `least_errors` are the distances from the true directions to their nearest grid points. No method that answers with
    grid points can do better. The last two arguments describe the grid, and are only passed on.
    """
    mean_square = np.mean(errors**2)
    share = 0.0 if mean_square == 0 else float(np.mean(least_errors**2) / mean_square)
    exact_share = float(np.mean(errors < ON_A_POINT_DEG))
    return Rounding(step_deg, is_the_studys_grid, share, exact_share)


def _distances_to_grid(directions: Real, grid: Grid, space: Space) -> Real:
    """Return the angle in degrees from each direction to its nearest grid point, as a flat array.

    `directions` is trials × sources × coordinates.
    """
    rows = directions.reshape(-1, space.axes)
    nearest_points = grid.locations[grid.nearest(grid.fold(rows))]
    return space.distance(nearest_points, rows)


def _step_of_even_grid(values: Real) -> float | None:
    """Return the step of an even grid that holds all these distinct, ascending angles, or None if none is found.

    With enough angles, the smallest gap between them is tried first, and then a half and a third of that gap. Such a
    grid may start anywhere. After that, round steps such as 5° and 0.1° are tried, the largest first, for a grid that
    passes through 0°.
    """
    if len(values) >= FEWEST_VALUES:
        smallest_gap = float(np.diff(values).min())
        for steps_in_gap in range(1, MOST_STEPS_IN_GAP + 1):
            step = smallest_gap / steps_in_gap
            if step > FINEST_STEP_DEG and _are_multiples(values - values[0], step):
                return step
    for step in ROUND_STEPS:
        may_be_chance = step > LARGEST_LIKELY_STEP and len(values) < FEWEST_VALUES
        if not may_be_chance and _are_multiples(values, step):
            return step
    return None


def _are_multiples(values: Real, step: float) -> bool:
    """Return whether every value is a whole multiple of `step`, within a small tolerance."""
    remainders = values - step * np.round(values / step)
    return bool(np.abs(remainders).max() < STEP_TOLERANCE * step)
