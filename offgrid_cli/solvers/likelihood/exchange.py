"""Exchanges: ways out of a local maximum of the likelihood.

A suspect source is removed. It is then put back at the best other places, or as one half of another source.
Likelihoods are compared only after climbing.
"""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.likelihood.climb import climb
from offgrid_cli.solvers.likelihood.coordinates import nearest
from offgrid_cli.solvers.likelihood.fit import Fit, Problem, mean_powers
from offgrid_cli.solvers.likelihood.scan import Scan, scan_for_source
from offgrid_cli.solvers.likelihood.significance import CROWDED, gain_from_noise, is_misfit, removal_losses
from offgrid_cli.solvers.likelihood.starts import with_sources, with_split_source, without_source
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry
from offgrid_cli.types import Integers, Real

# Unless a comment derives it, each value below is a judgement that trades time against missed maxima.

# In log-likelihood:
LEAST_GAIN = 1e-2  # a start that gains less has reached the same maximum again, and must not begin a new round
COMPARISON_TOL = 2e-2  # the tolerance of climbs that are only compared
REMOVAL_TOL = 10 * COMPARISON_TOL  # the tolerance of the climb after a removal, which is only scanned

# A scan holds the other sources fixed. Once they have moved, a new source may gain this many times as much.
SCAN_UNDERESTIMATE = 3.0

# On a small array, a faint source on a sidelobe can explain most of what two merged sources leave. Its removal loss is
# then high and the scan is flat, so it is suspected for its faintness alone.
FAINT = 0.2  # as a share of the strongest source's power
FEW_SENSORS = 16

# Suspects in one round. Each costs several climbs, and the wrong source is usually among the first.
MOST_SUSPECTS = 2
MOST_SUSPECTS_IN_DOUBT = 8
EXCHANGES_PER_SOURCE = 2  # bounds the time where one small gain follows another

# In beamwidths:
SAME_PLACE = 0.2  # from a peak this near to the removed source, a climb would only return to it
SPLIT_REACH = 1.5  # two sources fitted as one leave a peak within this distance

NONE = -1  # in place of the index of a source or a search point


@kernel
def exchange_sources(problem: Problem, fit: Fit) -> tuple[Fit, bool]:
    """Improve `fit` by removing one source at a time and putting it back elsewhere, for as long as the cost falls.

    This escapes from local maxima of the likelihood. Only suspect sources are tried: mainly those whose removal would
    raise the cost little. Returns the best fit, and whether it is in doubt. A fit is in doubt if it seems to have
    missed a true source, so that any of its sources may be wrong.
    """
    if fit.cost == np.inf:
        return fit, False
    _, count, size = fit.filtered_basis.shape  # frequencies, sources, sensors
    in_doubt = False
    for _ in range(EXCHANGES_PER_SOURCE * count):
        best_gain = scan_for_source(problem, fit).gains[0]
        losses = removal_losses(problem.geometry.response, fit)
        in_doubt = _is_in_doubt(problem, fit, best_gain, losses)
        sidelobe = _faint_source(fit.powers) if size <= FEW_SENSORS else NONE
        exchanged = fit
        for suspect in _suspects(best_gain, losses, sidelobe, in_doubt):
            exchanged = _exchange_source(problem, fit, suspect, suspect == sidelobe, in_doubt)
            if exchanged.cost < fit.cost:
                break
        if not exchanged.cost < fit.cost:
            break
        fit = exchanged
    return fit, in_doubt


@inlined_kernel
def _is_in_doubt(problem: Problem, fit: Fit, best_gain: float, losses: Real) -> bool:
    """Return whether `fit` seems to have missed a true source, so that any fitted source may be in the wrong place.

    `best_gain` is how far the cost would fall with one more source at the best search point. `losses[k]` is how far the
    cost would rise without source k. A fit is called crowded if it has more than `CROWDED` sources per sensor.
    """
    # A significant peak is a source that was missed. With few snapshots σ² is uncertain too, and noise reaches higher.
    bins, points = problem.beam_powers.shape  # frequencies, search points
    if best_gain > gain_from_noise(bins, points, problem.snapshots) * (1 + 1 / math.sqrt(problem.snapshots)):
        return True
    _, count, size = fit.filtered_basis.shape  # frequencies, sources, sensors
    if count <= CROWDED * size:
        return False
    # In a crowded fit a scan may show nothing. A source that was missed then leaves a spare one, which is faint or
    # worth little, or else a cost that is too high.
    has_cheap_source = losses[np.argmin(losses)] < SCAN_UNDERESTIMATE * best_gain
    return has_cheap_source or _faint_source(fit.powers) != NONE or is_misfit(problem, fit)


@kernel
def _faint_source(powers: Real) -> int:
    """Return the index of the weakest source if it has less than `FAINT` times the strongest's power, or else `NONE`.

    `powers` has a row for each frequency: the power of each source, then the noise power. Sources are compared by their
    mean power over the frequencies.
    """
    means = mean_powers(powers)
    weakest = int(np.argmin(means))
    return weakest if means[weakest] < FAINT * means.max() else NONE


