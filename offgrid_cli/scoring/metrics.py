"""Scores of one method at one point, and of two methods against each other."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.model.directions import Space, wrap
from offgrid_cli.scoring import intervals
from offgrid_cli.scoring.outcomes import CODES, Outcomes
from offgrid_cli.scoring.ranking import lead
from offgrid_cli.types import UNCONVERGED, Real

SUMMARY_COLUMNS = (
    "trials", "failures", "unconverged",
    "rmse_deg", "rmse_low_deg", "rmse_high_deg",
    "bias_deg", "bias_low_deg", "bias_high_deg", "largest_bias_deg",
    "median_error_deg", "median_error_low_deg", "median_error_high_deg",
    "p_resolved", "p_resolved_low", "p_resolved_high",
    "p_outlier", "p_outlier_low", "p_outlier_high",
    "p_count_correct", "p_count_correct_low", "p_count_correct_high",
    "seconds",
)  # fmt: skip
OPTIMUM_COLUMNS = ("optimum_rmse_deg", "optimisation_error_deg")
ANGLE_COLUMNS = ("rmse_azimuth_deg", "rmse_elevation_deg")
PAIR_COLUMNS = ("trials", "rmse_difference_deg", "difference_low_deg", "difference_high_deg")
TEST_COLUMNS = ("rmse_ratio", "p_value")
SAME_TO = 1e-6  # of the RMSE: a steady difference below this is rounding, however significant


class Scores:
    def __init__(self, outcomes: Outcomes, space: Space) -> None:
        self.outcomes, self._space = outcomes, space
        self.scored = outcomes.found > 0

    @property
    def _errors(self) -> Real:
        return self._space.difference(self.outcomes.estimate, self.outcomes.truth)

    @cached_property
    def _sizes(self) -> Real:
        return self._space.distance(self.outcomes.estimate, self.outcomes.truth)

    @cached_property
    def squares(self) -> Real:
        """Each trial's mean squared error; NaN for a failure."""
        return np.asarray(np.mean(self._sizes**2, axis=1))

    @cached_property
    def _stopped_short(self) -> NDArray[np.bool_]:
        return np.isin(self.outcomes.status, [CODES[status] for status in UNCONVERGED])

    def at_optimum(self) -> tuple[float, float]:
        """The RMSE with each solve that stopped short taken to its exact optimum, and the RMS distance of the two."""
        outcomes, short = self.outcomes, self._stopped_short
        known = short & ~np.isnan(outcomes.optimum.reshape(len(short), -1)[:, 0])
        if not known.any():
            return math.nan, math.nan
        rows = known | (self.scored & ~short)
        exact = np.where(known, outcomes.optimum.T, outcomes.estimate.T).T[rows]
        error, distance = (self._space.distance(exact, other[rows]) for other in (outcomes.truth, outcomes.estimate))
        return math.sqrt(np.mean(error**2)), math.sqrt(np.mean(distance**2))

    def over_own_bounds(self, bounds: Real) -> float:
        """The RMS of each trial's error over its own bound, for those of the first trials that have one."""
        known = self.scored & (self.outcomes.trial < len(bounds))
        own = bounds[self.outcomes.trial[known]]
        return math.sqrt(known_mean(self.squares[known] / np.where(np.isfinite(own), own, np.nan) ** 2))

    def by_angle(self) -> list[float]:
        """The ANGLE_COLUMNS. Near the zenith a small step is a large change of azimuth."""
        if not self.scored.any():
            return [math.nan, math.nan]
        errors = wrap(self.outcomes.estimate - self.outcomes.truth)[self.scored]
        return list(np.sqrt(np.mean(errors**2, axis=(0, 1))).tolist())

    def resolved(self) -> int:
        """Trials with exactly K angles, each nearer its source than half way to any other source."""
        outcomes, sizes = self.outcomes, self._sizes
        count = outcomes.truth.shape[1]
        fine = outcomes.found == count
        for shift in range(1, count):
            apart = self._space.distance(np.roll(outcomes.truth, shift, axis=1), outcomes.truth)
            fine &= (sizes < apart / 2).all(axis=1)
        return int(fine.sum())

    def summary(self, outlier_deg: float) -> tuple[Any, ...]:
        """In the order of SUMMARY_COLUMNS."""
        outcomes, errors, squares = self.outcomes, self._errors[self.scored], self.squares[self.scored]
        trials, scored = len(outcomes.trial), len(errors)
        right_counts = int(np.sum(outcomes.counted == outcomes.truth.shape[1]))
        return (
            trials,
            trials - scored,
            int(self._stopped_short.sum()),
            *intervals.root_mean(squares),
            *intervals.mean(errors.mean(axis=1) if errors.ndim == 2 else np.empty(0)),  # on the sphere, none has a sign
            float(np.abs(np.hypot.reduce(errors.mean(axis=0).reshape(errors.shape[1], -1), axis=1)).max())
            if scored
            else math.nan,
            *intervals.median(np.sqrt(squares)),
            *intervals.proportion(self.resolved(), trials),
            *intervals.proportion(int(np.sum(self._sizes[self.scored].max(axis=1) > outlier_deg)), scored),
            *intervals.proportion(right_counts, trials if (outcomes.counted >= 0).any() else 0),
            known_mean(outcomes.seconds),
        )


def put_to_test(first: Scores, second: Scores, guess: float, own_bounds: Real) -> tuple[float, float]:
    """The TEST_COLUMNS. A failure counts as a guess. Each error is over its trial's own bound, if all have one."""
    trials, *places = np.intersect1d(first.outcomes.trial, second.outcomes.trial, True, return_indices=True)
    scale = own_bounds[trials] ** 2 if len(trials) and trials[-1] < len(own_bounds) else 1
    squares = (
        np.nan_to_num(one.squares[own], nan=guess**2) / scale for one, own in zip((first, second), places, strict=True)
    )
    return lead(*squares)


def known_mean(values: Real) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan


def compare(first: Scores, second: Scores) -> tuple[tuple[Any, ...], Scores | None]:
    """The PAIR_COLUMNS, over the trials that both answered, and the better of the two if one is.

    A method is not called better if it failed where the other did not: those may be the hard trials.
    """
    a, b = first.squares, second.squares
    if not np.array_equal(first.outcomes.trial, second.outcomes.trial):
        _, in_first, in_second = np.intersect1d(first.outcomes.trial, second.outcomes.trial, return_indices=True)
        a, b = a[in_first], b[in_second]
    a_failed, b_failed = np.isnan(a), np.isnan(b)
    both = ~(a_failed | b_failed)
    difference, low, high = intervals.rmse_difference(a[both], b[both])
    better = None
    if both.any() and abs(difference) > SAME_TO * math.sqrt(a[both].mean()):
        if high < 0 and not (a_failed & ~b_failed).any():
            better = first
        if low > 0 and not (b_failed & ~a_failed).any():
            better = second
    return (int(both.sum()), difference, low, high), better
