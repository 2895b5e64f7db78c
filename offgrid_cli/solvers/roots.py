"""Roots: of root-MUSIC's polynomial, which come in pairs z and 1 / conj(z); and of the secular equation."""

import cmath

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.types import Complex, Real

MAX_SWEEPS = 80


def inner_roots(projector: Complex) -> Complex:
    """One root of each pair of a(1/z)ᵀ projector a(z), a(z) = (1, z, z², …): the one within the unit circle."""
    coefficients, roots, found = _aberth(projector)
    if found:
        return roots
    # Rounding can split a double root along the circle, so pair the roots up, not just halve them by size.
    left = [root if abs(root) <= 1 else 1 / np.conj(root) for root in np.roots(coefficients[::-1])]
    paired = []
    while len(left) > 1:
        root = left.pop()
        paired.append((root + left.pop(int(np.argmin(np.abs(np.array(left) - root))))) / 2)
    return np.array(paired, dtype=complex)


@kernel
def _aberth(projector: Complex) -> tuple[Complex, Complex, bool]:
    """Aberth's simultaneous Newton iteration, on half the roots. Many times faster than a companion matrix."""
    count = len(projector) - 1
    coefficients = np.zeros(2 * count + 1, np.complex128)
    for m in range(count + 1):
        for n in range(count + 1):
            coefficients[count + n - m] += projector[m, n]
    roots, settled = np.empty(count, np.complex128), np.zeros(count, np.bool_)
    for i in range(count):
        roots[i] = cmath.rect(1 - 1 / (count + 2), 2 * np.pi * (i + 0.37) / count)
    rounding = 4e-16 * coefficients[count].real * len(coefficients)
    for _ in range(MAX_SWEEPS):
        moved = False
        for i in range(count):
            if settled[i]:
                continue
            z, value, slope, repulsion = roots[i], 0j, 0j, 0j
            for power in range(2 * count, -1, -1):
                slope, value = slope * z + value, value * z + coefficients[power]
            for j in range(count):
                repulsion += roots[j].conjugate() * _reciprocal(z * roots[j].conjugate() - 1)
                if j != i:
                    repulsion += _reciprocal(z - roots[j])
            if abs(value) <= rounding * abs(z) ** count:
                settled[i] = True
                continue
            step = value * _reciprocal(slope - value * repulsion)
            z -= step
            roots[i] = z if abs(z) <= 1 else _reciprocal(z.conjugate())
            settled[i], moved = abs(step) < 1e-12, True
        if not moved:
            return coefficients, roots, True
    return coefficients, roots, False


@kernel
def _reciprocal(z: complex) -> complex:
    """1 / z, without the exception that Numba's complex division raises at zero."""
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))


@kernel
def compressed_sum(values: Real, shares: Real, count: int) -> Real:
    """For each column z² of `shares`, the sum of all but the `count` largest eigenvalues of diag(`values`) on z's
    complement. They are the roots of Σ z_i² / (λ_i − x), one between each two of the ascending values."""
    size, out = len(values), np.zeros(shares.shape[1])
    for n in range(len(out)):
        for i in range(size):
            out[n] += values[i] * (1 - shares[i, n])
        for top in range(size - count, size):
            low, high = values[top - 1], values[top]
            for _ in range(54):
                middle, total = (low + high) / 2, 0.0
                for i in range(size):
                    total += shares[i, n] / (values[i] - middle)
                low, high = (middle, high) if total < 0 else (low, middle)
            out[n] -= low
    return out
