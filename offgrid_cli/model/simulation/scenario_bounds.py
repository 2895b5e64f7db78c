"""The bounds of a simulated scenario."""

import math

import numpy as np

from offgrid_cli.model import threshold
from offgrid_cli.model.bounds import BOUNDS, combined
from offgrid_cli.model.manifolds import manifold
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.model.simulation.streams import Streams
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.model.trials import Bounds
from offgrid_cli.types import Real

BOUND_DRAWS = 500  # The bound of moving sources is the mean over this many trials, which leaves a few percent of error.
# Sidelobes are sought on a grid this fine, which gives their heights to about 1%, unless it would pass this many
# entries (32 MB).
SIDELOBE_POINTS_PER_BEAM = 32
MOST_SIDELOBE_ENTRIES = 1 << 21


def scenario_bounds(scenario: Scenario, grid: Grid, seed: int, trials: int) -> Bounds:
    """Compute every bound that exists. If the sources move, it is averaged over their places in the first trials."""
    sources, space = scenario.sources, scenario.array.space
    streams = Streams(scenario.stream_name(seed))
    draws = min(trials, BOUND_DRAWS) if sources.moves else 1
    truths = [sources.draw_locations(streams.start(trial)[0], trial) for trial in range(draws)]

    are_uncorrelated = not sources.correlation or sources.count == 1
    models = [model for model in BOUNDS if model != "uncorrelated" or are_uncorrelated]
    matrices = {model: [_cramer_rao(scenario, model, truth) for truth in truths] for model in models}
    direction = slice(space.direction_axes)
    # For each bound, the mean squared error in each trial. The errors along two tangents add up.
    squares = {
        model: _mean_variances(matrices[model], space.axes, direction) * space.direction_axes for model in models
    }
    is_classical = space.axes == 1 and "plane wave" in scenario.array.structure
    if is_classical and are_uncorrelated and not scenario.band:
        squares |= _below_threshold(scenario, grid, truths, matrices["stochastic"])
    rmse = {name: math.sqrt(values.mean()) for name, values in squares.items() if np.isfinite(values).all()}

    # The deterministic bound is never the yardstick, as no estimator reaches it with a finite number of sensors.
    yardsticks = [model for model in models if model != "deterministic"]
    per_trial: list[float] = []
    if sources.range or sources.sets or sources.shift:
        existing = [squares[model] for model in yardsticks if np.isfinite(squares[model]).any()]
        if existing:
            per_trial = [float(f"{value:.6g}") for value in np.sqrt(existing[0])]
    of_others = {}
    if model := next((model for model in yardsticks if model in rmse), None):
        for axis, coordinate in enumerate(space.other_coordinates, space.direction_axes):
            variances = _mean_variances(matrices[model], space.axes, slice(axis, axis + 1))
            of_others[coordinate.name] = math.sqrt(variances.mean())
    return Bounds(rmse, per_trial, of_others)


def _cramer_rao(scenario: Scenario, model: str, locations: Real) -> Real | None:
    """Return the KP × KP bound under one of the models in BOUNDS, from all frequencies together."""
    by_frequency = []
    for array, gains in zip(scenario.arrays, scenario.gains, strict=True):
        covariance = scenario.sources.covariance * np.outer(gains, gains)
        by_frequency.append(BOUNDS[model](array, locations, covariance, scenario.noise_power, scenario.snapshots))
    return combined(by_frequency)


def _mean_variances(matrices: list[Real | None], axes: int, chosen: slice) -> Real:
    """For each trial's bound, average the variances of the chosen coordinates. A missing bound gives infinity."""
    means = np.full(len(matrices), np.inf)
    for trial, matrix in enumerate(matrices):
        if matrix is not None:
            means[trial] = np.diag(matrix).reshape(-1, axes)[:, chosen].mean()
    return means


def _below_threshold(
    scenario: Scenario, grid: Grid, truths: list[Real], matrices: list[Real | None]
) -> dict[str, Real]:
    """Return each trial's Ziv-Zakai bound and predicted error, as mean squares, where their formulas apply."""
    sources, array = scenario.sources, scenario.array
    array_snrs = array.size * np.array(sources.powers) / scenario.noise_power
    bounded = [(truth, matrix) for truth, matrix in zip(truths, matrices, strict=True) if matrix is not None]
    squares = {}

    width = sources.range[1] - sources.range[0] if sources.range else None
    if bounded and width is not None and width < 360:
        values = [threshold.ziv_zakai(array_snrs, scenario.snapshots, width, matrix) for _, matrix in bounded]
        # Two sources that nearly coincide have a vast Cramér-Rao bound, but are no harder than a guess.
        squares["ziv-zakai"] = np.minimum(values, threshold.prior_variance(sources.count, width))

    points = math.ceil(SIDELOBE_POINTS_PER_BEAM * (grid.high - grid.low) / array.beamwidth_deg) + 2
    if sources.count == 1 and len(bounded) == len(truths) and points * array.size <= MOST_SIDELOBE_ENTRIES:
        fine_grid, array_snr = Grid(points, *grid.span, 0.0), float(array_snrs[0])
        values = [_predicted_error(scenario, fine_grid, array_snr, truth, matrix.item()) for truth, matrix in bounded]
        squares["threshold-prediction"] = np.array(values)
    return squares


def _predicted_error(scenario: Scenario, grid: Grid, array_snr: float, truth: Real, cramer_rao: float) -> float:
    """Predict the mean squared error for one source, from the sidelobes of the beam that points at it."""
    array = scenario.array
    pattern = np.abs(array.steering(truth)[:, 0].conj() @ manifold(array, grid) / array.size) ** 2
    is_closed = grid.is_circular or ends_meet(array, grid)
    padded = np.r_[pattern[-1], pattern, pattern[0]] if is_closed else np.r_[0, pattern, 0]
    distances = array.space.distance(grid.locations, truth)
    is_main_lobe = distances <= 1.5 * grid.step
    is_sidelobe = (pattern > padded[:-2]) & (pattern >= padded[2:]) & ~is_main_lobe
    return threshold.interval_errors(
        array_snr, scenario.snapshots, pattern[is_sidelobe], distances[is_sidelobe], cramer_rao
    )
