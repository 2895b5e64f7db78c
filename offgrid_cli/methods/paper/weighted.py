"""The paper's linear model after whitening, which the option `weighted` chooses.

M is the number of sensors, K that of sources and T that of snapshots.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.lags import Lags
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.response.plane_wave import RADIANS_PER_DEGREE
from offgrid_cli.model.scans.dictionary import Dictionary
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.solvers.group_lasso.problems import Design
from offgrid_cli.solvers.group_lasso.whitening import whiten
from offgrid_cli.types import Complex, Real

# A source between two grid points has some power that its atom misses. The noise floor of the weights is at least this
# share of that power, or at a high SNR no atom would fit. The value is a judgement: a larger one hides weak sources.
# At the paper's setting it acts above 30 dB.
GRID_ERROR_SHARE = 0.08
# The limit on the largest weight over the smallest. The Gram matrix has the square of this as its condition number,
# which must stay well within double precision.
LARGEST_WEIGHT_RATIO = 1e6
# With fewer snapshots than this for each dimension of the noise subspace, the sources are whitened that much less. The
# value is a judgement: more whitening finds weaker sources, but relies on eigenvectors that are poorly known.
SNAPSHOTS_PER_NOISE_DIMENSION = 4
# A column below this share of the largest is rounding error, at a grid point where no sensor responds. It is set to 0.
BLIND_COLUMN = 1e-12


class _BinDictionary(NamedTuple):
    """The unweighted dictionary of one frequency, with the identity matrix as its first coordinate."""

    lags: Lags
    basis: Real
    """It converts the lags' coordinates to those of `atoms`. It is empty if the two are the same."""
    atoms: Real
    off_grid_loss: float
    """The largest share of a source's power that the nearest grid point's steering vector can miss."""


class _WhitenedBin(NamedTuple):
    """The whitened model y ≈ Gx of one frequency. The first row of G and of y belongs to the identity matrix."""

    G: Real
    y: Real
    energy: float
    """The squared norm of all the whitened data, including the part outside the range of G."""
    noise_floor: float
    """The eigenvalue that the weights assume in the noise subspace."""


