"""Off-grid sparse Bayesian inference (Yang, Xie and Zhang 2013), by expectation-maximisation.

Y = (A + B diag β) X + noise. Row n of X has variance α_n, with a Gamma(1, ρ) prior, and the noise
precision α₀ has a Gamma(c, d) prior. The posterior of X has mean μ and covariance Σ, which is never formed:
by Woodbury it needs only W = (Φ diag α Φᴴ + I / α₀)⁻¹, with Φ = A + B diag β. Atoms and snapshots are rows.
"""

import math

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.hermitian import inverse, multiply, trace
from offgrid_cli.types import Complex, Integers, Real

FLAT_PRIOR = 1e-4  # c and d


@kernel
def infer(
    A: Complex, B: Complex, Y: Complex, alpha: Real, beta: Real, noise: float, r: float, rho: float,
    max_iter: int, tol: float,
) -> tuple[float, int, float]:  # fmt: skip
    """Update α and β in place. Returns the noise power, the steps and α's last relative change."""
    (points, size), count = A.shape, len(Y)
    Phi, scaled = A.copy(), np.empty_like(A)
    R = np.empty((size, size), np.complex128)
    mean = np.empty((points, count), np.complex128)
    steps, change = 0, np.inf
    active: Integers = np.zeros(0, np.int64)
    while steps < max_iter and change >= tol:
        for n in range(points):
            for m in range(size):
                scaled[n, m] = alpha[n] * Phi[n, m].conjugate()
        np.dot(Phi.T, scaled, R)
        for m in range(size):
            R[m, m] += noise
        W = inverse(R)
        if math.isnan(trace(W)):
            return noise, steps, math.nan
        gains = np.dot(scaled, W)  # row n is α_n φ_nᴴ W, so that μ = gains · y
        np.dot(gains, Y.T, mean)
        whitened = np.dot(Y, W.T)

        old_alpha, change, total = alpha.copy(), 0.0, 0.0
        for n in range(points):
            explained = energy = 0.0
            for m in range(size):
                explained += (gains[n, m] * Phi[n, m]).real
            for t in range(count):
                energy += mean[n, t].real ** 2 + mean[n, t].imag ** 2
            energy += count * alpha[n] * max(1 - explained, 0.0)
            alpha[n] = 2 * energy / (math.sqrt(count * count + 4 * rho * energy) + count)
            # `explained` adds up to about 1 for each source, however weak.
            change, total = change + (explained * (alpha[n] / max(old_alpha[n], 1e-300) - 1)) ** 2, total + explained**2
        change = math.sqrt(change / total)

        previous, active = active, _peaks(alpha, count)
        offsets = _offsets(A, B, Y, Phi, gains, mean, old_alpha, active, r)
        for k in range(len(previous)):
            beta[previous[k]] = 0.0
            for m in range(size):
                Phi[previous[k], m] = A[previous[k], m]
        for k in range(len(active)):
            beta[active[k]] = offsets[k]
            for m in range(size):
                Phi[active[k], m] = A[active[k], m] + offsets[k] * B[active[k], m]

        # Y − Φμ = σ² W Y and tr(Φ Σ Φᴴ) = σ² (M − σ² tr W).
        misfit = count * noise * (size - noise * trace(W))
        for entry in whitened.ravel():
            misfit += noise * noise * (entry.real**2 + entry.imag**2)
        noise = (misfit + FLAT_PRIOR) / (count * size + FLAT_PRIOR - 1)
        steps += 1
    return noise, steps, change


@kernel
def _peaks(alpha: Real, count: int) -> Integers:
    """The highest local maxima, `count` at most."""
    heights, chosen = np.zeros(len(alpha)), np.empty(count, np.int64)
    for n in range(len(alpha)):
        if (n == 0 or alpha[n] > alpha[n - 1]) and (n == len(alpha) - 1 or alpha[n] >= alpha[n + 1]):
            heights[n] = alpha[n]
    for k in range(count):
        chosen[k] = np.argmax(heights)
        if heights[chosen[k]] == 0:
            return chosen[:k]
        heights[chosen[k]] = 0
    return chosen


@kernel
def _offsets(
    A: Complex, B: Complex, Y: Complex, Phi: Complex, gains: Complex, mean: Complex, alpha: Real,
    active: Integers, r: float,
) -> Real:  # fmt: skip
    """Minimise E‖Y − (A + B diag β) X‖² = βᵀPβ − 2vᵀβ over the active offsets, within ±r."""
    count, size = len(active), A.shape[1]
    moments = np.empty((count, len(A)), np.complex128)  # E[x_k conj(x_n)], summed over snapshots
    chosen_mean, chosen_gains = (
        np.empty((count, len(Y)), np.complex128),
        np.empty((count, size), np.complex128),
    )
    for k in range(count):
        for t in range(len(Y)):
            chosen_mean[k, t] = mean[active[k], t]
        for m in range(size):
            chosen_gains[k, m] = gains[active[k], m]
    multiply(chosen_mean, mean, moments)
    covariances = np.dot(chosen_gains, Phi.T)
    for k in range(count):
        for n in range(len(A)):
            moments[k, n] += len(Y) * alpha[n] * ((n == active[k]) - covariances[k, n])
    modelled, observed = np.dot(moments.conjugate(), A), np.dot(chosen_mean.conjugate(), Y)
    P, v, offsets = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for k in range(count):
        for m in range(size):
            slope = B[active[k], m].conjugate()
            v[k] += (slope * (observed[k, m] - modelled[k, m])).real
            for j in range(count):
                P[k, j] += (slope * B[active[j], m] * moments[j, active[k]]).real
    for _ in range(20):  # coordinate descent; P is nearly diagonal
        for k in range(count):
            if P[k, k] > 0:
                slack = v[k]
                for j in range(count):
                    slack -= P[k, j] * offsets[j]
                offsets[k] = min(max(offsets[k] + slack / P[k, k], -r), r)
    return offsets
