"""From covariances to the paper's G and y, as it has them or weighted; and from x back to angles."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from offgrid_cli.methods.steps.clusters import NO_ATOMS, clusters_of
from offgrid_cli.methods.steps.peaks import is_closed
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.dictionary import Dictionary
from offgrid_cli.model.lags import Lags
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.response.plane_wave import RADIANS_PER_DEGREE
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.solvers.group_lasso.problems import Constrained, Design, GroupLasso, SquareRootLasso
from offgrid_cli.solvers.group_lasso.whitening import whiten
from offgrid_cli.types import Complex, Real

GRID_ERROR = 0.08  # of the power that a source r off the grid leaves beside its atom: the least noise to weigh by
WIDEST_WEIGHTS = 1e6  # the largest over the smallest: the Gram matrix has the square of this as its condition
SNAPSHOTS_A_DIMENSION = 4  # of the noise's; with fewer, the sources are whitened that much less


class Measurement:
    """The compressed y of one observation, or of one at each frequency, scaled to a mean sensor power of 1.

    The scaling makes μ and the tolerances mean the same whatever the data's units. Across frequencies it
    also flattens the spectrum, so that one x fits all of them.
    """

    design: Design
    y: Real
    atom_norm: float
    unit: float
    """Of y, η and ε, in the data's."""
    _unit_atoms: Real = NO_ATOMS

    def __init__(self, bins: Sequence[Observation], eigenvalues: list[list[float]], noise_power: float | None) -> None:
        first = bins[0]
        self.grid, self.sensors, self.sources = first.grid, first.array.size, first.num_sources
        self.snapshots = first.num_snapshots
        self.fits_noise = noise_power is None and self.sources >= self.sensors
        self.closed, self._top = is_closed(bins), bins[-1].array
        self._scales = [sum(values) / self.sensors for values in eigenvalues]
        self.scale = sum(self._scales) / len(bins)
        spare = max(self.sensors - self.sources, 1)
        self._noises = [
            max(sum(values[:spare]) / spare, 0.0) / scale if noise_power is None else noise_power / self.scale
            for values, scale in zip(eigenvalues, self._scales, strict=True)
        ]
        self.noise = sum(self._noises) / len(bins)

    @property
    def default_eta(self) -> float:
        return self.atom_norm / math.sqrt(self.snapshots)

    @property
    def expected_residual(self) -> float:
        """What no x can fit, together with the error to expect in the coordinates that x can.

        That is the sampling error, a variance of 1 / T each, or more if the others show more; but never
        so much that x = 0 would do.
        """
        inside, outside = self._free_coordinates, float(self.y[-1]) ** 2
        variance = max(1 / self.snapshots, outside / max(self.sensors**2 - inside, self.sensors - 1))
        return math.sqrt(outside + min(inside * variance, 0.8 * float(self.y[:-1] @ self.y[:-1]))) or 1e-12

    @property
    def _free_coordinates(self) -> float:
        return len(self.y) - 1

    def lasso(self, eta: float | None) -> GroupLasso:
        return GroupLasso(self.design, self.y, self.default_eta if eta is None else eta / self.unit)

    def square_root_lasso(self, eta: float | None) -> SquareRootLasso:
        weight = self.default_eta / self.expected_residual if eta is None else eta
        return SquareRootLasso(self.design, self.y, weight)

    def constrained(self, epsilon: float | None) -> Constrained:
        return Constrained(self.design, self.y, self.expected_residual if epsilon is None else epsilon / self.unit)

    def in_powers(self, x: Real) -> Real:
        """(s, p) for the atoms as the paper has them."""
        return x

    def clusters(self, x: Real, count: int) -> tuple[Real, Real]:
        evidence = self._evidence(x[: self.grid.size])
        return clusters_of(self.in_powers(x), evidence, self._top, self.grid, self.closed, count, self._unit_atoms)

    def _evidence(self, s: Real) -> Real:
        return s

    def noise_left_by(self, x: Real) -> float:
        return max(1 - float(self.in_powers(x)[: self.grid.size].sum()), 0.0) if self.fits_noise else self.noise


class Unweighted(Measurement):
    def __init__(self, bins: Sequence[Observation], noise_power: float | None) -> None:
        super().__init__(bins, [np.linalg.eigvalsh(one.covariance).tolist() for one in bins], noise_power)
        dictionary, self.design = _design(tuple([one.array for one in bins]), self.grid, self.fits_noise)
        covariances = [one.covariance * (1 / scale) for one, scale in zip(bins, self._scales, strict=True)]
        self.y = dictionary.measure(covariances, self._noises)
        self.atom_norm, self.unit = self.sensors, self.scale


