"""One step of Fisher scoring: Newton's step with the Fisher matrix for the Hessian, kept within bounds.

A step has a row for each frequency. The row starts with the relative change of each power and of σ², which the
correlated model leaves out. It ends with the moves of the directions, which are the same in every row.
"""

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel, summing_kernel
from offgrid_cli.solvers.likelihood.coordinates import Limits, move, steps_to_limits
from offgrid_cli.solvers.likelihood.fit import LEAST_POWER
from offgrid_cli.solvers.likelihood.projection import NEARLY_ZERO
from offgrid_cli.types import Real

# The quadratic model of the cost holds only nearby. Wider bounds waste evaluations on steps that must be halved, and
# narrower ones need more steps.
LONGEST_MOVE = 0.5  # in beamwidths
LARGEST_POWER_DROP = 0.9  # as a share of the power, which so stays positive

# Damping multiplies a diagonal entry of the Fisher matrix by 1 + damping, as in Marquardt's method. The values are
# judgements: faster growth takes fewer rounds, but leaves the step further short of its bound.
INITIAL_DAMPING = 1e-10  # only makes a singular matrix solvable
LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e30  # of a parameter that has crossed a bound
LEAST_DAMPING_GROWTH = 4.0  # in one round
DAMPING_MARGIN = 1.1  # aims a little inside the bound
DAMPING_ROUNDS = 12  # after these, the step is only clipped

# A step may cross a bound by this much, which is rounding.
RELATIVE_SLACK, ABSOLUTE_SLACK = 1e-9, 1e-15
ZERO_STEP = 1e-18  # stands in for a bound of zero in a division


@inlined_kernel
def bounded_step(
    system: Real, directions: Real, powers: Real, limits: Limits, beamwidth: float, least_noise: float
) -> tuple[Real, float]:
    """Return one step of Fisher scoring from a fit, kept within bounds, and the fall in cost that the step predicts.

    For each frequency, `system` has the upper triangle of the Fisher matrix, with the gradient as a last column. The
    step has a row for each frequency too. A row has the relative changes of the source and noise `powers` (uncorrelated
    model only), then the moves of the `directions`, which are the same in every row.

    The directions must stay within `limits` and move at most `LONGEST_MOVE` times `beamwidth`. The noise power must
    stay above `least_noise`. A parameter that would cross a bound is damped: its diagonal Fisher entry is raised until
    it stays inside. Unlike clipping alone, that lets the other parameters adjust, which matters when a source is at the
    edge of the searched region or has no power.
    """
    bins, parameters, _ = system.shape
    power_parameters = parameters - directions.size
    damping = np.full((bins, parameters), INITIAL_DAMPING)
    step = np.empty((bins, parameters))
    for _ in range(DAMPING_ROUNDS):
        _solve_damped(system, damping, power_parameters, step)
        clipped = _clip_moves(directions, limits, LONGEST_MOVE * beamwidth, step, damping)
        if power_parameters > 0:
            clipped += _clip_power_changes(powers, least_noise, step, damping)
        if clipped == 0:
            break
    predicted_fall = 0.0
    for f in range(bins):
        for i in range(parameters):
            predicted_fall -= 0.5 * system[f, i, -1] * step[f, i]
    return step, predicted_fall


@kernel
def take_step(directions: Real, powers: Real, step: Real, length: float, limits: Limits) -> None:
    """Change `directions` and `powers` in place by `length` times a step from `bounded_step`.

    `directions` has a row for each source. `powers` and `step` have a row for each frequency. A row of `step` has the
    relative changes of the powers, if they are parameters, then the moves of the directions. All rows have the same
    moves, so row 0 is used. The directions stay within `limits`.
    """
    count, axes = directions.shape  # sources, coordinates of a direction
    power_parameters = step.shape[1] - directions.size
    for k in range(count):
        first = power_parameters + k * axes
        move(directions[k], step[0, first : first + axes], length, limits)
    for f in range(len(powers)):
        for k in range(power_parameters):
            powers[f, k] *= 1 + length * step[f, k]


@inlined_kernel
def _clip_moves(directions: Real, limits: Limits, longest_move: float, step: Real, damping: Real) -> int:
    """Clip the moves of `directions` in `step`, in place, and return how many entries were clipped.

    `step` has a row for each frequency, and its last columns are the moves. No move may be longer than `longest_move`,
    or take a coordinate outside its `limits`. Each clipped entry has its `damping` raised in place, so that the next
    solve gives it a shorter step.
    """
    bins, parameters = step.shape
    count, axes = directions.shape  # sources, coordinates of a direction
    clipped = 0
    for k in range(count):
        for axis in range(axes):
            i = parameters - directions.size + k * axes + axis
            low, high = steps_to_limits(directions[k], axis, limits)
            low, high = max(low, -longest_move), min(high, longest_move)
            for f in range(bins):
                clipped += _clip_entry(step, damping, f, i, low, high)
    return clipped


