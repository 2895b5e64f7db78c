"""Cramér-Rao bounds on the angles, as K × K covariance matrices in square degrees.

With two angles they are 2K × 2K, along each source's tangents east and north.

Each is None where the model does not identify the angles. All assume a calibrated array and white noise
of unknown power. All the work is done in the span of the steering vectors and their derivatives, so M costs little.
"""

from collections.abc import Callable, Sequence

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.types import Complex, Real

Bound = Callable[[Array, Real, Complex, float, int], Real | None]


def deterministic(array: Array, doas: Real, sources: Complex, noise_power: float, snapshots: int) -> Real | None:
    """The waveforms are unknown constants with sample covariance `sources` (Stoica and Nehorai 1989)."""
    return _subspace_bound(*_responses(array, doas), sources, noise_power, snapshots)


def stochastic(array: Array, doas: Real, sources: Complex, noise_power: float, snapshots: int) -> Real | None:
    """Gaussian sources with an unknown covariance (Stoica and Nehorai 1990)."""
    steering, slopes = _responses(array, doas)
    whitened = _whitener(steering, sources, noise_power) @ steering @ sources
    return _subspace_bound(steering, slopes, whitened.conj().T @ whitened, noise_power, snapshots)


def uncorrelated(array: Array, doas: Real, sources: Complex, noise_power: float, snapshots: int) -> Real | None:
    """Gaussian sources known to be uncorrelated (Jansson, Göransson and Ottersten 1999). K may exceed M."""
    count, powers = len(doas), np.diag(sources).real
    steering, slopes = _responses(array, doas)
    whitener = _whitener(steering, np.diag(powers).astype(complex), noise_power)
    a, d = whitener @ steering, whitener @ slopes
    inverse = whitener @ whitener.conj().T
    aa, ad, dd = a.conj().T @ a, a.conj().T @ d, d.conj().T @ d
    of = np.repeat(np.arange(count), array.space.axes)  # the source of each angle
    angle_angle = 2 * np.outer(powers[of], powers[of]) * (ad[of] * ad[of].T + aa[np.ix_(of, of)] * dd.T).real
    angle_power = 2 * powers[of, None] * (aa[of] * ad.T).real
    angle_noise = 2 * powers[of] * np.sum(np.repeat(a, array.space.axes, axis=1).conj() * (inverse @ d), axis=0).real
    power_noise = np.sum(a.conj() * (inverse @ a), axis=0).real
    fisher = np.block(
        [
            [angle_angle, angle_power, angle_noise[:, None]],
            [angle_power.T, np.abs(aa) ** 2, power_noise[:, None]],
            [angle_noise, power_noise, np.sum(np.abs(inverse) ** 2) + (array.size - len(a)) / noise_power**2],
        ]
    )
    bound = _invert(snapshots * fisher, len(of))
    return None if bound is None else bound[: len(of), : len(of)]


def combined(matrices: Sequence[Real | None]) -> Real | None:
    """Independent frequencies add their information."""
    known = [matrix for matrix in matrices if matrix is not None]
    if len(known) < 2:
        return known[0] if known else None
    return np.linalg.inv(np.sum(np.linalg.inv(np.array(known)), axis=0))


BOUNDS: dict[str, Bound] = {
    "stochastic": stochastic,
    "uncorrelated": uncorrelated,
    "deterministic": deterministic,
}


def _responses(array: Array, doas: Real) -> tuple[Complex, Complex]:
    """The steering vectors and their derivatives, in an orthonormal basis of their span."""
    both = np.asarray(np.linalg.qr(np.hstack([array.steering(doas), array.steering_derivative(doas)]), mode="r"))
    return both[:, : len(doas)], both[:, len(doas) :]


def _whitener(steering: Complex, sources: Complex, noise_power: float) -> Complex:
    """V with VᴴV = R⁻¹. It comes from a square root of R, which keeps its digits at high SNR."""
    values, vectors = np.linalg.eigh(sources)
    left, singular, _ = np.linalg.svd(steering @ (vectors * np.sqrt(np.maximum(values, 0))))
    eigenvalues = np.full(len(left), noise_power)
    eigenvalues[: len(singular)] += singular**2
    return np.asarray((left / np.sqrt(eigenvalues)).conj().T)


def _subspace_bound(
    steering: Complex, slopes: Complex, weight: Complex, noise_power: float, snapshots: int
) -> Real | None:
    size, count = steering.shape
    if count >= size:
        return None
    left, singular, _ = np.linalg.svd(steering)
    if singular[-1] < 1e-9 * singular[0]:
        return None
    outside = left[:, count:].conj().T @ slopes
    of = np.repeat(np.arange(count), slopes.shape[1] // count)
    return _invert(2 * snapshots / noise_power * (outside.conj().T @ outside * weight.T[np.ix_(of, of)]).real, len(of))


def _invert(fisher: Real, angles: int) -> Real | None:
    """The inverse, or None if too few of its digits would be right."""
    diagonal = np.diag(fisher)
    # At endfire, or on a flat array's horizon, an angle's information is zero but for the rounding of cos 90°.
    if not np.isfinite(fisher).all() or diagonal.min() <= 0 or diagonal[:angles].min() < 1e-26:
        return None
    scale = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    if np.linalg.eigvalsh(fisher / scale)[0] < 1e-12:
        return None
    return np.asarray(np.linalg.inv(fisher / scale) / scale)
