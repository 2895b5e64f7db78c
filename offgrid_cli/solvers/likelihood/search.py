"""The search among the likelihood's local maxima.

Sources are added one at a time where each gains most. Then, while one is doubtful, it is exchanged: taken away, and
put back at the best other places or as one half of another source. Likelihoods are compared only after climbing.
"""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.likelihood.climb import ENDING, STEPS, Data, Fit, climb
from offgrid_cli.solvers.likelihood.evidence import CROWDED, beam_powers, gamma_quantile, losses, misfits, scan
from offgrid_cli.solvers.likelihood.geometry import Geometry
from offgrid_cli.solvers.likelihood.starts import nearest, recast, with_halves, with_source, without_source
from offgrid_cli.types import Complex, Real

UNCORRELATED, CORRELATED, AUTO = range(3)

# In log-likelihood:
WORTHWHILE = 1e-2  # a smaller gain is the same maximum, reached again
ROUGHLY = 2e-2  # the tolerance of climbs that are only compared
FOR_A_START = 0.5  # and of one that the other model goes on from
SIGNIFICANT = 4.0  # by which the best added source must beat the best that noise offers

CORRELATION_DEVIATIONS = 3.7  # uncorrelated sources pass for correlated in about one trial in 10,000
UNDERSTATED = 3.0  # how many times its scan a source may gain once the others have moved
FAINT = 0.2  # of the strongest source's power
FEW_SENSORS = 16  # on these, a faint source on a sidelobe can stand in for most of what two merged ones leave
SUSPECTS, SUSPECTS_IN_DOUBT = 2, 8


@kernel
def search(
    geometry: Geometry, covariances: Complex, snapshots: float, count: int, model: int, start: Real,
    max_iter: int, tol: float,
) -> tuple[Real, Real, float, float, bool, bool, int, int]:  # fmt: skip
    """From the directions in `start`, which may be none, to `count` sources.

    Returns the directions; the sources' powers and σ² and the cost, all in the data's units and averaged over the
    frequencies; the cost by which to compare with another start; whether the model is the correlated one; whether the
    fit leaves something unexplained; the steps; and how the last climb ended.
    """
    bins, size, _ = covariances.shape
    # To the model, loading is only more noise. It biases no angle, and bounds the likelihood of noiseless data.
    loading = 1e-8 if count < size else 1e-6
    samples, scales = _scaled(covariances, loading)
    data = Data(geometry, samples, loading, snapshots, max_iter, np.zeros(2, np.int64))
    beams = beam_powers(data)
    penalty = gamma_quantile(max(bins * count * (count - 1) / 2, 0.5), CORRELATION_DEVIATIONS) / snapshots

    model = UNCORRELATED if count >= size else CORRELATED if count == 1 else model  # one source has no correlation
    first_correlated = model == CORRELATED or 2 * count <= size
    best = other = _grow(
        data, beams, start, count, first_correlated, FOR_A_START if first_correlated and model != CORRELATED else tol
    )
    if len(best.directions) < count:
        return start, np.zeros(1), np.inf, np.inf, False, False, 0, 0
    if model == AUTO or best.is_correlated != (model == CORRELATED):
        best = climb(data, not best.is_correlated, recast(best), tol, np.inf)
    finished, ending = best.cost, data.tally[ENDING]
    # With `auto`, the model that leads is searched; and the other too, if that leaves doubt. The correlated model
    # must not win for want of a search, or by two sources that coincide and cancel.
    doubt, searched, other_searched = False, False, model != AUTO
    for _ in range(5):
        leads = model == AUTO and _handicap(other, penalty) < _handicap(best, penalty)
        narrowly = best.is_correlated and (other.cost - best.cost < 3 * penalty or _mean_powers(best).max() > 2)
        if leads or (searched and (doubt or narrowly) and not other_searched):
            best, other, searched, other_searched = other, best, other_searched, searched
        if searched:
            break
        before = best.cost
        best, doubt = _exchange(data, beams, best)
        searched = True
        if model == AUTO and best.cost < before:
            rival = climb(data, not best.is_correlated, recast(best), ROUGHLY, np.inf)
            if rival.cost < other.cost - WORTHWHILE / snapshots:
                other, other_searched = rival, False
    if model == AUTO and _handicap(other, penalty) < _handicap(best, penalty):
        best = other
    if best.cost != finished:
        best = climb(data, best.is_correlated, (best.directions, best.powers), tol, np.inf)
        ending = data.tally[ENDING]

    powers, cost = np.zeros(count + 1), best.cost / bins
    for f in range(bins):
        cost += size * math.log(scales[f]) / bins
        for k in range(count + 1):
            powers[k] += max(best.powers[f, k] - loading * (k == count), 0.0) * scales[f] / bins
    rank = _handicap(best, penalty)
    return best.directions, powers, cost, rank, best.is_correlated, doubt, data.tally[STEPS], ending


