"""Geometry on the unit sphere. A direction is an azimuth and an elevation in degrees, along the last axis.

Offsets are along the unit tangents east and north, in degrees of arc, so that the zenith is no special place.
"""

import numpy as np

from offgrid_cli.types import Real


def frames(directions: Real) -> Real:
    """Return three unit vectors (x, y, z) for each direction: towards it, to its east, and to its north.

    A direction is an azimuth and an elevation in degrees. East is the way of rising azimuth, and north that of rising
    elevation. The first axis of the result runs over the three vectors.
    """
    radians = np.radians(directions)
    cos_azimuth, cos_elevation = np.moveaxis(np.cos(radians), -1, 0)
    sin_azimuth, sin_elevation = np.moveaxis(np.sin(radians), -1, 0)
    outward = [cos_elevation * cos_azimuth, cos_elevation * sin_azimuth, sin_elevation]
    east = [-sin_azimuth, cos_azimuth, np.zeros_like(sin_elevation)]
    north = [-sin_elevation * cos_azimuth, -sin_elevation * sin_azimuth, cos_elevation]
    return np.moveaxis(np.array([outward, east, north]), 1, -1)


def to_vectors(directions: Real) -> Real:
    """Return the unit vector (x, y, z) towards each direction, which is an azimuth and an elevation in degrees."""
    radians = np.radians(directions)
    cosines, sines = np.cos(radians), np.sin(radians)
    vectors = np.empty((*radians.shape[:-1], 3))
    vectors[..., 0], vectors[..., 1] = cosines[..., 1] * cosines[..., 0], cosines[..., 1] * sines[..., 0]
    vectors[..., 2] = sines[..., 1]
    return vectors


def to_directions(vectors: Real) -> Real:
    """Return the azimuth (0° to 360°) and the elevation in degrees of each vector (x, y, z), whatever its length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    azimuths = np.degrees(np.arctan2(y, x)) % 360
    elevations = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return np.stack([azimuths, elevations], axis=-1)


def moved(directions: Real, offsets: Real) -> Real:
    """Move each direction (azimuth, elevation) along a great circle, and return the new directions.

    A pair of offsets is a vector (east, north) in degrees of arc. The move follows that vector, for its length.
    """
    outward, east, north = frames(directions)
    arc = np.radians(offsets)
    length = np.linalg.norm(arc, axis=-1, keepdims=True)
    tangent = arc[..., :1] * east + arc[..., 1:] * north
    # The sinc is sin(length) / length, and is safe at a length of zero.
    return to_directions(np.cos(length) * outward + np.sinc(length / np.pi) * tangent)


def offsets_between(first: Real, second: Real) -> Real:
    """Return the offsets (east, north), in degrees of arc, that lead from direction `second` to direction `first`.

    The offsets point along the great circle between the two, and their length is the angle between the two.
    """
    target = to_vectors(first)
    outward, east, north = (np.sum(target * axis, axis=-1) for axis in frames(second))
    arc = np.degrees(np.arctan2(np.hypot(east, north), outward))
    bearing = np.arctan2(north, east)
    return np.stack([arc * np.cos(bearing), arc * np.sin(bearing)], axis=-1)


def angle_between(first: Real, second: Real) -> Real:
    """Return the great-circle angle in degrees between two directions, each an azimuth and an elevation."""
    return np.asarray(np.linalg.norm(offsets_between(first, second), axis=-1))
