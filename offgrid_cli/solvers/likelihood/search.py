"""The search among the likelihood's local maxima.

Sources are added one at a time, each where it gains most. Suspect ones are then exchanged (`exchange.py`). With the
model `AUTO`, uncorrelated and correlated sources are both fitted, and a likelihood-ratio test chooses between them.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.likelihood.climb import STALLED, climb
from offgrid_cli.solvers.likelihood.exchange import COMPARISON_TOL, LEAST_GAIN, exchange_sources
from offgrid_cli.solvers.likelihood.fit import LAST_ENDING, STEP_COUNT, Fit, Problem, Sources, mean_powers
from offgrid_cli.solvers.likelihood.samples import scaled_samples
from offgrid_cli.solvers.likelihood.scan import Scan, scan_for_source
from offgrid_cli.solvers.likelihood.significance import gain_from_noise, gamma_quantile
from offgrid_cli.solvers.likelihood.starts import SENSOR_POWER, for_other_model, with_sources
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry, beam_powers, fill_steering
from offgrid_cli.types import Complex, Real

UNCORRELATED, CORRELATED, AUTO = range(3)  # the models of the sources

CORRELATION_DEVIATIONS = 3.7  # uncorrelated sources pass for correlated in about one trial in 10,000

# Loose tolerances, in log-likelihood, for climbs that another climb goes on from. They only save steps.
GROWTH_TOL = 0.3  # times √T, the order of a scan's noise: what a source leaves then cannot pass for another source
MODEL_SWITCH_TOL = 0.5  # about one standard deviation of a direction

# On a large array, a further peak of a scan is taken as a source at once if its gain is this share of the first peak's,
# and so many times what noise could give, and if its steering vector has at most this |aᴴb| / M with theirs.
CLEAR_SHARE, CLEAR_OF_NOISE, CLEAR_SIMILARITY = 0.5, 3.0, 0.15

# A win of the correlated model is checked by a search of the uncorrelated one in two cases: the win is narrow, or two
# sources cancel each other. Together they prevent an error of many degrees in about one hard trial in 10,000, mostly
# with a weak source or an imperfect array.
NARROW_WIN = 3  # times the penalty
CANCELLING_POWER = 2 * SENSOR_POWER  # so strong a source must be cancelled by another

# The two models are searched in turn while each improves on the other. A third turn is rare, and is for many
# correlated sources. The limit only bounds the time.
MOST_TURNS = 5


class SearchResult(NamedTuple):
    """The best maximum that a search found. Powers and cost are in the data's units, averaged over the frequencies.

    There are K sources, each with P coordinates (1 or 2), and σ² is the noise power. A climb is one run of Fisher
    scoring.
    """

    directions: Real  # K × P, in the coordinates of `coordinates.py`
    powers: Real  # K + 1, with σ² last
    cost: float  # infinite if the search failed
    penalised_cost: float  # only for comparing searches of the same data, which may end in different models
    in_doubt: bool  # whether the fit seems to lack a source
    steps: int  # of all the climbs
    ending: int  # of the last climb: `CONVERGED`, `ITERATION_LIMIT` or `STALLED`
    is_correlated: bool  # the model of the sources
    steering: Complex  # F × K × M: the sources' steering vectors


@kernel
def search(
    geometry: Geometry,
    covariances: Complex,
    snapshots: float,
    count: int,
    model: int,
    start: Real,
    max_iter: int,
    tol: float,
) -> SearchResult:
    """Find the `count` directions of highest likelihood, given `covariances`, a sample covariance for each frequency.

    If `geometry` has sub-arrays, the covariances may be given as roots (see `samples.py`).

    Sources are added one at a time. Doubtful ones are then exchanged: removed, and tried elsewhere. After each change
    comes a climb, which is a run of Fisher scoring of at most `max_iter` steps. The last climb stops when a step
    predicts a gain in log-likelihood below `tol`. If the search fails, the result's cost is infinite.

    `model` is `UNCORRELATED`, `CORRELATED`, or `AUTO` to fit both and choose by a likelihood-ratio test. `start` has a
    row of coordinates for each direction to begin with. It may be empty, and may be overwritten.
    """
    samples, scales, loading = scaled_samples(covariances, count)
    progress = np.zeros(2, np.int64)
    problem = Problem(geometry, samples, beam_powers(geometry, samples), loading, snapshots, max_iter, progress)
    penalty = correlation_penalty(len(samples), count) / snapshots
    model = _usable_model(model, count, covariances.shape[2])

    grown = _add_sources(problem, start, count, model, tol)
    if len(grown.directions) < count:
        return SearchResult(start, np.zeros(1), np.inf, np.inf, False, 0, STALLED, False, covariances[:, :0].copy())
    converged = grown
    if model == AUTO or grown.is_correlated != (model == CORRELATED):
        converged = climb(problem, not grown.is_correlated, for_other_model(grown), tol, np.inf)
    ending = problem.progress[LAST_ENDING]

    if model == AUTO:
        best, in_doubt = _exchange_in_both_models(problem, converged, grown, penalty)
    else:
        best, in_doubt = exchange_sources(problem, converged)

    if best.cost != converged.cost:  # it comes from a climb with a loose tolerance
        best = climb(problem, best.is_correlated, Sources(best.directions, best.powers), tol, np.inf)
        if best.cost == np.inf:  # its last step made two directions coincide, which only the other model allows
            best = climb(problem, False, for_other_model(best), tol, np.inf)
        ending = problem.progress[LAST_ENDING]
    powers, cost = _in_data_units(problem, best, scales)
    steps = problem.progress[STEP_COUNT]
    vectors = np.empty_like(best.vectors)
    fill_steering(geometry.response, best.directions, vectors)
    return SearchResult(
        best.directions,
        powers,
        cost,
        _penalised_cost(best, penalty),
        in_doubt,
        steps,
        ending,
        best.is_correlated,
        vectors[:, :count].copy(),
    )


@inlined_kernel
def _in_data_units(problem: Problem, fit: Fit, scales: Real) -> tuple[Real, float]:
    """Return the powers and the cost of `fit` in the units of the original data, as means over the frequencies.

    The powers are those of the sources, then the noise power. The search divided each frequency's data by its entry in
    `scales`, and this undoes that. It also takes the diagonal loading out of the noise power.
    """
    bins, count, size = fit.filtered_basis.shape  # frequencies, sources, sensors
    powers = np.zeros(count + 1)
    cost = fit.cost / bins
    for f in range(bins):
        cost += size * math.log(scales[f]) / bins
        for k in range(count):
            powers[k] += max(fit.powers[f, k], 0.0) * scales[f] / bins
        powers[count] += max(fit.powers[f, count] - problem.loading, 0.0) * scales[f] / bins
    return powers, cost


@inlined_kernel
def _usable_model(model: int, count: int, size: int) -> int:
    """Return the model to fit when `model` is asked for, with `count` sources on `size` sensors."""
    if count >= size:  # the correlated model would fit any directions
        return UNCORRELATED
    if count == 1:  # the two models are the same, and this one has its powers in closed form
        return CORRELATED
    return model


@kernel
def correlation_penalty(bins: int, count: int) -> float:
    """Return the log-likelihood by which the correlated model must beat the uncorrelated one.

    For K = `count` sources, the correlations are K (K − 1) more real parameters at each of `bins` frequencies. The
    penalty is a gain that so many parameters seldom give by chance, so the comparison is a likelihood-ratio test.
    """
    extra_parameters = max(bins * count * (count - 1), 1)
    return gamma_quantile(extra_parameters / 2, CORRELATION_DEVIATIONS)


@kernel
def _penalised_cost(fit: Fit, penalty: float) -> float:
    """Return the cost of `fit`, plus `penalty` if its model is the correlated one.

    The correlated model has more parameters, so without the penalty it would win comparisons by fitting noise.
    """
    return fit.cost + penalty if fit.is_correlated else fit.cost


@inlined_kernel
def _add_sources(problem: Problem, start: Real, count: int, model: int, tol: float) -> Fit:
    """Add sources to the directions in `start`, usually one at a time, and return the fit once it has `count` of them.

    Each new source goes to the search point where it lowers the cost most, and then all the sources are refitted. `tol`
    is the last refit's tolerance in log-likelihood, unless the fit is only a start for the other source model.

    The fit may be of the correlated or the uncorrelated model, whatever `model` asks for. It may have fewer than
    `count` sources if the cost became infinite.
    """
    bins, _, size = problem.samples.shape
    # The correlated model has no powers to climb, so it is the quicker start: it saves a sixth of the evaluations on
    # the standard suite. With more than M / 2 sources, neither model is clearly the better start.
    is_correlated = model == CORRELATED or 2 * count <= size
    last_tol = MODEL_SWITCH_TOL if is_correlated and model != CORRELATED else tol
    growth_tol = GROWTH_TOL * math.sqrt(problem.snapshots)
    equal_powers = np.full((bins, len(start) + 1), SENSOR_POWER / (len(start) + 1))
    sources = Sources(start, equal_powers)
    while True:
        is_complete = len(sources.directions) == count
        fit = climb(problem, is_correlated, sources, last_tol if is_complete else growth_tol, np.inf)
        if fit.cost == np.inf and is_correlated:  # two directions coincide, which only the other model allows
            sources = for_other_model(fit)
            is_correlated = False
        elif is_complete or fit.cost == np.inf:
            return fit
        else:
            scan = scan_for_source(problem, fit)
            added = 1
            if problem.geometry.steering.size == 0:  # The array is large.
                added = min(_count_clear_peaks(problem, scan), count - len(fit.directions))
            sources = with_sources(problem.geometry.points, fit, scan, scan.peaks[:added])


@kernel
def _count_clear_peaks(problem: Problem, scan: Scan) -> int:
    """Return how many of the first peaks of a scan on a large array are surely different sources; at least 1.

    Such an array has low sidelobes, so a peak that is nearly as high as the first is no sidelobe of it. Adding these
    sources at once saves the scans and the climbs between them.
    """
    bins, points = problem.beam_powers.shape
    peaks, size = scan.peaks, problem.samples.shape[2]
    directions = problem.geometry.points[peaks]
    vectors = np.empty((bins, len(peaks) + directions.size, size), np.complex128)
    fill_steering(problem.geometry.response, directions, vectors)
    least_gain = max(CLEAR_SHARE * scan.gains[0], CLEAR_OF_NOISE * gain_from_noise(bins, points, problem.snapshots))
    for i in range(1, len(peaks)):
        if scan.gains[i] < least_gain:
            return i
        for j in range(i):
            if abs(np.vdot(vectors[-1, i], vectors[-1, j])) > CLEAR_SIMILARITY * size:
                return i
    return len(peaks)


@inlined_kernel
def _exchange_in_both_models(problem: Problem, fit: Fit, other: Fit, penalty: float) -> tuple[Fit, bool]:
    """Improve a correlated and an uncorrelated fit by moving their doubtful sources, and return the better one.

    `fit` and `other` are the two fits, in either order. In comparisons, `penalty` is added to the correlated model's
    cost. The better fit is searched first, by `exchange_sources`. The two then take turns, while the other fit might
    still win. The second result says whether the fit that was searched last seems to have missed a source.
    """
    if _penalised_cost(other, penalty) < _penalised_cost(fit, penalty):
        fit, other = other, fit
    in_doubt = False
    for turn in range(MOST_TURNS):
        exchanged, in_doubt = exchange_sources(problem, fit)
        challenger = other
        if exchanged.cost < fit.cost:  # the new directions may suit the other model too
            challenger = _refit_if_better(problem, exchanged, other)
        is_unsearched = turn == 0 or challenger.cost < other.cost
        fit, other = exchanged, challenger
        if not (is_unsearched and _might_win(other, fit, in_doubt, penalty)):
            break
        fit, other = other, fit
    if _penalised_cost(other, penalty) < _penalised_cost(fit, penalty):
        return other, in_doubt
    return fit, in_doubt


@inlined_kernel
def _refit_if_better(problem: Problem, fit: Fit, other: Fit) -> Fit:
    """Refit the sources of `fit` under the source model of `other`, and return the result if it clearly beats `other`.

    Otherwise return `other` itself. One of the two fits is of the correlated model, and one of the uncorrelated model.
    """
    refitted = climb(problem, other.is_correlated, for_other_model(fit), COMPARISON_TOL, np.inf)
    return refitted if refitted.cost < other.cost - LEAST_GAIN / problem.snapshots else other


@inlined_kernel
def _might_win(other: Fit, searched: Fit, in_doubt: bool, penalty: float) -> bool:
    """Return whether moving the doubtful sources of the fit `other` might make it beat the fit `searched`.

    One fit is of the correlated model and one of the uncorrelated model. `searched` has already been through
    `exchange_sources`, and `in_doubt` says whether it still seems to have missed a source. In comparisons, `penalty` is
    added to the correlated model's cost.
    """
    # In crowded fits, a source that one model misses is sometimes found by the other.
    if in_doubt or _penalised_cost(other, penalty) < _penalised_cost(searched, penalty):
        return True
    if not searched.is_correlated:
        return False
    # The correlated model must not win only because the other was not searched, or by two sources that cancel.
    wins_narrowly = other.cost - searched.cost < NARROW_WIN * penalty
    return wins_narrowly or mean_powers(searched.powers).max() > CANCELLING_POWER
