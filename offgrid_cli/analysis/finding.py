"""What `offgrid estimate` reports beside the angles: powers, standard errors, and how well the model fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offgrid_cli.analysis.doubts import misfit_over_bins
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.model.fitting import Fitted, fit_at
from offgrid_cli.model.misfit import Misfit
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.near_field import inverse
from offgrid_cli.model.spaces.space import join_parts
from offgrid_cli.recordings.stft import HANN_OVERLAP, Stft
from offgrid_cli.types import Real

# Hann frames that overlap by half are slightly correlated, and count as this share of as many independent snapshots.
INDEPENDENT_FRAMES = 0.9
DEVIATIONS_OF_INTERVAL = 1.96  # for 95%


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

    @property
    def distances(self) -> Real | None:
        """Each source's distance, or None if distances were not asked for. It is infinite if it is too far to range."""
        limits = self.distance_limits
        if limits is None:
            return None
        has_only_lower_limit = (limits[:, 0] > 0) & (limits[:, 1] == np.inf)
        return np.where(has_only_lower_limit, np.inf, self.estimate.locations[:, -1])

    @property
    def locations(self) -> Real:
        """A row for each source, with its angle, any elevation and any of the `distances`."""
        return join_parts(self.doas_deg, self.elevations_deg, self.distances)

    @property
    def distance_limits(self) -> Real | None:
        """A row for each source, with the 95% interval of its distance; or None if distances were not asked for."""
        return self.estimate.distance_limits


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


def location_variances(fits: Sequence[Fitted], misfit: Misfit, stft: Stft | None) -> Real:
    """Return the variance of each source (a row) along each coordinate, or NaN if there is no Cramér-Rao bound.

    The bound is the inverse of the Fisher information, which is summed over the `fits` at all frequency bins. The
    variance that a poor fit adds (`misfit`) comes on top.
    """
    information = np.sum([fit.information for fit in fits], axis=0) / _bin_overlap_factor(stft)
    variances = np.full(len(information), np.nan)
    if information.any():
        variances = np.diag(np.linalg.inv(information)) + misfit.variances
    return variances.reshape(len(fits[0].powers), -1)


def distance_limits(distances: Real, variances: Real, grid: Grid) -> Real:
    """Return a row with the 95% interval of each distance, given the `variances` of the inverse distances.

    The error is nearly Gaussian in the inverse distance. If its interval reaches zero, the source is too far to range.
    A distance at an end of the grid has no limit on that side, because the search could not go further. An unknown
    variance gives the interval from zero to infinity.
    """
    assert grid.distance_span is not None
    nearest, farthest = grid.distance_span
    half_widths = DEVIATIONS_OF_INTERVAL * np.sqrt(np.nan_to_num(variances, nan=np.inf, posinf=np.inf))
    least = np.where(np.isclose(distances, nearest), 0, inverse(1 / distances + half_widths))
    most = np.where(np.isclose(distances, farthest), np.inf, inverse(np.maximum(1 / distances - half_widths, 0)))
    return np.column_stack([least, most])


def add_distance_limits(estimate: Estimate, bins: Sequence[Observation]) -> None:
    """Fill in the `distance_limits` of an estimate that has distances, from the data that it was made from."""
    if estimate.distances is not None and len(estimate.distances) and not np.isnan(estimate.distances).any():
        fits = [fit_at(bin_, estimate.locations) for bin_ in bins]
        variances = location_variances(fits, model_misfit(bins, estimate.locations, None), None)
        estimate.distance_limits = distance_limits(estimate.distances, variances[:, -1], bins[0].grid)


def _bin_overlap_factor(stft: Stft | None) -> float:
    """Return the factor by which a sum over an STFT's frequency bins overstates the information in them.

    Neighbouring bins of a Hann window share their noise, so about two bins count as one. The factor is 1 for a single
    bin, and for narrowband data, where `stft` is None.
    """
    return min(HANN_OVERLAP, len(stft.bins)) if stft else 1
