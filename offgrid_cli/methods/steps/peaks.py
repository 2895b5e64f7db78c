"""Peaks of a spectrum, on the grid and between its points."""

from collections.abc import Callable

import numpy as np

from offgrid_cli.model.grid import Grid
from offgrid_cli.types import Integers, Real


def highest_peaks(spectrum: Real, count: int, closed: bool) -> Integers:
    """Indices of the highest local maxima, ascending. The ends count too, unless the grid is closed."""
    before, after = (spectrum[-1], spectrum[0]) if closed else (-np.inf, -np.inf)
    padded = np.concatenate(([before], spectrum, [after]))
    peaks = np.flatnonzero((spectrum > padded[:-2]) & (spectrum >= padded[2:]))
    return np.sort(peaks[np.argsort(-spectrum[peaks], kind="stable")[:count]])


def refine_peaks(spectrum_at: Callable[[Real], Real], angles: Real, grid: Grid) -> Real:
    """Move each angle to the top of its peak, by parabolas through ever closer points.

    They go through 1 / spectrum, which stays smooth however sharp the peak is.
    """
    for reach in grid.step * np.array([1, 0.2, 0.02, 0.001]):
        left, middle, right = 1 / spectrum_at(np.add.outer([-reach, 0, reach], angles).ravel()).reshape(3, -1)
        curvature = np.maximum(left - 2 * middle + right, 1e-300)
        angles = angles + reach * np.clip(left - right, -4 * curvature, 4 * curvature) / (2 * curvature)
    return np.sort(grid.fold(angles))
