"""The cost log det R + tr(R⁻¹R̂) of one frequency, R = A S Aᴴ + σ² I, with its gradient and Fisher matrix.

There are two models of the source covariance S: uncorrelated, where it is diagonal, and correlated, where it is free.
Nothing M × M is inverted. A becomes a basis Q = A X in which R⁻¹ = (I − Q Ω Qᴴ) / σ², so the one large product is R̂ Q.

Both models take the same arguments:

- `sample` is R̂, transposed or as a root (see `samples.py`).
- `powers` is the diagonal of S, then σ².
- `vectors` comes in as the rows of A over those of its derivatives D, and leaves as Q over (I − QQᴴ) D.
- `filtered_basis` gets the rows of R̂ Q.
- `system` gets the upper triangle of the Fisher matrix, with the gradient as a last column.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import invert, product, trace
from offgrid_cli.solvers.likelihood.projection import NEARLY_ZERO, Projection, project
from offgrid_cli.solvers.likelihood.samples import total_power
from offgrid_cli.types import Complex, Real


@kernel
def uncorrelated_cost(sample: Complex, powers: Real, vectors: Complex, filtered_basis: Complex, system: Real) -> float:
    """Return one frequency's cost log det R + tr(R⁻¹R̂) for uncorrelated sources, and write its derivatives.

    The model is R = A diag(p) Aᴴ + σ² I, where A has the steering vectors of K sources on M sensors. K may exceed M.
    `sample` is the sample covariance R̂, transposed. `powers` has the K source powers p, then the noise power σ².

    With Λ = diag(σ² / p), A becomes a basis Q = A X such that Q stacked on Λ^½ X has orthonormal columns. Then
    R⁻¹ = (I − QQᴴ) / σ². Three arguments are changed in place:

    - `vectors` has a row for each steering vector, then one for each of their derivatives D. These become the vectors
      of Q, then those of (I − QQᴴ) D.
    - `filtered_basis`, K × M, gets the vectors of R̂ Q as rows.
    - `system` gets the upper triangle of the Fisher matrix, with the gradient as a last column. The parameters are log
      p, log σ², then the directions.
    """
    count, size = filtered_basis.shape  # sources, sensors
    noise = powers[-1]
    axes = (len(vectors) - count) // max(count, 1)
    ridge = np.empty(count)
    amplitudes = np.empty(len(vectors))  # √p of the source that each row of `vectors` belongs to
    for k in range(count):
        ridge[k] = noise / powers[k]
        amplitudes[k] = math.sqrt(powers[k])
        for axis in range(axes):
            amplitudes[count + k * axes + axis] = amplitudes[k]
    projection = project(sample, ridge, vectors, filtered_basis)

    trace_term = (total_power(sample) - trace(projection.sample_products)) / noise  # tr(R⁻¹R̂)
    cost = projection.log_determinant + ((size - count) * math.log(noise) + trace_term)
    for k in range(count):
        cost += math.log(powers[k])

    X = projection.coefficients
    w = _whitened_products(X, amplitudes, noise)
    _fill_power_terms(X, projection.sample_products, w, powers, size, trace_term, system)
    _fill_direction_terms(projection, w, amplitudes, noise, axes, system)
    return float(cost)


@inlined_kernel
def _whitened_products(X: Complex, amplitudes: Real, noise: float) -> Complex:
    """Return w[i, k] = √(p_i p_k) a_kᴴ R⁻¹ v_i, the products from which the Fisher matrix is built.

    R is the model's covariance, and a_k is the steering vector of source k. The v_i are the steering vectors, followed
    by their derivatives. `amplitudes[i]` is √p_i, where p_i is the power of the source that v_i belongs to. X is
    `Projection.coefficients`, with a row for each v_i and a column for each source. `noise` is the noise power σ².
    """
    rows, count = X.shape
    w = np.empty((rows, count), np.complex128)
    for k in range(count):
        for i in range(count):
            inverse_entry = 0j  # of (Λ + AᴴA)⁻¹ = X Xᴴ
            for j in range(max(i, k), count):
                inverse_entry += X[j, k] * X[j, i].conjugate()
            identity_entry = 1.0 if i == k else 0.0
            w[i, k] = identity_entry - noise / (amplitudes[i] * amplitudes[k]) * inverse_entry
        for i in range(count, rows):
            w[i, k] = -amplitudes[i] / amplitudes[k] * X[i, k]
    return w


@inlined_kernel
def _fill_power_terms(
    X: Complex, sample_products: Complex, w: Complex, powers: Real, size: int, trace_term: float, system: Real
) -> None:
    """Write to `system` the uncorrelated model's Fisher entries and gradient for the source and noise powers.

    With K sources, row k < K is for log p_k, the log power of source k. Row K is for log σ², the log noise power. The
    gradient is the last column. X and `sample_products` are the `coefficients` and `sample_products` of a `Projection`,
    `w` is from `_whitened_products`, and `size` is the number of sensors. `trace_term` is tr(R⁻¹R̂), for the model's
    covariance R and the sample covariance R̂.

    R is the sum of its derivatives by each log p_k and by log σ². So the entries for σ² follow from the others by
    subtraction.
    """
    count = w.shape[1]
    system[count, count] = size
    system[count, -1] = size - trace_term
    for k in range(count):
        observed = 0.0  # p_k² a_kᴴ R⁻¹ R̂ R⁻¹ a_k
        for i in range(k, count):
            for j in range(k, count):
                observed += (X[j, k] * sample_products[i, j] * X[i, k].conjugate()).real
        cross_entry = w[k, k].real  # becomes the Fisher entry of log p_k with log σ²
        for j in range(count):
            system[k, j] = w[k, j].real ** 2 + w[k, j].imag ** 2
            cross_entry -= system[k, j]
        system[k, count] = cross_entry
        system[k, -1] = w[k, k].real - observed / powers[k]
        system[count, count] -= w[k, k].real + cross_entry
        system[count, -1] -= system[k, -1]


@inlined_kernel
def _fill_direction_terms(
    projection: Projection, w: Complex, amplitudes: Real, noise: float, axes: int, system: Real
) -> None:
    """Write to `system` the uncorrelated model's Fisher entries and gradient that involve a direction.

    `system` is the upper triangle of the Fisher matrix, with the gradient as a last column. With K sources, its
    parameters are the K log powers, the log of the noise power `noise`, then `axes` coordinates for each direction.

    `w` is from `_whitened_products`. It has a row for each of the K steering vectors, then one for each derivative.
    `amplitudes` has the square root of the source's power for each of those rows. The derivative in row i of `w` is
    parameter i + 1 of `system`, because the noise power comes before the directions.
    """
    X = projection.coefficients
    rows, count = w.shape
    for i in range(count, rows):
        source = (i - count) // axes
        observed = 0.0  # the part of the gradient that depends on R̂
        system[count, i + 1] = 2 * w[i, source].real
        for k in range(count):
            observed += (projection.sample_products[k, i] * X[k, source].conjugate()).real
            system[k, i + 1] = 2 * (w[i, k] * w[k, source]).real
            system[count, i + 1] -= system[k, i + 1]
        system[i + 1, -1] = 2 * (w[i, source].real - observed / noise)
        for j in range(i, rows):
            other = (j - count) // axes
            # √(p_i p_j) d_jᴴ R⁻¹ d_i, for the two derivatives
            whitened = amplitudes[i] * amplitudes[j] / noise * projection.derivative_products[i - count, j - count]
            system[i + 1, j + 1] = 2 * (w[j, source] * w[i, other] + w[other, source] * whitened).real


class SubspaceFit(NamedTuple):
    """The best source covariance and noise power for fixed directions, in an orthonormal basis Q of their span.

    Q spans the steering vectors of the K sources, and R is the model's covariance.
    """

    cost: float
    noise: float  # σ²
    signal: Complex  # Σ, K × K, such that R = Q Σ Qᴴ + σ² I
    omega: Complex  # Ω = Σ (Σ + σ² I)⁻¹


@kernel
def correlated_cost(sample: Complex, powers: Real, vectors: Complex, filtered_basis: Complex, system: Real) -> float:
    """Return one frequency's cost log det R + tr(R⁻¹R̂) for sources that may be correlated, and write its derivatives.

    The model is R = A S Aᴴ + σ² I, where A has the steering vectors of K sources on M > K sensors. `sample` is the
    sample covariance R̂, transposed. The best source covariance S ⪰ 0 and noise power σ² have a closed form, so the
    only parameters are the directions. The cost is infinite if two directions coincide.

    Four arguments are changed in place:

    - `powers` gets the diagonal of the best S, then the best σ².
    - `vectors` has a row for each steering vector, then one for each of their derivatives D. These become an
      orthonormal basis Q of the steering vectors, then the vectors of (I − QQᴴ) D.
    - `filtered_basis`, K × M, gets the vectors of R̂ Q as rows.
    - `system` gets the upper triangle of the Fisher matrix, with the gradient as a last column.
    """
    count, size = filtered_basis.shape  # sources, sensors
    derivatives = len(vectors) - count
    axes = derivatives // max(count, 1)
    projection = project(sample, np.zeros(count), vectors, filtered_basis)
    if not projection.log_determinant < np.inf:
        return np.inf
    projected = np.empty((count, count), np.complex128)  # QᴴR̂Q
    X = np.empty((count, count), np.complex128)  # Q = A X
    for i in range(count):
        for j in range(count):
            projected[j, i] = projection.sample_products[i, j]
            X[j, i] = projection.coefficients[i, j]
    cost, noise, signal, omega = fit_in_subspace(projected, total_power(sample), size)

    X_omega, X_signal = product(X, omega), product(X, signal)
    powers[-1] = noise
    for k in range(count):  # the diagonal of S = X Σ Xᴴ
        powers[k] = 0.0
        for j in range(count):
            powers[k] += (X_signal[k, j] * X[k, j].conjugate()).real

    weights = product(X_signal, X_omega)  # S Aᴴ R⁻¹ A S
    for i in range(derivatives):
        source = i // axes
        system[i, -1] = 0.0
        for k in range(count):
            system[i, -1] -= (
                2 / noise * (X_omega[source, k] * projection.sample_products[k, count + i].conjugate()).real
            )
        for j in range(i, derivatives):
            system[i, j] = 2 / noise * (projection.derivative_products[j, i] * weights[j // axes, source]).real
    return cost


@inlined_kernel
def fit_in_subspace(projected: Complex, sample_trace: float, size: int) -> SubspaceFit:
    """Return the best signal covariance Σ and noise power σ² for the model R = Q Σ Qᴴ + σ² I, and their cost.

    Q is an orthonormal basis of the steering vectors. For the sample covariance R̂, `projected` is QᴴR̂Q and
    `sample_trace` is tr R̂. `size` is the number of sensors. `projected` may be overwritten.

    Usually σ² is the mean power outside the span of Q, and Σ = QᴴR̂Q − σ² I. Only if that Σ is not positive definite is
    an eigendecomposition needed.
    """
    count = len(projected)
    noise = (sample_trace - trace(projected)) / (size - count)
    signal = projected.copy()
    for k in range(count):
        signal[k, k] -= noise
    inverse = np.empty_like(projected)
    is_definite = noise > 0 and not math.isnan(invert(signal.copy(), inverse))
    if not is_definite:
        return _fit_with_lower_rank(projected, sample_trace, size)
    cost = size + (size - count) * math.log(noise) + invert(projected, inverse)  # `invert` returns log det
    omega = inverse  # Ω = I − σ² (QᴴR̂Q)⁻¹ takes the place of the inverse
    for i in range(count):
        for j in range(count):
            identity_entry = 1.0 if i == j else 0.0
            omega[i, j] = identity_entry - noise * inverse[i, j]
    return SubspaceFit(cost, noise, signal, omega)


@inlined_kernel
def _fit_with_lower_rank(projected: Complex, sample_trace: float, size: int) -> SubspaceFit:
    """Return the best Σ and noise power σ² for the model R = Q Σ Qᴴ + σ² I, where Σ ⪰ 0 may be singular.

    Q is an orthonormal basis of the steering vectors. For the sample covariance R̂, `projected` is QᴴR̂Q and
    `sample_trace` is tr R̂. `size` is the number of sensors.

    The eigenvalues of QᴴR̂Q are taken from the largest down. Each counts as signal if it exceeds the mean power of the
    dimensions not yet taken. All other dimensions count as noise, and σ² is their mean power (Bresler 1988).
    """
    count = len(projected)
    eigenvalues, eigenvectors = np.linalg.eigh(projected)
    rank = 0
    remaining_power = sample_trace
    while rank < count and eigenvalues[count - 1 - rank] * (size - rank) > remaining_power:
        remaining_power -= eigenvalues[count - 1 - rank]
        rank += 1
    noise = max(remaining_power / (size - rank), NEARLY_ZERO)
    cost = size + (size - rank) * math.log(noise)
    signal = np.zeros((count, count), np.complex128)
    omega = np.zeros((count, count), np.complex128)
    for n in range(count - rank, count):
        cost += math.log(eigenvalues[n])
        for i in range(count):
            for j in range(count):
                entry = (eigenvalues[n] - noise) * eigenvectors[i, n] * eigenvectors[j, n].conjugate()
                signal[i, j] += entry
                omega[i, j] += entry * (1 / eigenvalues[n])
    return SubspaceFit(cost, noise, signal, omega)
