"""The step that both source models share: a basis for the span of the steering vectors, and R̂ in that basis.

Vectors are stored as rows. A has the K steering vectors, and D has their derivatives.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, summing_kernel
from offgrid_cli.solvers.hermitian import product
from offgrid_cli.types import Complex, Real

# A steering vector with less than this share of its energy outside the span of the others counts as one of them.
# Closer than that, too few digits are left to tell the directions apart.
COINCIDENT = 1e-10
NEARLY_ZERO = 1e-300  # a floor that keeps a logarithm or a reciprocal finite


class Projection(NamedTuple):
    """The small matrices that `project` returns. Here v_i is row i of its new vectors, and q_i = v_i for i < K."""

    coefficients: Complex  # X, (K + KP) × K: entry [i, k] is the weight of the steering vector a_k in v_i
    sample_products: Complex  # K × (K + KP): entry [i, j] is v_jᴴ R̂ q_i
    derivative_products: Complex  # KP × KP: inner products of the new derivatives, their rows of Λ^½ X included
    log_determinant: float  # log det(Λ + AᴴA); infinite if two directions coincide and Λ = 0


@summing_kernel
def project(sample: Complex, ridge: Real, vectors: Complex, filtered_basis: Complex) -> Projection:
    """Turn the steering vectors A into a basis Q = A X, and take that basis out of their derivatives D.

    `vectors` comes in as the rows of A over those of D, and leaves as Q over (I − QQᴴ) D. `filtered_basis`, K × M,
    gets R̂ Q. `sample` is R̂ transposed. `ridge` is the diagonal of Λ; if it is zero, Q is orthonormal.
    """
    count, size = filtered_basis.shape
    coefficients, log_determinant = _orthogonalise(vectors, ridge)
    basis, derivatives = vectors[:count], vectors[count:]
    filtered = product(basis, sample)
    for k in range(count):
        for m in range(size):
            filtered_basis[k, m] = filtered[k, m]
    derivative_products = product(derivatives, derivatives)
    for i in range(len(derivatives)):
        for j in range(i, len(derivatives)):
            if ridge[0] > 0:
                for k in range(count):
                    derivative_products[i, j] += (
                        ridge[k] * coefficients[count + i, k] * coefficients[count + j, k].conjugate()
                    )
    return Projection(coefficients, product(filtered_basis, vectors), derivative_products, log_determinant)


@inlined_kernel
def _orthogonalise(vectors: Complex, ridge: Real) -> tuple[Complex, float]:
    """Run Gram-Schmidt in place on the columns of [A; Λ^½], and take each result out of [D; 0] as well.

    `vectors` has the rows of A over those of D, and `ridge` is the diagonal of Λ. Returns the weight of each steering
    vector in each new row, and log det(Λ + AᴴA). Forming AᴴA would lose twice as many digits for close directions.
    """
    rows, size = vectors.shape
    count = len(ridge)
    coefficients = np.zeros((rows, count), np.complex128)
    log_determinant = 0.0
    for j in range(count):
        coefficients[j, j] = 1
        for i in range(j, rows):
            inner_product = 0j
            for m in range(size):
                inner_product += vectors[j, m].conjugate() * vectors[i, m]
            for k in range(j + 1):
                inner_product += ridge[k] * coefficients[j, k].conjugate() * coefficients[i, k]
            if i == j:  # scale row j to unit length
                squared_norm = max(inner_product.real, NEARLY_ZERO)
                if ridge[j] > 0 or squared_norm > COINCIDENT * size:
                    log_determinant += math.log(squared_norm)
                else:
                    log_determinant = np.inf
                scale = 1 / math.sqrt(squared_norm)
                for m in range(size):
                    vectors[j, m] *= scale
                for k in range(j + 1):
                    coefficients[j, k] *= scale
            else:  # take row j out of row i
                for m in range(size):
                    vectors[i, m] -= inner_product * vectors[j, m]
                for k in range(j + 1):
                    coefficients[i, k] -= inner_product * coefficients[j, k]
    return coefficients, log_determinant
