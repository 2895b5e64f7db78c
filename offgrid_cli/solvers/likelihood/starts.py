"""Places to climb from, each made from a fit by one change."""

import math

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.likelihood.climb import FAINTEST, Fit, Sources
from offgrid_cli.solvers.likelihood.evidence import Scan
from offgrid_cli.solvers.likelihood.geometry import Geometry, frame, move
from offgrid_cli.types import Real


@kernel
def nearest(geometry: Geometry, directions: Real, point: int) -> tuple[int, float]:
    """Which direction is nearest to a point, and how many beams away."""
    shape = (directions.shape[1] + 1, geometry.rates.shape[2])
    here, there = np.empty(shape), np.empty(shape)
    frame(geometry.points[point], there)
    best, least = -1, np.inf
    for k in range(len(directions)):
        frame(directions[k], here)
        square = 0.0
        for d in range(here.shape[1]):
            square += (here[0, d] - there[0, d]) ** 2
        if square < least:
            best, least = k, square
    return best, math.sqrt(least) / geometry.beam


@kernel
def _sources(fit: Fit, count: int, skipped: int) -> Sources:
    """Room for `count` sources, filled from the start with the fit's own but one."""
    directions, powers = np.empty((count, fit.directions.shape[1])), np.empty((len(fit.powers), count + 1))
    for k in range(min(count, len(fit.directions))):
        for axis in range(directions.shape[1]):
            directions[k, axis] = fit.directions[k + (k >= skipped), axis]
        for f in range(len(powers)):
            powers[f, k] = fit.powers[f, k + (k >= skipped)]
    for f in range(len(powers)):
        powers[f, -1] = fit.powers[f, -1]
    return directions, powers


@kernel
def without_source(fit: Fit, k: int) -> Sources:
    return _sources(fit, len(fit.directions) - 1, k)


@kernel
def with_source(geometry: Geometry, fit: Fit, found: Scan, point: int) -> Sources:
    count = len(fit.directions)
    directions, powers = _sources(fit, count + 1, count)
    for axis in range(directions.shape[1]):
        directions[count, axis] = geometry.points[point, axis]
    for f in range(len(powers)):
        powers[f, count] = min(max(found.powers[f, point], FAINTEST), 1.0)
    return directions, powers


@kernel
def with_halves(geometry: Geometry, fit: Fit, k: int, point: int) -> Sources:
    """Source k as two, a quarter of a beam apart along the way to the point."""
    count, axes = fit.directions.shape
    directions, powers = _sources(fit, count + 1, count)
    shape = (axes + 1, geometry.rates.shape[2])
    here, there = np.empty(shape), np.empty(shape)
    frame(directions[k], here)
    frame(geometry.points[point], there)
    way, square = np.full(axes, 1e-12), 0.0
    for axis in range(axes):
        directions[count, axis] = directions[k, axis]
        for d in range(here.shape[1]):
            way[axis] += here[1 + axis, d] * (there[0, d] - here[0, d])
        square += way[axis] ** 2
    length = geometry.beam / (8 * math.sqrt(square))
    move(directions[k], way, -length, geometry.limits)
    move(directions[count], way, length, geometry.limits)
    for f in range(len(powers)):
        powers[f, k] = powers[f, count] = powers[f, k] / 2
    return directions, powers


@kernel
def recast(fit: Fit) -> Sources:
    """For the other model. The correlated one may give a source no power, or a pair vast ones that cancel."""
    powers = fit.powers.copy()
    for f in range(len(powers)):
        for k in range(len(fit.directions)):
            powers[f, k] = min(max(powers[f, k], 1e-3 * powers[f, -1] / fit.seen.shape[2], FAINTEST), 1.0)
    return fit.directions, powers
