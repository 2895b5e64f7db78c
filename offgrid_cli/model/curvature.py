"""Whether a spherical wave from nearby explains a source better than a plane wave does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.observation import Observation
from offgrid_cli.model.response.spherical_wave import spherical_wave
from offgrid_cli.model.spaces.unit_vectors import to_vectors
from offgrid_cli.types import Complex, Real

NEAREST = 0.6  # apertures from the array's centre; nearer than that, a source is among the sensors
FIRST_CURVATURES = np.linspace(-1, 1, 21)  # as shares of the largest
# In beams. A plane wave fits the loudest part of the array, and not its centre.
FIRST_OFFSETS = (-4, -3, -2, -1, 1, 2, 3, 4)
FLAT = 1e-7  # a curvature that stands for a plane wave
MOST_BINS = 16


class NearSource(NamedTuple):
    direction: Real
    distance: float
    """From the array's centre, in the wavelengths of the highest frequency."""
    plane_loss: float
    """The share of the signals' power that lies outside the span of the plane waves."""
    spherical_loss: float
    """The same, with this source's wave made spherical."""


def fit_distance(bins: Sequence[Observation], directions: Real, source: int) -> NearSource:
    """Fit one source's direction and distance to the signal subspaces, while the other sources stay plane waves."""
    from scipy.optimize import minimize  # slow to import, and seldom needed

    top = bins[-1].array
    bins = bins[:: -(len(bins) // MOST_BINS + 1)]
    scales = np.array([one.array.smallest_gap for one in bins]) / top.smallest_gap
    signals = np.array([_signal_part(one.covariance, len(directions)) for one in bins])
    others = np.delete(directions, source, axis=0)
    bases = np.array([np.linalg.qr(one.array.steering(others))[0] for one in bins])
    projectors = np.eye(top.size) - bases @ bases.conj().swapaxes(1, 2)
    rest = projectors @ signals
    coordinates = top.in_space().coordinates
    points = coordinates - coordinates.mean(axis=0)
    largest_curvature = 1 / (NEAREST * top.distances.max())

    def direction_at(values: Real) -> Real:
        return top.space.moved(directions[source], top.beamwidth_deg * values[:-1])

    def loss(values: Real) -> float:
        """The values are an offset of the direction in beams, then the curvature as a share of the largest."""
        curvature = largest_curvature * np.clip(values[-1], -1, 1)
        waves = np.einsum("fmn,fn->fm", projectors, _curved_wave(points, direction_at(values), curvature, scales))
        waves /= np.linalg.norm(waves, axis=1, keepdims=True) + 1e-300
        explained = np.sum(np.abs(np.einsum("fm,fmk->fk", waves.conj(), rest)) ** 2)
        return float(np.sum(np.abs(rest) ** 2) - explained) / len(bins)

    offsets = [np.zeros(top.space.axes), *(step * axis for step in FIRST_OFFSETS for axis in np.eye(top.space.axes))]
    start = min((np.append(offset, share) for offset in offsets for share in FIRST_CURVATURES), key=loss)
    simplex = np.vstack([start, start + 0.1 * np.eye(len(start))])
    best = minimize(loss, start, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 1e-3})
    curvature = largest_curvature * np.clip(abs(best.x[-1]), FLAT, 1)
    return NearSource(direction_at(best.x), 1 / curvature, loss(np.zeros(len(start))), float(best.fun))


def _signal_part(covariance: Complex, count: int) -> Complex:
    """A square root of the covariance without its noise, scaled to a power of 1."""
    values, vectors = np.linalg.eigh(covariance)
    powers = np.maximum(values[-count:] - values[:-count].mean(), 0)
    return np.asarray(vectors[:, -count:] * np.sqrt(powers / (powers.sum() or 1)))


def _curved_wave(points: Real, direction: Real, curvature: float, scales: Real) -> Complex:
    """Return the F × M responses to a source in this direction, at a distance of 1 / |curvature|.

    Data with the opposite sign of phase mirror the direction, and have a negative curvature.
    """
    towards_source = to_vectors(np.append(direction, 0)[:2])
    distance = 1 / max(abs(curvature), FLAT)
    if curvature < 0:
        return spherical_wave(points, -distance * towards_source, scales).conj()
    return spherical_wave(points, distance * towards_source, scales)
