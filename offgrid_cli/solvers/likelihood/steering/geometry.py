"""The array as the likelihood's search sees it.

Sensor m responds to a direction with exp(j r_m · u). Here u is the direction's vector (see `coordinates.py`), and the
phase rate r_m is −2π times the sensor's position about the array's centre, in wavelengths. A near source has
the spherical wave of `wavefront.py` in its place. Any other response multiplies it by a table, and the faults of an
array multiply it by a matrix. Other files rely on one property: each steering vector has the squared norm M, or is
zero.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import inlined_kernel, kernel
from offgrid_cli.solvers.hermitian import product
from offgrid_cli.solvers.likelihood.coordinates import Limits, fill_frame
from offgrid_cli.solvers.likelihood.steering.subarrays import NO_SUBARRAYS, Subarrays, beams, fill_beam_powers
from offgrid_cli.solvers.likelihood.steering.tabulated import ResponseTable, apply_table, normalise
from offgrid_cli.solvers.likelihood.steering.wavefront import Wavefront, fill_spherical_waves
from offgrid_cli.types import Complex, Integers, Real

# On a uniform line, each sensor's response is the one before times a fixed factor. A product is far quicker than a
# sine, but its rounding errors add up, so the response is computed afresh once in this many sensors.
EXACT_PHASE_EVERY = 16
DIRECTIONS_AT_A_TIME = 256  # so that their derivatives, which are not wanted, take little memory

NO_MIXING = np.empty((0, 0, 0), complex)
PLANE_WAVEFRONT = Wavefront()


class KernelResponse(NamedTuple):
    """What `fill_steering` needs to know of the array. Other files pass it on without looking inside.

    The phase rates are −2π times the sensors' positions about the array's centre, in wavelengths, for F frequencies, M
    sensors and D dimensions of space.
    """

    phase_rates: Real  # F × M × D
    is_uniform_line: bool
    table: ResponseTable | None  # None for a plane wave
    mixing: Complex = NO_MIXING  # F × M × M, which multiplies each steering vector; or empty
    wavefront: Wavefront = PLANE_WAVEFRONT


class Geometry(NamedTuple):
    """The search points and the array's response, in a form that kernels accept.

    The N search points are the directions at which new sources are tried. Each has P coordinates. There are F
    frequencies and M sensors. A direction's vector u is sin θ for a line array, and otherwise the unit vector.
    """

    points: Real  # N × P: the coordinates of the search points
    neighbours: Integers  # N × any: the indices of the points next to each
    limits: Limits
    steering: Complex  # F × N × M: the steering vectors of the points; or F × 0 × M if there are `subarrays`
    beamwidth: float  # from a beam's peak to its first null, in radians, at the highest frequency
    dimensions: int  # D, the length of a direction's vector u
    response: KernelResponse
    subarrays: Subarrays = NO_SUBARRAYS

    @property
    def has_subarrays(self) -> bool:
        """Whether beams are formed in two stages, and there is no table of steering vectors."""
        return self.steering.size == 0


def steering_at(geometry: Geometry, directions: Real) -> Complex:
    """Return the F × K × M steering vectors of K `directions`, which are in search coordinates."""
    bins, _, size = geometry.steering.shape
    steering = np.empty((bins, len(directions), size), complex)
    for first in range(0, len(directions), DIRECTIONS_AT_A_TIME):
        block = directions[first : first + DIRECTIONS_AT_A_TIME].copy()
        vectors = np.empty((bins, len(block) + block.size, size), complex)
        fill_steering(geometry.response, block, vectors)
        steering[:, first : first + len(block)] = vectors[:, : len(block)]
    return steering


def similarity_to_points(geometry: Geometry, direction: Real) -> Real:
    """Return how alike the array's responses are to `direction` and to each search point, from 0 to 1.

    The measure is |aᴴb| / M at the highest frequency. Here a is the steering vector of `direction`, which is in search
    coordinates, b is that of the search point, and M is the number of sensors.
    """
    vectors = steering_at(geometry, direction[None])
    bins, _, size = vectors.shape
    return np.asarray(np.abs(beams_at_points(geometry.steering, geometry.subarrays, bins - 1, vectors[-1])[0]) / size)


@inlined_kernel
def beams_at_points(steering: Complex, subarrays: Subarrays, f: int, rows: Complex) -> Complex:
    """Return aᴴv at frequency f, with a row for each row v of `rows`, and a column for each search point's a."""
    if steering.shape[1] == 0:
        return beams(subarrays, f, rows)
    return product(rows, steering[f])


@kernel
def fill_steering(response: KernelResponse, directions: Real, out: Complex) -> None:
    """Write the steering vectors of `directions`, and their derivatives, to `out`.

    `directions` is K × P, for K sources with P coordinates each. `out` is F × (K + KP) × M, for F frequencies and M
    sensors. At each frequency, row k gets the steering vector of source k. Row K + k P + i gets that vector's
    derivative as the direction moves along its unit tangent i (see `fill_frame`).
    """
    if response.wavefront.curvature_unit > 0:
        fill_spherical_waves(response.phase_rates, response.wavefront, directions, out)
    else:
        _fill_plane_waves(response.phase_rates, response.is_uniform_line, directions, out)
    apply_table(response.table, directions, response.phase_rates.shape[2] == 1, out)
    if len(response.mixing) > 0:
        _apply_mixing(response.mixing, len(directions), directions.shape[1], out)


@inlined_kernel
def _fill_plane_waves(rates: Real, is_uniform_line: bool, directions: Real, out: Complex) -> None:
    """Do what `fill_steering` does, for plane waves on sensors that have these phase `rates`."""
    count, axes = directions.shape  # sources, coordinates of a direction
    bins, size, dimensions = rates.shape
    frame = np.empty((axes + 1, dimensions))
    for k in range(count):
        fill_frame(directions[k], frame)
        for f in range(bins):
            next_sensor_factor = 1 + 0j
            if is_uniform_line:
                phase_step = (rates[f, 1, 0] - rates[f, 0, 0]) * frame[0, 0]
                next_sensor_factor = complex(math.cos(phase_step), math.sin(phase_step))
            for m in range(size):
                if is_uniform_line and m % EXACT_PHASE_EVERY != 0:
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
    """Return the geometry of an array whose steering vectors are those of `geometry` times `mixing`, F × M × M.

    `geometry` must have a table of steering vectors.
    """
    steering = _mixed_steering(geometry.steering, mixing)
    response = geometry.response._replace(is_uniform_line=False, mixing=mixing)
    return geometry._replace(steering=steering, response=response)


@kernel
def _mixed_steering(steering: Complex, mixing: Complex) -> Complex:
    """Return the search points' `steering` vectors times `mixing`, with their norm restored."""
    mixed = steering.copy()
    _apply_mixing(mixing, steering.shape[1], 0, mixed)
    return mixed


@inlined_kernel
def beam_powers(geometry: Geometry, samples: Complex) -> Real:
    """Return the beamformer's power aᴴ R̂ a, with a row for each frequency and a column for each search point.

    Here a is the point's steering vector, and R̂ is the sample covariance. `samples` is as in `samples.py`,
    and holds roots only if there are sub-arrays.
    """
    bins, _, size = geometry.steering.shape
    points = len(geometry.points)
    powers = np.zeros((bins, points))
    for f in range(bins):
        sample, steering = samples[f], geometry.steering[f]
        if len(steering) == 0:
            fill_beam_powers(geometry.subarrays, f, sample, powers[f])
        elif geometry.response.is_uniform_line:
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
