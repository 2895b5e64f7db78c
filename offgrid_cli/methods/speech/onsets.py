"""The time-frequency cells in which a sound has just begun.

At an onset the direct path has arrived, and most of the echoes have not.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.observation import phases_of
from offgrid_cli.types import Complex, Integers, Real

SKIPPED_FRAMES = 1  # The frame before overlaps a cell's own so much that it says nothing about the past.
# A small weight grows with this power of the rise in level. With less, a long silence outvotes a short sentence.
STEEPNESS = 3


class Cells(NamedTuple):
    """Time-frequency cells of an STFT. A cell is one frequency bin of one frame."""

    phases: Complex
    """A row for each cell: its snapshot at unit magnitude."""
    bins: Integers
    frames: Integers
    """These two give the index of each cell's frequency bin, and of its frame."""
    weights: Real
    """Near 1 for a clear onset, and near 0 for a steady or fading sound. A sampled cell stands for several."""

    def take(self, rows: Integers) -> "Cells":
        """Return the time-frequency cells with these indices, in that order."""
        return Cells(self.phases[rows], self.bins[rows], self.frames[rows], self.weights[rows])

    def followed_by(self, more: "Cells") -> "Cells":
        """Return these time-frequency cells and then the cells of `more`, as one set."""
        return Cells(
            np.concatenate([self.phases, more.phases]),
            np.concatenate([self.bins, more.bins]),
            np.concatenate([self.frames, more.frames]),
            np.concatenate([self.weights, more.weights]),
        )


def onset_cells(blocks: Iterable[Complex], rise: float, look_back: int, sample_size: int) -> Cells:
    """Return a weighted sample of a recording's time-frequency cells, sorted by frequency.

    A cell is one frequency bin of one frame. Its weight is high at an onset, where the power has just risen. The
    sample is drawn by priority sampling (Duffield, Lund and Thorup 2007), which keeps the cells of high weight and a
    fair share of the others. So a recording of any length takes the same memory.

    Parameters
    ----------
    blocks
        Consecutive pieces of the STFT, each bins × sensors × frames.
    rise
        A cell has weight 1/2 if its power is this many times the largest of the frames before it.
    look_back
        How many earlier frames a cell is compared with.
    sample_size
        The most cells to return.
    """
    rng = np.random.default_rng(0)  # The same recording must always give the same answer.
    sample: Cells | None = None
    sample_priorities = np.empty(0)
    threshold = 0.0  # the highest priority of any cell that has been dropped
    first_frame = 0
    for block, weights in _with_onset_weights(blocks, rise, look_back):
        priorities = weights / (1 - rng.random(weights.shape))
        frames, bins = np.nonzero(priorities > threshold)
        new_cells = Cells(phases_of(block[bins, :, frames]), bins, first_frame + frames, weights[frames, bins])
        sample = new_cells if sample is None else sample.followed_by(new_cells)
        sample_priorities = np.concatenate([sample_priorities, priorities[frames, bins]])
        if len(sample_priorities) > sample_size:
            highest_first = np.argpartition(-sample_priorities, sample_size)
            threshold = float(sample_priorities[highest_first[sample_size]])
            kept = highest_first[:sample_size]
            sample = sample.take(kept)
            sample_priorities = sample_priorities[kept]
        first_frame += len(weights)
    assert sample is not None
    # A light cell in the sample also stands for those that were dropped. This weight makes sums over it unbiased.
    sample = sample._replace(weights=np.maximum(sample.weights, threshold))
    return sample.take(np.lexsort((sample.frames, sample.bins)))


def _with_onset_weights(blocks: Iterable[Complex], rise: float, look_back: int) -> Iterator[tuple[Complex, Real]]:
    """Yield each block of an STFT (bins × sensors × frames) with the onset weights of its cells (frames × bins).

    A cell is one frequency bin of one frame. Its weight is between 0 and 1, and is high if its power has just risen.
    The weight is 1/2 if the power is `rise` times the largest power at that frequency in `look_back` earlier frames.
    Those frames may lie in an earlier block.
    """
    frames_remembered = look_back + SKIPPED_FRAMES
    history = None
    for block in blocks:
        power = np.sum(block.real**2 + block.imag**2, axis=1).T  # frames × bins
        if history is None:  # Nothing is known of the time before the first frame, so a typical level stands in.
            history = np.tile(np.median(power, axis=0), (frames_remembered, 1))
        history = np.vstack([history[-frames_remembered:], power])
        delayed_powers = [history[start : start + len(power)] for start in range(look_back)]
        earlier_power = np.max(delayed_powers, axis=0)
        with np.errstate(all="ignore"):  # A silent cell divides by zero, and gets a weight of 0.
            weights = np.where(power > 0, 1 / (1 + (rise * earlier_power / power) ** STEEPNESS), 0)
        yield block, weights
