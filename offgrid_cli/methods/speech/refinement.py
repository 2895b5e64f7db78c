"""Moving the talkers' directions off the grid, to where they best fit the phases of the cells."""

import numpy as np

from offgrid_cli.methods.speech.votes import Votes
from offgrid_cli.model.response.plane_wave import phase_slopes, steering_at_frequencies
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Real

MOST_STEPS = 30  # This only limits the time, for directions that do not settle.
SETTLED_DEG = 0.01  # This is far below the method's errors in rooms, which are about a degree.
TINY_WEIGHT = 1e-300  # This avoids 0 / 0 where votes underflow.
# No step is taken along an angle to which the phases are this much less sensitive than to the other. That is so for
# the elevation of a talker in the plane of a flat array.
LEAST_RELATIVE_SLOPE = 1e-3


def refine_directions(votes: Votes, directions: Real, grid: Grid) -> Real:
    """Return the talkers' directions after moving them, step by step, to fit the measured phases, as mean shift does.

    `directions` has a row for each talker and a column for each angle. No step is longer than the grid's step in any
    angle. Of directions that end within one grid step of each other only the first is kept, so fewer may be returned.
    """
    space = votes.array.space
    centred_positions = votes.array.coordinates - votes.array.coordinates.mean(axis=0)
    for _ in range(MOST_STEPS):
        phase_errors = _mean_phase_errors(votes, centred_positions, directions)
        steps = _least_squares_steps(centred_positions, directions, phase_errors)
        previous = directions
        directions = grid.fold(space.moved(previous, steps.clip(-grid.step, grid.step)))
        if space.distance(directions, previous).max() < SETTLED_DEG:
            break
    are_close = space.distance(directions[:, None], directions) < grid.step
    repeats_an_earlier_one = np.triu(are_close, 1).any(axis=0)
    return directions[~repeats_an_earlier_one]


def _mean_phase_errors(votes: Votes, positions: Real, directions: Real) -> Real:
    """Return how far the measured phases are from each talker's plane wave, as talkers × sensors, in radians.

    Each time-frequency cell is shared among the talkers in proportion to its votes for them. A wrong direction causes a
    phase error that is proportional to the frequency. So a line through zero is fitted to each talker's errors by
    weighted least squares, and its value at the highest frequency is returned. `positions` are the sensors' coordinates
    in wavelengths of that frequency.
    """
    frequencies = votes.relative_frequencies
    steering = steering_at_frequencies(positions, directions, frequencies)
    aligned = votes.cells.phases[:, :, None] * steering.conj()  # cells × sensors × talkers
    beam_outputs = aligned.mean(axis=1)  # cells × talkers
    matches = np.abs(beam_outputs) ** 2

    # A cell's weight for a talker is its vote for that talker, times that vote's share of all the cell's votes.
    cell_votes = np.exp((matches - 1) / votes.mismatch) + TINY_WEIGHT
    weights = (votes.weights * frequencies)[:, None] * cell_votes**2 / cell_votes.sum(axis=1, keepdims=True)

    # Each error is sin(sensor's phase − beam output's phase), times the magnitude of the beam output.
    cell_errors = (aligned * beam_outputs[:, None].conj()).imag
    errors = np.einsum("ck,cmk->km", weights * frequencies[:, None], cell_errors)
    errors /= (frequencies**2 @ (weights * matches))[:, None] + TINY_WEIGHT
    return np.asarray(errors)


def _least_squares_steps(positions: Real, directions: Real, phase_errors: Real) -> Real:
    """Return the change of each talker's direction, in degrees, that best explains the phase errors at the sensors.

    `phase_errors` is talkers × sensors, in radians. `directions` and the result are talkers × angles. The phases are
    taken to be linear in the angles, as in a Gauss-Newton step.
    """
    slopes = phase_slopes(positions, directions)
    slopes = slopes.reshape(len(positions), len(directions), -1).swapaxes(0, 1)  # talkers × sensors × angles
    steps = np.linalg.pinv(slopes, rcond=LEAST_RELATIVE_SLOPE) @ phase_errors[:, :, None]
    return np.asarray(steps.reshape(directions.shape))
