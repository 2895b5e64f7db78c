"""Tests of which method is better, with the chance of any false verdict in a whole report held to 5%."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from offgrid_cli.types import Real

FAMILYWISE_ERROR_RATE = 0.05  # The accepted chance that a report on equal methods names any winner.
# RMSEs within 2% of each other are a tie, however significant the difference. It is a judgement of what matters.
MIN_RMSE_RATIO = 1.02
# This fraction of the typical squared error is added before logarithms are taken, so that a few errors near zero cannot
# dominate the test. It is a judgement: a much larger offset would bring back the sensitivity to outliers.
LOG_OFFSET_FRACTION = 0.05
# The smallest one-sided p-value is doubled to make it two-sided, and doubled again because two tests are tried.
P_VALUE_FACTOR = 4


def paired_test(first: Real, second: Real) -> tuple[float, float]:
    """Compare two methods' squared errors on the same trials. Return RMSE₁ / RMSE₂, and a p-value for their equality.

    Two paired t tests are made, and the more significant one counts. The test on the squared errors matches the RMSE,
    but a few outliers take away its power. The test on their logarithms is robust to outliers. Each test counts only
    if it favours the method with the lower RMSE.
    """
    if len(first) < 2:
        return math.nan, 1.0
    typical_square = float(np.median(first + second))
    if typical_square == 0:
        typical_square = float(np.mean(first + second))
    if typical_square == 0:  # Both methods are exact in every trial.
        return math.nan, 1.0
    rmse_ratio = math.sqrt(first.mean() / second.mean()) if second.any() else math.inf
    offset = LOG_OFFSET_FRACTION * typical_square
    p_value = 1.0
    for differences in (first - second, np.log((first + offset) / (second + offset))):
        worse_minus_better = differences if rmse_ratio > 1 else -differences
        p_value = min(p_value, P_VALUE_FACTOR * _one_sided_p_value(worse_minus_better))
    return rmse_ratio, p_value


def _one_sided_p_value(differences: Real) -> float:
    """Return the p-value of a t test that the mean of paired differences is above zero.

    The p-value is never less than 2⁻ⁿ, the chance that all n nonzero differences are positive by luck. Without that
    limit, a few nearly equal differences would look like certain evidence.
    """
    count = len(differences)
    mean = float(differences.mean())
    deviation = float(differences.std(ddof=1))
    if deviation == 0:
        p_value = 1.0 if mean <= 0 else 0.0
    else:
        t_statistic = mean * math.sqrt(count) / deviation
        p_value = float(stdtr(count - 1, -t_statistic))
    return max(p_value, 0.5 ** np.count_nonzero(differences))


def has_winner(rmse_ratios: Real, p_values: Real) -> NDArray[np.bool_]:
    """Return, for each comparison of two methods in a report, whether one method is clearly better.

    The RMSEs must differ enough to matter, and the p-value must pass Holm's (1979) correction for making n comparisons.
    Holm's procedure tests the sorted p-values against α/n, α/(n − 1), …, α, and stops at the first that fails. α is
    FAMILYWISE_ERROR_RATE.
    """
    order = np.argsort(p_values, kind="stable")
    thresholds = FAMILYWISE_ERROR_RATE / np.arange(len(p_values), 0, -1)
    is_significant = np.empty(len(p_values), bool)
    is_significant[order] = np.logical_and.accumulate(p_values[order] <= thresholds)
    is_large_enough = (rmse_ratios > MIN_RMSE_RATIO) | (rmse_ratios < 1 / MIN_RMSE_RATIO)
    return is_significant & is_large_enough
