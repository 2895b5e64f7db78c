"""From a sparse solution on the grid to the locations of the sources.

An off-grid atom costs more in the penalty than its two neighbours together, so the optimum shares a
source between adjacent points. A source's angle is therefore the centre of mass of a cluster of points, not its peak.

Each grid point has a power and a strength. The strengths decide where clusters end and which are kept, and the powers
decide their centres. The two are equal, except in a weighted fit, where a weak source can have a high strength.
"""

from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.methods.steps.mesh_clusters import mesh_clusters
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Integers, Real

# A strength below this share of the largest counts as zero. An inexact solver leaves such values where the optimum
# is zero.
NEGLIGIBLE_STRENGTH = 1e-6
# These two are judgements. With lower values, a split source is joined more often, but so are two close sources.
LEAST_OVERLAP_TO_JOIN = 0.5  # the inner product of two clusters' unit atoms
SUBSTANTIAL_SHARE = 0.3  # of the weaker of the two: another cluster above this could be a source in its place
NO_ATOMS = np.empty((0, 0))


class _Clusters(NamedTuple):
    """Sums over the points of each cluster, in the order of the grid. The arrays have spare entries at their ends."""

    strengths: Real
    powers: Real  # Σ s
    moments: Real  # Σ (s φ + p), for a point with the angle φ, the power s, and the offset p / s
    peaks: Integers  # the grid index of the strongest point


def clusters_of(
    x: Real, strengths: Real, array: Array, grid: Grid, closed: bool, count: int, atoms: Real = NO_ATOMS
) -> tuple[Real, Real]:
    """Group the grid points of a sparse solution into clusters, and return the strongest ones' locations and powers.

    At most `count` clusters are returned. The locations have a row for each cluster and a column for each coordinate.

    Parameters
    ----------
    x
        The power s of each grid point. If the solution has offsets from the grid points, `x` goes on with the
        products p = s · offset, for one coordinate after the other.
    strengths
        How strongly each grid point suggests a source. The clusters are cut and ranked by it. It is usually s.
    closed
        Whether the ends of a grid of one angle meet.
    atoms
        For a grid of one angle, each point's column of the dictionary, scaled to norm 1. If they are given,
        neighbouring clusters with similar columns are joined.
    """
    if array.space.axes > 1:
        strengths = np.where(strengths > NEGLIGIBLE_STRENGTH * strengths.max(), strengths, 0)
        return mesh_clusters(x, strengths, array, grid, count)
    s = x[: grid.N]
    p = x[grid.N :] if len(x) > grid.N else np.zeros(grid.N)
    angles, powers = _strongest_clusters(s, p, strengths, grid.low, grid.high, closed, count, atoms)
    return angles[:, None], powers


@kernel
def _strongest_clusters(
    s: Real, p: Real, strengths: Real, low: float, high: float, closed: bool, count: int, atoms: Real
) -> tuple[Real, Real]:
    """Return the angles, ascending, and the powers of up to `count` clusters with the highest total strength.

    A cluster is a run of neighbouring grid points. `strengths` says how strongly each point suggests a source. The
    grid's angles φ run evenly from `low` to `high`, and its ends meet if it is `closed`. Each point has a power s, and
    p is that power times the point's offset in angle. A cluster's power is Σ s, and its angle is Σ (s φ + p) / Σ s.

    `atoms` is empty, or has each point's column of the dictionary, scaled to norm 1. Neighbouring clusters with similar
    columns may then be joined, as parts of one source.
    """
    clusters, num_clusters = _cut_at_minima(s, p, strengths, low, high, closed)
    if atoms.size > 0:
        num_clusters = _join_split_sources(clusters, num_clusters, atoms, count)

    num_kept = min(count, num_clusters)
    angles = np.empty(num_kept)
    powers = np.empty(num_kept)
    for num_taken in range(num_kept):
        strongest = 0
        for cluster in range(1, num_clusters):
            if clusters.strengths[cluster] > clusters.strengths[strongest]:
                strongest = cluster
        clusters.strengths[strongest] = -1.0  # so that it is not taken again
        centre = clusters.moments[strongest] / clusters.powers[strongest]
        angle = _into_span(centre, low, high, closed)
        _insert_by_angle(angles, powers, num_taken, angle, clusters.powers[strongest])
    return angles, powers


