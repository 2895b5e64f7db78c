"""The array as the likelihood's search sees it. With `tabulated.py`, it is all that knows the response.

Sensor m responds to a direction with exp(j r_m · u). Here u is the direction's vector (see `coordinates.py`), and the
phase rate r_m is −2π times the sensor's position about the array's centre, in wavelengths. Any other response
multiplies that by a table, and the faults of an array multiply it by a matrix. Other files rely on one property: each
steering vector has the squared norm M, or is zero.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.model.response.plane_wave import phase_rates, steering_from_rates
from offgrid_cli.solvers.hermitian import product
from offgrid_cli.solvers.likelihood.coordinates import fill_frame
from offgrid_cli.solvers.likelihood.tabulated import ResponseTable, apply_table, normalise
from offgrid_cli.types import Complex, Integers, Real

# On a uniform line, each sensor's response is the one before times a fixed factor. A product is far quicker than a
# sine, but its rounding errors add up, so the response is computed afresh once in this many sensors.
EXACT_PHASE_EVERY = 16

NO_MIXING = np.empty((0, 0, 0), complex)


class SearchPoints(NamedTuple):
    """The directions at which the search looks for a new source, and the region that they cover.

    There are N points, each with P coordinates (1 or 2). A point's vector u has D entries: it is sin θ for a line
    array, and otherwise the unit vector.
    """

    coordinates: Real  # N × P, with several points to a beamwidth
    vectors: Real  # N × D: each point's vector u
    neighbours: Integers  # N × any: the indices of the points next to each
    limits: Real  # P × 2: each coordinate's lowest and highest value, infinite where it wraps round


class KernelResponse(NamedTuple):
    """What `fill_steering` needs to know of the array. Other files pass it on without looking inside.

    The phase rates are −2π times the sensors' positions about the array's centre, in wavelengths, for F frequencies, M
    sensors and D dimensions of space.
    """

    phase_rates: Real  # F × M × D
    is_uniform_line: bool
    table: ResponseTable | None  # None for a plane wave
    mixing: Complex = NO_MIXING  # F × M × M, which multiplies each steering vector; or empty


class Geometry(NamedTuple):
    """The search points and the array's response, in a form that kernels accept.

    The N search points are the directions at which new sources are tried. Each has P coordinates (1 or 2). There are F
    frequencies and M sensors. A direction's vector u is sin θ for a line array, and otherwise the unit vector.
    """

    points: Real  # N × P: the coordinates of the search points
    neighbours: Integers  # as in `SearchPoints`
    limits: Real  # as in `SearchPoints`
    steering: Complex  # F × N × M: the steering vectors of the points
    beamwidth: float  # from a beam's peak to its first null, in radians, at the highest frequency
    dimensions: int  # D, the length of a direction's vector u
    response: KernelResponse


def plane_wave_geometry(
    positions: Sequence[Real], points: SearchPoints, beamwidth: float, is_uniform_line: bool
) -> Geometry:
    """Build the search's `Geometry` for plane waves, which includes the steering vectors of the search `points`.

    `positions` has the sensors' positions for each frequency, in that frequency's wavelengths. Phases are measured from
    the array's centre. `beamwidth` is in radians, at the highest frequency.
    """
    centred = np.array([(layout - layout.mean(axis=0)).reshape(len(layout), -1) for layout in positions])
    rates = phase_rates(centred)
    return Geometry(
        points=points.coordinates,
        neighbours=points.neighbours,
        limits=points.limits,
        steering=steering_from_rates(rates, points.vectors),
        beamwidth=beamwidth,
        dimensions=rates.shape[2],
        response=KernelResponse(rates, is_uniform_line, None),
    )


def similarity_to_points(geometry: Geometry, direction: Real) -> Real:
    """Return how alike the array's responses are to `direction` and to each search point, from 0 to 1.

    The measure is |aᴴb| / M at the highest frequency. Here a is the steering vector of `direction`, which is in search
    coordinates, b is that of the search point, and M is the number of sensors.
    """
    bins, _, size = geometry.steering.shape
    vectors = np.empty((bins, 1 + len(direction), size), complex)
    fill_steering(geometry.response, direction[None].copy(), vectors)
    return np.asarray(np.abs(geometry.steering[-1] @ vectors[-1, 0].conj() / size))


@kernel
def fill_steering(response: KernelResponse, directions: Real, out: Complex) -> None:
    """Write the steering vectors of `directions`, and their derivatives, to `out`.

    `directions` is K × P, for K sources with P coordinates each. `out` is F × (K + KP) × M, for F frequencies and M
    sensors. At each frequency, row k gets the steering vector of source k. Row K + k P + i gets that vector's
    derivative as the direction moves along its unit tangent i (see `fill_frame`).
    """
    count, axes = directions.shape  # sources, coordinates of a direction
    rates = response.phase_rates
    bins, size, dimensions = rates.shape
    frame = np.empty((axes + 1, dimensions))
    for k in range(count):
        fill_frame(directions[k], frame)
        for f in range(bins):
            next_sensor_factor = 1 + 0j
            if response.is_uniform_line:
                phase_step = (rates[f, 1, 0] - rates[f, 0, 0]) * frame[0, 0]
                next_sensor_factor = complex(math.cos(phase_step), math.sin(phase_step))
            for m in range(size):
                if response.is_uniform_line and m % EXACT_PHASE_EVERY != 0:
                    out[f, k, m] = out[f, k, m - 1] * next_sensor_factor
                else:
                    phase = 0.0
                    for d in range(dimensions):
                        phase += rates[f, m, d] * frame[0, d]
                    out[f, k, m] = complex(math.cos(phase), math.sin(phase))
            for axis in range(axes):
                row = count + k * axes + axis
                for m in range(size):
                    slope = 0.0  # of the phase; the derivative is j times the slope times the response
                    for d in range(dimensions):
                        slope += rates[f, m, d] * frame[1 + axis, d]
                    out[f, row, m] = complex(-slope * out[f, k, m].imag, slope * out[f, k, m].real)
    apply_table(response.table, directions, dimensions == 1, out)
    if len(response.mixing) > 0:
        _apply_mixing(response.mixing, count, axes, out)


@kernel
def _apply_mixing(mixing: Complex, count: int, axes: int, out: Complex) -> None:
    """Multiply the `count` steering vectors in `out` and their derivatives by `mixing`, and restore their norm of √M.

    `out` is as in `fill_steering`, and each source has `axes` derivatives.
    """
    bins, rows, size = out.shape
    for f in range(bins):
        mixed = np.dot(out[f], mixing[f].T)
        for k in range(count):
            normalise(mixed[k], mixed[count + k * axes : count + (k + 1) * axes])
        for row in range(rows):
            for m in range(size):
                out[f, row, m] = mixed[row, m]


def with_mixing(geometry: Geometry, mixing: Complex) -> Geometry:
    """Return the geometry of an array whose steering vectors are those of `geometry` times `mixing`, F × M × M."""
    rates, _, table, _ = geometry.response
    steering = _mixed_steering(geometry.steering, mixing)
    return geometry._replace(steering=steering, response=KernelResponse(rates, False, table, mixing))


@kernel
def _mixed_steering(steering: Complex, mixing: Complex) -> Complex:
    """Return the search points' `steering` vectors times `mixing`, with their norm restored."""
    mixed = steering.copy()
    _apply_mixing(mixing, steering.shape[1], 0, mixed)
    return mixed


