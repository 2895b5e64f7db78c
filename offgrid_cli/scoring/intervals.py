"""Estimates with 95% intervals, each as (value, low, high). Trials are the independent units."""

import math

import numpy as np
from scipy.special import bdtrik, gammaincinv, stdtrit

from offgrid_cli.types import Real

Interval = tuple[float, float, float]

TAIL = 0.025
Z = 1.959963984540054
UNKNOWN = (math.nan, math.nan, math.nan)


def mean(values: Real) -> Interval:
    """Student's t."""
    count = len(values)
    if count < 2:
        return (float(values[0]), math.nan, math.nan) if count else UNKNOWN
    centre = float(values.mean())
    reach = float(stdtrit(count - 1, 1 - TAIL) * values.std(ddof=1)) / math.sqrt(count)
    return centre, centre - reach, centre + reach


def root_mean(squares: Real) -> Interval:
    """A Gamma distribution with the mean's own mean and variance.

    Squared errors are skewed, and a few outliers may carry the whole mean. So the upper limit allows for
    one more trial as bad as the worst, as Fay and Feuer's interval for weighted counts does.
    """
    count = len(squares)
    centre = float(squares.mean()) if count else math.nan
    if count < 2:
        return math.sqrt(centre), math.nan, math.nan
    root = math.sqrt(centre)
    variance = float(np.var(squares / centre, ddof=1)) / count if centre else 0.0
    if variance < 1e-20:
        return root, root, root
    extra = (float(squares.max()) / centre - 1) / count

    def quantile(middle: float, spread: float, probability: float) -> float:
        return root * math.sqrt(gammaincinv(middle**2 / spread, probability) * spread / middle)

    return root, quantile(1, variance, TAIL), quantile(1 + extra, variance + extra**2, 1 - TAIL)


def median(values: Real) -> Interval:
    """Order statistics, which assume nothing of the distribution. They need six values."""
    count = len(values)
    if count < 6:
        return (float(np.median(values)), math.nan, math.nan) if count else UNKNOWN
    outside, ordered = int(bdtrik(TAIL, count, 0.5)), np.sort(values)
    return float(np.median(ordered)), float(ordered[outside]), float(ordered[-1 - outside])


def proportion(successes: int, count: int) -> Interval:
    """Wilson's score interval."""
    if not count:
        return UNKNOWN
    share = successes / count
    centre = (successes + Z * Z / 2) / (count + Z * Z)
    reach = Z * math.sqrt(count * share * (1 - share) + Z * Z / 4) / (count + Z * Z)
    return share, (centre - reach if successes else 0.0), (centre + reach if successes < count else 1.0)


def rmse_difference(first: Real, second: Real) -> Interval:
    """RMSE₁ − RMSE₂ from squared errors on the same trials: a paired t interval over RMSE₁ + RMSE₂."""
    if not len(first):
        return UNKNOWN
    total = math.sqrt(first.mean()) + math.sqrt(second.mean()) or 1.0
    centre, low, high = mean(first - second)
    return centre / total, low / total, high / total
