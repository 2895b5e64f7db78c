"""Products with G and Gᵀ, where the solvers spend most of their time.

G = [A, B] is the dictionary: A has a column for each grid point, and B has their derivatives. x = (s, p) holds the
weights of A's columns, then those of B's.

The products' speed is set by how many bytes of G they read. On a line array B = D A diag(c) with a small D, so
one pass over A serves both halves of G. Rows go four at a time, to share each load of the vector.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel, summing_kernel
from offgrid_cli.types import Real

CACHE_LINE_BYTES = 64  # on x86 and most ARM processors
FLOAT_BYTES = 8


class Matrix(NamedTuple):
    """The dictionary G, laid out for `forward` and `adjoint`.

    If `scales` is empty, `rows` is G itself. Otherwise G is kept as the factors of [A, D A diag(c)].
    """

    rows: Real  # G or A, with rows of zeros added up to a multiple of four
    D_transposed: Real  # with the same rows added
    scales: Real  # c
    width: int  # the number of unknowns at a grid point: a power, and an offset for each angle


def aligned_zeros(*shape: int) -> Real:
    """Return an array of zeros whose memory starts at the beginning of a processor cache line.

    The processor loads several numbers at once, and such a load is slower if it crosses from one line to the next.
    """
    size = math.prod(shape)
    buffer = np.zeros(size + CACHE_LINE_BYTES // FLOAT_BYTES)
    bytes_to_next_line = -buffer.ctypes.data % CACHE_LINE_BYTES
    start = bytes_to_next_line // FLOAT_BYTES
    return buffer[start : start + size].reshape(shape)


def pack(G: Real, factors: tuple[Real, Real] | None = None, width: int = 2) -> Matrix:
    """Return the dictionary G in the memory layout that the fast products `forward` and `adjoint` need.

    `width` is the number of unknowns at each grid point. On a line array, the second half of G follows from the first
    half A, as G = [A, D A diag(c)]. Pass (D, c) as `factors` in that case. Only A is then kept, which halves the memory
    that a product reads.
    """
    if factors is None:
        return Matrix(_padded(G), np.zeros((0, 0)), np.zeros(0), width)
    D, scales = factors
    A = G[:, : len(scales)]
    aligned_scales = aligned_zeros(len(scales))
    aligned_scales[:] = scales
    return Matrix(_padded(A), _padded(D.T), aligned_scales, width)


def _padded(matrix: Real) -> Real:
    """Return a copy of `matrix` that starts on a cache line, with rows of zeros added up to a multiple of four.

    The products take four rows at a time, and the added rows complete the last four.
    """
    rows, columns = matrix.shape
    out = aligned_zeros(4 * math.ceil(rows / 4), columns)
    out[:rows] = matrix
    return out


@kernel
def powers_and_offsets(x: Real) -> tuple[Real, Real]:
    """Return views of the first and the second half of x.

    The solvers store x as (s, p): first the power s of every grid point, and then every offset term p, which is the
    power times the source's offset from the grid point.
    """
    return x[: len(x) // 2], x[len(x) // 2 :]


@summing_kernel
def dot(a: Real, b: Real) -> float:
    """Return the inner product of two real vectors."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel
def forward(G: Matrix, x: Real, out: Real) -> None:
    """Write the product G x to `out`.

    G has `scales` only if it is stored as factors (see `pack`).
    """
    if len(G.scales) > 0:
        _factored_forward(G.rows, G.D_transposed, G.scales, x, out)
    else:
        dense_forward(G.rows, x, out)


@kernel
def adjoint(G: Matrix, e: Real, out: Real) -> None:
    """Write the product Gᵀ e to `out`.

    G has `scales` only if it is stored as factors (see `pack`).
    """
    if len(G.scales) > 0:
        _factored_adjoint(G.rows, G.D_transposed, G.scales, e, out)
    else:
        dense_adjoint(G.rows, e, out)


@kernel
def misfit(G: Matrix, y: Real, x: Real, out: Real) -> None:
    """Write G x − y, the error of the fit x to the data y, to `out`."""
    forward(G, x, out)
    for row in range(len(y)):
        out[row] -= y[row]


