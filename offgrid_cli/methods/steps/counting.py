"""The number of sources, from the eigenvalues of the covariance."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.types import Real

# An STFT bin holds a spread of frequencies, so a source leaks into further eigenvalues. This share of the largest
# eigenvalue is allowed for that. It is a judgement: a larger share hides weak sources, and a smaller one counts leaks.
STFT_LEAKAGE = 0.01
# As a share of the largest. Smaller eigenvalues are rounding error, and may be negative and have no logarithm.
SMALLEST_EIGENVALUE = 1e-14
# SORTE takes the variance of the gaps between the noise eigenvalues. That needs two gaps, and so three eigenvalues.
SORTE_NOISE_EIGENVALUES = 3


def why_eigenvalues_cannot_count(rule: str, setting: Setting, coarray: bool) -> str | None:
    """Return why `rule`, such as "mdl", cannot count the sources, and what to do instead; or None if it can.

    `setting` gives the numbers of sensors, snapshots and sources. Some eigenvalues must be left over for the noise.
    `coarray` says whether the covariance is that of a co-array.
    """
    if coarray and rule != "sorte":
        return f"`count: {rule}` assumes a sample covariance, which a co-array's is not. Use `count: sorte`."
    rank = min(setting.array.size, setting.num_snapshots)
    noise_eigenvalues_needed = SORTE_NOISE_EIGENVALUES if rule == "sorte" else 1
    most_sources = rank - noise_eigenvalues_needed
    if setting.num_sources > most_sources:
        return (
            f"`count: {rule}` counts at most {max(most_sources, 0)} sources from {setting.array.size} sensors and "
            f"{setting.num_snapshots} snapshots. Give the number of sources, or use more sensors or snapshots."
        )
    return None


def count_by_eigenvalues(bins: Sequence[Observation], rule: str, forward_backward: bool) -> int:
    """Count the sources at each frequency by "aic", "mdl", "sorte" or "auto", and return the median.

    `forward_backward` says whether the covariances have been averaged forwards and backwards.
    """
    # Several bins are taken to come from an STFT, where each bin holds a spread of frequencies. A source then leaks
    # into further eigenvalues. A single bin is taken to be truly narrowband, with no such leakage.
    leakage = STFT_LEAKAGE if len(bins) > 1 else 0.0
    counts = sorted(_count_in_bin(rule, bin_, forward_backward, leakage) for bin_ in bins)
    return counts[len(counts) // 2]


def _count_in_bin(rule: str, observation: Observation, forward_backward: bool, leakage: float) -> int:
    """Count the sources at one frequency by "aic", "mdl" or "sorte"; or by "auto", which is MDL or else SORTE.

    Eigenvalues well below `leakage` times the largest are taken for noise.
    """
    # With fewer snapshots than sensors the two swap roles, and the remaining eigenvalues are zero.
    rank = min(observation.array.size, observation.num_snapshots)
    num_samples = max(observation.array.size, observation.num_snapshots)
    eigenvalues = np.linalg.eigvalsh(observation.covariance)[::-1][:rank]
    eigenvalues = np.maximum(eigenvalues / eigenvalues[0], SMALLEST_EIGENVALUE) + leakage
    if rule == "sorte":
        return _count_by_sorte(eigenvalues)

    cost_per_parameter = 1.0 if rule == "aic" else 0.5 * np.log(num_samples)
    count = _count_by_information_criterion(eigenvalues, num_samples, cost_per_parameter, forward_backward)
    if rule == "auto" and rank > SORTE_NOISE_EIGENVALUES and not _is_plausible(count, eigenvalues):
        return _count_by_sorte(eigenvalues)
    return count


def _count_by_information_criterion(
    eigenvalues: Real, num_samples: int, cost_per_parameter: float, forward_backward: bool
) -> int:
    """Return the number of sources k that minimises AIC or MDL (Wax and Kailath 1985).

    `eigenvalues` has M values, descending, and T is `num_samples`. The criterion is T (M − k) log(arithmetic
    mean / geometric mean) of the M − k smallest eigenvalues, plus a cost for each of the model's k (2M − k) parameters.
    That cost is 1 for AIC, and ½ log T for MDL.
    """
    size = len(eigenvalues)
    k = np.arange(size)
    noise_dimensions = size - k
    noise_sums = np.cumsum(eigenvalues[::-1])[::-1]  # Entry k is the sum of all but the k largest.
    noise_log_sums = np.cumsum(np.log(eigenvalues[::-1]))[::-1]
    misfit = num_samples * (noise_dimensions * np.log(noise_sums / noise_dimensions) - noise_log_sums)
    num_parameters = k * (2 * size - k)
    if forward_backward:  # The averaging doubles the snapshots, but makes them real.
        misfit = misfit / 2
        num_parameters = (num_parameters + k) // 2
    return int(np.argmin(misfit + num_parameters * cost_per_parameter))


def _is_plausible(count: int, eigenvalues: Real) -> bool:
    """Return whether to believe `count`, the number of sources that MDL found. `eigenvalues` are descending.

    Real data seldom have a flat noise floor, and MDL then takes nearly every eigenvalue for a source. So the count is
    believed only if it leaves at least half of the eigenvalues to the noise, or if the largest ratio of successive
    eigenvalues comes just after the last source.
    """
    if count <= len(eigenvalues) / 2:
        return True
    drops = eigenvalues[:-1] / eigenvalues[1:]
    count_before_steepest_drop = int(np.argmax(drops)) + 1
    return count == count_before_steepest_drop


def _count_by_sorte(eigenvalues: Real) -> int:
    """Return the number of sources by SORTE (He, Cichocki, Xie and Choi 2010). `eigenvalues` are descending.

    The gaps between the noise eigenvalues are all small. So the variance of the gaps falls most sharply when the
    last gap that belongs to a source is left out.
    """
    gaps = -np.diff(eigenvalues)
    variances = np.array([gaps[first:].var() for first in range(len(gaps) - 1)])
    before, after = variances[:-1], variances[1:]
    ratios = np.divide(after, before, out=np.full(len(before), np.inf), where=before > 0)
    return int(np.argmin(ratios)) + 1
