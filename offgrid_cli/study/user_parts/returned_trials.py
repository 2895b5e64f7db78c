"""Checking what a user's simulator returns, and making a trial of it.

The trial is built anew from copies of the returned numbers. So nothing else that the simulator put into its result,
such as a seed or a grid made from the truth, can reach a method. Nor does it matter if the simulator reuses a buffer.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.observation import Observation, all_finite
from offgrid_cli.model.private_arrays import private_array
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.model.spaces.grid import ROUNDING, Grid
from offgrid_cli.model.trials import Trial
from offgrid_cli.recordings.table import describe_shape
from offgrid_cli.types import Complex, Real

WHOLE_NUMBER = (int, np.integer)
WHOLE_TRIAL = "og.Trial(og.observe(snapshots, K, array), doas_deg)"


class WrongResultError(Exception):
    """The simulator's result cannot be a trial. The message is written to follow the word "returned"."""


class ReturnedTrials:
    """Makes trials of the results of a simulator that starts from this scenario. All of them get the config's grid."""

    def __init__(self, scenario: Scenario, grid: Grid) -> None:
        self._scenario = scenario
        self._grid = grid
        self._arrays = [array.interned() for array in scenario.arrays]
        self._frequencies = scenario.frequencies
        self._space = scenario.array.space
        self._limits = [(low - ROUNDING, high + ROUNDING) for low, high in grid.spans]
        if grid.distance_span:  # A source may be too far to range.
            self._limits[-1] = (self._limits[-1][0], np.inf)
        if grid.is_circular:  # Any finite azimuth will do.
            self._limits[0] = (-sys.float_info.max, sys.float_info.max)

    def as_trial(self, result: Any, locations: Real, seed: int) -> Trial:
        """Return the trial that `result` stands for, or raise a WrongResultError.

        `locations` is the truth that the config drew, which stays if the result is only snapshots. `seed` is that of
        the estimators.
        """
        if not isinstance(result, Trial):
            return Trial.at(self._from_snapshots(result, len(locations), seed), locations)
        truth = self._checked_truth(result)
        return Trial.at(self._from_observation(result.observation, len(truth), seed), truth)

    def _from_snapshots(self, result: Any, num_sources: int, seed: int) -> Observation:
        """Return the observation of snapshots that were taken by the config's own array."""
        snapshots = _finite_copy(result, "snapshots")
        shape = (self._scenario.array.size, self._scenario.snapshots)
        expected = (len(self._arrays), *shape) if self._scenario.band else shape
        if snapshots.shape != expected:
            advice = f"To change the array or the number of snapshots, return {WHOLE_TRIAL}."
            if snapshots.shape == expected[::-1]:
                advice = "Transpose them."
            raise WrongResultError(
                f"snapshots that are {describe_shape(snapshots.shape)}, and not {describe_shape(expected)}. {advice}"
            )
        if not self._scenario.band:
            return self._bin(snapshots, None, num_sources, self._arrays[0], seed, None)
        by_frequency = zip(snapshots, self._arrays, self._frequencies, strict=True)
        return Observation.of_bins(
            [self._bin(data, None, num_sources, array, seed, hz) for data, array, hz in by_frequency]
        )

    def _from_observation(self, observation: Any, num_scored: int, seed: int) -> Observation:
        """Return a checked copy of the observation in a returned `Trial`, whose truth has `num_scored` sources."""
        if not isinstance(observation, Observation):
            raise WrongResultError(f"a Trial of a {type(observation).__name__}. Write {WHOLE_TRIAL}.")
        count = observation.num_sources
        if not isinstance(count, WHOLE_NUMBER) or count < num_scored:
            raise WrongResultError(
                f"{num_scored} true angles, and an observation of {count} source(s). Give `observe` the number of "
                "sources that the methods are to look for, which is at least the number of angles."
            )
        given_bins = observation.bins
        if len(given_bins) != len(self._arrays):
            raise WrongResultError(
                f"{len(given_bins)} frequency bin(s), where the config has {len(self._arrays)}. Join an observation "
                "for each of `scene.frequencies` with `og.Observation.of_bins`."
            )
        if self._scenario.band:
            self._check_arrays_follow_frequencies(given_bins)
        bins = []
        for given, nominal, frequency in zip(given_bins, self._arrays, self._frequencies, strict=True):
            array = self._checked_array(given.array, nominal)
            covariance = _finite_copy(given.covariance, "a covariance")
            snapshots = None if given.snapshots is None else _finite_copy(given.snapshots, "snapshots")
            _check_shapes(covariance, snapshots, array.size, given.num_snapshots)
            if snapshots is None:
                if self._scenario.quantizer:
                    raise WrongResultError("no snapshots, so the `quantizer` has nothing to work on. Remove it.")
                length = int(given.num_snapshots)
                bins.append(Observation(covariance, length, int(count), array, self._grid, None, seed, (), frequency))
            else:
                bins.append(self._bin(snapshots, covariance, int(count), array, seed, frequency))
        return Observation.of_bins(bins)

    def _check_arrays_follow_frequencies(self, bins: Sequence[Observation]) -> None:
        """Raise a WrongResultError if the lowest and the highest bin have the same positions in wavelengths."""
        if len(bins) > 1 and np.array_equal(bins[0].array.positions, bins[-1].array.positions):
            raise WrongResultError(
                "the same array at all frequencies, but positions are in wavelengths. Give each bin its own, as "
                "`scene.arrays` has them."
            )

    def _bin(
        self, snapshots: Complex, covariance: Complex | None, count: int, array: Array, seed: int, hz: float | None
    ) -> Observation:
        """Return the observation of one frequency, after any quantiser. A missing covariance is computed."""
        length = snapshots.shape[1]
        if self._scenario.quantizer:
            snapshots, covariance = self._scenario.quantizer.apply(snapshots), None
        if covariance is None:
            covariance = snapshots @ snapshots.conj().T / length
        return Observation(covariance, length, count, array, self._grid, snapshots, seed, (), hz)

    def _checked_array(self, array: Any, nominal: Array) -> Array:
        """Return a private copy of a returned array, which must see the same kind of directions as the config's."""
        if array == nominal:
            return nominal
        if not isinstance(array, Array) or array.space != self._space:
            if self._space.kind == "near field":
                raise WrongResultError("an array without the config's near field. Use `scene.array.with_positions`.")
            raise WrongResultError(
                f"an array that does not see directions {self._space.where}, as the config's does. Give `observe` an "
                "`og.Array` whose positions have as many coordinates as those of `scene.array`."
            )
        if type(array) is not Array and not array.overrides_steering:
            array = array.with_positions(array.positions)
        return private_array(array, self._grid)

    def _checked_truth(self, trial: Trial) -> Real:
        """Return a copy of a returned trial's true locations, with a row for each source. They must be on the grid."""
        try:
            truth = np.array(trial.doas_deg, dtype=float, ndmin=1)
            if truth.ndim == 1:
                truth = truth[:, None]
            for further in (trial.elevations_deg, trial.distances, trial.other_coordinates):
                if further is not None:
                    truth = np.column_stack([truth, np.array(further, dtype=float)])
        except (TypeError, ValueError):
            raise WrongResultError("a truth that is not a list of angles. Give them in degrees.") from None
        if truth.ndim != 2 or truth.shape[1] != self._space.axes or len(truth) == 0:
            names = " and ".join(coordinate.name for coordinate in self._space.coordinates)
            raise WrongResultError(
                f"a truth that is {describe_shape(truth.shape)}. Give the {names} of at least one source, with a row "
                "for each."
            )
        for location in truth.tolist():
            for axis, (low, high) in enumerate(self._limits):
                if not low <= location[axis] <= high:  # also if it is NaN
                    raise WrongResultError(
                        f"a source at {self._space.describe(np.array(location))}, where no method looks. Keep it "
                        "within the grid, or widen `grid.span`."
                    )
        return truth


