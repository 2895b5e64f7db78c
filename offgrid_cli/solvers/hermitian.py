"""Small positive definite matrices, where a call to LAPACK would cost more than the arithmetic."""

import math

from offgrid_cli.compiled import kernel
from offgrid_cli.types import Complex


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
def trace(matrix: Complex) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i].real
    return total
