"""The roots of root-MUSIC's polynomial, and those of the secular equation that partial relaxation needs.

The polynomial stands for a uniform line, whose steering vector is (1, z, z², …) with z on the unit circle.
"""

import cmath

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.types import Complex, Real

# After this many sweeps Aberth's iteration gives way to a companion matrix. The limit trades time alone.
MAX_SWEEPS = 80
# The first guesses are turned by this share of their spacing. Any share will do that is not 0 or ½, which would make
# them symmetric about the real axis.
START_TURN = 0.37
# The relative rounding error that each coefficient may add to the polynomial's value: about twice the machine epsilon.
ROUNDING_PER_TERM = 4e-16
# A root that moves less than this is final. Convergence is cubic near a simple root, so the next move would be nil.
NEGLIGIBLE_STEP = 1e-12
BISECTIONS = 54  # one more than a double has bits of precision


def inner_roots(projector: Complex) -> Complex:
    """Return the roots of root-MUSIC's polynomial a(1/z)ᵀ `projector` a(z) that lie within the unit circle.

    a(z) = (1, z, z², …) is the steering vector of a uniform line. The roots come in pairs z and 1 / conj(z), and
    one of each pair is returned: M − 1 for an M × M projector.
    """
    coefficients, roots, converged = _aberth(projector)
    if converged:
        return roots
    return _inner_roots_by_companion_matrix(coefficients)


def _inner_roots_by_companion_matrix(coefficients: Complex) -> Complex:
    """Return the roots inside the unit circle of a polynomial whose roots come in pairs z and 1 / conj(z).

    `coefficients` has the lowest power first. `np.roots` finds all the roots, as eigenvalues of the companion matrix.
    Rounding can split a double root along the unit circle, so keeping the half with the smallest magnitudes could keep
    both of one pair. Instead, every root is reflected into the circle, and is averaged with its nearest neighbour.
    """
    unpaired = [root if abs(root) <= 1 else 1 / np.conj(root) for root in np.roots(coefficients[::-1])]
    averages = []
    while len(unpaired) > 1:
        root = unpaired.pop()
        nearest = int(np.argmin(np.abs(np.array(unpaired) - root)))
        partner = unpaired.pop(nearest)
        averages.append((root + partner) / 2)
    return np.array(averages, dtype=complex)


@kernel
def _aberth(projector: Complex) -> tuple[Complex, Complex, bool]:
    """Find the inner roots of root-MUSIC's polynomial by Aberth's iteration, given the noise `projector`.

    Aberth's iteration takes Newton steps on all the roots together, with a term that keeps them apart. The roots come
    in pairs z and 1 / conj(z), and only the one inside the unit circle is tracked. That is many times faster than
    `np.roots`. Returns the coefficients (lowest power first), the roots, and whether they converged.
    """
    count = len(projector) - 1
    coefficients = _diagonal_sums(projector)
    roots = np.empty(count, np.complex128)
    for i in range(count):  # evenly spaced, just inside the unit circle
        roots[i] = cmath.rect(1 - 1 / (count + 2), 2 * np.pi * (i + START_TURN) / count)
    is_final = np.zeros(count, np.bool_)
    rounding_error = ROUNDING_PER_TERM * coefficients[count].real * len(coefficients)
    for _ in range(MAX_SWEEPS):
        any_moved = False
        for i in range(count):
            if is_final[i]:
                continue
            z = roots[i]
            value, derivative = _value_and_derivative(coefficients, z)
            repulsion = _repulsion(roots, i)
            if abs(value) <= rounding_error * abs(z) ** count:  # The value is zero, as far as rounding can tell.
                is_final[i] = True
                continue
            step = value * _reciprocal(derivative - value * repulsion)
            z -= step
            roots[i] = z if abs(z) <= 1 else _reciprocal(z.conjugate())
            is_final[i] = abs(step) < NEGLIGIBLE_STEP
            any_moved = True
        if not any_moved:
            return coefficients, roots, True
    return coefficients, roots, False


@inlined_kernel
def _diagonal_sums(matrix: Complex) -> Complex:
    """Return the sum of each diagonal of a square matrix, from the bottom left corner to the top right."""
    size = len(matrix)
    sums = np.zeros(2 * size - 1, np.complex128)
    for m in range(size):
        for n in range(size):
            sums[size - 1 + n - m] += matrix[m, n]
    return sums


@inlined_kernel
def _value_and_derivative(coefficients: Complex, z: complex) -> tuple[complex, complex]:
    """Return a polynomial's value and derivative at z, by Horner's rule. The lowest power's coefficient is first."""
    value = 0j
    derivative = 0j
    for power in range(len(coefficients) - 1, -1, -1):
        derivative = derivative * z + value
        value = value * z + coefficients[power]
    return value, derivative


@inlined_kernel
def _repulsion(roots: Complex, i: int) -> complex:
    """Return Aberth's term Σ 1 / (roots[i] − w), which keeps root i from converging to one of the other roots.

    w runs over all the polynomial's other roots. Those are the other entries of `roots`, and the mirror image 1 /
    conj(z) of every entry z, including entry i.
    """
    z = roots[i]
    total = 0j
    for j in range(len(roots)):
        total += roots[j].conjugate() * _reciprocal(z * roots[j].conjugate() - 1)
        if j != i:
            total += _reciprocal(z - roots[j])
    return total


@kernel
def _reciprocal(z: complex) -> complex:
    """Return 1 / z, or NaN at z = 0.

    Numba's complex division raises an exception at zero. Real division in a kernel gives infinity instead, so this
    function divides by the real number |z|².
    """
    return z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))


@kernel
def compressed_sum(values: Real, shares: Real, count: int) -> Real:
    """For each of several unit vectors z, return the sum of all but the `count` largest eigenvalues of P Λ P.

    Λ = diag(`values`), in ascending order, and P = I − z zᴴ projects z out. Each column of `shares` holds the |z_i|² of
    one vector z.

    The sum is the trace of P Λ P minus its `count` largest eigenvalues. The eigenvalues are the roots x of the secular
    equation Σ |z_i|² / (values_i − x) = 0. One root lies between each two neighbouring `values`, and bisection finds
    it.
    """
    size = len(values)
    out = np.zeros(shares.shape[1])
    for n in range(len(out)):
        for i in range(size):
            out[n] += values[i] * (1 - shares[i, n])
        for upper in range(size - count, size):
            low, high = values[upper - 1], values[upper]
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                secular = 0.0
                for i in range(size):
                    secular += shares[i, n] / (values[i] - middle)
                if secular < 0:
                    low = middle
                else:
                    high = middle
            out[n] -= low
    return out
