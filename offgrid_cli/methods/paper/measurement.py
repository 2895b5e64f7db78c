"""From covariances to the paper's linear model y ≈ Gx, and from a solution x back to directions.

M is the number of sensors, K that of sources, T that of snapshots and N that of grid points.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from offgrid_cli.methods.steps.clusters import NO_ATOMS, clusters_of
from offgrid_cli.methods.steps.peaks import is_closed
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.scans.dictionary import Dictionary, LagDictionary, group_size
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.solvers.group_lasso.problems import Constrained, Design, GroupLasso, SquareRootLasso
from offgrid_cli.solvers.group_lasso.working_set import ImplicitDesign
from offgrid_cli.types import Real

# At most this share of the energy that Gx can fit is put down to sampling error. It must be below 1, or x = 0 would
# be within the expected residual. The value is a judgement: a smaller one fits more of the noise at a low SNR.
LARGEST_ERROR_SHARE = 0.8
TINY_RESIDUAL = 1e-12  # This stands in for an expected residual of zero, because a default weight divides by it.


class Measurement:
    """The linear model y ≈ Gx of a covariance R̂, or of one covariance at each frequency.

    y is vec(R̂ − σ²I), and G = [A, B] holds an atom for each grid point and its derivative. x = (s, p) holds the power s
    at each grid point, and p, which is that power times the source's offset from the point.

    Each R̂ is first scaled to a mean sensor power of 1. That makes μ and the tolerances mean the same whatever the
    data's units. Across frequencies it also flattens the spectrum, so that one x fits all of them.

    A subclass sets `design`, `y`, `atom_norm` and `unit`.
    """

    design: Design
    """G, compressed to its range. Its last row is zero."""
    y: Real
    """The coordinates of the data in the range of G. The last entry is the norm of the part outside that range."""
    atom_norm: float
    """The norm of a column of A."""
    unit: float
    """The factor that converts y, η and ε to the units in which the user sees them."""
    _unit_atoms: Real = NO_ATOMS
    """If these are set, neighbouring clusters with similar atoms are joined into one source."""

    def __init__(self, bins: Sequence[Observation], eigenvalues: list[list[float]], noise_power: float | None) -> None:
        """Find the mean sensor power and the noise power of each frequency bin.

        `eigenvalues` has the ascending eigenvalues of each bin's covariance. `noise_power` is σ² in the data's units.
        If it is None, σ² is the mean of the M − K smallest eigenvalues, for M sensors and K sources.
        """
        self.grid = bins[0].grid
        self.sensors = bins[0].array.size
        self.sources = bins[0].num_sources
        self.snapshots = bins[0].num_snapshots
        self._grid_ends_meet = is_closed(bins)
        # With two angles, peaks are joined if they look alike even at the highest frequency, whose beam is narrowest.
        self._highest_array = bins[-1].array
        # With K ≥ M no eigenvalue belongs to the noise alone, so σ² must be fitted together with x.
        self._fits_noise = noise_power is None and self.sources >= self.sensors
        self._noise_dimensions = dimensions = max(self.sensors - self.sources, 1)

        self._bin_scales = [sum(values) / self.sensors for values in eigenvalues]
        self.scale = sum(self._bin_scales) / len(bins)  # the mean sensor power, in the data's units
        if noise_power is None:
            self._bin_noise_powers = [
                max(sum(values[:dimensions]) / dimensions, 0.0) / scale
                for values, scale in zip(eigenvalues, self._bin_scales, strict=True)
            ]
        else:
            self._bin_noise_powers = [noise_power / self.scale] * len(bins)
        self._mean_noise_power = sum(self._bin_noise_powers) / len(bins)

    @property
    def default_eta(self) -> float:
        """The default weight η of the sparsity penalty: the norm of an atom divided by √T, for T snapshots.

        An atom is a grid point's column of the dictionary. This η is about the inner product of an atom with the
        sampling error of the covariance, so a grid point must stand out from that error to get any power.
        """
        return self.atom_norm / math.sqrt(self.snapshots)

    @property
    def expected_residual(self) -> float:
        """The norm ‖y − Gx‖ to expect at the true x, where y is the measured covariance and Gx is its model.

        The residual has two parts. One is the part of y outside the range of G, whose norm is the last entry of y. The
        other is the sampling error of the coordinates inside that range. Each such coordinate is given a variance of 1
        / T for T snapshots, or the variance that is seen outside the range if that is larger. This second part is
        capped, so that the result stays below the residual of x = 0.
        """
        coordinates_inside = self._coordinates_per_bin
        coordinates_outside = max(self.sensors**2 - coordinates_inside, self.sensors - 1)
        energy_inside = float(self.y[:-1] @ self.y[:-1])
        energy_outside = float(self.y[-1]) ** 2
        variance = max(1 / self.snapshots, energy_outside / coordinates_outside)
        error_inside = min(coordinates_inside * variance, LARGEST_ERROR_SHARE * energy_inside)
        residual = math.sqrt(energy_outside + error_inside)
        return TINY_RESIDUAL if residual == 0 else residual

    @property
    def _coordinates_per_bin(self) -> float:
        """The number of entries of the data vector y that the model Gx can fit, for one frequency.

        The last entry of y is not counted, because it is the norm of the data that no x can fit.
        """
        return len(self.y) - 1

    def lasso(self, eta: float | None) -> GroupLasso:
        """Return the problem min ½‖y − Gx‖² + η‖x‖₂,₁. `eta` is in the user's units, or None for the default."""
        weight = self.default_eta if eta is None else eta / self.unit
        return GroupLasso(self.design, self.y, weight)

    def square_root_lasso(self, eta: float | None) -> SquareRootLasso:
        """Return the problem min ‖y − Gx‖ + η‖x‖₂,₁. `eta` is a pure number, or None for the default.

        The default η is chosen so that this problem has the same solution as the ordinary group lasso with its own
        default weight. That holds exactly if the solution's residual equals `expected_residual`.
        """
        weight = self.default_eta / self.expected_residual if eta is None else eta
        return SquareRootLasso(self.design, self.y, weight)

    def constrained(self, epsilon: float | None) -> Constrained:
        """Return the problem min ‖x‖₂,₁ with ‖y − Gx‖ ≤ ε. `epsilon` is in the user's units, or None for a default."""
        largest_residual = self.expected_residual if epsilon is None else epsilon / self.unit
        return Constrained(self.design, self.y, largest_residual)

    def in_powers(self, x: Real) -> Real:
        """Convert a solver's x to (s, p): each grid point's power s, and that power times the source's offset.

        In the unweighted model, x already has this form.
        """
        return x

    def clusters(self, x: Real, count: int) -> tuple[Real, Real]:
        """Return the locations and the powers of the `count` strongest sources in the solution x.

        A source is a cluster of neighbouring grid points. The locations have a row for each cluster, and there may be
        fewer than `count`. The powers are relative to the mean sensor power.
        """
        scores = self._point_scores(x[: self.grid.size])
        return clusters_of(
            self.in_powers(x), scores, self._highest_array, self.grid, self._grid_ends_meet, count, self._unit_atoms
        )

    def _point_scores(self, s: Real) -> Real:
        """Return how strongly each grid point suggests a source. In the unweighted model, that is its power s.

        The scores decide where one cluster of grid points ends, and which clusters are the strongest.
        """
        return s

    def noise_power_given(self, x: Real) -> float:
        """Return the noise power that goes with the solution x, relative to the mean sensor power.

        If the noise is fitted, it is the power that the sources leave over. Otherwise it was known before the solve.
        """
        if not self._fits_noise:
            return self._mean_noise_power
        source_power = float(self.in_powers(x)[: self.grid.size].sum())
        return max(1 - source_power, 0.0)


