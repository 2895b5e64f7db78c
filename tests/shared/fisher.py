"""The stochastic Cramér-Rao bound from a numerical Fisher matrix, which shares no formula with the package's."""

import numpy as np


def numerical_bound(array, locations, noise_power, snapshots, step=1e-4):
    """Return the K × P variances for uncorrelated sources of power 1, whose covariance the estimator does not know."""
    count = len(locations)

    def covariance(values):
        offsets, square = values[: locations.size], values[locations.size : -1].reshape(count, count)
        A = array.steering(array.space.moved(locations, offsets.reshape(locations.shape)))
        sources = (square + square.T) / 2 + 0.5j * (square - square.T)
        return A @ sources @ A.conj().T + values[-1] * np.eye(array.size)

    truth = np.r_[np.zeros(locations.size), np.eye(count).ravel(), noise_power]
    inverse = np.linalg.inv(covariance(truth))
    slopes = [inverse @ (covariance(truth + d) - covariance(truth - d)) / (2 * step) for d in step * np.eye(len(truth))]
    fisher = snapshots * np.array([[np.trace(first @ second).real for first in slopes] for second in slopes])
    return np.diag(np.linalg.inv(fisher))[: locations.size].reshape(locations.shape)
