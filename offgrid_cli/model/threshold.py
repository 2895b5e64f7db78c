"""The error below the threshold, where the Cramér-Rao bound says nothing. Both are mean squares, in square degrees."""

import math

import numpy as np
from scipy.special import betainc, erfcx, gammainc

from offgrid_cli.types import Real


def prior_variance(count: int, width: float) -> float:
    """Of sorted angles that are each uniform over the width: what guessing leaves, by Zhang, Shi and Gu's measure."""
    return count * width**2 / ((count + 1) ** 2 * (count + 2))


def ziv_zakai(gains: Real, snapshots: int, width: float, cramer_rao: Real) -> float:
    """Zhang, Shi and Gu (2023). `gains` are M times each source's SNR, and `cramer_rao` is the stochastic matrix."""
    count, contrast = len(gains), (gains / (2 + gains)) ** 2
    u = snapshots * float(contrast.sum())
    # Q(√(2u)) e^u is erfcx(√u) / 2, and 4 (1 + g) / (2 + g)² is 1 − contrast.
    chance = math.exp(snapshots * float(np.sum(np.log(4 * (1 + gains) / (2 + gains) ** 2)))) * erfcx(math.sqrt(u)) / 2
    share = gammainc(1.5, min(u, (count * width) ** 2 / (8 * cramer_rao.sum())))
    return float(2 * chance * prior_variance(count, width) + share * cramer_rao.trace() / count)


def interval_errors(gain: float, snapshots: int, likeness: Real, distances: Real, cramer_rao: float) -> float:
    """For one source, from each sidelobe's |a₀ᴴa|² / M² and its distance (Athley 2005). A prediction, and no bound."""
    p = (1 - 1 / np.sqrt(1 + 4 * (1 + gain) / (gain**2 * np.maximum(1 - likeness, 1e-12)))) / 2
    wins = betainc(snapshots, snapshots, p)
    wins = wins / max(wins.sum(), 1)
    return float((1 - wins.sum()) * cramer_rao + wins @ distances**2)
