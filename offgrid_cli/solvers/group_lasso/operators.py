"""The steps that the solvers share.

x = (s, p) is one vector of 2N numbers. Group i is the pair (s_i, p_i), and its cone is |p_i| ≤ r s_i.
"""

import math

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.products import Matrix, adjoint, halves
from offgrid_cli.types import Real


@kernel
def project_onto_cone(s: float, p: float, r: float) -> tuple[float, float]:
    """The point of the cone nearest to (s, p): itself, or its foot on the nearer edge, or the apex."""
    foot = max((s + r * abs(p)) * (1 / (1 + r * r)), 0.0)
    inside = abs(p) <= r * s
    return (s if inside else foot), (p if inside else math.copysign(r * foot, p))


@kernel
def project_onto_ball(s: float, p: float, radius: float) -> tuple[float, float]:
    """The point nearest to (s, p) with a norm of at most `radius`, which must be positive."""
    scale = radius / max(math.sqrt(s * s + p * p), radius)
    return scale * s, scale * p


@kernel
def shrink_group(s: float, p: float, threshold: float) -> tuple[float, float]:
    """The proximal map of threshold · ‖(s, p)‖: shorten the pair by `threshold`, down to zero."""
    scale = 1 - threshold / max(math.sqrt(s * s + p * p), threshold)
    return scale * s, scale * p


@kernel
def project_onto_cones(x: Real, r: float) -> Real:
    projected = np.empty_like(x)
    count = len(x) // 2
    for i in range(count):
        projected[i], projected[count + i] = project_onto_cone(x[i], x[count + i], r)
    return projected


@summing_kernel
def group_norm(x: Real) -> float:
    """‖x‖₂,₁, the sum of the groups' norms."""
    s, p = halves(x)
    total = 0.0
    for i in range(len(s)):
        total += math.sqrt(s[i] * s[i] + p[i] * p[i])
    return total


@kernel
def strongest_group(G: Matrix, u: Real, r: float, correlation: Real) -> tuple[int, float]:
    """The group with the largest ‖Proj(Gᵀu)_i‖, and that norm. Gᵀu is left in `correlation`.

    The norm is the dual norm of the penalty on the cones: u is dual feasible when it is at most η.
    """
    adjoint(G, u, correlation)
    along_s, along_p = halves(correlation)
    squares = np.empty(len(along_s))
    for i in range(len(squares)):
        s, p = project_onto_cone(along_s[i], along_p[i], r)
        squares[i] = s * s + p * p
    best, largest = 0, 0.0
    for i in range(len(squares)):
        if squares[i] > largest:
            best, largest = i, squares[i]
    return best, math.sqrt(largest)
