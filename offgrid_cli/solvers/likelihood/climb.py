"""Fisher scoring to a local maximum of the likelihood. Frequencies share the directions, and nothing else."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.likelihood.geometry import Geometry, move, room, steer
from offgrid_cli.solvers.likelihood.models import correlated, uncorrelated
from offgrid_cli.types import Complex, Integers, Real

HALVINGS = 12
CONVERGED, ITERATION_LIMIT, STALLED = range(3)
STEPS, ENDING = range(2)
SAFE_UNSEEN = 0.5  # in log-likelihood: a last step this small is taken without looking
FAINTEST = 1e-12  # a source's power, where a sensor's is 1

Sources = tuple[Real, Real]  # directions, K × P; and powers, F × (K + 1), with σ² last


class Data(NamedTuple):
    geometry: Geometry
    samples: Complex  # F × M × M: each R̂, transposed, scaled to a sensor power of 1, and loaded
    loading: float  # on the diagonal, and so the least σ²
    snapshots: float
    max_iter: int
    tally: Integers  # the steps of all climbs, and how the last one ended


class Fit(NamedTuple):
    """The likelihood at some directions and powers. The arrays with a row for each frequency are those of `models`."""

    cost: float  # summed over the frequencies
    is_correlated: bool
    directions: Real  # K × P
    powers: Real
    vectors: Complex
    seen: Complex
    system: Real


@kernel
def climb(data: Data, is_correlated: bool, start: Sources, tol: float, to_beat: float) -> Fit:
    """Step until one promises less than `tol` in log-likelihood, or until a cost below `to_beat` is out of reach.

    The start's arrays become the first fit's.
    """
    directions, powers = start
    fit = evaluate(data, is_correlated, directions, powers)
    last_gain, ending = np.inf, ITERATION_LIMIT
    for _ in range(data.max_iter if fit.cost < np.inf and fit.system.size else 0):
        step, promised = _bounded_step(data, fit)
        if abs(promised) * data.snapshots <= tol or fit.cost - 10 * max(promised, last_gain) > to_beat:
            ending = CONVERGED
            if abs(promised) * data.snapshots <= SAFE_UNSEEN:
                _advance(data, fit.directions, fit.powers, step, 1.0)
            break
        data.tally[STEPS] += 1
        length, rival = 1.0, fit
        for _ in range(HALVINGS):
            directions, powers = fit.directions.copy(), fit.powers.copy()
            _advance(data, directions, powers, step, length)
            rival = evaluate(data, is_correlated, directions, powers)
            if rival.cost < fit.cost - 0.2 * length * promised:
                break
            length *= 0.5
        if not rival.cost < fit.cost:
            rounding = 1e-13 * data.samples.shape[1] * len(powers) / fit.powers[0, -1]
            ending = CONVERGED if promised < rounding else STALLED
            break
        fit, last_gain = rival, fit.cost - rival.cost
    data.tally[ENDING] = ending
    return fit


@kernel
def _advance(data: Data, directions: Real, powers: Real, step: Real, length: float) -> None:
    (count, axes), own = directions.shape, step.shape[1] - directions.size
    for k in range(count):
        move(directions[k], step[0, own + k * axes : own + (k + 1) * axes], length, data.geometry.limits)
    for f in range(len(powers)):
        for k in range(own):
            powers[f, k] *= 1 + length * step[f, k]


@kernel
def evaluate(data: Data, is_correlated: bool, directions: Real, powers: Real) -> Fit:
    """The correlated model overwrites `powers` with its own."""
    (bins, size, _), count = data.samples.shape, len(directions)
    values = directions.size + (0 if is_correlated else count + 1)
    vectors = np.empty((bins, count + directions.size, size), np.complex128)
    seen, system = np.empty((bins, count, size), np.complex128), np.zeros((bins, values, values + 1))
    cost = 0.0
    for f in range(bins):
        steer(data.geometry.rates[f], data.geometry.uniform, directions, vectors[f])
        if is_correlated:
            cost += correlated(data.samples[f], powers[f], vectors[f], seen[f], system[f])
        else:
            cost += uncorrelated(data.samples[f], powers[f], vectors[f], seen[f], system[f])
    return Fit(cost if cost < np.inf else np.inf, is_correlated, directions, powers, vectors, seen, system)


@kernel
def _bounded_step(data: Data, fit: Fit) -> tuple[Real, float]:
    """A step for each frequency's values, and the fall in cost that it promises.

    A direction moves half a beam at most, and a power falls to a tenth at most. A value that would leave its range
    is damped until it stays inside, and the others adjust to that.
    """
    (bins, values, _), (count, axes) = fit.system.shape, fit.directions.shape
    own, stride = values - count * axes, data.geometry.beam / 2
    damping, step = np.full((bins, values), 1e-10), np.empty((bins, values))
    for _ in range(12):
        _solve(fit.system, damping, own, step)
        inside = True
        for i in range(values):
            low, high = -0.9, np.inf
            if i >= own:
                low, high = room(fit.directions[(i - own) // axes], (i - own) % axes, data.geometry.limits)
                low, high = max(low, -stride), min(high, stride)
            for f in range(bins):
                if i < own:
                    low = min(max((FAINTEST if i < count else data.loading) / fit.powers[f, i] - 1, -0.9), 0.0)
                allowed = min(max(step[f, i], low), high)
                if abs(step[f, i] - allowed) > 1e-9 * abs(allowed) + 1e-15:
                    excess = abs(step[f, i]) / max(abs(allowed), 1e-18)
                    damping[f, i] = min(max(4 * damping[f, i], 1.1 * (1 + damping[f, i]) * excess - 1, 1e-3), 1e30)
                    inside = False
                step[f, i] = allowed
        if inside:
            break
    promised = 0.0
    for f in range(bins):
        for i in range(values):
            promised -= 0.5 * fit.system[f, i, -1] * step[f, i]
    return step, promised


@summing_kernel
def _solve(system: Real, damping: Real, own: int, step: Real) -> None:
    """(F + diag(damping · F)) step = −gradient. A value without information stays put.

    Each frequency's first `own` values are eliminated, and what is left for the directions adds up in the last one.
    """
    (bins, values, _), rows = system.shape, system.copy()
    for f in range(bins):
        for i in range(values):
            rows[f, i, i] *= 1 + damping[f, i]
        for i in range(own, values if f else 0):
            for j in range(i, values + 1):
                rows[f, i, j] += rows[f - 1, i, j]
        for i in range(values if f == bins - 1 else own):
            rows[f, i, i] = 1 / rows[f, i, i] if rows[f, i, i] > 1e-300 else 0.0
            for below in range(i + 1, values):
                factor = rows[f, i, below] * rows[f, i, i]
                for j in range(below, values + 1):
                    rows[f, below, j] -= factor * rows[f, i, j]
    for f in range(bins - 1, -1, -1):
        for i in range(values - 1, -1, -1):
            total = -rows[f, i, -1]
            for j in range(i + 1, values):
                total -= rows[f, i, j] * step[f, j]
            step[f, i] = total * rows[f, i, i] if i < own or f == bins - 1 else step[-1, i]