class Weighted(Measurement):
    """The model y ≈ Gx for the whitened fit, which minimises ‖V (R̂ − R(x)) V‖ in place of ‖R̂ − R(x)‖.

    V is R̂^(−1/2), after the M − K smallest eigenvalues of R̂ have been made equal. Each group of columns of G is then
    scaled so that its column of A has a norm of 1. Unless σ² is given, it is fitted by projecting the whitened identity
    matrix out of G and y.
    """

    def __init__(self, bins: Sequence[Observation], noise_power: float | None) -> None:
        """Build the whitened model y ≈ Gx: the data y from these frequency bins' covariances, and the dictionary G.

        Whitening weights the fit by an inverse of the covariance, so that strong sources do not hide weak ones.
        `noise_power` is σ² in the data's units, or None to leave σ² free in the fit.
        """
        decompositions = [np.linalg.eigh(bin_.covariance) for bin_ in bins]
        super().__init__(bins, [values.tolist() for values, _ in decompositions], noise_power)
        self._num_bins = len(bins)
        dictionaries = _cached_bin_dictionaries(tuple([bin_.array for bin_ in bins]), self.grid)

        whitened_bins = []
        self._mean_noise_floor = 0.0
        for index, (values, vectors) in enumerate(decompositions):
            known_noise = 0.0 if noise_power is None else self._bin_noise_powers[index]
            whitened = self._whiten(dictionaries[index], values / self._bin_scales[index], vectors, known_noise)
            whitened_bins.append(whitened)
            self._mean_noise_floor += whitened.noise_floor / len(bins)

        # Dropping the first row projects the identity matrix out, which leaves σ² free.
        G, y = _stack_bins(whitened_bins, first_row=1 if noise_power is None else 0)

        # Scale all the columns of each grid point by one factor, so that its column of A has a norm of 1.
        A = G[:, : self.grid.size]  # the columns for the powers; the others are for the offsets
        group_size = G.shape[1] // self.grid.size
        norms = np.sqrt(np.einsum("ij,ij->j", A, A))
        norms[norms < BLIND_COLUMN * norms.max()] = np.inf
        column_gains = np.tile(1 / norms, group_size)
        G *= column_gains

        self.design = Design(G, self.grid.r, width=group_size)
        self.y = y / math.sqrt(len(bins))  # This averages over the frequencies, so that η keeps its meaning.
        self.atom_norm = 1.0
        self.unit = 1.0
        self._power_per_unit_x = column_gains * math.sqrt(len(bins))
        self._unit_atoms = G

    def _whiten(self, dictionary: _BinDictionary, values: Real, vectors: Complex, known_noise: float) -> _WhitenedBin:
        """Whiten one frequency's dictionary and data by the weight matrix W = V², a regularised inverse of R̂.

        R̂ is the sample covariance. `values` are its ascending eigenvalues, and `vectors` has its eigenvectors as
        columns. `known_noise` is the noise power σ² to subtract from R̂. W is regularised in that all the noise
        eigenvalues are replaced by one value, the noise floor, and no other eigenvalue may be below that floor.
        """
        dimensions = self._noise_dimensions
        mean_noise_value = float(values[:dimensions].sum()) / dimensions
        least_relative_floor = max(GRID_ERROR_SHARE * dictionary.off_grid_loss, 1 / LARGEST_WEIGHT_RATIO)
        noise_floor = max(mean_noise_value, float(values[-1]) * least_relative_floor)

        # `weights` are the eigenvalues of W. With M sensors, K sources and T snapshots, sampling error leaks about
        # (M − K) / T of a source's atom a aᴴ into the noise subspace. With few snapshots the signal subspace gets more
        # weight, so that this leak cannot outweigh the rest of the atom.
        signal_boost = max(SNAPSHOTS_PER_NOISE_DIMENSION * dimensions / self.snapshots, 1.0)
        weights = 1 / np.maximum(values / signal_boost, noise_floor)
        weights[:dimensions] = 1 / noise_floor

        whitened_values = (values - known_noise) * weights  # the eigenvalues of V (R̂ − σ²I) V
        weighted_covariance = (vectors * (whitened_values * weights)) @ vectors.conj().T  # W (R̂ − σ²I) W
        signal_vectors = vectors.T[dimensions:].copy()
        G, y = whiten(
            dictionary.lags,
            dictionary.basis,
            dictionary.atoms,
            weighted_covariance,
            signal_vectors,
            weights[dimensions:],
            1 / noise_floor,
        )
        return _WhitenedBin(G, y, float(whitened_values @ whitened_values), noise_floor)

    @property
    def _coordinates_per_bin(self) -> float:
        """The number of entries of the data vector y that the model Gx can fit, for one frequency.

        The last entry of y is not counted, because it is the norm of the data that no x can fit.
        """
        return (len(self.y) - 1) / self._num_bins

    def in_powers(self, x: Real) -> Real:
        """Convert a solver's x to (s, p): each grid point's power s, and that power times the source's offset.

        The solver worked with scaled columns of the dictionary, and this undoes that scaling.
        """
        return np.asarray(x * self._power_per_unit_x)

    def _point_scores(self, s: Real) -> Real:
        """Return how strongly each grid point suggests a source, given its coefficient s in the whitened fit.

        The scores decide where one cluster of grid points ends, and which clusters are the strongest.

        After whitening, a weak source has as large an s as a strong source, and a larger s than the stray coefficients
        around a strong source. But a chance peak of the noise can have a large s too. So s is multiplied by log(1 +
        SNR), where SNR is the array SNR of a source with s = 1 at that grid point.
        """
        level_over_noise = self._power_per_unit_x[: self.grid.size] * (self.sensors / self._mean_noise_floor)
        return np.asarray(s * np.log1p(level_over_noise))


def _stack_bins(bins: Sequence[_WhitenedBin], first_row: int) -> tuple[Real, Real]:
    """Stack the whitened G and y of all frequencies, each from `first_row` on, into one model y ≈ Gx.

    A last row is added. It is zero in G, and in y it is the norm of the data that lie outside the range of G.
    """
    G_blocks, y_blocks = [], []
    energy_outside = 0.0
    for bin_ in bins:
        G_blocks.append(bin_.G[first_row:])
        y_blocks.append(bin_.y[first_row:])
        energy_outside += max(bin_.energy - float(bin_.y @ bin_.y), 0.0)
    zero_row = np.zeros((1, G_blocks[0].shape[1]))
    return np.concatenate([*G_blocks, zero_row]), np.concatenate([*y_blocks, [math.sqrt(energy_outside)]])


@lru_cache(maxsize=4)
def _cached_bin_dictionaries(arrays: tuple[Array, ...], grid: Grid) -> list[_BinDictionary]:
    """Return the unweighted dictionary of the array at each frequency, in the form that `whiten` takes."""
    dictionaries = []
    for array in arrays:
        lags, basis, atoms = Dictionary([array], grid, without_noise=True).with_identity()
        dictionaries.append(_BinDictionary(lags, basis, atoms, _off_grid_loss(array, grid)))
    return dictionaries


def _off_grid_loss(array: Array, grid: Grid) -> float:
    """Return the largest share of a source's power that the nearest grid point's steering vector can miss.

    For small errors this share is the variance of the phase error over the sensors. The worst source is half a grid
    step off in each angle, along the array's longest axis.
    """
    position_covariance = np.cov(array.coordinates.T, bias=True)  # in wavelengths squared
    largest_variance = float(np.linalg.eigvalsh(position_covariance)[-1])
    phase_error_per_wavelength = 2 * math.pi * RADIANS_PER_DEGREE * grid.step / 2
    return largest_variance * array.space.axes * phase_error_per_wavelength**2
