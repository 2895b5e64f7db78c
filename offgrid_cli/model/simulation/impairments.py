"""How the true array and its noise differ from what an estimator assumes."""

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
    mixing: Complex | None
    """The M × M matrix of the sensors' gains and coupling, if they have any."""

    def steering(self, locations: Real) -> Complex:
        ideal = self.response.steering(self.points, locations)
        return ideal if self.mixing is None else self.mixing @ ideal


class Impairments(OptionSet):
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
    fixed: bool = option(False, "Draw the errors once for the seed, and not anew in each trial.")

    @property
    def is_random(self) -> bool:
        return bool(self.gain_std or self.phase_std_deg or self.position_std)

    def coupling_matrix(self, array: Array) -> Complex:
        distance = np.where(array.distances > 0, array.distances, 1)
        phase = math.radians(self.coupling_phase_deg) - 2 * np.pi * (distance - array.smallest_gap)
        return np.where(array.distances > 0, self.coupling * array.smallest_gap / distance * np.exp(1j * phase), 1)

    def draw(self, arrays: Sequence[Array], rng: np.random.Generator) -> list[TrueArray]:
        """One array in each frequency's wavelengths, with the same faults at all of them."""
        couplings = [self.coupling_matrix(array) if self.coupling else None for array in arrays]
        if not self.is_random:
            return [
                TrueArray(array.response, array.coordinates, mixing)
                for array, mixing in zip(arrays, couplings, strict=True)
            ]
        top = arrays[-1]
        gain, phase, *shift = rng.standard_normal((2 + top.coordinates.shape[1], top.size))
        gains = (1 + self.gain_std * gain) * np.exp(1j * math.radians(self.phase_std_deg) * phase)
        points = top.coordinates + self.position_std * np.column_stack(shift) * ([0, 1] if top.is_line else 1)
        return [
            TrueArray(
                array.response,
                points * (array.smallest_gap / top.smallest_gap),
                np.diag(gains) if mixing is None else gains[:, None] * mixing,
            )
            for array, mixing in zip(arrays, couplings, strict=True)
        ]


class Noise(OptionSet):
    powers: list[Annotated[float, Field(gt=0, le=1e20)]] | None = option(
        None, "Each sensor's noise power, relative to the others; their mean sets the SNR."
    )
    correlation: float = option(
        0.0,
        "Correlation of the nearest sensors' noise; it falls exponentially with distance.",
        ge=0,
        le=0.999,
    )

    @property
    def is_white(self) -> bool:
        return not self.correlation and len(set(self.powers or [1])) == 1

    def covariance(self, array: Array) -> Real:
        """With a mean diagonal of 1."""
        powers = np.array(self.powers or [1.0] * array.size)
        deviations = np.sqrt(powers / powers.mean())
        return np.asarray(np.outer(deviations, deviations) * self.correlation ** (array.distances / array.smallest_gap))
