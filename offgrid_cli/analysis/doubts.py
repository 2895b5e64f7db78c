"""Reasons not to believe an answer. Each is a warning that names the likely causes, and what to try."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.steps.far_field import far_field_observation
from offgrid_cli.methods.wideband.bin_weights import bin_weights, informative_bins
from offgrid_cli.model.ambiguity import describe_band_ambiguity
from offgrid_cli.model.ambiguity.two_angles import near_the_horizon
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.curvature import NearSource, fit_distance
from offgrid_cli.model.misfit import Misfit, misfit_at
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.types import Real


class Thresholds(NamedTuple):
    """The limits beyond which a fit is warned of."""

    most_unmatched: float
    """For `Misfit.unmatched`."""
    most_left_over: float
    """For `Misfit.left_over`."""
    chance_curvature: float
    """Divided by the number of sensors, the share of a plane wave's misfit that a spherical wave may explain by
    chance."""


# The first two limits are judgements, between false alarms and missed faults. `make bench PARTS=faults` counts both.
# Random phase errors on M sensors let a spherical wave explain about 6.6 / M of the misfit once in a hundred times.
NARROWBAND_THRESHOLDS = Thresholds(most_unmatched=0.03, most_left_over=0.05, chance_curvature=6.6)
# In a band, a room's echoes and a window's leakage leave a much larger misfit, and mislead less. The echoes differ
# from bin to bin, so they are also harder to explain by chance.
WIDEBAND_THRESHOLDS = Thresholds(most_unmatched=0.15, most_left_over=0.3, chance_curvature=3.3)
# However few the sensors are, a spherical wave never explains quite all of the misfit by chance.
MOST_CHANCE_SHARE = 0.95

# A standard error from this size up is warned of. It is a judgement of where an answer stops being useful.
LARGE_ERROR_DEG = 4.0
# A bin counts as clear if it has over this weight, on a scale where the clearest bin has 1.
CLEAR_BIN_WEIGHT = 0.5
# The log-likelihood that a source must gain for each of its coordinates, beyond what noise gains. It is a judgement,
# between doubting weak sources and trusting peaks of noise.
GAIN_PER_COORDINATE = 2


def _thresholds_for(num_bins: int) -> Thresholds:
    """Return the limits above which a poor fit is warned of, for data with this many frequency bins.

    A band has looser limits than a single frequency, because echoes and leakage always leave some misfit in a band.
    """
    return WIDEBAND_THRESHOLDS if num_bins > 1 else NARROWBAND_THRESHOLDS


def misfit_over_bins(bins: Sequence[Observation], locations: Real, independent_share: float) -> Misfit:
    """Return how poorly sources at `locations` (a row for each) explain the data, combined over all frequency bins.

    The averages give more weight to bins whose signal stands clearly above the noise. The variance that the misfit adds
    to an angle is the median over those clear bins. It does not shrink with more bins, because an array's faults are
    much the same in every bin. `independent_share` is the share of the snapshots that count as independent.
    """
    weights = bin_weights(bins)
    misfits = [misfit_at(bin_, locations, independent_share) for bin_ in bins]
    of_clear_bins = [misfit for misfit, weight in zip(misfits, weights, strict=True) if weight > CLEAR_BIN_WEIGHT]
    return Misfit(
        unmatched=float(np.average([misfit.unmatched for misfit in misfits], weights=weights)),
        left_over=float(np.average([misfit.left_over for misfit in misfits], weights=weights)),
        variances=np.median([misfit.variances for misfit in of_clear_bins], axis=0),
        likelihood_gains=np.sum([misfit.likelihood_gains for misfit in misfits], axis=0),
    )


def fits_well(misfit: Misfit, num_bins: int) -> bool:
    """Return whether the sources explain the data well enough to need no warning, with `num_bins` frequency bins."""
    thresholds = _thresholds_for(num_bins)
    return misfit.unmatched <= thresholds.most_unmatched and misfit.left_over <= thresholds.most_left_over


def downweighted_warnings(misfit: Misfit) -> Iterator[str]:
    """Yield a warning if a method gave little weight to some snapshots, and with them the `misfit` is large."""
    if not fits_well(misfit, num_bins=1):
        yield (
            "poor fit: some snapshots match no plane wave from the angles found, and were given little weight. "
            "Likely causes: impulsive noise, or sources or channels that change over time (--window)."
        )


def untested_impulse_warnings(misfit: Misfit) -> Iterator[str]:
    """Yield a warning if the `misfit` is large, for narrowband data whose snapshots were too many to keep."""
    if not fits_well(misfit, num_bins=1):
        yield (
            "the recording is too long to be tested for impulsive noise, which would also spoil the fit. To allow "
            "for that, give --set noise_model=impulsive."
        )


def answer_warnings(
    recording: Recording, bins: Sequence[Observation], locations: Real, errors_deg: Real, misfit: Misfit
) -> Iterator[str]:
    """Yield the warnings about the sources found in a recording: first on the whole fit, and then on single sources.

    `bins` has the data at each frequency. `locations` has a row for each source, and `errors_deg` has each source's
    standard error. `misfit` says how poorly the sources explain the data.
    """
    yield from _poor_fit_warnings(recording, misfit, _thresholds_for(len(bins)), bins[0].grid)
    # All bins share one grid, and their arrays differ only in scale, so any bin would do here.
    yield from edge_warnings(locations, bins[-1].array, bins[0].grid)
    yield from _uncertain_source_warnings(bins, locations, errors_deg, misfit)


def _poor_fit_warnings(recording: Recording, misfit: Misfit, thresholds: Thresholds, grid: Grid) -> Iterator[str]:
    """Yield a warning if a strong signal matches none of the sources found, and one if a further signal is left out."""
    wave = "spherical wave from the places" if grid.distance_span else "plane wave from the angles"
    layout_causes = ""
    if recording.iq_layout_is_assumed:
        layout_causes += "I and Q in blocks (--iq-layout), "
    if recording.layout.raw:
        layout_causes += "a wrong --raw or --num-channels, "
    if misfit.unmatched > thresholds.most_unmatched:
        yield (
            f"poor fit: {misfit.unmatched:.0%} of a strong signal matches no {wave} found. Likely "
            f"causes: {layout_causes}channels that differ in phase or gain (--calibration), their order or positions "
            "(--channels, --positions), the units (--frequency), or echoes and more sources (--sources)."
        )
    if misfit.left_over > thresholds.most_left_over:
        yield (
            f"poor fit: a further signal with {misfit.left_over:.0%} of the strongest one's power is left out. Likely "
            f"causes: {layout_causes}more sources (--sources), a DC offset (--mean remove), or a noisy channel "
            "(--channels)."
        )


def _uncertain_source_warnings(
    bins: Sequence[Observation], locations: Real, errors_deg: Real, misfit: Misfit
) -> Iterator[str]:
    """Yield a warning for each source that may be noise, is on a flat array's horizon, or has a large standard error.

    `bins` has the data at each frequency, and `locations` has a row for each source. NaN in `errors_deg` means that no
    standard error could be computed. A source may be noise if it raises the log-likelihood by less than a peak of the
    noise could.
    """
    array = bins[-1].array  # Any bin would do, because their arrays differ only in scale.
    gain_of_noise = _likelihood_gain_of_noise(array, len(bins))
    for location, error, gain in zip(locations, errors_deg, misfit.likelihood_gains, strict=True):
        source = f"the source at {array.space.describe(location, '.1f')}"
        if gain < gain_of_noise:
            yield f"{source} is no stronger than noise can be by chance. Try fewer --sources, or more data."
        elif near_the_horizon(array, location[:2]):
            yield f"{source} is on the flat array's horizon, where the angle from its plane can hardly be measured."
        elif math.isnan(error) or error >= LARGE_ERROR_DEG:
            error_text = f"a standard error of {error:.2g}°" if math.isfinite(error) else "no standard error"
            yield (
                f"{source} has {error_text}: the array can hardly measure its direction. Check the units "
                "(--frequency), or try fewer --sources."
            )


def _likelihood_gain_of_noise(array: Array, num_bins: int) -> float:
    """Return how much a false source, which is only a peak of the noise, can plausibly raise the log-likelihood.

    In a fixed direction, each of the F frequency bins adds about half of a χ² variable with one degree of freedom. The
    sum has a mean of F / 2. With several bins, two standard deviations of the sum, √(2F), are added. An array of M
    sensors has about M separate beams, and choosing the best of them adds ln M. Last, there is a margin for each
    coordinate of the source that was fitted.
    """
    in_fixed_direction = num_bins / 2
    if num_bins > 1:
        in_fixed_direction += math.sqrt(2 * num_bins)
    return in_fixed_direction + math.log(array.size) + GAIN_PER_COORDINATE * array.space.axes


def aliasing_warnings(bins: Sequence[Observation], relative_bandwidth: float) -> Iterator[str]:
    """Yield a warning if the array aliases in the part of the band that holds the signal, but not in the whole band.

    `bins` has the data at each frequency, from the lowest to the highest. `relative_bandwidth` is the whole band's
    width divided by its highest frequency. Aliasing in the whole band was already warned of when the grid was built.
    """
    grid = bins[0].grid
    with_signal = informative_bins(bins)
    lowest, highest = with_signal[0].array, with_signal[-1].array
    # A gap between sensors, in wavelengths, is proportional to the frequency. So this is 1 − f_lowest / f_highest.
    signal_bandwidth = 1 - lowest.smallest_gap / highest.smallest_gap
    ambiguity = describe_band_ambiguity(highest, grid, signal_bandwidth)
    if ambiguity and not describe_band_ambiguity(bins[-1].array, grid, relative_bandwidth):
        yield f"the signal fills only a narrow part of the band, and there {ambiguity}. Narrow --span."


def near_source_warnings(
    bins: Sequence[Observation], estimate: Estimate, powers: Real, misfit: Misfit, gap_in_metres: float | None
) -> Iterator[str]:
    """If plane waves fit the data poorly, yield a warning for each source that a spherical wave fits much better.

    `bins` has the data at each frequency, and `powers` has the power of each source in `estimate`. `gap_in_metres` is
    the smallest distance between two sensors, or None if unknown.
    """
    thresholds = _thresholds_for(len(bins))
    directions = estimate.locations
    if estimate.counted is not None and estimate.counted > 1:
        # One near source may have been counted as several far ones. So the strongest source is tested alone, if the
        # data hold no further signal.
        strongest = directions[[powers.argmax()]]
        misfit_of_strongest = misfit_over_bins(bins, strongest, independent_share=1)
        if misfit_of_strongest.left_over <= thresholds.most_left_over:
            directions, misfit = strongest, misfit_of_strongest
    if misfit.unmatched <= thresholds.most_unmatched:
        return

    with_signal = informative_bins(bins)
    for direction, near in _curved_waves(with_signal, directions):
        yield _describe_near_source(near, direction, with_signal[-1].array, gap_in_metres)


def _curved_waves(bins: Sequence[Observation], directions: Real) -> Iterator[tuple[Real, NearSource]]:
    """Yield each direction whose source a spherical wave fits much better than a plane wave, with that spherical wave.

    A spherical wave has one more parameter, so it always fits a little better. It must therefore remove a larger share
    of the misfit than it could by chance.
    """
    chance_curvature = _thresholds_for(len(bins)).chance_curvature
    chance_share = min(chance_curvature / bins[-1].array.size, MOST_CHANCE_SHARE) / len(directions)
    for source, direction in enumerate(directions):
        near = fit_distance(bins, directions, source)
        if near.plane_loss - near.spherical_loss > chance_share * near.plane_loss:
            yield direction, near


def _describe_near_source(near: NearSource, plane_direction: Real, array: Array, gap_in_metres: float | None) -> str:
    """Return the warning that the source found at `plane_direction` is better explained by the spherical wave `near`.

    `gap_in_metres` is the smallest distance between two sensors. It is used to convert the source's distance from
    wavelengths to metres. If it is None, the distance is given in wavelengths.
    """
    if gap_in_metres:
        distance = f"{near.distance * gap_in_metres / array.smallest_gap:.2g} m"
    else:
        distance = f"{near.distance:.3g} wavelengths"
    plane = array.space.describe(plane_direction, ".1f")
    spherical = array.space.describe(near.direction, ".1f")
    sign = ", with the other --phase, which mirrors the angle" if near.has_other_sign else ""
    return (
        f"the source at {plane} seems too near for a plane wave: a spherical wave from {spherical}, about "
        f"{distance} from the array's centre, fits much better. Search for its distance too (--distance-span LO HI"
        f"{sign}), or use a smaller part of the array (--channels)."
    )


def edge_warnings(locations: Real, array: Array, grid: Grid) -> Iterator[str]:
    """Yield a warning for each source (a row of `locations`) that lies on the edge of the searched range of angles."""
    flags = "--span or --elevation-span" if array.space.direction_axes == 2 else "--span"
    directions = array.space.of_directions
    for location in _locations_on_edge(locations[:, : directions.axes], grid.of_directions):
        yield (
            f"{directions.describe(location, '.3f')} is on the edge of the span, so the best fit may lie beyond it. "
            f"Widen {flags}, and check the units (--frequency)."
        )


def distance_warnings(estimate: Estimate, bins: Sequence[Observation]) -> Iterator[str]:
    """Yield a warning for each source that is too far to range, or whose distance is at an end of the searched span."""
    space, span = bins[0].array.space, bins[0].grid.distance_span
    assert estimate.distance_limits is not None and span is not None
    for location, (least, most) in zip(estimate.locations, estimate.distance_limits, strict=True):
        source = f"the source at {space.of_directions.describe(location[:-1], '.1f')}"
        if location[-1] < np.inf and np.isclose(location[-1], span).any():
            yield f"{source} is at an end of the distances searched, and may lie beyond it. Widen --distance-span."
        elif most == np.inf:
            limit = f": it is over {space.coordinates[-1].describe(least, '.3g')} away" if least > 0 else ""
            yield f"{source} is too far to range{limit}. A longer array would range it."


def phase_sign_warnings(estimate: Estimate, bins: Sequence[Observation], misfit: Misfit) -> Iterator[str]:
    """Yield a warning if sources seem far away only because the data have the other sign of the phase.

    With the wrong sign, a wave curves away from its source. No distance fits that, so the search ends at the largest.
    """
    span = bins[0].grid.distance_span
    assert span is not None
    is_farthest = estimate.locations[:, -1] >= span[1]
    is_suspect = is_farthest.any() and not fits_well(misfit, len(bins))
    if is_farthest.all() and not is_suspect:
        as_plane_waves = far_field_observation(Observation.of_bins(informative_bins(bins))).bins
        curved = _curved_waves(as_plane_waves, estimate.locations[:, :-1])
        is_suspect = any(near.has_other_sign for _, near in curved)
    if is_suspect:
        yield (
            "the sign of the phase may be wrong, which mirrors the angles and makes a near source seem far away. "
            "Try the other --phase."
        )


def _locations_on_edge(locations: Real, grid: Grid) -> list[Real]:
    """Return those rows of `locations`, one for each source, that lie at an edge of the grid.

    A grid that covers the whole circle has no edge.
    """
    if isinstance(grid, SkyGrid):
        # A direction is on the edge if a quarter of a step to the east, west, north or south leaves the grid.
        small_moves = grid.step / 4 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        stays_inside = grid.holds(SPHERE.moved(locations[:, None], small_moves)).all(axis=1)
        return list(locations[~stays_inside])
    if grid.is_circular:
        return []
    angles = locations[:, 0]
    is_at_start = angles <= grid.low + grid.step / 2
    is_at_end = angles >= grid.high - 1.01 * grid.step  # The last point is a step below `high`; 1% is for rounding.
    return list(locations[is_at_start | is_at_end])
