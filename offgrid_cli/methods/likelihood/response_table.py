"""Tabulating a user's response, because the compiled search of the likelihood cannot call it."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import PLANE_WAVE, phase_rates
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.solvers.likelihood.steering.geometry import KernelResponse
from offgrid_cli.solvers.likelihood.steering.tabulated import STENCIL, ResponseTable, interpolate
from offgrid_cli.types import Complex, Real

# The table's step starts at this, and is halved until the interpolation is accurate, or the table is too large.
FIRST_STEP_DEG = 4.0
FINEST_STEP_DEG = 0.005
MOST_VALUES = 1 << 23  # complex numbers: 128 MiB
# The accuracy is tested in so many directions. An error of this relative size is 120 dB below a source. It must hold
# in this share of the directions, and not in all, because no step is fine enough beside a kink in a sensor's pattern.
NUM_TESTS = 200
LARGEST_ERROR = 1e-6
ACCURATE_SHARE = 0.98
# Multiples of these irrational numbers spread the test directions evenly, and never fall on the table's own entries.
TEST_STRIDES = np.array([0.7548776662466927, 0.5698402909980532])


def tabulate(arrays: Sequence[Array], grid: Grid) -> KernelResponse:
    """Return the response over the grid's angles in a form that kernels accept. `arrays` has one for each frequency.

    The plane wave of the sensors' positions is taken out first, so that what is left changes slowly and needs only a
    small table. That is not possible behind a combiner, where a channel has no position.
    """
    spans = np.array(grid.spans)
    highest = arrays[-1]
    step = FIRST_STEP_DEG
    values = _entries(highest, spans, step)
    growth = 2 ** len(spans)  # of the table, when its step is halved
    while step > FINEST_STEP_DEG and growth * len(arrays) * values.size <= MOST_VALUES:
        if _is_accurate(highest, spans, values):
            break
        step /= 2
        values = _entries(highest, spans, step)
    all_values = np.array([*(_entries(array, spans, step) for array in arrays[:-1]), values])

    positions = np.array([array.positions.reshape(len(array.positions), -1) for array in arrays])
    if highest.combines_sensors:
        positions = np.zeros((len(arrays), highest.size, positions.shape[2]))
    return KernelResponse(phase_rates(positions), False, ResponseTable(all_values, np.radians(spans)))


def _without_plane_wave(array: Array, locations: Real) -> Complex:
    """Return the steering vectors as rows, each divided by the plane wave of the sensors' positions if there is one."""
    vectors = array.steering(locations)
    if not array.combines_sensors:
        vectors = vectors * PLANE_WAVE.steering(array.coordinates, locations).conj()
    return vectors.T


def _entries(array: Array, spans: Real, step: float) -> Complex:
    """Return one frequency's table, N₀ × N₁ × M, over `spans` at a step of at most `step`, both in degrees."""
    axes = [np.linspace(low, high, max(math.ceil((high - low) / step) + 1, STENCIL)) for low, high in spans]
    locations = np.array(list(product(*axes)))
    return np.ascontiguousarray(_without_plane_wave(array, locations)).reshape(len(axes[0]), -1, array.size)


def _is_accurate(array: Array, spans: Real, values: Complex) -> bool:
    """Return whether interpolating the table `values`, over `spans` in degrees, gives the array's true response."""
    shares = np.outer(np.arange(1, NUM_TESTS + 1), TEST_STRIDES[: len(spans)]) % 1
    locations = spans[:, 0] + shares * (spans[:, 1] - spans[:, 0])
    interpolated = np.empty((1 + len(spans), array.size), complex)
    num_accurate = 0
    for angles, exact in zip(np.radians(locations), _without_plane_wave(array, locations), strict=True):
        interpolate(values, np.radians(spans), angles, interpolated)
        num_accurate += bool(np.linalg.norm(interpolated[0] - exact) <= LARGEST_ERROR * np.linalg.norm(exact))
    return num_accurate >= ACCURATE_SHARE * NUM_TESTS
