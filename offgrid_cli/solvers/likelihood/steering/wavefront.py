"""The steering vectors of sources in the near field, as in `model/response/spherical_wave.py`.

Lengths are phases here: g is 2π times a sensor's position in wavelengths, and w is 1 / (2π r) for a source r
wavelengths away. The path to the sensor is ρ r, where ρ² = 1 − 2 w g·u + w² ‖g‖². The sensor's phase is (ρ − 1) / w.
"""

import math
from typing import NamedTuple

import numpy as np

from offgrid_cli.compiled import kernel
from offgrid_cli.model.response.spherical_wave import LEAST_RELATIVE_PATH
from offgrid_cli.solvers.likelihood.coordinates import fill_frame
from offgrid_cli.solvers.likelihood.steering.tabulated import normalise
from offgrid_cli.types import Complex, Real


class Wavefront(NamedTuple):
    """The shape of the sources' waves."""

    curvature_unit: float = 0.0  # w at the highest frequency if the last coordinate is 1; or zero for plane waves
    spreading: bool = False


@kernel
def fill_spherical_waves(rates: Real, wavefront: Wavefront, locations: Real, out: Complex) -> None:
    """Write the steering vectors of `locations` and their derivatives to `out`, as `fill_steering` does.

    `rates` is F × M × D, and holds −g at each frequency.
    """
    count, axes = locations.shape
    bins, size, dimensions = rates.shape
    frame = np.empty((axes, dimensions))
    highest_energy = np.vdot(rates[-1].ravel(), rates[-1].ravel())
    for f in range(bins):
        unit = wavefront.curvature_unit * math.sqrt(highest_energy / np.vdot(rates[f].ravel(), rates[f].ravel()))
        for k in range(count):
            fill_frame(locations[k], frame)
            w, first = unit * locations[k, -1], count + k * axes
            for m in range(size):
                along = squared_radius = 0.0
                for d in range(dimensions):
                    along -= rates[f, m, d] * frame[0, d]
                    squared_radius += rates[f, m, d] ** 2
                relative = math.sqrt(max(1 + w * (w * squared_radius - 2 * along), LEAST_RELATIVE_PATH**2))
                phase = (w * squared_radius - 2 * along) / (1 + relative)
                value = complex(math.cos(phase), math.sin(phase))
                # These are the slopes of the logarithm of the response, by g·u and by w.
                by_along = complex(0, -1 / relative)
                denominator = relative * max(relative + 1 - w * along, LEAST_RELATIVE_PATH**2)
                by_curvature = complex(0, (squared_radius - along**2) / denominator)
                if wavefront.spreading:
                    value *= 1 / relative
                    by_along += w / relative**2
                    by_curvature -= (w * squared_radius - along) / relative**2
                out[f, k, m] = value
                for axis in range(axes - 1):
                    turn = 0.0
                    for d in range(dimensions):
                        turn -= rates[f, m, d] * frame[1 + axis, d]
                    out[f, first + axis, m] = turn * by_along * value
                out[f, first + axes - 1, m] = unit * by_curvature * value
            if wavefront.spreading:
                normalise(out[f, k], out[f, first : first + axes])
