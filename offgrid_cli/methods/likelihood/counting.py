"""The number of sources by the likelihood, which unlike the eigenvalues tells a source from its echo."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from offgrid_cli.methods.steps.counting import STFT_LEAKAGE
from offgrid_cli.model.misfit import spikes
from offgrid_cli.model.observation import Observation
from offgrid_cli.solvers.likelihood.evidence import gamma_quantile
from offgrid_cli.types import Complex, Real

MOST_SOURCES = 32
SUBSTANTIAL = 0.15  # of the power that the first source explains


def count_by_likelihood(bins: Sequence[Observation], fit: Callable[[int], tuple[Real, float]]) -> int:
    """`fit` gives the directions and the mean cost of the correlated model with that many sources.

    Sources are added while each gains more than noise could offer. That count is believed if what it leaves is white.
    On real arrays it never is, as further sources go on explaining the array's own faults; then only substantial
    ones are counted.
    """
    size, snapshots, leakage = bins[0].array.size, bins[0].num_snapshots, STFT_LEAKAGE * (len(bins) > 1)
    samples = [one.covariance / one.covariance.trace().real for one in bins]
    cost = size + size * float(np.mean([math.log(one.covariance.trace().real / size) for one in bins]))
    axes = bins[0].array.space.axes
    beams = (2 + 4 * float(bins[-1].array.distances.max())) ** axes
    left, explained, count = [np.linalg.eigvalsh(sample) for sample in samples], list[float](), 0
    while count < min(size - 1 if snapshots > 1 else size // 2, MOST_SOURCES):
        directions, new_cost = fit(count + 1)
        new_values = len(bins) * (min(count, snapshots - 1) + 0.5) + 0.5 * axes
        if not (cost - new_cost) * snapshots * len(bins) > gamma_quantile(
            new_values, math.sqrt(2 * math.log(beams) + 6)
        ):
            break
        before, left = left, [_outside(one, sample, directions) for one, sample in zip(bins, samples, strict=True)]
        explained.append(sum(max(old.sum() - len(old) * new.mean(), 0) for old, new in zip(before, left, strict=True)))
        cost, count = new_cost, count + 1
        if count > 2 and max(explained[-2:]) < 1e-3 * explained[0] + leakage * len(bins):
            break
    is_white = count < size - 1 and not any(spikes(values, snapshots) for values in left)
    if is_white and len(bins) == 1:
        return count
    return max((n for n, power in enumerate(explained, 1) if power >= SUBSTANTIAL * explained[0]), default=0)


def _outside(observation: Observation, sample: Complex, directions: Real) -> Real:
    """The eigenvalues of what the sources leave."""
    rest = np.linalg.qr(observation.array.steering(directions), mode="complete")[0][:, len(directions) :]
    return np.linalg.eigvalsh(rest.conj().T @ sample @ rest)
