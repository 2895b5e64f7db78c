"""The response of omnidirectional sensors to a source at a finite distance.

A source lies at the distance r from an origin, in the direction of the unit vector u. The sensor at p from that origin
responds with exp(+j 2π (‖p − r u‖ − r)), with lengths in wavelengths. That tends to the plane wave as r grows. With
spreading loss, it is multiplied by r / ‖p − r u‖.
"""

import math
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.response.base import Response
from offgrid_cli.model.response.plane_wave import PHASE_PER_WAVELENGTH, RADIANS_PER_DEGREE, phase_slopes, phases_at
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.types import Complex, Real

# A source counts as at least this share of its distance away from each sensor, so that no response is infinite.
LEAST_RELATIVE_PATH = 1e-3


class _Paths(NamedTuple):
    """The paths from K sources to M sensors, in wavelengths. The arrays broadcast to M × K."""

    points: Real  # M × D: each sensor's position p from the origin
    inverse_distances: Real  # w = 1 / r
    squared_radii: Real  # ‖p‖²
    along: Real  # p · u
    relative: Real  # ρ = ‖p − r u‖ / r


@dataclass(frozen=True)
class SphericalWave(Response):
    """The response to a source whose location is a direction and then a distance."""

    origin: tuple[float, ...]
    """The point from which directions and distances are measured, in the unit of the distances."""
    wavelengths_per_unit: float = 1.0
    """That unit, such as a metre, in wavelengths."""
    spreading: bool = False

    structure = frozenset({"spherical wave"})

    def at_frequency(self, ratio: float) -> "SphericalWave":
        """Return the same response at `ratio` times the frequency."""
        return replace(self, wavelengths_per_unit=self.wavelengths_per_unit * ratio)

    def from_origin(self, points: Real) -> Real:
        """Return the positions of `points` as seen from the origin. Both are in wavelengths."""
        return np.asarray(points - self.wavelengths_per_unit * np.array(self.origin))

    def starts_at_first(self, points: Real) -> bool:
        """Return whether the origin is the first of these sensors."""
        return bool(np.allclose(self.from_origin(points[0]), 0))

    def _paths(self, points: Real, locations: Real) -> _Paths:
        """Return the geometry of the paths from the sources at `locations` to the sensors at `points`."""
        points = self.from_origin(points)
        w = 1 / (self.wavelengths_per_unit * locations[:, -1])
        squared_radii = np.sum(points**2, axis=1, keepdims=True)
        along = phases_at(points, locations[:, :-1]) / PHASE_PER_WAVELENGTH
        relative = np.sqrt(np.maximum(1 + w * (w * squared_radii - 2 * along), LEAST_RELATIVE_PATH**2))
        return _Paths(points, w, squared_radii, along, relative)

    def steering(self, points: Real, locations: Real) -> Complex:
        """Return the steering vectors, with a row for each sensor and a column for each source."""
        _, w, squared_radii, along, relative = self._paths(points, locations)
        # This is ‖p − r u‖ − r, in a form that keeps its digits however large r is.
        extra_path = (w * squared_radii - 2 * along) / (1 + relative)
        vectors = np.exp(2j * np.pi * extra_path)
        return np.asarray(vectors / relative if self.spreading else vectors)

    def derivative(self, points: Real, locations: Real, space: Space) -> Complex:
        """Return the exact derivatives of the steering vectors, per degree and then per unit of inverse distance."""
        centred, w, squared_radii, along, relative = self._paths(points, locations)
        # The slopes are those of the logarithm of the response. They start as sensors × sources × angles.
        turns = phase_slopes(centred, locations[:, :-1]).reshape(*along.shape, -1) / PHASE_PER_WAVELENGTH
        by_along = -2j * np.pi / relative
        denominator = relative * np.maximum(relative + 1 - w * along, LEAST_RELATIVE_PATH**2)
        by_inverse_distance = 2j * np.pi * (squared_radii - along**2) / denominator
        if self.spreading:
            by_along += w / relative**2
            by_inverse_distance -= (w * squared_radii - along) / relative**2
        slopes = np.dstack([by_along[:, :, None] * turns, by_inverse_distance / self.wavelengths_per_unit])
        return np.asarray(slopes * self.steering(points, locations)[:, :, None]).reshape(len(points), -1)

    def inverse_distance_per_degree(self, points: Real) -> float:
        """Return the change of inverse distance that changes the steering vector about as much as one degree does.

        Each change is measured by the standard deviation of the phases over the sensors, where that is largest. The
        phase changes by 2π p·t per radian along a tangent t, and by π (‖p‖² − (p·u)²) per unit of 1 / r.
        """
        points = self.from_origin(points)
        _, axes = np.linalg.eigh(np.cov(points.T, bias=True))
        along_axes = points @ axes
        per_degree = 2 * math.pi * RADIANS_PER_DEGREE * along_axes.std(axis=0).max()
        across_axes = np.sum(points**2, axis=1, keepdims=True) - along_axes**2
        # Two sensors, or a circle seen along its axis, have equal phases at any distance. Their scale is still needed.
        spread = max(across_axes.std(axis=0).max(), across_axes.max() / 4)
        return float(per_degree / (math.pi * spread) * self.wavelengths_per_unit)

    def identity(self) -> str:
        """Return the name under which results for this response are kept."""
        return f"spherical wave {astuple(self)}"
