"""What theory expects of a scenario, each as an RMSE in degrees."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offgrid_cli.model import threshold
from offgrid_cli.model.bounds import BOUNDS, combined
from offgrid_cli.model.grid import Grid, closes, manifold
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.types import Real

BOUND_DRAWS = 500  # of moving sources' angles, over which a bound is averaged
POINTS_A_BEAM, MOST_RESPONSES = 32, 1 << 21  # for finding the sidelobes


class Expectations(NamedTuple):
    bounds: dict[str, float]
    """Each that exists, and the prediction."""
    own_bounds: Sequence[float] = ()
    """With drawn angles, the Cramér-Rao bound of each of the first trials; infinite where there is none."""


def expectations_of(scenario: Scenario, grid: Grid, seed: int, trials: int) -> Expectations:
    """Moving sources are those of the first trials."""
    sources, streams = scenario.sources, Streams(digest(seed, scenario.identity))
    draws = range(min(trials, BOUND_DRAWS) if sources.moves else 1)
    angles = [sources.draw_doas(streams.start(trial)[0], trial) for trial in draws]
    names = [name for name in BOUNDS if name != "uncorrelated" or not sources.correlation or sources.count == 1]
    matrices = {name: [_cramer_rao(scenario, name, doas) for doas in angles] for name in names}
    axes = scenario.array.space.axes
    squares = {
        name: np.array([np.inf if one is None else np.diag(one).mean() for one in each]) * axes
        for name, each in matrices.items()
    }
    own = next((squares[name] for name in names[:-1] if np.isfinite(squares[name]).any()), np.empty(0))
    if axes == 1 and not scenario.band and "uncorrelated" in names:
        squares |= _below_threshold(scenario, grid, angles, matrices["stochastic"])
    bounds = {name: math.sqrt(each.mean()) for name, each in squares.items() if np.isfinite(each).all()}
    is_drawn = sources.range or sources.sets or sources.shift
    return Expectations(bounds, [float(f"{value:.6g}") for value in np.sqrt(own)] if is_drawn else ())


def _cramer_rao(scenario: Scenario, name: str, doas: Real) -> Real | None:
    covariance, rest = scenario.sources.covariance, (scenario.noise_power, scenario.snapshots)
    bins = zip(scenario.arrays, scenario.gains, strict=True)
    return combined([BOUNDS[name](array, doas, covariance * np.outer(gains, gains), *rest) for array, gains in bins])


def _below_threshold(
    scenario: Scenario, grid: Grid, angles: list[Real], matrices: list[Real | None]
) -> dict[str, Real]:
    sources, array, found = scenario.sources, scenario.array, {}
    gains = array.size * np.array(sources.powers) / scenario.noise_power
    known = [(doas, matrix) for doas, matrix in zip(angles, matrices, strict=True) if matrix is not None]
    if known and sources.range and (width := sources.range[1] - sources.range[0]) < 360:
        # Two sources that nearly coincide have a vast Cramér-Rao bound, but are no harder than a guess.
        values = [threshold.ziv_zakai(gains, scenario.snapshots, width, matrix) for _, matrix in known]
        found["ziv-zakai"] = np.minimum(values, threshold.prior_variance(sources.count, width))
    fine = Grid(math.ceil(POINTS_A_BEAM * (grid.high - grid.low) / array.beamwidth_deg) + 2, *grid.span, 0.0)
    if sources.count == 1 and len(known) == len(angles) and fine.N * array.size <= MOST_RESPONSES:
        values = [_predicted(scenario, fine, float(gains[0]), doas, matrix.item()) for doas, matrix in known]
        found["threshold-prediction"] = np.array(values)
    return found


def _predicted(scenario: Scenario, fine: Grid, gain: float, doas: Real, cramer_rao: float) -> float:
    array = scenario.array
    likeness = np.abs(array.steering(doas)[:, 0].conj() @ manifold(array, fine) / array.size) ** 2
    ends = (likeness[-1], likeness[0]) if fine.is_circular or closes(array, fine) else (0, 0)
    padded, distances = np.r_[ends[0], likeness, ends[1]], array.space.distance(fine.angles, doas)
    lobes = (likeness > padded[:-2]) & (likeness >= padded[2:]) & (distances > 1.5 * fine.step)
    return threshold.interval_errors(gain, scenario.snapshots, likeness[lobes], distances[lobes], cramer_rao)
