"""The paper's fit with the weights V = R̃^(−1/2): ‖V (R̂ − R(x)) V‖ in place of ‖R̂ − R(x)‖.

R(x) lies in the span of the lags' basis E_l (see `Lags`). With W = V² and the Gram
matrix Γ_lm = tr(W E_l W E_m) = (CᵀC)_lm, the weighted fit is an ordinary one of C⁻ᵀ tr(W R̂ W E_l) by C G.
W is a multiple of I less a matrix of rank K, so Γ costs no product of two M × M matrices.
"""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.model.lags import Lags, count_coordinates, fold
from offgrid_cli.types import Complex, Real

# Added to Γ's diagonal for each of its rows, relative to its largest term. It is a few machine epsilons, so that
# rounding cannot make the Cholesky factorisation fail.
DIAGONAL_LOADING = 1e-15


@kernel
def whiten(
    lags: Lags, basis: Real, atoms: Real, weighted: Complex, modes: Complex, weights: Real, floor_weight: float
) -> tuple[Real, Real]:
    """Turn a covariance fit that is weighted by a matrix W into ordinary least squares, and return its G and y.

    The weighted fit minimises ‖W^½ (R̂ − R) W^½‖, for the sample covariance R̂ and its model R. W has the eigenvalues
    `weights` along the rows of `modes`, and the larger `floor_weight` in all other directions. `weighted` is W R̂ W.

    A covariance is stored as real coordinates over the lags (the differences between sensor positions), in a basis of
    matrices E_l. If `basis` is not empty, it converts those coordinates to the ones that the unweighted dictionary
    `atoms` uses. The first coordinate belongs to the identity matrix, so dropping the first row of G and y projects the
    identity out.
    """
    one_sided, two_sided = _low_rank_products(lags, modes, weights, floor_weight)
    y = np.empty(len(one_sided))
    fold(lags, weighted, y)
    if basis.size > 0:
        one_sided = np.dot(basis, one_sided)
        two_sided = np.dot(basis, two_sided)
        y = np.dot(basis, y)

    # With W = floor_weight I − U Uᴴ, tr(W E_l W E_m) has a term with U Uᴴ twice, one with it once, and one without.
    gram = np.dot(two_sided, two_sided.T)
    cross_term = np.dot(one_sided, one_sided.T)
    for i in range(len(y)):
        for j in range(len(y)):
            gram[i, j] -= 2 * floor_weight * cross_term[i, j]
        gram[i, i] += floor_weight**2 * (1 + DIAGONAL_LOADING * len(y))

    lower = np.linalg.cholesky(gram)
    for i in range(len(y)):  # y ← lower⁻¹ y, by forward substitution
        for j in range(i):
            y[i] -= lower[i, j] * y[j]
        y[i] /= lower[i, i]
    return np.dot(lower.T, atoms), y


@inlined_kernel
def _low_rank_products(lags: Lags, modes: Complex, weights: Real, floor_weight: float) -> tuple[Real, Real]:
    """Return the products E_l U and Uᴴ E_l U, from which the weighted fit's Gram matrix is built cheaply.

    The weight matrix is floor_weight · I − U Uᴴ, where column k of U is row k of `modes` times √(floor_weight −
    weights[k]). The matrices E_l are a basis for the model covariances, with a real coordinate for each part of a lag
    (a difference between sensor positions). E_0 belongs to lag zero, and E_(2l−1) and E_2l belong to the real and
    imaginary parts of lag l. Row l of each result is the product for E_l, flattened into real numbers.
    """
    count, sensors = modes.shape
    EU = np.zeros((count_coordinates(lags), count * sensors), np.complex128)
    apply_U_adjoint = np.zeros((count * sensors, count * count), np.complex128)  # takes a flattened X to UᴴX
    for k in range(count):
        scale = math.sqrt(max(floor_weight - weights[k], 0.0))
        for m in range(sensors):
            for n in range(sensors):
                lag = lags.lag_of[m, n]
                entry = scale * lags.weight[lag] * modes[k, n]
                real_part_row = max(2 * lag - 1, 0)
                EU[real_part_row, k * sensors + m] += entry
                if lag != 0:
                    EU[2 * lag, k * sensors + m] += 1j * lags.sign[m, n] * entry
            for index in range(len(lags.diagonals)):
                EU[2 * len(lags.weight) - 1 + index, k * sensors + m] = scale * lags.diagonals[index, m] * modes[k, m]
            for j in range(count):
                apply_U_adjoint[j * sensors + m, j * count + k] = scale * modes[k, m].conjugate()
    return EU.view(np.float64), np.dot(EU, apply_U_adjoint).view(np.float64)