@kernel
def _scaled(covariances: Complex, loading: float) -> tuple[Complex, Real]:
    bins, size, _ = covariances.shape
    samples, scales = np.empty((bins, size, size), np.complex128), np.zeros(bins)
    for f in range(bins):
        for m in range(size):
            scales[f] += covariances[f, m, m].real / size
        gain = 1 / scales[f]
        for m in range(size):
            for n in range(size):
                samples[f, m, n] = gain * covariances[f, m, n].conjugate()
            samples[f, m, m] += loading
    return samples, scales


@kernel
def _mean_powers(fit: Fit) -> Real:
    powers = np.zeros(len(fit.directions))
    for k in range(len(powers)):
        for f in range(len(fit.powers)):
            powers[k] += fit.powers[f, k] / len(fit.powers)
    return powers


@kernel
def _handicap(fit: Fit, penalty: float) -> float:
    """The correlated model must win a likelihood-ratio test."""
    return fit.cost + penalty * fit.is_correlated


@inlined_kernel
def _grow(data: Data, beams: Real, start: Real, count: int, is_correlated: bool, tol: float) -> Fit:
    """Each source but the last is placed just well enough that what it leaves cannot pass for another."""
    sources = start, np.full((len(beams), len(start) + 1), 1 / (len(start) + 1))
    while True:
        whole = len(sources[0]) == count
        fit = climb(data, is_correlated, sources, tol if whole else 0.3 * math.sqrt(data.snapshots), np.inf)
        if not fit.cost < np.inf and is_correlated:  # two coincide, which only the other model can bear
            sources, is_correlated = recast(fit), False
        elif whole or not fit.cost < np.inf:
            return fit
        else:
            found = scan(data, beams, fit)
            sources = with_source(data.geometry, fit, found, found.peaks[0])


@inlined_kernel
def _exchange(data: Data, beams: Real, fit: Fit) -> tuple[Fit, bool]:
    """Also returns whether the best fit is in doubt: it seems to lack a source, or has a weak one in a crowd.

    Then any of its sources may be the wrong one.
    """
    (bins, points), (_, count, size), doubt = beams.shape, fit.seen.shape, False
    by_chance = gamma_quantile(bins / 2, math.sqrt(2 * (math.log(points) + SIGNIFICANT) - 3)) / data.snapshots
    for _ in range(2 * count if fit.cost < np.inf else 0):
        found = scan(data, beams, fit)
        offered = found.gains[found.peaks[0]]
        doubt = offered > by_chance * (1 + 1 / math.sqrt(data.snapshots)) or misfits(data, fit)
        at_stake, rival = losses(data, fit), fit
        powers = _mean_powers(fit)
        faintest = int(np.argmin(powers))
        is_faint = powers[faintest] < FAINT * powers.max()
        if count > CROWDED * size:
            doubt |= is_faint or at_stake[np.argmin(at_stake)] < UNDERSTATED * offered
        stand_in = faintest if is_faint and size <= FEW_SENSORS else -1
        if stand_in >= 0:
            at_stake[stand_in] = -1.0
        for _ in range(min(SUSPECTS_IN_DOUBT if doubt else SUSPECTS, count)):
            k = int(np.argmin(at_stake))
            if rival.cost < fit.cost or not (doubt or at_stake[k] < UNDERSTATED * offered):
                break
            may_be_noise = np.inf if k == stand_in else UNDERSTATED * by_chance * fit.is_correlated
            rival, at_stake[k] = _replaced(data, beams, fit, k, doubt, may_be_noise), np.inf
        if not rival.cost < fit.cost:
            break
        fit = rival
    return fit, doubt


@inlined_kernel
def _replaced(data: Data, beams: Real, fit: Fit, k: int, doubt: bool, may_be_noise: float) -> Fit:
    """The best fit with source k put elsewhere; `fit` itself unless that is worthwhile."""
    geometry, best, to_beat = data.geometry, fit, fit.cost - WORTHWHILE / data.snapshots
    fewer = climb(data, fit.is_correlated, without_source(fit, k), 10 * ROUGHLY, np.inf)
    found, count, loss = scan(data, beams, fewer), len(fewer.directions), fewer.cost - fit.cost
    # A scan cannot see a coherent pair in one source. If the loss `may_be_noise`, every source is halved.
    to_halve = np.full(count, found.peaks[0] if loss < may_be_noise else -1)
    for choice in range(len(found.peaks) + count if fewer.cost < np.inf else 0):
        if choice < len(found.peaks):
            point = found.peaks[choice]
            if not doubt and UNDERSTATED * found.gains[point] < loss:
                continue
            near, distance = nearest(geometry, fewer.directions, point)
            if distance < 1.5 and to_halve[near] < 0:
                to_halve[near] = point
            if nearest(geometry, fit.directions[k : k + 1], point)[1] < 0.2:
                continue
            start = with_source(geometry, fewer, found, point)
        elif to_halve[choice - len(found.peaks)] >= 0:
            start = with_halves(geometry, fewer, choice - len(found.peaks), to_halve[choice - len(found.peaks)])
        else:
            continue
        rival = climb(data, fit.is_correlated, start, ROUGHLY, to_beat)
        if rival.cost < to_beat:
            best, to_beat = rival, rival.cost
    return best
