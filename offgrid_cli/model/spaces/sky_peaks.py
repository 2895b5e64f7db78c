"""Climbing to the tops of a spectrum's peaks on the sphere.

The climb minimises the "depth" 1 / spectrum, which stays smooth however sharp a peak is.
"""

import numpy as np

from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.space import SpectrumFunction
from offgrid_cli.model.spaces.unit_vectors import angle_between, moved
from offgrid_cli.types import Real

# The offsets east and north at which the depth is sampled for its gradient and Hessian, and their size in grid steps.
STENCIL = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
STENCIL_SIZE = 0.01
STEP_FRACTIONS = np.array([1, 0.3, 0.05])  # of Newton's step. All are tried at once, in place of a line search.
MOST_STEPS = 30
SETTLED_IN_GRID_STEPS = 1e-4
TINY = 1e-300  # in place of a curvature of zero


def climb(spectrum_at: SpectrumFunction, directions: Real, grid: Grid) -> tuple[Real, Real]:
    """Move each direction (azimuth, elevation) to the top of its peak. Return the tops and the spectrum there.

    Newton's method minimises the "depth" 1 / spectrum, which stays smooth however sharp a peak is. Each iteration
    samples the depth at a few points around each direction (the stencil), tries several steps, and takes the best. A
    direction stops when no step improves it, or when its step is tiny.
    """

    def depth_at(points: Real) -> Real:
        return 1 / spectrum_at(points.reshape(-1, 2)).reshape(points.shape[:-1])

    directions, depths = directions.copy(), depth_at(directions)
    stencil_size = STENCIL_SIZE * grid.step
    still_moving = np.arange(len(directions))
    for _ in range(MOST_STEPS):
        current, current_depths = directions[still_moving], depths[still_moving]
        rises = depth_at(moved(current[:, None], stencil_size * STENCIL)).T - current_depths
        candidates = grid.fold(moved(current[:, None], _candidate_steps(rises, stencil_size, grid.step)))
        candidate_depths = depth_at(candidates)

        best = np.arange(len(still_moving)), candidate_depths.argmin(axis=1)
        improves = candidate_depths[best] < current_depths
        goes_far = angle_between(candidates[best], current) > SETTLED_IN_GRID_STEPS * grid.step
        directions[still_moving[improves]] = candidates[best][improves]
        depths[still_moving[improves]] = candidate_depths[best][improves]
        still_moving = still_moving[improves & goes_far]
        if not len(still_moving):
            break
    return directions, 1 / depths


def _candidate_steps(rises: Real, stencil_size: float, grid_step: float) -> Real:
    """Return the steps to try from each direction towards a minimum, as directions × steps × (east, north).

    The function to minimise was sampled at six points around each direction, at offsets of `stencil_size` degrees.
    `rises` has a row for each of those points, with the function's value there minus its value at the centre. Finite
    differences give the gradient and the Hessian.

    The steps are fractions of Newton's step, and then a Newton step along the east axis alone and the north axis alone.
    At the edge of the grid the full step is cut short and may not help, while a step along the edge still does.
    """
    east, west, north, south, north_east, south_west = rises
    mixed = (north_east + south_west - east - west - north - south) / 2
    hessians = np.array([[east + west, mixed], [mixed, north + south]]).transpose(2, 0, 1)
    twice_gradient = np.array([east - west, north - south])

    curvatures, principal_axes = np.linalg.eigh(hessians)
    slopes = np.einsum("kij,ik->kj", principal_axes, twice_gradient / 2)
    # The absolute value makes the step go downhill on a saddle too.
    along_axes = -stencil_size * slopes / np.maximum(np.abs(curvatures), TINY)
    newton_steps = np.einsum("kij,kj->ki", principal_axes, np.clip(along_axes, -2 * grid_step, 2 * grid_step))

    along_tangents = -stencil_size / 2 * twice_gradient / (np.abs([east + west, north + south]) + TINY)
    tangent_steps = along_tangents.T.clip(-grid_step, grid_step)[:, None] * np.eye(2)
    return np.hstack([STEP_FRACTIONS[:, None] * newton_steps[:, None], tangent_steps])
