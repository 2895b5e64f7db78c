"""Directions from the phase steps along the two sides of a uniform rectangle, for ESPRIT in two angles."""

import numpy as np

from offgrid_cli.model.response.plane_wave import PHASE_PER_WAVELENGTH
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.model.spaces.unit_vectors import to_directions
from offgrid_cli.types import Complex, Real

# The factors c that are tried in Ψ₁ + c Ψ₂. The exact values do not matter. Their phases go around the circle, so
# that two sources are unlikely to have the same eigenvalue for all of them.
MIXING_FACTORS = 0.8 * np.exp(1j * np.arange(1, 7))
NO_GAP = 1e9  # stands for an eigenvalue's gap to itself, and is far above any true gap
# A phase step may hide up to this many whole turns. The limit bounds the work, and acts only if the sensors are more
# than this many wavelengths apart.
MOST_TURNS = 8
# The weight of a candidate's distance from the middle of the span. It is so small that it only breaks ties.
TIE_BREAK_WEIGHT = 1e-6


def paired_eigenvalues(first: Complex, second: Complex) -> Complex:
    """Return the K × 2 eigenvalues of two K × K matrices that have the same eigenvectors.

    Row k has the eigenvalue of `first` and the eigenvalue of `second` that belong to eigenvector k.

    Either matrix may have a repeated eigenvalue, as when two sources have the same phase step along one side of the
    array. Its eigenvectors are then not unique. So the eigenvectors are taken from a mixture first + c · second.
    Several factors c are tried, and the mixture whose eigenvalues are furthest apart is used.
    """
    eigenvalues, eigenvectors = np.linalg.eig(first + MIXING_FACTORS[:, None, None] * second)
    gaps = np.abs(eigenvalues[:, :, None] - eigenvalues[:, None]) + NO_GAP * np.eye(len(first))
    best_mixture = gaps.min(axis=(1, 2)).argmax()
    basis = eigenvectors[best_mixture]
    diagonalised = np.linalg.pinv(basis) @ np.array([first, second]) @ basis
    return np.diagonal(diagonalised, axis1=1, axis2=2).T


def directions_from_phase_steps(phase_steps: Complex, sensor_steps: Real, grid: Grid) -> Real:
    """Return the K × 2 azimuths and elevations that have these K × 2 phase steps along the sides of a rectangle.

    `sensor_steps` has a row (x, y, z) for each side: the vector from one sensor to the next, in wavelengths. Several
    directions can have the same phase steps. The direction that lies within the grid's ranges of angles is chosen. If
    several do, the one nearest the middle of those ranges is chosen.
    """
    candidates, misfits_deg = _candidate_directions(phase_steps, sensor_steps)
    within_spans = grid.fold(candidates)
    errors_deg = SPHERE.distance(within_spans, candidates) + misfits_deg
    middle = np.array([low + high for low, high in grid.spans]) / 2
    best = np.argmin(errors_deg + TIE_BREAK_WEIGHT * SPHERE.distance(within_spans, middle), axis=1)
    return SPHERE.ordered(within_spans[np.arange(len(within_spans)), best])


def _candidate_directions(phase_steps: Complex, sensor_steps: Real) -> tuple[Real, Real]:
    """Return all C directions that could give each source's phase steps (K × C × 2), and their misfits (K × C).

    A phase step is exp(−j 2π d·u), for a row d of `sensor_steps` and the unit vector u towards the source. A source's
    two phase steps give the component of u in the array's plane. There are several candidates, because a phase is known
    only up to whole turns, and because u can point to either side of the plane.

    The misfit is zero for a true direction. If the component in the plane is longer than 1, no unit vector has it. The
    misfit is then about the excess length, taken as radians and converted to degrees.
    """
    perpendicular = np.cross(*sensor_steps)
    normal = perpendicular / np.linalg.norm(perpendicular)
    widest_spacing = np.linalg.norm(sensor_steps, axis=1).max()
    # |d·u| is at most the spacing, and the measured phase accounts for up to half a turn of it.
    most_turns = min(int(widest_spacing + 0.5), MOST_TURNS)
    num_choices = 2 * most_turns + 1
    turns = np.argwhere(np.ones((num_choices, num_choices))) - most_turns  # every pair of whole numbers in that range

    path_differences = turns + np.angle(phase_steps)[:, None] / PHASE_PER_WAVELENGTH  # d·u
    in_plane = path_differences @ np.linalg.pinv(sensor_steps).T
    squared_height = 1 - np.sum(in_plane**2, axis=2, keepdims=True)
    out_of_plane = np.sqrt(np.maximum(squared_height, 0)) * normal
    candidates = to_directions(np.hstack([in_plane + out_of_plane, in_plane - out_of_plane]))
    misfits_deg = np.degrees(np.maximum(-squared_height[..., 0], 0)) / 2
    return candidates, np.tile(misfits_deg, 2)  # Both sides of the plane have the same misfit.
