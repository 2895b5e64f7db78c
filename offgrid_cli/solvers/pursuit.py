"""NOMP's cyclic refinement: each source in turn takes a Newton step on what the others leave."""

import math

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.hermitian import inverse
from offgrid_cli.types import Complex, Real


@kernel
def _respond(xy: Real, angle: float) -> Complex:
    """Rows of a and its first two derivatives per radian, conjugated."""
    out, cos, sin = np.empty((3, len(xy)), np.complex128), math.cos(angle), math.sin(angle)
    for m in range(len(xy)):
        phase, slope = 2 * np.pi * (xy[m, 0] * cos + xy[m, 1] * sin), 2 * np.pi * (xy[m, 1] * cos - xy[m, 0] * sin)
        out[0, m] = complex(math.cos(phase), math.sin(phase))
        out[1, m], out[2, m] = 1j * slope * out[0, m], complex(-slope * slope, -phase) * out[0, m]
    return out


@kernel
def refine(xy: Real, data: Complex, angles: Real, limits: Real, rounds: int, tol: float) -> tuple[Complex, int, float]:
    """Moves the angles, in radians, in place. `limits` are the lowest, the highest and the longest step.

    Returns the residual of the least-squares fit, the rounds, and the last one's largest move.
    """
    size, count = len(xy), len(angles)
    adjoint, done, change = np.empty((count, size), np.complex128), 0, np.inf
    while True:
        for k in range(count):
            adjoint[k] = _respond(xy, angles[k])[0]
        steering = adjoint.conjugate().T
        gram = np.dot(adjoint, steering)
        for k in range(count):
            gram[k, k] += 1e-12 * size
        gains = np.dot(inverse(gram), np.dot(adjoint, data))
        residual = data - np.dot(steering, gains)
        if done == rounds or not change >= tol:
            return residual, done, change
        done, change = done + 1, 0.0
        for k in range(count):
            _add(residual, adjoint[k], gains[k], 1.0)
            seen, slope, curvature = np.dot(_respond(xy, angles[k]), residual), 0.0, 0.0
            for t in range(seen.shape[1]):
                slope += (seen[1, t] * seen[0, t].conjugate()).real
                curvature += (seen[2, t] * seen[0, t].conjugate()).real + abs(seen[1, t]) ** 2
            step = min(max(-slope / curvature, -limits[2]), limits[2]) if curvature < 0 else 0.0
            moved = min(max(angles[k] + step, limits[0]), limits[1])
            change, angles[k] = max(change, abs(moved - angles[k])), moved
            response = _respond(xy, moved)
            _add(residual, response[0], np.dot(response, residual)[0], -1 / size)


@kernel
def _add(residual: Complex, conjugate: Complex, gains: Complex, factor: float) -> None:
    for m in range(len(residual)):
        for t in range(len(gains)):
            residual[m, t] += factor * conjugate[m].conjugate() * gains[t]
