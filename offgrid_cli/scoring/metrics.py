"""Scores of one method at one point, and of two methods against each other. Each is named as its column."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring import intervals
from offgrid_cli.scoring.outcomes import CODES, Outcomes, is_source, mean_over_sources
from offgrid_cli.scoring.ranking import paired_test
from offgrid_cli.types import UNCONVERGED, Integers, Real


@dataclass(eq=False)
class TrialErrors:
    """All that a comparison of two methods needs to know of one of them."""

    trials: Integers
    """The numbers of the trials, in ascending order."""
    squares: Real
    """Each trial's squared error of direction, averaged over the sources. It is NaN if the method failed."""


class Scores(TrialErrors):
    """The errors of one method on the trials of one point. A trial in which it failed is not scored."""

    def __init__(self, outcomes: Outcomes, space: Space) -> None:
        self.outcomes = outcomes
        self._space = space
        self.is_scored = outcomes.found > 0
        distances = np.where(is_source(outcomes.truth), space.distance(outcomes.estimate, outcomes.truth), 0)
        self._largest_errors = distances.max(axis=1)
        super().__init__(outcomes.trial, mean_over_sources(distances**2, outcomes.truth))

    @cached_property
    def _stopped_short(self) -> NDArray[np.bool_]:
        """For each trial, whether the method's solver stopped before it had converged."""
        return np.isin(self.outcomes.status, [CODES[status] for status in UNCONVERGED])

    def summary(self, outlier_deg: float, own_bounds: Real, own_matched_bounds: Real) -> dict[str, float]:
        """Return the method's scores for one row of summary.csv, by the names of their columns.

        A trial is an outlier if any source's error exceeds `outlier_deg`. `own_bounds` has the Cramér-Rao bound of each
        of the first trials, in degrees, and `own_matched_bounds` their bound `matched`. Both may be empty.
        """
        outcomes, squares = self.outcomes, self.squares[self.is_scored]
        trials, scored = len(outcomes.trial), len(squares)
        outliers = int(np.sum(self._largest_errors[self.is_scored] > outlier_deg))
        right_counts = int(np.sum(outcomes.counted == outcomes.num_sources))
        # A method that never estimates the number of sources has −1 throughout, and gets no score for that number.
        counted_trials = trials if (outcomes.counted >= 0).any() else 0
        return {
            "trials": trials,
            "failures": trials - scored,
            "unconverged": int(self._stopped_short.sum()),
            **_with_limits("rmse", "_deg", intervals.root_mean(squares)),
            **self._bias(),
            **_with_limits("median_error", "_deg", intervals.median(np.sqrt(squares))),
            **_with_limits("p_resolved", "", intervals.proportion(self._count_resolved(), trials)),
            **_with_limits("p_outlier", "", intervals.proportion(outliers, scored)),
            **_with_limits("p_count_correct", "", intervals.proportion(right_counts, counted_trials)),
            "seconds": known_mean(outcomes.seconds),
            "cpu_seconds": known_mean(outcomes.cpu_seconds),
            **self._at_optimum(),
            "error_over_own_bound": self._over_own_bounds(own_bounds),
            "error_over_matched": self._over_own_bounds(own_matched_bounds),
            **self._by_coordinate(),
        }

    def _bias(self) -> dict[str, float]:
        """Return the columns of summary.csv on bias, or none if the method failed in every trial.

        `largest_bias_deg` is the size of the mean error of the most biased source. `bias_deg` is the signed error,
        averaged over all sources and trials. It is given only if a direction is a single angle.
        """
        if not self.is_scored.any():
            return {}
        offsets = self._space.difference(self.outcomes.estimate, self.outcomes.truth)
        errors = offsets[self.is_scored, :, : self._space.direction_axes]
        truth = self.outcomes.truth[self.is_scored]
        num_sources = is_source(truth).sum(axis=1).max()
        bias_of_sources = np.abs(np.hypot.reduce(np.nanmean(errors[:, :num_sources], axis=0), axis=1))
        scores = {"largest_bias_deg": float(bias_of_sources.max())}
        if self._space.direction_axes == 1:
            scores |= _with_limits("bias", "_deg", intervals.mean(mean_over_sources(errors[:, :, 0], truth)))
        return scores

    def _at_optimum(self) -> dict[str, float]:
        """Return two scores that show how much error comes from a solver that stopped before it converged.

        `optimum_rmse_deg` is the RMSE when each unconverged estimate is replaced by the exact optimum of its problem.
        `optimisation_error_deg` is the RMS change that this makes to the estimates. Unconverged trials whose optimum is
        not known are left out. The result is empty if no optimum is known.
        """
        outcomes = self.outcomes
        has_optimum = self._stopped_short & ~np.isnan(outcomes.optimum[:, 0, 0])
        if not has_optimum.any():
            return {}
        rows = has_optimum | (self.is_scored & ~self._stopped_short)
        exact = np.where(has_optimum[:, None, None], outcomes.optimum, outcomes.estimate)[rows]
        truth = outcomes.truth[rows]
        to_truth = self._space.distance(exact, truth)
        to_estimate = self._space.distance(exact, outcomes.estimate[rows])
        return {
            "optimum_rmse_deg": math.sqrt(mean_over_sources(to_truth**2, truth).mean()),
            "optimisation_error_deg": math.sqrt(mean_over_sources(to_estimate**2, truth).mean()),
        }

    def _over_own_bounds(self, bounds: Real) -> float:
        """Divide each trial's error by that trial's Cramér-Rao bound, and return the RMS of those ratios.

        `bounds` covers only the first trials, and is infinite where a trial has no bound. Trials without a bound are
        left out, and the result is NaN if none remain.
        """
        rows = self.is_scored & (self.outcomes.trial < len(bounds))
        trial_bounds = bounds[self.outcomes.trial[rows]]
        return math.sqrt(
            known_mean(self.squares[rows] / np.where(np.isfinite(trial_bounds), trial_bounds, np.nan) ** 2)
        )

    def _by_coordinate(self) -> dict[str, float]:
        """Return a separate RMSE for each coordinate of a location, such as `rmse_elevation_deg`.

        A coordinate that is not part of the direction, such as a distance, also gets confidence limits. The result is
        empty if a location is a single angle, or if the method failed in every trial.
        """
        space = self._space
        if not space.separately_scored or not self.is_scored.any():
            return {}
        estimate, truth = self.outcomes.estimate[self.is_scored], self.outcomes.truth[self.is_scored]
        scores: dict[str, float] = {}
        if space.direction_axes > 1:
            errors = space.coordinate_errors(estimate, truth)
            for axis, coordinate in enumerate(space.of_directions.coordinates):
                scores[f"rmse_{coordinate.key}"] = math.sqrt(mean_over_sources(errors[:, :, axis] ** 2, truth).mean())
        errors = space.other_errors(estimate, truth)
        for axis, score in enumerate(space.other_scores):
            squares = mean_over_sources(errors[:, :, axis] ** 2, truth)
            scores |= _with_limits("rmse", f"_{score.key}", intervals.root_mean(squares))
        return scores

    def _count_resolved(self) -> int:
        """Count the trials in which the method resolved all the sources.

        Such a trial has exactly one estimate for each source. Each estimate's error must also be less than half the
        distance from its source to any other source.
        """
        outcomes, space = self.outcomes, self._space
        count = outcomes.truth.shape[1]
        errors = space.separation(outcomes.estimate, outcomes.truth)
        is_resolved = outcomes.found == outcomes.num_sources
        for shift in range(1, count):  # The shifts pair each source with every other source in turn.
            gaps = space.separation(np.roll(outcomes.truth, shift, axis=1), outcomes.truth)
            is_resolved &= ((errors < gaps / 2) | np.isnan(gaps)).all(axis=1)  # The padding has no gaps.
        return int(is_resolved.sum())


