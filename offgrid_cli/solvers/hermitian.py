"""Products and inverses, by plain loops where a call to BLAS or LAPACK would cost more than the arithmetic."""

import math

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.types import Complex, Real

SMALL_PRODUCT = 400  # multiplications
SMALL_INVERSE = 24  # rows


@kernel
def invert(matrix: Complex, out: Complex) -> float:
    """Write the inverse to `out` and return the log-determinant, which is NaN unless `matrix` is definite.

    Only the lower triangle of `matrix` is read, and it is overwritten by the inverse Cholesky factor.
    """
    size, log_determinant = len(matrix), 0.0
    for i in range(size):
        pivot = matrix[i, i].real
        for j in range(i):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k].conjugate()
            total *= matrix[j, j].real  # the diagonal holds reciprocals
            matrix[i, j] = total
            pivot -= total.real**2 + total.imag**2
        if not pivot > 0:
            return math.nan
        matrix[i, i] = 1 / math.sqrt(pivot)
        log_determinant += math.log(pivot)
    for i in range(size):
        for j in range(i):
            total = 0j
            for k in range(j, i):
                total -= matrix[i, k] * matrix[k, j]
            matrix[i, j] = total * matrix[i, i].real
    for i in range(size):
        for j in range(i + 1):
            total = 0j
            for k in range(i, size):
                total += matrix[k, i].conjugate() * matrix[k, j]
            out[i, j], out[j, i] = total, total.conjugate()
    return log_determinant


@kernel
def multiply(left: Complex, right: Complex, out: Complex) -> None:
    """out = left rightᴴ, which reads both along their rows."""
    for i in range(len(left)):
        for j in range(len(right)):
            real = imag = 0.0
            for k in range(left.shape[1]):
                a, b = left[i, k], right[j, k]
                real += a.real * b.real + a.imag * b.imag
                imag += a.imag * b.real - a.real * b.imag
            out[i, j] = complex(real, imag)


@kernel
def product(left: Complex, right: Complex) -> Complex:
    """left rightᴴ, which reads both along their rows. Only the larger ones are worth a call to BLAS."""
    if left.size * len(right) > SMALL_PRODUCT:
        out: Complex = np.dot(left.conjugate(), right.T)
        for i in range(len(left)):
            for j in range(len(right)):
                out[i, j] = out[i, j].conjugate()
        return out
    out = np.empty((len(left), len(right)), np.complex128)
    multiply(left, right, out)
    return out


@kernel
def trace(matrix: Complex | Real) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i].real
    return total


@kernel
def inverse(matrix: Complex) -> Complex:
    """Of a definite matrix, which it may overwrite; NaN if it is not one."""
    if len(matrix) > SMALL_INVERSE and math.isfinite(trace(matrix)):
        general: Complex = np.linalg.inv(matrix).copy()
        return general
    out: Complex = np.empty_like(matrix)
    if math.isnan(invert(matrix, out)):
        out[:] = math.nan
    return out
