"""Off-grid sparse Bayesian inference (Yang, Xie and Zhang 2013), by expectation-maximisation.

Y = (A + B diag β) X + noise. Row n of X has variance α_n, with a Gamma(1, ρ) prior, and the noise
precision α₀ = 1 / σ² has a Gamma(c, d) prior. The posterior of X has mean μ and covariance Σ, which is never formed:
by Woodbury it needs only W = (Φ diag α Φᴴ + σ² I)⁻¹, with Φ = A + B diag β.

A, B, Φ and Y are stored transposed: each atom (the column of one grid point) and each snapshot is a row.
"""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import inverse, multiply, trace
from offgrid_cli.types import Complex, Integers, Real

FLAT_PRIOR = 1e-4  # c and d: so near zero that the prior says almost nothing about the noise
SMALLEST_VARIANCE = 1e-300  # only avoids a division by zero
# Sweeps of coordinate descent for the offsets. Their matrix is nearly diagonal, so few are needed, and each is cheap.
OFFSET_SWEEPS = 20


@kernel
def infer(
    A: Complex, B: Complex, Y: Complex, alpha: Real, beta: Real, noise: float, r: float, rho: float,
    max_iter: int, tol: float,
) -> tuple[float, int, float]:  # fmt: skip
    """Fit Y = (A + B diag β) X + noise by OGSBI, updating the variances `alpha` and the offsets `beta` in place.

    A has the steering vectors of the grid points as rows, and B has their derivatives. Y has the data as rows, and its
    number of rows is also taken as the number of sources. X holds the unknown signals, and α_n is the variance of the
    signal at grid point n. `beta` must start at zero, and stays within ±`r`. `noise` is the first guess at the noise
    power, and `rho` is the rate of the Gamma prior on α.

    Each step of this expectation-maximisation estimates X, and then updates α, β and the noise power to suit that
    estimate. The steps end once the relative change of α is below `tol`. Returns the noise power, the number of steps
    and the last relative change, which is NaN after a breakdown.
    """
    points, sensors = A.shape
    sources = len(Y)
    Phi = A.copy()
    weighted_atoms = np.empty_like(A)
    R = np.empty((sensors, sensors), np.complex128)
    mean = np.empty((points, sources), np.complex128)
    peaks: Integers = np.zeros(0, np.int64)
    steps = 0
    change = np.inf
    while steps < max_iter and change >= tol:
        # Expectation: the posterior of X.
        _model_covariance(Phi, alpha, noise, weighted_atoms, R)
        W = inverse(R)
        if math.isnan(trace(W)):
            return noise, steps, math.nan
        gains = np.dot(weighted_atoms, W)  # row n is α_n φ_nᴴ W, so that μ = gains · y
        np.dot(gains, Y.T, mean)

        # Maximisation: α, then β at the peaks of α, then the noise power.
        old_alpha = alpha.copy()
        change = _update_variances(alpha, Phi, gains, mean, rho)
        old_peaks = peaks
        peaks = _highest_peaks(alpha, sources)
        offsets = _best_offsets(A, B, Y, Phi, gains, mean, old_alpha, peaks, r)
        _move_atoms(A, B, old_peaks, peaks, offsets, beta, Phi)
        noise = _next_noise_power(Y, W, noise)
        steps += 1
    return noise, steps, change


@inlined_kernel
def _model_covariance(Phi: Complex, alpha: Real, noise: float, weighted_atoms: Complex, R: Complex) -> None:
    """Write the model's covariance Σ α_n φ_n φ_nᴴ + noise I to `R`.

    φ_n is row n of `Phi`: the steering vector of grid point n, corrected for its offset. α_n is that point's signal
    variance. Row n of `weighted_atoms` is overwritten by α_n φ_nᴴ, which the caller uses again.
    """
    points, sensors = Phi.shape
    for n in range(points):
        for m in range(sensors):
            weighted_atoms[n, m] = alpha[n] * Phi[n, m].conjugate()
    np.dot(Phi.T, weighted_atoms, R)
    for m in range(sensors):
        R[m, m] += noise


@inlined_kernel
def _update_variances(alpha: Real, Phi: Complex, gains: Complex, mean: Complex, rho: float) -> float:
    """Set each α_n in place to the most probable variance of grid point n's signal, under a Gamma(1, `rho`) prior.

    Row n of `mean` is the posterior mean of that signal, which is row n of X. The product of row n of `gains` with row
    n of `Phi` is the share of α_n that the data explain.

    Returns the relative change of α, weighted by those shares. The shares add up to about 1 for each source, so a weak
    source counts as much as a strong one.
    """
    points, sensors = Phi.shape
    snapshots = mean.shape[1]
    change = 0.0
    total = 0.0
    for n in range(points):
        explained = 0.0
        for m in range(sensors):
            explained += (gains[n, m] * Phi[n, m]).real
        energy = 0.0  # E‖row n of X‖²: that of its mean, plus its posterior variance
        for t in range(snapshots):
            energy += mean[n, t].real ** 2 + mean[n, t].imag ** 2
        energy += snapshots * alpha[n] * max(1 - explained, 0.0)
        previous = max(alpha[n], SMALLEST_VARIANCE)
        alpha[n] = 2 * energy / (math.sqrt(snapshots * snapshots + 4 * rho * energy) + snapshots)
        change += (explained * (alpha[n] / previous - 1)) ** 2
        total += explained**2
    return math.sqrt(change / total)