def _finite_copy(values: Any, name: str) -> Complex:
    """Return a complex copy of some returned data, or raise a WrongResultError. `name` says what they should be."""
    try:
        if values is None or isinstance(values, tuple):
            raise TypeError
        copy = np.array(values, dtype=complex, order="C")
    except (TypeError, ValueError):
        raise WrongResultError(
            f"{'nothing' if values is None else 'a ' + type(values).__name__}, and not {name}. Return the M × T "
            f"snapshots, or {WHOLE_TRIAL}."
        ) from None
    if not all_finite(copy):
        raise WrongResultError(f"{name} with a NaN or an infinity. Look for a division by zero.")
    return copy


def _check_shapes(covariance: Complex, snapshots: Complex | None, size: int, num_snapshots: Any) -> None:
    """Raise a WrongResultError unless an observation's data fit its `size` channels and its number of snapshots."""
    has_count = isinstance(num_snapshots, WHOLE_NUMBER) and num_snapshots >= 1
    snapshots_fit = snapshots is None or snapshots.shape == (size, num_snapshots)
    if not (has_count and snapshots_fit and covariance.shape == (size, size)):
        raise WrongResultError(
            f"an observation whose data do not fit its {size} sensors and {num_snapshots} snapshots. Make it with "
            "`og.observe`."
        )
