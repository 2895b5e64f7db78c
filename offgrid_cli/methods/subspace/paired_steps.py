"""Directions from the phase steps along the two sides of a rectangle."""

import numpy as np

from offgrid_cli.model.response.plane_wave import PHASE_PER_WAVELENGTH
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.model.spaces.unit_vectors import to_directions
from offgrid_cli.types import Complex, Real

BLENDS = 0.8 * np.exp(1j * np.arange(1, 7))
MOST_ALIASES = 8


def paired(first: Complex, second: Complex) -> Complex:
    """K × 2 eigenvalues of two rotations that share their eigenvectors.

    Two sources may share a step along either side, so the eigenvectors are those of the blend that parts them best.
    """
    values, vectors = np.linalg.eig(first + BLENDS[:, None, None] * second)
    gaps = np.abs(values[:, :, None] - values[:, None]) + 1e9 * np.eye(len(first))
    basis = vectors[gaps.min(axis=(1, 2)).argmax()]
    return np.diagonal(np.linalg.pinv(basis) @ np.array([first, second]) @ basis, axis1=1, axis2=2).T


def directions_of(phasors: Complex, steps: Real, grid: SkyGrid) -> Real:
    """Of the aliases of exp(−j 2π step·u), on either side of the array, the one in the span nearest its middle."""
    normal, inverse = np.cross(*steps) / np.linalg.norm(np.cross(*steps)), np.linalg.pinv(steps)
    reach = min(int(np.linalg.norm(steps, axis=1).max() + 0.5), MOST_ALIASES)
    turns = np.argwhere(np.ones((2 * reach + 1,) * 2)) - reach
    flat = (turns + np.angle(phasors)[:, None] / PHASE_PER_WAVELENGTH) @ inverse.T
    room = 1 - np.sum(flat**2, axis=2, keepdims=True)
    lift = np.sqrt(np.maximum(room, 0)) * normal
    candidates = to_directions(np.hstack([flat + lift, flat - lift]))
    folded = grid.fold(candidates)
    misses = SPHERE.distance(folded, candidates) + np.tile(np.degrees(np.maximum(-room[..., 0], 0)) / 2, 2)
    middle = np.array([grid.low + grid.high, grid.bottom + grid.top]) / 2
    best = np.argmin(misses + 1e-6 * SPHERE.distance(folded, middle), axis=1)
    return SPHERE.ordered(folded[np.arange(len(folded)), best])
