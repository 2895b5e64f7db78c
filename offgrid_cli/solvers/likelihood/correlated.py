"""Gaussian maximum likelihood for correlated sources, R = A P Aᴴ + σ² I with any P ⪰ 0 and K < M.

For given directions the best P and σ² have a closed form: the eigenvalues of R̂ within the span of A,
less those that do not exceed σ² (Bresler 1988). So only the directions are searched, by Fisher scoring,
and several frequencies can share them.
"""

import math
from collections.abc import Sequence

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.hermitian import multiply, trace
from offgrid_cli.solvers.likelihood.fisher_step import (
    CONVERGED,
    HALVINGS,
    ITERATION_LIMIT,
    STALLED,
    Fit,
    Limits,
    scoring_step,
    steer,
)
from offgrid_cli.types import Complex, Real

Terms = tuple[float, Real, Real, Real, float, Complex]  # cost, gradient, Fisher matrix, powers, σ², R⁻¹


def refine(bins: Sequence[tuple[Real, Complex]], directions: Real, limits: Limits, max_iter: int, tol: float) -> Fit:
    """Climb from `directions` on the mean cost of the bins, each a pair of rates and sample covariance."""

    def evaluate(at: Real) -> Terms:
        terms = [concentrate(rates, sample, at) for rates, sample in bins]
        return terms[0] if len(bins) == 1 else tuple(np.mean(term, axis=0) for term in zip(*terms, strict=True))

    now, step = evaluate(directions), np.empty(len(directions))
    steps, ending = 0, ITERATION_LIMIT if math.isfinite(now[0]) else STALLED
    while ending == ITERATION_LIMIT and steps < max_iter:
        promised = scoring_step(directions, now[1], now[2], len(directions), limits, step)
        if abs(promised) <= tol:
            ending = CONVERGED
            break
        steps += 1
        for halving in range(HALVINGS):
            trial = directions + 0.5**halving * step
            new = evaluate(trial)
            if new[0] < now[0] - 0.2 * 0.5**halving * promised:
                directions, now = trial, new
                break
        else:
            ending = STALLED
    return Fit(now[0], directions, now[3], now[4], now[5], 0.0, steps, ending)


@kernel
def concentrate(rates: Real, sample: Complex, directions: Real) -> Terms:
    """The cost at the best P and σ², and its derivatives by the directions. Infinite if two coincide."""
    count, size = len(directions), len(sample)
    gradient, fisher, powers = np.zeros(count), np.zeros((count, count)), np.zeros(count)
    vectors, inverse = np.empty((2 * count, size), np.complex128), np.zeros_like(sample)
    steer(rates, directions, vectors)
    mixing = np.zeros((count, count), np.complex128)
    if not _orthonormalise(vectors, mixing):
        return np.inf, gradient, fisher, powers, 1.0, inverse
    basis, slopes = vectors[:count], vectors[count:]
    seen, inside = np.empty_like(basis), np.empty_like(mixing)  # rows R̂ q_k, and QᴴR̂Q transposed
    multiply(basis, sample.conjugate(), seen)
    multiply(seen, basis, inside)
    eigenvalues, eigenvectors = np.linalg.eigh(inside)

    rank, rest = 0, trace(sample)
    while rank < count and eigenvalues[count - 1 - rank] > rest / (size - rank):
        rest -= eigenvalues[count - 1 - rank]
        rank += 1
    noise = rest / (size - rank)
    cost = size + (size - rank) * math.log(noise)
    for m in range(size):
        inverse[m, m] = 1 / noise

    pulls, overlaps = np.empty_like(mixing), np.empty_like(mixing)
    multiply(seen, slopes, pulls)
    multiply(slopes, slopes, overlaps)
    weights, mode = np.empty(count, np.complex128), np.empty(size, np.complex128)
    for i in range(count - rank, count):
        # Mode i is Σ_j conj(u_ji) q_j, which is also Σ_k weights_k a_k.
        value, signal = eigenvalues[i], eigenvalues[i] - noise
        cost += math.log(value)
        weights[:], mode[:] = 0, 0
        for j in range(count):
            for k in range(count):
                weights[k] += eigenvectors[j, i].conjugate() * mixing[j, k]
            for m in range(size):
                mode[m] += eigenvectors[j, i].conjugate() * basis[j, m]
        for k in range(count):
            powers[k] += signal * abs(weights[k]) ** 2
            for j in range(count):
                pull = eigenvectors[j, i].conjugate() * pulls[j, k] * weights[k].conjugate()
                overlap = overlaps[j, k] * weights[j] * weights[k].conjugate()
                gradient[k] -= 2 * signal / (noise * value) * pull.real
                fisher[k, j] += 2 * signal * signal / (noise * value) * overlap.real
        for m in range(size):
            for n in range(size):
                inverse[m, n] -= signal / (noise * value) * mode[m] * mode[n].conjugate()
    return cost, gradient, fisher, powers, noise, inverse


@kernel
def _orthonormalise(vectors: Complex, mixing: Complex) -> bool:
    """Turn the first K rows into a basis, q_j = Σ mixing[j, k] a_k, and take it out of the other K rows."""
    count, size = len(mixing), vectors.shape[1]
    for i in range(2 * count):
        if i < count:
            mixing[i, i] = 1
        for j in range(min(i, count)):
            along = 0j
            for m in range(size):
                along += vectors[j, m].conjugate() * vectors[i, m]
            for m in range(size):
                vectors[i, m] -= along * vectors[j, m]
            for k in range(count if i < count else 0):
                mixing[i, k] -= along * mixing[j, k]
        if i < count:
            square = 0.0
            for m in range(size):
                square += vectors[i, m].real ** 2 + vectors[i, m].imag ** 2
            if not square > 1e-8 * size:
                return False
            for m in range(size):
                vectors[i, m] *= 1 / math.sqrt(square)
            for k in range(count):
                mixing[i, k] *= 1 / math.sqrt(square)
    return True