@summing_kernel
def dense_forward(rows: Real, x: Real, out: Real) -> None:
    """Write the product `rows` · x to `out`, taking four rows at a time to share each load of x.

    `rows` is padded with rows of zeros to a multiple of four, and `out` is not.
    """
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
    """Write the product `rows`ᵀ · e to `out`, taking four rows at a time to share each pass over `out`.

    `rows` is padded with rows of zeros to a multiple of four, and e is not.
    """
    for j in range(len(out)):
        out[j] = 0.0
    for block in range(len(rows) // 4):
        first = 4 * block
        a, b, c, d = _four_entries(e, first)
        for j in range(len(out)):
            out[j] = (
                out[j] + a * rows[first, j] + b * rows[first + 1, j] + c * rows[first + 2, j] + d * rows[first + 3, j]
            )


@summing_kernel
def _factored_forward(A: Real, D_transposed: Real, scales: Real, x: Real, out: Real) -> None:
    """Write G x to `out`, for G = [A, D A diag(scales)] and x = (s, p), reading A only once.

    The product is A s + D A diag(scales) p. A's rows go four at a time. s0 to s3 are those four entries of A s, and p0
    to p3 those of A diag(scales) p. A and `D_transposed` are padded with rows of zeros to a multiple of four, and `out`
    is not.
    """
    s, p = powers_and_offsets(x)
    for row in range(len(out)):
        out[row] = 0.0
    for block in range(len(A) // 4):
        first = 4 * block
        s0 = s1 = s2 = s3 = p0 = p1 = p2 = p3 = 0.0
        for i in range(len(s)):
            a0, a1, a2, a3 = A[first, i], A[first + 1, i], A[first + 2, i], A[first + 3, i]
            scaled_p = scales[i] * p[i]
            s0 += a0 * s[i]
            s1 += a1 * s[i]
            s2 += a2 * s[i]
            s3 += a3 * s[i]
            p0 += a0 * scaled_p
            p1 += a1 * scaled_p
            p2 += a2 * scaled_p
            p3 += a3 * scaled_p
        for row in range(len(out)):
            out[row] += (
                p0 * D_transposed[first, row]
                + p1 * D_transposed[first + 1, row]
                + p2 * D_transposed[first + 2, row]
                + p3 * D_transposed[first + 3, row]
            )
        sums = (s0, s1, s2, s3)
        for offset in range(min(4, len(out) - first)):
            out[first + offset] += sums[offset]


@summing_kernel
def _factored_adjoint(A: Real, D_transposed: Real, scales: Real, e: Real, out: Real) -> None:
    """Write Gᵀe to `out`, for G = [A, D A diag(scales)], reading A only once.

    The first half of the product is Aᵀe, and the second half is diag(scales) AᵀDᵀe. A's rows go four at a time. s0 to
    s3 are the matching four entries of e, and p0 to p3 those of Dᵀe. A and `D_transposed` are padded with rows of zeros
    to a multiple of four, and e is not.
    """
    s, p = powers_and_offsets(out)
    for j in range(len(out)):
        out[j] = 0.0
    for block in range(len(A) // 4):
        first = 4 * block
        s0, s1, s2, s3 = _four_entries(e, first)
        p0 = p1 = p2 = p3 = 0.0
        for row in range(len(e)):
            p0 += D_transposed[first, row] * e[row]
            p1 += D_transposed[first + 1, row] * e[row]
            p2 += D_transposed[first + 2, row] * e[row]
            p3 += D_transposed[first + 3, row] * e[row]
        for i in range(len(s)):
            a0, a1, a2, a3 = A[first, i], A[first + 1, i], A[first + 2, i], A[first + 3, i]
            s[i] += s0 * a0 + s1 * a1 + s2 * a2 + s3 * a3
            p[i] += scales[i] * (p0 * a0 + p1 * a1 + p2 * a2 + p3 * a3)


@kernel
def _four_entries(e: Real, first: int) -> tuple[float, float, float, float]:
    """Return the four entries of e from index `first`, with zeros for those past its end."""
    remaining = len(e) - first
    return (
        e[first],
        e[first + 1] if remaining > 1 else 0.0,
        e[first + 2] if remaining > 2 else 0.0,
        e[first + 3] if remaining > 3 else 0.0,
    )
