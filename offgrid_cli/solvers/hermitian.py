"""Products and inverses, by plain loops where a call to BLAS or LAPACK would cost more than the arithmetic."""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.types import Complex, Real

# Up to these sizes the plain loops are used. Each trades the fixed cost of a library call against its faster
# arithmetic, so the best value depends on the machine. Changing one changes the rounding of results.
SMALL_PRODUCT = 400  # multiplications in a matrix product
SMALL_INVERSE = 24  # rows of a matrix to invert


@kernel
def invert(matrix: Complex | Real, out: Complex | Real) -> float:
    """Write the inverse of a Hermitian `matrix` to `out`, and return the logarithm of its determinant.

    If `matrix` is not positive definite, NaN is returned and `out` is not written. Only the lower triangle of `matrix`
    is read. That triangle is overwritten by the inverse of the Cholesky factor L.
    """
    size = len(matrix)
    log_determinant = _invert_cholesky_factor(matrix)
    if math.isnan(log_determinant):
        return log_determinant
    # The inverse is L⁻ᴴ L⁻¹.
    for i in range(size):
        for j in range(i + 1):
            total = matrix.dtype.type(0)
            for k in range(i, size):
                total += matrix[k, i].conjugate() * matrix[k, j]
            out[i, j] = total
            out[j, i] = total.conjugate()
    return log_determinant


@kernel
def make_whitener(matrix: Complex | Real) -> float:
    """Overwrite a Hermitian `matrix` = L Lᴴ with L⁻¹, which whitens it, and return the logarithm of its determinant.

    If `matrix` is not positive definite, NaN is returned.
    """
    log_determinant = _invert_cholesky_factor(matrix)
    for i in range(len(matrix)):
        for j in range(i + 1, len(matrix)):
            matrix[i, j] = 0
    return log_determinant


@inlined_kernel
def _invert_cholesky_factor(matrix: Complex | Real) -> float:
    """Overwrite the lower triangle of `matrix` = L Lᴴ with L⁻¹. Return log det `matrix`, or NaN if L does not exist."""
    size = len(matrix)
    log_determinant = 0.0
    # Factorise matrix = L Lᴴ. L is stored in `matrix`, with 1 / L[i, i] on the diagonal in place of L[i, i].
    for i in range(size):
        pivot = matrix[i, i].real
        for j in range(i):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k].conjugate()
            total *= matrix[j, j].real
            matrix[i, j] = total
            pivot -= total.real**2 + total.imag**2
        if not pivot > 0:
            return math.nan
        matrix[i, i] = 1 / math.sqrt(pivot)
        log_determinant += math.log(pivot)
    # Replace L by L⁻¹.
    for i in range(size):
        for j in range(i):
            total = matrix.dtype.type(0)
            for k in range(j, i):
                total -= matrix[i, k] * matrix[k, j]
            matrix[i, j] = total * matrix[i, i].real
    return log_determinant


@kernel
def multiply(left: Complex, right: Complex, out: Complex) -> None:
    """Write left · rightᴴ to `out`, by plain loops. That form reads both matrices along their rows, which is quick."""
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
    """Return left · rightᴴ: by BLAS for large matrices, and by plain loops for those too small to repay the call."""
    if left.size * len(right) > SMALL_PRODUCT:
        # left · rightᴴ is the conjugate of conj(left) · rightᵀ.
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
    """Return the real part of a square matrix's trace."""
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i].real
    return total


@kernel
def inverse(matrix: Complex) -> Complex:
    """Return the inverse of a Hermitian positive definite `matrix`, which may be overwritten.

    A small matrix is inverted by plain loops, and the result is all NaN if it is not positive definite. A large matrix
    goes to LAPACK, which does not check for definiteness, and which raises an error if the matrix is singular.
    """
    # `np.linalg.inv` also raises on NaN or infinity. A matrix with those in its trace goes to the loops, which do not.
    if len(matrix) > SMALL_INVERSE and math.isfinite(trace(matrix)):
        by_lapack: Complex = np.linalg.inv(matrix).copy()  # the copy is in row order
        return by_lapack
    out: Complex = np.empty_like(matrix)
    if math.isnan(invert(matrix, out)):
        out[:] = math.nan
    return out
