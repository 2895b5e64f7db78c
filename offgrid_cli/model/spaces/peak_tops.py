"""Climbing to the tops of a spectrum's peaks, in a space with several coordinates.

The climb minimises the "depth" 1 / spectrum, which stays smooth however sharp a peak is.
"""

from itertools import combinations

import numpy as np

from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.space import Space, SpectrumFunction
from offgrid_cli.types import Real

STENCIL_SIZE = 0.01  # in grid steps. The depth is sampled this far from a location, for its gradient and Hessian.
STEP_FRACTIONS = np.array([1, 0.3, 0.05])  # of Newton's step. All are tried at once, in place of a line search.
MOST_STEPS = 30
SETTLED_IN_GRID_STEPS = 1e-4
TINY = 1e-300  # in place of a curvature of zero


def climb(spectrum_at: SpectrumFunction, locations: Real, space: Space, grid: Grid) -> tuple[Real, Real]:
    """Move each row of `locations` to the top of its peak. Return the tops and the spectrum there.

    Newton's method minimises the depth. Each iteration samples it at a few points around each location (the stencil),
    tries several steps, and takes the best. A location stops when no step improves it, or when its step is tiny.
    """

    def depth_at(points: Real) -> Real:
        return 1 / spectrum_at(points.reshape(-1, space.axes)).reshape(points.shape[:-1])

    locations, depths = locations.copy(), depth_at(locations)
    stencil_size = STENCIL_SIZE * grid.step
    stencil = stencil_size * _stencil(space.axes)
    still_moving = np.arange(len(locations))
    for _ in range(MOST_STEPS):
        current, current_depths = locations[still_moving, None], depths[still_moving]
        units = grid.steps_at(current) / grid.step  # In these units, the grid's step is the same along each coordinate.
        rises = depth_at(space.moved(current, stencil * units)).T - current_depths
        steps = _candidate_steps(rises, space.axes, stencil_size, grid.step)
        candidates = grid.fold(space.moved(current, steps * units))
        candidate_depths = depth_at(candidates)

        best = np.arange(len(still_moving)), candidate_depths.argmin(axis=1)
        improves = candidate_depths[best] < current_depths
        lengths = np.linalg.norm(space.difference(candidates[best], current[:, 0]) / units[:, 0], axis=-1)
        locations[still_moving[improves]] = candidates[best][improves]
        depths[still_moving[improves]] = candidate_depths[best][improves]
        still_moving = still_moving[improves & (lengths > SETTLED_IN_GRID_STEPS * grid.step)]
        if not len(still_moving):
            break
    return locations, 1 / depths


def _stencil(axes: int) -> Real:
    """Return the offsets at which the depth is sampled: forwards and back along each axis, and then along each pair."""
    along_axes = list(np.eye(axes))
    forwards = along_axes + [first + second for first, second in combinations(along_axes, 2)]
    return np.array([sign * offset for offset in forwards for sign in (1, -1)])


def _candidate_steps(rises: Real, axes: int, stencil_size: float, grid_step: float) -> Real:
    """Return the steps to try from each location towards a minimum, as locations × steps × coordinates.

    `rises` has a row for each offset of the stencil, with the depth there minus the depth at the centre. Finite
    differences give the gradient and the Hessian.

    The steps are fractions of Newton's step, and then a Newton step along each axis alone. At the edge of the grid the
    full step is cut short and may not help, while a step along the edge still does.
    """
    ahead, behind = rises[::2], rises[1::2]
    second_differences = ahead + behind
    twice_gradient = ahead[:axes] - behind[:axes]
    hessians = second_differences[:axes].T[:, :, None] * np.eye(axes)
    for pair, (i, j) in enumerate(combinations(range(axes), 2), axes):
        mixed = (second_differences[pair] - ahead[i] - behind[i] - ahead[j] - behind[j]) / 2
        hessians[:, i, j] = hessians[:, j, i] = mixed

    curvatures, principal_axes = np.linalg.eigh(hessians)
    slopes = np.einsum("kij,ik->kj", principal_axes, twice_gradient / 2)
    # The absolute value makes the step go downhill on a saddle too.
    along_axes = -stencil_size * slopes / np.maximum(np.abs(curvatures), TINY)
    newton_steps = np.einsum("kij,kj->ki", principal_axes, np.clip(along_axes, -2 * grid_step, 2 * grid_step))

    along_tangents = -stencil_size / 2 * twice_gradient / (np.abs(second_differences[:axes]) + TINY)
    tangent_steps = along_tangents.T.clip(-grid_step, grid_step)[:, None] * np.eye(axes)
    return np.hstack([STEP_FRACTIONS[:, None] * newton_steps[:, None], tangent_steps])
