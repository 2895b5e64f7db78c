"""Who wins, ties and loses, with the chance of any false verdict in a whole report held to 5%."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from offgrid_cli.types import Real

FALSE_VERDICTS = 0.05
MATERIAL = 1.02  # of the RMSE: a smaller difference is a tie, however sure


def lead(first: Real, second: Real) -> tuple[float, float]:
    """From squared errors on the same trials: the first's RMSE over the second's, and a p-value for their equality.

    It is the smaller of two paired t tests, doubled. That on the squares goes with the RMSE, but a few outliers leave
    it powerless. That on their logarithms is robust, and counts only where it points the way of the RMSE.
    """
    if len(first) < 2 or not (scale := float(np.median(first + second)) or float(np.mean(first + second))):
        return math.nan, 1.0
    ratio = math.sqrt(first.mean() / second.mean()) if second.any() else math.inf
    differences = (first - second, np.log((first + 0.05 * scale) / (second + 0.05 * scale)))
    return ratio, min(1.0, *(4 * _tail(each if ratio > 1 else -each) for each in differences))


def _tail(differences: Real) -> float:
    """No test of signs could be surer than their all being alike."""
    count, centre, spread = len(differences), float(differences.mean()), float(differences.std(ddof=1))
    tail = float(stdtr(count - 1, -centre * math.sqrt(count) / spread)) if spread else float(centre <= 0)
    return max(tail, 0.5 ** np.count_nonzero(differences))


def decided(ratios: Real, p_values: Real) -> NDArray[np.bool_]:
    """Which of a report's comparisons stand, by Holm's (1979) correction."""
    order, stands = np.argsort(p_values, kind="stable"), np.empty(len(p_values), bool)
    stands[order] = np.logical_and.accumulate(p_values[order] <= FALSE_VERDICTS / np.arange(len(order), 0, -1))
    return stands & ((ratios > MATERIAL) | (ratios < 1 / MATERIAL))
