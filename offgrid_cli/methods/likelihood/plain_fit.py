"""The plain fit of `sparse-ml`, which takes the array to be exact and the noise to be white."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from offgrid_cli.methods.likelihood.options import SparseMlOptions
from offgrid_cli.methods.likelihood.search_space import coordinates_of, start_across_horizon
from offgrid_cli.methods.paper.measurement import Unweighted
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.scans.dictionary import dictionary_bytes
from offgrid_cli.model.scans.manifolds import simplest_equivalent
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.solvers.group_lasso import active_set
from offgrid_cli.solvers.likelihood.search import AUTO, CORRELATED, UNCORRELATED, SearchResult, search
from offgrid_cli.solvers.likelihood.significance import CROWDED
from offgrid_cli.solvers.likelihood.steering.geometry import Geometry
from offgrid_cli.types import Complex, Real

MODELS = {"uncorrelated": UNCORRELATED, "correlated": CORRELATED, "auto": AUTO}
EMPTY_START = {axes: np.empty((0, axes)) for axes in (1, 2, 3)}  # by the number of coordinates

LASSO_GAP = 1e-5  # the relative duality gap of the group lasso; a start needs the right clusters, not their last digits
MOST_LASSO_BYTES = 5e8  # a second start is not worth a larger dictionary


def plain_fit(
    bins: Sequence[Observation],
    options: SparseMlOptions,
    snapshots: float,
    geometry: Geometry,
    covariances: Complex,
    model: int | None = None,
) -> SearchResult:
    """Search for the directions from up to three starts, and return the best result.

    The first search starts with no sources. The second starts from the group lasso's directions, if the user set
    one of the lasso's options, or if there are many sources per sensor and one seems to be missed. The third starts
    with the sources on a flat array's horizon moved to the opposite side. The result's `steps` counts the steps of
    the first two searches only.

    The data are `covariances` of so many `snapshots`, which may have been corrected for faults. The sources follow
    the option `model`, unless `model` is given.
    """
    observation = bins[-1]
    array, axes = observation.array, observation.array.space.axes
    count, source_model = observation.num_sources, MODELS[options.model] if model is None else model

    def search_from(start: Real) -> SearchResult:
        """Search from the coordinates of the sources in `start`, to which the missing ones are added."""
        return search(geometry, covariances, snapshots, count, source_model, start, options.max_iter, options.tol)

    best = search_from(EMPTY_START[axes])
    # Among crowded sources, adding one at a time can go wrong at the first. The lasso places them all at once.
    user_wants_lasso = options.eta is not None or options.noise_power is not None
    if user_wants_lasso or (best.in_doubt and is_crowded(observation)):
        from_lasso = search_from(lasso_start(bins, options))
        best = _better(best, from_lasso)._replace(steps=best.steps + from_lasso.steps)
    if array.space.direction_axes > 1:
        start = start_across_horizon(best.directions, array, geometry)
        if start is not None:
            best = _better(best, search_from(start))._replace(steps=best.steps)
    return best


def lasso_start(bins: Sequence[Observation], options: SparseMlOptions) -> Real:
    """Return a start for the search: the directions of the group lasso's strongest clusters, in search coordinates.

    A cluster is a group of neighbouring grid points that stands for one source. `bins` has an observation for each
    frequency. The lasso uses the observation's grid, or the array's default grid if that is coarser. The result has
    a row for each source, or no rows if the lasso's dictionary would take too much memory.
    """
    array, grid = bins[-1].array, bins[-1].grid
    default_grid = Grid.over(array, None, grid.span, None, grid.elevation_span, grid.distance_span)
    if default_grid.N < grid.N:
        grid = default_grid
    if dictionary_bytes(simplest_equivalent(array, grid), grid.size, len(bins)) > MOST_LASSO_BYTES:
        return EMPTY_START[array.space.axes]
    data = Unweighted([replace(narrowband, grid=grid) for narrowband in bins], options.noise_power)
    solution = active_set.minimiser(data.lasso(options.eta), LASSO_GAP)
    directions, _ = data.clusters(solution, data.sources)
    return coordinates_of(directions, array)


def thin_roots(bins: Sequence[Observation]) -> Complex | None:
    """Return the F × T × M roots of the covariances, if a search with sub-arrays is quicker with them; or else None."""
    if is_crowded(bins[0]):
        return None
    thin = [snapshots.T for narrowband in bins if (snapshots := narrowband.thin_snapshots()) is not None]
    if len(thin) < len(bins):
        return None
    roots = np.array(thin, order="C")
    roots *= 1 / math.sqrt(roots.shape[1])
    return roots


def is_crowded(case: Observation | Setting) -> bool:
    """Return whether there are so many sources for each sensor that a search can easily miss one."""
    return case.num_sources > CROWDED * case.array.size


def _better(first: SearchResult, second: SearchResult) -> SearchResult:
    """Return the search result with the lower penalised cost, or `first` if they are equal.

    That cost includes a penalty for the correlated model's extra parameters, so it can compare the two source models.
    """
    return second if second.penalised_cost < first.penalised_cost else first
