"""Matching estimates to the truth by the assignment with the least squared error."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.model.directions import Space
from offgrid_cli.types import Real


def match(answers: Sequence[Real], truth: Real, space: Space) -> Real:
    """For each trial and source, the angle that it is scored against; NaN where a trial has none."""
    count = truth.shape[1] if space.axes == 1 else 0  # on the sphere there is no order to go by
    matched = np.full(truth.shape, np.nan)
    if not any(map(len, answers)):
        return matched
    whole = [row for row, answer in enumerate(answers) if len(answer) == count > 0]
    if whole:
        matched[whole] = _match_in_order(np.array([answers[row] for row in whole]), truth[whole], space)
    for row, answer in enumerate(answers):
        if len(answer) not in (0, count):
            matched[row] = _assign(answer, truth[row], space)
    return matched


def _match_in_order(answers: Real, truth: Real, space: Space) -> Real:
    """The best assignment never crosses: on a line it pairs them in order, on a circle in some rotation."""
    order = np.argsort(space.principal(truth), axis=1)
    truth = np.take_along_axis(truth, order, axis=1)
    best = answers = np.take_along_axis(answers, np.argsort(space.principal(answers), axis=1), axis=1)
    for shift in range(1, truth.shape[1] if space.turns else 0):
        turned = np.roll(answers, shift, axis=1)
        better = np.sum(space.difference(turned, truth) ** 2, 1) < np.sum(space.difference(best, truth) ** 2, 1)
        best = np.where(better[:, None], turned, best)
    matched = np.empty_like(best)
    np.put_along_axis(matched, order, best, axis=1)
    return matched


def _assign(answer: Real, truth: Real, space: Space) -> Real:
    """A source left without an angle takes the nearest one; angles left over are dropped."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    costs = space.distance(answer[None], truth[:, None]) ** 2
    chosen = costs.argmin(axis=1)
    sources, angles = linear_sum_assignment(costs - costs.min(axis=1, keepdims=True) * (len(answer) < len(truth)))
    chosen[sources] = angles
    return np.asarray(answer[chosen])
