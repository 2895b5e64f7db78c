"""How the simulated noise differs from white Gaussian noise.

The names and the defaults of the options are part of the name of a scenario's random stream. Changing one would change
the simulated data.
"""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from offgrid_cli.model.arrays import Array
from offgrid_cli.options import OptionSet, option
from offgrid_cli.types import Real

PARAMETERS = {"gaussian": (), "student-t": ("dof",), "contaminated": ("share", "scale"), "alpha-stable": ("alpha",)}
"""The options that each distribution needs."""


class Noise(OptionSet):
    """How the simulated noise differs from white Gaussian noise."""

    powers: list[Annotated[float, Field(gt=0, le=1e20)]] | None = option(
        None, "Each sensor's noise power, relative to the others; their mean sets the SNR."
    )
    correlation: float = option(
        0.0,
        "Correlation of the nearest sensors' noise; it falls exponentially with distance.",
        ge=0,
        le=0.999,
    )
    distribution: Literal["gaussian", "student-t", "contaminated", "alpha-stable"] = option(
        "gaussian", "The last three are impulsive: each snapshot of Gaussian noise is multiplied by a random factor."
    )
    dof: float | None = option(None, "The degrees of freedom of `student-t`.", ge=0.5, le=1e9)
    share: float | None = option(None, "The share of the snapshots that `contaminated` makes louder.", ge=0, le=1)
    scale: float | None = option(None, "The factor on the noise's amplitude in those snapshots.", gt=0, le=1e10)
    alpha: float | None = option(None, "The characteristic exponent of `alpha-stable`. 2 is Gaussian.", ge=0.5, le=2)

    @property
    def has_equal_powers(self) -> bool:
        """Whether the noise has the same power at every sensor."""
        return not self.powers or len(set(self.powers)) == 1

    @property
    def is_white(self) -> bool:
        """Whether the noise has the same power at every sensor, and no correlation between sensors."""
        return self.has_equal_powers and self.correlation == 0

    def covariance(self, array: Array) -> Real:
        """Return the M × M covariance of the noise, scaled so that the sensors' mean power is 1.

        Neighbours at the smallest gap have the correlation ρ = `correlation`. Sensors that are n times as far apart
        have ρⁿ.
        """
        powers = np.array(self.powers) if self.powers else np.ones(array.size)
        deviations = np.sqrt(powers / powers.mean())
        correlations = np.eye(array.size)
        if self.correlation:
            correlations = self.correlation ** (array.distances / array.smallest_gap)
        return np.asarray(np.outer(deviations, deviations) * correlations)

    def draw_factors(self, rng: np.random.Generator, snapshots: int) -> Real:
        """Draw the factor on the amplitude of each snapshot's Gaussian noise, for an impulsive distribution."""
        if self.distribution == "student-t":
            assert self.dof is not None
            return np.asarray(np.sqrt(self.dof / rng.chisquare(self.dof, snapshots)))
        if self.distribution == "contaminated":
            assert self.share is not None and self.scale is not None
            return np.where(rng.random(snapshots) < self.share, self.scale, 1.0)
        assert self.alpha is not None
        return np.sqrt(_positive_stable(rng, self.alpha / 2, snapshots))


def _positive_stable(rng: np.random.Generator, index: float, size: int) -> Real:
    """Draw positive stable variables A with E exp(−sA) = exp(−s^index), by Kanter's (1975) formula.

    A Gaussian variable times √A is symmetric α-stable, with α = 2 · index. SciPy's `levy_stable` draws the same law,
    but takes longer to import and to call than a whole trial.
    """
    angle = math.pi * (1 - rng.random(size))
    exponential = rng.standard_exponential(size)
    first = np.sin(index * angle) / np.sin(angle) ** (1 / index)
    return np.asarray(first * (np.sin((1 - index) * angle) / exponential) ** ((1 - index) / index))
