"""The cost of one set of sources and faults, with its gradient and Fisher matrix.

Each frequency has parameters of its own: the relative changes of the noise power σ² and, for uncorrelated sources, of
their powers. All frequencies share the directions and the faults. Correlated sources have no parameters for their
covariance S, because its best value has a closed form.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import make_whitener, trace
from offgrid_cli.solvers.imperfect.faults import (
    COUPLING,
    GAINS,
    NOISE_CORRELATION,
    NOISE_POWERS,
    NUM_KINDS,
    PHASES,
    POSITIONS,
    Faults,
    Layout,
    coupling_of,
    fitted_entries,
    gains_of,
    noise_shape,
    span_of,
)
from offgrid_cli.solvers.imperfect.information import NO_PARAMETER, Terms, eliminate, empty_terms, information
from offgrid_cli.solvers.likelihood.models import fit_in_subspace
from offgrid_cli.solvers.likelihood.projection import orthogonalise
from offgrid_cli.types import Complex, Integers, Real

# This much information, in log-likelihood, is added for each relative change of a power. It keeps the steps short for
# a source that has almost no power, and moves no maximum.
POWER_DAMPING = 0.1


class Data(NamedTuple):
    """The data of a fit."""

    samples: Complex  # F × M × M: the sample covariances from `scaled_samples`, which are transposed
    snapshots: float
    layout: Layout


class Parameters(NamedTuple):
    """The sources and the faults."""

    is_correlated: bool  # the model of the sources
    directions: Real  # K × P
    powers: Real  # F × (K + 1), with σ² last
    faults: Faults


class Fit(NamedTuple):
    """The likelihood at some parameters. The shared parameters are the directions, and then the fitted faults."""

    at: Parameters
    cost: float  # with the faults' prior; infinite if the model cannot be evaluated
    misfit: float  # ‖V R̂ Vᴴ − I‖², summed over the frequencies, for a matrix V that whitens the model
    system: Real  # the shared parameters' Fisher matrix for one snapshot, and the gradient, both without the prior
    own_rows: Real  # for each frequency, the rows of its own parameters, for `substitute_back`


@kernel
def evaluate(data: Data, vectors: Complex, towards: Real, at: Parameters) -> Fit:
    """Return the fit at these parameters. `vectors` has the faultless steering vectors from `fill_steering`.

    `towards` has the three entries of each direction's vector u, if positions are fitted. They can be fitted only at
    one frequency, and without gains or coupling. For correlated sources, the best powers overwrite `at.powers`.
    """
    bins, size, _ = data.samples.shape
    count = len(at.directions)
    values, spreads = at.faults
    indices, kinds = fitted_entries(at.faults)
    num_own = 1 if at.is_correlated else 1 + count
    num_shared = at.directions.size + len(indices)
    system = np.zeros((num_shared, num_shared + 1))
    own_rows = np.zeros((bins, num_own, num_own + num_shared + 1))
    shape, slope = noise_shape(values, data.layout.gaps)
    gains = gains_of(values, size)
    first_parameters = _first_parameters(spreads, size, num_own + at.directions.size)

    cost = misfit = 0.0
    for i in range(len(indices)):
        cost += 0.5 * (values[indices[i]] / spreads[kinds[i]]) ** 2 / data.snapshots
    for f in range(bins):
        steering = _faulty_steering(vectors[f], gains, coupling_of(values), data.layout.coupling_patterns[f], spreads)
        if at.is_correlated:
            weighted = _fit_correlated_sources(data.samples[f], steering.true[:count], shape, at.powers[f])
        else:
            weighted = _times_powers(steering.true[:count], at.powers[f])
        whitener = _model_covariance(steering.true[:count], weighted, at.powers[f, -1], shape)
        cost += make_whitener(whitener)
        residual = np.dot(np.dot(whitener.conjugate(), data.samples[f]), whitener.T)
        cost += trace(residual)
        if not cost < np.inf:
            return Fit(at, np.inf, np.inf, system, own_rows)
        for m in range(size):
            residual[m, m] -= 1
            for n in range(size):
                misfit += residual[m, n].real ** 2 + residual[m, n].imag ** 2

        terms, num_steering_terms = _terms(
            at, at.powers[f, -1], steering, towards, weighted, shape, slope, first_parameters
        )
        left, right = np.dot(terms.left, whitener.T), np.dot(terms.right, whitener.T)
        if at.is_correlated:  # S takes over every change within the span of the steering vectors.
            _remove_span(left[:num_steering_terms], np.dot(steering.true[:count], whitener.T))
        one = information(Terms(left, right, terms.parameters, terms.weights), residual, num_own + num_shared)
        _add_frequency(one, POWER_DAMPING / data.snapshots, own_rows[f], system)
    return Fit(at, cost, misfit, system, own_rows)


@inlined_kernel
def _first_parameters(spreads: Real, size: int, first: int) -> Integers:
    """Return the index of the first parameter of each kind of fault, from `first` on, or else `NO_PARAMETER`."""
    indices = np.full(NUM_KINDS, NO_PARAMETER)
    for kind in range(NUM_KINDS):
        if spreads[kind] > 0:
            indices[kind] = first
            start, stop = span_of(kind, size)
            first += stop - start
    return indices


@inlined_kernel
def _add_frequency(one: Real, damping: float, own_rows: Real, system: Real) -> None:
    """Eliminate a frequency's own parameters from its system `one`, keep their rows, and add the rest to `system`."""
    num_own = len(own_rows)
    for i in range(1, num_own):
        one[i, i] += damping
    eliminate(one, num_own)
    for column in range(one.shape[1]):
        for row in range(num_own):
            own_rows[row, column] = one[row, column]
    for row in range(len(system)):
        for column in range(system.shape[1]):
            system[row, column] += one[num_own + row, num_own + column]