class Weighted(Measurement):
    """Whitened by R̂ with its M − K smallest eigenvalues made equal; then each group scaled to an A column of norm 1.

    σ² is fitted, by projecting the whitened identity out, unless it is given.
    """

    def __init__(self, bins: Sequence[Observation], noise_power: float | None) -> None:
        spectra = [np.linalg.eigh(one.covariance) for one in bins]
        super().__init__(bins, [values.tolist() for values, _ in spectra], noise_power)
        self._bins, given, first = len(bins), noise_power is not None, int(noise_power is None)
        blocks, parts, outside = [], [], 0.0
        self._floor = 0.0
        for frame, (values, vectors), scale, noise in zip(
            _frames(tuple([one.array for one in bins]), self.grid), spectra, self._scales, self._noises, strict=True
        ):
            G, y, energy = self._whiten(frame, values / scale, vectors, noise * given)
            blocks.append(G[first:])
            parts.append(y[first:])
            outside += max(energy - float(y @ y), 0.0)
        G = np.concatenate([*blocks, np.zeros((1, blocks[0].shape[1]))])
        A = G[:, : self.grid.size]
        gains = 1 / np.sqrt(np.einsum("ij,ij->j", A, A))
        width = G.shape[1] // len(gains)
        gains = np.tile(gains, width)
        G *= gains
        self._gains = gains * math.sqrt(len(bins))
        self.design, self.y = (
            Design(G, self.grid.r, width=width),
            np.concatenate([*parts, [math.sqrt(outside)]]) / math.sqrt(len(bins)),
        )
        self.atom_norm = self.unit = 1.0
        self._unit_atoms = G

    def _whiten(self, frame: "_Frame", values: Real, vectors: Complex, noise: float) -> tuple[Real, Real, float]:
        spare = max(self.sensors - self.sources, 1)
        floor = float(values[:spare].sum()) / spare
        floor = max(floor, float(values[-1]) * max(GRID_ERROR * frame.spread, 1 / WIDEST_WEIGHTS))
        self._floor += floor / self._bins
        # A source's own atom leaks (M − K) / T of its weight into the noise subspace, which must not outweigh the rest.
        easing = max(SNAPSHOTS_A_DIMENSION * spare / self.snapshots, 1.0)
        weights = 1 / np.maximum(values / easing, floor)
        weights[:spare] = 1 / floor
        whitened = (values - noise) * weights
        weighted = (vectors * (whitened * weights)) @ vectors.conj().T
        G, y = whiten(*frame[:3], weighted, vectors.T[spare:].copy(), weights[spare:], 1 / floor)
        return G, y, float(whitened @ whitened)

    @property
    def _free_coordinates(self) -> float:
        return (len(self.y) - 1) / self._bins

    def in_powers(self, x: Real) -> Real:
        return np.asarray(x * self._gains)

    def _evidence(self, s: Real) -> Real:
        """Whitened, a weak source has the mass of a strong one, and more than a strong one's stray parts. But so can a
        chance peak of the noise, so each atom counts by the logarithm of how far above the noise it stands."""
        return np.asarray(s * np.log1p(self._gains[: self.grid.size] * (self.sensors / self._floor)))


@lru_cache(maxsize=4)
def _design(arrays: tuple[Array, ...], grid: Grid, without_noise: bool) -> tuple[Dictionary, Design]:
    dictionary = Dictionary(arrays, grid, without_noise)
    return dictionary, Design(dictionary.G, grid.r, dictionary.factors, 1 + arrays[0].space.axes)


class _Frame(NamedTuple):
    lags: Lags
    basis: Real
    atoms: Real
    spread: float  # the most of a steering vector's energy that turning it by r puts elsewhere


@lru_cache(maxsize=4)
def _frames(arrays: tuple[Array, ...], grid: Grid) -> list[_Frame]:
    def spread(array: Array) -> float:
        variance = float(np.linalg.eigvalsh(np.cov(array.coordinates.T, bias=True))[-1]) * array.space.axes
        return variance * (2 * math.pi * RADIANS_PER_DEGREE * grid.step / 2) ** 2

    return [_Frame(*Dictionary([array], grid, without_noise=True).with_identity(), spread(array)) for array in arrays]
