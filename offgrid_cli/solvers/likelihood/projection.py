"""The step that both source models share: a basis for the span of the steering vectors, and R̂ in that basis.

Vectors are stored as rows. A has the K steering vectors, and D has their derivatives.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel, summing_kernel
from offgrid_cli.solvers.hermitian import product
from offgrid_cli.solvers.likelihood.samples import filtered_by
from offgrid_cli.types import Complex, Real

# A steering vector with less than this share of its energy outside the span of the others counts as one of them.
# Closer than that, too few digits are left to tell the directions apart.
COINCIDENT = 1e-10
MOST_ENTRIES_OF_LOOPS = 256  # of the steering vectors; with more, matrix products are quicker
NEARLY_ZERO = 1e-300  # a floor that keeps a logarithm or a reciprocal finite


class Projection(NamedTuple):
    """The small matrices that `project` returns. Here v_i is row i of its new vectors, and q_i = v_i for i < K.

    There are K sources with P coordinates each, and so KP derivatives. A has the steering vectors, R̂ is the sample
    covariance, and Λ is the diagonal matrix that `project` takes as `ridge`.
    """

    coefficients: Complex  # X, (K + KP) × K: entry [i, k] is the weight of the steering vector a_k in v_i
    sample_products: Complex  # K × (K + KP): entry [i, j] is v_jᴴ R̂ q_i
    derivative_products: Complex  # KP × KP: inner products of the new derivatives, their rows of Λ^½ X included
    log_determinant: float  # log det(Λ + AᴴA); infinite if two directions coincide and Λ = 0


@summing_kernel
def project(sample: Complex, ridge: Real, vectors: Complex, filtered_basis: Complex) -> Projection:
    """Turn the steering vectors A into a basis Q = A X, remove Q from their derivatives D, and return their products.

    For K sources, `vectors` has the K steering vectors as rows, followed by the derivatives. It is overwritten with the
    vectors of Q, followed by those of (I − QQᴴ) D. `sample` is the sample covariance R̂, transposed. The K rows of
    `filtered_basis` are overwritten with the vectors of R̂ Q.

    `ridge` is the diagonal of a matrix Λ, and X is chosen so that Xᴴ (Λ + AᴴA) X = I. For uncorrelated sources, `ridge`
    is the noise power divided by each source's power. For correlated sources it is zero, and Q is orthonormal.
    """
    count, size = filtered_basis.shape  # sources, sensors
    coefficients, log_determinant = orthogonalise(vectors, ridge)
    basis, derivatives = vectors[:count], vectors[count:]
    filtered = filtered_by(sample, basis)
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
def orthogonalise(vectors: Complex, ridge: Real) -> tuple[Complex, float]:
    """Make the steering vectors orthonormal by Gram-Schmidt, and remove each result from their derivatives as well.

    `vectors` has a row for each steering vector (the columns of A), then one for each derivative. It is changed in
    place. `ridge` is the diagonal of a matrix Λ. Inner products are taken as if Λ^½ were stacked below A, and zeros
    below the derivatives. Forming AᴴA instead would lose twice as many digits for close directions.

    Returns `coefficients`, whose entry [i, k] is the weight of steering vector k in the new row i, and log
    det(Λ + AᴴA). The latter is set to +∞ to signal that two directions coincide while Λ = 0.
    """
    rows, size = vectors.shape
    count = len(ridge)
    coefficients = np.zeros((rows, count), np.complex128)
    log_determinant = 0.0
    looped_rows = rows if size * count <= MOST_ENTRIES_OF_LOOPS else count
    for j in range(count):
        coefficients[j, j] = 1
        for i in range(j, looped_rows):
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
    if looped_rows < rows:
        _remove_basis(vectors, coefficients)
    return coefficients, log_determinant


@kernel
def _remove_basis(vectors: Complex, coefficients: Complex) -> None:
    """Take the finished basis out of all the derivatives at once, by matrix products. See `orthogonalise`."""
    rows, count = coefficients.shape
    inner_products = product(vectors[count:], vectors[:count])
    inside = np.dot(inner_products, vectors[:count])
    weights = np.dot(inner_products, coefficients[:count])
    for i in range(rows - count):
        for m in range(vectors.shape[1]):
            vectors[count + i, m] -= inside[i, m]
        for k in range(count):
            coefficients[count + i, k] = -weights[i, k]