@inlined_kernel
def _suspects(best_gain: float, losses: Real, sidelobe: int, in_doubt: bool) -> Integers:
    """Return the indices of the sources that are worth trying in another direction, the most suspect first.

    `losses[k]` is how far the cost would rise without source k, and `best_gain` is how far it would fall with one more
    source. A source is suspect if a new source might gain more than that loss. If the fit is `in_doubt` (it seems to
    have missed a source), every source is suspect, and a longer list is allowed. `sidelobe` is the index of a faint
    source that comes first whatever its loss, or `NONE`.
    """
    remaining = losses.copy()
    if sidelobe != NONE:
        remaining[sidelobe] = -np.inf
    most = MOST_SUSPECTS_IN_DOUBT if in_doubt else MOST_SUSPECTS
    suspects = np.empty(min(most, len(losses)), np.int64)
    found = 0
    while found < len(suspects):
        cheapest = np.argmin(remaining)
        is_suspect = in_doubt or remaining[cheapest] < SCAN_UNDERESTIMATE * best_gain
        if not is_suspect:
            break
        suspects[found] = cheapest
        remaining[cheapest] = np.inf
        found += 1
    return suspects[:found]


@inlined_kernel
def _exchange_source(problem: Problem, fit: Fit, suspect: int, may_be_sidelobe: bool, in_doubt: bool) -> Fit:
    """Return the best fit with source `suspect` put elsewhere, or `fit` itself if no place is clearly better.

    The suspect is removed, and the other sources are refitted. A scan then finds the peaks: the search points where a
    new source would lower the cost most. If the fit is `in_doubt` (it seems to have missed a source), all the peaks are
    tried. Otherwise only those that might make up for the removal are tried.

    `may_be_sidelobe` means that the suspect is faint, and may only explain what is left by two true sources that were
    fitted as one. Each remaining source is then split in two, in turn.
    """
    geometry = problem.geometry
    reduced = climb(problem, fit.is_correlated, without_source(fit, suspect), REMOVAL_TOL, np.inf)
    if reduced.cost == np.inf:
        return fit
    loss = reduced.cost - fit.cost
    scan = scan_for_source(problem, reduced)
    peaks = scan.peaks if in_doubt else _promising_peaks(scan, loss)

    # First try a new source at each peak. This finds a source that was missed.
    best = fit
    cost_to_beat = fit.cost - LEAST_GAIN / problem.snapshots
    for i in range(len(peaks)):
        if _nearest_source(geometry, fit.directions[suspect : suspect + 1], peaks[i])[1] < SAME_PLACE:
            continue
        start = with_sources(geometry.points, reduced, scan, peaks[i : i + 1])
        candidate = climb(problem, fit.is_correlated, start, COMPARISON_TOL, cost_to_beat)
        if candidate.cost < cost_to_beat:
            best, cost_to_beat = candidate, candidate.cost

    # Then try other sources as two. This separates close sources that were fitted as one.
    if may_be_sidelobe or _may_hide_coherent_pair(problem, fit.is_correlated, loss):
        split_towards = np.full(len(reduced.directions), scan.peaks[0])
    else:
        split_towards = _peaks_beside_sources(geometry, reduced.directions, peaks)
    for k in range(len(split_towards)):
        if split_towards[k] == NONE:
            continue
        start = with_split_source(geometry, reduced, k, split_towards[k])
        candidate = climb(problem, fit.is_correlated, start, COMPARISON_TOL, cost_to_beat)
        if candidate.cost < cost_to_beat:
            best, cost_to_beat = candidate, candidate.cost
    return best


@inlined_kernel
def _promising_peaks(scan: Scan, loss: float) -> Integers:
    """Return the search points of those peaks of `scan` at which a new source might lower the cost by `loss`.

    The peaks are sorted by their gain, the fall in cost, so these are the first ones. A scan holds the other sources
    fixed, and so underestimates the gain by a factor that is taken to be `SCAN_UNDERESTIMATE`.
    """
    count = 0
    while count < len(scan.peaks) and SCAN_UNDERESTIMATE * scan.gains[count] >= loss:
        count += 1
    return scan.peaks[:count]


@inlined_kernel
def _may_hide_coherent_pair(problem: Problem, is_correlated: bool, loss: float) -> bool:
    """Return whether a removed source may have been needless because two coherent sources were fitted as one.

    Such a pair looks like a single source, so a scan for a further source shows no peak. The only sign is that `loss`,
    the rise in cost from the removal, is as small as noise could explain. Only the correlated model can fit the pair.
    Under the uncorrelated model, the answer is True only if the removal lowered the cost.
    """
    if is_correlated:
        bins, points = problem.beam_powers.shape  # frequencies, search points
        return loss < SCAN_UNDERESTIMATE * gain_from_noise(bins, points, problem.snapshots)
    return loss < 0  # the fit was better without the source, so it was far from a maximum


@inlined_kernel
def _peaks_beside_sources(geometry: Geometry, directions: Real, peaks: Integers) -> Integers:
    """Return for each source in `directions` a peak that lies beside it, or `NONE` if there is no such peak.

    `peaks` has the indices of the search points where a new source would lower the cost most, the best first. A peak
    lies beside its nearest source, if that is within `SPLIT_REACH` beamwidths. Each source gets the first such peak,
    which suggests that the source is really two.
    """
    beside = np.full(len(directions), NONE)
    for peak in peaks:
        k, distance = _nearest_source(geometry, directions, peak)
        if distance < SPLIT_REACH and beside[k] == NONE:
            beside[k] = peak
    return beside


@inlined_kernel
def _nearest_source(geometry: Geometry, directions: Real, point: int) -> tuple[int, float]:
    """Return which row of `directions` is nearest to the search point with index `point`, and the distance.

    The distance is in beamwidths. The search points are the fixed directions at which new sources are tried.
    """
    k, distance = nearest(directions, geometry.points[point], geometry.dimensions)
    return k, distance / geometry.beamwidth
