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
        """The estimated angle of each source, in degrees. If elevations were estimated too, these are the azimuths."""
        return self.estimate.doas_deg

    @property
    def elevations_deg(self) -> Real | None:
        """The estimated elevation of each source in degrees, or None if elevations were not estimated."""
        return self.estimate.elevations_deg


def without_sources(estimate: Estimate, snapshots: int) -> Finding:
    """Return the result to report when a method found no source: no powers, no errors, and a noise power of NaN."""
    return Finding(estimate, np.empty(0), math.nan, np.empty(0), snapshots)


def total_powers(fits: Sequence[Fitted], stft: Stft | None) -> tuple[Real, float]:
    """Return the power of each source and the power of the noise, each summed over the fits at all frequency bins.

    The sums are scaled from the units of the STFT to the power of the signal within the band. `stft` is None for
    narrowband data, which need no scaling.
    """
    share = stft.power_share if stft else 1
    return share * np.sum([fit.powers for fit in fits], axis=0), share * sum(fit.noise_power for fit in fits)


def model_misfit(bins: Sequence[Observation], locations: Real, stft: Stft | None) -> Misfit:
    """Return how poorly plane waves from `locations` (a row for each source) explain the data in the frequency bins.

    Snapshots from an STFT are not quite independent, so only a share of them is counted. The frames overlap in time. If
    the STFT is pooled, its bins serve as further snapshots of one frequency, and neighbouring bins overlap too. `stft`
    is None for narrowband data.
    """
    if stft is None:
        independent_share = 1.0
    elif stft.is_pooled:
        independent_share = 1 / _bin_overlap_factor(stft)
    else:
        independent_share = INDEPENDENT_FRAMES
    return misfit_over_bins(bins, locations, independent_share)


def standard_errors(fits: Sequence[Fitted], misfit: Misfit, stft: Stft | None) -> Real:
    """Return each source's standard error in degrees, or NaN for every source if there is no Cramér-Rao bound.

    The bound is the inverse of the Fisher information, which is summed over the `fits` at all frequency bins. The
    variance that a poor fit adds (`misfit`) comes on top. If a source has two angles, their variances are added.
    """
    count = len(fits[0].powers)
    information = np.sum([fit.information for fit in fits], axis=0) / _bin_overlap_factor(stft)
    if not information.any():
        return np.full(count, np.nan)
    variances = np.diag(np.linalg.inv(information)) + misfit.variances
    return np.asarray(np.sqrt(variances.reshape(count, -1).sum(axis=1)))


def _bin_overlap_factor(stft: Stft | None) -> float:
    """Return the factor by which a sum over an STFT's frequency bins overstates the information in them.

    Neighbouring bins of a Hann window share their noise, so about two bins count as one. The factor is 1 for a single
    bin, and for narrowband data, where `stft` is None.
    """
    return min(HANN_OVERLAP, len(stft.bins)) if stft else 1
