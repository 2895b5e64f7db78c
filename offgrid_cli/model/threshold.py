"""The error at an SNR below the threshold, where outliers dominate and the Cramér-Rao bound says nothing.

All results are mean squared errors, in square degrees. An "array SNR" is a source's SNR times the number of sensors.
"""

import math

import numpy as np
from scipy.special import betainc, erfcx, gammainc

from offgrid_cli.types import Real

# A sidelobe is taken to lie at least this far below the main lobe, so that an exact alias causes no division by zero.
LEAST_SIDELOBE_DROP = 1e-12


def prior_variance(count: int, width: float) -> float:
    """Return the mean squared error of guessing `count` sorted angles without any data.

    Each angle is drawn uniformly from a range of `width` degrees. This is the a priori bound of Zhang, Shi and Gu
    (2023). For one angle it is the familiar width² / 12.
    """
    return count * width**2 / ((count + 1) ** 2 * (count + 2))


def ziv_zakai(array_snrs: Real, snapshots: int, width: float, cramer_rao: Real) -> float:
    """Return the Ziv-Zakai bound of Zhang, Shi and Gu (2023) on the mean squared error of K uncorrelated sources.

    The bound adds the error of a guess and the Cramér-Rao bound, with weights that pass from the one to the other as
    the SNR rises. For array SNRs g and T snapshots, let u = T Σ (g / (2 + g))². The guess has the weight 2 P, where
    P = Q(√(2u)) exp(u + T Σ ln(4 (1 + g) / (2 + g)²)) is the probability of a large error, and Q is the Gaussian tail.

    Parameters
    ----------
    array_snrs
        Each source's SNR times the number of sensors.
    snapshots
        T, the number of snapshots.
    width
        The width in degrees of the range from which the angles are drawn.
    cramer_rao
        The K × K stochastic Cramér-Rao bound.
    """
    count = len(array_snrs)
    u = snapshots * float(np.sum((array_snrs / (2 + array_snrs)) ** 2))
    exponent = snapshots * float(np.sum(np.log(4 * (1 + array_snrs) / (2 + array_snrs) ** 2)))
    # Q(√(2u)) exp(u) is erfcx(√u) / 2, which cannot overflow.
    large_error_probability = math.exp(exponent) * erfcx(math.sqrt(u)) / 2
    # The Cramér-Rao bound's weight is the incomplete Gamma function of order 3/2, which rises from 0 to 1.
    cramer_rao_weight = gammainc(1.5, min(u, (count * width) ** 2 / (8 * cramer_rao.sum())))
    from_guess = 2 * large_error_probability * prior_variance(count, width)
    return float(from_guess + cramer_rao_weight * cramer_rao.trace() / count)


def interval_errors(array_snr: float, snapshots: int, heights: Real, distances: Real, cramer_rao: float) -> float:
    """Predict the mean squared error for one source by the method of interval errors (Athley 2005).

    Noise may lift a sidelobe above the main lobe, and the error is then that sidelobe's distance. Otherwise the mean
    squared error is the Cramér-Rao bound. The result is an approximation, and not a lower bound.

    Parameters
    ----------
    array_snr
        The source's SNR times the number of sensors M.
    snapshots
        The number of snapshots.
    heights
        For each sidelobe, |a₀ᴴa|² / M², where a₀ is the source's steering vector and a is the sidelobe's.
    distances
        Each sidelobe's distance from the source, in degrees.
    cramer_rao
        The bound on the variance, in square degrees.
    """
    drops = np.maximum(1 - heights, LEAST_SIDELOBE_DROP)
    # The probability that each sidelobe exceeds the main lobe: first in one snapshot, and then in all of them together.
    in_one_snapshot = (1 - 1 / np.sqrt(1 + 4 * (1 + array_snr) / (array_snr**2 * drops))) / 2
    outlier_probabilities = betainc(snapshots, snapshots, in_one_snapshot)
    # At a low SNR the probabilities add up to more than 1, although only one sidelobe can be the highest.
    outlier_probabilities = outlier_probabilities / max(outlier_probabilities.sum(), 1)
    return float((1 - outlier_probabilities.sum()) * cramer_rao + outlier_probabilities @ distances**2)
