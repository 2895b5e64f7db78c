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
    """Return the steering vector of each grid point as a column, scaled to a norm of √M for M sensors."""
    return array.normalised_steering(grid.locations)


def manifold_blocks(arrays: tuple[Array, ...], grid: Grid) -> Iterator[tuple[slice, Complex]]:
    """Yield the steering vectors of all grid points, for a few frequencies at a time.

    `arrays` has the array at each frequency. Each item is a slice of those frequencies, and their vectors as
    frequencies × sensors × grid points. The blocks are small so that they stay in the processor's cache. The vectors of
    the whole band are kept for later calls, unless they would take too much memory.
    """
    bytes_per_frequency = BYTES_PER_COMPLEX * arrays[0].size * grid.size
    whole_band = _stacked_manifolds(arrays, grid) if bytes_per_frequency * len(arrays) <= MOST_KEPT_BYTES else None
    block_size = BYTES_AT_A_TIME // bytes_per_frequency + 1
    for start in range(0, len(arrays), block_size):
        block = slice(start, start + block_size)
        if whole_band is None:
            yield block, np.array([manifold(array, grid) for array in arrays[block]])
        else:
            yield block, whole_band[block]


@lru_cache(maxsize=4)
def _stacked_manifolds(arrays: tuple[Array, ...], grid: Grid) -> Complex:
    """Return the steering vectors of all grid points at all frequencies, as frequencies × sensors × grid points."""
    if len(arrays) == 1:
        return manifold(arrays[0], grid)[None]
    return np.array([array.normalised_steering(grid.locations) for array in arrays])
