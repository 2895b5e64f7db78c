"""The coordinates of a direction, and how the likelihood's search moves in them.

A direction is P coordinates and stands for a vector u of D numbers:

- On a line, D = 1. The coordinate is sin θ, since θ itself is singular at endfire.
- In a plane, D = 2. The coordinate is the azimuth.
- In space, D = 3. The coordinates are azimuth and elevation.

Angles are in radians. A step is along the unit tangents at u, so the zenith is no special place. No other kernel
tells the three cases apart.

In the near field one more coordinate comes last. It is the inverse distance, scaled so that a beamwidth is as long in
it as in an angle. It counts as part of the "direction" in all these kernels.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.types import Real

TINY = 1e-12  # stands in for a length of zero


class Limits(NamedTuple):
    """The region in which the search moves."""

    ranges: Real  # P × 2: each coordinate's lowest and highest value, infinite where it wraps round
    on_sphere: bool  # whether the first two coordinates are an azimuth and an elevation


@kernel
def num_angles(dimensions: int) -> int:
    """Return how many coordinates are angles, for a vector u of so many `dimensions`. Any further one is a distance."""
    return max(dimensions - 1, 1)


@kernel
def fill_frame(direction: Real, frame: Real) -> None:
    """Write a direction's vector u to row 0 of `frame`, and the unit tangents at u to the next rows.

    `frame` is (1 + P) × D, where P is the number of coordinates in `direction` and D is the length of u. For a line
    array, D = 1, and both the coordinate and u are sin θ. For D = 2, the coordinate is the azimuth. For D = 3, the
    coordinates are azimuth and elevation. Angles are in radians, and for D > 1, u is the direction's unit vector.
    """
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
def move(direction: Real, step: Real, length: float, limits: Limits) -> None:
    """Move `direction` in place by `length` times `step`, and clip the result to `limits`.

    On the sphere, `step` starts with (east, north) in the plane that touches the sphere at the direction. Any other
    coordinate moves by simple addition.
    """
    ranges, on_sphere = limits
    if on_sphere:
        cos_el, sin_el = math.cos(direction[1]), math.sin(direction[1])
        east, north = length * step[0], length * step[1]
        outward = cos_el - north * sin_el  # the moved vector's horizontal part along the old azimuth
        direction[0] += math.atan2(east, outward)
        direction[1] = math.atan2(sin_el + north * cos_el, math.hypot(east, outward))
    for axis in range(len(direction)):
        if axis >= 2 or not on_sphere:
            direction[axis] += length * step[axis]
        direction[axis] = min(max(direction[axis], ranges[axis, 0]), ranges[axis, 1])


@kernel
def steps_to_limits(direction: Real, axis: int, limits: Limits) -> tuple[float, float]:
    """Return the two signed steps that take coordinate `axis` of `direction` to its lower and to its upper limit.

    On the sphere, a step in azimuth or elevation is an arc in radians.
    """
    ranges, on_sphere = limits
    arc_per_unit = 1.0
    if on_sphere and axis == 0:  # a radian of azimuth is a shorter arc near a pole
        arc_per_unit = max(math.cos(direction[1]), TINY)
    return arc_per_unit * (ranges[axis, 0] - direction[axis]), arc_per_unit * (ranges[axis, 1] - direction[axis])


@kernel
def nearest(directions: Real, target: Real, dimensions: int) -> tuple[int, float]:
    """Return the index of the row of `directions` that is nearest to the direction `target`, and their distance.

    The distance is Euclidean, between the directions' vectors, which have `dimensions` entries. That vector is sin θ
    for a line array, and otherwise the unit vector. With no directions, the index is −1 and the distance is infinite.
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
        if len(target) > num_angles(dimensions):
            square += (directions[k, -1] - target[-1]) ** 2
        if square < least_square:
            nearest_index = k
            least_square = square
    return nearest_index, math.sqrt(least_square)


@kernel
def largest_gap(first: Real, second: Real, dimensions: int) -> float:
    """Return the largest distance from a direction in either of two sets to the nearest one in the other set."""
    gap = 0.0
    for k in range(len(first)):
        gap = max(gap, nearest(second, first[k], dimensions)[1], nearest(first, second[k], dimensions)[1])
    return gap


@kernel
def smallest_gap(directions: Real, dimensions: int) -> float:
    """Return the distance between the two closest of these directions, or infinity if there is only one."""
    gap = np.inf
    for k in range(1, len(directions)):
        gap = min(gap, nearest(directions[:k], directions[k], dimensions)[1])
    return gap


@inlined_kernel
def step_towards(direction: Real, target: Real, dimensions: int) -> tuple[Real, float]:
    """Return a step from `direction` that points to the direction `target`, and the step's length.

    The step is the difference of the two directions' vectors, projected on each unit tangent at `direction`. Those
    vectors have `dimensions` entries. The step is not zero even if the directions are equal, so the caller can divide
    by its length.
    """
    axes = len(direction)
    frame = np.empty((axes + 1, dimensions))
    target_frame = np.empty((axes + 1, dimensions))
    fill_frame(direction, frame)
    fill_frame(target, target_frame)
    step = np.full(axes, TINY)
    square = 0.0
    for axis in range(axes):
        if axis < num_angles(dimensions):
            for d in range(dimensions):
                step[axis] += frame[1 + axis, d] * (target_frame[0, d] - frame[0, d])
        else:
            step[axis] += target[axis] - direction[axis]
        square += step[axis] ** 2
    return step, math.sqrt(square)
