"""Which imperfections `sparse-ml` may fit, the tests for them, and how they are described to users."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import repeat
from statistics import median_low
from typing import NamedTuple

import numpy as np

from offgrid_cli.methods.estimate import FittedModel
from offgrid_cli.methods.likelihood.fault_fits import Candidates, Explanation
from offgrid_cli.methods.likelihood.options import ArrayModel, NoiseModel
from offgrid_cli.methods.likelihood.search_space import locations_of
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, is_covariance_of
from offgrid_cli.model.simulation.impairments import coupling_pattern
from offgrid_cli.solvers.imperfect.faults import (
    COUPLING,
    GAINS,
    NOISE_CORRELATION,
    NOISE_POWERS,
    NUM_KINDS,
    PHASES,
    POSITIONS,
    USUAL_SPREADS,
    VALUES_PER_SENSOR,
    Layout,
)
from offgrid_cli.solvers.imperfect.impulses import excess_kurtosis, excess_variance_outside, reweight
from offgrid_cli.solvers.imperfect.screening import screen
from offgrid_cli.solvers.likelihood.samples import LOADING, scaled_samples
from offgrid_cli.solvers.likelihood.search import SearchResult
from offgrid_cli.solvers.likelihood.significance import CROWDED, cost_is_too_high, source_parameters
from offgrid_cli.types import Complex

KINDS_OF_NOISE_MODEL = {
    "auto": (NOISE_POWERS, NOISE_CORRELATION),
    "white": (),
    "nonuniform": (NOISE_POWERS,),
    "correlated": (NOISE_CORRELATION,),
    "impulsive": (),
}
KINDS_OF_ARRAY_MODEL = {
    "auto": (GAINS, PHASES, COUPLING),
    "exact": (),
    "gain-phase": (GAINS, PHASES),
    "coupling": (COUPLING,),
}
KINDS_THAT_NEED_POSITIONS = (NOISE_CORRELATION, COUPLING)

TYPICAL_NOISE_CORRELATION = 0.3  # The test for correlated noise looks for this one, and sees others almost as well.
# The threshold of the tests on up to 8 sensors, in standard deviations. A false alarm costs only time, but that time
# grows as M³, so the threshold rises with each doubling of M.
DEVIATIONS = 3.1
DEVIATIONS_PER_DOUBLING = 0.4

MOST_SENSORS_FOR_AUTO = 256  # A fit of the faults takes about three seconds there, and its time grows as M³.
SAME_COVARIANCE = 1e-5  # of the trace; recordings are added up in single precision
ONE_BIT_SNAPSHOTS = 16  # on two sensors, enough to see that all the values have one size
LEAST_NOISE_DIMENSIONS = 2  # outside the sources' span, to judge a snapshot by that part alone

NO_SNAPSHOTS = np.empty((0, 0, 0), complex)
PLAIN_MODEL = FittedModel()


class Sample(NamedTuple):
    """The data of all frequencies."""

    covariances: Complex  # F × M × M
    num_snapshots: float  # T, or fewer if the snapshots have unequal weights
    snapshots: Complex  # F × M × T, or `NO_SNAPSHOTS`


@lru_cache(maxsize=16)
def candidates_for(arrays: tuple[Array, ...], noise_model: NoiseModel, array_model: ArrayModel) -> Candidates:
    """Return the faults that these options allow. `arrays` has the array at each frequency."""
    highest, size = arrays[-1], arrays[-1].size
    spreads, required = np.zeros(NUM_KINDS), np.zeros(NUM_KINDS, np.int64)
    for name, kinds in (
        (noise_model, KINDS_OF_NOISE_MODEL[noise_model]),
        (array_model, KINDS_OF_ARRAY_MODEL[array_model]),
    ):
        for kind in kinds:
            is_too_slow = name == "auto" and size > MOST_SENSORS_FOR_AUTO
            if not is_too_slow and not (highest.combines_sensors and kind in KINDS_THAT_NEED_POSITIONS):
                spreads[kind], required[kind] = USUAL_SPREADS[kind], name != "auto"

    if size > MOST_SENSORS_FOR_AUTO and not spreads.any():  # Nothing will be tested that needs these large matrices.
        return Candidates(
            Layout(np.empty((0, 0)), NO_SNAPSHOTS, np.empty((0, 0), complex)), spreads, required, False, False
        )
    if highest.combines_sensors:  # A channel has no position.
        gaps, patterns = np.full((size, size), np.inf), np.zeros((len(arrays), size, size), complex)
    else:
        gaps, patterns = highest.distances / highest.smallest_gap, np.array([coupling_pattern(one) for one in arrays])
    neighbours = (TYPICAL_NOISE_CORRELATION**gaps * (1 - np.eye(size))).astype(complex)
    return Candidates(Layout(gaps, patterns, neighbours), spreads, required, bool(spreads.any()), bool(required.any()))


def look_for_faults(sample: Sample, layout: Layout, plain: SearchResult) -> tuple[bool, bool]:
    """Return whether the data's covariance rejects the `plain` fit, and whether the snapshots seem to have impulses."""
    covariances, num_snapshots, snapshots = sample
    bins, count, size = plain.steering.shape
    deviations = _threshold(size)
    is_imperfect = is_impulsive = False
    if count < size and count < num_snapshots:
        is_imperfect, is_impulsive = screen(
            covariances,
            plain.steering,
            snapshots,
            num_snapshots,
            layout.coupling_patterns,
            layout.neighbours,
            deviations,
        )

    # Many sources leave little outside their span, so the whole covariance is tested as well.
    is_crowded = count > CROWDED * size
    if not (is_imperfect or is_impulsive or is_crowded):
        return False, False
    if is_crowded and not is_imperfect:
        samples, scales, _ = scaled_samples(covariances, count)
        scaled_cost = bins * plain.cost - size * sum(map(math.log, scales.tolist()))
        parameters = bins * source_parameters(count, plain.is_correlated) + plain.directions.size
        is_imperfect = cost_is_too_high(samples, num_snapshots, scaled_cost, parameters, deviations)
    # The quick test for impulses is weak if the noise is not white, or has few dimensions. Those fits are slow anyway.
    if (is_imperfect or is_crowded) and not is_impulsive and len(snapshots) > 0 and num_snapshots > size:
        is_impulsive = sum(map(excess_kurtosis, snapshots, covariances)) > deviations * math.sqrt(bins)

    if (is_imperfect or is_impulsive) and _has_one_bit(snapshots):
        return False, False
    return is_imperfect, is_impulsive and is_covariance_of(snapshots[0], covariances[0], SAME_COVARIANCE)