class _Steering(NamedTuple):
    """The steering vectors of a faulty array at one frequency, followed by their derivatives by the directions."""

    true: Complex  # C a
    coupled: Complex  # (I + c E) a, which lacks the gains
    by_coupling: Complex  # the derivative of C a by c


@inlined_kernel
def _faulty_steering(vectors: Complex, gains: Complex, coupling: complex, pattern: Complex, spreads: Real) -> _Steering:
    """Apply the gains and the coupling to the rows of `vectors`."""
    rows, size = vectors.shape
    by_coupling = np.dot(vectors, pattern) if spreads[COUPLING] > 0 else np.zeros((rows, size), np.complex128)
    true = np.empty((rows, size), np.complex128)
    coupled = np.empty((rows, size), np.complex128)
    for row in range(rows):
        for m in range(size):
            coupled[row, m] = vectors[row, m] + coupling * by_coupling[row, m]
            true[row, m] = gains[m] * coupled[row, m]
            by_coupling[row, m] *= gains[m]
    return _Steering(true, coupled, by_coupling)


@inlined_kernel
def _times_powers(steering: Complex, powers: Real) -> Complex:
    """Return the columns of A S as rows, for uncorrelated sources with these `powers`."""
    weighted = steering.copy()
    for k in range(len(steering)):
        for m in range(steering.shape[1]):
            weighted[k, m] *= powers[k]
    return weighted


@inlined_kernel
def _fit_correlated_sources(sample: Complex, steering: Complex, shape: Complex, powers: Real) -> Complex:
    """Find the best S ⪰ 0 and σ² for noise of this `shape`, and return the columns of A S as rows.

    The diagonal of S, and then σ², are written to `powers`. The result is NaN if two directions coincide.
    """
    count, size = steering.shape
    whitener = shape.copy()  # It is real, so it needs no conjugate.
    log_determinant = make_whitener(whitener)
    basis = np.dot(steering, whitener.T)
    X, log_volume = orthogonalise(basis, np.zeros(count))  # Row k of the basis is Σ X[k, j] V a_j.
    whitened = np.dot(np.dot(whitener, sample), whitener.T)
    projected = np.dot(basis.conjugate(), np.dot(basis, whitened).T)
    if not log_volume + log_determinant + trace(projected) < np.inf:
        return np.full((count, size), complex(np.nan))
    subspace = fit_in_subspace(projected, trace(whitened), size)
    transposed = np.dot(X.conjugate().T, np.dot(subspace.signal.T, X))  # Sᵀ
    for k in range(count):
        powers[k] = transposed[k, k].real
    powers[-1] = subspace.noise
    weighted: Complex = np.dot(transposed, steering)
    return weighted


@inlined_kernel
def _model_covariance(steering: Complex, weighted: Complex, noise_power: float, shape: Complex) -> Complex:
    """Return R = A S Aᴴ + σ² Q. `steering` has the columns of A as rows, and `weighted` those of A S."""
    covariance: Complex = np.dot(weighted.T, steering.conjugate())
    for m in range(len(shape)):
        for n in range(len(shape)):
            covariance[m, n] += noise_power * shape[m, n].real
    return covariance


