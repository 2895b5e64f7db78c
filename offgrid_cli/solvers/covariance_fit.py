"""Fitting R = Σ γ_i a_i a_iᴴ + σ² I to a matrix C by multiplicative updates: SPICE, SBL and IAA.

a_i is the steering vector of grid point i, γ_i its power and σ² the noise power. With W = R⁻¹ and Z = W C W, each
solver needs only aᴴWa and aᴴZa at every grid point. Both depend on sums over lags alone, so they cost one real
product with the lag atoms. Each solver updates γ in place.

A lag is the difference between two sensors' positions. For a plane wave, entry (m, n) of a aᴴ depends only on its lag.
For any other response, each pair of channels is a lag of its own. Where no sensor responds, a is zero, and so is γ.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.model.arrays import Array, mirror_of
from offgrid_cli.model.lags import Lags, count_coordinates, fold, lag_atoms, lags_of, unfold
from offgrid_cli.model.scans.manifolds import simplest_equivalent
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.solvers.hermitian import SMALL_INVERSE, inverse, product, trace
from offgrid_cli.solvers.products import dense_adjoint, dense_forward, dot, pack
from offgrid_cli.types import Complex, Integers, Real

# The least σ², as a share of a sensor's mean power. It keeps R invertible, and is 90 dB down so as to bias nothing.
SMALLEST_NOISE = 1e-9
# The least γ_i. Unused powers fall at every step, and would become subnormal numbers, which are very slow.
SMALLEST_POWER = 1e-100
NEARLY_ZERO = 1e-300  # Added to a divisor, it turns 0 / 0 into 0 where no sensor responds, and is quicker than a test.


class LagAtoms(NamedTuple):
    """The matrices a_i a_iᴴ of all grid points, each stored as its real coordinates over the array's lags."""

    lags: Lags
    rows: Real  # a row for each coordinate and a column for each grid point, laid out by `pack`
    mirror: Integers  # for a large symmetric array, the sensor opposite each sensor; otherwise empty


@lru_cache(maxsize=8)
def atoms_for(array: Array, grid: Grid) -> LagAtoms:
    """Return the matrix a aᴴ for the steering vector a of every grid point, in the compact form `LagAtoms`.

    An entry of a aᴴ depends only on the lag (the difference between two sensors' positions), so each lag is stored
    once.
    """
    array = simplest_equivalent(array, grid)
    lags = lags_of(array)
    coordinates = lag_atoms(array, grid.locations)[0]
    mirror = None
    if array.size > SMALL_INVERSE and "lags" in array.steering_structure:  # Only LAPACK's inverse gains from it.
        mirror = mirror_of(array)
    if mirror is None:
        mirror = np.zeros(0, np.intp)  # The kernels need an array, so an empty one stands for no symmetry.
    return LagAtoms(lags, pack(coordinates).rows, mirror)


@kernel
def spice(
    atoms: LagAtoms, target: Complex, penalty: Complex, powers: Real, noise: float, max_iter: int, tol: float
) -> tuple[float, float, int, float]:
    """Minimise tr(R⁻¹ C) + tr(P R) over R = Σ γ_i a_i a_iᴴ + σ² I, by SPICE's updates (Stoica, Babu and Li 2011).

    a_i is the steering vector of grid point i, γ_i is its power, and σ² is the noise power. C is `target` and P is
    `penalty`. γ is `powers`, which is updated in place, and σ² starts at `noise`. With Z = R⁻¹ C R⁻¹, a step is γ ← γ
    √(aᴴZa / aᴴPa). The steps end once the relative change of γ is below `tol`.

    Returns σ², the objective, the number of steps and the last relative change, which is NaN after a breakdown.
    """
    aZa = np.empty_like(powers)
    aPa = np.empty_like(powers)
    quadratic_forms(atoms, penalty, aPa)
    steps = 0
    change = np.inf
    while True:
        _, Z, fit = _invert_model(atoms, powers, noise, target)
        objective = fit + dot(aPa, powers) + noise * trace(penalty)
        if steps == max_iter or change < tol or math.isnan(change):
            return noise, objective, steps, change
        quadratic_forms(atoms, Z, aZa)
        change = _update_powers(powers, aZa, aPa, 0.5)
        noise = max(noise * math.sqrt(trace(Z) / trace(penalty)), SMALLEST_NOISE)
        steps += 1


@kernel
def sbl(
    atoms: LagAtoms, sample: Complex, powers: Real, noise: float, fit_noise: bool, max_iter: int, tol: float
) -> tuple[float, int, float]:
    """Raise the likelihood of R = Σ γ_i a_i a_iᴴ + σ² I by the updates of sparse Bayesian learning.

    a_i is the steering vector of grid point i, γ_i is its power, and σ² is the noise power. With W = R⁻¹ and Z = W
    `sample` W, a step is γ ← γ aᴴZa / aᴴWa. So a power grows where the sample covariance has more power than the model
    R has.

    γ is `powers`, which is updated in place. σ² starts at `noise`, and changes only if `fit_noise` is true. The steps
    end once the relative change of γ is below `tol`. Returns σ², the number of steps and the last relative change.
    """
    aZa = np.empty_like(powers)
    aWa = np.empty_like(powers)
    steps = 0
    change = np.inf
    while steps < max_iter and change >= tol:
        W, Z, _ = _invert_model(atoms, powers, noise, sample)
        quadratic_forms(atoms, Z, aZa)
        quadratic_forms(atoms, W, aWa)
        change = _update_powers(powers, aZa, aWa, 1.0)
        if fit_noise:
            noise = max(noise * trace(Z) / trace(W), SMALLEST_NOISE)
        steps += 1
    return noise, steps, change


