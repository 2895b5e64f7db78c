"""Products with G and Gᵀ, where the solvers spend most of their time.

Their speed is set by how many bytes of G they read. On a line array B = D A diag(c) with a small D, so
one pass over A serves both halves of G. Rows go four at a time, to share each load of the vector.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.types import Real


class Matrix(NamedTuple):
    """G itself in `rows`; or, if `stretch` is not empty, G = [A, D A diag(c)]."""

    rows: Real  # G or A, with rows of zeros added up to a multiple of four
    turn: Real  # Dᵀ, with the same rows added
    stretch: Real  # c
    width: int  # of a group: a power, and an offset for each angle


def aligned_zeros(*shape: int) -> Real:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    buffer = np.zeros(size + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size].reshape(shape)


def pack(G: Real, factors: tuple[Real, Real] | None = None, width: int = 2) -> Matrix:
    """Lay G out for the products. `factors` is (D, c), where G has that form."""

    def padded(matrix: Real) -> Real:
        out = aligned_zeros(-(-len(matrix) // 4) * 4, matrix.shape[1])
        out[: len(matrix)] = matrix
        return out

    if factors is None:
        return Matrix(padded(G), np.zeros((0, 0)), np.zeros(0), width)
    turn, stretch = factors
    return Matrix(padded(G[:, : len(stretch)]), padded(turn.T), padded(stretch[None])[0], width)


@kernel
def halves(x: Real) -> tuple[Real, Real]:
    """Views of s and p."""
    return x[: len(x) // 2], x[len(x) // 2 :]


@summing_kernel
def dot(a: Real, b: Real) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel
def forward(G: Matrix, x: Real, out: Real) -> None:
    """out = G x."""
    if len(G.stretch):
        _factored_forward(G.rows, G.turn, G.stretch, x, out)
    else:
        dense_forward(G.rows, x, out)


@kernel
def adjoint(G: Matrix, e: Real, out: Real) -> None:
    """out = Gᵀ e."""
    if len(G.stretch):
        _factored_adjoint(G.rows, G.turn, G.stretch, e, out)
    else:
        dense_adjoint(G.rows, e, out)


@kernel
def misfit(G: Matrix, y: Real, x: Real, out: Real) -> None:
    """out = G x − y."""
    forward(G, x, out)
    for row in range(len(y)):
        out[row] -= y[row]


@summing_kernel
def dense_forward(rows: Real, x: Real, out: Real) -> None:
    for block in range(len(rows) // 4):
        first = 4 * block
        a = b = c = d = 0.0
        for j in range(len(x)):
            a += rows[first, j] * x[j]
            b += rows[first + 1, j] * x[j]
            c += rows[first + 2, j] * x[j]
            d += rows[first + 3, j] * x[j]
        sums = (a, b, c, d)
        for offset in range(min(4, len(out) - first)):
            out[first + offset] = sums[offset]


@kernel
def dense_adjoint(rows: Real, e: Real, out: Real) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for block in range(len(rows) // 4):
        first = 4 * block
        a, b, c, d = _four(e, first)
        for j in range(len(out)):
            out[j] = (
                out[j] + a * rows[first, j] + b * rows[first + 1, j] + c * rows[first + 2, j] + d * rows[first + 3, j]
            )


@summing_kernel
def _factored_forward(A: Real, turn: Real, stretch: Real, x: Real, out: Real) -> None:
    s, p = halves(x)
    for row in range(len(out)):
        out[row] = 0.0
    for block in range(len(A) // 4):
        first = 4 * block
        s0 = s1 = s2 = s3 = p0 = p1 = p2 = p3 = 0.0
        for i in range(len(s)):
            a0, a1, a2, a3 = A[first, i], A[first + 1, i], A[first + 2, i], A[first + 3, i]
            stretched = stretch[i] * p[i]
            s0, s1, s2, s3 = s0 + a0 * s[i], s1 + a1 * s[i], s2 + a2 * s[i], s3 + a3 * s[i]
            p0, p1, p2, p3 = (
                p0 + a0 * stretched,
                p1 + a1 * stretched,
                p2 + a2 * stretched,
                p3 + a3 * stretched,
            )
        for row in range(len(out)):
            out[row] += (
                p0 * turn[first, row]
                + p1 * turn[first + 1, row]
                + p2 * turn[first + 2, row]
                + p3 * turn[first + 3, row]
            )
        sums = (s0, s1, s2, s3)
        for offset in range(min(4, len(out) - first)):
            out[first + offset] += sums[offset]


@summing_kernel
def _factored_adjoint(A: Real, turn: Real, stretch: Real, e: Real, out: Real) -> None:
    s, p = halves(out)
    for j in range(len(out)):
        out[j] = 0.0
    for block in range(len(A) // 4):
        first = 4 * block
        s0, s1, s2, s3 = _four(e, first)
        p0 = p1 = p2 = p3 = 0.0
        for row in range(len(e)):
            p0, p1 = p0 + turn[first, row] * e[row], p1 + turn[first + 1, row] * e[row]
            p2, p3 = p2 + turn[first + 2, row] * e[row], p3 + turn[first + 3, row] * e[row]
        for i in range(len(s)):
            a0, a1, a2, a3 = A[first, i], A[first + 1, i], A[first + 2, i], A[first + 3, i]
            s[i] += s0 * a0 + s1 * a1 + s2 * a2 + s3 * a3
            p[i] += stretch[i] * (p0 * a0 + p1 * a1 + p2 * a2 + p3 * a3)


@kernel
def _four(e: Real, first: int) -> tuple[float, float, float, float]:
    left = len(e) - first
    return (
        e[first],
        e[first + 1] if left > 1 else 0.0,
        e[first + 2] if left > 2 else 0.0,
        e[first + 3] if left > 3 else 0.0,
    )
