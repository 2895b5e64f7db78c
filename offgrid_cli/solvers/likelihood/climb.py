"""A climb: Fisher scoring from a start to the nearest local maximum of the likelihood."""

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.likelihood.coordinates import Limits
from offgrid_cli.solvers.likelihood.fit import LAST_ENDING, STEP_COUNT, Fit, Problem, Sources, evaluate
from offgrid_cli.solvers.likelihood.steering.geometry import KernelResponse
from offgrid_cli.solvers.likelihood.step import bounded_step, take_step
from offgrid_cli.types import Complex, Real

CONVERGED, ITERATION_LIMIT, STALLED = range(3)  # how a climb can end

# Armijo's rule: a step is halved until the cost falls by this share of what was predicted for it.
SUFFICIENT_FALL = 0.2
MOST_HALVINGS = 12  # a step cut to 1/4096 that still fails points the wrong way

# The last step is taken without evaluating the result if it predicts a gain in log-likelihood below this. Such a step
# is at most one standard deviation long, and the quadratic model holds that far.
SMALL_GAIN = 0.5

# A climb is abandoned if this many more steps like its last would not reach the cost to beat. Most climbs from other
# starts lose, so this saves much of the search's time. A smaller number abandons slow climbs that would have won.
HOPEFUL_STEPS = 10

RELATIVE_ROUNDING = 1e-13  # of a term of the cost: some hundreds of times the precision of a float


@kernel
def climb(problem: Problem, is_correlated: bool, start: Sources, tol: float, cost_to_beat: float) -> Fit:
    """Raise the likelihood by steps of Fisher scoring from the sources in `start`, and return the last fit.

    The cost is the negative log-likelihood per snapshot. `is_correlated` chooses the model of the sources. The climb
    stops when a step predicts a gain in log-likelihood below `tol`. It gives up when the cost is unlikely to fall to
    `cost_to_beat`; pass infinity to prevent that. It also stops if a step fails, or after `problem.max_iter` steps.

    Changes `problem.progress` in place: adds the number of steps taken, and records how the climb ended. The arrays of
    `start` may be overwritten.
    """
    samples, response = problem.samples, problem.geometry.response
    limits, beamwidth = problem.geometry.limits, problem.geometry.beamwidth
    fit = evaluate(samples, response, is_correlated, start.directions, start.powers)
    problem.progress[LAST_ENDING] = ITERATION_LIMIT
    has_parameters = fit.system.size > 0
    if fit.cost == np.inf or not has_parameters:
        return fit
    last_fall = np.inf
    for _ in range(problem.max_iter):
        step, predicted_fall = bounded_step(fit.system, fit.directions, fit.powers, limits, beamwidth, problem.loading)
        predicted_gain = abs(predicted_fall) * problem.snapshots
        is_hopeless = fit.cost - HOPEFUL_STEPS * max(predicted_fall, last_fall) > cost_to_beat
        if predicted_gain <= tol or is_hopeless:
            if predicted_gain <= SMALL_GAIN:
                take_step(fit.directions, fit.powers, step, 1.0, limits)
            problem.progress[LAST_ENDING] = CONVERGED
            break
        problem.progress[STEP_COUNT] += 1
        moved = _line_search(samples, response, limits, fit, step, predicted_fall)
        if not moved.cost < fit.cost:
            problem.progress[LAST_ENDING] = CONVERGED if predicted_fall < _cost_rounding(fit) else STALLED
            break
        last_fall = fit.cost - moved.cost
        fit = moved
    return fit


@inlined_kernel
def _line_search(
    samples: Complex, response: KernelResponse, limits: Limits, fit: Fit, step: Real, predicted_fall: float
) -> Fit:
    """Halve `step` until it lowers the cost enough, and return the last fit tried, which may be worse than `fit`.

    `predicted_fall` is the fall in cost that the whole step predicts. "Enough" is a fixed share of the prediction
    (Armijo's rule). `samples` has each frequency's sample covariance, transposed, and `response` describes the array.
    The directions stay within `limits`.
    """
    length = 1.0
    moved = fit
    for _ in range(MOST_HALVINGS):
        directions, powers = fit.directions.copy(), fit.powers.copy()
        take_step(directions, powers, step, length, limits)
        moved = evaluate(samples, response, fit.is_correlated, directions, powers)
        if moved.cost < fit.cost - SUFFICIENT_FALL * length * predicted_fall:
            break
        length *= 0.5
    return moved


@inlined_kernel
def _cost_rounding(fit: Fit) -> float:
    """Estimate the rounding error of a fit's cost, which is a sum over the frequencies.

    Each frequency's cost subtracts terms as large as M / σ², for M sensors and the noise power σ². The first
    frequency's σ², `fit.powers[0, -1]`, is used for all of them.
    """
    bins, _, size = fit.vectors.shape  # frequencies, vectors, sensors
    return float(RELATIVE_ROUNDING * size * bins / fit.powers[0, -1])
