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
    __slots__ = ()
    structure = frozenset({"plane wave", "lags", "uniform line"})

    def steering(self, points: Real, locations: Real) -> Complex:
        return np.asarray(np.exp(1j * phases_at(points, locations)))

    def derivative(self, points: Real, locations: Real, space: Space) -> Complex:
        steering = np.repeat(self.steering(points, locations), space.axes, axis=1)
        return np.asarray(1j * phase_slopes(points, locations) * steering)

    normalised_steering = steering  # Every entry has a magnitude of 1 already.

    def identity(self) -> str:
        return "plane wave"

    def __reduce__(self) -> str:
        return "PLANE_WAVE"  # A worker process then gets its own single instance.


PLANE_WAVE = PlaneWave()


def phases_at(points: Real, directions: Real) -> Real:
    """Return the M × K phases of plane waves at M points.

    The points are rows (x, y) for K × 1 directions, and rows (x, y, z) for K × 2 directions.
    """
    if points.shape[1] == 3:
        return np.asarray(points @ (PHASE_PER_WAVELENGTH * unit_vectors.frames(directions))[0].T)
    theta, rates = np.radians(directions[:, 0]), phase_rates(points)
    return np.asarray(rates[:, :1] * np.cos(theta) + rates[:, 1:] * np.sin(theta))


def phase_slopes(points: Real, directions: Real) -> Real:
    """Return the M × KP derivatives of `phases_at` per degree, with the P tangents of each direction side by side."""
    if points.shape[1] == 3:
        frames = PHASE_PER_WAVELENGTH * unit_vectors.frames(directions)
        tangents = frames[1:].swapaxes(0, 1).reshape(-1, 3)
        return points @ tangents.T * RADIANS_PER_DEGREE
    theta, rates = np.radians(directions[:, 0]), phase_rates(points)
    return np.asarray((rates[:, 1:] * np.cos(theta) - rates[:, :1] * np.sin(theta)) * RADIANS_PER_DEGREE)


def phase_rates(points: Real) -> Real:
    """Return each point's phase per unit of each component of u. Compiled kernels take the plane wave in this form."""
    return PHASE_PER_WAVELENGTH * points


def steering_from_rates(rates: Real, vectors: Real) -> Complex:
    """Return the response to each row of `vectors`, a value of u, as a row. `rates` is M × D, or F × M × D."""
    return np.asarray(np.exp(1j * (vectors @ rates.swapaxes(-1, -2))))


def array_factor(points: Real, shifts: Real) -> Real:
    """Return |aᴴ(u) a(u + shift)| / M for each row of `shifts`. It is 1 where the two directions look alike."""
    return np.asarray(np.abs(steering_from_rates(phase_rates(points), shifts).mean(axis=1)))


def direction_cosine(phase_step: float, spacing: float) -> float:
    """Return the component of u along a line of sensors, up to its aliases, from the phase step between neighbours."""
    return phase_step / (PHASE_PER_WAVELENGTH * spacing)


def steering_at_frequencies(points: Real, directions: Real, relative_frequencies: Real) -> Complex:
    """Return the F × M × K steering vectors at F multiples of the frequency in whose wavelengths `points` are."""
    return np.asarray(np.exp(1j * relative_frequencies[:, None, None] * phases_at(points, directions)))


def single_precision_steering(points: Real, directions: Real, relative_frequencies: Real) -> Iterator[Complex]:
    """Yield the M × K steering vectors at each multiple of the frequency in whose wavelengths `points` are.

    They are in single precision, whose sine and cosine are much faster.
    """
    phases = phases_at(points, directions).astype(np.float32)
    for frequency in relative_frequencies:
        scaled_phases = phases * np.float32(frequency)
        yield np.cos(scaled_phases) + 1j * np.sin(scaled_phases)
