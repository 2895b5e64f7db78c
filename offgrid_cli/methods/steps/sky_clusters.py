"""From a sparse solution on the sphere to directions."""

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import RADIANS_PER_DEGREE
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.model.spaces.unit_vectors import frames, to_directions
from offgrid_cli.types import Real

ONE_CLUSTER = 0.98  # the similarity of two steering vectors above which their clusters are one source


def sky_clusters(x: Real, evidence: Real, array: Array, grid: SkyGrid, count: int) -> tuple[Real, Real]:
    """Each point with evidence belongs to the peak that it leads up to. x has the powers, then any offsets.

    Returns the centre of mass and the mass of the heaviest clusters, by azimuth.
    """
    support = np.flatnonzero(evidence)
    if not len(support):
        return np.empty((0, 2)), np.empty(0)
    choices, uphill = np.column_stack([support, grid.neighbours[support]]), np.arange(grid.size)
    uphill[support] = choices[np.arange(len(support)), evidence[choices].argmax(axis=1)]
    while not np.array_equal(further := uphill[uphill], uphill):
        uphill = further
    peaks, owners = np.unique(uphill[support], return_inverse=True)
    # Towards a flat array's horizon, points that are far apart on the sphere respond alike.
    heaviest = np.argsort(-np.bincount(owners, evidence[support]), kind="stable")[: 8 * count]
    leaders, alike = np.arange(len(peaks)), array.similarity(grid.locations[peaks[heaviest]]) > ONE_CLUSTER
    for place, cluster in enumerate(heaviest.tolist()):
        leaders[cluster] = leaders[heaviest[alike[place].argmax()]]
    weights = np.bincount(leaders[owners], evidence[support])
    parts = x.reshape(-1, grid.size)[:, support]
    scales = np.array([1, RADIANS_PER_DEGREE, RADIANS_PER_DEGREE])[: len(parts), None]
    moments = np.einsum("pn,pnd->nd", parts * scales, frames(grid.locations[support])[: len(parts)])
    members = leaders[owners] == np.argsort(-weights, kind="stable")[: min(count, np.count_nonzero(weights)), None]
    near = members & (SPHERE.distance(grid.locations[support], grid.locations[peaks[leaders[owners]]]) < 90)
    directions = grid.fold(to_directions(near @ moments))
    order = np.argsort(directions[:, 0], kind="stable")
    return directions[order], (members @ parts[0])[order]
