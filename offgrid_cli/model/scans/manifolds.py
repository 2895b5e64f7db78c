"""The array manifold: the steering vectors at every grid point, kept from one trial to the next."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import BYTES_PER_COMPLEX, Complex, Real

# Steering vectors count as the same if they agree this closely, which allows for a table in single precision. They are
# compared in up to this many directions of the grid.
SAME_STEERING = 1e-6
MOST_COMPARED_DIRECTIONS = 5000
# Over twice this step, a smooth steering vector changes by under 0.01 for apertures of up to 300 wavelengths.
SLOPE_STEP_DEG = 1e-4
SMALLEST_JUMP = 0.1

MOST_KEPT_BYTES = 3e8  # for the manifolds of one band. Larger ones are computed again in each trial.
BYTES_AT_A_TIME = 200_000  # so that a block and its products stay in the processor's second-level cache


@lru_cache(maxsize=256)
def simplest_equivalent(array: Array, grid: Grid) -> Array:
    """Return the plane-wave array at the same positions if it is equivalent to `array` on the grid; or else `array`.

    Equivalent means that their steering vectors differ only by a complex gain for each direction, as they do if all
    sensors have the same pattern. A source's own amplitude absorbs that gain. So a method that scales its steering
    vectors may use the plane wave, for which it has faster code.
    """
    if "plane wave" in array.steering_structure or array.combines_sensors or array.space.other_coordinates:
        return array
    plane_wave = Array(array.positions).interned()
    if "lags" in array.steering_structure:
        return plane_wave
    locations = grid.locations[:: grid.size // MOST_COMPARED_DIRECTIONS + 1]
    ratios = array.normalised_steering(locations) / plane_wave.steering(locations)
    responds_everywhere = ratios[0].all()
    return plane_wave if responds_everywhere and np.abs(ratios - ratios[0]).max() < SAME_STEERING else array


def steering_with_slopes(array: Array, locations: Real) -> tuple[Complex, list[Complex]]:
    """Return the steering vectors at a norm of √M, and their derivatives per degree, with a matrix for each coordinate.

    A phase that all channels share is left out of the derivatives, because a source's own phase absorbs it. Where the
    response jumps, as at the edge of a blind sector, the derivative is given as zero.
    """
    vectors = array.normalised_steering(locations)
    if "spherical wave" in array.steering_structure:
        return vectors, _exact_slopes(array, locations, vectors)

    def moved_by(offset: Real) -> Complex:
        """Return the steering vectors a little way off, each in phase with the one at its own location."""
        moved = array.normalised_steering(array.space.moved(locations, offset))
        return np.asarray(moved * np.exp(-1j * np.angle(np.sum(vectors.conj() * moved, axis=0))))

    slopes = []
    for offset in SLOPE_STEP_DEG * np.eye(array.space.axes):
        change = moved_by(offset) - moved_by(-offset)
        is_smooth = np.abs(change).max(axis=0) < SMALLEST_JUMP
        slopes.append(change * is_smooth / (2 * SLOPE_STEP_DEG))
    return vectors, slopes


def _exact_slopes(array: Array, locations: Real, vectors: Complex) -> list[Complex]:
    """Return the derivatives of the normalised steering `vectors`, from those that the response knows exactly."""
    derivatives = array.steering_derivative(locations).reshape(array.size, len(locations), -1)
    scales = np.abs(vectors[0] / array.steering(locations)[0])
    slopes = []
    for axis in range(array.space.axes):
        scaled = derivatives[:, :, axis] * scales
        slopes.append(scaled - vectors * np.mean(vectors.conj() * scaled, axis=0))
    return slopes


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
