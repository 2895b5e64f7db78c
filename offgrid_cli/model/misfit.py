"""How poorly sources at given locations explain a covariance, beyond what a finite number of snapshots leaves."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.noise_floor import count_above_noise, estimate_noise_power
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Complex, Real

# The covariance is scaled to a trace of 1, and a noise power below this is then a rounding error.
LEAST_NOISE_POWER = 1e-14
# An eigenvector is tested only if its signal has this share of the strongest one's power. The value is a judgement:
# a lower one would find the faults of weaker sources, but would also warn of faint echoes that do no harm.
LEAST_TESTED_POWER = 0.02
# What sampling leaves is allowed for up to its mean plus this many standard deviations. The value is a judgement,
# between false alarms and missed faults. `make bench PARTS=faults` counts both.
SAMPLING_DEVIATIONS = 4
# With very few snapshots, noise cannot be told from a fault. But it seldom has more than this share of the power.
MOST_NOISE_SHARE = 0.5
# Singular values of the steering vectors below this share of the largest are ignored, so that sources may coincide.
SINGULAR_CUTOFF = 1e-7


class Misfit(NamedTuple):
    """The ways in which K sources fail to explain a covariance."""

    unmatched: float
    """The largest share of a strong eigenvector that lies outside the span of the steering vectors."""
    left_over: float
    """The power of the strongest signal beyond the K, over that of the strongest of all."""
    variances: Real
    """For each coordinate, the variance that errors of gain and phase would add, if they were the cause of
    `unmatched`."""
    likelihood_gains: Real
    """For each source, the log-likelihood that would be lost without it."""


def misfit_at(observation: Observation, locations: Real, independent_share: float = 1.0) -> Misfit:
    """Measure how poorly sources at these locations, a row each, explain the covariance of one frequency.

    `independent_share` is the share of the snapshots that count as independent. With as many sources as sensors,
    nothing is left to test, so the fit counts as perfect and every source as needed (an infinite likelihood gain).
    """
    array = observation.array
    size, count = array.size, len(locations)
    snapshots = max(observation.num_snapshots * independent_share, 1.0)
    if not observation.covariance.any():
        return Misfit(0.0, 0.0, np.zeros(locations.size), np.zeros(count))
    if count >= size:
        return Misfit(0.0, 0.0, np.zeros(locations.size), np.full(count, np.inf))

    eigenvalues, eigenvectors = np.linalg.eigh(observation.covariance / observation.covariance.trace().real)
    steering = array.steering(locations)
    basis = np.linalg.qr(steering)[0]
    # For each eigenvector, the share of it that lies outside the span of the steering vectors.
    shares_outside = 1 - np.sum(np.abs(basis.conj().T @ eigenvectors) ** 2, axis=0)
    noise_dimensions = size - count
    residual_power = max(float(shares_outside @ eigenvalues), LEAST_NOISE_POWER) / noise_dimensions

    if snapshots > count + 1:
        unmatched, left_over = _unmatched_and_left_over(eigenvalues, shares_outside, count, snapshots)
    else:
        # So few snapshots cannot show the noise power. Only a residual that is too large to be noise counts.
        residual_share = residual_power * noise_dimensions
        unmatched = residual_share if residual_share > MOST_NOISE_SHARE else 0.0
        left_over = 0.0

    variances = _variances_from_sensor_errors(unmatched, basis, array.steering_derivative(locations))
    gains = _likelihood_gains(steering, eigenvalues, eigenvectors, residual_power, snapshots)
    return Misfit(unmatched, left_over, variances, gains)


def _unmatched_and_left_over(
    eigenvalues: Real, shares_outside: Real, count: int, snapshots: float
) -> tuple[float, float]:
    """Return two measures of how poorly `count` sources explain the eigenvectors that stand above the noise.

    The covariance's eigenvalues ascend. `shares_outside` has, for each eigenvector, the share of it that lies outside
    the span of the sources' steering vectors.

    `unmatched` is the largest such share of a strong eigenvector, less what the finite number of snapshots explains.
    `left_over` is the power of the strongest signal beyond the first `count`, divided by the power of the strongest
    signal of all. It is 0 if there is no further signal.
    """
    size = len(eigenvalues)
    noise_power = max(estimate_noise_power(eigenvalues, count, snapshots), LEAST_NOISE_POWER)
    signal_powers = eigenvalues - noise_power
    num_signals = count_above_noise(eigenvalues, snapshots)

    unmatched = 0.0
    for index in range(size - min(num_signals, count), size):
        if signal_powers[index] > LEAST_TESTED_POWER * signal_powers[-1]:
            allowed = _most_sampling_leakage(eigenvalues[index], noise_power, size - count, snapshots)
            unmatched = max(unmatched, shares_outside[index] - allowed)

    left_over = 0.0
    if num_signals > count:
        further_power = eigenvalues[-1 - count] - estimate_noise_power(eigenvalues, count + 1, snapshots)
        left_over = float(further_power) / float(signal_powers[-1])
    return unmatched, left_over


def _most_sampling_leakage(eigenvalue: float, noise_power: float, noise_dimensions: int, snapshots: float) -> float:
    """Return how much of a signal's sample eigenvector may lie in the noise subspace by chance, as a share.

    With T snapshots, an eigenvalue λ and a noise power σ², each of the n noise dimensions takes a share that has an
    exponential distribution with mean μ = λ σ² / (T (λ − σ²)²). The sum of the n shares has a mean of n μ and a
    standard deviation of √n μ. The limit is that mean plus a few standard deviations, plus a few μ more for the long
    tail that the sum has when n is small.
    """
    limit_over_mu = noise_dimensions + SAMPLING_DEVIATIONS * math.sqrt(noise_dimensions) + SAMPLING_DEVIATIONS
    return limit_over_mu * eigenvalue * noise_power / (snapshots * (eigenvalue - noise_power) ** 2)


def _variances_from_sensor_errors(unmatched: float, basis: Complex, derivatives: Complex) -> Real:
    """Return the variance that random errors in the sensors' gains and phases add to each coordinate of each source.

    `basis` is an orthonormal basis of the span of K steering vectors on M sensors. `unmatched` is the share of a signal
    that the errors moved out of that span. Errors of variance s² move out a share of s² (M − K) / M, which gives s². A
    coordinate then has the variance s² / (2 ‖d‖²), where d is the part of its column of `derivatives` that lies outside
    the span.
    """
    size, count = basis.shape
    error_variance = unmatched * size / (size - count)
    squared_norms = np.sum(np.abs(derivatives - basis @ (basis.conj().T @ derivatives)) ** 2, axis=0)
    return np.asarray(error_variance / (2 * np.maximum(squared_norms, 1e-30)))  # The floor avoids dividing by zero.


def _likelihood_gains(
    steering: Complex, eigenvalues: Real, eigenvectors: Complex, noise_power: float, snapshots: float
) -> Real:
    """Return, for each source, how much lower the log-likelihood of the data would be without that source.

    Each row of the steering vectors' pseudoinverse is a beam that passes one source and cancels the others. If the
    covariance, given by its eigenvalues and eigenvectors, puts ρ times as much power into that beam as the noise
    would, then T snapshots gain T (ρ − 1 − ln ρ).
    """
    beams = np.linalg.pinv(steering, rcond=SINGULAR_CUTOFF)
    beam_powers = np.abs(beams @ eigenvectors) ** 2 @ eigenvalues
    beam_noise_powers = noise_power * np.sum(np.abs(beams) ** 2, axis=1)
    rho = np.maximum(beam_powers / beam_noise_powers, 1)
    return np.asarray(snapshots * (rho - 1 - np.log(rho)))
