"""Geometry on the unit sphere. A direction is an azimuth and an elevation in degrees, along the last axis.

Offsets are along the unit tangents east and north, in degrees of arc, so that the zenith is no special place.
"""

import numpy as np

from offgrid_cli.types import Real


def frames(directions: Real) -> Real:
    """Return each direction's unit vector, its tangent to the east and its tangent to the north, along a first axis."""
    radians = np.radians(directions)
    cos_azimuth, cos_elevation = np.moveaxis(np.cos(radians), -1, 0)
    sin_azimuth, sin_elevation = np.moveaxis(np.sin(radians), -1, 0)
    outward = [cos_elevation * cos_azimuth, cos_elevation * sin_azimuth, sin_elevation]
    east = [-sin_azimuth, cos_azimuth, np.zeros_like(sin_elevation)]
    north = [-sin_elevation * cos_azimuth, -sin_elevation * sin_azimuth, cos_elevation]
    return np.moveaxis(np.array([outward, east, north]), 1, -1)


def to_vectors(directions: Real) -> Real:
    """Return the unit vector (x, y, z) of each direction."""
    return np.asarray(frames(directions)[0])


def to_directions(vectors: Real) -> Real:
    """Return the azimuth, from 0° to 360°, and the elevation of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    azimuths = np.degrees(np.arctan2(y, x)) % 360
    elevations = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return np.stack([azimuths, elevations], axis=-1)


def moved(directions: Real, offsets: Real) -> Real:
    """Move each direction along a great circle, as far as its offsets east and north are long."""
    outward, east, north = frames(directions)
    arc = np.radians(offsets)
    length = np.linalg.norm(arc, axis=-1, keepdims=True)
    tangent = arc[..., :1] * east + arc[..., 1:] * north
    return to_directions(np.cos(length) * outward + np.sinc(length / np.pi) * tangent)


def offsets_between(first: Real, second: Real) -> Real:
    """Return the offsets east and north by which `moved` takes `second` to `first`."""
    target = to_vectors(first)
    outward, east, north = (np.sum(target * axis, axis=-1) for axis in frames(second))
    arc = np.degrees(np.arctan2(np.hypot(east, north), outward))
    bearing = np.arctan2(north, east)
    return np.stack([arc * np.cos(bearing), arc * np.sin(bearing)], axis=-1)


def angle_between(first: Real, second: Real) -> Real:
    """Return the great-circle distance in degrees."""
    return np.asarray(np.linalg.norm(offsets_between(first, second), axis=-1))
