"""Whether an array can tell every two directions of a span apart."""

import math
from functools import lru_cache

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import array_factor
from offgrid_cli.model.sky_ambiguity import SAME_RESPONSE, describe_sky_ambiguity
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid

# An alias moves with the frequency, and the true direction does not. Once it has moved by half a beam across the band,
# the band's mean response to it is about a quarter below that to the true direction.
SMEARED_BEAMS = 0.5
ALIAS_FREE_APERTURE = 0.4  # wavelengths


def describe_band_ambiguity(array: Array, grid: Grid, relative_bandwidth: float) -> str | None:
    """Which directions look alike at all the frequencies of a band. `array` is in the wavelengths of the highest."""
    aperture = array.distances.max()
    if aperture > ALIAS_FREE_APERTURE and relative_bandwidth * aperture / array.smallest_gap >= SMEARED_BEAMS:
        array = Array(array.positions * ALIAS_FREE_APERTURE / aperture)  # Only its symmetries are left.
    return describe_ambiguity(array, grid)


def describe_ambiguity(array: Array, grid: Grid) -> str | None:
    """Which directions look alike, in words; None if none do, or if the response has no structure to go by."""
    if not array.structure:
        return None
    array, grid = Array(array.positions).interned(), grid.of_directions
    if isinstance(grid, SkyGrid):
        return describe_sky_ambiguity(array, grid)
    if (side := one_side(array)) and (grid.low - side[0] + 1e-6) % 180 + grid.high - grid.low > 180 + 2e-6:
        return "the sensors lie on a line, which cannot tell front from back"
    if array.is_planar:
        return _on_plane(array, grid.low, grid.high)
    if (period := _period(array, grid.low, grid.high)) is None:
        return None
    return (
        f"the array aliases within {grid.low:g}° to {grid.high:g}°: its sensors lie on a lattice of "
        f"{1 / period:.3g} wavelengths, which is unambiguous only within ±{unambiguous_limit(array):g}°"
    )


def one_side(array: Array) -> tuple[float, float] | None:
    """For sensors that are given in a plane but lie on a line, the azimuths on one side of it."""
    _, lengths, axes = np.linalg.svd(array.xy - array.xy.mean(axis=0), full_matrices=False)
    if not array.is_planar or lengths[1] > 1e-3 * min(lengths[0], 1):
        return None
    along = round(math.degrees(math.atan2(axes[0, 1], axes[0, 0])), 6) % 180
    return (along, along + 180) if along < 90 else (along - 180, along)


def unambiguous_limit(array: Array) -> float:
    """How far from broadside a line array sees without aliases, rounded down."""
    limit = math.degrees(math.asin((_period(array, -90, 90) or 2) / 2))
    return math.floor(10 * limit) / 10 or limit


@lru_cache(maxsize=64)
def _period(array: Array, low: float, high: float) -> float | None:
    """The period of a line's response in sin θ, if the span holds more than one. It is a multiple of 1 / (any gap)."""
    width = math.sin(math.radians(high)) - math.sin(math.radians(low))
    for multiple in range(1, math.ceil(width * array.smallest_gap - 1e-6)):
        period = multiple / array.smallest_gap
        if array_factor(array.positions[:, None], np.array([[period]]))[0] > SAME_RESPONSE:
            return period
    return None


@lru_cache(maxsize=64)
def _on_plane(array: Array, low: float, high: float) -> str | None:
    """Look for a second peak of the beam pattern as high as the main one."""
    count = int(np.clip(360 * math.ceil(array.distances.max()), 720, 2880))
    angles = np.linspace(low, high, count, endpoint=False)
    vectors = array.steering(angles)
    for first in range(count):
        likeness = np.abs(vectors[:, first].conj() @ vectors) / array.size
        likeness = np.roll(likeness, -first)[: count // 2 + 1] if high - low >= 360 else likeness[first:]
        rising = np.flatnonzero(np.diff(likeness) > 1e-12)
        if rising.size and likeness[rising[0] :].min() < 0.99:
            beyond = max(rising[0], int(np.argmax(likeness < 0.99)))
            twin = beyond + int(np.argmax(likeness[beyond:]))
            if likeness[twin] > SAME_RESPONSE:
                other = angles[(first + twin) % count]
                return f"the array aliases: it responds to {angles[first]:.0f}° as it does to {other:.0f}°"
    return None