@inlined_kernel
def _remove_span(vectors: Complex, steering: Complex) -> None:
    """Remove from each row of `vectors` its part in the span of the rows of `steering`. Both are overwritten."""
    orthogonalise(steering, np.zeros(len(steering)))
    inside = np.dot(np.dot(vectors, steering.conjugate().T), steering)
    for row in range(len(vectors)):
        for m in range(vectors.shape[1]):
            vectors[row, m] -= inside[row, m]


@kernel
def _terms(
    at: Parameters,
    noise_power: float,
    steering: _Steering,
    towards: Real,
    weighted: Complex,
    shape: Complex,
    slope: Complex,
    first_parameters: Integers,
) -> tuple[Terms, int]:
    """Return the derivatives of R by all the parameters of one frequency, as `information` takes them.

    The terms that change the steering vectors come first, and the second result is their number. `weighted` has the
    columns of A S. `shape` is Q, and `slope` is its derivative by ρ.
    """
    count, axes = at.directions.shape
    size = len(shape)
    values = at.faults.values
    num_own = 1 if at.is_correlated else 1 + count
    left, right, parameters, weights = empty_terms(
        count * (axes + 2) + (5 if first_parameters[POSITIONS] != NO_PARAMETER else 3) * size, size
    )
    n = 0
    for i in range(count * axes):
        _set_vectors(left, right, n, steering.true[count + i], weighted[i // axes], 1.0)
        parameters[n, 0] = num_own + i
        n += 1
    if first_parameters[GAINS] != NO_PARAMETER or first_parameters[PHASES] != NO_PARAMETER:
        for m in range(size):
            left[n, m] = complex(math.cos(values[size + m]), math.sin(values[size + m]))
            for k in range(count):
                for other in range(size):
                    right[n, other] += weighted[k, other] * steering.coupled[k, m].conjugate()
            parameters[n, 0] = _parameter(first_parameters[GAINS], m)
            parameters[n, 1] = _parameter(first_parameters[PHASES], m)
            weights[n, 1] = 1j * (1 + values[m])
            n += 1
    if first_parameters[COUPLING] != NO_PARAMETER:
        for k in range(count):
            _set_vectors(left, right, n, steering.by_coupling[k], weighted[k], 1.0)
            parameters[n, 0], parameters[n, 1] = first_parameters[COUPLING], first_parameters[COUPLING] + 1
            weights[n, 1] = 1j
            n += 1
    if first_parameters[POSITIONS] != NO_PARAMETER:
        for index in range(3 * size):
            d, m = divmod(index, size)
            left[n, m] = -2j * math.pi
            for k in range(count):
                for other in range(size):
                    right[n, other] += weighted[k, other] * towards[k, d] * steering.true[k, m].conjugate()
            parameters[n, 0] = first_parameters[POSITIONS] + index
            n += 1
    num_steering_terms = n

    if not at.is_correlated:
        for k in range(count):
            _set_vectors(left, right, n, steering.true[k], weighted[k], 0.5)
            parameters[n, 0] = 1 + k
            n += 1
    # A symmetric matrix is the sum of a term for each of its rows. Row m of Q is also the derivative by η_m.
    for m in range(size):
        left[n, m] = 1
        _set_vectors(left, right, n, left[n], shape[m], noise_power / 2)
        parameters[n, 0], parameters[n, 1] = 0, _parameter(first_parameters[NOISE_POWERS], m)
        n += 1
    if first_parameters[NOISE_CORRELATION] != NO_PARAMETER:
        for m in range(size):
            left[n, m] = 1
            _set_vectors(left, right, n, left[n], slope[m], noise_power / 2)
            parameters[n, 0] = first_parameters[NOISE_CORRELATION]
            n += 1
    return Terms(left[:n], right[:n], parameters[:n], weights[:n]), num_steering_terms


@kernel
def _set_vectors(left: Complex, right: Complex, term: int, u: Complex, v: Complex, factor: float) -> None:
    """Make u and `factor` times v the vectors of one term."""
    for m in range(len(u)):
        left[term, m], right[term, m] = u[m], factor * v[m]


@kernel
def _parameter(first: int, sensor: int) -> int:
    """Return the index of one sensor's parameter, for a kind of fault whose parameters start at `first`."""
    return NO_PARAMETER if first == NO_PARAMETER else first + sensor
