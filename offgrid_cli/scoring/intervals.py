"""Statistics of the trials, each with a 95% confidence interval. The trials are taken to be independent."""

import math

import numpy as np
from scipy.special import bdtrik, gammaincinv, stdtrit

from offgrid_cli.types import Real

Interval = tuple[float, float, float]
"""A statistic, and the lower and upper limits of its confidence interval. What cannot be computed is NaN."""

UNKNOWN = (math.nan, math.nan, math.nan)
TAIL_PROBABILITY = 0.025  # on each side of a 95% interval
NORMAL_QUANTILE = 1.959963984540054  # of the standard normal distribution, at 1 − TAIL_PROBABILITY
# The median lies below all of n values with probability 2⁻ⁿ. That is first less than TAIL_PROBABILITY at n = 6.
MIN_VALUES_FOR_MEDIAN_INTERVAL = 6
# A mean with a smaller relative variance is certain to ten digits: the trials differ only by rounding.
NEGLIGIBLE_RELATIVE_VARIANCE = 1e-20


def mean(values: Real) -> Interval:
    """Return the mean of the values, and the limits of its 95% confidence interval from Student's t distribution."""
    count = len(values)
    if count == 0:
        return UNKNOWN
    if count == 1:
        return float(values[0]), math.nan, math.nan
    centre = float(values.mean())
    t_quantile = stdtrit(count - 1, 1 - TAIL_PROBABILITY)
    half_width = float(t_quantile * values.std(ddof=1)) / math.sqrt(count)
    return centre, centre - half_width, centre + half_width


def root_mean(squares: Real) -> Interval:
    """Return the RMSE and the limits of its 95% confidence interval, from each trial's squared error.

    Squared errors are skewed, so their mean is modelled by a Gamma distribution with the same mean and variance.
    A few outliers may make up the whole mean, and a run may have met fewer of them than usual. So the upper limit is
    widened to allow for one more trial as bad as the worst, as in Fay and Feuer's interval for weighted counts.
    """
    count = len(squares)
    if count == 0:
        return UNKNOWN
    mean_square = float(squares.mean())
    rmse = math.sqrt(mean_square)
    if count == 1 or not math.isfinite(rmse):  # An error of distance may be infinite, or unknown.
        return rmse, math.nan, math.nan
    if mean_square == 0:
        return rmse, rmse, rmse
    # From here on, the squares are scaled to have a mean of 1.
    variance_of_mean = float(np.var(squares / mean_square, ddof=1)) / count
    if variance_of_mean < NEGLIGIBLE_RELATIVE_VARIANCE:
        return rmse, rmse, rmse
    shift_by_worst_trial = (float(squares.max()) / mean_square - 1) / count
    low = _gamma_quantile(1, variance_of_mean, TAIL_PROBABILITY)
    high = _gamma_quantile(1 + shift_by_worst_trial, variance_of_mean + shift_by_worst_trial**2, 1 - TAIL_PROBABILITY)
    return rmse, rmse * math.sqrt(low), rmse * math.sqrt(high)


def _gamma_quantile(expectation: float, variance: float, probability: float) -> float:
    """Return the quantile at `probability` of the Gamma distribution that has this expectation and variance."""
    shape = expectation**2 / variance
    return float(gammaincinv(shape, probability) * variance / expectation)


def median(values: Real) -> Interval:
    """Return the median of the values, and the limits of its 95% confidence interval.

    The limits are two of the sorted values. The number of values below the true median is binomial with p = 1/2,
    whatever their distribution, and that says how many values to leave outside each limit.
    """
    count = len(values)
    if count == 0:
        return UNKNOWN
    if count < MIN_VALUES_FOR_MEDIAN_INTERVAL:
        return float(np.median(values)), math.nan, math.nan
    ordered = np.sort(values)
    num_outside = int(bdtrik(TAIL_PROBABILITY, count, 0.5))  # the inverse of the binomial distribution function
    return float(np.median(ordered)), float(ordered[num_outside]), float(ordered[-1 - num_outside])


def proportion(successes: int, count: int) -> Interval:
    """Return the fraction of `count` trials that succeeded, and the limits of Wilson's 95% score interval for it."""
    if count == 0:
        return UNKNOWN
    z_squared = NORMAL_QUANTILE * NORMAL_QUANTILE
    fraction = successes / count
    centre = (successes + z_squared / 2) / (count + z_squared)
    half_width = NORMAL_QUANTILE * math.sqrt(count * fraction * (1 - fraction) + z_squared / 4) / (count + z_squared)
    # At the extremes the formula gives 0 or 1 only up to rounding.
    low = centre - half_width if successes > 0 else 0.0
    high = centre + half_width if successes < count else 1.0
    return fraction, low, high


def rmse_difference(first: Real, second: Real) -> Interval:
    """Return RMSE₁ − RMSE₂ and its 95% confidence limits, from two methods' squared errors on the same trials.

    RMSE₁ − RMSE₂ = (MSE₁ − MSE₂) / (RMSE₁ + RMSE₂). The numerator gets a paired t interval, and the denominator is
    treated as exact.
    """
    if len(first) == 0:
        return UNKNOWN
    rmse_sum = math.sqrt(first.mean()) + math.sqrt(second.mean())
    difference, low, high = mean(first - second)
    if rmse_sum == 0:  # Both methods are exact, so the difference is zero.
        return difference, low, high
    return difference / rmse_sum, low / rmse_sum, high / rmse_sum
