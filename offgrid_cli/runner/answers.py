"""From one method's estimates on a range of trials to the arrays that a run folder stores."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.model.observation import Setting
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.matching import match, unmatched_estimates
from offgrid_cli.scoring.outcomes import CODES, TRACE_COLUMNS, Outcomes, is_source
from offgrid_cli.types import Integers, Real


class Answer(NamedTuple):
    """The result of one solve."""

    estimate: Estimate
    seconds: float = math.nan
    cpu_seconds: float = math.nan
    optimum: Real = np.empty((0, 1))
    """If the solve stopped short, the locations at the exact optimum of its problem."""


def as_outcomes(
    trials: range, truth: Real, num_sources: Integers, answers: Sequence[Answer], setting: Setting
) -> Outcomes:
    """Gather one method's answers on a range of trials into arrays, with each estimate matched to a true source.

    `truth` has the true locations as trials × K sources × P coordinates, and `num_sources` says how many sources the
    data of each trial hold. Where a method gave no value for a field, the array holds −1 for a count and NaN for any
    other number.
    """
    space = setting.array.space
    estimates, seconds, cpu_seconds, optima = zip(*answers, strict=True)
    spectra, messages = [], {}
    traces: list[Real] = [np.empty((0, len(TRACE_COLUMNS)))]
    for row, (trial, estimate) in enumerate(zip(trials, estimates, strict=True)):
        if estimate.spectrum is not None:
            spectra.append(np.append(trial, estimate.spectrum))
        if estimate.trace:
            traces.append(_trace_rows(trial, estimate, truth[row], space))
        if estimate.message:
            messages[trial] = estimate.message

    def gathered(field: str, missing: float, dtype: type) -> NDArray[Any]:
        """Return one field of every estimate as an array, with `missing` in place of None."""
        values = [getattr(estimate, field) for estimate in estimates]
        return np.array([missing if value is None else value for value in values], dtype)

    locations = [estimate.locations for estimate in estimates]
    matched = match(locations, truth, space)
    found = np.array([len(estimate.doas_deg) for estimate in estimates], np.int32)
    num_scored = is_source(truth).sum(axis=1)
    miscounts = []
    for row in np.flatnonzero((found != num_scored) & (found > 0)).tolist():
        answer = _without_unscored_sources(locations[row], matched[row, : num_scored[row]], int(num_sources[row]))
        if len(answer) != num_scored[row]:
            miscounts += [(trials[row], *location) for location in answer]

    return Outcomes(
        trial=np.arange(trials.start, trials.stop),
        truth=truth,
        estimate=matched,
        optimum=match(optima, truth, space),
        found=found,
        num_sources=num_sources,
        counted=gathered("counted", -1, np.int32),
        status=np.array([CODES[estimate.status] for estimate in estimates], np.int8),
        iterations=gathered("iterations", -1, np.int64),
        objective=gathered("objective", math.nan, float),
        gap=gathered("gap", math.nan, float),
        seconds=np.array(seconds),
        cpu_seconds=np.array(cpu_seconds),
        spectra=np.array(spectra).reshape(-1, setting.grid.size + 1),
        traces=np.concatenate(traces),
        miscounts=np.array(miscounts).reshape(-1, 1 + space.axes),
        messages=messages,
    )


def _without_unscored_sources(answer: Real, matched: Real, num_sources: int) -> Real:
    """Return one trial's estimates, less one spare estimate for each source that is in the data but is not scored.

    `matched` has the estimate of each scored source, and `num_sources` counts the sources of both kinds.
    """
    if len(answer) <= len(matched):
        return answer
    num_unscored = num_sources - len(matched)
    return np.vstack([matched, unmatched_estimates(answer, matched)[num_unscored:]])


def _trace_rows(trial: int, estimate: Estimate, truth: Real, space: Space) -> Real:
    """Return a row (trial, iteration, objective, dual, error) for each recorded iteration of one solve.

    The error is ‖θ̂ − θ‖ / ‖θ‖, where θ̂ are that iteration's angles and θ the true angles. If all true angles are 0°,
    it is plain ‖θ̂ − θ‖. `truth` is K sources × P coordinates, of which only the angles are used.
    """
    space = space.of_directions
    truth = truth[~np.isnan(truth[:, 0]), : space.axes]
    truths = np.tile(truth, (len(estimate.trace), 1, 1))
    directions = [np.reshape(step.doas_deg, (-1, space.axes)) for step in estimate.trace]
    errors = np.linalg.norm(space.distance(match(directions, truths, space), truths), axis=1)
    if truth.any():
        errors /= np.linalg.norm(truth)
    rows = zip(estimate.trace, errors, strict=True)
    return np.array([(trial, step.iteration, step.objective, step.dual, error) for step, error in rows])
