"""The Fisher matrix and the gradient of the cost, for any parameters of a covariance R.

The derivative of R by each parameter is written as a sum of terms w u vᴴ + (w u vᴴ)ᴴ, with vectors u and v and a
complex weight w. The Fisher entry tr(R⁻¹ ∂R R⁻¹ ∂R′) then needs only inner products of the whitened vectors, so the
work grows as M³ even with a parameter for each sensor.
"""

from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.types import Complex, Integers, Real

NO_PARAMETER = -1


class Terms(NamedTuple):
    """N terms. Each serves up to two parameters, such as a gain and a phase, with a weight for each."""

    left: Complex  # N × M: the vectors u
    right: Complex  # N × M: the vectors v
    parameters: Integers  # N × 2: the index of a parameter, or `NO_PARAMETER`
    weights: Complex  # N × 2


@kernel
def empty_terms(count: int, size: int) -> Terms:
    """Return `count` terms for `size` sensors, with zero vectors, no parameters and weights of 1."""
    return Terms(
        np.zeros((count, size), np.complex128),
        np.zeros((count, size), np.complex128),
        np.full((count, 2), NO_PARAMETER),
        np.full((count, 2), 1 + 0j),
    )


@kernel
def information(terms: Terms, residual: Complex, num_parameters: int) -> Real:
    """Return the Fisher matrix of one snapshot, with the gradient of the cost as a last column.

    The vectors of `terms` must have been whitened by a matrix V with V R Vᴴ = I. `residual` is the transpose of
    V R̂ Vᴴ − I, for the sample covariance R̂.
    """
    left, right, parameters, weights = terms
    count, size = left.shape
    right_conjugate = right.conjugate()
    right_left = np.dot(right_conjugate, left.T)  # entry [i, j] is v_iᴴ u_j
    right_right = np.dot(right_conjugate, right.T)
    left_left = np.dot(left.conjugate(), left.T)
    filtered = np.dot(left, residual)

    # A missing parameter has the index −1, which is the spare last row and column here. That saves a test in the loop.
    half = np.zeros((num_parameters + 1, num_parameters + 1))  # The Fisher matrix is this plus its transpose.
    system = np.zeros((num_parameters, num_parameters + 1))
    for i in range(count):
        along_residual = 0j
        for m in range(size):
            along_residual += right_conjugate[i, m] * filtered[i, m]
        for slot in range(2):
            row, weight = parameters[i, slot], weights[i, slot]
            if row == NO_PARAMETER:
                continue
            system[row, -1] -= 2 * (weight * along_residual).real
            for j in range(i + 1):
                entry = weight * right_left[i, j] * right_left[j, i]
                entry += left_left[i, j] * (weight * right_right[i, j]).conjugate()
                share = 2.0 if j < i else 1.0
                half[row, parameters[j, 0]] += share * (weights[j, 0] * entry).real
                half[row, parameters[j, 1]] += share * (weights[j, 1] * entry).real
    for row in range(num_parameters):
        for column in range(num_parameters):
            system[row, column] = half[row, column] + half[column, row]
    return system


@kernel
def eliminate(system: Real, count: int) -> None:
    """Eliminate the first `count` parameters from a Fisher matrix with its gradient column, in place, as Gauss did.

    The later rows and columns then hold the system of the other parameters, given that the first ones are always at
    their best values. The first rows are kept for `substitute_back`.
    """
    rows, columns = system.shape
    for i in range(count):
        if not system[i, i] > 0:  # The data say nothing of this parameter, so it stays where it is.
            system[i, i] = np.inf
        for row in range(i + 1, rows):
            factor = system[i, row] / system[i, i]
            for column in range(row, columns):
                system[row, column] -= factor * system[i, column]
    for row in range(count, rows):
        for column in range(count, row):
            system[row, column] = system[column, row]


@kernel
def substitute_back(rows: Real, step: Real) -> None:
    """Write Newton's step for the eliminated parameters to the start of `step`, given the step of the others after it.

    `rows` has the row of each parameter that `eliminate` has eliminated.
    """
    for i in range(len(rows) - 1, -1, -1):
        total = rows[i, -1]
        for column in range(i + 1, len(step)):
            total += rows[i, column] * step[column]
        step[i] = -total / rows[i, i]
