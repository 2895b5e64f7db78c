"""The votes that time-frequency cells give to directions."""

from collections.abc import Sequence

import numpy as np

from offgrid_cli.methods.speech.onsets import Cells
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.plane_wave import single_precision_steering
from offgrid_cli.types import Real

# An array that is small against the wavelength matches every direction fairly well. Limiting the mismatch to this many
# times the variance of its positions keeps a vote within about 11°, which is √1.5 / 2π radians.
MISMATCH_PER_POSITION_VARIANCE = 1.5
DIRECTIONS_AT_A_TIME = 500  # With the default number of cells, their votes take 8 MB.


class Votes:
    """Each time-frequency cell's vote for each direction.

    A cell's match with a direction is |aᴴz|² / M², for its phases z and the steering vector a. That is 1 for a perfect
    plane wave. Its vote is exp((match − 1) / `mismatch`), so it votes for all the aliases of its direction, and only
    the true one gathers votes at every frequency.

    Attributes
    ----------
    array
        The array at the highest frequency.
    array_spread
        The standard deviation of its positions along its longest axis, in wavelengths.
    relative_frequencies
        Each cell's frequency over the highest one.
    weights
        How much each cell's votes count.
    """

    def __init__(self, cells: Cells, arrays: Sequence[Array], mismatch: float) -> None:
        """Prepare to compute the votes of time-frequency cells for directions.

        `arrays` has the array for each frequency bin, in that bin's wavelengths, from the lowest frequency up. A
        smaller `mismatch` makes a vote fall faster as the cell's phases depart from a plane wave.
        """
        self.cells = cells
        self.array = arrays[-1]
        spreads, _ = self.array.principal_axes
        self.array_spread = spreads[0]
        self.mismatch = min(mismatch, MISMATCH_PER_POSITION_VARIANCE * self.array_spread**2)
        # The gap between two sensors, measured in wavelengths, is proportional to the frequency.
        gaps = np.array([array.smallest_gap for array in arrays])
        self.relative_frequencies = gaps[cells.bins] / self.array.smallest_gap
        # Higher frequencies give sharper directions, but favour a talker with a bright voice. So the search weighs
        # a cell by only the square root of its frequency. `refine_directions` uses a higher power.
        self.weights = cells.weights * np.sqrt(self.relative_frequencies)

    def at(self, directions: Real) -> Real:
        """Return the votes exp((match − 1) / mismatch), as a matrix of time-frequency cells × directions.

        A cell's match with a direction is |aᴴz|² / M², where z has the cell's phases at the M sensors and a is the
        steering vector. Single precision saves time.
        """
        cells = self.cells
        # The cells are sorted by frequency, so those that share their steering vectors are consecutive rows.
        starts = np.flatnonzero(np.diff(cells.bins, prepend=-1)).tolist()
        stops = [*starts[1:], len(cells.bins)]
        steering_by_bin = single_precision_steering(
            self.array.coordinates, directions, self.relative_frequencies[starts]
        )
        matches = np.empty((len(cells.bins), len(directions)), np.float32)
        for start, stop, steering in zip(starts, stops, steering_by_bin, strict=True):
            outputs = cells.phases[start:stop].conj().astype(np.complex64) @ steering
            matches[start:stop] = (outputs.real**2 + outputs.imag**2) / self.array.size**2
        # The table is large, so it is turned into votes in place.
        matches -= 1
        matches /= self.mismatch
        return np.exp(matches, out=matches)

    def total_at(self, directions: Real) -> Real:
        """Return for each direction the weighted sum of the votes of all the time-frequency cells.

        The directions are taken a few hundred at a time, to limit the memory.
        """
        pieces = np.array_split(directions, len(directions) // DIRECTIONS_AT_A_TIME + 1)
        return np.concatenate([self.weights @ self.at(piece) for piece in pieces])
