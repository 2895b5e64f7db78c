"""Matching estimates to the truth by the assignment with the least squared error."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.spaces.one_angle import OneAngle
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.types import Real


def match(answers: Sequence[Real], truth: Real, space: Space) -> Real:
    """Return, for each trial and source, the estimated location that the source is scored against.

    `truth` and the result are trials × K × P. Each trial's answer has P columns, and any number of rows. A trial with
    no rows gets NaN.
    """
    matched = np.full(truth.shape, np.nan)
    unmatched = [trial for trial, answer in enumerate(answers) if len(answer)]
    if isinstance(space, OneAngle):  # Single angles have an order, by which all full answers can be matched at once.
        count = truth.shape[1]
        if full := [trial for trial in unmatched if len(answers[trial]) == count]:
            angles = np.array([answers[trial] for trial in full])[:, :, 0]
            matched[full, :, 0] = _match_in_order(angles, truth[full, :, 0], space)
        unmatched = [trial for trial in unmatched if len(answers[trial]) != count]
    for trial in unmatched:
        matched[trial] = _assign(answers[trial], truth[trial], space)
    return matched


def _match_in_order(angles: Real, truth: Real, space: OneAngle) -> Real:
    """Reorder each row of K angles to match the same row of `truth`.

    The best assignment never crosses. So on a line it pairs them in order, and on a circle in some rotation of that.
    """
    source_order = np.argsort(space.principal(truth), axis=1)
    sorted_truth = np.take_along_axis(truth, source_order, axis=1)
    sorted_angles = np.take_along_axis(angles, np.argsort(space.principal(angles), axis=1), axis=1)

    def cost(candidate: Real) -> Real:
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
    """Return the row of `answer` for each source of one trial, by the Hungarian method.

    A source that is left without a row takes the nearest one. Rows that are left over are dropped.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    costs = space.separation(answer[None], truth[:, None]) ** 2  # sources × rows
    chosen = costs.argmin(axis=1)
    if len(answer) < len(truth):  # Each source pays for its nearest row in any case, so only the excess counts.
        costs = costs - costs.min(axis=1, keepdims=True)
    sources, rows = linear_sum_assignment(costs)
    chosen[sources] = rows
    return np.asarray(answer[chosen])
