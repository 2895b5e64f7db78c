"""The response of omnidirectional sensors to a source at a finite distance."""

import numpy as np

from offgrid_cli.types import Complex, Real


def spherical_wave(points: Real, source: Real, scales: Real) -> Complex:
    """Return the responses of sensors at `points` to a nearby source, relative to that of a sensor at the origin.

    The sensor at p responds with exp(+j 2π (‖p − s‖ − ‖s‖)) ‖s‖ / ‖p − s‖, which tends to the plane wave as the source
    s moves away. `points` and `source` are in the wavelengths of one reference frequency. The result has a row for each
    of `scales`, which are frequencies divided by that reference.
    """
    to_origin = np.linalg.norm(source)
    to_sensors = np.linalg.norm(points - source, axis=1)
    return np.asarray(to_origin / to_sensors * np.exp(2j * np.pi * np.outer(scales, to_sensors - to_origin)))
