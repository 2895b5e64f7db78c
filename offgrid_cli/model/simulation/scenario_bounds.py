"""The bounds of a simulated scenario."""

import math
from functools import partial

import numpy as np

from offgrid_cli.model import threshold
from offgrid_cli.model.bounds import BOUNDS, combined
from offgrid_cli.model.scans.manifolds import manifold
from offgrid_cli.model.simulation.faulty_model import faulty_model
from offgrid_cli.model.simulation.matched_bound import matched
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.model.simulation.signals import Sources
from offgrid_cli.model.simulation.streams import Streams
from offgrid_cli.model.spaces.grid import Grid, ends_meet
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.model.trials import Bounds
from offgrid_cli.types import Real

BOUND_DRAWS = 500  # The bound of moving sources is the mean over this many trials, which leaves a few percent of error.
# Sidelobes are sought on a grid this fine, which gives their heights to about 1%, unless it would pass this many
# entries (32 MB).
SIDELOBE_POINTS_PER_BEAM = 32
MOST_SIDELOBE_ENTRIES = 1 << 21
# A maximum this many grid steps from the source, or fewer, is the main peak. That peak is at one of the two grid points
# around the source, so it is at most one step away, and the extra half step is a margin.
MAIN_PEAK_STEPS = 1.5


def scenario_bounds(scenario: Scenario, grid: Grid, seed: int, trials: int) -> Bounds:
    """Compute every bound on the error that exists for a simulated scenario.

    If the sources change from trial to trial, each bound is averaged over the first trials, and is left out
    if any of those trials lacks it. The result also has the Cramér-Rao bound of each such trial, and the bound of any
    coordinate that follows the direction, such as a distance.
    """
    sources, space = scenario.sources, scenario.array.space
    streams = Streams(scenario.stream_name(seed))
    draws = min(trials, BOUND_DRAWS) if sources.moves else 1
    drawn_sources, truths = [], []
    for trial in range(draws):
        rng, _ = streams.start(trial)
        drawn_sources.append(sources.draw_count_and_powers(rng))
        truths.append(drawn_sources[-1].draw_locations(rng, trial))

    are_uncorrelated = sources.are_uncorrelated
    models = [model for model in BOUNDS if model != "uncorrelated" or are_uncorrelated]
    matrices = {model: list(map(partial(_cramer_rao, scenario, model), drawn_sources, truths)) for model in models}
    if scenario.has_matched_bound:
        if scenario.impairments.is_calibrated and scenario.noise.is_white:
            matrices["matched"] = matrices["uncorrelated" if are_uncorrelated else "stochastic"]
        else:
            matrices["matched"] = list(map(partial(_matched, scenario), drawn_sources, truths))
    direction = slice(space.direction_axes)
    # For each bound, the mean squared error in each trial. The errors along two tangents add up.
    squares = {
        model: _mean_variances(matrices[model], space.axes, direction) * space.direction_axes for model in matrices
    }
    # The Ziv-Zakai bound and the predicted error assume one angle, a plane wave, no band, and uncorrelated sources
    # whose number and powers are fixed.
    is_plane_wave_in_one_angle = space.axes == 1 and "plane wave" in scenario.array.steering_structure
    have_fixed_powers = drawn_sources[0] is sources
    if is_plane_wave_in_one_angle and are_uncorrelated and have_fixed_powers and not scenario.band:
        squares |= _below_threshold(scenario, grid, truths, matrices["stochastic"])
    rmse = {name: math.sqrt(values.mean()) for name, values in squares.items() if np.isfinite(values).all()}

    # Methods are never compared with the deterministic bound, as none reaches it with a finite number of sensors.
    reference_models = [model for model in models if model != "deterministic"]
    per_trial: list[float] = []
    matched_per_trial: list[float] = []
    if sources.moves_far:
        per_trial = _first_that_exists([squares[model] for model in reference_models])
        if "matched" in squares:
            matched_per_trial = _first_that_exists([squares["matched"]])
    of_other_coordinates = {}
    if model := next((model for model in reference_models if model in rmse), None):
        of_other_coordinates = _other_bounds(space, matrices[model], truths)
    if space.kind == "near field" and "matched" in rmse:
        of_matched = _other_bounds(space, matrices["matched"], truths)
        of_other_coordinates |= {f"matched_{key}": value for key, value in of_matched.items()}
    return Bounds(rmse, per_trial, matched_per_trial, of_other_coordinates)


def _other_bounds(space: Space, matrices: list[Real | None], truths: list[Real]) -> dict[str, float]:
    """Return the bound on each of the space's `other_scores` by its key, as a root mean square over the trials."""
    means = []
    for matrix, truth in zip(matrices, truths, strict=True):
        assert matrix is not None
        means.append(space.other_variances(truth, np.diag(matrix).reshape(truth.shape)).mean(axis=0))
    return dict(zip([score.key for score in space.other_scores], np.sqrt(np.mean(means, axis=0)).tolist(), strict=True))


