"""From a sparse solution on the grid to angles.

An off-grid atom costs more in the penalty than its two neighbours together, so the optimum shares a
source between adjacent points. The angle is therefore a cluster's centre of mass, not its peak.
"""

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.methods.steps.sky_clusters import sky_clusters
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.types import Integers, Real

DUST = 1e-6  # of the largest s: what an inexact solver leaves where the optimum is zero
ALIKE, SUBSTANTIAL = 0.5, 0.3
NO_ATOMS = np.empty((0, 0))


def clusters_of(
    x: Real, evidence: Real, array: Array, grid: Grid, closed: bool, count: int, atoms: Real = NO_ATOMS
) -> tuple[Real, Real]:
    """On any grid. x has the powers, then the offsets if there are any."""
    if isinstance(grid, SkyGrid):
        return sky_clusters(x, np.where(evidence > DUST * evidence.max(), evidence, 0), array, grid, count)
    offsets = x[grid.N :] if len(x) > grid.N else np.zeros(grid.N)
    angles, powers = strongest_clusters(x[: grid.N], offsets, grid, closed, count, evidence, atoms)
    return angles[:, None], powers


def strongest_clusters(
    s: Real, p: Real, grid: Grid, closed: bool, count: int, evidence: Real | None = None, atoms: Real = NO_ATOMS
) -> tuple[Real, Real]:
    """Cut s at its local minima. Return Σ(sφ + p) / Σs and Σs of the `count` heaviest parts, by angle.

    The cutting and the weighing go by `evidence`, if that is not s itself. Given unit `atoms`, parts of one source
    are joined again.
    """
    return _strongest_clusters(s, p, s if evidence is None else evidence, grid.low, grid.high, closed, count, atoms)


@kernel
def _strongest_clusters(
    s: Real, p: Real, evidence: Real, low: float, high: float, closed: bool, count: int, atoms: Real
) -> tuple[Real, Real]:
    size, span = len(s), high - low
    start, largest = 0, 0.0
    for i in range(size):
        largest = max(largest, evidence[i])
        if closed and evidence[i] < evidence[start]:
            start = i  # so that no cluster straddles the start
    weights, masses, moments = np.zeros(size + 1), np.zeros(size + 1), np.zeros(size + 1)
    found, falling, before, tops = 0, False, 0.0, np.zeros(size + 1, np.int64)
    for position in range(start, start + size):
        i = position - size if position >= size else position
        weight = evidence[i] if evidence[i] > DUST * largest else 0.0
        angle = low + span * position / size
        if weight > before and (falling or before == 0):
            found += 1
            if before > 0:  # the two clusters share the point between them
                moment = s[i - 1] * (angle - span / size) + p[i - 1]
                weights[found - 1], weights[found] = weights[found - 1] - before / 2, before / 2
                masses[found - 1], masses[found] = masses[found - 1] - s[i - 1] / 2, s[i - 1] / 2
                moments[found - 1], moments[found] = moments[found - 1] - moment / 2, moment / 2
        if weight > before:
            tops[found] = i
        if weight > 0:
            weights[found] += weight
            masses[found] += s[i]
            moments[found] += s[i] * angle + p[i]
        falling, before = weight < before or (falling and weight == before), weight
    if atoms.size:
        found = _join(weights, masses, moments, tops, found, atoms, count)

    angles, powers = np.empty(min(count, found)), np.empty(min(count, found))
    for k in range(len(angles)):
        heaviest = 1
        for j in range(2, found + 1):
            if weights[j] > weights[heaviest]:
                heaviest = j
        angle = moments[heaviest] / masses[heaviest]
        angle = (angle - low) % span + low if closed and not low <= angle < high else min(max(angle, low), high)
        place = k
        while place > 0 and angles[place - 1] > angle:
            angles[place], powers[place] = angles[place - 1], powers[place - 1]
            place -= 1
        angles[place], powers[place] = angle, masses[heaviest]
        weights[heaviest] = -1.0
    return angles, powers


@kernel
def _join(weights: Real, masses: Real, moments: Real, tops: Integers, found: int, atoms: Real, count: int) -> int:
    """Whitening sharpens the atoms, and a source may then be fitted by two clusters with a gap between them.

    Neighbours whose atoms are alike become one, provided that enough other substantial clusters remain.
    """
    j = 1
    while j < found:
        likeness, others = 0.0, 0
        for row in range(len(atoms)):
            likeness += atoms[row, tops[j]] * atoms[row, tops[j + 1]]
        for other in range(1, found + 1):
            others += (other < j or other > j + 1) and weights[other] > SUBSTANTIAL * min(weights[j], weights[j + 1])
        if likeness < ALIKE or others < count - 1:
            j += 1
            continue
        tops[j] = tops[j + (weights[j + 1] > weights[j])]
        for values in (weights, masses, moments):
            values[j] += values[j + 1]
            for later in range(j + 1, found):
                values[later] = values[later + 1]
        for later in range(j + 1, found):
            tops[later] = tops[later + 1]
        found -= 1
    return found
