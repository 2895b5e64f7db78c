"""From the cells at onsets to the directions of talkers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.methods.speech.onsets import Cells
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import phase_slopes, phases_at
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Real

WIDEST_STEP = {1: 2.0, 2: 5.0}  # degrees between candidate directions, in one angle and in two
MOST_CANDIDATES = 6000  # With the default number of cells, their votes then take 100 MB.
# An array that is small against the wavelength matches every direction fairly well. Limiting the mismatch to this many
# times the variance of its positions keeps a vote within about 11°.
SMALL_ARRAY = 1.5
DIRECTIONS_AT_A_TIME = 500
OUTSIDE_THE_SPAN = 0.8  # on the votes there, so that of two mirror images the one within the span is chosen
EXCHANGE_ROUNDS = 2
MOST_REFINING_STEPS, SETTLED_DEG = 30, 0.01

# What makes a direction a talker: see `are_talkers`. The values part true talkers from one talker too many in simulated
# rooms, and from noise alone.
FRAMES_A_MOMENT = 4  # one frame's length
LEAD_OVER_CHANCE, LEAD_OVER_STRONGEST, FEWEST_CELLS = 0.075, 0.02, 6
ABOVE_NOISE = 4.0  # standard deviations, which the votes for at least one direction must pass chance by
MOST_COUNTED = 8


class Votes:
    """Each cell's vote for each direction.

    A cell's match with a direction is |aᴴz|² / M², for its phases z and the steering vector a. That is 1 for a perfect
    plane wave. Its vote is exp((match − 1) / `mismatch`), so it votes for all the aliases of its direction, and only
    the true one gathers votes at every frequency.
    """

    def __init__(self, cells: Cells, arrays: Sequence[Array], grid: Grid, mismatch: float) -> None:
        self._cells, self._arrays = cells, arrays
        spread = arrays[-1].principal_axes[0][0]  # in wavelengths
        self._mismatch = min(mismatch, SMALL_ARRAY * spread**2)
        # Higher frequencies give sharper directions, but favour a talker with a bright voice. Searching takes the
        # square root of the frequency as a weight, and refining takes more: see `refined`.
        self._frequencies = np.array([array.smallest_gap for array in arrays])[cells.bins] / arrays[-1].smallest_gap
        self._weights = cells.weights * np.sqrt(self._frequencies)
        self._span = grid
        self._candidates = _candidates(
            _all_around(arrays[-1], grid), math.degrees(math.sqrt(self._mismatch) / (2 * math.pi * spread))
        )
        self._table = self.at(self._candidates.locations)
        self._preference = np.where(self._is_in_span(self._candidates.locations), 1, OUTSIDE_THE_SPAN)
        self._best, self._chance = self._table.max(axis=1), self._table.mean(axis=1)

    def at(self, directions: Real) -> Real:
        """The votes, with a row for each cell and a column for each direction."""
        cells, top = self._cells, self._arrays[-1]
        top_phases = phases_at(top.coordinates, directions).astype(np.float32)
        votes = np.empty((len(cells.bins), len(directions)), np.float32)
        starts = np.flatnonzero(np.diff(cells.bins, prepend=-1)).tolist()
        for start, stop in pairwise([*starts, len(cells.bins)]):
            phases = top_phases * np.float32(self._frequencies[start])
            outputs = cells.phases[start:stop].conj().astype(np.complex64) @ (np.cos(phases) + 1j * np.sin(phases))
            votes[start:stop] = (outputs.real**2 + outputs.imag**2) / top.size**2
        votes -= 1
        votes /= self._mismatch
        return np.exp(votes, out=votes)

    def total_at(self, directions: Real) -> Real:
        """The weighted sum of all the cells' votes for each direction."""
        pieces = np.array_split(directions, len(directions) // DIRECTIONS_AT_A_TIME + 1)
        return np.concatenate([self._weights @ self.at(piece) for piece in pieces])

    def search(self, count: int) -> Real:
        """Add talkers one at a time, then let each move while the others stay."""
        chosen: list[int] = []
        for _ in range(count):
            chosen.append(self._best_beside(chosen))
        for _ in range(EXCHANGE_ROUNDS):
            for talker in range(count):
                chosen[talker] = self._best_beside(chosen[:talker] + chosen[talker + 1 :])
        return self._candidates.locations[list(dict.fromkeys(chosen))]

    def _best_beside(self, others: list[int]) -> int:
        """The candidate with the most votes, where a cell counts by how poorly the other talkers match it."""
        weights = self._weights
        if others:
            weights = weights * np.log(self._best / self._table[:, others].max(axis=1))
        return int(np.argmax(self._preference * (weights.astype(np.float32) @ self._table)))

    def refined(self, directions: Real) -> Real:
        """Share the cells among the talkers by their votes, and fit each direction to the phases of its own cells.

        A step is a weighted least-squares fit of the phase errors, as in the mean-shift algorithm.
        """
        top, grid = self._arrays[-1], self._candidates
        centred = top.coordinates - top.coordinates.mean(axis=0)
        for _ in range(MOST_REFINING_STEPS):
            phases, slopes = phases_at(centred, directions), phase_slopes(centred, directions)
            steering = np.exp(1j * self._frequencies[:, None, None] * phases)
            aligned = self._cells.phases[:, :, None] * steering.conj()  # cells × sensors × talkers
            mean = aligned.mean(axis=1)
            votes = np.exp((np.abs(mean) ** 2 - 1) / self._mismatch) + 1e-300
            weights = (self._weights * self._frequencies)[:, None] * votes**2 / votes.sum(axis=1, keepdims=True)
            phase_errors = (aligned * mean[:, None].conj()).imag
            errors_at_top = np.einsum("ck,cmk->km", weights * self._frequencies[:, None], phase_errors)
            errors_at_top /= (self._frequencies**2 @ (weights * np.abs(mean) ** 2))[:, None] + 1e-300
            slopes = slopes.reshape(top.size, len(directions), -1).swapaxes(0, 1)  # talkers × sensors × angles
            steps = (np.linalg.pinv(slopes, rcond=1e-3) @ errors_at_top[:, :, None]).reshape(directions.shape)
            before, directions = directions, grid.fold(top.space.moved(directions, steps.clip(-grid.step, grid.step)))
            if top.space.distance(directions, before).max() < SETTLED_DEG:
                break
        is_repeat = np.triu(top.space.distance(directions[:, None], directions) < grid.step, 1).any(axis=0)
        return directions[~is_repeat]

    def are_talkers(self, directions: Real) -> NDArray[np.bool_]:
        """Whether each direction has moments of its own.

        The height of a peak cannot tell a quiet talker from an echo. But an echo comes with its talker's onsets, and
        seldom has more votes than the talker. A direction's lead is the sum, over the moments, of its votes beyond
        those of every other direction and twice those of chance.
        """
        weights, votes = self._cells.weights, self.at(directions).astype(float)
        excess = weights[:, None] * (votes - self._chance[:, None])
        if not (excess.sum(axis=0) > ABOVE_NOISE * np.linalg.norm(excess, axis=0)).any():
            return np.zeros(len(directions), bool)
        own = weights[:, None] * votes**2 / votes.sum(axis=1, keepdims=True)
        moments = self._cells.frames // FRAMES_A_MOMENT
        support = np.array([np.bincount(moments, column) for column in own.T])  # talkers × moments
        chance = np.bincount(moments, weights * self._chance)
        leads = np.empty(len(directions))
        for talker, row in enumerate(support):
            rivals = np.vstack([2 * chance, np.delete(support, talker, axis=0)]).max(axis=0)
            leads[talker] = np.maximum(row - rivals, 0).sum()
        effective_cells = own.sum(axis=0) ** 2 / np.sum(own**2, axis=0)
        is_clear = (leads > LEAD_OVER_CHANCE * chance.sum()) & (leads > LEAD_OVER_STRONGEST * leads.max())
        return np.asarray(is_clear & (effective_cells > FEWEST_CELLS))

    def talkers(self, count: int | None) -> tuple[Real, NDArray[np.bool_]]:
        """The directions within the span, in order, and whether each passes for a talker.

        There are `count` of them, or with None as many as pass. Talkers outside the span are found too, and left out:
        their aliases would otherwise pass for talkers within it.
        """
        found = self._counted() if count is None else self._enough_in_span(count)
        if not len(found):
            return found, np.empty(0, bool)
        kept = np.flatnonzero(self._is_in_span(found))[:count]
        directions, are_clear = self._span.fold(found[kept]), self.are_talkers(found)[kept]
        order = np.argsort(directions[:, 0])
        return directions[order], are_clear[order]

    def _counted(self) -> Real:
        found = self._candidates.locations[:0]
        while len(found) < MOST_COUNTED:
            more = self.refined(self.search(len(found) + 1))
            if len(more) <= len(found) or not self.are_talkers(more).all():
                break
            found = more
        return found

    def _enough_in_span(self, count: int) -> Real:
        for spare in range(MOST_COUNTED):
            found = self.refined(self.search(count + spare))
            if np.count_nonzero(~self._is_in_span(found)) <= spare:
                break
        return found

    def _is_in_span(self, directions: Real) -> NDArray[np.bool_]:
        """Give or take a step between candidates."""
        return self._arrays[-1].space.distance(self._span.fold(directions), directions) < self._candidates.step


def _all_around(array: Array, grid: Grid) -> Grid:
    """All the directions that sound can come from. A line in a plane keeps its span, which chooses its side."""
    if array.is_planar:
        return grid
    is_below = grid.elevation_span is not None and grid.elevation_span[0] < 0
    return Grid.over(array, elevation_span=(-90, 90) if is_below else None)


def _candidates(grid: Grid, vote_width: float) -> Grid:
    """Directions over the grid's spans, about as far apart as a vote is wide at the highest frequency."""
    axes = len(grid.spans)
    step = min(vote_width, WIDEST_STEP[axes])
    candidates = replace(grid, N=math.ceil((grid.high - grid.low) / step) + 1)
    if candidates.size > MOST_CANDIDATES:
        shrink = (MOST_CANDIDATES / candidates.size) ** (1 / axes)
        candidates = replace(grid, N=math.ceil(shrink * candidates.N))
    return candidates
