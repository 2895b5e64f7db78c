"""The response of omnidirectional sensors to a source in the far field.

The sensor at p responds with exp(−j 2π p·u), where p is in wavelengths and u is the unit vector towards the source.
"""

import math
from collections.abc import Iterator

import numpy as np

from offgrid_cli.model.response.base import Response
from offgrid_cli.model.spaces import unit_vectors
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.types import Complex, Real

RADIANS_PER_DEGREE = math.pi / 180
PHASE_PER_WAVELENGTH = -2 * math.pi  # of a sensor's position along u


class PlaneWave(Response):
    """The response of omnidirectional sensors to a source in the far field."""

    __slots__ = ()
    structure = frozenset({"plane wave", "lags", "uniform line"})

    def steering(self, points: Real, locations: Real) -> Complex:
        """Return exp(−j 2π p·u), with a row for each sensor's position p and a column for each unit direction u."""
        return np.asarray(np.exp(1j * phases_at(points, locations)))

    def derivative(self, points: Real, locations: Real, space: Space) -> Complex:
        """Return the exact derivatives of the steering vectors per degree, with a column for each angle of a source."""
        steering = np.repeat(self.steering(points, locations), space.axes, axis=1)
        return np.asarray(1j * phase_slopes(points, locations) * steering)

    normalised_steering = steering  # Every entry has a magnitude of 1 already.

    def identity(self) -> str:
        """Return the name under which results for this response are kept. All plane waves share it."""
        return "plane wave"

    def __reduce__(self) -> str:
        return "PLANE_WAVE"  # Pickle only this global's name, so that `is PLANE_WAVE` holds in a worker process too.


PLANE_WAVE = PlaneWave()


def phases_at(points: Real, directions: Real) -> Real:
    """Return the phase −2π p·u of a plane wave, with a row for each point p and a column for each direction.

    u is the unit vector towards the source. The points are in wavelengths. They are rows (x, y) if a direction is one
    angle, and rows (x, y, z) if it is an azimuth and an elevation.
    """
    if points.shape[1] == 3:
        return np.asarray(points @ (PHASE_PER_WAVELENGTH * unit_vectors.frames(directions))[0].T)
    theta, rates = np.radians(directions[:, 0]), phase_rates(points)
    return np.asarray(rates[:, :1] * np.cos(theta) + rates[:, 1:] * np.sin(theta))


def phase_slopes(points: Real, directions: Real) -> Real:
    """Return the derivatives of a plane wave's phase at each point (a row) with respect to direction, per degree.

    With one angle, each direction has one column. With azimuth and elevation it has two columns side by side, for a
    move to the east and a move to the north on the sphere.
    """
    if points.shape[1] == 3:
        frames = PHASE_PER_WAVELENGTH * unit_vectors.frames(directions)
        tangents = frames[1:].swapaxes(0, 1).reshape(-1, 3)
        return points @ tangents.T * RADIANS_PER_DEGREE
    theta, rates = np.radians(directions[:, 0]), phase_rates(points)
    return np.asarray((rates[:, 1:] * np.cos(theta) - rates[:, :1] * np.sin(theta)) * RADIANS_PER_DEGREE)


def phase_rates(points: Real) -> Real:
    """Return −2π times the sensors' positions, which is the form in which compiled kernels take a plane wave.

    A sensor's phase is the dot product of its row with the unit vector towards the source.
    """
    return PHASE_PER_WAVELENGTH * points


def steering_from_rates(rates: Real, vectors: Real) -> Complex:
    """Return a plane wave's steering vector, as a row, for each row of `vectors`.

    Each row of `vectors` is a unit vector towards a source, or a difference of two. `rates` comes from `phase_rates`,
    and has a row for each sensor. It may have a first axis of frequencies, and the result then has one too.
    """
    return np.asarray(np.exp(1j * (vectors @ rates.swapaxes(-1, -2))))


def array_factor(points: Real, shifts: Real) -> Real:
    """Return how alike the steering vectors of two directions are, if their unit vectors differ by a given shift.

    For each row of `shifts` the value is |aᴴ(u) a(u + shift)| / M, for the steering vector a of the M sensors at
    `points`. It does not depend on the unit vector u, and is 1 where the two directions look alike.
    """
    return np.asarray(np.abs(steering_from_rates(phase_rates(points), shifts).mean(axis=1)))


def direction_cosine(phase_step: float, spacing: float) -> float:
    """Return sin θ for a uniform line array, from a plane wave's phase step between neighbouring sensors.

    sin θ, for the angle θ from broadside, is also the cosine of the angle from the line. A phase is known only up to
    whole turns, so the true value may differ by a multiple of 1 / `spacing`.
    """
    return phase_step / (PHASE_PER_WAVELENGTH * spacing)


def steering_at_frequencies(points: Real, directions: Real, relative_frequencies: Real) -> Complex:
    """Return a plane wave's steering vectors at several frequencies, as frequencies × sensors × directions.

    `points` are in the wavelengths of one reference frequency, and `relative_frequencies` are multiples of it.
    """
    return np.asarray(np.exp(1j * relative_frequencies[:, None, None] * phases_at(points, directions)))


def single_precision_steering(points: Real, directions: Real, relative_frequencies: Real) -> Iterator[Complex]:
    """Yield a plane wave's steering vectors, as sensors × directions, for one frequency after another.

    `points` are in the wavelengths of one reference frequency, and `relative_frequencies` are multiples of it. The
    vectors are in single precision, because sines and cosines are then much faster.
    """
    phases = phases_at(points, directions).astype(np.float32)
    for frequency in relative_frequencies:
        scaled_phases = phases * np.float32(frequency)
        yield np.cos(scaled_phases) + 1j * np.sin(scaled_phases)
