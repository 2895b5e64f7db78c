"""The Cramér-Rao bound for Gaussian data whose array or noise has unknown faults.

The covariance at one frequency is R = A S Aᴴ + Q, where A holds the true steering vectors. The Fisher matrix has the
entries T tr(R⁻¹ ∂R/∂i R⁻¹ ∂R/∂j) (Slepian and Bangs). Every derivative here is a sum of terms u vᴴ + v uᴴ, so one
formula in the inner products of the vectors u and v serves all parameters. A random fault adds the inverse variance of
its prior to the diagonal, which gives the hybrid bound (Rockah and Schultheiss 1987).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.bounds import LEAST_EIGENVALUE, LEAST_INFORMATION, whitener_of
from offgrid_cli.types import Complex, Real

# A coordinate is not identified if it has more than this share in a change of the parameters that leaves R as it is.
LARGEST_NULL_SHARE = 1e-6


class Derivatives(NamedTuple):
    """The derivatives of R by n parameters. Each is the sum of u vᴴ + v uᴴ over the same number of terms."""

    left: Complex  # n × terms × M: the vectors u
    right: Complex  # n × terms × M: the vectors v
    prior_std: float = np.inf  # of each parameter; infinite if it is simply unknown


class Model(NamedTuple):
    """The true covariance at one frequency, and its derivatives by the faults, which all frequencies share."""

    steering: Complex  # M × K: A
    steering_derivatives: Complex  # M × KP: by each coordinate of each source
    source_covariance: Complex  # S
    noise_covariance: Real  # Q
    faults: Sequence[Derivatives]


def matched(models: Sequence[Model], snapshots: int, are_uncorrelated: bool) -> Real | None:
    """Return the bound on the sources' coordinates as a KP × KP matrix, or None if they cannot be identified.

    `models` has one for each frequency. The scale of the noise is unknown at each, and so is S, or only its diagonal
    if the sources `are_uncorrelated`.
    """
    num_coordinates = models[0].steering_derivatives.shape[1]
    prior = [np.zeros(num_coordinates)]
    prior += [np.full(len(fault.left), fault.prior_std**-2) for fault in models[0].faults]
    information = np.diag(np.concatenate(prior))
    for model in models:
        information += snapshots * _shared_information(model, are_uncorrelated)
    if not np.isfinite(information).all() or np.diag(information)[:num_coordinates].min() < LEAST_INFORMATION:
        return None
    inverse, null_shares = _pseudo_inverse(information)
    if null_shares[:num_coordinates].max() > LARGEST_NULL_SHARE:
        return None
    return inverse[:num_coordinates, :num_coordinates]


def by_steering(changes: Complex, weighted: Complex, prior_std: float = np.inf) -> Derivatives:
    """Return the derivatives of R by parameters that change A by `changes`, n × M × K. `weighted` is A S."""
    left = changes.swapaxes(1, 2)
    return Derivatives(left, np.broadcast_to(weighted.T, left.shape), prior_std)


def by_each_row(changes: Complex, weighted: Complex, prior_std: float = np.inf) -> Derivatives:
    """Return the derivatives of R by M parameters, each of which changes one row of A by that row of `changes`."""
    return Derivatives(np.eye(len(changes), dtype=complex)[:, None], (changes.conj() @ weighted.T)[:, None], prior_std)


def by_noise(change: Real) -> Derivatives:
    """Return the derivative of R by one parameter that changes Q by the symmetric matrix `change`."""
    return Derivatives(np.eye(len(change), dtype=complex)[None], change[None] / 2 + 0j)


def by_each_noise_power(noise_covariance: Real) -> Derivatives:
    """Return the derivatives of R by the logarithm of each sensor's noise power."""
    left, right, _ = by_noise(noise_covariance)
    return Derivatives(left.swapaxes(0, 1), right.swapaxes(0, 1))


def _shared_information(model: Model, are_uncorrelated: bool) -> Real:
    """Return one snapshot's Fisher matrix of the coordinates and the faults, when S and the noise's scale are free."""
    steering, derivatives, sources, noise, faults = model
    count = steering.shape[1]
    source_of_column = np.repeat(np.arange(count), derivatives.shape[1] // count)
    by_coordinates = Derivatives(derivatives.T[:, None], (steering @ sources).T[source_of_column, None])
    if are_uncorrelated:
        by_sources = Derivatives(steering.T[:, None], steering.T[:, None])
    else:  # Any Hermitian change within the span of A. An orthonormal basis keeps the digits for close sources.
        basis = np.linalg.qr(steering)[0].T
        first, second = np.divmod(np.arange(count**2), count)
        factors = np.where(first > second, 1j, 1)[:, None]
        by_sources = Derivatives((factors * basis[first])[:, None], basis[second, None])

    noise_whitener = np.linalg.inv(np.linalg.cholesky(noise))
    whitener = whitener_of(noise_whitener @ steering, sources, 1.0) @ noise_whitener
    fisher = _fisher_matrix([by_sources, by_noise(noise), by_coordinates, *faults], whitener)
    own = len(by_sources.left) + 1
    return np.asarray(
        fisher[own:, own:] - fisher[own:, :own] @ _pseudo_inverse(fisher[:own, :own])[0] @ fisher[:own, own:]
    )


def _fisher_matrix(groups: Sequence[Derivatives], whitener: Complex) -> Real:
    """Return tr(R⁻¹ ∂R/∂i R⁻¹ ∂R/∂j) for all the parameters in `groups`. The `whitener` V has VᴴV = R⁻¹."""
    size = len(whitener)
    u = np.concatenate([group.left.reshape(-1, size) for group in groups]) @ whitener.T
    v = np.concatenate([group.right.reshape(-1, size) for group in groups]) @ whitener.T
    vu = v.conj() @ u.T
    between_terms = 2 * (vu * vu.T + (u.conj() @ u.T) * (v @ v.conj().T)).real
    terms_of_parameter = np.concatenate([np.full(*group.left.shape[:2]) for group in groups])
    starts = np.cumsum(terms_of_parameter) - terms_of_parameter
    return np.asarray(np.add.reduceat(np.add.reduceat(between_terms, starts, axis=0), starts, axis=1))


def _pseudo_inverse(fisher: Real) -> tuple[Real, Real]:
    """Invert a Fisher matrix that may be singular. Also return each parameter's share in its null space.

    It is singular if two parameters do the same, such as all the sensors' gains and all the sources' powers. That does
    no harm to a parameter that has no share in it.
    """
    deviations = np.sqrt(np.maximum(np.diag(fisher), 0))
    deviations[deviations == 0] = 1
    scale = np.outer(deviations, deviations)
    values, vectors = np.linalg.eigh(fisher / scale)
    is_null = values < LEAST_EIGENVALUE
    kept = vectors[:, ~is_null]
    return (kept / values[~is_null]) @ kept.T / scale, np.sum(vectors[:, is_null] ** 2, axis=1)