@inlined_kernel
def _cut_at_minima(s: Real, p: Real, strengths: Real, low: float, high: float, closed: bool) -> tuple[_Clusters, int]:
    """Cut the grid into clusters at the zeros and local minima of `strengths`. Return the clusters and their number.

    The grid's angles φ run evenly from `low` to `high`, and its ends meet if it is `closed`. Each point has a power s,
    and p is that power times the point's offset in angle. For each cluster, the result has the index of its peak, and
    the sums of the strengths, of s, and of the moments s φ + p. A point at a local minimum is shared equally between
    the clusters on its two sides.
    """
    size = len(s)
    span = high - low
    start = 0
    largest = 0.0
    for i in range(size):
        largest = max(largest, strengths[i])
        if closed and strengths[i] < strengths[start]:
            start = i  # The walk starts at the weakest point, so that no cluster lies across the start.

    clusters = _Clusters(np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size, np.int64))
    current = -1  # the cluster that the walk is in
    previous_strength = 0.0
    was_falling = False
    for position in range(start, start + size):
        i = position - size if position >= size else position
        angle = low + span * position / size  # Past the end of a closed grid, it goes on rising above `high`.
        strength = strengths[i] if strengths[i] > NEGLIGIBLE_STRENGTH * largest else 0.0
        if strength > previous_strength:
            if previous_strength == 0:
                current += 1
            elif was_falling:  # The previous point is a local minimum.
                current += 1
                previous_moment = s[i - 1] * (angle - span / size) + p[i - 1]
                _move_half_forward(clusters.strengths, current, previous_strength)
                _move_half_forward(clusters.powers, current, s[i - 1])
                _move_half_forward(clusters.moments, current, previous_moment)
            clusters.peaks[current] = i
        if strength > 0:
            clusters.strengths[current] += strength
            clusters.powers[current] += s[i]
            clusters.moments[current] += s[i] * angle + p[i]
        if strength != previous_strength:  # A level stretch keeps the direction that it had.
            was_falling = strength < previous_strength
        previous_strength = strength
    return clusters, current + 1


@inlined_kernel
def _move_half_forward(sums: Real, new_cluster: int, amount: float) -> None:
    """Move half of `amount` from the previous cluster's sum to that of `new_cluster`, changing `sums` in place.

    This shares a grid point between two clusters. The previous cluster's sum holds all of the point's `amount` so far.
    """
    sums[new_cluster - 1] -= amount / 2
    sums[new_cluster] = amount / 2


@inlined_kernel
def _join_split_sources(clusters: _Clusters, num_clusters: int, atoms: Real, num_sources: int) -> int:
    """Join neighbouring clusters of grid points that seem to be one source, in place. Return the number left.

    An atom is a grid point's column of the dictionary, and `atoms` has them scaled to norm 1. Whitening sharpens the
    atoms, and one source may then be fitted by two clusters with a gap between them. Two neighbours are joined if the
    atoms at their peaks are similar, and if enough other strong clusters remain for the other sources.
    """
    left = 0
    while left + 1 < num_clusters:
        right = left + 1
        overlap = 0.0
        for row in range(len(atoms)):
            overlap += atoms[row, clusters.peaks[left]] * atoms[row, clusters.peaks[right]]

        least_strength = SUBSTANTIAL_SHARE * min(clusters.strengths[left], clusters.strengths[right])
        num_substantial = 0
        for other in range(num_clusters):
            if other != left and other != right and clusters.strengths[other] > least_strength:
                num_substantial += 1

        if overlap < LEAST_OVERLAP_TO_JOIN or num_substantial < num_sources - 1:
            left += 1
        else:
            _merge_with_next(clusters, num_clusters, left)
            num_clusters -= 1
    return num_clusters


@inlined_kernel
def _merge_with_next(clusters: _Clusters, num_clusters: int, left: int) -> None:
    """Merge cluster `left + 1` into cluster `left`, in place, and move the later clusters down by one index.

    The merged cluster keeps the peak of the stronger of the two.
    """
    right = left + 1
    if clusters.strengths[right] > clusters.strengths[left]:
        clusters.peaks[left] = clusters.peaks[right]
    clusters.strengths[left] += clusters.strengths[right]
    clusters.powers[left] += clusters.powers[right]
    clusters.moments[left] += clusters.moments[right]
    for later in range(right, num_clusters - 1):
        clusters.strengths[later] = clusters.strengths[later + 1]
        clusters.powers[later] = clusters.powers[later + 1]
        clusters.moments[later] = clusters.moments[later + 1]
        clusters.peaks[later] = clusters.peaks[later + 1]


@inlined_kernel
def _into_span(angle: float, low: float, high: float, closed: bool) -> float:
    """Return an angle brought between `low` and `high`.

    If the grid is `closed`, so that its ends meet, the angle wraps around. Otherwise it moves to the nearer end.
    """
    is_inside = low <= angle < high
    if closed and not is_inside:
        return (angle - low) % (high - low) + low
    return min(max(angle, low), high)


@inlined_kernel
def _insert_by_angle(angles: Real, powers: Real, num_filled: int, angle: float, power: float) -> None:
    """Insert one source into `angles` and `powers`, in place, so that they stay sorted by angle.

    Only their first `num_filled` entries are in use before the call.
    """
    index = num_filled
    while index > 0 and angles[index - 1] > angle:
        angles[index] = angles[index - 1]
        powers[index] = powers[index - 1]
        index -= 1
    angles[index] = angle
    powers[index] = power
