"""How the true array differs from what an estimator assumes.

The names and the defaults of the options are part of the name of a scenario's random stream. Changing one would change
the simulated data.
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.response.base import Response
from offgrid_cli.options import OptionSet, option
from offgrid_cli.types import Complex, Real


class TrueArray(NamedTuple):
    """The array that really receives the signals, with its faults."""

    response: Response
    points: Real
    """The true position of each sensor, in wavelengths."""
    mixing: Complex | None
    """The M × M matrix of the sensors' gains and coupling, if they have any."""

    def steering(self, locations: Real) -> Complex:
        """Return the faulty array's steering vector for each row of `locations`, as columns.

        The vectors include the errors of position, gain and phase, and the mutual coupling.
        """
        ideal = self.response.steering(self.points, locations)
        return ideal if self.mixing is None else self.mixing @ ideal


class Impairments(OptionSet):
    """The faults of a simulated array, of which the estimators are not told."""

    gain_std: float = option(0.0, "Standard deviation of each sensor's gain about 1.", ge=0, le=10)
    phase_std_deg: float = option(0.0, "Standard deviation of each sensor's phase.", ge=0, le=360)
    position_std: float = option(
        0.0,
        "Standard deviation of each position, in the shortest wavelength, along each axis that positions have.",
        ge=0,
        le=10,
    )
    coupling: float = option(0.0, "Mutual coupling of the nearest sensors; it falls as 1 / distance.", ge=0, le=1)
    coupling_phase_deg: float = option(
        0.0, "Its phase; sensors further apart lag by 360° a wavelength.", ge=-360, le=360
    )
    gains: list[Annotated[float, Field(ge=0, le=1e6)]] | None = option(
        None, "Each sensor's gain, given and not drawn. 1 is no error, and 0 is a dead sensor."
    )
    phases_deg: list[Annotated[float, Field(ge=-720, le=720)]] | None = option(
        None, "Each sensor's phase error, given and not drawn."
    )
    fixed: bool = option(False, "Draw the errors once for the seed, and not anew in each trial.")

    @property
    def is_random(self) -> bool:
        """Whether the sensors have random errors of gain, phase or position. Mutual coupling is not random."""
        return bool(self.gain_std or self.phase_std_deg or self.position_std)

    @property
    def has_given_gains(self) -> bool:
        """Whether `gains` gives some sensor an error."""
        return any(gain != 1 for gain in self.gains or ())

    @property
    def has_given_phases(self) -> bool:
        """Whether `phases_deg` gives some sensor an error."""
        return any(self.phases_deg or ())

    @property
    def is_calibrated(self) -> bool:
        """Whether the true array is exactly the one that the estimators assume."""
        return not (self.is_random or self.coupling or self.has_given_gains or self.has_given_phases)

    def given_gains(self, size: int) -> Complex:
        """Return the complex gain that `gains` and `phases_deg` give each of `size` sensors."""
        return np.asarray(np.array(self.gains or [1.0] * size) * np.exp(1j * np.radians(self.phases_deg or 0.0)))

    def _known_mixing(self, array: Array) -> Complex | None:
        """Return the M × M matrix of the coupling and the given gains and phases, or None if there are none."""
        coupling = coupling_matrix(array, self.coupling, self.coupling_phase_deg) if self.coupling else None
        if self.gains is None and self.phases_deg is None:
            return coupling
        gains = self.given_gains(array.size)
        return np.diag(gains) if coupling is None else gains[:, None] * coupling

    def draw(self, arrays: Sequence[Array], rng: np.random.Generator) -> list[TrueArray]:
        """Draw the sensors' errors of gain, phase and position, and return the faulty array at each frequency.

        `arrays` has the nominal array in the wavelengths of each frequency, the lowest first. The errors are drawn
        once, and used at all frequencies.
        """
        mixings = [self._known_mixing(array) for array in arrays]
        if not self.is_random:
            return [
                TrueArray(array.response, array.coordinates, mixing)
                for array, mixing in zip(arrays, mixings, strict=True)
            ]
        highest = arrays[-1]
        gain_draws, phase_draws = rng.standard_normal((2, highest.size))
        position_draws = rng.standard_normal(highest.coordinates.T.shape)
        gains = (1 + self.gain_std * gain_draws) * np.exp(1j * math.radians(self.phase_std_deg) * phase_draws)
        position_errors = self.position_std * position_draws.T
        if highest.is_line:
            position_errors[:, 0] = 0  # The sensors stay on their line, which lies along y.
        points = highest.coordinates + position_errors

        true_arrays = []
        for array, known_mixing in zip(arrays, mixings, strict=True):
            # A length that is measured in wavelengths is proportional to the frequency.
            frequency_ratio = array.smallest_gap / highest.smallest_gap
            mixing = np.diag(gains) if known_mixing is None else gains[:, None] * known_mixing
            true_arrays.append(TrueArray(array.response, points * frequency_ratio, mixing))
        return true_arrays


def coupling_matrix(array: Array, magnitude: float, phase_deg: float) -> Complex:
    """Return the M × M matrix of mutual coupling, which has ones on its diagonal.

    The nearest two sensors are coupled by `magnitude`, at the phase `phase_deg`. For other pairs the magnitude falls as
    1 / distance, and the phase lags by a turn for each further wavelength.
    """
    is_off_diagonal = array.distances > 0
    distances = np.where(is_off_diagonal, array.distances, 1)  # The 1 only avoids a division by zero.
    magnitudes = magnitude * array.smallest_gap / distances
    phases = math.radians(phase_deg) - 2 * np.pi * (distances - array.smallest_gap)
    return np.where(is_off_diagonal, magnitudes * np.exp(1j * phases), 1)


def coupling_pattern(array: Array) -> Complex:
    """Return the matrix E for which I + c E is the mutual coupling, if the nearest sensors are coupled by c."""
    return np.asarray(coupling_matrix(array, 1, 0) - np.eye(array.size))
