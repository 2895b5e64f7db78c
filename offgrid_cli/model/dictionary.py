"""The off-grid dictionary G = [A, B], compressed to its range.

A column of A is conj(a) ⊗ a and a column of B is its derivative per degree; with two angles there is a B for each.
With U an orthonormal basis of G's range, ‖y − Gx‖² = ‖Uᵀy − UᵀGx‖² + ‖y − UUᵀy‖².
So (UᵀG, Uᵀy), with a last row of zeros in G and ‖y − UUᵀy‖ in y, poses the same problem and objective.
"""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.lags import Lags, fold, lag_atoms, lags_of
from offgrid_cli.model.response.plane_wave import PHASE_PER_WAVELENGTH, RADIANS_PER_DEGREE
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Complex, Real


def uncompressed(array: Array, grid: Grid) -> Real:
    """G as the paper has it, real parts stacked on imaginary ones: 2M² × 2N, or 3N with two angles."""
    a, slopes = array.steering(grid.locations), array.steering_derivative(grid.locations)

    def kron(left: Complex, right: Complex) -> Complex:
        return (left.conj()[:, None] * right).reshape(-1, grid.size)

    tangents = [slopes[:, axis :: array.space.axes] for axis in range(array.space.axes)]
    G = np.hstack([kron(a, a), *(kron(slope, a) + kron(a, slope) for slope in tangents)])
    return np.vstack([G.real, G.imag])


def dictionary_bytes(array: Array, points: int, bins: int) -> float:
    """At the peak of building one."""
    return 80.0 * (1 + array.space.axes) * points * bins * array.num_lags


class Dictionary:
    """The compressed G for one array, or for one array at several frequencies with a common x.

    With `without_noise`, the identity matrix is projected out of both G and y. That fits the noise power
    freely, which is needed when no eigenvalue belongs to the noise alone.
    """

    def __init__(self, arrays: Sequence[Array], grid: Grid, without_noise: bool = False) -> None:
        self.lags = [lags_of(array) for array in arrays]
        self.without_noise = without_noise
        self._gain = 1 / np.sqrt(len(arrays))  # averages over frequencies, so that η keeps its meaning
        blocks = [np.hstack(lag_atoms(lags, grid.locations))[int(without_noise) :] for lags in self.lags]
        G = self._gain * np.vstack(blocks)
        self._basis: Real | None = None
        if len(G) > 2 * arrays[0].size - 1:
            left, singular, _ = np.linalg.svd(G, full_matrices=False)
            rank = int(np.count_nonzero(singular > 1e-12 * singular[0]))
            if rank < len(G):
                self._basis = np.ascontiguousarray(left[:, :rank].T)
                G = self._basis @ G
        self.G: Real = np.vstack([G, np.zeros(G.shape[1])])
        self._points = grid.size
        self.factors = self._factors(grid) if arrays[0].is_line and len(arrays) == 1 else None

    def _factors(self, grid: Grid) -> tuple[Real, Real]:
        """(D, c) with B = D A diag(c). On a line, d/dθ turns each lag by a right angle, times cos θ."""
        rates = -PHASE_PER_WAVELENGTH * RADIANS_PER_DEGREE * self.lags[0].offsets[1:, 1]
        turn = np.pad(np.kron(np.diag(rates), [[0, 1], [-1, 0]]), (int(not self.without_noise), 0))
        if self._basis is not None:
            turn = self._basis @ turn @ self._basis.T
        return np.pad(turn, (0, 1)), np.cos(np.radians(grid.angles))

    def with_identity(self) -> tuple[Lags, Real, Real]:
        """For one array without noise: its lags, then the basis and G, each with the identity as a first coordinate.

        The basis is empty where the coordinates are the lags' own.
        """
        (lags,), basis = self.lags, np.zeros((0, 0))
        if self._basis is not None:
            basis = np.pad(self._basis, (1, 0))
            basis[0, 0] = 1
        identity = np.repeat([1 / lags.weight[0], 0], [self._points, self.G.shape[1] - self._points])
        return lags, basis, np.vstack([identity, self.G[:-1]])

    def measure(self, covariances: Sequence[Complex], noise_powers: Sequence[float]) -> Real:
        """The compressed y = vec(R − σ² I)."""
        parts = [
            _measure(lags, covariance, noise)[int(self.without_noise) :]
            for lags, covariance, noise in zip(self.lags, covariances, noise_powers, strict=True)
        ]
        if len(parts) == 1 and self._basis is None:
            return parts[0]
        inside = self._gain * np.concatenate([part[:-1] for part in parts])
        outside = self._gain**2 * sum(part[-1] ** 2 for part in parts)
        if self._basis is not None:
            kept = self._basis @ inside
            outside += np.sum((inside - kept @ self._basis) ** 2)
            inside = kept
        return np.append(inside, np.sqrt(outside))


@kernel
def _measure(lags: Lags, covariance: Complex, noise_power: float) -> Real:
    """The lag coordinates of R − σ² I, then the norm of what they leave out."""
    lag_of, sign, weight = lags.lag_of, lags.sign, lags.weight
    y = np.empty(2 * len(weight))
    fold(lags, covariance, y)
    outside = 0.0
    for m in range(len(covariance)):
        outside += (covariance[m, m].real - weight[0] * y[0]) ** 2
        for n in range(m):
            lag = lag_of[m, n]
            rest = covariance[m, n] - weight[lag] * complex(y[2 * lag - 1], sign[m, n] * y[2 * lag])
            outside += 2 * (rest.real**2 + rest.imag**2)
    y[0] -= noise_power / weight[0]
    y[-1] = np.sqrt(outside)
    return y