def _first_that_exists(squares: list[Real]) -> list[float]:
    """Return each trial's bound in degrees, from the first of these squared bounds that some trial has; or else []."""
    for values in squares:
        if np.isfinite(values).any():
            return [float(f"{value:.6g}") for value in np.sqrt(values)]
    return []


def _matched(scenario: Scenario, sources: Sources, locations: Real) -> Real | None:
    """Return the bound on these locations as a matrix, for an estimator that does not know the faults' values."""
    models = []
    for array, gains in zip(scenario.arrays, scenario.gains[:, : sources.count], strict=True):
        models.append(faulty_model(scenario, array, locations, sources.covariance * np.outer(gains, gains)))
    return matched(models, scenario.snapshots, sources.are_uncorrelated)


def _cramer_rao(scenario: Scenario, model: str, sources: Sources, locations: Real) -> Real | None:
    """Return the Cramér-Rao bound on these locations as a matrix, from all frequencies together.

    `model` is a key of BOUNDS, such as "stochastic". Returns None if the bound exists at no frequency.
    """
    by_frequency = []
    for array, gains in zip(scenario.arrays, scenario.gains[:, : sources.count], strict=True):
        covariance = sources.covariance * np.outer(gains, gains)
        by_frequency.append(BOUNDS[model](array, locations, covariance, scenario.noise_power, scenario.snapshots))
    return combined(by_frequency)


def _mean_variances(matrices: list[Real | None], axes: int, chosen: slice) -> Real:
    """For each trial's bound matrix, return the mean variance of the `chosen` coordinates over all sources.

    Each source has `axes` coordinates. A trial whose bound is None gets infinity.
    """
    means = np.full(len(matrices), np.inf)
    for trial, matrix in enumerate(matrices):
        if matrix is not None:
            means[trial] = np.diag(matrix).reshape(-1, axes)[:, chosen].mean()
    return means


def _below_threshold(
    scenario: Scenario, grid: Grid, truths: list[Real], matrices: list[Real | None]
) -> dict[str, Real]:
    """Return two measures of the mean squared error in each trial that hold even at a low SNR, with outliers.

    `truths` and `matrices` have each trial's true angles and Cramér-Rao bound. "ziv-zakai" is a lower bound, and needs
    angles that are drawn from a range of less than 360°. "threshold-prediction" is an approximation, and needs a single
    source. A measure that does not apply is left out.
    """
    sources, array = scenario.sources, scenario.array
    array_snrs = array.size * np.array(sources.powers) / scenario.noise_power
    trials_with_bound = [(truth, matrix) for truth, matrix in zip(truths, matrices, strict=True) if matrix is not None]
    squares = {}

    width = sources.range[1] - sources.range[0] if sources.range else None
    if trials_with_bound and width is not None and width < 360:
        values = [threshold.ziv_zakai(array_snrs, scenario.snapshots, width, matrix) for _, matrix in trials_with_bound]
        # Two sources that nearly coincide have a vast Cramér-Rao bound, but are no harder than a guess.
        squares["ziv-zakai"] = np.minimum(values, threshold.prior_variance(sources.count, width))

    # The prediction looks for sidelobes on a fine grid, and is left out if that grid would take too much memory.
    num_points = math.ceil(SIDELOBE_POINTS_PER_BEAM * (grid.high - grid.low) / array.beamwidth_deg) + 2
    if (
        sources.count == 1
        and len(trials_with_bound) == len(truths)
        and num_points * array.size <= MOST_SIDELOBE_ENTRIES
    ):
        fine_grid, array_snr = Grid(num_points, *grid.span, 0.0), float(array_snrs[0])
        values = [
            _predicted_error(scenario, fine_grid, array_snr, truth, matrix.item())
            for truth, matrix in trials_with_bound
        ]
        squares["threshold-prediction"] = np.array(values)
    return squares


def _predicted_error(scenario: Scenario, grid: Grid, array_snr: float, truth: Real, cramer_rao: float) -> float:
    """Predict the mean squared error for one source, from the sidelobes of the beam that points at the source.

    A sidelobe is any local maximum of the beam pattern on `grid`, other than the peak at the true angle. `array_snr` is
    the source's SNR times the number of sensors.
    """
    array = scenario.array
    pattern = np.abs(array.steering(truth)[:, 0].conj() @ manifold(array, grid) / array.size) ** 2
    ends_are_neighbours = grid.is_circular or ends_meet(array, grid)
    padded = np.r_[pattern[-1], pattern, pattern[0]] if ends_are_neighbours else np.r_[0, pattern, 0]
    distances = array.space.distance(grid.locations, truth)
    is_main_peak = distances <= MAIN_PEAK_STEPS * grid.step
    is_sidelobe = (pattern > padded[:-2]) & (pattern >= padded[2:]) & ~is_main_peak
    return threshold.interval_errors(
        array_snr, scenario.snapshots, pattern[is_sidelobe], distances[is_sidelobe], cramer_rao
    )
