"""The distances of sources in the near field: the span that is searched, and the checks of the true values."""

import math
from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.study.reading.raw_config import ConfigError, Key

# The default span reaches this far beyond the true distances. It is wide, so that it tells a method little about them.
NEAREST_SHARE = 0.5
FARTHEST_FACTOR = 10.0


def default_distance_span(true_distances: Sequence[float]) -> tuple[float, float] | None:
    """Return a span that covers these distances, or None if none of them is finite."""
    if not min(true_distances, default=math.inf) < math.inf:
        return None
    return NEAREST_SHARE * min(true_distances), FARTHEST_FACTOR * max(true_distances)


def distance_of_each_source(distances: Sequence[float] | None, num_sources: int, grid: Grid, key: Key) -> list[float]:
    """Return a checked distance for every source, from a config's list that has one for each source or one for all.

    Without a list, the sources are infinitely far away. Errors are reported at the config path `key`.
    """
    distances = distances or [math.inf]
    if len(distances) not in (1, num_sources):
        raise ConfigError(key, f"it has {len(distances)} values for {num_sources} source(s). Give one each.")
    check_distances_in_span(distances, grid, key)
    return list(np.broadcast_to(distances, num_sources).tolist())


def check_distances_in_span(distances: Sequence[float], grid: Grid, key: Key) -> None:
    """Refuse a finite distance that lies outside the grid. The error is reported at the config path `key`."""
    assert grid.distance_span is not None
    nearest, farthest = grid.distance_span
    for distance in distances:
        if distance < math.inf and not nearest <= distance <= farthest:
            raise ConfigError(
                key, f"{distance:g} is outside the grid, {nearest:g} to {farthest:g}. Widen `grid.distance_span`."
            )
