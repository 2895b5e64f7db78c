"""The off-grid dictionary G = [A, B], compressed to its range.

For the steering vector a of a grid point, the column of A is conj(a) ⊗ a, and the column of B is its derivative per
degree. With two coordinates there is a B for each. Every a is scaled to a norm of √M. The data are y = vec(R − σ² I),
for a covariance R and a noise power σ².

With U an orthonormal basis of G's range, ‖y − Gx‖² = ‖Uᵀy − UᵀGx‖² + ‖y − UUᵀy‖². So (UᵀG, Uᵀy), with a last row of
zeros in G and ‖y − UUᵀy‖ in y, poses the same problem and objective with far fewer rows. U is found in two steps:
first the coordinates of `Lags`, and then an SVD if the rows are still linearly dependent.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.lags import Lags, count_coordinates, fold, lag_atoms, lag_offsets, lags_of
from offgrid_cli.model.response.plane_wave import PHASE_PER_WAVELENGTH, RADIANS_PER_DEGREE
from offgrid_cli.model.scans.manifolds import simplest_equivalent
from offgrid_cli.model.scans.operators import operators_of
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Complex, Integers, Real

# A singular value of G below this share of the largest counts as zero. It is a few thousand times the rounding error.
RANK_TOLERANCE = 1e-12
NUMERICAL_RANK_TOLERANCE = 1e-9  # in its place for a user's response, whose derivatives are finite differences
# With two angles and a distance, only the angles get offsets. A source's distance is then a mean over grid points.
MOST_OFFSETS = 2
# One lag of one column takes 16 bytes. This allows for five such copies at once, while G is built and decomposed.
PEAK_BYTES_PER_ENTRY = 80.0


def dictionary_bytes(array: Array, points: int, bins: int) -> float:
    """Estimate the peak memory for building a dictionary with `points` grid points and `bins` frequencies."""
    return PEAK_BYTES_PER_ENTRY * group_size(array) * points * bins * array.num_lags


def group_size(array: Array) -> int:
    """Return the number of columns for a grid point: one for its power, and one for each offset."""
    return 1 + min(array.space.axes, MOST_OFFSETS)


def offset_units(grid: Grid, locations: Real) -> Real:
    """Return how far an offset of 1 moves a source from each of these grid points, as offsets × points.

    An offset is in degrees, or in a unit in which the grid's step is as long as it is in degrees. So the largest offset
    is the same share of a step along each coordinate.
    """
    return grid.steps_at(locations).T[:MOST_OFFSETS] / grid.step


def _columns(array: Array, grid: Grid, locations: Real) -> Real:
    """Return the columns of A and then those of each B, for these grid points, in lag coordinates."""
    atoms, *slopes = lag_atoms(array, locations)
    return np.hstack(
        [atoms, *(slope * unit for slope, unit in zip(slopes, offset_units(grid, locations), strict=False))]
    )


class LagDictionary:
    """G in lag coordinates, for one array at one or more frequencies with a common x. It is applied, and never stored.

    Parameters
    ----------
    arrays
        The array in the wavelengths of each frequency.
    grid
        The locations that the columns stand for.
    without_noise
        Whether to project the identity matrix out of both G and y. That fits the noise power freely, which is needed
        when no eigenvalue belongs to the noise alone.
    """

    def __init__(self, arrays: Sequence[Array], grid: Grid, without_noise: bool = False) -> None:
        self._arrays, self._grid = tuple(simplest_equivalent(array, grid) for array in arrays), grid
        self.lags = [lags_of(array) for array in self._arrays]
        self.without_noise = without_noise
        # The identity matrix is lag coordinate 0, so dropping that row projects it out.
        self._first_row = 1 if without_noise else 0
        # This makes the squared residual a mean over the frequencies, so that the penalty's weight η keeps its meaning.
        self._gain = 1 / np.sqrt(len(arrays))
        self._basis: Real | None = None
        """The rows of Uᵀ in lag coordinates; None if the lag coordinates are used as they are."""

    def columns(self, points: Integers) -> Real:
        """Return the columns of A and then those of each B for these grid points, with a last row of zeros."""
        locations = self._grid.locations[points]
        blocks = [self._gain * _columns(array, self._grid, locations)[self._first_row :] for array in self._arrays]
        return np.vstack([*blocks, np.zeros(blocks[0].shape[1])])

    @cached_property
    def _offset_units(self) -> Real:
        """The `offset_units` of all grid points."""
        return offset_units(self._grid, self._grid.locations)

    def correlate(self, residual: Real) -> Real:
        """Return Gᵀ times `residual`, with a row for A and one for each B, and a column for each grid point."""
        products = np.zeros((group_size(self._arrays[0]), self._grid.size))
        start = 0
        for operator, lags in zip(operators_of(self._arrays, self._grid), self.lags, strict=True):
            end = start + count_coordinates(lags) - self._first_row
            products += operator.form_with_slopes(np.pad(residual[start:end], (self._first_row, 0)))[: len(products)]
            start = end
        products[1:] *= self._offset_units
        return np.asarray(self._gain * products)

    def measure(self, covariances: Sequence[Complex], noise_powers: Sequence[float]) -> Real:
        """Return the data vector y = vec(R − σ² I), compressed in the same way as the rows of the dictionary G.

        The arguments are the covariance R and the noise power σ² at each frequency. The last entry of y is the norm of
        the part of the data that lies outside the range of G, which no solution can fit.
        """
        by_frequency = [
            _measure_in_lags(lags, covariance, noise_power)[self._first_row :]
            for lags, covariance, noise_power in zip(self.lags, covariances, noise_powers, strict=True)
        ]
        if len(by_frequency) == 1 and self._basis is None:
            return by_frequency[0]
        coordinates = self._gain * np.concatenate([y[:-1] for y in by_frequency])
        squared_remainder = self._gain**2 * sum(y[-1] ** 2 for y in by_frequency)
        if self._basis is not None:
            compressed = self._basis @ coordinates
            squared_remainder += np.sum((coordinates - compressed @ self._basis) ** 2)
            coordinates = compressed
        return np.append(coordinates, np.sqrt(squared_remainder))


class Dictionary(LagDictionary):
    """The same G as a stored matrix, compressed to its range."""

    def __init__(self, arrays: Sequence[Array], grid: Grid, without_noise: bool = False) -> None:
        """Build the dictionary G = [A, B] for these arrays, one for each frequency, and compress its rows.

        A has a column for each grid point: a aᴴ for its steering vector a, with a row for each real or imaginary part
        of a lag (a difference of sensor positions). B has the derivatives of those columns. `without_noise` drops the
        row of lag zero, which is the only one that white noise affects.
        """
        super().__init__(arrays, grid, without_noise)
        arrays = self._arrays
        is_plane_wave = all("lags" in array.steering_structure for array in arrays)
        G = self.columns(np.arange(grid.size))[:-1]
        rows_of_uniform_line = 2 * arrays[0].size - 1  # No array has fewer lags, and so few are not worth an SVD.
        if len(G) > rows_of_uniform_line:
            self._basis = _basis_of_range(G, RANK_TOLERANCE if is_plane_wave else NUMERICAL_RANK_TOLERANCE)
        if self._basis is not None:
            G = self._basis @ G
        self.G: Real = np.vstack([G, np.zeros(G.shape[1])])

        self.factors: tuple[Real, Real] | None = None
        """For a line at one frequency, (D, c) with B = D A diag(c). A product with G then needs only A."""
        if is_plane_wave and arrays[0].is_line and len(arrays) == 1:
            self.factors = self._derivative_factors(arrays[0], grid)

    def _derivative_factors(self, array: Array, grid: Grid) -> tuple[Real, Real]:
        """For a line array, return the matrix D and the vector c such that B = D A diag(c) in the dictionary [A, B].

        B is the derivative of A by the angle θ. That derivative multiplies each lag's complex entry by j, by a rate
        that depends only on the lag, and by cos θ. D applies j and the rate to the real and the imaginary part, and c
        holds cos θ for each grid point.
        """
        lag_lengths = lag_offsets(array)[1:, 1]
        rates = -PHASE_PER_WAVELENGTH * RADIANS_PER_DEGREE * lag_lengths
        quarter_turn = [[0, 1], [-1, 0]]
        D = np.kron(np.diag(rates), quarter_turn)
        if not self.without_noise:
            D = np.pad(D, (1, 0))  # Lag zero comes first, and does not depend on θ.
        if self._basis is not None:
            D = self._basis @ D @ self._basis.T
        D = np.pad(D, (0, 1))  # for G's last row of zeros
        return D, np.cos(np.radians(grid.angles))

    def with_identity(self) -> tuple[Lags, Real, Real]:
        """Return the dictionary with its row for the identity matrix (lag zero) put back as the first row.

        This is for a dictionary of one frequency that was built `without_noise`, and so lacks that row. Returns the
        array's lags, the basis that compresses the rows, and the matrix G without its last row of zeros. The basis is
        0 × 0 if the rows are not compressed.
        """
        (lags,) = self.lags
        if self._basis is None:
            basis = np.zeros((0, 0))
        else:
            basis = np.pad(self._basis, (1, 0))
            basis[0, 0] = 1
        # Every a aᴴ has the trace M, and so its derivatives have the trace 0.
        identity_row = np.zeros(self.G.shape[1])
        identity_row[: self._grid.size] = 1 / lags.weight[0]
        return lags, basis, np.vstack([identity_row, self.G[:-1]])


def _basis_of_range(matrix: Real, tolerance: float) -> Real | None:
    """Return an orthonormal basis of the span of a matrix's columns, as rows; or None if they span the whole space.

    A singular value below `tolerance` times the largest counts as zero.
    """
    left_vectors, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    rank = int(np.count_nonzero(singular_values > tolerance * singular_values[0]))
    if rank == len(matrix):
        return None
    return np.ascontiguousarray(left_vectors[:, :rank].T)


@kernel
def _measure_in_lags(lags: Lags, covariance: Complex, noise_power: float) -> Real:
    """Return the lag coordinates of R − σ² I, followed by the norm of the part of the covariance R that they omit.

    σ² is `noise_power`. The lag coordinates are weighted sums of the entries that have the same lag (difference of
    sensor positions). They omit each entry's difference from the mean of all entries with its lag.
    """
    lag_of, sign, weight = lags.lag_of, lags.sign, lags.weight
    y = np.empty(count_coordinates(lags) + 1)
    fold(lags, covariance, y)
    squared_remainder = 0.0
    for m in range(len(covariance)):
        if len(lags.diagonals) == 0:  # Otherwise the coordinates hold all of the diagonal.
            squared_remainder += (covariance[m, m].real - weight[0] * y[0]) ** 2
        for n in range(m):
            lag = lag_of[m, n]
            mean_of_lag = weight[lag] * complex(y[2 * lag - 1], sign[m, n] * y[2 * lag])
            difference = covariance[m, n] - mean_of_lag
            squared_remainder += 2 * (difference.real**2 + difference.imag**2)  # Entry (n, m) adds as much.
    y[0] -= noise_power / weight[0]
    y[-1] = np.sqrt(squared_remainder)
    return y
