"""The ambiguities of an array that sees one angle: front and back, and grating lobes."""

import math
from functools import lru_cache

import numpy as np

from offgrid_cli.model.ambiguity.periods import SAME_RESPONSE, period_of_line
from offgrid_cli.model.arrays import FLATNESS, Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Real

ROUNDING_DEG = 1e-6  # A span may pass the line of the sensors by this much, as the line's azimuth is rounded.

# The beam pattern of a planar array is sampled at this many azimuths for each wavelength of aperture, which makes
# about 57 to a beam. The upper limit bounds the work, which grows with the square of their number.
AZIMUTHS_PER_WAVELENGTH = 360
FEWEST_AZIMUTHS = 720
MOST_AZIMUTHS = 2880
# The main lobe has not ended before the pattern has fallen below this. It is a judgement, which keeps a ripple on
# top of a very wide lobe from counting as a second lobe.
MAIN_LOBE_LEVEL = 0.99
LEAST_RISE = 1e-12  # A smaller rise of the pattern is a rounding error.


def describe_one_angle_ambiguity(array: Array, grid: Grid) -> str | None:
    """Say which angles within the grid's span look alike to the array, or return None if none do."""
    if _span_covers_front_and_back(array, grid):
        return "the sensors lie on a line, which cannot tell front from back"
    if array.is_planar:
        return _describe_planar_alias(array, grid.low, grid.high)
    period = period_of_line(array, grid.low, grid.high)
    if period is None:
        return None
    return (
        f"the array aliases within {grid.low:g}° to {grid.high:g}°: its sensors lie on a lattice of "
        f"{1 / period:.3g} wavelengths, which is unambiguous only within ±{unambiguous_limit(array):g}°"
    )


def azimuths_on_one_side(array: Array) -> tuple[float, float] | None:
    """For sensors that are given as (x, y) but lie on a line, return the 180° of azimuths on one side of that line.

    Such an array cannot tell its two sides apart, so either would do. The side returned is the one that starts between
    −90° and 90°: sensors along the x axis give (0, 180). Returns None for any other array.
    """
    _, extents, principal_axes = np.linalg.svd(array.xy - array.xy.mean(axis=0), full_matrices=False)
    length, width = extents[0], extents[-1]
    # On a line, the width is negligible both beside the length and beside one wavelength.
    if not array.is_planar or width > FLATNESS * min(length, 1):
        return None
    x, y = principal_axes[0]
    line_azimuth = round(math.degrees(math.atan2(y, x)), 6) % 180
    if line_azimuth < 90:
        return line_azimuth, line_azimuth + 180
    return line_azimuth - 180, line_azimuth


def unambiguous_limit(array: Array) -> float:
    """Return the largest angle θ for which a line array has no aliases within ±θ, rounded down to a tenth of a degree.

    Aliases are two angles with the same steering vector. A limit below 0.1° is not rounded, as it would become 0.
    """
    period = period_of_line(array, -90, 90)
    if period is None:
        return 90.0
    limit = math.degrees(math.asin(period / 2))
    rounded = math.floor(10 * limit) / 10
    return rounded if rounded > 0 else limit


def _span_covers_front_and_back(array: Array, grid: Grid) -> bool:
    """Return whether the sensors lie on a line in the plane, and the grid has azimuths on both sides of that line."""
    side = azimuths_on_one_side(array)
    if side is None:
        return False
    # The line points along two azimuths, 180° apart. Both ends of the span are measured from the nearest such azimuth
    # below the span, so the span crosses the line if it ends beyond 180°.
    start = (grid.low - side[0] + ROUNDING_DEG) % 180
    end = start + grid.high - grid.low
    return end > 180 + 2 * ROUNDING_DEG


@lru_cache(maxsize=64)
def _describe_planar_alias(array: Array, low: float, high: float) -> str | None:
    """Name two azimuths from low° to high° that look alike to a planar array, or return None if there are none.

    A beam is steered to each azimuth in turn, and its pattern is searched for a second lobe as high as the main one.
    """
    count = int(np.clip(AZIMUTHS_PER_WAVELENGTH * math.ceil(array.distances.max()), FEWEST_AZIMUTHS, MOST_AZIMUTHS))
    azimuths = np.linspace(low, high, count, endpoint=False)
    steering = array.steering(azimuths)
    is_whole_circle = high - low >= 360
    for beam in range(count):
        pattern = np.abs(steering[:, beam].conj() @ steering) / array.size
        # It is enough to look ahead of the beam, as an alias behind it is found from the other beam of the pair.
        pattern_ahead = np.roll(pattern, -beam)[: count // 2 + 1] if is_whole_circle else pattern[beam:]
        steps_to_alias = _find_grating_lobe(pattern_ahead)
        if steps_to_alias is not None:
            alias = azimuths[(beam + steps_to_alias) % count]
            return f"the array aliases: it responds to {azimuths[beam]:.0f}° as it does to {alias:.0f}°"
    return None


def _find_grating_lobe(pattern: Real) -> int | None:
    """Return the index of a second lobe that is as high as the main one, or None if there is none.

    `pattern` is a beam pattern that starts at the top of its main lobe, where it is 1.
    """
    rises = np.flatnonzero(np.diff(pattern) > LEAST_RISE)
    if not rises.size:
        return None
    first_minimum = int(rises[0])
    if pattern[first_minimum:].min() >= MAIN_LOBE_LEVEL:
        return None
    first_low_point = int(np.argmax(pattern < MAIN_LOBE_LEVEL))
    main_lobe_end = max(first_minimum, first_low_point)
    highest = main_lobe_end + int(np.argmax(pattern[main_lobe_end:]))
    return highest if pattern[highest] > SAME_RESPONSE else None
