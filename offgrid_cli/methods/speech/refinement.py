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
    """Fit the talkers' K × P directions to the phases of the cells by repeated steps, as mean shift does.

    No step is longer than the grid's step in any angle. Directions that end within one grid step of each other are
    merged, so fewer than K may be returned.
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

    The cells are shared among the talkers in proportion to their votes. A phase error grows with the frequency, so
    the result is a weighted least-squares fit over each talker's cells of the error at the highest frequency.
    `positions` are the sensors' coordinates in wavelengths of that frequency.
    """
    frequencies = votes.relative_frequencies
    steering = steering_at_frequencies(positions, directions, frequencies)
    aligned = votes.cells.phases[:, :, None] * steering.conj()  # cells × sensors × talkers
    beam_outputs = aligned.mean(axis=1)  # cells × talkers
    matches = np.abs(beam_outputs) ** 2

    # A cell counts for a talker by its vote, times that talker's share of all its votes.
    cell_votes = np.exp((matches - 1) / votes.mismatch) + TINY_WEIGHT
    weights = (votes.weights * frequencies)[:, None] * cell_votes**2 / cell_votes.sum(axis=1, keepdims=True)

    # Each is the sine of a sensor's phase against the beam output, times the magnitude of that output.
    cell_errors = (aligned * beam_outputs[:, None].conj()).imag
    errors = np.einsum("ck,cmk->km", weights * frequencies[:, None], cell_errors)
    errors /= (frequencies**2 @ (weights * matches))[:, None] + TINY_WEIGHT
    return np.asarray(errors)


def _least_squares_steps(positions: Real, directions: Real, phase_errors: Real) -> Real:
    """Return the K × P changes of direction, in degrees, that best explain the K × M phase errors at the sensors."""
    slopes = phase_slopes(positions, directions)
    slopes = slopes.reshape(len(positions), len(directions), -1).swapaxes(0, 1)  # talkers × sensors × angles
    steps = np.linalg.pinv(slopes, rcond=LEAST_RELATIVE_SLOPE) @ phase_errors[:, :, None]
    return np.asarray(steps.reshape(directions.shape))
