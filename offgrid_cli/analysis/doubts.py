"""Reasons not to believe an answer, each with its likely causes and what to try."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.wideband.bin_weights import bin_weights, informative_bins
from offgrid_cli.model.ambiguity import describe_band_ambiguity
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.curvature import fit_distance
from offgrid_cli.model.misfit import Misfit, misfit_at
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.sky_ambiguity import near_the_horizon
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.spaces.sky_grid import SkyGrid
from offgrid_cli.model.spaces.sphere import SPHERE
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.types import Real

# For one frequency, and for a band: a room's echoes and a window's leakage leave much more, and mislead less.
MOST_UNMATCHED = (0.03, 0.15)
MOST_LEFT_OVER = (0.05, 0.3)
ABSURD_DEG = 4.0
# A source seems near if a spherical wave explains much of what its plane wave leaves. Random phase errors on M sensors
# let it explain about 6.6 / M of that once in a hundred times, and never quite all of it. In a band, most of what is
# left is echoes, which differ from bin to bin and are harder to explain by chance.
CHANCE_CURVATURE, NEARLY_ALL = (6.6, 3.3), 0.95


def misfit_of(bins: Sequence[Observation], directions: Real, independent: float) -> Misfit:
    """Over the frequencies, by their say. An array's faults are much the same at each, and do not average out."""
    weights, parts = bin_weights(bins), [misfit_at(one, directions, independent) for one in bins]
    unmatched, left_over = (float(np.average([part[n] for part in parts], weights=weights)) for n in (0, 1))
    variances = np.median([part.variances for part, weight in zip(parts, weights, strict=True) if weight > 0.5], axis=0)
    return Misfit(unmatched, left_over, variances, np.sum([part.evidence for part in parts], axis=0))


def fits(misfit: Misfit, bins: int) -> bool:
    return misfit.unmatched <= MOST_UNMATCHED[bins > 1] and misfit.left_over <= MOST_LEFT_OVER[bins > 1]


def doubts(
    recording: Recording, bins: Sequence[Observation], directions: Real, errors: Real, misfit: Misfit
) -> Iterator[str]:
    several, grid, array = len(bins) > 1, bins[0].grid, bins[-1].array
    layout = (
        "I and Q in blocks (--iq-layout), " * recording.pairs_are_open
        + "a wrong --raw or --num-channels, " * bool(recording.layout.raw)
    )
    if misfit.unmatched > MOST_UNMATCHED[several]:
        yield (
            f"poor fit: {misfit.unmatched:.0%} of a strong signal matches no plane wave from the angles found. Likely "
            f"causes: {layout}channels that differ in phase or gain (--calibration), their order or positions "
            "(--channels, --positions), the units (--frequency), or echoes and more sources (--sources)."
        )
    if misfit.left_over > MOST_LEFT_OVER[several]:
        yield (
            f"poor fit: a further signal with {misfit.left_over:.0%} of the strongest one's power is left out. Likely "
            f"causes: {layout}more sources (--sources), a DC offset (--mean remove), or a noisy channel (--channels)."
        )
    yield from on_an_edge(directions, array, grid)
    chance = len(bins) / 2 + math.sqrt(2 * len(bins)) * several + math.log(array.size) + 2 * array.space.axes
    for direction, error, evidence in zip(directions, errors, misfit.evidence, strict=True):
        source = f"the source at {array.space.describe(direction, '.1f')}"
        if evidence < chance:
            yield f"{source} is no stronger than noise can seem. Try fewer --sources, or more data."
        elif near_the_horizon(array, direction):
            yield f"{source} is on the flat array's horizon, where the angle from its plane can hardly be told."
        elif not error < ABSURD_DEG:
            size = f"a standard error of {error:.2g}°" if math.isfinite(error) else "no standard error"
            yield (
                f"{source} has {size}: the array can hardly tell its direction. Check the units "
                "(--frequency), or try fewer --sources."
            )


def aliased_signal(bins: Sequence[Observation], bandwidth: float) -> Iterator[str]:
    """A band that is unambiguous as a whole does not help a signal that fills only a sliver of it."""
    arrays, grid = [one.array for one in informative_bins(bins)], bins[0].grid
    ambiguity = describe_band_ambiguity(arrays[-1], grid, 1 - arrays[0].smallest_gap / arrays[-1].smallest_gap)
    if ambiguity and not describe_band_ambiguity(bins[-1].array, grid, bandwidth):
        yield f"the signal fills only a narrow part of the band, and there {ambiguity}. Narrow --span."


def near_sources(
    bins: Sequence[Observation], estimate: Estimate, powers: Real, misfit: Misfit, gap_in_metres: float | None
) -> Iterator[str]:
    """Where plane waves fit poorly, whether a spherical wave fits well. The gap is the array's smallest."""
    directions = estimate.locations
    if estimate.counted and estimate.counted > 1:  # One near source may have been counted as several far ones.
        strongest = directions[[powers.argmax()]]
        alone = misfit_of(bins, strongest, 1)
        if alone.left_over <= MOST_LEFT_OVER[len(bins) > 1]:
            directions, misfit = strongest, alone
    if misfit.unmatched <= MOST_UNMATCHED[len(bins) > 1]:
        return
    bins = informative_bins(bins)
    array = bins[-1].array
    share = min(CHANCE_CURVATURE[len(bins) > 1] / array.size, NEARLY_ALL) / len(directions)
    for source, direction in enumerate(directions):
        near = fit_distance(bins, directions, source)
        if near.plane_loss - near.spherical_loss > share * near.plane_loss:
            if gap_in_metres:
                distance = f"{near.distance * gap_in_metres / array.smallest_gap:.2g} m"
            else:
                distance = f"{near.distance:.3g} wavelengths"
            plane, spherical = (array.space.describe(one, ".1f") for one in (direction, near.direction))
            yield (
                f"the source at {plane} seems too near for a plane wave: a spherical wave from {spherical}, about "
                f"{distance} from the array's centre, fits much better. Use a smaller part of the array (--channels)."
            )


def on_an_edge(directions: Real, array: Array, grid: Grid) -> Iterator[str]:
    for direction in _edge_directions(directions, grid):
        yield (
            f"{array.space.describe(direction, '.3f')} is on the edge of the span, so the best fit may lie beyond it. "
            f"Widen --span{' or --elevation-span' * (array.space.axes - 1)}, and check the units (--frequency)."
        )


def _edge_directions(directions: Real, grid: Grid) -> list[Real]:
    if isinstance(grid, SkyGrid):
        around = SPHERE.moved(directions[:, None], grid.step / 4 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]))
        return list(directions[~grid.holds(around).all(axis=1)])
    near = (directions <= grid.low + grid.step / 2) | (directions >= grid.high - 1.01 * grid.step)  # the last point
    return [] if grid.is_circular else list(directions[near[:, 0]])