@kernel
def iaa(atoms: LagAtoms, sample: Complex, powers: Real, noise: float, steps: int) -> tuple[Complex, Complex]:
    """Take `steps` steps, and at least one, of the iterative adaptive approach: γ ← aᴴZa / (aᴴWa)².

    γ is `powers`, which is updated in place. γ_i is the power of the grid point with the steering vector a_i. W is the
    inverse of the model covariance Σ γ_i a_i a_iᴴ + `noise` I, and Z = W `sample` W.

    Returns the W and Z that the last step used.
    """
    aZa = np.empty_like(powers)
    aWa = np.empty_like(powers)
    while True:
        W, Z, _ = _invert_model(atoms, powers, noise, sample)
        quadratic_forms(atoms, Z, aZa)
        quadratic_forms(atoms, W, aWa)
        for i in range(len(powers)):
            powers[i] = max(aZa[i], SMALLEST_POWER) / aWa[i] ** 2 if aWa[i] != 0 else 0.0
        steps -= 1
        if steps <= 0:
            return W, Z


@kernel
def quadratic_forms(atoms: LagAtoms, matrix: Complex, out: Real) -> None:
    """Write a_iᴴ `matrix` a_i to out[i], for the steering vector a_i of each grid point. `matrix` is Hermitian."""
    coordinates = np.empty(count_coordinates(atoms.lags))
    fold(atoms.lags, matrix, coordinates)
    dense_adjoint(atoms.rows, coordinates, out)


@kernel
def _invert_model(atoms: LagAtoms, powers: Real, noise: float, target: Complex) -> tuple[Complex, Complex, float]:
    """Build the model covariance R from the grid points' `powers`, and return W = R⁻¹, Z = W C W and tr(W C).

    R = Σ powers_i a_i a_iᴴ + noise I, for the steering vectors a_i. C is `target`. The solvers' updates are made from W
    and Z.
    """
    coordinates = np.empty(count_coordinates(atoms.lags))
    dense_forward(atoms.rows, powers, coordinates)
    R = np.empty_like(target)
    unfold(atoms.lags, coordinates, R)
    for m in range(len(R)):
        R[m, m] += noise

    mirror = atoms.mirror
    # `np.linalg.inv` raises on NaN or infinity, which would show in the trace. `inverse`, below, does not raise then.
    if len(mirror) > 0 and math.isfinite(trace(R)):
        # On a symmetric array the same can be done in real arithmetic, which is four times quicker.
        real_W = np.linalg.inv(_to_real(R, mirror)).copy()
        real_WC = np.dot(real_W, _to_real(target, mirror))
        real_Z = np.dot(real_WC, real_W)
        return _from_real(real_W, mirror), _from_real(real_Z, mirror), trace(real_WC)
    W = inverse(R)
    WC = product(W, target)
    return W, product(WC, W), trace(WC)


@kernel
def _to_real(matrix: Complex, mirror: Integers) -> Real:
    """Return the real matrix Re(QᴴHQ) that stands for the Hermitian `matrix` H on a symmetric array.

    Q = (I + jJ) / √2, where J swaps each sensor m with the opposite one, mirror[m]. The imaginary part can be
    dropped, because it adds nothing to aᴴHa for any steering vector a.
    """
    out = np.empty(matrix.shape)
    for m, mirror_m in enumerate(mirror):
        for n, mirror_n in enumerate(mirror):
            direct = matrix[m, n] + matrix[mirror_m, mirror_n]
            crossed = matrix[m, mirror_n] - matrix[mirror_m, n]
            out[m, n] = 0.5 * (direct.real - crossed.imag)
    return out


@kernel
def _from_real(real: Real, mirror: Integers) -> Complex:
    """Return the Hermitian matrix Q `real` Qᴴ, which undoes `_to_real`.

    Q = (I + jJ) / √2, where J swaps each sensor m of a symmetric array with the opposite one, mirror[m].
    """
    out = np.empty(real.shape, np.complex128)
    for m, mirror_m in enumerate(mirror):
        for n, mirror_n in enumerate(mirror):
            out[m, n] = 0.5 * complex(real[m, n] + real[mirror_m, mirror_n], real[mirror_m, n] - real[m, mirror_n])
    return out


@kernel
def _update_powers(powers: Real, numerators: Real, denominators: Real, exponent: float) -> float:
    """Multiply each power in place by (numerator / denominator)^`exponent`. The exponent must be 1 or ½.

    Returns the relative change of power · denominator, in the 1-norm. That product is about 1 for each source,
    however weak, so a strong source cannot hide that a weak one is still changing.
    """
    change = 0.0
    total = 0.0
    for i in range(len(powers)):
        ratio = max(numerators[i], 0.0) / (denominators[i] + NEARLY_ZERO)
        factor = math.sqrt(ratio) if exponent < 1 else ratio
        new_power = max(powers[i] * factor, SMALLEST_POWER)
        change += abs(new_power - powers[i]) * abs(denominators[i])
        total += new_power * abs(denominators[i])
        powers[i] = new_power
    return change / total
