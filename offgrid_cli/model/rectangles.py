"""Recognising sensors that fill a rectangle evenly, in whatever order and plane."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.types import Integers, Real

# Two offsets lie along the same side if the cosine of their angle is at least this, which allows about 2.6°.
PARALLEL_COSINE = 0.999
# A sensor may miss its place by this share of the smallest gap. The value is a judgement: it forgives positions that
# were typed with a few digits, and at half-wavelength spacing it changes a phase by only 0.2°.
POSITION_TOLERANCE_GAPS = 1e-3


class Rectangle(NamedTuple):
    """The arrangement of a uniform rectangular array."""

    sensors: Integers
    """The index of the sensor in each row and column."""
    steps: Real
    """Two rows: the vector from one row to the next, and that from one column to the next. The side that is nearer
    to the x axis comes first."""


@lru_cache(maxsize=256)
def rectangle_of(array: Array) -> Rectangle | None:
    """Return the rows and columns that the sensors form, or None if they do not fill a rectangle evenly."""
    if array.rank != 2:
        return None
    centred = array.coordinates - array.coordinates.mean(axis=0)
    corner = centred[np.argmax(np.sum(centred**2, axis=1))]  # No sensor is further from the centre than a corner.
    offsets = centred - corner
    rough_steps = _steps_along_sides(offsets)
    if rough_steps is None:
        return None

    rows_and_columns = np.rint(offsets @ np.linalg.pinv(rough_steps)).astype(int)  # a pair for each sensor
    shape = rows_and_columns.max(axis=0) + 1
    if rows_and_columns.min() < 0 or np.prod(shape) != array.size:
        return None
    sensors = np.full(shape, -1)
    sensors[rows_and_columns[:, 0], rows_and_columns[:, 1]] = np.arange(array.size)
    steps = np.linalg.lstsq(rows_and_columns, offsets)[0]  # more exact than the rough steps, as all sensors count

    is_filled = sensors.min() == 0  # A place without a sensor still holds −1.
    is_even = np.abs(rows_and_columns @ steps - offsets).max() < POSITION_TOLERANCE_GAPS * array.smallest_gap
    return Rectangle(sensors, steps) if is_filled and is_even else None


def _steps_along_sides(offsets: Real) -> Real | None:
    """Given each sensor's offset from a corner of a rectangle, return the step along each of its sides, as two rows.

    One step is the shortest offset, and the other is the shortest offset that is not parallel to the first. The step
    that points more nearly along the x axis comes first. Returns None if all the offsets are parallel, as on a line
    that is only slightly crooked.
    """
    by_length = offsets[np.argsort(np.linalg.norm(offsets, axis=1))]
    shortest = by_length[1]  # The very first is the corner itself.
    not_parallel = (offset for offset in by_length[2:] if not _are_parallel(offset, shortest))
    across = next(not_parallel, None)
    if across is None:
        return None
    if np.abs(across).argmax() < np.abs(shortest).argmax():
        return np.array([across, shortest])
    return np.array([shortest, across])


def _are_parallel(first: Real, second: Real) -> bool:
    """Return whether two vectors point in nearly the same direction, or in nearly opposite ones."""
    return bool(abs(first @ second) >= PARALLEL_COSINE * np.linalg.norm(first) * np.linalg.norm(second))
