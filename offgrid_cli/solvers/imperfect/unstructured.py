"""Errors of the array that follow no model: each source's steering vector has a small random error of its own.

The signal eigenvectors of R̂ then lie outside the span of the nominal steering vectors by two independent errors. One is
from sampling, with the variance 1 / (T w) in each dimension, where w = (λ − σ²)² / (λ σ²) for the eigenvalue λ. The
other is the array's, with the variance ν / T. The best fit weights each eigenvector by w / (1 + ν w) (Viberg and
Swindlehurst 1994). So a strong source counts no more than the array's accuracy allows, and cannot hide a weak one.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.solvers.imperfect.impulses import energies_outside
from offgrid_cli.solvers.likelihood.models import correlated_cost
from offgrid_cli.solvers.likelihood.projection import NEARLY_ZERO, orthogonalise
from offgrid_cli.types import Complex, Real


class Subspaces(NamedTuple):
    """The signal subspace of each frequency's sample covariance."""

    vectors: Complex  # F × M × K: the K eigenvectors of the largest eigenvalues, as columns, the largest last
    weights: Real  # F × K: w
    worths: Real  # F × K: the rise in cost if an eigenvector is counted as noise
    cost: float  # of the model that has any K steering vectors and white noise
    colour: float  # the part of that cost which is due to the noise's eigenvalues being unequal


@kernel
def signal_subspaces(samples: Complex, count: int) -> Subspaces:
    """Return the subspaces of `count` sources. `samples` has each frequency's sample covariance, transposed."""
    bins, size, _ = samples.shape
    vectors = np.empty((bins, size, count), np.complex128)
    weights = np.empty((bins, count))
    worths = np.empty((bins, count))
    dimensions = size - count
    cost = colour = 0.0
    for f in range(bins):
        values, all_vectors = np.linalg.eigh(samples[f])
        noise = 0.0
        for i in range(dimensions):
            noise += values[i] / dimensions
        for i in range(dimensions):
            colour += math.log(noise / values[i])
        cost += size + dimensions * math.log(noise)
        for k in range(count):
            value = values[dimensions + k]
            cost += math.log(value)
            weights[f, k] = (value - noise) ** 2 / (value * noise)
            pooled = (value / noise + dimensions) / (dimensions + 1)
            worths[f, k] = (dimensions + 1) * math.log(pooled) - math.log(value / noise)
            for m in range(size):
                vectors[f, m, k] = all_vectors[m, dimensions + k].conjugate()
    return Subspaces(vectors, weights, worths, cost, colour)


@kernel
def fit_error_level(subspaces: Subspaces, steering: Complex, axes: int, snapshots: float) -> tuple[float, float]:
    """Estimate ν for sources with these `steering` vectors, F × K × M, and return it with the cost that it gives.

    Only the strongest eigenvector is used for ν. An error of the array must show there, whereas a weaker eigenvector
    may also miss the sources because it belongs to coloured noise.

    The cost is that of the likelihood averaged over the errors, so it can be compared with another model's evidence.
    As there, each of the `axes` coordinates of a direction takes up one real dimension of the errors.
    """
    bins, count, size = steering.shape
    dimensions = size - count
    weights = subspaces.weights
    observed = np.empty((bins, count))  # each eigenvector's error, in units of the sampling variance 1 + ν w
    excess = total_weight = 0.0
    for f in range(bins):
        basis = steering[f].copy()
        orthogonalise(basis, np.zeros(count))
        energies = energies_outside(subspaces.vectors[f], basis, count)
        for k in range(count):
            observed[f, k] = snapshots * weights[f, k] * energies[k] / dimensions
        excess += observed[f, -1] - 1
        total_weight += weights[f, -1]
    level = max(excess / (total_weight + NEARLY_ZERO), 0.0)
    cost = subspaces.cost
    for f in range(bins):
        for k in range(count):
            variance = 1 + level * weights[f, k]
            price = dimensions * (observed[f, k] / variance + math.log(variance)) / snapshots
            cost += min(price, subspaces.worths[f, k])
            if price > subspaces.worths[f, k]:  # It is noise, as with coherent sources. They rest on the strongest.
                variance = 1 + level * weights[f, -1]
            cost -= axes / 2 * math.log(variance) / (bins * snapshots)
    return level, cost


@kernel
def tempered_covariances(subspaces: Subspaces, level: float) -> Complex:
    """Return covariances with these signal subspaces, in which each eigenvector has the weight w / (1 + ν w).

    The ordinary search for correlated sources then makes the best fit for errors of the `level` ν.
    """
    bins, size, count = subspaces.vectors.shape
    covariances = np.zeros((bins, size, size), np.complex128)
    for f in range(bins):
        vectors = subspaces.vectors[f]
        for k in range(count):
            weight = subspaces.weights[f, k] / (1 + level * subspaces.weights[f, k])
            excess = weight / 2 + math.sqrt(weight + weight**2 / 4)  # λ − 1, for σ² = 1
            for m in range(size):
                for n in range(size):
                    covariances[f, m, n] += excess * vectors[m, k] * vectors[n, k].conjugate()
        for m in range(size):
            covariances[f, m, m] += 1
    return covariances


@kernel
def powers_in_span(samples: Complex, scales: Real, steering: Complex) -> Real:
    """Return the powers of correlated sources with these `steering` vectors, and then σ², in the data's units.

    `samples` and `scales` are from `scaled_samples`. The powers are means over the frequencies.
    """
    bins, count, size = steering.shape
    means, powers = np.zeros(count + 1), np.zeros(count + 1)
    filtered_basis = np.empty((count, size), np.complex128)
    for f in range(bins):
        correlated_cost(samples[f], powers, steering[f].copy(), filtered_basis, np.empty((0, 1)))
        for k in range(count + 1):
            means[k] += max(powers[k], 0.0) * scales[f] / bins
    return means


def gain_from_coloured_noise(subspaces: Subspaces, snapshots: float) -> float:
    """Return the rise in the logarithm of the evidence if the noise's covariance has errors without structure too.

    Its n free entries then vary about those of white noise by r times their sampling variance, and r is fitted.
    """
    bins, size, count = subspaces.vectors.shape
    dimensions = size - count
    num_entries = bins * (dimensions**2 - 1)
    if num_entries == 0 or snapshots <= size:  # With so few snapshots, some eigenvalues are zero for any noise.
        return 0.0
    ratio = 2 * (snapshots - count - dimensions / 3) * subspaces.colour / num_entries  # with Bartlett's correction
    return num_entries / 2 * (ratio - 1 - math.log(ratio)) if ratio > 1 else 0.0