@kernel
def _highest_peaks(alpha: Real, count: int) -> Integers:
    """Return the indices of the `count` highest local maxima of `alpha`, highest first; fewer if there are fewer."""
    last = len(alpha) - 1
    heights = np.zeros(len(alpha))
    for n in range(len(alpha)):
        if n > 0 and not alpha[n] > alpha[n - 1]:
            continue
        if n == last or alpha[n] >= alpha[n + 1]:
            heights[n] = alpha[n]
    peaks = np.empty(count, np.int64)
    for k in range(count):
        peaks[k] = np.argmax(heights)
        if heights[peaks[k]] == 0:
            return peaks[:k]
        heights[peaks[k]] = 0
    return peaks


@kernel
def _best_offsets(
    A: Complex, B: Complex, Y: Complex, Phi: Complex, gains: Complex, mean: Complex, alpha: Real,
    peaks: Integers, r: float,
) -> Real:  # fmt: skip
    """Return how far each source lies from its grid point in `peaks`, within ±r.

    These offsets β minimise the expected error E‖Y − (A + B diag β) X‖². A holds the grid's steering vectors, B their
    derivatives, Phi = A + B diag β at the old offsets, and Y the data. All four have their vectors as rows. The
    expectation is over the posterior of the signals X, which has this `mean` and the covariance (I − gains Phi) diag α.
    Up to a constant the error is βᵀPβ − 2vᵀβ, so this function builds P and v, and minimises that.
    """
    points, sensors = A.shape
    snapshots = len(Y)
    count = len(peaks)
    peak_mean = np.empty((count, snapshots), np.complex128)
    peak_gains = np.empty((count, sensors), np.complex128)
    for k in range(count):
        for t in range(snapshots):
            peak_mean[k, t] = mean[peaks[k], t]
        for m in range(sensors):
            peak_gains[k, m] = gains[peaks[k], m]

    # moments[k, n] is E[x_k conj(x_n)] for peak k and grid point n, summed over the snapshots.
    moments = np.empty((count, points), np.complex128)
    multiply(peak_mean, mean, moments)
    explained = np.dot(peak_gains, Phi.T)
    for k in range(count):
        for n in range(points):
            identity = 1.0 if n == peaks[k] else 0.0
            moments[k, n] += snapshots * alpha[n] * (identity - explained[k, n])

    modelled = np.dot(moments.conjugate(), A)
    observed = np.dot(peak_mean.conjugate(), Y)
    P = np.zeros((count, count))
    v = np.zeros(count)
    for k in range(count):
        for m in range(sensors):
            derivative = B[peaks[k], m].conjugate()
            v[k] += (derivative * (observed[k, m] - modelled[k, m])).real
            for j in range(count):
                P[k, j] += (derivative * B[peaks[j], m] * moments[j, peaks[k]]).real
    return _minimise_in_box(P, v, r)


@inlined_kernel
def _minimise_in_box(P: Real, v: Real, r: float) -> Real:
    """Return the β with every entry within ±r that minimises βᵀPβ − 2vᵀβ, by coordinate descent from zero.

    Coordinate descent sets one entry at a time to its best value, with the other entries held fixed.
    """
    beta = np.zeros(len(v))
    for _ in range(OFFSET_SWEEPS):
        for k in range(len(v)):
            if P[k, k] > 0:
                residual = v[k]
                for j in range(len(v)):
                    residual -= P[k, j] * beta[j]
                beta[k] = min(max(beta[k] + residual / P[k, k], -r), r)
    return beta


@inlined_kernel
def _move_atoms(
    A: Complex, B: Complex, old_peaks: Integers, peaks: Integers, offsets: Real, beta: Real, Phi: Complex
) -> None:
    """Give the grid points `peaks` their new `offsets`, and set the offsets of `old_peaks` back to zero.

    `beta` (the offsets of all grid points) and `Phi` are updated in place. Row n of Phi is A_n + β_n B_n: the steering
    vector of grid point n, plus its offset times its derivative.
    """
    sensors = A.shape[1]
    for n in old_peaks:
        beta[n] = 0.0
        for m in range(sensors):
            Phi[n, m] = A[n, m]
    for k, n in enumerate(peaks):
        beta[n] = offsets[k]
        for m in range(sensors):
            Phi[n, m] = A[n, m] + offsets[k] * B[n, m]


@inlined_kernel
def _next_noise_power(Y: Complex, W: Complex, noise: float) -> float:
    """Return the most probable noise power, from the expected energy of what the model leaves unexplained in Y.

    Y has snapshots as rows, and W is the inverse of the model's covariance at the present noise power σ² = `noise`.
    The residual's mean is σ² W Y, and its variance in each snapshot is σ² (M − σ² tr W) for M sensors.
    """
    snapshots, sensors = Y.shape
    WY = np.dot(Y, W.T)
    energy: float = snapshots * noise * (sensors - noise * trace(W))
    for entry in WY.ravel():
        energy += noise * noise * (entry.real**2 + entry.imag**2)
    entries: int = snapshots * sensors
    return (energy + FLAT_PRIOR) / (entries + FLAT_PRIOR - 1)
