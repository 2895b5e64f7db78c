"""Peaks of a spectrum, on the grid and between its points."""

from collections.abc import Callable, Sequence

import numpy as np

from offgrid_cli.methods.steps import sky
from offgrid_cli.model.grid import Grid, SkyGrid, closes
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Integers, Real

TOP = 0.1


def is_closed(bins: Sequence[Observation]) -> bool:
    """Whether the grid's ends are one direction. A lattice makes them so at one frequency alone."""
    return bins[0].grid.is_circular or (len(bins) == 1 and closes(bins[0].array, bins[0].grid))


def read_peaks(spectrum: Real, spectrum_at: Callable[[Real], Real], bins: Sequence[Observation], refine: bool) -> Real:
    """The directions of the K highest peaks, in order: at grid points, or refined."""
    grid, count = bins[0].grid, bins[0].num_sources
    if isinstance(grid, SkyGrid):
        return sky.sky_peaks(spectrum, spectrum_at, bins[0].array if len(bins) == 1 else None, grid, count, refine)
    angles = grid.angles[highest_peaks(spectrum, count, is_closed(bins))]
    return refine_peaks(spectrum_at, angles, grid) if refine else angles


def peak_points(spectrum: Real, grid: Grid, closed: bool, count: int) -> Integers:
    """Indices of the highest local maxima on any grid, ascending."""
    if isinstance(grid, SkyGrid):
        return np.sort(sky.maxima(spectrum, grid)[:count])
    return highest_peaks(spectrum, count, closed)


def highest_peaks(spectrum: Real, count: int, closed: bool) -> Integers:
    """Indices of the highest local maxima, ascending. The ends count too, unless the grid is closed."""
    before, after = (spectrum[-1], spectrum[0]) if closed else (-np.inf, -np.inf)
    padded = np.concatenate(([before], spectrum, [after]))
    peaks = np.flatnonzero((spectrum > padded[:-2]) & (spectrum >= padded[2:]))
    return np.sort(peaks[np.argsort(-spectrum[peaks], kind="stable")[:count]])


def peak_centroids(powers: Real, offsets: Real, grid: Grid, closed: bool, count: int) -> tuple[Real, Real]:
    """The centre of mass and the mass of each of the highest peaks, by angle. Point i stands at φ_i + offsets_i.

    The centre is that of a peak's top, its neighbours and all above a tenth of its height: a strong source's skirt,
    or a broad rise of the noise floor, can outweigh a weak source and pull at it.
    """
    heights, found = powers.tolist(), []
    for peak in highest_peaks(powers, count, closed).tolist():
        slope = [peak]
        for way in (-1, 1):
            at = peak
            while (closed or 0 <= at + way < grid.N) and 0 < heights[(at + way) % grid.N] <= heights[at % grid.N]:
                at += way
                slope.append(at)
                if len(slope) >= grid.N:
                    break
        top = np.array([at for at in slope if abs(at - peak) < 2 or heights[at % grid.N] > TOP * heights[peak]])
        weights = powers[top % grid.N]
        angle = grid.low + float(weights @ (top * grid.step + offsets[top % grid.N]) / weights.sum())
        angle = (
            (angle - grid.low) % (grid.high - grid.low) + grid.low if closed else min(max(angle, grid.low), grid.high)
        )
        found.append((angle, sum(heights[at % grid.N] for at in slope)))
    angles, masses = np.array(sorted(found)).reshape(-1, 2).T.copy()
    return angles, masses


def refine_peaks(spectrum_at: Callable[[Real], Real], angles: Real, grid: Grid) -> Real:
    """Move each angle to the top of its peak, by parabolas through ever closer points.

    They go through 1 / spectrum, which stays smooth however sharp the peak is.
    """
    for reach in grid.step * np.array([1, 0.2, 0.02, 0.001]):
        left, middle, right = 1 / spectrum_at(np.add.outer([-reach, 0, reach], angles).ravel()).reshape(3, -1)
        curvature = np.maximum(left - 2 * middle + right, 1e-300)
        angles = angles + reach * np.clip(left - right, -4 * curvature, 4 * curvature) / (2 * curvature)
    return np.sort(grid.fold(angles))
