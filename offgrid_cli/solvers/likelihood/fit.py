"""The data that the likelihood's search is given, and the likelihood at one set of directions and powers."""

from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.likelihood.models import correlated_cost, uncorrelated_cost
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry, KernelResponse, fill_steering
from offgrid_cli.types import Complex, Integers, Real

LEAST_POWER = 1e-12  # of a source, where a sensor's power is 1. It keeps log p finite.
STEP_COUNT, LAST_ENDING = range(2)  # the entries of `Problem.progress`


class Problem(NamedTuple):
    """The data and settings of one search.

    There are F frequencies, M sensors and N search points, the directions at which new sources are tried. R̂ is a
    sample covariance, a is a steering vector, and σ² is the noise power. A climb is one run of Fisher scoring.
    """

    geometry: Geometry
    samples: Complex  # each frequency's R̂, as `samples.py` describes
    beam_powers: Real  # F × N: aᴴ R̂ a at each search point
    loading: float  # what was added to each diagonal, and so the least σ²
    snapshots: float
    max_iter: int  # the most steps in one climb
    progress: Integers  # every climb writes here: the steps taken by all climbs so far, and how the last one ended


class Sources(NamedTuple):
    """The parameters of the likelihood. Frequencies share the directions, and nothing else.

    There are K sources and F frequencies. A direction has P coordinates (1 or 2), and σ² is the noise power.
    """

    directions: Real  # K × P
    powers: Real  # F × (K + 1), with σ² last


class Fit(NamedTuple):
    """The likelihood at some directions and powers. `models.py` says more about the last three arrays.

    There are K sources, F frequencies and M sensors, and a direction has P coordinates (1 or 2). R̂ is the sample
    covariance and σ² is the noise power. The cost is the negative log-likelihood per snapshot, less a constant.
    """

    cost: float  # summed over the frequencies; infinite, and never NaN, if the model cannot be evaluated
    is_correlated: bool  # which model of the sources this is
    directions: Real  # K × P
    powers: Real  # F × (K + 1), with σ² last
    vectors: Complex  # F × (K + KP) × M: a basis Q of the steering vectors, then their derivatives outside its span
    filtered_basis: Complex  # F × K × M: R̂ Q
    system: Real  # for each frequency, the upper triangle of the Fisher matrix, with the gradient as a last column


@inlined_kernel
def evaluate(samples: Complex, response: KernelResponse, is_correlated: bool, directions: Real, powers: Real) -> Fit:
    """Return the `Fit` at these directions and powers: the cost, with its gradient and Fisher matrix.

    The cost is log det R + tr(R⁻¹R̂), summed over the frequencies, where R is the model's covariance and R̂ is the
    sample covariance. `samples` has each frequency's R̂, transposed. `directions` has a row for each source. `powers`
    has a row for each frequency: the power of each source, then the noise power.

    The fit keeps `directions` and `powers` without copying them. If `is_correlated`, the best powers have a closed
    form, and they overwrite `powers`.
    """
    bins, _, size = samples.shape
    count = len(directions)
    parameters = directions.size
    if not is_correlated:
        parameters += count + 1
    vectors = np.empty((bins, count + directions.size, size), np.complex128)
    filtered_basis = np.empty((bins, count, size), np.complex128)
    system = np.zeros((bins, parameters, parameters + 1))
    fill_steering(response, directions, vectors)
    cost = 0.0
    for f in range(bins):
        if is_correlated:
            cost += correlated_cost(samples[f], powers[f], vectors[f], filtered_basis[f], system[f])
        else:
            cost += uncorrelated_cost(samples[f], powers[f], vectors[f], filtered_basis[f], system[f])
    if not cost < np.inf:  # NaN too
        cost = np.inf
    return Fit(cost, is_correlated, directions, powers, vectors, filtered_basis, system)


@kernel
def mean_powers(powers: Real) -> Real:
    """Return each source's mean power over the frequencies.

    `powers` has a row for each frequency: the power of each source, then the noise power, which is left out.
    """
    bins, count = len(powers), powers.shape[1] - 1
    means = np.zeros(count)
    for k in range(count):
        for f in range(bins):
            means[k] += powers[f, k] / bins
    return means
