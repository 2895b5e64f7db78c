from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from offgrid_cli.methods.base import ANY_DIRECTION, Capabilities, Method
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.likelihood.counting import count_by_likelihood
from offgrid_cli.methods.likelihood.search_space import across_the_horizon, coordinates_of, directions_of, geometry_of
from offgrid_cli.methods.paper.measurement import Unweighted
from offgrid_cli.methods.requirements import require_enough_lags, require_fewer_sources_than_sensors
from offgrid_cli.methods.wideband.bin_weights import informative_bins
from offgrid_cli.model.dictionary import dictionary_bytes
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.options import Iterations, NonNegative, Positive, option
from offgrid_cli.solvers.group_lasso import active_set
from offgrid_cli.solvers.likelihood import search
from offgrid_cli.solvers.likelihood.evidence import CROWDED
from offgrid_cli.solvers.likelihood.geometry import Geometry
from offgrid_cli.types import Real, Status

START_GAP = 1e-5  # the start needs the right clusters, not their last digits
START_BYTES = 5e8
NO_START = {axes: np.empty((0, axes)) for axes in (1, 2)}
ENDINGS = (Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED)
MODELS = {"uncorrelated": search.UNCORRELATED, "correlated": search.CORRELATED, "auto": search.AUTO}


class SparseMlOptions(Options):
    model: Literal["auto", "uncorrelated", "correlated"] = option(
        "auto",
        "Fit the sources' powers; or their whole covariance, which covers coherent sources; or, with auto, the second "
        "where the data reject the first.",
    )
    eta: Positive | None = option(None, "η of the group lasso, whose clusters are then tried as a start too.")
    noise_power: NonNegative | None = option(None, "σ² for that start. The likelihood fits its own.")
    max_iter: Iterations = option(200, "Most scoring steps from each start.")
    tol: NonNegative = option(1e-5, "Stop when a step promises less than this gain in log-likelihood.")


class Maximum(NamedTuple):
    directions: Real
    powers: Real  # σ² last
    cost: float
    rank: float
    is_correlated: bool
    is_doubtful: bool
    steps: int
    ending: int


class SparseMl(Method[SparseMlOptions]):
    title = "Sparse ML"
    summary = "Gaussian maximum likelihood, by adding and exchanging sources."
    limits = "No more sources than lags; the correlated model needs K < M."
    options_type = SparseMlOptions
    revision = 2
    capabilities = Capabilities(
        spaces=ANY_DIRECTION, needs="plane wave", fits_band=True, wants_every_bin=True, can_skip_spectrum=True
    )

    def why_unsupported(self, setting: Setting) -> str | None:
        if self.options.model == "correlated" and require_fewer_sources_than_sensors(setting):
            return "the correlated model needs fewer sources than sensors. Use `model: uncorrelated`."
        return require_enough_lags(setting)

    def is_quick_uncompiled(self, setting: Setting, solves: int) -> bool:
        size, count = setting.array.size, setting.num_sources
        return solves * size * count**3 * setting.array.space.axes**8 * (8 if count > CROWDED * size else 1) <= 2500

    def why_cannot_count(self, setting: Setting) -> str | None:
        by_likelihood = self.options.count == "auto" and not self.options.coarray
        return None if by_likelihood and setting.num_sources < setting.array.size else super().why_cannot_count(setting)

    def estimate(self, observation: Observation, spectrum: bool = True) -> Estimate:
        bins = observation.bins
        options, top = self.options, bins[-1]
        best = self.search_from(bins, NO_START[top.array.space.axes])
        steps = best.steps
        asked = options.eta is not None or options.noise_power is not None
        if asked or (best.is_doubtful and top.num_sources > CROWDED * top.array.size):  # the lasso sees all at once
            rival = self.search_from(bins, self._sparse_start(bins))
            best, steps = rival if rival.rank < best.rank else best, steps + rival.steps
        if (
            top.array.space.axes > 1
            and (start := across_the_horizon(best.directions, top.array, _geometry(bins))) is not None
        ):
            best = min(best, self.search_from(bins, start), key=lambda one: one.rank)
        if not best.cost < np.inf:
            return Estimate.failure("no start has a finite likelihood")
        directions = directions_of(best.directions, top.array, top.grid)
        order = (directions if directions.ndim == 1 else directions[:, 0]).argsort()
        return Estimate.at(
            directions[order],
            powers=best.powers[order],
            noise_power=float(best.powers[-1]),
            spectrum=_lines(directions, best.powers, top.grid) if spectrum else None,
            status=ENDINGS[best.ending],
            iterations=int(steps),
            objective=float(best.cost),
        )

    def count_sources(self, observation: Observation) -> int:
        clear = informative_bins(observation.bins)
        if self.options.count != "auto" or self.options.smooth or self.options.forward_backward:  # no sample covariance
            return super().count_sources(Observation.of_bins(clear))
        correlated = SparseMl(self.options.model_copy(update={"model": "correlated", "tol": 1e-2}))

        def fit(count: int) -> tuple[Real, float]:
            found = correlated.estimate(
                Observation.of_bins([replace(one, num_sources=count) for one in clear]), spectrum=False
            )
            return found.locations, np.inf if found.objective is None else found.objective

        return count_by_likelihood(clear, fit)

    def warm_up(self, observation: Observation) -> None:
        if observation.num_sources > CROWDED * observation.array.size:
            self._sparse_start(observation.bins)

    def search_from(self, bins: Sequence[Observation], start: Real) -> Maximum:
        options, top = self.options, bins[-1]
        geometry = _geometry(bins)
        covariances = top.covariance[None] if len(bins) == 1 else np.array([one.covariance for one in bins])
        found = search.search(
            geometry, covariances, float(top.num_snapshots), top.num_sources, MODELS[options.model], start,
            options.max_iter, options.tol,
        )  # fmt: skip
        return Maximum(*found)

    def _sparse_start(self, bins: Sequence[Observation]) -> Real:
        """On the default grid if that is coarser; and nothing, if even its dictionary would be large."""
        array, grid = bins[-1].array, bins[-1].grid
        usual = Grid.over(array, span=grid.span, elevation_span=grid.elevation_span)
        grid = min(grid, usual, key=lambda one: one.N)
        if dictionary_bytes(array, grid.size, len(bins)) > START_BYTES:
            return NO_START[array.space.axes]
        data = Unweighted([replace(one, grid=grid) for one in bins], self.options.noise_power)
        angles, _ = data.clusters(active_set.minimiser(data.lasso(self.options.eta), START_GAP), data.sources)
        return coordinates_of(angles, array)


def _geometry(bins: Sequence[Observation]) -> Geometry:
    return geometry_of(tuple([one.array for one in bins]), bins[-1].grid)


def _lines(directions: Real, powers: Real, grid: Grid) -> Real:
    """The fit as a spectrum: each power at its nearest grid point."""
    spectrum = np.zeros(grid.size)
    for point, power in zip(grid.nearest(directions), powers.tolist(), strict=False):
        spectrum[point] += power
    return spectrum
