"""The paper's fit with the weights V = R̃^(−1/2): ‖V (R̂ − R(x)) V‖ in place of ‖R̂ − R(x)‖.

R(x) lies in the span of the lags' basis E_l. With Γ_lm = tr(W E_l W E_m) = (CᵀC)_lm and W = V², the weighted fit
is an ordinary one of C⁻ᵀ tr(W R̂ W E_l) by C G. W is a multiple of I less K modes, so Γ costs no product of two
M × M matrices.
"""

import math

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.model.lags import Lags, fold
from offgrid_cli.types import Complex, Real


@kernel
def whiten(
    lags: Lags, basis: Real, atoms: Real, weighted: Complex, modes: Complex, weights: Real, floor_weight: float
) -> tuple[Real, Real]:  # fmt: skip
    """C G and the matching y, for W = `floor_weight` I + Σ (weights_k − `floor_weight`) u_k u_kᴴ.

    `modes` has the u_k as rows, and `weighted` is W R̂ W. G is `atoms`, in the coordinates that `basis` makes of the
    lags', or in those themselves if it is empty. The first is the identity's, so without its first row the
    result has that projected out.
    """
    (count, size), coordinates = modes.shape, 2 * len(lags.weight) - 1
    turned = np.zeros((coordinates, count * size), np.complex128)  # E_l u_k, times the root of what u_k takes from W
    scaled = np.zeros((count * size, count * count), np.complex128)
    for k in range(count):
        root = math.sqrt(max(floor_weight - weights[k], 0.0))
        for m in range(size):
            for n in range(size):
                lag, entry = lags.lag_of[m, n], root * lags.weight[lags.lag_of[m, n]] * modes[k, n]
                turned[max(2 * lag - 1, 0), k * size + m] += entry
                if lag:
                    turned[2 * lag, k * size + m] += 1j * lags.sign[m, n] * entry
            for j in range(count):
                scaled[j * size + m, j * count + k] = root * modes[k, m].conjugate()
    once, twice, y = turned.view(np.float64), np.dot(turned, scaled).view(np.float64), np.empty(coordinates)
    fold(lags, weighted, y)
    if basis.size:
        once, twice, y = np.dot(basis, once), np.dot(basis, twice), np.dot(basis, y)
    gram, crossed = np.dot(twice, twice.T), np.dot(once, once.T)
    for i in range(len(y)):
        for j in range(len(y)):
            gram[i, j] -= 2 * floor_weight * crossed[i, j]
        gram[i, i] += floor_weight**2 * (1 + 1e-15 * len(y))
    lower = np.linalg.cholesky(gram)
    for i in range(len(y)):
        for j in range(i):
            y[i] -= lower[i, j] * y[j]
        y[i] /= lower[i, i]
    return np.dot(lower.T, atoms), y
