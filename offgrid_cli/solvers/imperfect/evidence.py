"""Which kinds of fault the data support, and how large they are.

Near a maximum, the log-likelihood is quadratic in the faults, and their prior is Gaussian. So the evidence, which is
the likelihood averaged over the prior, has a closed form for any spreads (Laplace's approximation). The spreads are
set to maximise it by MacKay's (1992) iteration.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import make_whitener
from offgrid_cli.solvers.imperfect.faults import NUM_KINDS, Faults, fitted_entries
from offgrid_cli.solvers.imperfect.information import eliminate
from offgrid_cli.solvers.imperfect.likelihood import Fit
from offgrid_cli.types import Integers, Real

# A kind of fault must raise the logarithm of the evidence by this much. One that is absent then passes in about one
# trial in a thousand, or more often if another fault resembles it.
LEAST_LOG_ODDS = 5.0
TUNING_ROUNDS = 2  # of MacKay's iteration, before a kind is judged
LEAST_SPREAD, MOST_SPREAD = 1e-3, 5.0


class _Quadratic(NamedTuple):
    """The log-likelihood bᵀx − ½ xᵀFx of the fitted faults x, when all other parameters are at their best values."""

    fisher: Real  # F
    slope: Real  # b
    indices: Integers  # of each fault in `Faults.values`
    kinds: Integers


class _Posterior(NamedTuple):
    """The Gaussian posterior of the faults that are in a model."""

    rows: Integers  # of these faults in the `_Quadratic`
    mean: Real
    covariance: Real


@kernel
def supported_faults(fit: Fit, snapshots: float, required: Integers) -> Faults:
    """Drop the kinds of fault that `fit` does not need, one at a time, and tune the spreads of the others.

    The values of the result are where the smaller model is expected to have its maximum. A kind is never dropped if
    its entry in `required` is not zero.
    """
    quadratic = _quadratic(fit, snapshots)
    spreads = fit.at.faults.spreads.copy()
    posterior = _posterior(quadratic, spreads)
    for turn in range(TUNING_ROUNDS + NUM_KINDS):
        weakest, least_odds = -1, LEAST_LOG_ODDS
        for kind in range(NUM_KINDS):
            if spreads[kind] > 0:
                log_odds, spreads[kind] = _judge(posterior, quadratic.kinds, kind, spreads[kind])
                if turn >= TUNING_ROUNDS and not required[kind] and not log_odds >= least_odds:
                    weakest, least_odds = kind, log_odds
        if weakest >= 0:
            spreads[weakest] = 0
        posterior = _posterior(quadratic, spreads)
        if turn >= TUNING_ROUNDS and weakest < 0:
            break
    values = np.zeros(len(fit.at.faults.values))
    for i in range(len(posterior.rows)):
        values[quadratic.indices[posterior.rows[i]]] = posterior.mean[i]
    return Faults(values, spreads)


@kernel
def complexity(fit: Fit, snapshots: float) -> float:
    """Return by how much the logarithm of the evidence for `fit` is below its maximum of the posterior.

    That is the price of the fitted faults: ½ log det(I + prior covariance × Fisher matrix), known as Occam's factor.
    """
    fisher, _, _, kinds = _quadratic(fit, snapshots)
    spreads = fit.at.faults.spreads
    for i in range(len(kinds)):
        for j in range(i + 1):
            fisher[i, j] *= spreads[kinds[i]] * spreads[kinds[j]]
        fisher[i, i] += 1
    return 0.5 * make_whitener(fisher)


@kernel
def _quadratic(fit: Fit, snapshots: float) -> _Quadratic:
    """Return the quadratic approximation of the log-likelihood around `fit`, from so many `snapshots`."""
    values = fit.at.faults.values
    indices, kinds = fitted_entries(fit.at.faults)
    first, count = fit.at.directions.size, len(indices)
    system = fit.system.copy()
    eliminate(system, first)
    fisher, slope = np.empty((count, count)), np.empty(count)
    for i in range(count):
        slope[i] = -snapshots * system[first + i, -1]
        for j in range(count):
            fisher[i, j] = snapshots * system[first + i, first + j]
            slope[i] += fisher[i, j] * values[indices[j]]
    return _Quadratic(fisher, slope, indices, kinds)


@kernel
def _posterior(quadratic: _Quadratic, spreads: Real) -> _Posterior:
    """Return the posterior of the faults under a prior with these `spreads`."""
    fisher, slope, _, kinds = quadratic
    rows = np.empty(len(kinds), np.int64)
    count = 0
    for row in range(len(kinds)):
        if spreads[kinds[row]] > 0:
            rows[count] = row
            count += 1
    covariance = np.empty((count, count))  # its inverse at first
    for i in range(count):
        for j in range(count):
            covariance[i, j] = fisher[rows[i], rows[j]]
        covariance[i, i] += 1 / spreads[kinds[rows[i]]] ** 2
    _invert_in_place(covariance)
    mean = np.zeros(count)
    for i in range(count):
        for j in range(count):
            mean[i] += covariance[i, j] * slope[rows[j]]
    return _Posterior(rows[:count], mean, covariance)


@kernel
def _invert_in_place(matrix: Real) -> None:
    """Invert a positive definite matrix by Gauss-Jordan elimination, whose loops run along rows and so are quick."""
    size = len(matrix)
    pivot_row = np.empty(size)
    for i in range(size):
        scale = 1 / matrix[i, i]
        matrix[i, i] = 1
        for j in range(size):
            pivot_row[j] = matrix[i, j] * scale
        for row in range(size):
            factor = matrix[row, i]
            matrix[row, i] = 0
            for j in range(size):
                matrix[row, j] -= factor * pivot_row[j]
        for j in range(size):
            matrix[i, j] = pivot_row[j]


@inlined_kernel
def _judge(posterior: _Posterior, kinds: Integers, kind: int, spread: float) -> tuple[float, float]:
    """Return the log odds that one `kind` of fault is present with this `spread`, and a better spread for it.

    The odds are the prior's density at zero over the posterior's (Savage and Dickey). The better spread is the size of
    the fitted values, divided among as many of them as the data determine.
    """
    start = 0
    while kinds[posterior.rows[start]] != kind:
        start += 1
    stop = start
    while stop < len(posterior.rows) and kinds[posterior.rows[stop]] == kind:
        stop += 1
    mean, whitener = posterior.mean[start:stop], posterior.covariance[start:stop, start:stop].copy()
    num_determined = squared_size = 0.0
    for i in range(len(mean)):
        num_determined += 1 - whitener[i, i] / spread**2
        squared_size += mean[i] ** 2
    log_odds = 0.5 * make_whitener(whitener) - len(mean) * math.log(spread)
    for i in range(len(mean)):
        whitened = 0.0
        for j in range(i + 1):
            whitened += whitener[i, j] * mean[j]
        log_odds += 0.5 * whitened**2
    better = math.sqrt(squared_size / num_determined) if num_determined > 0 else spread
    return log_odds, min(max(better, LEAST_SPREAD), MOST_SPREAD)
