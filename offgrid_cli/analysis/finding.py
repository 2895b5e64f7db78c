"""What `offgrid estimate` reports beside the angles: powers, standard errors, and how well the model fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offgrid_cli.analysis.doubts import misfit_over_bins
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.model.fitting import Fitted
from offgrid_cli.model.misfit import Misfit
from offgrid_cli.model.observation import Observation
from offgrid_cli.recordings.stft import HANN_OVERLAP, Stft
from offgrid_cli.types import Real

# Hann frames that overlap by half are slightly correlated, and count as this share of as many independent snapshots.
INDEPENDENT_FRAMES = 0.9


@dataclass(frozen=True)
class Finding:
    """A method's answer on recorded data. The powers are a least-squares fit at its angles."""

    estimate: Estimate
    powers: Real
    noise_power: float
    std_errors_deg: Real
    """The Cramér-Rao bound at the estimate, and more where the model fits poorly. NaN where there is none.
    With two angles it is along the great circle."""
    snapshots: int
    warnings: Sequence[str] = ()
    """Each doubt about the input or the answer."""

    @property
    def doas_deg(self) -> Real:
        return self.estimate.doas_deg

    @property
    def elevations_deg(self) -> Real | None:
        return self.estimate.elevations_deg


def without_sources(estimate: Estimate, snapshots: int) -> Finding:
    """Return the finding for an estimate that has no angles."""
    return Finding(estimate, np.empty(0), math.nan, np.empty(0), snapshots)


def total_powers(fits: Sequence[Fitted], stft: Stft | None) -> tuple[Real, float]:
    """Add up the fits at all frequencies. Returns the power of each source within the band, and that of the noise."""
    share = stft.power_share if stft else 1
    return share * np.sum([fit.powers for fit in fits], axis=0), share * sum(fit.noise_power for fit in fits)


def model_misfit(bins: Sequence[Observation], locations: Real, stft: Stft | None) -> Misfit:
    """Measure how poorly plane waves from these locations explain the data, allowing for dependent snapshots."""
    if stft is None:
        independent_share = 1.0
    elif stft.is_pooled:
        independent_share = 1 / _overlap(stft)
    else:
        independent_share = INDEPENDENT_FRAMES
    return misfit_over_bins(bins, locations, independent_share)


def standard_errors(fits: Sequence[Fitted], misfit: Misfit, stft: Stft | None) -> Real:
    """Return each source's standard error in degrees: its Cramér-Rao bound, widened by the misfit; or NaN."""
    count = len(fits[0].powers)
    information = np.sum([fit.information for fit in fits], axis=0) / _overlap(stft)
    if not information.any():
        return np.full(count, np.nan)
    variances = np.diag(np.linalg.inv(information)) + misfit.variances
    return np.asarray(np.sqrt(variances.reshape(count, -1).sum(axis=1)))


def _overlap(stft: Stft | None) -> float:
    """Return how many times an STFT's bins count the same information, because neighbouring bins overlap."""
    return min(HANN_OVERLAP, len(stft.bins)) if stft else 1
