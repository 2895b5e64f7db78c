"""The number of sources by the likelihood, which unlike the eigenvalues tells a source from its echo."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from offgrid_cli.methods.steps.counting import STFT_LEAKAGE
from offgrid_cli.model.noise_floor import count_above_noise
from offgrid_cli.model.observation import Observation
from offgrid_cli.solvers.likelihood.significance import gamma_quantile
from offgrid_cli.types import Complex, Real

MOST_SOURCES = 32  # bounds the time, as each count needs a search of its own
FALSE_SOURCE_LOG_ODDS = 3  # noise passes for one more source in at most about e⁻³ of all trials

# These are shares of the power that the first source explains, and both are judgements.
SUBSTANTIAL = 0.15  # a lower one counts an array's faults and a room's echoes; a higher one misses weak sources
NEGLIGIBLE = 1e-3  # after two such sources in a row, more would only model an imperfect array, and slowly


def count_by_likelihood(bins: Sequence[Observation], fit: Callable[[int], tuple[Real, float]]) -> int:
    """Estimate the number of sources from `bins`, which has an observation for each frequency.

    `fit(K)` must fit K sources that may be correlated. It returns their directions, and the cost (the negative
    log-likelihood per snapshot) averaged over the frequencies.

    Sources are added while each raises the likelihood more than noise could. That count is returned if the residual is
    white noise. On real arrays it never is, because further sources go on explaining the array's own faults. The last
    sources are then dropped while they explain less than `SUBSTANTIAL` times the power that the first explains. With
    several frequencies, or too small a residual to test, such sources are always dropped.
    """
    size, snapshots = bins[0].array.size, bins[0].num_snapshots
    explained, residuals = _add_significant_sources(bins, fit)
    count = len(explained)
    if len(bins) == 1 and count < size - 1 and count_above_noise(residuals[0], snapshots) == 0:
        return count
    while count > 0 and explained[count - 1] < SUBSTANTIAL * explained[0]:
        count -= 1
    return count


def _add_significant_sources(
    bins: Sequence[Observation], fit: Callable[[int], tuple[Real, float]]
) -> tuple[list[float], list[Real]]:
    """Fit one source, then two, and so on, for as long as the likelihood gains more than it would by chance.

    `bins` has an observation for each frequency. `fit(K)` returns the directions of K sources, and their cost (the
    negative log-likelihood per snapshot) averaged over the frequencies.

    Returns two lists. The first has the power that each accepted source explains, on a scale where each frequency's
    total power is 1. The second has, for each frequency, the eigenvalues of the covariance outside the span of the
    accepted sources' steering vectors.
    """
    size, snapshots = bins[0].array.size, bins[0].num_snapshots
    identifiable = size - 1 if snapshots > 1 else size // 2
    samples = [observation.covariance / observation.covariance.trace().real for observation in bins]
    residuals = [np.linalg.eigvalsh(sample) for sample in samples]
    cost = _cost_of_noise_alone(bins)
    explained: list[float] = []
    for count in range(1, min(identifiable, MOST_SOURCES) + 1):
        directions, new_cost = fit(count)
        gain = (cost - new_cost) * snapshots * len(bins)
        if not gain > _gain_by_chance(bins, count):
            break
        new_residuals = [
            _residual_eigenvalues(sample, observation.array.steering(directions))
            for observation, sample in zip(bins, samples, strict=True)
        ]
        explained.append(_explained_power(residuals, new_residuals))
        cost, residuals = new_cost, new_residuals
        if _last_two_are_negligible(explained, len(bins)):
            break
    return explained, residuals


def _cost_of_noise_alone(bins: Sequence[Observation]) -> float:
    """Return the cost log det R + tr(R⁻¹R̂) of a model with no sources, averaged over the frequencies in `bins`.

    R̂ is the sample covariance, and the model is R = σ² I. With M sensors, the best noise power is σ² = tr R̂ / M,
    which gives the cost M + M log σ².
    """
    size = bins[0].array.size
    log_noise_powers = [math.log(observation.covariance.trace().real / size) for observation in bins]
    return size + size * float(np.mean(log_noise_powers))


def _gain_by_chance(bins: Sequence[Observation], count: int) -> float:
    """Return a gain in log-likelihood that source number `count` seldom exceeds if it only fits noise.

    `bins` has an observation for each frequency, the highest last. The gain at one direction has a gamma distribution.
    The search takes the best of many directions, so the threshold rises with the number of directions that the array
    can tell apart. That number is largest at the highest frequency.
    """
    snapshots, axes = bins[0].num_snapshots, bins[0].array.space.axes
    # At each frequency the source brings a power, and a complex correlation with each earlier source, as far as the
    # snapshots can tell them apart. It also brings its direction.
    correlations = min(count - 1, snapshots - 1)
    new_parameters = len(bins) * (2 * correlations + 1) + axes
    aperture = float(bins[-1].array.distances.max())  # in wavelengths
    distinct_directions = (2 + 4 * aperture) ** axes  # about two for each beamwidth
    deviations = math.sqrt(2 * math.log(distinct_directions) + 2 * FALSE_SOURCE_LOG_ODDS)
    return gamma_quantile(new_parameters / 2, deviations)


def _residual_eigenvalues(sample: Complex, steering: Complex) -> Real:
    """Return the eigenvalues of the covariance `sample` outside the span of the columns of `steering`.

    `steering` is M × K, for M sensors and K sources, so there are M − K eigenvalues.
    """
    full_basis, _ = np.linalg.qr(steering, mode="complete")
    outside = full_basis[:, steering.shape[1] :]
    return np.linalg.eigvalsh(outside.conj().T @ sample @ outside)


def _explained_power(before: Sequence[Real], after: Sequence[Real]) -> float:
    """Return the power that one more source explains beyond the noise, summed over the frequencies.

    For each frequency, `before` and `after` have the eigenvalues of the covariance outside the span of the fitted
    sources, without and with the new source. The mean of `after` is taken as the noise power. The source explains
    whatever `before` has above that noise.
    """
    powers = [old.sum() - len(old) * new.mean() for old, new in zip(before, after, strict=True)]
    return float(sum(max(power, 0) for power in powers))


def _last_two_are_negligible(explained: Sequence[float], num_bins: int) -> bool:
    """Return whether the last two sources each explain almost no power, compared with the first source.

    `explained` has the power that each source explains. With fewer than three sources, the answer is False. If there
    are several frequency bins (`num_bins` > 1), the threshold is higher, because the short-time Fourier transform leaks
    some of a source's power into further eigenvalues of each bin.
    """
    if len(explained) < 3:
        return False
    leakage = STFT_LEAKAGE * num_bins if num_bins > 1 else 0.0
    return max(explained[-2:]) < NEGLIGIBLE * explained[0] + leakage
