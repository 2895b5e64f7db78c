"""The number of sources, from the eigenvalues of the covariance."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.types import Real

# An STFT bin holds a spread of frequencies, so a source leaks into further eigenvalues.
STFT_LEAKAGE = 0.01


def why_eigenvalues_cannot_count(rule: str, setting: Setting, coarray: bool) -> str | None:
    name, size = f"`count: {rule}`", min(setting.array.size, setting.num_snapshots)
    if coarray and rule != "sorte":
        return f"{name} assumes a sample covariance, which a co-array's is not. Use `count: sorte`."
    most = size - (3 if rule == "sorte" else 1)
    if setting.num_sources > most:
        return (
            f"{name} counts at most {max(most, 0)} sources from {setting.array.size} sensors and "
            f"{setting.num_snapshots} snapshots. Give the number of sources, or use more of either."
        )
    return None


def count_by_eigenvalues(bins: Sequence[Observation], rule: str, forward_backward: bool) -> int:
    """Count the sources at each frequency by "aic", "mdl", "sorte" or "auto", and return the median."""
    leakage = STFT_LEAKAGE if len(bins) > 1 else 0.0
    counts = sorted(_count_in_bin(rule, bin_, forward_backward, leakage) for bin_ in bins)
    return counts[len(counts) // 2]


def _count_in_bin(rule: str, observation: Observation, forward_backward: bool, leakage: float) -> int:
    """Eigenvalues well below `leakage` times the largest are taken for noise."""
    size, snapshots = observation.array.size, observation.num_snapshots
    # With fewer snapshots than sensors the two swap roles: the rest of the eigenvalues are zero.
    size, snapshots = min(size, snapshots), max(size, snapshots)
    values = np.linalg.eigvalsh(observation.covariance)[::-1][:size]
    values = np.maximum(values / values[0], 1e-14) + leakage
    if rule == "sorte":
        return _sorte(values)
    k = np.arange(size)
    rest = size - k
    sums, log_sums = np.cumsum(values[::-1])[::-1], np.cumsum(np.log(values[::-1]))[::-1]
    # Wax and Kailath 1985. Forward-backward averaging doubles the snapshots but makes them real.
    misfit = snapshots * (rest * np.log(sums / rest) - log_sums)
    parameters = k * (2 * size - k)
    if forward_backward:
        misfit, parameters = misfit / 2, (parameters + k) // 2
    count = int(np.argmin(misfit + parameters * (1.0 if rule == "aic" else 0.5 * np.log(snapshots))))
    # Real data seldom have a flat noise floor, and MDL then counts nearly every eigenvalue. It is believed
    # if it leaves a wide floor, or stops at the steepest drop.
    if rule == "auto" and size > 3 and size / 2 < count != np.argmax(values[:-1] / values[1:]) + 1:
        return _sorte(values)
    return count


def _sorte(values: Real) -> int:
    """He, Cichocki, Xie and Choi 2010: the sharpest fall in the variance of the gaps between eigenvalues."""
    gaps = -np.diff(values)
    variances = np.array([gaps[k:].var() for k in range(len(gaps) - 1)])
    ratios = np.divide(variances[1:], variances[:-1], out=np.full(len(gaps) - 2, np.inf), where=variances[:-1] > 0)
    return int(np.argmin(ratios)) + 1
