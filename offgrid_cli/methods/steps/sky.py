"""Peaks and clusters on the sphere."""

from collections.abc import Callable

import numpy as np

from offgrid_cli.model.arrays import RADIANS_PER_DEGREE, Array
from offgrid_cli.model.directions import SPHERE
from offgrid_cli.model.grid import SkyGrid
from offgrid_cli.types import Integers, Real

STENCIL = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
LENGTHS = np.array([1, 0.3, 0.05])  # of a Newton step, all tried at once
MOST_CLIMBS, FINEST = 30, 1e-4  # the last in grid steps
ONE_CLUSTER, TWINS = 0.98, 0.8  # shares of one response's energy that lie along another's


def maxima(values: Real, grid: SkyGrid) -> Integers:
    """The local ones, the highest first."""
    around, own = values[grid.neighbours], values[:, None]
    wins = (own > around) | ((own == around) & (np.arange(grid.size)[:, None] <= grid.neighbours))
    found = np.flatnonzero(wins.all(axis=1))
    return found[np.argsort(-values[found], kind="stable")]


def sky_peaks(
    spectrum: Real, spectrum_at: Callable[[Real], Real], array: Array | None, grid: SkyGrid, count: int, refine: bool
) -> Real:
    """A ridge may have several local maxima on the grid, so peaks are told apart at their tops.

    Given the `array`, a peak that spills over one horizon onto the opposite one counts once too.
    """
    points = grid.directions[maxima(spectrum, grid)[: 2 * count + 2]]
    tops, heights = climb(spectrum_at, points, grid)
    apart = SPHERE.distance(tops[:, None], tops)
    same = apart < grid.step / 4
    if array is not None:
        same |= (apart > 90) & (_likeness(array, tops) > TWINS)
    kept: list[int] = []
    for place in np.argsort(-heights, kind="stable").tolist() if refine else range(len(points)):
        kept += [place] * (len(kept) < count and not same[place, kept].any())
    return SPHERE.ordered((tops if refine else points)[kept])


def climb(spectrum_at: Callable[[Real], Real], directions: Real, grid: SkyGrid) -> tuple[Real, Real]:
    """To the top of each peak and its height, by Newton's method on 1 / spectrum, which is smooth however sharp."""

    def depth(places: Real) -> Real:
        return 1 / spectrum_at(places.reshape(-1, 2)).reshape(places.shape[:-1])

    directions, depths = directions.copy(), depth(directions)
    moving, reach = np.arange(len(directions)), 0.01 * grid.step
    for _ in range(MOST_CLIMBS):
        middle = depths[moving]
        east, west, north, south, up, down = depth(SPHERE.moved(directions[moving, None], reach * STENCIL)).T - middle
        cross = (up + down - east - west - north - south) / 2
        curvatures, axes = np.linalg.eigh(np.array([[east + west, cross], [cross, north + south]]).transpose(2, 0, 1))
        slopes = np.einsum("kij,ik->kj", axes, np.array([east - west, north - south]) / 2)
        along = np.clip(-reach * slopes / np.maximum(np.abs(curvatures), 1e-300), -2 * grid.step, 2 * grid.step)
        steps = np.einsum("kij,kj->ki", axes, along)
        # At the span's edge a step along one tangent alone may gain where the whole one, cut short, does not.
        alone = -reach / 2 * np.array([east - west, north - south]) / (np.abs([east + west, north + south]) + 1e-300)
        tries = np.hstack([LENGTHS[:, None] * steps[:, None], alone.T.clip(-grid.step, grid.step)[:, None] * np.eye(2)])
        places = grid.fold(SPHERE.moved(directions[moving, None], tries))
        found = depth(places)
        best = np.arange(len(moving)), found.argmin(axis=1)
        gains, far = found[best] < middle, SPHERE.distance(places[best], directions[moving]) > FINEST * grid.step
        directions[moving[gains]], depths[moving[gains]] = places[best][gains], found[best][gains]
        if not len(moving := moving[gains & far]):
            break
    return directions, 1 / depths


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
    leaders, alike = np.arange(len(peaks)), _likeness(array, grid.directions[peaks[heaviest]]) > ONE_CLUSTER
    for place, cluster in enumerate(heaviest.tolist()):
        leaders[cluster] = leaders[heaviest[alike[place].argmax()]]
    weights = np.bincount(leaders[owners], evidence[support])
    parts = x.reshape(-1, grid.size)[:, support]
    scales = np.array([1, RADIANS_PER_DEGREE, RADIANS_PER_DEGREE])[: len(parts), None]
    moments = np.einsum("pn,pnd->nd", parts * scales, SPHERE.frames(grid.directions[support])[: len(parts)])
    members = leaders[owners] == np.argsort(-weights, kind="stable")[: min(count, np.count_nonzero(weights)), None]
    near = members & (SPHERE.distance(grid.directions[support], grid.directions[peaks[leaders[owners]]]) < 90)
    directions = grid.fold(SPHERE.directions(near @ moments))
    order = np.argsort(directions[:, 0], kind="stable")
    return directions[order], (members @ parts[0])[order]


def _likeness(array: Array, directions: Real) -> Real:
    steering = array.steering(directions)
    return np.asarray(np.abs(steering.conj().T @ steering / array.size) ** 2)
