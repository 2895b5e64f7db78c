"""Further starts for a plain fit of correlated sources that does not explain the data.

The sidelobes of correlated sources add up in phase. On a circle, an L or a sparse line, their sum can exceed any true
source's peak. Several false sources then support each other, and moving one at a time does not find the true ones.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from offgrid_cli.methods.likelihood.imperfections import Sample
from offgrid_cli.methods.likelihood.options import SparseMlOptions
from offgrid_cli.methods.likelihood.plain_fit import MODELS
from offgrid_cli.solvers.imperfect.unstructured import signal_subspaces, tempered_covariances
from offgrid_cli.solvers.likelihood.samples import scaled_samples
from offgrid_cli.solvers.likelihood.search import CORRELATED, SearchResult, search
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry, beam_powers
from offgrid_cli.types import Complex, Real

# Each start costs about as much as the plain fit. With this number of them, three coherent sources on a circle are
# found in nine trials of ten.
RANDOM_STARTS = 16
NOISE_MARGIN = 1.25  # on the largest eigenvalue that noise has on average
LEAST_GAIN = 1.0  # in log-likelihood; a start that gains less has reached the same maximum again


def may_be_on_sidelobes(plain: SearchResult, geometry: Geometry) -> bool:
    """Return whether a fit is of the kind that further starts can improve. A uniform line has low sidelobes."""
    _, count, size = plain.steering.shape
    return plain.is_correlated and 1 < count < size and not geometry.response.is_uniform_line


def wider_search(
    plain: SearchResult,
    sample: Sample,
    geometry: Geometry,
    options: SparseMlOptions,
    is_doubtful: Callable[[SearchResult], bool],
) -> SearchResult:
    """Search from further starts until a fit is no longer doubtful. Return the best fit, which may be `plain`."""
    count, snapshots = len(plain.directions), sample.num_snapshots

    def search_from(start: Real, covariances: Complex, model: int) -> SearchResult:
        """Search these covariances from the sources in `start`, to which the missing ones are added."""
        return search(geometry, covariances, snapshots, count, model, start, options.max_iter, options.tol)

    def starts() -> Iterator[Real]:
        """Yield the directions that fit the signal subspace, and then, for coherent sources, random directions."""
        samples, _, _ = scaled_samples(sample.covariances, count)
        subspaces = signal_subspaces(samples, count)
        # With nearly equal weights on the signal's eigenvectors, the sources no longer look correlated.
        weakest, of_noise = float(subspaces.weights[:, 0].max()), _weight_of_noise(samples.shape[2], snapshots)
        equalised = tempered_covariances(subspaces, 1 / max(weakest, of_noise))
        found = search_from(plain.directions[:0].copy(), equalised, CORRELATED)
        if found.cost < np.inf:
            yield found.directions
        if weakest < of_noise:  # Coherent sources share an eigenvector, and no weights can separate them.
            powers = beam_powers(geometry, samples).sum(axis=0)
            rng = np.random.default_rng(0)  # The same data always give the same answer.
            for _ in range(RANDOM_STARTS):
                yield geometry.points[rng.choice(len(powers), count, p=powers / powers.sum())]

    best = plain
    for start in starts():
        found = search_from(start, sample.covariances, MODELS[options.model])
        if found.penalised_cost < best.penalised_cost - LEAST_GAIN / snapshots:
            best = found._replace(steps=best.steps + found.steps)
            if not is_doubtful(best):
                break
    return best


def _weight_of_noise(size: int, snapshots: float) -> float:
    """Return a weight that an eigenvector of noise alone seldom has, on so many sensors and with so many snapshots."""
    eigenvalue = NOISE_MARGIN * (1 + math.sqrt(size / snapshots)) ** 2  # over σ², by the Marchenko-Pastur law
    return (eigenvalue - 1) ** 2 / eigenvalue
