"""Gaussian maximum likelihood for uncorrelated sources, R = Σ p_k a_k a_kᴴ + σ² I, by Fisher scoring.

The values are K directions, K powers and σ². With W = R⁻¹ and R_i the derivative of R by value i, the
gradient of the cost is tr((W − W R̂ W) R_i) and the Fisher matrix is tr(W R_i W R_j). K may exceed M.
"""

import math

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.hermitian import invert, multiply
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


def refine(
    rates: Real, sample: Complex, directions: Real, powers: Real, noise_power: float, limits: Limits,
    max_iter: int, tol: float,
) -> Fit:  # fmt: skip
    """Climb from this start until a step promises less than `tol`."""
    return Fit(*_refine(rates, sample, directions, powers, noise_power, limits, max_iter, tol))


@kernel
def _refine(
    rates: Real, sample: Complex, directions: Real, powers: Real, noise_power: float, limits: Limits,
    max_iter: int, tol: float,
) -> tuple[float, Real, Real, float, Complex, float, int, int]:  # fmt: skip
    count, size = len(directions), 2 * len(directions) + 1
    values, trial, gradient, step = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for k in range(count):
        values[k], values[count + k] = directions[k], powers[k]
    values[-1] = noise_power
    vectors = np.empty((2 * count, len(sample)), np.complex128)
    W, scratch, fisher = np.empty_like(sample), np.empty_like(sample), np.empty((size, size))
    cost = _cost(rates, sample, values, vectors, scratch, W)
    steps, ending, margin = 0, ITERATION_LIMIT, 0.0
    while True:
        margin = _derivatives(sample, values, vectors, W, scratch, gradient, fisher)
        promised = scoring_step(values, gradient, fisher, count, limits, step)
        if abs(promised) <= tol:
            ending = CONVERGED
        if ending == CONVERGED or steps == max_iter:
            break
        steps += 1
        length, new_cost = 1.0, np.inf
        for _ in range(HALVINGS):
            for i in range(size):
                trial[i] = values[i] + length * step[i]
            new_cost = _cost(rates, sample, trial, vectors, scratch, W)
            if new_cost < cost - 0.2 * length * promised:
                break
            length *= 0.5
        if not new_cost < cost:
            _cost(rates, sample, values, vectors, scratch, W)
            ending = STALLED
            break
        values, trial, cost = trial, values, new_cost
    return cost, values[:count], values[count:-1], values[-1], W, margin, steps, ending


@kernel
def _cost(rates: Real, sample: Complex, values: Real, vectors: Complex, R: Complex, W: Complex) -> float:
    """log det R + tr(W R̂). Fills `vectors` and W on the way."""
    count = len(vectors) // 2
    steer(rates, values, vectors)
    for m in range(len(R)):
        for n in range(m + 1):
            entry = complex(values[-1] if m == n else 0.0, 0.0)
            for k in range(count):
                entry += values[count + k] * (vectors[k, m] * vectors[k, n].conjugate())
            R[m, n] = entry
    cost = invert(R, W)
    for m in range(len(R)):
        for n in range(len(R)):
            cost += W[m, n].real * sample[m, n].real + W[m, n].imag * sample[m, n].imag
    return cost


@kernel
def _derivatives(
    sample: Complex,
    values: Real,
    vectors: Complex,
    W: Complex,
    scratch: Complex,
    gradient: Real,
    fisher: Real,
) -> float:
    """Fill the gradient and the lower triangle of the Fisher matrix. Returns the fit's margin."""
    count, noise = len(vectors) // 2, len(values) - 1
    weighted = np.empty_like(vectors)  # rows: W a_k, then W d_k
    gram = np.empty((2 * count, 2 * count), np.complex128)  # gram[i, j] = v_jᴴ W v_i
    multiply(vectors, W.conjugate(), weighted)
    multiply(weighted, vectors, gram)
    seen = np.empty((count, len(W)), np.complex128)  # rows: R̂ W a_k
    multiply(weighted[:count], sample.conjugate(), seen)
    margin = np.inf
    for k in range(count):
        a, d, power = k, count + k, values[count + k]
        a_seen = d_seen = a_twice = d_twice = 0.0
        for m in range(len(W)):
            a_seen += (weighted[a, m].conjugate() * seen[k, m]).real
            d_seen += (weighted[d, m].conjugate() * seen[k, m]).real
            a_twice += (weighted[a, m].conjugate() * weighted[a, m]).real
            d_twice += (weighted[d, m].conjugate() * weighted[a, m]).real
        gradient[k], gradient[count + k] = 2 * power * (gram[a, d].real - d_seen), gram[a, a].real - a_seen
        fisher[noise, k], fisher[noise, count + k] = 2 * power * d_twice, a_twice
        for j in range(count):
            crossed = gram[count + j, a] * gram[d, j] + gram[j, a] * gram[d, count + j]
            fisher[k, j] = 2 * power * values[count + j] * crossed.real
            fisher[count + j, k] = 2 * power * (gram[j, a] * gram[d, j]).real
            fisher[count + k, count + j] = gram[a, j].real ** 2 + gram[a, j].imag ** 2
        share = min(power * gram[a, a].real, 1 - 1e-12)
        margin = min(margin, share / (1 - share) + math.log(1 - share))
    multiply(W, sample, scratch)
    gradient[noise] = fisher[noise, noise] = 0.0
    for m in range(len(W)):
        gradient[noise] += W[m, m].real
        for n in range(len(W)):
            gradient[noise] -= (scratch[m, n] * W[n, m]).real
            fisher[noise, noise] += W[m, n].real ** 2 + W[m, n].imag ** 2
    return margin
