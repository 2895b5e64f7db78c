"""Telling talkers from echoes and from noise.

The height of a peak cannot tell a quiet talker from an echo. But an echo comes with its talker's onsets, and seldom has
more votes than the talker. So a direction is a talker only if there are moments at which it has the most votes.
"""

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.methods.speech.onsets import Cells
from offgrid_cli.methods.speech.votes import Votes
from offgrid_cli.types import Real

FRAMES_PER_MOMENT = 4  # Frames start a quarter of their length apart, so a moment is as long as one frame.

# These values were chosen in simulated rooms, to separate true talkers from one talker too many and from noise alone.
DEVIATIONS_ABOVE_CHANCE = 4.0  # The votes for at least one direction must exceed chance by this many.
CHANCE_MARGIN = 2  # To lead at a moment, a direction needs this many times the votes that chance gives.
LEAST_LEAD_OVER_CHANCE = 0.075  # as a share of all the votes that chance gives
LEAST_LEAD_OVER_STRONGEST = 0.02  # as a share of the strongest direction's lead
FEWEST_CELLS = 6  # A talker's votes must come from more cells than this.


def are_talkers(votes: Votes, directions: Real, chance_votes: Real) -> NDArray[np.bool_]:
    """Return for each direction whether it is clearly a talker, and not an echo or noise.

    The votes come from cells, each of which is one frequency bin of one frame. A talker must have more votes than the
    other directions at some moments, and its votes must come from more than a few cells. `chance_votes` has each cell's
    mean vote over all possible directions, which is what a direction gets by chance.
    """
    cells = votes.cells
    cell_votes = votes.at(directions).astype(float)  # cells × directions
    if not _any_exceeds_chance(cell_votes, chance_votes, cells.weights):
        return np.zeros(len(directions), bool)

    # A cell's support for a direction is its vote for it, times that vote's share of all the cell's votes.
    support = cells.weights[:, None] * cell_votes**2 / cell_votes.sum(axis=1, keepdims=True)
    support_by_moment = np.array([_sum_by_moment(cells, column) for column in support.T])
    chance_by_moment = _sum_by_moment(cells, cells.weights * chance_votes)
    leads = _leads(support_by_moment, chance_by_moment)
    effective_cells = support.sum(axis=0) ** 2 / np.sum(support**2, axis=0)  # Kish's effective sample size
    return np.asarray(
        (leads > LEAST_LEAD_OVER_CHANCE * chance_by_moment.sum())
        & (leads > LEAST_LEAD_OVER_STRONGEST * leads.max())
        & (effective_cells > FEWEST_CELLS)
    )


def _any_exceeds_chance(cell_votes: Real, chance_votes: Real, cell_weights: Real) -> bool:
    """Return whether any direction has significantly more votes than it would get by chance.

    `cell_votes` has a row for each time-frequency cell and a column for each direction. `chance_votes` has each cell's
    mean vote over all possible directions.
    """
    excess = cell_weights[:, None] * (cell_votes - chance_votes[:, None])
    standard_deviations = np.linalg.norm(excess, axis=0)  # of each direction's sum, if the cells are independent
    return bool((excess.sum(axis=0) > DEVIATIONS_ABOVE_CHANCE * standard_deviations).any())


def _sum_by_moment(cells: Cells, values: Real) -> Real:
    """Return the sum of `values` in each moment, which is FRAMES_PER_MOMENT consecutive frames.

    `values` has one number for each of the time-frequency cells.
    """
    return np.asarray(np.bincount(cells.frames // FRAMES_PER_MOMENT, values))


def _leads(votes_by_moment: Real, chance_by_moment: Real) -> Real:
    """Return each direction's lead: its votes beyond those of its best rival, summed over the moments that it wins.

    A moment is a few consecutive frames, and `votes_by_moment` is directions × moments. The rivals are the other
    directions, and also CHANCE_MARGIN times the votes that a direction would get by chance.
    """
    leads = np.empty(len(votes_by_moment))
    for direction, its_votes in enumerate(votes_by_moment):
        other_votes = np.delete(votes_by_moment, direction, axis=0)
        best_rival = np.vstack([CHANCE_MARGIN * chance_by_moment, other_votes]).max(axis=0)
        leads[direction] = np.maximum(its_votes - best_rival, 0).sum()
    return leads
