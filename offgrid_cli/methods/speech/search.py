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
        """Compute every cell's vote for every candidate direction. The spans of `grid` say where talkers are wanted."""
        self._votes = votes
        self._wanted_grid = grid
        vote_width_deg = math.degrees(math.sqrt(votes.mismatch) / (2 * math.pi * votes.array_spread))
        self._candidates = _candidate_grid(_grid_all_around(votes.array, grid), vote_width_deg)
        self._candidate_votes = votes.at(self._candidates.locations)  # cells × candidates
        self._span_factors = np.where(self._are_in_span(self._candidates.locations), 1, OUTSIDE_SPAN_FACTOR)
        self._highest_votes = self._candidate_votes.max(axis=1)
        self._chance_votes = self._candidate_votes.mean(axis=1)

    def find(self, count: int | None) -> tuple[Real, NDArray[np.bool_]]:
        """Return the directions within the span, sorted by the first angle, and whether each is clearly a talker.

        There are up to `count` of them, or with None as many as are clear. Talkers outside the span are found too, and
        left out: their aliases would otherwise pass for talkers within it.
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
        """Search for one more talker each time, and return the last set of directions that were all clearly talkers."""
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
        """Return the directions of `count` talkers, and of as many extra ones as turn out to lie outside the span."""
        for extra in range(MOST_TALKERS):
            found = self._best_directions(count + extra)
            num_outside = np.count_nonzero(~self._are_in_span(found))
            if num_outside <= extra:
                break
        return found

    def _best_directions(self, count: int) -> Real:
        """Return up to `count` distinct directions that together explain the votes best.

        Talkers are added one at a time. Then each is chosen again while the others stay, and last all are refined.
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
        """Return the index of the candidate direction with the most votes, given the indices of the other talkers.

        A cell counts by how poorly those talkers match it: by the logarithm of its highest vote for any direction,
        over its highest vote for one of them.
        """
        weights = self._votes.weights
        if others:
            votes_for_others = self._candidate_votes[:, others].max(axis=1)
            weights = weights * np.log(self._highest_votes / votes_for_others)
        totals = weights.astype(np.float32) @ self._candidate_votes
        return int(np.argmax(self._span_factors * totals))

    def _are_in_span(self, directions: Real) -> NDArray[np.bool_]:
        """Return whether each direction lies within the wanted span, or less than one candidate step outside it."""
        brought_into_span = self._wanted_grid.fold(directions)
        return self._votes.array.space.distance(brought_into_span, directions) < self._candidates.step


def _grid_all_around(array: Array, grid: Grid) -> Grid:
    """Return a grid over all the directions that sound can come from, where `grid` may cover only a part of them.

    A line of sensors in a plane keeps its span, which chooses its side. Directions below the horizon are included only
    if `grid` has some.
    """
    if array.is_planar:
        return grid
    if grid.elevation_span is not None and grid.elevation_span[0] < 0:
        return Grid.over(array, elevation_span=(-90, 90))
    return Grid.over(array)


def _candidate_grid(grid: Grid, vote_width_deg: float) -> Grid:
    """Return a grid over the same spans, with a step about as wide as a vote is at the highest frequency.

    The step is widened if there would be too many points.
    """
    num_angles = len(grid.spans)
    step = min(vote_width_deg, WIDEST_STEP_DEG[num_angles])
    candidates = replace(grid, N=math.ceil((grid.high - grid.low) / step) + 1)
    if candidates.size > MOST_CANDIDATES:
        share_per_angle = (MOST_CANDIDATES / candidates.size) ** (1 / num_angles)
        candidates = replace(grid, N=math.ceil(share_per_angle * candidates.N))
    return candidates
