"""From a sparse solution on the grid to angles.

An off-grid atom costs more in the penalty than its two neighbours together, so the optimum shares a
source between adjacent points. The angle is therefore a cluster's centre of mass, not its peak.
"""

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.model.grid import Grid
from offgrid_cli.types import Real

DUST = 1e-6  # of the largest s: what an inexact solver leaves where the optimum is zero


def strongest_clusters(s: Real, p: Real, grid: Grid, closed: bool, count: int) -> tuple[Real, Real]:
    """Cut s at its local minima. Return Σ(sφ + p) / Σs and Σs of the `count` heaviest parts, by angle."""
    return _strongest_clusters(s, p, grid.low, grid.high, closed, count)


@kernel
def _strongest_clusters(s: Real, p: Real, low: float, high: float, closed: bool, count: int) -> tuple[Real, Real]:
    size, span = len(s), high - low
    start, largest = 0, 0.0
    for i in range(size):
        largest = max(largest, s[i])
        if closed and s[i] < s[start]:
            start = i  # so that no cluster straddles the start
    masses, moments = np.zeros(size + 1), np.zeros(size + 1)
    found, falling, before = 0, False, 0.0
    for position in range(start, start + size):
        i = position - size if position >= size else position
        weight = s[i] if s[i] > DUST * largest else 0.0
        angle = low + span * position / size
        if weight > before and (falling or before == 0):
            found += 1
            if before > 0:  # the two clusters share the point between them
                moment = before * (angle - span / size) + p[i - 1]
                masses[found - 1], masses[found] = masses[found - 1] - before / 2, before / 2
                moments[found - 1], moments[found] = moments[found - 1] - moment / 2, moment / 2
        if weight > 0:
            masses[found] += weight
            moments[found] += weight * angle + p[i]
        falling, before = weight < before or (falling and weight == before), weight

    angles, powers = np.empty(min(count, found)), np.empty(min(count, found))
    for k in range(len(angles)):
        heaviest = 1
        for j in range(2, found + 1):
            if masses[j] > masses[heaviest]:
                heaviest = j
        angle = moments[heaviest] / masses[heaviest]
        angle = (angle - low) % span + low if closed and not low <= angle < high else min(max(angle, low), high)
        place = k
        while place > 0 and angles[place - 1] > angle:
            angles[place], powers[place] = angles[place - 1], powers[place - 1]
            place -= 1
        angles[place], powers[place] = angle, masses[heaviest]
        masses[heaviest] = -1.0
    return angles, powers
