"""Peaks of a spectrum, on the grid and between its points."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.model.spaces.one_angle import BROADSIDE
from offgrid_cli.model.spaces.space import Space, SpectrumFunction
from offgrid_cli.types import Integers, Real

TOP = 0.1


def is_closed(bins: Sequence[Observation]) -> bool:
    """Whether the grid's ends are one direction. A lattice makes them so at one frequency alone."""
    return bins[0].grid.is_circular or (len(bins) == 1 and ends_meet(bins[0].array, bins[0].grid))


def find_peaks(spectrum: Real, spectrum_at: SpectrumFunction, bins: Sequence[Observation], refine: bool) -> Real:
    """Return the K × P locations of the K highest peaks of a spectrum of these frequencies. See `Space.find_peaks`."""
    first = bins[0]
    array = first.array if len(bins) == 1 else None
    return first.array.space.find_peaks(spectrum, spectrum_at, first.grid, first.num_sources, refine, array)


def peak_points(spectrum: Real, space: Space, grid: Grid, closed: bool, count: int) -> Integers:
    """Return the indices of the highest local maxima, ascending. `closed` says whether the grid's ends meet."""
    return np.sort(space.local_maxima(spectrum, grid, closed)[:count])


def peak_centroids(powers: Real, offsets: Real, grid: Grid, closed: bool, count: int) -> tuple[Real, Real]:
    """The centre of mass and the mass of each of the highest peaks, by angle. Point i stands at φ_i + offsets_i.

    The centre is that of a peak's top, its neighbours and all above a tenth of its height: a strong source's skirt,
    or a broad rise of the noise floor, can outweigh a weak source and pull at it.
    """
    heights, found = powers.tolist(), []
    for peak in peak_points(powers, BROADSIDE, grid, closed, count).tolist():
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