@inlined_kernel
def beam_powers(geometry: Geometry, samples: Complex) -> Real:
    """Return the beamformer's power aᴴ R̂ a, with a row for each frequency and a column for each search point.

    Here a is the point's steering vector, and R̂ is the sample covariance. `samples` has each frequency's R̂,
    transposed.
    """
    bins, points, size = geometry.steering.shape  # frequencies, search points, sensors
    powers = np.zeros((bins, points))
    for f in range(bins):
        sample, steering = samples[f], geometry.steering[f]
        if geometry.response.is_uniform_line:
            _fill_beam_powers_by_lag(sample, steering, powers[f])
        else:
            filtered = product(steering, sample)  # R̂ a
            for n in range(points):
                for m in range(size):
                    powers[f, n] += (filtered[n, m] * steering[n, m].conjugate()).real
    return powers


@inlined_kernel
def _fill_beam_powers_by_lag(sample: Complex, steering: Complex, out: Real) -> None:
    """Write the beamformer's power aᴴ R̂ a to `out` for each row a of `steering`, for a uniform line array.

    `sample` is the sample covariance R̂, transposed. On such an array, the power depends only on the sum along each
    diagonal (each lag) of R̂. So with M sensors, each row takes M products in place of M².
    """
    points, size = steering.shape  # search points, sensors
    lag_sums = np.zeros((1, size), np.complex128)
    for m in range(size):
        lag_sums[0, 0] += sample[m, m]
        for n in range(m + 1, size):
            lag_sums[0, n - m] += 2.0 * sample[m, n]  # twice, for the diagonal of the opposite lag
    totals = product(lag_sums, steering)
    for n in range(points):
        out[n] = (totals[0, n] * steering[n, 0]).real  # the factor moves the phase reference to the first sensor
