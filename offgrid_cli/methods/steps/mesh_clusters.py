"""From a sparse solution on a grid of several coordinates to the locations of the sources."""

from typing import cast

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import RADIANS_PER_DEGREE
from offgrid_cli.model.scans.dictionary import offset_units
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.model.spaces.unit_vectors import frames, to_directions
from offgrid_cli.types import Integers, Real

# Two peaks are one source if the similarity of their steering vectors is above this. It is a judgement: a lower value
# would join close sources, and a higher one would let one source count twice.
SAME_SOURCE_SIMILARITY = 0.98
# Only this many of the strongest peaks for each source are compared, as the work grows with their number squared.
PEAKS_COMPARED_PER_SOURCE = 8
# A point this far from its cluster's peak is an alias. It adds to the power, but must not pull at the direction.
ALIAS_DISTANCE_DEG = 90


def mesh_clusters(x: Real, strengths: Real, array: Array, grid: Grid, count: int) -> tuple[Real, Real]:
    """Group a sparse solution's grid points into clusters. Return the directions and powers of the `count` strongest.

    The directions are whole locations, sorted by their first angle, and there may be fewer than `count`. `x` has the
    power of each grid point. If the solution has offsets from the grid points, `x` goes on with each power times its
    first offset, and then each power times its second.

    `strengths` says how strongly each point suggests a source. A point whose strength is not zero belongs to the peak
    that is reached by walking uphill from it. A cluster's direction is its centre of mass.
    """
    support = np.flatnonzero(strengths)
    if len(support) == 0:
        return np.empty((0, array.space.axes)), np.empty(0)
    support_strengths = strengths[support]
    support_directions = grid.locations[support]

    peaks, peak_of_point = np.unique(_climb_to_peaks(strengths, support, grid), return_inverse=True)
    peak_directions = grid.locations[peaks]
    peak_strengths = cast(Real, np.bincount(peak_of_point, support_strengths))
    cluster_of_peak = _join_similar_peaks(peak_directions, peak_strengths, array, count)
    labels = cluster_of_peak[peak_of_point]  # each point's cluster, named by the index of its strongest peak

    cluster_strengths = np.bincount(labels, support_strengths)
    num_kept = min(count, np.count_nonzero(cluster_strengths))
    kept = np.argsort(-cluster_strengths, kind="stable")[:num_kept]
    is_member = labels == kept[:, None]  # a row for each kept cluster, and a column for each point of the support
    is_near_peak = array.space.distance(support_directions, peak_directions[labels]) < ALIAS_DISTANCE_DEG

    coefficients = x.reshape(-1, grid.size)[:, support]
    if isinstance(grid, SkyGrid):
        centres = to_directions((is_member & is_near_peak) @ _weighted_vectors(coefficients, support_directions))
    else:
        moments = _moments(coefficients, support_directions, peak_directions[labels], array.space, grid)
        pulls = is_member & is_near_peak
        centres = array.space.moved(peak_directions[kept], pulls @ moments / (pulls @ coefficients[0])[:, None])
    directions = grid.fold(centres)
    powers = is_member @ coefficients[0]
    order = np.argsort(directions[:, 0], kind="stable")
    return directions[order], powers[order]


def _climb_to_peaks(strengths: Real, starts: Integers, grid: Grid) -> Integers:
    """Return, for each grid index in `starts`, the index of the peak that is reached by walking uphill from it.

    Each step goes to the neighbour with the highest value in `strengths`, until no neighbour is higher.
    """
    choices = np.column_stack([starts, grid.neighbours[starts]])  # A point comes first, so that it wins a tie.
    best_choices = strengths[choices].argmax(axis=1)
    uphill = np.arange(grid.size)
    uphill[starts] = choices[np.arange(len(starts)), best_choices]
    while True:  # Each pass doubles the number of steps that `uphill` stands for.
        further = uphill[uphill]
        if np.array_equal(further, uphill):
            return uphill[starts]
        uphill = further


def _join_similar_peaks(directions: Real, strengths: Real, array: Array, num_sources: int) -> Integers:
    """Return for each peak the index of the peak whose cluster it joins. That is its own index if it joins none.

    A peak joins the strongest peak whose steering vector is nearly the same as its own. Near the horizon of a flat
    array, even directions that are far apart can have such similar steering vectors.
    """
    strongest = np.argsort(-strengths, kind="stable")[: PEAKS_COMPARED_PER_SOURCE * num_sources]
    are_similar = array.similarity(directions[strongest]) > SAME_SOURCE_SIMILARITY
    joined_to = np.arange(len(directions))
    for rank, peak in enumerate(strongest.tolist()):
        first_similar = strongest[are_similar[rank].argmax()]  # It is the peak itself if no stronger one is similar.
        joined_to[peak] = joined_to[first_similar]
    return joined_to


def _weighted_vectors(coefficients: Real, directions: Real) -> Real:
    """Return a row (x, y, z) for each of the directions: its unit vector, moved by its offsets, times its power.

    Row 0 of `coefficients` has the powers. Rows 1 and 2, if they exist, have the powers times the offsets east and
    north, in degrees.
    """
    num_rows = len(coefficients)
    to_radians = np.array([1, RADIANS_PER_DEGREE, RADIANS_PER_DEGREE])[:num_rows, None]
    outward_east_north = frames(directions)[:num_rows]
    return np.asarray(np.einsum("pn,pnd->nd", coefficients * to_radians, outward_east_north))


def _moments(coefficients: Real, points: Real, peaks: Real, space: Space, grid: Grid) -> Real:
    """Return for each of the grid `points` its power times the offsets that lead from its peak to where that power is.

    Row 0 of `coefficients` has the powers, and the next rows have the powers times the offsets from the points.
    """
    moments = coefficients[0, :, None] * space.difference(points, peaks)
    moments[:, : len(coefficients) - 1] += (coefficients[1:] * offset_units(grid, points)).T
    return moments
