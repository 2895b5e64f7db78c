"""NOMP's cyclic refinement: each source in turn takes a Newton step on the data that the others leave unexplained.

It writes out the plane-wave response of sensors in a plane, in `_conjugate_steering`, and holds for no other.
"""

import math

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import inverse
from offgrid_cli.types import Complex, Real

# Added to the diagonal of AᴴA, relative to its size. It keeps that matrix invertible when two angles coincide, and
# is small enough to leave any other fit as it is.
DIAGONAL_LOADING = 1e-12


@kernel
def refine(xy: Real, data: Complex, angles: Real, limits: Real, rounds: int, tol: float) -> tuple[Complex, int, float]:
    """Move the sources' `angles`, in place, until their steering vectors fit `data` best in least squares.

    `data` is sensors × snapshots, and `xy` has the sensors' positions in wavelengths. `limits` holds the lowest angle,
    the highest angle and the longest step. All angles are in radians. The minimum that is found is a local one.

    In one round, each source takes one Newton step. The search ends after `rounds` rounds, or after a round in which
    every angle moves by less than `tol`. Returns the residual, the number of rounds done and the last round's largest
    move.
    """
    sensors = len(xy)
    lowest, highest, longest_step = limits[0], limits[1], limits[2]
    conjugates = np.empty((len(angles), sensors), np.complex128)  # Aᴴ
    done = 0
    largest_move = np.inf
    while True:
        for k in range(len(angles)):
            conjugates[k] = _conjugate_steering(xy, angles[k])[0]
        signals, residual = _least_squares(conjugates, data)
        if done == rounds or largest_move < tol or math.isnan(largest_move):
            return residual, done, largest_move
        done += 1
        largest_move = 0.0
        for k in range(len(angles)):
            # Put source k back into the residual, move it, and take it out again at its new angle.
            _add_source(residual, conjugates[k], signals[k], 1.0)
            step = _newton_step(xy, angles[k], residual, longest_step)
            new_angle = min(max(angles[k] + step, lowest), highest)
            largest_move = max(largest_move, abs(new_angle - angles[k]))
            angles[k] = new_angle
            response = _conjugate_steering(xy, new_angle)
            beam = np.dot(response, residual)[0]
            _add_source(residual, response[0], beam, -1 / sensors)  # The source's new signal is beam / sensors.


@kernel
def _conjugate_steering(xy: Real, angle: float) -> Complex:
    """Return three rows: the conjugates of the steering vector and of its first and second derivatives per radian.

    This is the plane-wave formula a_m = exp(−j 2π p_m·u), for positions `xy` in wavelengths and u = (cos, sin) of
    `angle`.
    """
    out = np.empty((3, len(xy)), np.complex128)
    cos, sin = math.cos(angle), math.sin(angle)
    for m in range(len(xy)):
        phase = 2 * np.pi * (xy[m, 0] * cos + xy[m, 1] * sin)
        phase_slope = 2 * np.pi * (xy[m, 1] * cos - xy[m, 0] * sin)
        out[0, m] = complex(math.cos(phase), math.sin(phase))
        out[1, m] = 1j * phase_slope * out[0, m]
        out[2, m] = complex(-phase_slope * phase_slope, -phase) * out[0, m]  # the phase's second derivative is −phase
    return out


@inlined_kernel
def _least_squares(conjugates: Complex, data: Complex) -> tuple[Complex, Complex]:
    """Return the signals S that minimise ‖data − A S‖, and the residual data − A S. `conjugates` is Aᴴ."""
    sources, sensors = conjugates.shape
    steering = conjugates.conjugate().T
    gram = np.dot(conjugates, steering)
    for k in range(sources):
        gram[k, k] += DIAGONAL_LOADING * sensors
    signals = np.dot(inverse(gram), np.dot(conjugates, data))
    return signals, data - np.dot(steering, signals)


@inlined_kernel
def _newton_step(xy: Real, angle: float, residual: Complex, longest_step: float) -> float:
    """Return Newton's step from `angle` towards a maximum of the beam power ‖aᴴ residual‖², in radians.

    a is the steering vector of the sensors at `xy`. The step is limited to ±`longest_step`. It is zero where the power
    is not concave, because Newton's method would head for a minimum there.
    """
    beams = np.dot(_conjugate_steering(xy, angle), residual)  # rows: aᴴ residual, and its two derivatives
    slope = 0.0
    curvature = 0.0
    for t in range(beams.shape[1]):
        slope += (beams[1, t] * beams[0, t].conjugate()).real
        curvature += (beams[2, t] * beams[0, t].conjugate()).real + abs(beams[1, t]) ** 2
    step = 0.0
    if curvature < 0:
        step = min(max(-slope / curvature, -longest_step), longest_step)
    return step


@kernel
def _add_source(residual: Complex, conjugate_steering: Complex, signal: Complex, factor: float) -> None:
    """Add factor · a · signal to `residual` (sensors × snapshots), given the conjugate of the steering vector a."""
    for m in range(len(residual)):
        for t in range(len(signal)):
            residual[m, t] += factor * conjugate_steering[m].conjugate() * signal[t]
