"""The option `readout: fit`: of the clusters in a solution, keep those that explain the covariance best.

The heaviest clusters are not always the sources. One source may be shared between two clusters, and a strong source
may leave a cluster beside it that outweighs a weak one.
"""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.steps.best_fit import CandidateFit
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Real

SPARE_CLUSTERS = 3  # beyond the number of sources
# Two clusters may be one source if |aᴴb|² / M² is above this, so that they are within about half a beamwidth.
LEAST_SIMILARITY = 0.4


def best_fitting_clusters(data: Measurement, x: Real, bins: Sequence[Observation]) -> tuple[Real, Real]:
    """Return the locations and the powers of the K sources in the solution x that explain the data in `bins` best.

    The choice starts from the K heaviest clusters. The other candidates are the next few, and the centres of mass of
    close pairs. The locations are sorted by their first angle.
    """
    heaviest, heaviest_powers = data.clusters(x, data.sources)
    if len(heaviest) == 0:
        return heaviest, heaviest_powers
    spare, spare_powers = data.clusters(x, data.sources + SPARE_CLUSTERS)
    pairs, pair_powers = _close_pairs(spare, spare_powers, bins[-1].array)
    locations = np.concatenate([heaviest, spare, data.grid.fold(pairs)])
    powers = np.concatenate([heaviest_powers, spare_powers, pair_powers])
    chosen = CandidateFit(bins, locations).best_set(np.arange(len(heaviest)))
    chosen = chosen[np.argsort(locations[chosen, 0], kind="stable")]
    return locations[chosen], powers[chosen]


def _close_pairs(locations: Real, powers: Real, array: Array) -> tuple[Real, Real]:
    """Return the centre of mass and the total power of each pair of clusters that may be one source."""
    first, second = np.nonzero(np.triu(array.similarity(locations) > LEAST_SIMILARITY, 1))
    totals = powers[first] + powers[second]
    offsets = array.space.difference(locations[second], locations[first])
    return array.space.moved(locations[first], offsets * (powers[second] / totals)[:, None]), totals