@inlined_kernel
def _clip_power_changes(powers: Real, least_noise: float, step: Real, damping: Real) -> int:
    """Clip `step` in place so that none of `powers` falls too far, and return how many entries were clipped.

    `powers` has a row for each frequency: the power of each source, then the noise power, which must stay above
    `least_noise`. The first columns of `step` are their relative changes, so −0.5 halves a power. Each clipped entry
    has its `damping` raised in place, so that the next solve gives it a shorter step.
    """
    bins, columns = powers.shape
    clipped = 0
    for i in range(columns):
        least_power = least_noise if i == columns - 1 else LEAST_POWER
        for f in range(bins):
            low = min(max(least_power / powers[f, i] - 1, -LARGEST_POWER_DROP), 0.0)
            clipped += _clip_entry(step, damping, f, i, low, np.inf)
    return clipped


@kernel
def _clip_entry(step: Real, damping: Real, f: int, i: int, low: float, high: float) -> int:
    """Clip `step[f, i]`, the step of parameter i at frequency f, in place to between `low` and `high`.

    If that changes it by more than rounding, raise `damping[f, i]` so that the next solve gives a shorter step, and
    return 1. Otherwise return 0.
    """
    wanted = step[f, i]
    allowed = min(max(wanted, low), high)
    step[f, i] = allowed
    if abs(wanted - allowed) > RELATIVE_SLACK * abs(allowed) + ABSOLUTE_SLACK:
        damping[f, i] = _raised_damping(damping[f, i], wanted, allowed)
        return 1
    return 0


@inlined_kernel
def _raised_damping(damping: float, wanted: float, allowed: float) -> float:
    """Return a damping, raised from `damping`, that should shrink a parameter's step from `wanted` to `allowed`.

    Damping multiplies the parameter's diagonal entry in the Fisher matrix by 1 + damping. So the step is roughly
    proportional to 1 / (1 + damping).
    """
    overshoot = abs(wanted) / max(abs(allowed), ZERO_STEP)
    needed = DAMPING_MARGIN * (1 + damping) * overshoot - 1
    return min(max(LEAST_DAMPING_GROWTH * damping, needed, LEAST_DAMPING), MOST_DAMPING)


@summing_kernel
def _solve_damped(system: Real, damping: Real, power_parameters: int, step: Real) -> None:
    """Solve J step = −gradient by Gaussian elimination, and write the result to `step`, with a row for each frequency.

    For each frequency, `system` has the upper triangle of the Fisher matrix J, with the gradient as a last column. Each
    diagonal entry of J is first multiplied by 1 + its entry in `damping`.

    The first `power_parameters` unknowns are powers. They belong to one frequency alone, and are eliminated there. The
    other unknowns are the directions, which all frequencies share. The equations left for them are added up, and solved
    in the last frequency's matrix. An unknown whose pivot is zero has no information, and gets a step of 0.
    """
    bins, parameters, _ = system.shape
    last = bins - 1
    rows = system.copy()
    for f in range(bins):
        for i in range(parameters):
            rows[f, i, i] *= 1 + damping[f, i]
        if f > 0:
            for i in range(power_parameters, parameters):
                for j in range(i, parameters + 1):
                    rows[f, i, j] += rows[f - 1, i, j]
        eliminated = parameters if f == last else power_parameters
        for i in range(eliminated):
            # From here on, the diagonal holds the reciprocal of the pivot.
            rows[f, i, i] = 1 / rows[f, i, i] if rows[f, i, i] > NEARLY_ZERO else 0.0
            for below in range(i + 1, parameters):
                factor = rows[f, i, below] * rows[f, i, i]
                for j in range(below, parameters + 1):
                    rows[f, below, j] -= factor * rows[f, i, j]
    for f in range(last, -1, -1):  # back substitution
        for i in range(parameters - 1, -1, -1):
            total = -rows[f, i, -1]
            for j in range(i + 1, parameters):
                total -= rows[f, i, j] * step[f, j]
            if i < power_parameters or f == last:
                step[f, i] = total * rows[f, i, i]
            else:
                step[f, i] = step[last, i]