def look_for_impulses(observation: Observation, snapshots: Complex, plain: SearchResult) -> bool:
    """Return whether the F × M × T snapshots of a large array seem to have impulses, without using its covariance."""
    bins, count, size = plain.steering.shape
    if len(snapshots) == 0 or count >= min(size, snapshots.shape[2]):
        return False
    excess = sum(map(excess_variance_outside, snapshots, plain.steering))
    if not excess > _threshold(size) * math.sqrt(bins) or _has_one_bit(snapshots):
        return False
    return is_covariance_of(snapshots[-1], observation.covariance, SAME_COVARIANCE)


def _threshold(size: int) -> float:
    """Return the threshold of the tests on so many sensors, in standard deviations."""
    return DEVIATIONS if size <= 8 else DEVIATIONS + DEVIATIONS_PER_DOUBLING * math.log2(size / 8)


def _has_one_bit(snapshots: Complex) -> bool:
    """Return whether the snapshots keep only signs. Their distortion looks like faults, and fitting those does harm."""
    if len(snapshots) == 0:
        return False
    return len({abs(value.real) for value in snapshots[0, :2, :ONE_BIT_SNAPSHOTS].ravel().tolist()}) == 1


def stacked_covariances(bins: Sequence[Observation]) -> Complex:
    """Return the sample covariances of all frequencies, as F × M × M."""
    if len(bins) == 1:
        return bins[0].covariance[None]  # spares a copy
    return np.array([narrowband.covariance for narrowband in bins])


def without_impulses(snapshots: Complex, fit: SearchResult | None) -> tuple[Sample, float]:
    """Weight the F × M × T snapshots against impulses. Also return the degrees of freedom of the noise.

    A snapshot is judged by what the sources of `fit` leave of it, or without a fit by its whole energy.
    """
    bins, size, _ = snapshots.shape
    steering = np.empty((bins, 0, size), complex) if fit is None else fit.steering
    ridge = np.zeros(steering.shape[1])
    if fit is not None and len(ridge) > size - LEAST_NOISE_DIMENSIONS:
        powers = np.maximum(fit.powers, LOADING * fit.powers.sum())
        ridge = powers[-1] / powers[:-1]
    covariances, num_snapshots, freedoms = zip(*map(reweight, snapshots, steering, repeat(ridge)), strict=True)
    return Sample(np.array(covariances), sum(num_snapshots) / bins, NO_SNAPSHOTS), median_low(freedoms)


def stacked_snapshots(bins: Sequence[Observation]) -> Complex:
    """Return the snapshots of all frequencies as F × M × T, or `NO_SNAPSHOTS` if they were not kept."""
    if bins[0].snapshots is None:
        return NO_SNAPSHOTS
    if len(bins) == 1:
        return np.ascontiguousarray(bins[0].snapshots, complex)[None]
    return np.array([narrowband.snapshots for narrowband in bins], complex)


def describe(found: Explanation, observation: Observation) -> FittedModel:
    """Return a fitted model in the form that users see."""
    if found.faults is None:
        return FittedModel(steering_error=found.steering_error)
    is_fitted = (found.faults.spreads > 0).tolist()
    gain_errors, phases, log_noise_powers, *offsets = found.faults.values[:-3].reshape(VALUES_PER_SENSOR, -1)
    correlation, *coupling = found.faults.values[-3:].tolist()
    gains = position_errors = noise_powers = noise_direction = None
    if is_fitted[GAINS] or is_fitted[PHASES]:
        gains = (1 + gain_errors) * np.exp(1j * phases)
    if is_fitted[POSITIONS]:
        positions = observation.array.positions
        position_errors = np.transpose(offsets[: positions[0].size]).reshape(positions.shape)
    if is_fitted[NOISE_POWERS]:
        noise_powers = np.exp(log_noise_powers)
        noise_powers *= len(noise_powers) / noise_powers.sum()
    if found.noise_direction is not None:
        noise_direction = locations_of(found.noise_direction[None], observation.array, observation.grid)[0]
        noise_direction = noise_direction[: observation.array.space.direction_axes]
    return FittedModel(
        gains=gains,
        coupling=complex(*coupling) if is_fitted[COUPLING] else None,
        position_errors=position_errors,
        noise_powers=noise_powers,
        noise_correlation=correlation if is_fitted[NOISE_CORRELATION] else None,
        noise_direction_deg=noise_direction,
    )
