"""The coordinates of a direction, and how the likelihood's search moves in them.

A direction is P coordinates and stands for a vector u of D numbers:

- On a line, D = 1. The coordinate is sin θ, since θ itself is singular at endfire.
- In a plane, D = 2. The coordinate is the azimuth.
- In space, D = 3. The coordinates are azimuth and elevation.

Angles are in radians. A step is along the P unit tangents at u, so the zenith is no special place. No other kernel
tells the three cases apart.
"""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.types import Real

TINY = 1e-12  # stands in for a length of zero


@kernel
def fill_frame(direction: Real, frame: Real) -> None:
    """Write the direction's vector u to row 0 of `frame`, (1 + P) × D, and its unit tangents to the other rows."""
    dimensions = frame.shape[1]
    if dimensions == 1:
        frame[0, 0] = direction[0]
        frame[1, 0] = 1.0
        return
    cos_az, sin_az = math.cos(direction[0]), math.sin(direction[0])
    if dimensions == 2:
        frame[0, 0], frame[0, 1] = cos_az, sin_az
        frame[1, 0], frame[1, 1] = -sin_az, cos_az
        return
    cos_el, sin_el = math.cos(direction[1]), math.sin(direction[1])
    frame[0, 0], frame[0, 1], frame[0, 2] = cos_el * cos_az, cos_el * sin_az, sin_el
    frame[1, 0], frame[1, 1], frame[1, 2] = -sin_az, cos_az, 0.0  # east
    frame[2, 0], frame[2, 1], frame[2, 2] = -sin_el * cos_az, -sin_el * sin_az, cos_el  # north


@kernel
def move(direction: Real, step: Real, length: float, limits: Real) -> None:
    """Move `direction` in place by `length` times `step`, which has a value for each tangent.

    The result is clipped to `limits`, P × 2, the lowest and highest value of each coordinate.
    """
    if len(direction) == 1:
        direction[0] += length * step[0]
    else:
        cos_el, sin_el = math.cos(direction[1]), math.sin(direction[1])
        east, north = length * step[0], length * step[1]
        outward = cos_el - north * sin_el  # the moved vector's horizontal part along the old azimuth
        direction[0] += math.atan2(east, outward)
        direction[1] = math.atan2(sin_el + north * cos_el, math.hypot(east, outward))
    for axis in range(len(direction)):
        direction[axis] = min(max(direction[axis], limits[axis, 0]), limits[axis, 1])


@kernel
def steps_to_limits(direction: Real, axis: int, limits: Real) -> tuple[float, float]:
    """Return the steps along tangent `axis` that take the direction to that coordinate's lower and upper limit."""
    arc_per_unit = 1.0
    if len(direction) == 2 and axis == 0:  # a radian of azimuth is a shorter arc near a pole
        arc_per_unit = max(math.cos(direction[1]), TINY)
    return arc_per_unit * (limits[axis, 0] - direction[axis]), arc_per_unit * (limits[axis, 1] - direction[axis])


@kernel
def nearest(directions: Real, target: Real, dimensions: int) -> tuple[int, float]:
    """Return the index of the direction nearest to `target`, and the distance between their vectors u.

    `dimensions` is the length of u. With no directions, the index is −1 and the distance is infinite.
    """
    frame = np.empty((len(target) + 1, dimensions))
    target_frame = np.empty((len(target) + 1, dimensions))
    fill_frame(target, target_frame)
    nearest_index = -1
    least_square = np.inf
    for k in range(len(directions)):
        fill_frame(directions[k], frame)
        square = 0.0
        for d in range(dimensions):
            square += (frame[0, d] - target_frame[0, d]) ** 2
        if square < least_square:
            nearest_index = k
            least_square = square
    return nearest_index, math.sqrt(least_square)


@inlined_kernel
def step_towards(direction: Real, target: Real, dimensions: int) -> tuple[Real, float]:
    """Return a step along the tangents at `direction` that points to `target`, and the step's length.

    `dimensions` is the length of a direction's vector u. The step is not zero even if the two directions are equal.
    """
    axes = len(direction)
    frame = np.empty((axes + 1, dimensions))
    target_frame = np.empty((axes + 1, dimensions))
    fill_frame(direction, frame)
    fill_frame(target, target_frame)
    step = np.full(axes, TINY)
    square = 0.0
    for axis in range(axes):
        for d in range(dimensions):
            step[axis] += frame[1 + axis, d] * (target_frame[0, d] - frame[0, d])
        square += step[axis] ** 2
    return step, math.sqrt(square)
