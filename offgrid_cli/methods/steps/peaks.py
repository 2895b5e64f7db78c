"""Peaks of a spectrum, on the grid and between its points."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.model.spaces.one_angle import BROADSIDE
from offgrid_cli.model.spaces.space import Space, SpectrumFunction
from offgrid_cli.types import Integers, Real

# A point belongs to the top of a peak if it has more than this share of the peak's height. It is a judgement: a lower
# share lets the noise floor pull at the angle, and a higher one leaves out points that hold part of the source.
TOP_OF_PEAK = 0.1


def is_closed(bins: Sequence[Observation]) -> bool:
    """Return whether the grid's last point is a neighbour of its first, for the data in these frequency bins.

    The ends are neighbours if the grid is a whole circle. They also are if the array responds alike at both ends, as a
    line with half-wavelength spacing does at ±90°. This second case depends on the frequency, so it counts only for a
    single bin.
    """
    first = bins[0]
    if first.grid.is_circular:
        return True
    return len(bins) == 1 and ends_meet(first.array, first.grid)


def find_peaks(spectrum: Real, spectrum_at: SpectrumFunction, bins: Sequence[Observation], refine: bool) -> Real:
    """Return the locations of a spectrum's highest peaks, with a row for each peak and a column for each coordinate.

    `bins` are the frequency bins that the spectrum was made from. They give the grid and the number of sources, which
    is the most peaks to return. `spectrum` has a value for each grid point, and `spectrum_at` evaluates it anywhere.
    With `refine`, the top of each peak is found between the grid points.
    """
    first = bins[0]
    single_frequency_array = first.array if len(bins) == 1 else None
    space = first.array.space
    return space.find_peaks(spectrum, spectrum_at, first.grid, first.num_sources, refine, single_frequency_array)


def peak_points(spectrum: Real, space: Space, grid: Grid, closed: bool, count: int) -> Integers:
    """Return the grid indices of the `count` highest local maxima of `spectrum`, in ascending order of index.

    `space`, the set of possible locations, finds the maxima. `closed` says whether the grid's ends meet.
    """
    return np.sort(space.local_maxima(spectrum, grid, closed)[:count])


def peak_centroids(powers: Real, offsets: Real, grid: Grid, closed: bool, count: int) -> tuple[Real, Real]:
    """Return the angles, ascending, and the powers of the `count` highest peaks of `powers`, on a grid of one angle.

    Grid point i stands at its own angle plus `offsets[i]`, in degrees. `closed` says whether the grid's ends meet.

    A peak's power is the sum over all of its points. Its angle is the centre of mass of its top alone. Otherwise
    the foot of a strong source, or a broad rise of the noise floor, could outweigh a weak source and pull at it.
    """
    heights = powers.tolist()  # Single items of a list are quicker to read than those of an array.
    angles_and_powers = []
    for peak in peak_points(powers, BROADSIDE, grid, closed, count).tolist():
        points = _points_of_peak(heights, peak, closed)
        least_height = TOP_OF_PEAK * heights[peak]
        # The peak's two neighbours always count, so that the angle can lie between grid points.
        top = [point for point in points if abs(point - peak) <= 1 or heights[point % grid.N] > least_height]
        angle = _centre_of_mass(np.array(top), powers, offsets, grid, closed)
        total_power = sum(heights[point % grid.N] for point in points)
        angles_and_powers.append((angle, total_power))
    angles, peak_powers = np.array(sorted(angles_and_powers)).reshape(-1, 2).T.copy()
    return angles, peak_powers


def _points_of_peak(heights: list[float], peak: int, closed: bool) -> list[int]:
    """Return the grid indices that belong to the peak at index `peak`, starting with `peak` itself.

    The peak extends to each side until `heights` rises again or reaches zero. If the grid is `closed`, so that its ends
    meet, the indices may run past the ends, and must be taken modulo the number of points.
    """
    size = len(heights)
    points = [peak]
    for step in (-1, 1):
        point = peak
        while closed or 0 <= point + step < size:
            next_height = heights[(point + step) % size]
            goes_downhill = 0 < next_height <= heights[point % size]
            if not goes_downhill:
                break
            point += step
            points.append(point)
            if len(points) >= size:  # The walk has covered the whole grid.
                break
    return points


def _centre_of_mass(points: Integers, powers: Real, offsets: Real, grid: Grid, closed: bool) -> float:
    """Return the mean angle of these grid points, each moved by its offset and weighted by its power.

    On a `closed` grid the indices in `points` may run past its ends. The result is in degrees, within the grid's span.
    """
    indices = points % grid.N
    weights = powers[indices]
    degrees_from_low = points * grid.step + offsets[indices]
    angle = grid.low + float(weights @ degrees_from_low / weights.sum())
    if closed:
        return (angle - grid.low) % (grid.high - grid.low) + grid.low
    return min(max(angle, grid.low), grid.high)
