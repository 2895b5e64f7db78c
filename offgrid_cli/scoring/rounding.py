"""How much of a method's error comes from answering only with the points of a grid."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.types import Real

ROUND_STEPS = (10, 5, 3, 2, 1, 0.5, 0.25, 0.2, 0.1, 0.05, 0.02, 0.01)  # of the grids that people write themselves
FEWEST_VALUES = 8  # With fewer distinct angles, a step that fits them all may be chance.
MOSTLY = 0.5
ON_A_POINT = 1e-6  # degrees; the tables keep twelve digits


class Rounding(NamedTuple):
    step_deg: float
    is_the_studys_grid: bool
    share: float
    """The mean squared distance from the truth to the nearest grid point, over the method's mean squared error."""
    exact_share: float
    """Of the angles that have no error at all, because their source lies on a grid point."""


def find_rounding(estimates: Real, truths: Real, grid: Grid, space: Space) -> Rounding | None:
    """None unless all the estimates, a row of K for each trial, lie on the study's grid or on an even one."""
    if not len(estimates):
        return None
    errors, values = space.distance(estimates, truths), np.unique(estimates.round(9))

    def rounding(step: float, is_the_studys_grid: bool, least_errors: Real) -> Rounding:
        share = float(np.mean(least_errors**2) / (np.mean(errors**2) or np.inf))
        return Rounding(step, is_the_studys_grid, share, float(np.mean(errors < ON_A_POINT)))

    found = []
    if _distances_to(grid, estimates, space).max() < ON_A_POINT:
        found.append(rounding(grid.step, True, _distances_to(grid, truths, space)))
    if step := _even_step(values):
        nearest = values[0] + step * np.round((truths - values[0]) / step)
        found.append(rounding(step, False, space.distance(nearest, truths)))
    return next((one for one in found if one.share > MOSTLY), found[0] if found else None)


def _distances_to(grid: Grid, directions: Real, space: Space) -> Real:
    flat = directions.reshape(-1, space.axes)
    return space.distance(grid.locations[grid.nearest(grid.fold(flat))], flat)


def _even_step(values: Real) -> float | None:
    """The largest step between points of an even grid that holds all these ascending values."""
    if len(values) >= FEWEST_VALUES:
        for parts in (1, 2, 3):
            step = float(np.diff(values).min()) / parts
            if step > 1000 * ON_A_POINT and _are_multiples(values - values[0], step):
                return step
    likely = [step for step in ROUND_STEPS if step <= 2 or len(values) >= FEWEST_VALUES]
    return next((step for step in likely if _are_multiples(values, step)), None)


def _are_multiples(values: Real, step: float) -> bool:
    return bool(np.abs(values - step * np.round(values / step)).max() < 1e-3 * step)