def _with_limits(stem: str, unit: str, interval: intervals.Interval) -> dict[str, float]:
    """Name a score and the ends of its interval, as in `rmse_deg`, `rmse_low_deg` and `rmse_high_deg`."""
    return dict(zip((f"{stem}{unit}", f"{stem}_low{unit}", f"{stem}_high{unit}"), interval, strict=True))


def known_mean(values: Real) -> float:
    """Return the mean of the finite values, or NaN if there are none."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan


def compare(first: TrialErrors, second: TrialErrors, guess_deg: float, own_bounds: Real) -> dict[str, float]:
    """Compare two methods on the trials that both have run, and return the numbers of one row of pairs.csv.

    The difference of the RMSEs uses only the trials in which neither method failed.

    The RMSE ratio and the p-value use all the shared trials, and count a failure as an error of `guess_deg`.
    `own_bounds` has the bound of each of the first trials. If it covers all the shared trials, each error is divided by
    its trial's bound for these two numbers.
    """
    trials, in_first, in_second = np.intersect1d(first.trials, second.trials, assume_unique=True, return_indices=True)
    first_squares, second_squares = first.squares[in_first], second.squares[in_second]
    both_answered = ~(np.isnan(first_squares) | np.isnan(second_squares))
    difference, low, high = intervals.rmse_difference(first_squares[both_answered], second_squares[both_answered])

    all_have_bounds = len(trials) > 0 and trials[-1] < len(own_bounds)
    scale = own_bounds[trials] ** 2 if all_have_bounds else 1
    first_tested = np.nan_to_num(first_squares, nan=guess_deg**2) / scale
    second_tested = np.nan_to_num(second_squares, nan=guess_deg**2) / scale
    rmse_ratio, p_value = paired_test(first_tested, second_tested)
    return {
        "trials": int(both_answered.sum()),
        "rmse_difference_deg": difference,
        "difference_low_deg": low,
        "difference_high_deg": high,
        "rmse_ratio": rmse_ratio,
        "p_value": p_value,
    }
