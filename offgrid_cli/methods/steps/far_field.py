"""Running a method on near-field data as if all the sources were far away."""

from dataclasses import replace

import numpy as np

from offgrid_cli.methods.base import Capabilities
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.near_field import NearFieldGrid


def ignores_distances(capabilities: Capabilities, grid: Grid) -> bool:
    """Return whether the grid has distances, and a method with these capabilities cannot or must not search them."""
    return isinstance(grid, NearFieldGrid) and not (grid.asks_for_distances and "near field" in capabilities.spaces)


def far_field_setting(setting: Setting) -> Setting:
    """Return a near-field setting with the array of plane waves, and a grid of directions alone."""
    return setting._replace(array=setting.array.far_field, grid=setting.grid.of_directions)


def far_field_observation(observation: Observation) -> Observation:
    """Return the same data with the array of plane waves, and a grid of directions alone."""
    grid = observation.grid.of_directions
    return Observation.of_bins([replace(bin_, array=bin_.array.far_field, grid=grid) for bin_ in observation.bins])


def without_distances(estimate: Estimate, grid: Grid, keeps_spectrum: bool) -> Estimate:
    """Change a far-field estimate in place so that it suits the near-field `grid`, and return it.

    Its distances become NaN, and its spectrum has the same value at every distance.
    """
    assert isinstance(grid, NearFieldGrid)
    if len(estimate.doas_deg):
        estimate.distances = np.full(len(estimate.doas_deg), np.nan)
    if keeps_spectrum and estimate.spectrum is not None:
        nearest = grid.far_field.nearest(grid.direction_grid.locations)
        estimate.spectrum = np.repeat(estimate.spectrum[nearest], grid.num_distances)
    else:
        estimate.spectrum = None
    return estimate
