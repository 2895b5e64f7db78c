"""Quadratic forms aᴴ W a at every grid point, for arrays whose table of steering vectors a would be large.

A spectrum is such a form, and so is the product of the paper's transposed dictionary with a residual. Each a is scaled
to a norm of √M.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.lags import count_coordinates, fold, lag_offsets, lags_of, unfold
from offgrid_cli.model.response.plane_wave import PHASE_PER_WAVELENGTH, RADIANS_PER_DEGREE
from offgrid_cli.model.scans.manifolds import MOST_KEPT_BYTES, manifold, simplest_equivalent, steering_with_slopes
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.unit_vectors import frames
from offgrid_cli.types import BYTES_PER_COMPLEX, Complex, Real

# Up to this many sensors, and also up to this many entries in all, a table is about as quick as a transform, and
# quicker to set up.
MOST_SENSORS_OF_TABLE = 100
MOST_ENTRIES_OF_TABLE = 1 << 17
ENTRIES_AT_A_TIME = 1 << 18  # of a block of steering vectors

# The relative error to ask of FINUFFT. It refuses one that it cannot reach, and rounding grows with the aperture.
LEAST_ERROR, ERROR_PER_WAVELENGTH = 1e-13, 4e-15
# A transform's own grid has about this many cells along an axis for each wavelength of aperture, and some for margins.
CELLS_PER_WAVELENGTH, MARGIN_CELLS = 16, 32
MOST_CELLS = 1 << 23
THINNEST_EXTENT = 1e-12  # in wavelengths; the array has no extent along an axis on which it has less


def needs_operator(array: Array, grid: Grid) -> bool:
    """Return whether the table of the array's steering vectors on the grid would be slow, or too large to keep."""
    entries = array.size * grid.size
    is_slow = array.size > MOST_SENSORS_OF_TABLE and entries > MOST_ENTRIES_OF_TABLE
    return is_slow or BYTES_PER_COMPLEX * entries > MOST_KEPT_BYTES


def beam_powers(array: Array, grid: Grid, signals: Complex) -> Real:
    """Return ‖aᴴ signals‖² for the steering vector a of each grid point. `signals` has a row for each sensor."""
    if needs_operator(array, grid):
        (operator,) = operators_of((array,), grid)
        return np.nan_to_num(operator.weighted_powers(signals.conj().T, np.ones(signals.shape[1])))
    beams = signals.conj().T @ manifold(array, grid)
    return np.asarray(np.sum(beams.real**2 + beams.imag**2, axis=0))


@lru_cache(maxsize=2)
def operators_of(arrays: tuple[Array, ...], grid: Grid) -> list["GridOperator"]:
    """Return the quickest operator for the array at each frequency."""
    operators: list[GridOperator] = []
    for array in arrays:
        array = simplest_equivalent(array, grid)
        if "plane wave" in array.steering_structure and FourierOperator.suits(array, len(arrays)):
            operators.append(FourierOperator(array, grid))
        else:
            operators.append(BlockOperator(array, grid, MOST_KEPT_BYTES / len(arrays)))
    return operators


class GridOperator(ABC):
    """An array's steering vectors at the N points of a grid, without a table of them."""

    def __init__(self, array: Array, grid: Grid) -> None:
        self._array, self._grid = array, grid

    @abstractmethod
    def weighted_powers(self, filters: Complex, weights: Real) -> Real:
        """Return Σ_j w_j |f_j a|² at each grid point, for the rows f_j of `filters` and the `weights` w_j.

        The result is NaN where no sensor responds.
        """

    @abstractmethod
    def form_with_slopes(self, coordinates: Real) -> Real:
        """Return aᴴ W a at each grid point as a row, and below it a row for its derivative along each coordinate.

        W is the Hermitian matrix that has these lag `coordinates` (see `Lags`).
        """


