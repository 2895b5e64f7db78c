"""Fitting R = Σ γ_i a_i a_iᴴ + σ² I to a matrix C by multiplicative updates: SPICE, SBL and IAA.

With W = R⁻¹ and Z = W C W, each needs only aᴴWa and aᴴZa at every grid point. Both depend on sums over
lags alone, so they cost one real product with the lag atoms. Each solver updates γ in place.
"""

import math
from functools import lru_cache

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.model.arrays import Array, mirror_of
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.lags import Lags, fold, lag_atoms, lags_of, unfold
from offgrid_cli.solvers.hermitian import SMALL_INVERSE, inverse, product, trace
from offgrid_cli.solvers.products import dense_adjoint, dense_forward, dot, pack
from offgrid_cli.types import Complex, Integers, Real

Atoms = tuple[Lags, Real, Integers]  # the last is the mirror of a large symmetric array, or else empty

SMALLEST_NOISE = 1e-9  # of a sensor's mean power; keeps R invertible
SMALLEST_POWER = 1e-100  # subnormal numbers are very slow


@lru_cache(maxsize=8)
def atoms_for(array: Array, grid: Grid) -> Atoms:
    lags, mirror = lags_of(array), mirror_of(array) if array.size > SMALL_INVERSE else None
    return lags, pack(lag_atoms(lags, grid.directions)[0]).rows, np.zeros(0, np.intp) if mirror is None else mirror


@kernel
def respond(atoms: Atoms, matrix: Complex, out: Real) -> None:
    """out_i = a_iᴴ matrix a_i."""
    coordinates = np.empty(2 * len(atoms[0].weight) - 1)
    fold(atoms[0], matrix, coordinates)
    dense_adjoint(atoms[1], coordinates, out)


@kernel
def _weigh(atoms: Atoms, powers: Real, noise: float, target: Complex) -> tuple[Complex, Complex, float]:
    """W, Z and tr(W C)."""
    coordinates, R = np.empty(2 * len(atoms[0].weight) - 1), np.empty_like(target)
    dense_forward(atoms[1], powers, coordinates)
    unfold(atoms[0], coordinates, R)
    for m in range(len(R)):
        R[m, m] += noise
    mirror = atoms[2]
    if len(mirror) and math.isfinite(trace(R)):  # real arithmetic is four times quicker
        real = np.linalg.inv(_to_real(R, mirror)).copy()
        real_half = np.dot(real, _to_real(target, mirror))
        return _from_real(real, mirror), _from_real(np.dot(real_half, real), mirror), trace(real_half)
    W = inverse(R)
    half = product(W, target)
    return W, product(half, W), trace(half)


@kernel
def _to_real(matrix: Complex, mirror: Integers) -> Real:
    """Re QᴴHQ, with Q = (I + jJ) / √2 and J the mirror. It keeps all of H that any aᴴHa can see."""
    out = np.empty(matrix.shape)
    for m, opposite in enumerate(mirror):
        for n, across in enumerate(mirror):
            out[m, n] = 0.5 * (
                (matrix[m, n] + matrix[opposite, across]).real - (matrix[m, across] - matrix[opposite, n]).imag
            )
    return out


@kernel
def _from_real(real: Real, mirror: Integers) -> Complex:
    out = np.empty(real.shape, np.complex128)
    for m, opposite in enumerate(mirror):
        for n, across in enumerate(mirror):
            out[m, n] = 0.5 * complex(real[m, n] + real[opposite, across], real[opposite, n] - real[m, across])
    return out


@kernel
def _rescale(powers: Real, above: Real, below: Real, exponent: float) -> float:
    """γ ← γ · (above / below)^exponent, which is 1 or ½.

    Returns the relative change of γ · below in the 1-norm. That is about 1 for each source, however weak.
    """
    change = total = 0.0
    for i in range(len(powers)):
        ratio = max(above[i], 0.0) / below[i]
        new = max(powers[i] * (math.sqrt(ratio) if exponent < 1 else ratio), SMALLEST_POWER)
        change, total = change + abs(new - powers[i]) * abs(below[i]), total + new * abs(below[i])
        powers[i] = new
    return change / total


@kernel
def spice(
    atoms: Atoms, target: Complex, price: Complex, powers: Real, noise: float, max_iter: int, tol: float
) -> tuple[float, float, int, float]:
    """Minimise tr(R⁻¹ C) + tr(`price` R). Returns σ², the objective, the steps and the last change."""
    gains, prices = np.empty_like(powers), np.empty_like(powers)
    respond(atoms, price, prices)
    steps, change = 0, np.inf
    while True:
        _, Z, fit = _weigh(atoms, powers, noise, target)
        objective = fit + dot(prices, powers) + noise * trace(price)
        if steps == max_iter or not change >= tol:
            return noise, objective, steps, change
        respond(atoms, Z, gains)
        change = _rescale(powers, gains, prices, 0.5)
        noise = max(noise * math.sqrt(trace(Z) / trace(price)), SMALLEST_NOISE)
        steps += 1


@kernel
def sbl(
    atoms: Atoms, sample: Complex, powers: Real, noise: float, fit_noise: bool, max_iter: int, tol: float
) -> tuple[float, int, float]:
    """Raise the evidence by γ ← γ aᴴZa / aᴴWa. Returns σ², the steps and the last change."""
    gains, expected = np.empty_like(powers), np.empty_like(powers)
    steps, change = 0, np.inf
    while steps < max_iter and change >= tol:
        W, Z, _ = _weigh(atoms, powers, noise, sample)
        respond(atoms, Z, gains)
        respond(atoms, W, expected)
        change = _rescale(powers, gains, expected, 1.0)
        if fit_noise:
            noise = max(noise * trace(Z) / trace(W), SMALLEST_NOISE)
        steps += 1
    return noise, steps, change


@kernel
def iaa(atoms: Atoms, sample: Complex, powers: Real, noise: float, steps: int) -> tuple[Complex, Complex]:
    """γ ← aᴴZa / (aᴴWa)². Returns the last W and Z."""
    gains, expected = np.empty_like(powers), np.empty_like(powers)
    while True:
        W, Z, _ = _weigh(atoms, powers, noise, sample)
        respond(atoms, Z, gains)
        respond(atoms, W, expected)
        for i in range(len(powers)):
            powers[i] = max(gains[i], SMALLEST_POWER) / expected[i] ** 2
        steps -= 1
        if steps <= 0:
            return W, Z
