"""The ambiguities of an array that sees azimuth and elevation: cones, mirror images and grating lobes."""

from functools import lru_cache

import numpy as np

from offgrid_cli.model.ambiguity.periods import periods_in_space
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.model.spaces.unit_vectors import to_directions, to_vectors
from offgrid_cli.types import Real

# A source within this angle of a flat array's plane is on its horizon. The value is a judgement: at 5°, the error in
# the angle from the plane is 1 / sin 5°, or 11 times, that of a source straight ahead.
HORIZON_DEG = 5.0
# A direction that lies nearly in a flat array's plane is nearly its own mirror image, which does no harm. This is the
# sine of the angle from the plane (about 1°) beyond which the two count as different.
LEAST_MIRROR_HEIGHT = 0.02
# If the z component of a flat array's normal exceeds this, its sides are called "above" and "below" in a message.
LEVEL_NORMAL_Z = 0.9


@lru_cache(maxsize=64)
def describe_two_angle_ambiguity(array: Array, grid: SkyGrid) -> str | None:
    """Say which directions within the grid's spans look alike to the array, or return None if none do."""
    if array.rank == 1:
        return "the sensors lie on a line, which cannot tell apart the directions on a cone around it"
    normal = array.normal
    if normal is not None and _holds_mirror_images(grid, normal):
        sides = "above from below" if abs(normal[2]) > LEVEL_NORMAL_Z else "front from back"
        return f"the array is flat, so it cannot tell {sides}"
    return _describe_grating_lobe(array, grid)


def near_the_horizon(array: Array, directions: Real) -> bool:
    """Return whether the array is flat, and any of these directions lies within HORIZON_DEG of its plane.

    There the response hardly changes with the angle from the plane, so that angle is poorly estimated.
    """
    if array.normal is None:
        return False
    heights = to_vectors(directions) @ array.normal
    return bool(np.abs(heights).min() < np.sin(np.radians(HORIZON_DEG)))


def _holds_mirror_images(grid: SkyGrid, normal: Real) -> bool:
    """Return whether the grid covers both a direction and its mirror image in the plane with this unit normal."""
    vectors = to_vectors(grid.locations)
    heights = vectors @ normal
    images = to_directions(vectors - 2 * np.outer(heights, normal))
    is_off_the_plane = np.abs(heights) > LEAST_MIRROR_HEIGHT
    return bool(grid.holds(images)[is_off_the_plane].any())


def _describe_grating_lobe(array: Array, grid: SkyGrid) -> str | None:
    """Name two directions within the grid's spans that have the same steering vector, or return None.

    The unit vectors of two such directions differ by a period: a shift that leaves the array's response unchanged.
    """
    vectors = to_vectors(grid.locations)
    normal = array.normal
    for period in periods_in_space(array):
        if normal is None:
            source_vectors, alias_vectors = _alias_pairs_of_solid_array(vectors, period)
        else:
            source_vectors, alias_vectors = _alias_pairs_of_flat_array(vectors, period, normal)
        sources, aliases = to_directions(source_vectors), to_directions(alias_vectors)
        pairs_within = np.flatnonzero(grid.holds(sources) & grid.holds(aliases))
        if pairs_within.size:
            example = pairs_within[len(pairs_within) // 2]
            source = SPHERE.describe(sources[example], ".0f")
            alias = SPHERE.describe(aliases[example], ".0f")
            return f"the array has grating lobes: it responds to {source} as it does to {alias}"
    return None


def _alias_pairs_of_solid_array(vectors: Real, period: Real) -> tuple[Real, Real]:
    """Return pairs of unit vectors that differ by `period`, which an array that is not flat cannot tell apart.

    The result is two matrices, and each row of the second is the same row of the first plus `period`. The midpoints of
    all such pairs form a circle at right angles to the period. Each row of `vectors` is projected onto that circle, and
    so gives one pair.
    """
    midpoints = vectors - np.outer(vectors @ period, period) / (period @ period)
    radius = np.sqrt(1 - period @ period / 4)
    midpoints *= radius / np.maximum(np.linalg.norm(midpoints, axis=1, keepdims=True), 1e-300)
    return midpoints - period / 2, midpoints + period / 2


def _alias_pairs_of_flat_array(vectors: Real, period: Real, normal: Real) -> tuple[Real, Real]:
    """Return the rows of `vectors` that have an alias on a flat array, and a matching row for each alias.

    An alias is another unit vector with the same steering vector. The array sees only the part of a vector that lies in
    its plane. If that part plus `period` is no longer than 1, the sum is the in-plane part of two unit vectors, one on
    each side of the plane. Both are aliases, so each vector is returned twice.
    """
    in_plane = vectors - np.outer(vectors @ normal, normal) + period
    squared_heights = 1 - np.sum(in_plane**2, axis=1)
    has_alias = squared_heights >= 0
    along_normal = np.outer(np.sqrt(squared_heights[has_alias]), normal)
    sources = np.vstack([vectors[has_alias], vectors[has_alias]])
    aliases = np.vstack([in_plane[has_alias] + along_normal, in_plane[has_alias] - along_normal])
    return sources, aliases
