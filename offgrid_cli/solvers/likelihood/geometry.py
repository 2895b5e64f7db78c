"""Directions as the likelihood's search sees them.

A direction is P coordinates and stands for a vector u of D numbers, to which a sensor responds with the phase
`rates` · u. On a line D = 1 and the coordinate is sin θ, since θ itself is singular at endfire. In a plane D = 2 and
it is the azimuth. In space D = 3, and they are azimuth and elevation. A step is along the P unit tangents at u,
so the zenith is no special place. Nothing outside this file tells the three apart.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.types import Complex, Integers, Real


class Geometry(NamedTuple):
    rates: Real  # F × M × D: −2π times the positions about their centre, in each frequency's wavelengths
    limits: Real  # P × 2: each coordinate's lowest and highest value, infinite where it wraps round
    beam: float  # from a beam's peak to its first null, at the highest frequency
    points: Real  # N × P, several to a beam
    neighbours: Integers  # N × any
    responses: Complex  # F × N × M, to the points
    uniform: bool  # whether the sensors are evenly spaced along a line


@kernel
def frame(direction: Real, out: Real) -> None:
    """Row 0 of `out` gets u, and the next P rows its unit tangents."""
    if out.shape[1] == 1:
        out[0, 0], out[1, 0] = direction[0], 1.0
        return
    cos, sin = math.cos(direction[0]), math.sin(direction[0])
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = cos, sin, -sin, cos
    if out.shape[1] == 3:
        flat, up = math.cos(direction[1]), math.sin(direction[1])
        out[0, 0], out[0, 1], out[0, 2], out[1, 2] = flat * cos, flat * sin, up, 0.0
        out[2, 0], out[2, 1], out[2, 2] = -up * cos, -up * sin, flat


@kernel
def move(direction: Real, step: Real, length: float, limits: Real) -> None:
    """Take `length` times `step` along the tangents, and stay within the limits."""
    if len(direction) == 1:
        direction[0] += length * step[0]
    else:
        flat, up, across, upwards = math.cos(direction[1]), math.sin(direction[1]), length * step[0], length * step[1]
        direction[0] += math.atan2(across, flat - upwards * up)
        direction[1] = math.atan2(up + upwards * flat, math.hypot(across, flat - upwards * up))
    for axis in range(len(direction)):
        direction[axis] = min(max(direction[axis], limits[axis, 0]), limits[axis, 1])


@kernel
def room(direction: Real, axis: int, limits: Real) -> tuple[float, float]:
    """The steps along a tangent that reach the two limits."""
    shrink = max(math.cos(direction[1]), 1e-12) if axis < len(direction) - 1 else 1.0
    return shrink * (limits[axis, 0] - direction[axis]), shrink * (limits[axis, 1] - direction[axis])


@kernel
def steer(rates: Real, uniform: bool, directions: Real, out: Complex) -> None:
    """Row k of `out` gets a_k, and row K + k P + i its derivative along tangent i."""
    (count, axes), (size, dimensions) = directions.shape, rates.shape
    basis = np.empty((axes + 1, dimensions))
    for k in range(count):
        frame(directions[k], basis)
        phase = (rates[1, 0] - rates[0, 0]) * basis[0, 0]
        turn = complex(math.cos(phase), math.sin(phase))
        for m in range(size):
            if uniform and m % 16:  # a product is far quicker than a sine, and too few of them to drift
                out[k, m] = out[k, m - 1] * turn
            else:
                phase = 0.0
                for d in range(dimensions):
                    phase += rates[m, d] * basis[0, d]
                out[k, m] = complex(math.cos(phase), math.sin(phase))
        for axis in range(axes):
            for m in range(size):
                slope = 0.0
                for d in range(dimensions):
                    slope += rates[m, d] * basis[1 + axis, d]
                out[count + k * axes + axis, m] = complex(-slope * out[k, m].imag, slope * out[k, m].real)
