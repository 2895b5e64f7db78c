"""Where the likelihood's search looks for sources: points of its own, as fine as the aperture needs."""

import math
from functools import lru_cache

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.grid import Grid, closes
from offgrid_cli.solvers.likelihood.geometry import Geometry
from offgrid_cli.types import Real

POINTS_A_BEAM, FEWEST_POINTS = 5, 32
MOST_RESPONSES = 1 << 24


@lru_cache(maxsize=4)
def geometry_of(arrays: tuple[Array, ...], grid: Grid) -> Geometry:
    top, space = arrays[-1], arrays[-1].space
    low, high = space.coordinate(grid.low), space.coordinate(grid.high)
    closed = grid.is_circular or (len(arrays) == 1 and closes(top, grid))
    beam = math.radians(top.beamwidth_deg)
    count = max(math.ceil(POINTS_A_BEAM * (high - low) / beam), FEWEST_POINTS)
    count = min(count, max(MOST_RESPONSES // (len(arrays) * top.size), grid.N))
    points = low + (high - low) * (np.arange(count) + 0.5) / count
    neighbours = np.add.outer(np.arange(count), [-1, 1])
    centred = np.array([(one.positions - one.positions.mean(axis=0)).reshape(one.size, -1) for one in arrays])
    vectors = np.column_stack([np.cos(points), np.sin(points)]) if space.turns else points[:, None]
    rates = -2 * np.pi * centred
    return Geometry(
        rates,
        np.array([[-math.inf, math.inf] if closed else [low, high]]),
        beam,
        points[:, None],
        neighbours % count if closed else neighbours.clip(0, count - 1),
        np.exp(1j * (vectors @ rates.transpose(0, 2, 1))),
        top.spacing is not None and bool(np.ptp(np.diff(top.positions)) < 1e-12 * abs(top.spacing) * top.size),
    )


def angles_of(directions: Real, array: Array, grid: Grid) -> list[float]:
    """Within the grid's span."""
    low, high = array.space.coordinate(grid.low), array.space.coordinate(grid.high)
    inside = [one if low <= one <= high else (one - low) % (high - low) + low for one in directions[:, 0].tolist()]
    return [min(max(array.space.angle(one), grid.low), grid.high) for one in inside]
