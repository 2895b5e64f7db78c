"""From the votes of the cells to the directions of the talkers."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.methods.speech.echoes import are_talkers
from offgrid_cli.methods.speech.refinement import refine_directions
from offgrid_cli.methods.speech.votes import Votes
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Real

# The largest step between candidate directions, by the number of angles. It is a judgement: finer steps cost time and
# memory, and the refinement merges talkers that are within one step of each other.
WIDEST_STEP_DEG = {1: 2.0, 2: 5.0}
MOST_CANDIDATES = 6000  # With the default number of cells, their votes then take 100 MB.
# The votes outside the span are multiplied by this, so that of two mirror images the one within the span is chosen.
# It must be near 1, so that a talker who is really outside still wins over its aliases.
OUTSIDE_SPAN_FACTOR = 0.8
# These two are judgements that limit the time of the search.
EXCHANGE_ROUNDS = 2  # how often each talker is chosen again, given the others
MOST_TALKERS = 8  # the most that are counted, and the most tries at allowing for talkers outside the span


class TalkerSearch:
    """A greedy search for the directions that the cells vote for, over a grid of candidates all around the array."""

    def __init__(self, votes: Votes, grid: Grid) -> None:
        """Lay candidate directions all around the array, and compute each time-frequency cell's vote for each of them.

        The ranges of angles that `grid` covers say where talkers are wanted.
        """
        self._votes = votes
        self._wanted_grid = grid
        # A cell's vote falls to 1/e at about this angle from its best direction, at the highest frequency.
        vote_width_deg = math.degrees(math.sqrt(votes.mismatch) / (2 * math.pi * votes.array_spread))
        self._candidates = _candidate_grid(_grid_all_around(votes.array, grid), vote_width_deg)
        self._candidate_votes = votes.at(self._candidates.locations)  # cells × candidates
        self._span_factors = np.where(self._are_in_span(self._candidates.locations), 1, OUTSIDE_SPAN_FACTOR)
        self._highest_votes = self._candidate_votes.max(axis=1)
        self._chance_votes = self._candidate_votes.mean(axis=1)

    def find(self, count: int | None) -> tuple[Real, NDArray[np.bool_]]:
        """Return the talkers' directions, sorted by the first angle, and whether each is clearly a talker.

        At most `count` are returned. If `count` is None, all the clear talkers are. Only directions in the span, the
        range of angles that the user wants, are returned. Talkers outside the span are searched for too, because their
        aliases would otherwise pass for talkers within it.
        """
        found = self._all_clear_talkers() if count is None else self._enough_talkers_in_span(count)
        if not len(found):
            return found, np.empty(0, bool)
        kept = np.flatnonzero(self._are_in_span(found))[:count]
        directions = self._wanted_grid.fold(found[kept])
        are_clear = are_talkers(self._votes, found, self._chance_votes)[kept]
        order = np.argsort(directions[:, 0])
        return directions[order], are_clear[order]

    def _all_clear_talkers(self) -> Real:
        """Search for one talker, then two, and so on. Return the last directions that were all clearly talkers."""
        found: Real = np.empty((0, self._votes.array.space.axes))
        while len(found) < MOST_TALKERS:
            with_one_more = self._best_directions(len(found) + 1)
            if len(with_one_more) <= len(found):
                break
            if not are_talkers(self._votes, with_one_more, self._chance_votes).all():
                break
            found = with_one_more
        return found

    def _enough_talkers_in_span(self, count: int) -> Real:
        """Return enough directions that `count` of them can lie in the span, the range of angles that the user wants.

        The search is repeated with one extra direction each time, until the extra ones make up for those outside the
        span. The result includes the directions outside.
        """
        for extra in range(MOST_TALKERS):
            found = self._best_directions(count + extra)
            num_outside = np.count_nonzero(~self._are_in_span(found))
            if num_outside <= extra:
                break
        return found

    def _best_directions(self, count: int) -> Real:
        """Return up to `count` distinct directions that together explain the votes best.

        Talkers are added one at a time. Then each talker is chosen again, while the others stay fixed. Finally all the
        directions are refined between the grid points.
        """
        chosen: list[int] = []
        for _ in range(count):
            chosen.append(self._best_candidate_given(chosen))
        for _ in range(EXCHANGE_ROUNDS):
            for talker in range(count):
                others = chosen[:talker] + chosen[talker + 1 :]
                chosen[talker] = self._best_candidate_given(others)
        distinct = list(dict.fromkeys(chosen))
        return refine_directions(self._votes, self._candidates.locations[distinct], self._candidates)

    def _best_candidate_given(self, others: list[int]) -> int:
        """Return the index of the best candidate direction for one more talker, given the indices of the `others`.

        The best candidate has the largest weighted sum of votes from the time-frequency cells. A cell that the other
        talkers explain well should count little. So its weight is multiplied by log(its highest vote for any
        candidate / its highest vote for one of the other talkers).
        """
        weights = self._votes.weights
        if others:
            votes_for_others = self._candidate_votes[:, others].max(axis=1)
            weights = weights * np.log(self._highest_votes / votes_for_others)
        totals = weights.astype(np.float32) @ self._candidate_votes
        return int(np.argmax(self._span_factors * totals))

    def _are_in_span(self, directions: Real) -> NDArray[np.bool_]:
        """Return whether each direction is in the wanted range of angles, or less than one grid step outside."""
        brought_into_span = self._wanted_grid.fold(directions)
        return self._votes.array.space.distance(brought_into_span, directions) < self._candidates.step


def _grid_all_around(array: Array, grid: Grid) -> Grid:
    """Return a grid over all the directions that sound can come from. The user's `grid` may cover only some of them.

    If the sensors have only (x, y) positions, `grid` is returned as it is. The caller has added a third coordinate to
    any other flat array, so these sensors lie on a line. A line cannot tell its two sides apart, and the user's range
    of angles chooses the side. Directions below the horizon are included only if `grid` has some.
    """
    if array.is_planar:
        return grid
    if grid.elevation_span is not None and grid.elevation_span[0] < 0:
        return Grid.over(array, elevation_span=(-90, 90))
    return Grid.over(array)


def _candidate_grid(grid: Grid, vote_width_deg: float) -> Grid:
    """Return a grid of candidate directions, over the same ranges of angles as `grid`.

    Its step is about `vote_width_deg`, the angular width of a vote at the highest frequency, or WIDEST_STEP_DEG if that
    is less. The step is widened if there would be more than MOST_CANDIDATES points.
    """
    num_angles = len(grid.spans)
    step = min(vote_width_deg, WIDEST_STEP_DEG[num_angles])
    candidates = replace(grid, N=math.ceil((grid.high - grid.low) / step) + 1)
    if candidates.size > MOST_CANDIDATES:
        share_per_angle = (MOST_CANDIDATES / candidates.size) ** (1 / num_angles)
        candidates = replace(grid, N=math.ceil(share_per_angle * candidates.N))
    return candidates
