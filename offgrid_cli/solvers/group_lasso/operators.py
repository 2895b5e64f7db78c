"""The projections, proximal maps and norms that the solvers share.

x = (s, p) is one vector of 2N numbers. Group i is the pair (s_i, p_i), and its cone is |p_i| ≤ r s_i. With two
angles x = (s, p, q), and |q_i| ≤ r s_i too; only the exact solvers take that.
"""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel, summing_kernel
from offgrid_cli.solvers.products import Matrix, adjoint, powers_and_offsets
from offgrid_cli.types import Real


@kernel
def project_onto_cone(s: float, p: float, r: float) -> tuple[float, float]:
    """Return the point of the cone |p| ≤ r s nearest to (s, p): itself, a point on the nearer edge, or the apex.

    s is a grid point's power, and p / s is the source's offset from that grid point. So the cone allows only powers
    that are not negative, and offsets of at most r.
    """
    s_on_edge = max((s + r * abs(p)) * (1 / (1 + r * r)), 0.0)
    inside = abs(p) <= r * s
    nearest_s = s if inside else s_on_edge
    nearest_p = p if inside else math.copysign(r * s_on_edge, p)
    return nearest_s, nearest_p


@kernel
def project_onto_pyramid(s: float, p: float, q: float, r: float) -> tuple[float, float, float]:
    """Return the point of the pyramid |p| ≤ r s, |q| ≤ r s that is nearest to (s, p, q).

    s is a grid point's power, and p / s and q / s are the source's offsets in two angles, which may be at most r. The
    nearest point is (s, p, q) itself, or lies on a face, on an edge or at the apex. Each offset that is too large
    raises s, so the candidate with the highest s is the right one. p and q are then clipped to ±r s.
    """
    on_a_face = (s + r * max(abs(p), abs(q))) * (1 / (1 + r * r))
    on_an_edge = (s + r * (abs(p) + abs(q))) * (1 / (1 + 2 * r * r))
    s = max(s, on_a_face, on_an_edge, 0.0)
    return s, math.copysign(min(abs(p), r * s), p), math.copysign(min(abs(q), r * s), q)


@kernel
def project_group(x: Real, i: int, width: int, r: float) -> tuple[float, float, float]:
    """Return grid point i's entries (s, p, q) of x, moved to the nearest point with |p| ≤ r s and |q| ≤ r s.

    x holds `width` blocks of equal length: the powers s, the offset terms p, and for two angles the offset terms q.
    With one angle, `width` is 2 and q is returned as zero.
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
    """Return the vector (s, p) with its length reduced by `threshold`, or zero if it is shorter than that.

    This is the step that makes a solution sparse. It is known as the proximal map of threshold · ‖(s, p)‖.
    """
    scale = 1 - threshold / max(math.sqrt(s * s + p * p), threshold)
    return scale * s, scale * p


@kernel
def project_onto_cones(x: Real, width: int, r: float) -> Real:
    """Return the point nearest to x at which no power is negative and no offset is larger than r.

    Each grid point has `width` entries in x: a power s, and an offset term p for each of one or two angles. They are
    moved to the nearest point of the cone |p| ≤ r s.
    """
    projected = np.empty((width, len(x) // width))
    for i in range(len(x) // width):
        group = project_group(x, i, width, r)
        for part in range(width):
            projected[part, i] = group[part]
    return projected.ravel()


@summing_kernel
def triples_norm(x: Real) -> float:
    """Return the sparsity penalty ‖x‖₂,₁ for two angles: the sum of ‖(s_i, p_i, q_i)‖ over the grid points i.

    x holds three blocks of equal length: the powers s, and the offset terms p and q.
    """
    count = len(x) // 3
    total = 0.0
    for i in range(count):
        total += math.sqrt(x[i] ** 2 + x[count + i] ** 2 + x[2 * count + i] ** 2)
    return total


@summing_kernel
def group_norm(x: Real) -> float:
    """Return the sparsity penalty ‖x‖₂,₁ for one angle: the sum of ‖(s_i, p_i)‖ over the grid points i.

    The first half of x holds the powers s, and the second half holds the offset terms p.
    """
    s, p = powers_and_offsets(x)
    total = 0.0
    for i in range(len(s)):
        total += math.sqrt(s[i] * s[i] + p[i] * p[i])
    return total


@kernel
def strongest_group(G: Matrix, u: Real, r: float, correlation: Real) -> tuple[int, float]:
    """Return the index of the grid point that correlates most with the residual u, and the size of that correlation.

    Gᵀu is written to `correlation`. It has a group of entries for each grid point: one for the power s, and one for
    each offset term p. Only the allowed part of a group counts, so the group is first projected onto the cone |p| ≤ r
    s. The size is the norm of that projection.

    The largest size is called the dual norm of u. If it exceeds the penalty's weight η, more power at that grid point
    would lower the group lasso's objective.
    """
    adjoint(G, u, correlation)
    squares = allowed_squares(correlation, G.width, r)
    best = 0
    largest = 0.0
    for i in range(len(squares)):
        if squares[i] > largest:
            best = i
            largest = squares[i]
    return best, math.sqrt(largest)


@inlined_kernel
def allowed_squares(correlation: Real, width: int, r: float) -> Real:
    """Return for each grid point the squared norm of its `width` entries of Gᵀu, after projection onto its cone."""
    squares = np.empty(len(correlation) // width)
    if width == 2:
        along_s, along_p = powers_and_offsets(correlation)
        for i in range(len(squares)):
            s, p = project_onto_cone(along_s[i], along_p[i], r)
            squares[i] = s * s + p * p
    else:
        along_s = correlation[: len(squares)]
        along_p, along_q = powers_and_offsets(correlation[len(squares) :])
        for i in range(len(squares)):
            s, p, q = project_onto_pyramid(along_s[i], along_p[i], along_q[i], r)
            squares[i] = s * s + p * p + q * q
    return squares
