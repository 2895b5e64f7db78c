"""The projections, proximal maps and norms that the solvers share.

x = (s, p) is one vector of 2N numbers. Group i is the pair (s_i, p_i), and its cone is |p_i| ≤ r s_i. With two
angles x = (s, p, q), and |q_i| ≤ r s_i too; only the exact solvers take that.
"""

import math

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.solvers.products import Matrix, adjoint, halves
from offgrid_cli.types import Real


@kernel
def project_onto_cone(s: float, p: float, r: float) -> tuple[float, float]:
    """Return the point of the cone |p| ≤ r s nearest to (s, p): itself, a point on the nearer edge, or the apex."""
    s_on_edge = max((s + r * abs(p)) * (1 / (1 + r * r)), 0.0)
    inside = abs(p) <= r * s
    nearest_s = s if inside else s_on_edge
    nearest_p = p if inside else math.copysign(r * s_on_edge, p)
    return nearest_s, nearest_p


@kernel
def project_onto_pyramid(s: float, p: float, q: float, r: float) -> tuple[float, float, float]:
    """Return the point of the pyramid |p| ≤ r s, |q| ≤ r s that is nearest to (s, p, q).

    It is the point itself, or lies on a face, on an edge or at the apex. Each offset that is too large raises s, so
    the case with the highest s is the right one. p and q are then clipped to ±r s.
    """
    on_a_face = (s + r * max(abs(p), abs(q))) * (1 / (1 + r * r))
    on_an_edge = (s + r * (abs(p) + abs(q))) * (1 / (1 + 2 * r * r))
    s = max(s, on_a_face, on_an_edge, 0.0)
    return s, math.copysign(min(abs(p), r * s), p), math.copysign(min(abs(q), r * s), q)


@kernel
def project_group(x: Real, i: int, width: int, r: float) -> tuple[float, float, float]:
    """Return group i of x, projected onto its cone of slope r, as (s, p, q).

    x holds `width` blocks of equal length: (s, p) for one angle, and then q is returned as zero; or (s, p, q) for two.
    """
    count = len(x) // width
    if width == 3:
        return project_onto_pyramid(x[i], x[count + i], x[2 * count + i], r)
    s, p = project_onto_cone(x[i], x[count + i], r)
    return s, p, 0.0


@kernel
def project_onto_ball(s: float, p: float, radius: float) -> tuple[float, float]:
    """Return the point nearest to (s, p) with a norm of at most `radius`, which must be positive."""
    scale = radius / max(math.sqrt(s * s + p * p), radius)
    return scale * s, scale * p


@kernel
def shrink_group(s: float, p: float, threshold: float) -> tuple[float, float]:
    """Return (s, p) shortened by `threshold`, down to zero. This is the proximal map of threshold · ‖(s, p)‖."""
    scale = 1 - threshold / max(math.sqrt(s * s + p * p), threshold)
    return scale * s, scale * p


@kernel
def project_onto_cones(x: Real, width: int, r: float) -> Real:
    """Return a copy of x with each group projected onto its cone of slope r. A group has `width` entries, 2 or 3."""
    projected = np.empty((width, len(x) // width))
    for i in range(len(x) // width):
        group = project_group(x, i, width, r)
        for part in range(width):
            projected[part, i] = group[part]
    return projected.ravel()


@summing_kernel
def triples_norm(x: Real) -> float:
    """Return ‖x‖₂,₁ for two angles: the sum of the norms of the groups (s_i, p_i, q_i) of x = (s, p, q)."""
    count = len(x) // 3
    total = 0.0
    for i in range(count):
        total += math.sqrt(x[i] ** 2 + x[count + i] ** 2 + x[2 * count + i] ** 2)
    return total


@summing_kernel
def group_norm(x: Real) -> float:
    """Return ‖x‖₂,₁ for one angle: the sum of the norms of the groups (s_i, p_i) of x = (s, p)."""
    s, p = halves(x)
    total = 0.0
    for i in range(len(s)):
        total += math.sqrt(s[i] * s[i] + p[i] * p[i])
    return total


@kernel
def strongest_group(G: Matrix, u: Real, r: float, correlation: Real) -> tuple[int, float]:
    """Return the index of the group that correlates most with the residual u, and the size of that correlation.

    The size is the norm of that group of Gᵀu, after projection onto its cone of slope r. The largest is the dual
    norm of the penalty: u is dual feasible when it is at most η. Gᵀu is left in `correlation`.
    """
    adjoint(G, u, correlation)
    squares = np.empty(len(correlation) // G.width)
    if G.width == 2:
        along_s, along_p = halves(correlation)
        for i in range(len(squares)):
            s, p = project_onto_cone(along_s[i], along_p[i], r)
            squares[i] = s * s + p * p
    else:
        along_s = correlation[: len(squares)]
        along_p, along_q = halves(correlation[len(squares) :])
        for i in range(len(squares)):
            s, p, q = project_onto_pyramid(along_s[i], along_p[i], along_q[i], r)
            squares[i] = s * s + p * p + q * q
    best = 0
    largest = 0.0
    for i in range(len(squares)):
        if squares[i] > largest:
            best = i
            largest = squares[i]
    return best, math.sqrt(largest)
