"""What the two Gaussian likelihoods share: the array's response, and one step of Fisher scoring.

A direction is a coordinate t: sin θ on a line, where θ itself is singular at endfire, and θ in radians
in a plane. `rates` is −2π times the positions: one column for a line, two for a plane.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.types import Complex, Real

HALVINGS = 12
CONVERGED, ITERATION_LIMIT, STALLED = range(3)


class Limits(NamedTuple):
    low: float
    high: float
    stride: float  # the most that a direction may move in one step


class Fit(NamedTuple):
    """A local maximum of the likelihood. `cost` is log det R + tr(R⁻¹ R̂)."""

    cost: float
    directions: Real
    powers: Real
    noise_power: float
    inverse: Complex  # R⁻¹
    margin: float  # the least that the cost would rise if a source were taken away and the rest kept
    steps: int
    ending: int


@kernel
def steer(rates: Real, directions: Real, out: Complex) -> None:
    """Rows 0 … K−1 of `out` get the steering vectors, and rows K … 2K−1 their derivatives."""
    count = len(out) // 2
    for k in range(count):
        t = directions[k]
        cos, sin = (math.cos(t), math.sin(t)) if rates.shape[1] == 2 else (0.0, 0.0)
        for m in range(len(rates)):
            if rates.shape[1] == 2:
                phase, slope = rates[m, 0] * cos + rates[m, 1] * sin, rates[m, 1] * cos - rates[m, 0] * sin
            else:
                phase, slope = rates[m, 0] * t, rates[m, 0]
            real, imag = math.cos(phase), math.sin(phase)
            out[k, m], out[count + k, m] = complex(real, imag), complex(-slope * imag, slope * real)


@kernel
def scoring_step(values: Real, gradient: Real, fisher: Real, count: int, limits: Limits, step: Real) -> float:
    """Write a descent step to `step`, and return the fall in cost that the full step promises.

    The first `count` values are directions; the rest are powers, which may fall by nine tenths at most.
    A value that would leave its range is damped until it stays inside, and the others adjust to that.
    """
    size = len(values)
    damping, factor = np.full(size, 1e-10), np.empty((size, size))
    promised = 0.0
    for attempt in range(12):
        _solve_damped(fisher, damping, gradient, factor, step)
        inside = True
        for i in range(size):
            if i < count:
                room = min(limits.stride, limits.high - values[i] if step[i] > 0 else values[i] - limits.low)
            else:
                room = 0.9 * values[i] if step[i] < 0 else np.inf
            if abs(step[i]) > room * (1 + 1e-9) + 1e-15 * (i < count):
                excess = abs(step[i]) / max(room, 1e-18)
                damping[i] = min(max(4 * damping[i], (1 + damping[i]) * (excess - 1), 1e-3), 1e30)
                step[i] = math.copysign(room, step[i])
                inside = False
        if inside or attempt == 11:
            for i in range(size):
                promised -= 0.5 * gradient[i] * step[i]
            break
    return promised


@kernel
def _solve_damped(fisher: Real, damping: Real, gradient: Real, factor: Real, step: Real) -> None:
    """Solve (F + diag(damping · F)) step = −gradient by Cholesky. A value without information stays put."""
    size = len(step)
    for i in range(size):
        pivot, total = fisher[i, i] * (1 + damping[i]), -gradient[i]
        for j in range(i):
            entry = fisher[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry * factor[j, j]  # the diagonal holds reciprocals
            pivot -= factor[i, j] ** 2
            total -= factor[i, j] * step[j]
        factor[i, i] = 1 / math.sqrt(pivot) if pivot > 0 else 0.0
        step[i] = total * factor[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            step[i] -= factor[j, i] * step[j]
        step[i] *= factor[i, i]
