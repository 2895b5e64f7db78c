"""Starts to climb from. Each is made from a fit by one change."""

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.likelihood.coordinates import move, step_towards
from offgrid_cli.solvers.likelihood.fit import LEAST_POWER, Fit, Sources
from offgrid_cli.solvers.likelihood.scan import Scan
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry
from offgrid_cli.types import Integers, Real

SENSOR_POWER = 1.0  # the data are scaled to this, so no uncorrelated source can have more

# Each half of a split source moves this many beamwidths. They must be far enough apart for a climb to tell them
# apart, and near enough to explain what the one source did.
SPLIT_OFFSET = 1 / 8

# A source that has no power in one model starts in the other with this SNR at the output of a beamformer. A climb
# changes a power by factors, so from much lower it would take many steps to return. That happens mostly in a band,
# where a source may be missing at some frequencies.
LEAST_START_SNR = 1e-3


@inlined_kernel
def without_source(fit: Fit, removed: int) -> Sources:
    """Return the sources of `fit` without the one whose index is `removed`.

    The arrays are new. The directions have a row for each source. The powers have a row for each frequency: the power
    of each source, then the noise power σ².
    """
    count, axes = fit.directions.shape  # sources, coordinates of a direction
    directions = np.empty((count - 1, axes))
    powers = np.empty((len(fit.powers), count))
    for k in range(count):  # the last turn copies σ²
        old = k if k < removed else k + 1
        for f in range(len(powers)):
            powers[f, k] = fit.powers[f, old]
        if k < count - 1:
            for axis in range(axes):
                directions[k, axis] = fit.directions[old, axis]
    return Sources(directions, powers)


@kernel
def _with_empty_sources(fit: Fit, added: int) -> Sources:
    """Copy the sources of `fit` into arrays with room for `added` more, whose values the caller must fill in.

    The new sources have the last rows of the directions. In the powers, which have a row for each frequency, they come
    before the last column, which is still the noise power.
    """
    count, axes = fit.directions.shape  # sources, coordinates of a direction
    directions = np.empty((count + added, axes))
    powers = np.empty((len(fit.powers), count + added + 1))
    for k in range(count):
        for axis in range(axes):
            directions[k, axis] = fit.directions[k, axis]
    for f in range(len(powers)):
        for k in range(count):
            powers[f, k] = fit.powers[f, k]
        powers[f, -1] = fit.powers[f, -1]
    return Sources(directions, powers)


@kernel
def with_sources(coordinates: Real, fit: Fit, scan: Scan, points: Integers) -> Sources:
    """Return the sources of `fit`, followed by a new one at each of the search `points`, which index `coordinates`.

    At each frequency, a new source has the power that `scan` found best for its point.
    """
    count, axes = fit.directions.shape
    directions, powers = _with_empty_sources(fit, len(points))
    for i in range(len(points)):
        for axis in range(axes):
            directions[count + i, axis] = coordinates[points[i], axis]
        for f in range(len(powers)):
            powers[f, count + i] = max(scan.powers[f, points[i]], LEAST_POWER)
    return Sources(directions, powers)


@inlined_kernel
def with_split_source(geometry: Geometry, fit: Fit, k: int, point: int) -> Sources:
    """Return the sources of `fit`, with source k split into two that each have half of its power.

    One half comes last in the result, and moves `SPLIT_OFFSET` beamwidths towards the search point whose index is
    `point`. The other half keeps the index k, and moves as far the opposite way.
    """
    new, axes = fit.directions.shape  # the new source's index is the old number of sources
    directions, powers = _with_empty_sources(fit, 1)
    for axis in range(axes):
        directions[new, axis] = directions[k, axis]
    step, step_length = step_towards(directions[k], geometry.points[point], geometry.dimensions)
    length = geometry.beamwidth * SPLIT_OFFSET / step_length
    move(directions[k], step, -length, geometry.limits)
    move(directions[new], step, length, geometry.limits)
    for f in range(len(powers)):
        powers[f, k] /= 2
        powers[f, new] = powers[f, k]
    return Sources(directions, powers)


@kernel
def for_other_model(fit: Fit) -> Sources:
    """Return the sources of a correlated `fit` as a start for the uncorrelated model, or the other way round.

    The directions are shared with `fit`, not copied. The source powers are copied and clipped, because the correlated
    model may give a source no power, or give two sources huge powers that cancel each other.
    """
    bins, count, size = fit.filtered_basis.shape  # frequencies, sources, sensors
    powers = fit.powers.copy()
    for f in range(bins):
        least_power = LEAST_START_SNR * powers[f, -1] / size
        for k in range(count):
            powers[f, k] = min(max(powers[f, k], least_power, LEAST_POWER), SENSOR_POWER)
    return Sources(fit.directions, powers)
