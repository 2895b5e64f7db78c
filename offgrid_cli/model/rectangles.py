"""Sensors that fill a rectangle evenly, in whatever order and plane."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.types import Integers, Real


class Rectangle(NamedTuple):
    sensors: Integers  # the sensor at each place
    steps: Real  # 2 × D: from one place to the next along each side, the side nearest to x first


@lru_cache(maxsize=256)
def rectangle_of(array: Array) -> Rectangle | None:
    if array.rank != 2:
        return None
    centred = array.coordinates - array.coordinates.mean(axis=0)
    offsets = centred - centred[np.argmax(np.sum(centred**2, axis=1))]  # from a corner
    lengths = np.linalg.norm(offsets, axis=1)
    first, *others = offsets[np.argsort(lengths)[1:]]
    second = next(one for one in others if abs(one @ first) < 0.999 * np.linalg.norm(one) * np.linalg.norm(first))
    steps = np.array(sorted((first, second), key=lambda step: int(np.abs(step).argmax())))
    places = np.rint(offsets @ np.linalg.pinv(steps)).astype(int)
    if places.min() < 0 or np.prod(places.max(axis=0) + 1) != array.size:
        return None
    steps = np.linalg.lstsq(places, offsets)[0]
    sensors = np.full(places.max(axis=0) + 1, -1)
    sensors[places[:, 0], places[:, 1]] = np.arange(array.size)
    is_even = sensors.min() == 0 and np.abs(places @ steps - offsets).max() < 1e-3 * array.smallest_gap
    return Rectangle(sensors, steps) if is_even else None
