"""Cramér-Rao bounds on the locations of K sources.

Each bound is a KP × KP covariance matrix in square degrees, with the P coordinates of each source side by side. With
two angles, those are along the source's tangents east and north. A bound is None where its model does not identify
the locations. All assume a calibrated array, and white noise of unknown power.

In the formulas, A holds the steering vectors and D their derivatives. S is the K × K covariance of the sources, σ² the
noise power, T the number of snapshots, and R = A S Aᴴ + σ² I. All the work is done in the span of A and D, so a large
number of sensors costs little.
"""

from collections.abc import Callable, Sequence

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.types import Complex, Real

Bound = Callable[[Array, Real, Complex, float, int], Real | None]
"""Takes the array, the K × P locations, the sources' covariance, the noise power and the number of snapshots."""

# Steering vectors count as linearly dependent if their smallest singular value is below this share of the largest.
# That leaves about 7 of the 16 digits for the projection onto their span.
LEAST_SINGULAR_RATIO = 1e-9
# At endfire, or on a flat array's horizon, an angle's information is zero but for the rounding of cos 90°. That error
# is 6e-17, and it enters squared. Information below this, per square degree, counts as none.
LEAST_INFORMATION = 1e-26
# If a matrix with a unit diagonal has an eigenvalue below this, only about 4 digits of its inverse would be right.
LEAST_EIGENVALUE = 1e-12


def deterministic(
    array: Array, locations: Real, source_covariance: Complex, noise_power: float, snapshots: int
) -> Real | None:
    """Return the Cramér-Rao bound for waveforms that are unknown constants (Stoica and Nehorai 1989).

    `source_covariance` is the sample covariance of those waveforms. Returns None if this model cannot identify the
    locations.
    """
    steering, derivatives = _steering_and_derivatives(array, locations)
    return _subspace_bound(steering, derivatives, source_covariance, noise_power, snapshots)


def stochastic(
    array: Array, locations: Real, source_covariance: Complex, noise_power: float, snapshots: int
) -> Real | None:
    """Return the Cramér-Rao bound for Gaussian sources of unknown covariance (Stoica and Nehorai 1990).

    It is the deterministic bound with S Aᴴ R⁻¹ A S in place of the source covariance S. Here A holds the steering
    vectors, and R is the covariance of the data. Returns None if this model cannot identify the locations.
    """
    steering, derivatives = _steering_and_derivatives(array, locations)
    whitened = whitener_of(steering, source_covariance, noise_power) @ steering @ source_covariance
    return _subspace_bound(steering, derivatives, whitened.conj().T @ whitened, noise_power, snapshots)


def uncorrelated(
    array: Array, locations: Real, source_covariance: Complex, noise_power: float, snapshots: int
) -> Real | None:
    """Return the Cramér-Rao bound for Gaussian sources that are known to be uncorrelated.

    The bound is from Jansson, Göransson and Ottersten (1999), and may exist with more sources than sensors. Only the
    diagonal of `source_covariance` is used. Returns None if this model cannot identify the locations.
    """
    powers = np.diag(source_covariance).real
    fisher = snapshots * _uncorrelated_information(array, locations, powers, noise_power)
    num_coordinates = len(locations) * array.space.axes
    bound = _invert_information(fisher, num_coordinates)
    if bound is None:
        return None
    return bound[:num_coordinates, :num_coordinates]


BOUNDS: dict[str, Bound] = {
    "stochastic": stochastic,
    "uncorrelated": uncorrelated,
    "deterministic": deterministic,
}


def combined(matrices: Sequence[Real | None]) -> Real | None:
    """Combine the bounds of independent frequencies into one, by adding their inverses.

    A frequency without a bound (None) is left out. Returns None if no frequency has one.
    """
    existing = [matrix for matrix in matrices if matrix is not None]
    if not existing:
        return None
    if len(existing) == 1:
        return existing[0]
    total_information = np.sum(np.linalg.inv(np.array(existing)), axis=0)
    return np.linalg.inv(total_information)


