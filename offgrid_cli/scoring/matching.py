"""Matching estimates to the truth by the assignment with the least squared error."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.spaces.one_angle import OneAngle
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.outcomes import is_source
from offgrid_cli.types import Real


def match(answers: Sequence[Real], truth: Real, space: Space) -> Real:
    """Return, for each trial and source, the estimated location that the source is scored against.

    The estimates are assigned to the sources so that the squared error is least. `truth` and the result are
    trials × sources × coordinates. `answers` has a matrix for each trial, with a row for each estimate, however many
    there are. A trial without any estimate gets NaN. So does the padding of a trial that has fewer sources than others.
    """
    matched = np.full(truth.shape, np.nan)
    counts = is_source(truth).sum(axis=1)
    for count in np.unique(counts).tolist():
        trials = np.flatnonzero(counts == count)
        answers_of_trials = [answers[trial] for trial in trials.tolist()]
        matched[trials, :count] = _match_equal_counts(answers_of_trials, truth[trials, :count], space)
    return matched


def unmatched_estimates(answer: Real, matched: Real) -> Real:
    """Return the rows of one trial's `answer` that are left over when the rows of `matched` are taken out."""
    left_over = answer.tolist()
    for row in matched.tolist():
        if row in left_over:
            left_over.remove(row)
    return np.array(left_over).reshape(-1, answer.shape[1])


def _match_equal_counts(answers: Sequence[Real], truth: Real, space: Space) -> Real:
    """Do what `match` does, for trials that all have the same number of sources."""
    matched = np.full(truth.shape, np.nan)
    unmatched = [trial for trial, answer in enumerate(answers) if len(answer)]
    if isinstance(space, OneAngle):  # Sorting matches single angles, in all trials with one estimate per source.
        count = truth.shape[1]
        if complete_trials := [trial for trial in unmatched if len(answers[trial]) == count]:
            angles = np.array([answers[trial] for trial in complete_trials])[:, :, 0]
            matched[complete_trials, :, 0] = _match_in_order(angles, truth[complete_trials, :, 0], space)
        unmatched = [trial for trial in unmatched if len(answers[trial]) != count]
    for trial in unmatched:
        matched[trial] = _assign(answers[trial], truth[trial], space)
    return matched


def _match_in_order(angles: Real, truth: Real, space: OneAngle) -> Real:
    """Reorder the estimated angles of each trial (a row) to match the true angles in the same row of `truth`.

    On a line, the least squared error comes from pairing the sorted estimates with the sorted true angles. On a circle
    the sorted list has no natural start, so each cyclic shift of the estimates is tried.
    """
    source_order = np.argsort(space.principal(truth), axis=1)
    sorted_truth = np.take_along_axis(truth, source_order, axis=1)
    sorted_angles = np.take_along_axis(angles, np.argsort(space.principal(angles), axis=1), axis=1)

    def cost(candidate: Real) -> Real:
        """Return each trial's sum of squared errors, with its estimates in this order."""
        return np.asarray(np.sum(space.difference(candidate, sorted_truth) ** 2, axis=1))

    best = sorted_angles
    if space.is_periodic:
        for shift in range(1, truth.shape[1]):
            rotated = np.roll(sorted_angles, shift, axis=1)
            best = np.where((cost(rotated) < cost(best))[:, None], rotated, best)
    matched = np.empty_like(best)
    np.put_along_axis(matched, source_order, best, axis=1)
    return matched


def _assign(answer: Real, truth: Real, space: Space) -> Real:
    """Return the estimate (a row of `answer`) for each source of one trial, so that the squared error is least.

    The Hungarian method pairs estimates with sources one to one. If there are too few estimates, a source that is left
    without one takes the nearest. If there are too many, the unpaired estimates are dropped.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    costs = space.separation(answer[None], truth[:, None]) ** 2  # sources × rows
    chosen = costs.argmin(axis=1)
    if len(answer) < len(truth):
        # Even an unpaired source has the error of its nearest estimate. So a pairing costs only what it adds to that.
        costs = costs - costs.min(axis=1, keepdims=True)
    sources, rows = linear_sum_assignment(costs)
    chosen[sources] = rows
    return np.asarray(answer[chosen])
