"""Whether an array can tell every two directions of a span apart."""

import math
from functools import lru_cache

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.grid import Grid

SAME_RESPONSE = 0.999


def describe_ambiguity(array: Array, grid: Grid) -> str | None:
    """Which directions look alike, in words; None if none do."""
    return (_on_plane if array.is_planar else _on_line)(array, grid.low, grid.high)


@lru_cache(maxsize=64)
def _on_line(array: Array, low: float, high: float) -> str | None:
    """A line's response repeats in sin θ with a period that is a multiple of 1 / (any gap)."""
    width = math.sin(math.radians(high)) - math.sin(math.radians(low))
    gap = array.smallest_gap
    for multiple in range(1, math.ceil(width * gap - 1e-6)):
        period = multiple / gap
        if abs(np.exp(2j * np.pi * period * array.positions).mean()) > SAME_RESPONSE:
            limit = math.floor(10 * math.degrees(math.asin(period / 2))) / 10
            return (
                f"the array aliases within {low:g}° to {high:g}°: its sensors lie on a lattice of "
                f"{1 / period:.3g} wavelengths, which is unambiguous only within ±{limit:g}°"
            )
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
