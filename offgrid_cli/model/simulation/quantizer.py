"""An analog-to-digital converter with few bits, for the I and the Q of each channel."""

import math
from functools import cache

import numpy as np

from offgrid_cli.options import OptionSet, option
from offgrid_cli.types import Complex


class Quantizer(OptionSet):
    """A uniform quantiser with 2^bits levels, which are symmetric about zero. Values beyond them are clipped."""

    bits: int = option(..., "Bits for I, and again for Q. One bit keeps only the signs, as ±1 ± j.", ge=1, le=16)
    step: float | None = option(
        None,
        "The distance between levels, where a source of power 1 has the amplitude 1. Default: the step with the least "
        "error for Gaussian data of the trial's power, as with an automatic gain control.",
        gt=0,
        le=1e100,
    )

    def apply(self, snapshots: Complex) -> Complex:
        """Return the snapshots with each real and each imaginary part moved to the nearest level."""
        parts = np.ascontiguousarray(snapshots).view(float)
        step = self.step
        if step is None:
            step = 2.0 if self.bits == 1 else best_gaussian_step(self.bits) * math.sqrt(np.mean(parts**2))
        if step == 0:  # The data are all zero.
            return snapshots
        levels_each_side = 2 ** (self.bits - 1)
        indices = np.floor(parts / step).clip(-levels_each_side, levels_each_side - 1)
        return np.asarray((indices + 0.5) * step).view(complex)


@cache
def best_gaussian_step(bits: int) -> float:
    """Return the step of the uniform quantiser with the least mean square error for a standard normal variable.

    Max (1960) tabulates it: 0.9957 for two bits, and 0.5860 for three. It is rounded, so that simulated data do not
    depend on the last digits of the search.
    """
    from scipy.optimize import brentq  # slow to import
    from scipy.special import ndtr

    levels = np.arange(2 ** (bits - 1)) + 0.5  # the positive ones, in steps

    def slope_of_error(step: float) -> float:
        """Return a multiple of the derivative of the mean square error by the step."""
        edges = step * np.append(levels - 0.5, np.inf)
        probabilities = -np.diff(ndtr(-edges))
        first_moments = -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi)
        return float(levels @ (step * levels * probabilities - first_moments))

    # The outermost level lies between about one and seven standard deviations from zero.
    return float(f"{brentq(slope_of_error, 0.5 / len(levels), 10 / len(levels)):.4g}")