class BlockOperator(GridOperator):
    """Works for any response, on one block of grid points after another. It keeps the blocks if they fit."""

    def __init__(self, array: Array, grid: Grid, most_kept_bytes: float) -> None:
        super().__init__(array, grid)
        self._room_in_tables = most_kept_bytes / (BYTES_PER_COMPLEX * array.size * grid.size)
        self._kept: dict[bool, list[list[Complex]]] = {}

    def _blocks(self, with_slopes: bool) -> Iterator[list[Complex]]:
        """Yield each block of steering vectors as columns, followed by their derivatives if those are wanted."""
        if with_slopes in self._kept:
            yield from self._kept[with_slopes]
            return
        array, locations = self._array, self._grid.locations
        has_room = self._room_in_tables >= (1 + array.space.axes if with_slopes else 1)
        kept = []
        for part in np.array_split(locations, math.ceil(array.size * len(locations) / ENTRIES_AT_A_TIME)):
            vectors, slopes = (
                steering_with_slopes(array, part) if with_slopes else (array.normalised_steering(part), [])
            )
            if has_room:
                kept.append([vectors, *slopes])
            yield [vectors, *slopes]
        if has_room:
            self._kept[with_slopes] = kept

    def weighted_powers(self, filters: Complex, weights: Real) -> Real:
        """Return Σ_j w_j |f_j a|² at each grid point."""
        powers = []
        for (vectors,) in self._blocks(with_slopes=False):
            outputs = filters @ vectors
            responds = vectors[0] != 0  # nearly always, and quicker to test than all the sensors
            responds[~responds] = vectors[:, ~responds].any(axis=0)
            powers.append(np.where(responds, weights @ (outputs.real**2 + outputs.imag**2), np.nan))
        return np.concatenate(powers)

    def form_with_slopes(self, coordinates: Real) -> Real:
        """Return aᴴ W a, and below it 2 Re dᴴ W a for each derivative d of a."""
        matrix = np.empty((self._array.size, self._array.size), complex)
        unfold(lags_of(self._array), coordinates, matrix)
        parts = []
        for block in self._blocks(with_slopes=True):
            filtered = (matrix @ block[0]).conj()
            parts.append([np.einsum("mn,mn->n", vectors, filtered).real for vectors in block])
        forms = np.hstack(parts)
        forms[1:] *= 2
        return forms


class FourierOperator(GridOperator):
    """For plane waves, aᴴ W a is a Fourier series in the lags. FINUFFT sums it at the grid's uneven directions.

    The cost is that of one FFT and a few hundred products for each lag and each grid point, whatever M is.
    """

    @staticmethod
    def _extents(array: Array) -> tuple[Real, Real]:
        """Return the axes along which the array has some extent as rows, and those extents in wavelengths."""
        _, axes = array.principal_axes
        extents = np.ptp(array.coordinates @ axes.T, axis=0)
        return axes[extents > THINNEST_EXTENT], extents[extents > THINNEST_EXTENT]

    @classmethod
    def suits(cls, array: Array, num_bins: int) -> bool:
        """Return whether the transforms of so many frequencies fit in memory, as they do unless the array is vast."""
        return bool(num_bins * np.prod(CELLS_PER_WAVELENGTH * cls._extents(array)[1] + MARGIN_CELLS) <= MOST_CELLS)

    def __init__(self, array: Array, grid: Grid) -> None:
        super().__init__(array, grid)
        self._lags = lags_of(array)
        axes, _ = self._extents(array)
        self._rates = np.ascontiguousarray(PHASE_PER_WAVELENGTH * axes @ lag_offsets(array).T)  # axes × lags
        directions = np.pad(grid.locations, ((0, 0), (0, 2 - array.space.axes)))  # One angle has no elevation.
        vectors = frames(directions)[: 1 + array.space.axes, :, : axes.shape[1]] @ axes.T
        self._towards = np.ascontiguousarray(vectors[0].T)  # axes × N
        self._tangents = RADIANS_PER_DEGREE * vectors[1:]  # angles × N × axes

    @cached_property
    def _plan(self) -> Any:
        """The transform from a coefficient c for each lag to Σ c exp(j rate · u) for each direction u."""
        import finufft  # slow to import

        _, extents = self._extents(self._array)
        error = max(LEAST_ERROR, ERROR_PER_WAVELENGTH * float(extents.max()))
        plan = finufft.Plan(3, len(self._rates), eps=error, isign=1, nthreads=1)
        of_lags, of_grid = zip("xyz", self._rates, strict=False), zip("stu", self._towards, strict=False)
        plan.setpts(**dict(of_lags), **dict(of_grid))
        return plan

    def _coefficients(self, coordinates: Real) -> Complex:
        """Return the c for which aᴴ W a is the real part of the transform, from the lag coordinates of W."""
        conjugates = np.append(coordinates[0], coordinates[1::2] - 1j * coordinates[2::2])
        return np.asarray(conjugates / self._lags.weight)

    def weighted_powers(self, filters: Complex, weights: Real) -> Real:
        """Return Σ_j w_j |f_j a|² at each grid point."""
        coordinates = np.empty(count_coordinates(self._lags))
        fold(self._lags, (filters.conj().T * weights) @ filters, coordinates)
        return np.array(self._plan.execute(self._coefficients(coordinates)).real)

    def form_with_slopes(self, coordinates: Real) -> Real:
        """Return aᴴ W a, and below it its derivative per degree along each angle."""
        coefficients = self._coefficients(coordinates)
        gradient = np.array([self._plan.execute(1j * rates * coefficients).real for rates in self._rates])
        slopes = np.einsum("pnd,dn->pn", self._tangents, gradient)
        return np.vstack([self._plan.execute(coefficients).real, slopes])
