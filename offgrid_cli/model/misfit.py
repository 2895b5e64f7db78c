"""Whether plane waves from given directions explain a covariance, beyond what sampling leaves anyway."""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Real


class Misfit(NamedTuple):
    unmatched: float
    """The largest share of a strong eigenvector that lies outside the steering vectors' span."""
    left_over: float
    """The power of the strongest eigenvector beyond the K, over that of the strongest of all."""
    variances: Real
    """What so large a fault of the sensors' gains and phases would add to each angle's variance."""
    evidence: Real
    """For each source, the log-likelihood that would be lost without it."""


def noise_edge(size: int, snapshots: float, deviations: float = 1.5) -> float:
    """Over the mean, the largest eigenvalue that white noise reaches, at this many of Tracy and Widom's units."""
    root = math.sqrt(size) + math.sqrt(snapshots)
    return (root**2 + deviations * root * math.cbrt(size**-0.5 + snapshots**-0.5)) / snapshots


def noise_below(values: Real, count: int, snapshots: float) -> float:
    """σ² from all but the `count` largest of these ascending eigenvalues, which took their share of the noise."""
    return max(float(values[: len(values) - count].mean()), 0.0) * snapshots / max(snapshots - count, 1e-9)


def spikes(values: Real, snapshots: float) -> int:
    """How many of these ascending eigenvalues stand above the noise of the rest."""
    size, count = len(values), 0
    while count < min(size, snapshots) - 1:
        noise = max(noise_below(values, count + 1, snapshots), 1e-13 * values[-1])
        if values[-1 - count] <= noise * noise_edge(size - count, snapshots) * (
            1 + 2 / math.sqrt(snapshots * (size - count - 1))
        ):
            break
        count += 1
    return count


def misfit_at(observation: Observation, directions: Real, independent: float = 1.0) -> Misfit:
    """`independent` is the share of the snapshots that count as such. With K ≥ M nothing is left to test."""
    array, snapshots = observation.array, max(observation.num_snapshots * independent, 1.0)
    size, count = array.size, len(directions)
    if (is_silent := not observation.covariance.any()) or count >= size:
        return Misfit(0.0, 0.0, np.zeros(directions.size), np.full(count, 0.0 if is_silent else np.inf))
    values, vectors = np.linalg.eigh(observation.covariance / observation.covariance.trace().real)
    steering = array.steering(directions)
    basis = np.linalg.qr(steering)[0]
    outside = 1 - np.sum(np.abs(basis.conj().T @ vectors) ** 2, axis=0)
    rest = max(float(outside @ values), 1e-14) / (size - count)

    unmatched = left_over = 0.0
    if snapshots > count + 1:
        noise, strong = max(noise_below(values, count, snapshots), 1e-14), spikes(values, snapshots)
        excess, spare = values - noise, size - count
        for place in range(size - min(strong, count), size):
            if excess[place] > 0.02 * excess[-1]:
                chance = (spare + 4 * math.sqrt(spare) + 4) * values[place] * noise / (snapshots * excess[place] ** 2)
                unmatched = max(unmatched, outside[place] - chance)
        if strong > count:
            left_over = float(values[-1 - count] - noise_below(values, count + 1, snapshots)) / float(excess[-1])
    else:  # noise cannot be told from a fault, but it seldom has most of the power in so few snapshots
        unmatched = rest * (size - count) * (rest * (size - count) > 0.5)

    slopes = array.steering_derivative(directions)
    sharpness = np.sum(np.abs(slopes - basis @ (basis.conj().T @ slopes)) ** 2, axis=0)
    unmixing = np.linalg.pinv(steering, rcond=1e-7)
    ratios = np.maximum((np.abs(unmixing @ vectors) ** 2 @ values) / (rest * np.sum(np.abs(unmixing) ** 2, axis=1)), 1)
    variances = unmatched * size / (size - count) / (2 * np.maximum(sharpness, 1e-30))
    return Misfit(unmatched, left_over, variances, snapshots * (ratios - 1 - np.log(ratios)))