def _uncorrelated_information(array: Array, locations: Real, powers: Real, noise_power: float) -> Real:
    """Return the Fisher information in one snapshot of uncorrelated Gaussian sources.

    The parameters are the coordinates of all sources (called "angles" below), then the sources' powers p, and last the
    noise power σ². The covariance of the data is R = Σ p a aᴴ + σ² I, and the entry for parameters i and j is tr(R⁻¹
    ∂R/∂i R⁻¹ ∂R/∂j). Below, `a` and `d` are the steering vectors and their derivatives after whitening, which takes the
    place of R⁻¹.
    """
    axes = array.space.axes
    steering, derivatives = _steering_and_derivatives(array, locations)
    whitener = whitener_of(steering, np.diag(powers).astype(complex), noise_power)
    a = whitener @ steering
    d = whitener @ derivatives
    whitened_identity = whitener @ whitener.conj().T  # ∂R/∂σ² after whitening
    aa = a.conj().T @ a
    ad = a.conj().T @ d
    dd = d.conj().T @ d

    source = np.repeat(np.arange(len(locations)), axes)  # For each angle, the source that it belongs to.
    p = powers[source]
    angle_angle = 2 * np.outer(p, p) * (ad[source] * ad[source].T + aa[np.ix_(source, source)] * dd.T).real
    angle_power = 2 * p[:, None] * (aa[source] * ad.T).real
    angle_noise = 2 * p * np.sum(np.repeat(a, axes, axis=1).conj() * (whitened_identity @ d), axis=0).real
    power_power = np.abs(aa) ** 2
    power_noise = np.sum(a.conj() * (whitened_identity @ a), axis=0).real
    # The dimensions outside the span of `a` and `d` hold only noise, and each adds 1 / σ⁴.
    noise_dimensions = array.size - len(a)
    noise_noise = np.sum(np.abs(whitened_identity) ** 2) + noise_dimensions / noise_power**2
    return np.block(
        [
            [angle_angle, angle_power, angle_noise[:, None]],
            [angle_power.T, power_power, power_noise[:, None]],
            [angle_noise, power_noise, noise_noise],
        ]
    )


def _steering_and_derivatives(array: Array, locations: Real) -> tuple[Complex, Complex]:
    """Return the steering vectors and their derivatives as columns, in an orthonormal basis of their joint span.

    The change of basis keeps all inner products between the columns. It leaves no more rows than there are columns in
    all, so a large number of sensors costs little afterwards.
    """
    columns = np.hstack([array.steering(locations), array.steering_derivative(locations)])
    in_basis = np.asarray(np.linalg.qr(columns, mode="r"))
    count = len(locations)
    return in_basis[:, :count], in_basis[:, count:]


def whitener_of(steering: Complex, source_covariance: Complex, noise_power: float) -> Complex:
    """Return a matrix V with VᴴV = R⁻¹, for the covariance R = A S Aᴴ + σ² I of the data.

    A is `steering`, S is `source_covariance`, and σ² is `noise_power`. V comes from the singular values of A √S,
    because forming R itself would lose the digits of σ² at a high SNR.
    """
    source_values, source_vectors = np.linalg.eigh(source_covariance)
    source_root = source_vectors * np.sqrt(np.maximum(source_values, 0))
    eigenvectors, singular_values, _ = np.linalg.svd(steering @ source_root)
    eigenvalues = np.full(len(eigenvectors), noise_power)
    eigenvalues[: len(singular_values)] += singular_values**2
    return np.asarray((eigenvectors / np.sqrt(eigenvalues)).conj().T)


def _subspace_bound(
    steering: Complex, derivatives: Complex, weight: Complex, noise_power: float, snapshots: int
) -> Real | None:
    """Return the inverse of (2T / σ²) Re[(Dᴴ Π D) ⊙ Wᵀ], the form of both the deterministic and the stochastic bound.

    T is `snapshots`, σ² is `noise_power`, D is `derivatives`, W is `weight`, and ⊙ multiplies entry by entry. Π
    projects onto the noise subspace, which is orthogonal to the steering vectors. Returns None if there is no noise
    subspace, or if the steering vectors are linearly dependent.
    """
    dimensions, count = steering.shape
    if count >= dimensions:
        return None
    left_vectors, singular_values, _ = np.linalg.svd(steering)
    if singular_values[-1] < LEAST_SINGULAR_RATIO * singular_values[0]:
        return None
    projected = left_vectors[:, count:].conj().T @ derivatives
    axes = derivatives.shape[1] // count
    source = np.repeat(np.arange(count), axes)  # For each derivative, the source that it belongs to.
    fisher = 2 * snapshots / noise_power * (projected.conj().T @ projected * weight.T[np.ix_(source, source)]).real
    return _invert_information(fisher, len(source))


def _invert_information(fisher: Real, num_coordinates: int) -> Real | None:
    """Return the inverse of a Fisher information matrix, or None if too few digits of the inverse would be right.

    The first `num_coordinates` parameters are the sources' coordinates. The matrix is scaled to a unit diagonal before
    it is tested and inverted, so that the parameters' units do not matter.
    """
    diagonal = np.diag(fisher)
    if not np.isfinite(fisher).all() or diagonal.min() <= 0:
        return None
    if diagonal[:num_coordinates].min() < LEAST_INFORMATION:
        return None
    scale = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    scaled = fisher / scale
    if np.linalg.eigvalsh(scaled)[0] < LEAST_EIGENVALUE:
        return None
    return np.asarray(np.linalg.inv(scaled) / scale)
