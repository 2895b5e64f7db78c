"""The faults of an array and of its noise, as a vector of parameters, and the matrices that they stand for.

The true steering vector is C a, with C = diag(g) (I + c E). Sensor m has the gain g_m = (1 + x_m) exp(j φ_m). The
complex number c is the coupling of the nearest sensors, and E is the pattern in which it falls with distance. The
noise has the covariance σ² Q, with Q_mn = exp((η_m + η_n) / 2) ρ^d, for sensors that are d smallest gaps apart. Each
sensor may also be displaced from its nominal position, by three coordinates δ in wavelengths.

The vector has the M values x, the M values φ, the M values η, the 3 M values δ, then ρ, and last the two parts of c. It
is zero for a perfect array in white noise. Each of these kinds of fault has a Gaussian prior. Its standard deviation
is called the kind's spread, and a spread of zero leaves that kind out of the model.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.hermitian import make_whitener, product
from offgrid_cli.types import Complex, Integers, Real

GAINS, PHASES, NOISE_POWERS, POSITIONS, NOISE_CORRELATION, COUPLING = range(6)  # the kinds of fault
NUM_KINDS = 6
VALUES_PER_SENSOR = 6
# The spread of each kind from which a fit begins: that of a poor array, but a usable one. The data then tune it.
USUAL_SPREADS = (0.1, math.radians(10), 1.0, 0.03, 0.5, 0.2)

# On an uneven array, ρ^d has no slope at ρ = 0 for most pairs. At ρ = 1, Q is singular.
LEAST_CORRELATION, MOST_CORRELATION = 1e-3, 0.9995


class Layout(NamedTuple):
    """What the faults need to know of the sensors' positions."""

    gaps: Real  # M × M: the distances between the sensors, divided by the smallest
    coupling_patterns: Complex  # F × M × M: E, which is symmetric and has a zero diagonal
    neighbours: Complex  # M × M: typical correlations of the noise, with a zero diagonal


class Faults(NamedTuple):
    """The faults' values, and the model that they belong to."""

    values: Real  # 6 M + 3
    spreads: Real  # one for each kind


def no_faults(size: int, correlation: float = 0.0) -> Real:
    """Return the values for a perfect array of `size` sensors, whose noise is white or has this `correlation`."""
    values = np.zeros(VALUES_PER_SENSOR * size + 3)
    values[-3] = correlation
    return values


@kernel
def span_of(kind: int, size: int) -> tuple[int, int]:
    """Return where the values of one kind of fault start and stop in the vector, for an array of `size` sensors."""
    end = VALUES_PER_SENSOR * size
    if kind == COUPLING:
        return end + 1, end + 3
    if kind == NOISE_CORRELATION:
        return end, end + 1
    if kind == POSITIONS:
        return kind * size, end
    return kind * size, (kind + 1) * size


@kernel
def fitted_entries(faults: Faults) -> tuple[Integers, Integers]:
    """Return the indices of the values that the model of `faults` fits, and the kind of fault of each."""
    values, spreads = faults
    size = len(values) // VALUES_PER_SENSOR
    indices = np.empty(len(values), np.int64)
    kinds = np.empty(len(values), np.int64)
    count = 0
    for kind in range(NUM_KINDS):
        if spreads[kind] > 0:
            start, stop = span_of(kind, size)
            for index in range(start, stop):
                indices[count], kinds[count] = index, kind
                count += 1
    return indices[:count], kinds[:count]


@kernel
def gains_of(values: Real, size: int) -> Complex:
    """Return each sensor's complex gain g."""
    gains = np.empty(size, np.complex128)
    for m in range(size):
        gains[m] = (1 + values[m]) * complex(math.cos(values[size + m]), math.sin(values[size + m]))
    return gains


@kernel
def coupling_of(values: Real) -> complex:
    """Return the coupling c of the nearest sensors."""
    return complex(values[-2], values[-1])


@kernel
def noise_shape(values: Real, gaps: Real) -> tuple[Complex, Complex]:
    """Return the noise's covariance Q, apart from its scale, and the derivative of Q by the correlation ρ."""
    size = len(gaps)
    correlation = values[-3]
    shape = np.zeros((size, size), np.complex128)
    slope = np.zeros((size, size), np.complex128)
    for m in range(size):
        shape[m, m] = math.exp(values[2 * size + m])
    if correlation > 0:
        log_correlation = math.log(correlation)
        for m in range(size):
            for n in range(m):
                entry = math.exp((values[2 * size + m] + values[2 * size + n]) / 2 + gaps[m, n] * log_correlation)
                shape[m, n] = shape[n, m] = entry
                slope[m, n] = slope[n, m] = entry * gaps[m, n] / correlation
    return shape, slope


@kernel
def without_faults(values: Real, layout: Layout, covariances: Complex) -> tuple[Complex, Complex]:
    """Turn data with these faults into data in white noise, from an array of known response.

    With a matrix V that whitens the noise, the result has V R̂ Vᴴ for each of the `covariances`, and the matrices V C
    by which each steering vector is then multiplied.
    """
    bins, size, _ = covariances.shape
    whitener, _ = noise_shape(values, layout.gaps)
    make_whitener(whitener)
    gains, coupling = gains_of(values, size), coupling_of(values)
    whitened = np.empty((bins, size, size), np.complex128)
    mixing = np.empty((bins, size, size), np.complex128)
    adjoint = np.empty((size, size), np.complex128)  # Cᴴ
    for f in range(bins):
        for m in range(size):
            for n in range(size):
                entry = 1.0 + 0j if m == n else coupling * layout.coupling_patterns[f, m, n]
                adjoint[n, m] = (gains[m] * entry).conjugate()
        one_whitened = product(product(whitener, covariances[f]), whitener)
        one_mixing = product(whitener, adjoint)
        for m in range(size):
            for n in range(size):
                whitened[f, m, n], mixing[f, m, n] = one_whitened[m, n], one_mixing[m, n]
    return whitened, mixing