class Unweighted(Measurement):
    """The model y ≈ Gx as the paper has it, in which every entry of the covariance has the same weight."""

    def __init__(self, bins: Sequence[Observation], noise_power: float | None, is_stored: bool = True) -> None:
        """Build the model y ≈ Gx: the data y from these frequency bins' covariances, and the dictionary G.

        `noise_power` is σ² in the data's units, or None to estimate it. Unless G `is_stored`, only the exact solver
        of the group lasso can use the model.
        """
        eigenvalues = [np.linalg.eigvalsh(bin_.covariance).tolist() for bin_ in bins]
        super().__init__(bins, eigenvalues, noise_power)
        arrays = tuple([bin_.array for bin_ in bins])
        dictionary, self.design = _cached_dictionary(arrays, self.grid, self._fits_noise, is_stored)
        covariances = [bin_.covariance * (1 / scale) for bin_, scale in zip(bins, self._bin_scales, strict=True)]
        self.y = dictionary.measure(covariances, self._bin_noise_powers)
        self.atom_norm = self.sensors  # the norm of a aᴴ, for a steering vector a
        self.unit = self.scale


@lru_cache(maxsize=4)
def _cached_dictionary(
    arrays: tuple[Array, ...], grid: Grid, without_noise: bool, is_stored: bool
) -> tuple[LagDictionary, Design]:
    """Return the dictionary G, both as a `Dictionary` and as the `Design` that the solvers take.

    G maps the grid points' powers and offsets to a covariance. `arrays` has the array at each frequency. With
    `without_noise`, the identity matrix is projected out of G, so that white noise of any power does not affect the
    fit.
    """
    if not is_stored:
        applied = LagDictionary(arrays, grid, without_noise)
        return applied, ImplicitDesign(applied.columns, applied.correlate, grid.neighbours, grid.r)
    dictionary = Dictionary(arrays, grid, without_noise)
    return dictionary, Design(dictionary.G, grid.r, dictionary.factors, group_size(arrays[0]))
