"""Whether an array can tell every two directions of a patch of sky apart."""

from functools import lru_cache
from itertools import product

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import array_factor
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.model.spaces.unit_vectors import to_directions, to_vectors
from offgrid_cli.types import Real

SAME_RESPONSE = 0.999
MOST_PERIODS = 12  # along a baseline; the nearest aliases are among the first few
HORIZON_DEG = 5.0


@lru_cache(maxsize=64)
def describe_sky_ambiguity(array: Array, grid: SkyGrid) -> str | None:
    if array.rank == 1:
        return "the sensors lie on a line, which cannot tell apart the directions on a cone around it"
    vectors = to_vectors(grid.directions)
    if (normal := array.normal) is not None:
        heights = vectors @ normal
        if grid.holds(to_directions(vectors - 2 * np.outer(heights, normal)))[np.abs(heights) > 0.02].any():
            sides = "above from below" if abs(normal[2]) > 0.9 else "front from back"
            return f"the array is flat, so it cannot tell {sides}"
    for shift in _periods(array):
        first, second = map(to_directions, _pairs(vectors, shift, array.normal))
        if (both := np.flatnonzero(grid.holds(first) & grid.holds(second))).size:
            one, other = (SPHERE.describe(each[both[len(both) // 2]], ".0f") for each in (first, second))
            return f"the array has grating lobes: it responds to {one} as it does to {other}"
    return None


def near_the_horizon(array: Array, directions: Real) -> bool:
    """Whether one lies so near a flat array's plane that its response hardly changes across that plane."""
    if array.normal is None:
        return False
    return bool(np.abs(to_vectors(directions) @ array.normal).min() < np.sin(np.radians(HORIZON_DEG)))


def _periods(array: Array) -> Real:
    """The changes of the direction vector that leave the response as it is. Each adds whole turns to a baseline."""
    baselines = (array.coordinates[:, None] - array.coordinates)[np.triu_indices(array.size, 1)]
    baselines, basis = baselines[np.argsort(np.linalg.norm(baselines, axis=1), kind="stable")], np.empty((0, 3))
    for _ in range(array.rank):
        outside = np.linalg.norm(baselines - baselines @ np.linalg.pinv(basis) @ basis, axis=1)
        basis = np.vstack([basis, baselines[np.argmax(outside > min(0.2 * array.smallest_gap, outside.max() / 2))]])
    reaches = np.minimum(2 * np.linalg.norm(basis, axis=1), MOST_PERIODS).astype(int)
    shifts = np.array(list(product(*(range(-reach, reach + 1) for reach in reaches)))) @ np.linalg.pinv(basis).T
    lengths = np.linalg.norm(shifts, axis=1)
    shifts = shifts[np.argsort(lengths)[1 : np.count_nonzero(lengths < 2 - 1e-6)]]
    return np.asarray(shifts[array_factor(array.coordinates, shifts) > SAME_RESPONSE])


def _pairs(vectors: Real, shift: Real, normal: Real | None) -> tuple[Real, Real]:
    """Unit vectors that differ by the shift, and on a flat array by anything along its normal besides."""
    if normal is None:
        across = vectors - np.outer(vectors @ shift, shift) / (shift @ shift)
        across *= np.sqrt(1 - shift @ shift / 4) / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)
        return across - shift / 2, across + shift / 2
    moved = vectors - np.outer(vectors @ normal, normal) + shift
    visible = (room := 1 - np.sum(moved**2, axis=1)) >= 0
    lift = np.outer(np.sqrt(room[visible]), normal)
    return np.vstack([vectors[visible]] * 2), np.vstack([moved[visible] + lift, moved[visible] - lift])
