"""The cost log det R + tr(R⁻¹R̂) of one frequency, R = A S Aᴴ + σ² I, with its gradient and Fisher matrix.

Nothing M × M is inverted. A becomes a basis Q = A X in which R⁻¹ = (I − Q Ω Qᴴ) / σ², so the one large product is
R̂ Q. Vectors are rows. `vectors` comes in as A over its derivatives D, and leaves as Q over (I − QQᴴ) D; `seen` gets
R̂ Q; `sample` is R̂ transposed. `powers` is the diagonal of S, then σ². `system` gets the upper triangle of the Fisher
matrix, with the gradient as a last column.
"""

import math

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.hermitian import invert, product, trace
from offgrid_cli.types import Complex, Real

COINCIDENT = 1e-10  # of a steering vector's energy: with less outside the others' span, it is one of them


@kernel
def uncorrelated(sample: Complex, powers: Real, vectors: Complex, seen: Complex, system: Real) -> float:
    """S = diag(p), and K may exceed M. The values are log p, log σ², then the directions.

    With Λ = σ² / p, Q is orthonormal only together with the rows Λ^½ X, and Ω = I.
    """
    (count, size), total, noise = seen.shape, len(vectors), powers[-1]
    axes, ridge, roots = (total - count) // max(count, 1), np.empty(count), np.empty(total)
    for i in range(total):
        roots[i] = math.sqrt(powers[i if i < count else (i - count) // axes])
    for k in range(count):
        ridge[k] = noise / powers[k]
    X, against, overlaps, cost = _project(sample, ridge, vectors, seen)
    fit = (trace(sample) - trace(against)) / noise
    cost += (size - count) * math.log(noise) + fit

    w = np.empty((total, count), np.complex128)  # w[i, k] = √(p_i p_k) a_kᴴ R⁻¹ v_i, for each row v of A and D
    for k in range(count):
        cost += math.log(powers[k])
        for i in range(count):
            entry = 0j
            for j in range(max(i, k), count):
                entry += X[j, k] * X[j, i].conjugate()
            w[i, k] = (1.0 if i == k else 0.0) - noise / (roots[i] * roots[k]) * entry
        for i in range(count, total):
            w[i, k] = -roots[i] / roots[k] * X[i, k]

    # R is the sum of its derivatives by log p and log σ², so all that concerns σ² follows from the rest.
    system[count, count], system[count, -1] = size, size - fit
    for k in range(count):
        observed, beside = 0.0, w[k, k].real
        for i in range(k, count):
            for j in range(k, count):
                observed += (X[j, k] * against[i, j] * X[i, k].conjugate()).real
        for j in range(count):
            system[k, j] = w[k, j].real ** 2 + w[k, j].imag ** 2
            beside -= system[k, j]
        system[k, count], system[k, -1] = beside, w[k, k].real - observed / powers[k]
        system[count, count] -= w[k, k].real + beside
        system[count, -1] -= system[k, -1]
    for i in range(count, total):
        s, pull = (i - count) // axes, 0.0
        system[count, i + 1] = 2 * w[i, s].real
        for k in range(count):
            pull += (against[k, i] * X[k, s].conjugate()).real
            system[k, i + 1] = 2 * (w[i, k] * w[k, s]).real
            system[count, i + 1] -= system[k, i + 1]
        system[i + 1, -1] = 2 * (w[i, s].real - pull / noise)
        for j in range(i, total):
            t = (j - count) // axes
            crossed = roots[i] * roots[j] / noise * overlaps[i - count, j - count]
            system[i + 1, j + 1] = 2 * (w[j, s] * w[i, t] + w[t, s] * crossed).real
    return float(cost)


@kernel
def correlated(sample: Complex, powers: Real, vectors: Complex, seen: Complex, system: Real) -> float:
    """Any S ⪰ 0, and K < M. The best S and σ² have a closed form, so the values are the directions alone.

    Q is orthonormal. With Σ = QᴴR̂Q − σ² I, less its negative part, S = X Σ Xᴴ and Ω = Σ (Σ + σ² I)⁻¹.
    """
    (count, size), total = seen.shape, len(vectors)
    axes = (total - count) // max(count, 1)
    mixing, against, overlaps, log_volume = _project(sample, np.zeros(count), vectors, seen)
    if not log_volume < np.inf:
        return np.inf
    inside, X = np.empty((count, count), np.complex128), np.empty((count, count), np.complex128)
    for i in range(count):
        for j in range(count):
            inside[j, i], X[j, i] = against[i, j], mixing[i, j]
    cost, noise, signal, omega = _split(inside, trace(sample), size)
    gain, spread = product(X, omega), product(X, signal)
    weights = product(spread, gain)
    powers[-1] = noise
    for k in range(count):
        powers[k] = 0.0
        for j in range(count):
            powers[k] += (spread[k, j] * X[k, j].conjugate()).real
    for i in range(total - count):
        system[i, -1] = 0.0
        for k in range(count):
            system[i, -1] -= 2 / noise * (gain[i // axes, k] * against[k, count + i].conjugate()).real
        for j in range(i, total - count):
            system[i, j] = 2 / noise * (overlaps[j, i] * weights[j // axes, i // axes]).real
    return cost


@kernel
def _split(inside: Complex, energy: float, size: int) -> tuple[float, float, Complex, Complex]:
    """The cost, σ², Σ and Ω from QᴴR̂Q and tr R̂. Modes that do not rise above σ² are noise (Bresler 1988)."""
    count = len(inside)
    noise = (energy - trace(inside)) / (size - count)
    signal, omega = inside.copy(), np.empty_like(inside)
    for k in range(count):
        signal[k, k] -= noise
    if noise > 0 and not math.isnan(invert(signal.copy(), omega)):
        cost = size + (size - count) * math.log(noise) + invert(inside, omega)
        for i in range(count):
            for j in range(count):
                omega[i, j] = (1.0 if i == j else 0.0) - noise * omega[i, j]
        return cost, noise, signal, omega
    values, modes = np.linalg.eigh(inside)
    rank = 0
    while rank < count and values[count - 1 - rank] * (size - rank) > energy:
        energy -= values[count - 1 - rank]
        rank += 1
    noise = max(energy / (size - rank), 1e-300)
    cost = size + (size - rank) * math.log(noise)
    signal[:], omega[:] = 0, 0
    for mode in range(count - rank, count):
        cost += math.log(values[mode])
        for i in range(count):
            for j in range(count):
                entry = (values[mode] - noise) * modes[i, mode] * modes[j, mode].conjugate()
                signal[i, j] += entry
                omega[i, j] += entry * (1 / values[mode])
    return cost, noise, signal, omega


@summing_kernel
def _project(sample: Complex, ridge: Real, vectors: Complex, seen: Complex) -> tuple[Complex, Complex, Complex, float]:
    """Gram-Schmidt on the columns of [A; Λ^½], taken out of [D; 0] as well. Unlike AᴴA it keeps its digits.

    Returns, with v the new rows: how much of a_k each v_i has gained; v_jᴴ R̂ q_i; the inner products of the new
    derivatives, their rows of Λ^½ X included; and log det(Λ + AᴴA), infinite if two directions coincide.
    """
    (count, size), total = seen.shape, len(vectors)
    mixing, log_volume = np.zeros((total, count), np.complex128), 0.0
    for j in range(count):
        mixing[j, j] = 1
        for i in range(j, total):
            along = 0j
            for m in range(size):
                along += vectors[j, m].conjugate() * vectors[i, m]
            for k in range(j + 1):
                along += ridge[k] * mixing[j, k].conjugate() * mixing[i, k]
            if i == j:
                square = max(along.real, 1e-300)
                log_volume += math.log(square) if ridge[j] > 0 or square > COINCIDENT * size else np.inf
                scale = 1 / math.sqrt(square)
                for m in range(size):
                    vectors[j, m] *= scale
                for k in range(j + 1):
                    mixing[j, k] *= scale
                continue
            for m in range(size):
                vectors[i, m] -= along * vectors[j, m]
            for k in range(j + 1):
                mixing[i, k] -= along * mixing[j, k]
    basis, slopes = vectors[:count], vectors[count:]
    responses = product(basis, sample)
    for k in range(count):
        for m in range(size):
            seen[k, m] = responses[k, m]
    overlaps = product(slopes, slopes)
    for i in range(total - count):
        for j in range(i, total - count):
            for k in range(count if ridge[0] > 0 else 0):
                overlaps[i, j] += ridge[k] * mixing[count + i, k] * mixing[count + j, k].conjugate()
    return mixing, product(seen, vectors), overlaps, log_volume
