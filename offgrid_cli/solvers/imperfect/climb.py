"""Fisher scoring of the sources and the faults together, from a start to the nearest maximum of the posterior."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.imperfect.faults import (
    LEAST_CORRELATION,
    MOST_CORRELATION,
    NOISE_CORRELATION,
    NOISE_POWERS,
    POSITIONS,
    Faults,
    fitted_entries,
)
from offgrid_cli.solvers.imperfect.information import eliminate, substitute_back
from offgrid_cli.solvers.imperfect.likelihood import Data, Fit, Parameters, evaluate
from offgrid_cli.solvers.likelihood.climb import CONVERGED, HOPEFUL_STEPS, ITERATION_LIMIT, STALLED
from offgrid_cli.solvers.likelihood.coordinates import Limits, fill_frame, move, steps_to_limits
from offgrid_cli.solvers.likelihood.fit import LEAST_POWER
from offgrid_cli.solvers.likelihood.steering.geometry import KernelResponse, fill_steering
from offgrid_cli.solvers.likelihood.step import LARGEST_POWER_DROP, LONGEST_MOVE
from offgrid_cli.types import Real

MOST_HALVINGS = 10  # of a step that does not lower the cost
# A step may take ρ this share of the way to 1. The cost is far from quadratic there.
LARGEST_CORRELATION_RISE = 0.7
AT_LIMIT = 1e-12  # radians from the edge of the searched region


class Region(NamedTuple):
    """Where the sources may be, as in `Geometry`."""

    response: KernelResponse
    limits: Limits
    beamwidth: float


class Climbed(NamedTuple):
    """The end of a climb."""

    fit: Fit
    steps: int
    ending: int  # `CONVERGED`, `ITERATION_LIMIT` or `STALLED`


@kernel
def climb(data: Data, region: Region, start: Parameters, tol: float, max_iter: int, cost_to_beat: float) -> Climbed:
    """Raise the posterior by at most `max_iter` steps, until a step predicts a gain in its logarithm below `tol`.

    The climb gives up if the cost is unlikely to fall to `cost_to_beat`. The misfit of its last fit is lowered by what
    the last predicted step would gain. The arrays of `start` are not changed.
    """
    fit = _evaluate(data, region.response, _copy(start))
    if fit.cost == np.inf:
        return Climbed(fit, 0, STALLED)
    length, last_fall = 1.0, np.inf
    for steps in range(max_iter):
        step, predicted_fall = _newton_step(fit, data.snapshots, region)
        if not predicted_fall * data.snapshots > tol:
            misfit = fit.misfit - 2 * predicted_fall
            return Climbed(Fit(fit.at, fit.cost, misfit, fit.system, fit.own_rows), steps, CONVERGED)
        if fit.cost - HOPEFUL_STEPS * max(predicted_fall, last_fall) > cost_to_beat:
            return Climbed(fit, steps, STALLED)
        length = min(2 * length, _longest_length(step, fit.at, region.beamwidth))
        moved = fit
        for _ in range(MOST_HALVINGS):
            moved = _evaluate(data, region.response, _moved(fit.at, step, length, region.limits))
            if moved.cost < fit.cost:
                break
            length /= 2
        if not moved.cost < fit.cost:
            return Climbed(fit, steps, STALLED)
        fit, last_fall = moved, fit.cost - moved.cost
    return Climbed(fit, max_iter, ITERATION_LIMIT)


@kernel
def _evaluate(data: Data, response: KernelResponse, at: Parameters) -> Fit:
    """Return the fit at these parameters, for an array that has this `response` apart from its faults."""
    bins, size, _ = data.samples.shape
    vectors = np.empty((bins, len(at.directions) + at.directions.size, size), np.complex128)
    rates, is_uniform_line, table, mixing, wavefront = response
    dimensions = rates.shape[2]
    towards = np.zeros((len(at.directions), 3))
    if at.faults.spreads[POSITIONS] > 0:
        rates, is_uniform_line = rates.copy(), False
        frame = np.empty((1 + at.directions.shape[1], dimensions))
        for d in range(dimensions):
            for m in range(size):
                rates[0, m, d] -= 2 * math.pi * at.faults.values[(POSITIONS + d) * size + m]
            for k in range(len(towards)):
                fill_frame(at.directions[k], frame)
                towards[k, d] = frame[0, d]
    fill_steering(KernelResponse(rates, is_uniform_line, table, mixing, wavefront), at.directions, vectors)
    return evaluate(data, vectors, towards, at)


@kernel
def _copy(at: Parameters) -> Parameters:
    """Return a copy of the parameters, in which a fitted noise correlation is within its limits."""
    values, spreads = at.faults.values.copy(), at.faults.spreads
    if spreads[NOISE_CORRELATION] > 0:
        values[-3] = min(max(values[-3], LEAST_CORRELATION), MOST_CORRELATION)
    return Parameters(at.is_correlated, at.directions.copy(), at.powers.copy(), Faults(values, spreads))


@inlined_kernel
def _newton_step(fit: Fit, snapshots: float, region: Region) -> tuple[Real, float]:
    """Return the step of Fisher scoring, and the fall in cost that it predicts.

    The step has a row for each frequency: its own parameters, and then the shared ones. A parameter that is at a limit
    stays there if the gradient pushes it outwards.
    """
    directions, (values, spreads) = fit.at.directions, fit.at.faults
    axes = directions.shape[1]
    indices, kinds = fitted_entries(fit.at.faults)
    system = fit.system.copy()
    for i in range(directions.size):
        low, high = steps_to_limits(directions[i // axes], i % axes, region.limits)
        system[i, i] += 1 / (snapshots * region.beamwidth**2)  # for a source that has almost no power
        if _is_pushed_out(system[i, -1], low > -AT_LIMIT, high < AT_LIMIT):
            system[i, i] = np.inf
    for i in range(len(indices)):
        row, value = directions.size + i, values[indices[i]]
        precision = 1 / (snapshots * spreads[kinds[i]] ** 2)
        system[row, row] += precision
        system[row, -1] += precision * value
        is_correlation = kinds[i] == NOISE_CORRELATION
        if is_correlation and _is_pushed_out(system[row, -1], value <= LEAST_CORRELATION, value >= MOST_CORRELATION):
            system[row, row] = np.inf
    eliminate(system, len(system))
    shared_step = np.zeros(len(system))
    substitute_back(system, shared_step)
    predicted_fall = 0.0
    for i in range(len(system)):
        predicted_fall += 0.5 * system[i, -1] ** 2 / system[i, i]

    bins, num_own, _ = fit.own_rows.shape
    step = np.zeros((bins, num_own + len(system)))
    for f in range(bins):
        for i in range(len(system)):
            step[f, num_own + i] = shared_step[i]
        if not fit.at.is_correlated:
            substitute_back(fit.own_rows[f], step[f])
            for i in range(num_own):
                predicted_fall += 0.5 * fit.own_rows[f, i, -1] ** 2 / fit.own_rows[f, i, i]
    return step, predicted_fall


@kernel
def _is_pushed_out(gradient: float, is_at_lowest: bool, is_at_highest: bool) -> bool:
    """Return whether going down the `gradient` would take a parameter past a limit at which it is."""
    return is_at_lowest if gradient > 0 else is_at_highest


@inlined_kernel
def _longest_length(step: Real, at: Parameters, beamwidth: float) -> float:
    """Return the share of `step`, at most 1, that moves no source by more than `LONGEST_MOVE` beamwidths."""
    first = 1 if at.is_correlated else 1 + len(at.directions)
    longest = LONGEST_MOVE * beamwidth
    for i in range(at.directions.size):
        longest = max(longest, abs(step[0, first + i]))
    return LONGEST_MOVE * beamwidth / longest


@inlined_kernel
def _moved(at: Parameters, step: Real, length: float, limits: Limits) -> Parameters:
    """Return new parameters, which are `length` times `step` from `at`, or nearer where that would be too far."""
    moved = _copy(at)
    count, axes = at.directions.shape
    first = 1
    if not at.is_correlated:
        first += count
        for f in range(len(step)):
            moved.powers[f, -1] *= _power_factor(length * step[f, 0])
            for k in range(count):
                moved.powers[f, k] = max(moved.powers[f, k] * _power_factor(length * step[f, 1 + k]), LEAST_POWER)
    for k in range(count):
        move(moved.directions[k], step[0, first + k * axes : first + (k + 1) * axes], length, limits)

    values = moved.faults.values
    indices, kinds = fitted_entries(moved.faults)
    for i in range(len(indices)):
        value, change = values[indices[i]], length * step[0, first + count * axes + i]
        if kinds[i] == NOISE_POWERS:
            change = math.log(_power_factor(change))
        elif kinds[i] == NOISE_CORRELATION:
            change = min(change, LARGEST_CORRELATION_RISE * (1 - value))
            values[indices[i]] = min(max(value + change, LEAST_CORRELATION), MOST_CORRELATION)
            continue
        values[indices[i]] = value + change
    return moved


@kernel
def _power_factor(relative_change: float) -> float:
    """Return the factor on a power for this relative change, which is limited so that the power stays positive."""
    return 1 + max(relative_change, -LARGEST_POWER_DROP)
