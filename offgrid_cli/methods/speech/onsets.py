"""The time-frequency cells in which a sound has just begun.

At an onset the direct path has arrived, and most of the echoes have not.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.observation import phases_of
from offgrid_cli.types import Complex, Integers, Real

SKIPPED_FRAMES = 1  # The frame before overlaps a cell's own so much that it says nothing about the past.
STEEPNESS = 3  # of the weight against the rise in power. With less, a long silence outvotes a short sentence.


class Cells(NamedTuple):
    """Time-frequency cells, sorted by frequency."""

    phases: Complex
    """A row for each cell: its snapshot at unit magnitude."""
    bins: Integers
    frames: Integers
    weights: Real
    """Near 1 for a clear onset, and near 0 for a steady or fading sound. A sampled cell stands for several."""

    def take(self, rows: Integers) -> "Cells":
        return Cells(self.phases[rows], self.bins[rows], self.frames[rows], self.weights[rows])


def onset_cells(blocks: Iterable[Complex], rise: float, look_back: int, most: int) -> Cells:
    """Weigh every cell of a recording by how clear an onset it is, and keep a sample of them.

    The sample is drawn by priority sampling (Duffield, Lund and Thorup 2007). It keeps the heavy cells and a fair
    share of the light ones, so a recording of any length takes the same memory.

    Parameters
    ----------
    blocks
        Consecutive pieces of the STFT, each bins × sensors × frames.
    rise
        A cell has weight 1/2 if its power is this many times the largest of the frames before it.
    look_back
        How many frames before it are looked at.
    most
        The size of the sample.
    """
    rng = np.random.default_rng(0)
    kept: Cells | None = None
    priorities, cutoff = np.empty(0), 0.0
    history, first_frame = None, 0
    for block in blocks:
        power = np.sum(block.real**2 + block.imag**2, axis=1).T  # frames × bins
        if history is None:  # Nothing is known of the time before the first frame, so a typical level stands in.
            history = np.tile(np.median(power, axis=0), (look_back + SKIPPED_FRAMES, 1))
        history = np.vstack([history[-look_back - SKIPPED_FRAMES :], power])
        before = np.max([history[start : start + len(power)] for start in range(look_back)], axis=0)
        with np.errstate(all="ignore"):
            weights = np.where(power > 0, 1 / (1 + (rise * before / power) ** STEEPNESS), 0)

        drawn = weights / (1 - rng.random(weights.shape))
        frames, bins = np.nonzero(drawn > cutoff)
        new = Cells(phases_of(block[bins, :, frames]), bins, first_frame + frames, weights[frames, bins])
        kept = new if kept is None else Cells._make(map(np.concatenate, zip(kept, new, strict=True)))
        priorities = np.concatenate([priorities, drawn[frames, bins]])
        if len(priorities) > most:
            order = np.argpartition(-priorities, most)
            cutoff = float(priorities[order[most]])
            kept, priorities = kept.take(order[:most]), priorities[order[:most]]
        first_frame += len(power)
    assert kept is not None
    kept = kept._replace(weights=np.maximum(kept.weights, cutoff))
    return kept.take(np.lexsort((kept.frames, kept.bins)))
