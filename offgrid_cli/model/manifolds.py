"""The array manifold: the steering vectors at every grid point, kept from one trial to the next."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Complex

BYTES_PER_COMPLEX = 16
MOST_KEPT_BYTES = 3e8  # for the manifolds of one band. Larger ones are computed again in each trial.
BYTES_AT_A_TIME = 200_000  # so that a block and its products stay in the processor's second-level cache


@lru_cache(maxsize=8)
def manifold(array: Array, grid: Grid) -> Complex:
    """Return the M × N steering vectors at the grid points, each with a norm of √M."""
    return array.normalised_steering(grid.locations)


def manifold_blocks(arrays: tuple[Array, ...], grid: Grid) -> Iterator[tuple[slice, Complex]]:
    """Yield the manifolds of a band, a few frequencies at a time: which frequencies, and their F × M × N vectors."""
    bytes_each = BYTES_PER_COMPLEX * arrays[0].size * grid.size
    kept = _stacked_manifolds(arrays, grid) if bytes_each * len(arrays) <= MOST_KEPT_BYTES else None
    block_size = BYTES_AT_A_TIME // bytes_each + 1
    for start in range(0, len(arrays), block_size):
        block = slice(start, start + block_size)
        if kept is None:
            yield block, np.array([manifold(array, grid) for array in arrays[block]])
        else:
            yield block, kept[block]


@lru_cache(maxsize=4)
def _stacked_manifolds(arrays: tuple[Array, ...], grid: Grid) -> Complex:
    """Return the manifolds at all of a band's frequencies, as F × M × N."""
    if len(arrays) == 1:
        return manifold(arrays[0], grid)[None]
    return np.array([array.normalised_steering(grid.locations) for array in arrays])
