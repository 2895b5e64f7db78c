"""What an estimator is given: the data and the array that it may assume, but never the truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Complex

SENSORS_PER_SNAPSHOT_OF_THIN_DATA = 2  # From here on, a product with X and Xᴴ is no slower than one with X Xᴴ.
# Above this many sensors, the covariance of thin simulated data is formed only when it is read. Forming it then takes
# longer than drawing the trial does.
MOST_SENSORS_OF_EAGER_COVARIANCE = 256
ROUNDING_OF_COVARIANCE = 1e-13  # as a share of its trace

# The fields of an observation that are the same at every frequency of a band.
SHARED_BY_BINS = ("num_sources", "num_snapshots", "grid", "seed")


class Setting(NamedTuple):
    """What is known of the observations before there are any data. It decides whether a method applies to them."""

    array: Array
    grid: Grid
    num_sources: int
    num_snapshots: int
    frequencies: tuple[float | None, ...] = (None,)
    """The frequency of each bin in Hz, or None where it is not known."""


def phases_of(values: Complex) -> Complex:
    """Return each complex value divided by its magnitude, so that only its phase is left. A zero stays zero."""
    return np.asarray(values * (1 / np.sqrt(values.real**2 + values.imag**2 + 1e-300)))


def sample_covariance(snapshots: Complex) -> Complex:
    """Return X Xᴴ / T for the M × T snapshots X."""
    return np.asarray(snapshots @ snapshots.conj().T / snapshots.shape[1])


def is_covariance_of(snapshots: Complex, covariance: Complex, tolerance: float) -> bool:
    """Return whether `covariance` is still that of `snapshots`. A caller may have replaced it, as by whitening.

    Both are applied to one vector that has no pattern, and the results must agree to `tolerance` times the trace.
    """
    probe = np.exp(1j * np.arange(len(covariance)) ** 2)
    difference = snapshots @ (probe.conj() @ snapshots).conj() / snapshots.shape[1] - covariance @ probe
    return bool(np.abs(difference).max() < tolerance * covariance.trace().real)


def all_finite(values: Complex) -> bool:
    """Return whether no value is NaN or infinite. Their energy shows that several times faster, unless it overflows."""
    return math.isfinite(np.vdot(values, values).real) or bool(np.isfinite(values).all())


@dataclass
class Observation:
    """The data of one trial or recording, with all that an estimator may know about them.

    Wideband data have an observation for each frequency, which is called a bin. `bins` lists them.

    Attributes
    ----------
    covariance
        The M × M sample covariance X Xᴴ / T, for M sensors.
    num_snapshots
        T, the number of snapshots.
    num_sources
        K, the number of sources to look for.
    array
        The nominal array, free of any impairment.
    grid
        The candidate directions.
    snapshots
        The M × T data X, or None if they were not kept.
    seed
        The seed of `rng`. It is unrelated to the random numbers that made the data.
    band
        With several frequencies, the observation of each, the lowest first. The other fields are then those of the
        highest frequency.
    frequency
        In Hz, for a bin of a band.
    phase_covariance
        The covariance of the snapshots after each value is scaled to a magnitude of 1. It is given only if a method
        needs it and the snapshots were not kept.
    """

    covariance: Complex
    num_snapshots: int
    num_sources: int
    array: Array
    grid: Grid
    snapshots: Complex | None = None
    seed: int = 0
    band: tuple["Observation", ...] = ()
    frequency: float | None = None
    phase_covariance: Complex | None = None

    has_formed_covariance = True  # See `LazyObservation`.

    @classmethod
    def from_snapshots(
        cls, snapshots: Complex, num_sources: int, array: Array, grid: Grid | None = None, seed: int = 0
    ) -> "Observation":
        """Make an observation from M × T complex snapshots. Without a `grid`, it gets the array's default one."""
        num_snapshots = snapshots.shape[1]
        if grid is None:
            grid = Grid.over(array)
        return cls(sample_covariance(snapshots), num_snapshots, num_sources, array, grid, snapshots, seed)

    @classmethod
    def of_bins(cls, bins: Sequence["Observation"]) -> "Observation":
        """Join the observations of several frequencies, the lowest first, into one wideband observation.

        The result lists them all in `band`, and its other fields are those of the highest frequency. A single
        observation is returned unchanged.
        """
        if len(bins) == 1:
            return bins[0]
        return replace(bins[-1], band=tuple(bins))

    @property
    def bins(self) -> tuple["Observation", ...]:
        """An observation for each frequency, the lowest first. Narrowband data have only this observation itself.

        A caller may have changed a field that all frequencies share, such as `num_sources`, on this wideband
        observation. The returned observations then have the new value too.
        """
        if not self.band:
            return (self,)
        highest = self.band[-1]
        changes = {}
        for name in SHARED_BY_BINS:
            value = getattr(self, name)
            if value != getattr(highest, name):
                changes[name] = value
        if not changes:
            return self.band
        return tuple(replace(bin_, **changes) for bin_ in self.band)

    def thin_snapshots(self) -> Complex | None:
        """Return the snapshots if they are far fewer than the sensors, and the covariance is theirs; or else None.

        A method then saves time and memory by working with X / √T, an M × T square root of the covariance.
        """
        snapshots = self.snapshots
        if snapshots is None or len(snapshots) < SENSORS_PER_SNAPSHOT_OF_THIN_DATA * snapshots.shape[1]:
            return None
        if self.has_formed_covariance and not is_covariance_of(snapshots, self.covariance, ROUNDING_OF_COVARIANCE):
            return None
        return np.asarray(snapshots, complex)

    def form_covariance(self) -> None:
        """Form the covariance now, if that has been put off."""
        _ = self.covariance

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator for estimators that draw random numbers. It gives the same ones whenever this trial is run."""
        return np.random.default_rng(self.seed)

    @property
    def setting(self) -> Setting:
        """The array, the grid, the sizes and the frequencies, without the data."""
        frequencies = tuple(bin_.frequency for bin_ in self.bins)
        return Setting(self.array, self.grid, self.num_sources, self.num_snapshots, frequencies)

    def copy(self) -> "Observation":
        """Return an observation that shares no data with this one, so that it can be written to without harm."""
        if self.band:
            return Observation.of_bins([bin_.copy() for bin_ in self.bins])
        return Observation(
            covariance=self.covariance.copy(),
            num_snapshots=self.num_snapshots,
            num_sources=self.num_sources,
            array=self.array.copy(),
            grid=replace(self.grid),
            snapshots=None if self.snapshots is None else self.snapshots.copy(),
            seed=self.seed,
            frequency=self.frequency,
        )


class LazyObservation(Observation):
    """A narrowband observation whose covariance is formed when it is first read."""

    @classmethod
    def of(cls, snapshots: Complex, num_sources: int, array: Array, grid: Grid, seed: int) -> "LazyObservation":
        """Make an observation of M × T snapshots, without forming their covariance."""
        observation = cls(np.empty((0, 0), complex), snapshots.shape[1], num_sources, array, grid, snapshots, seed)
        del observation.covariance
        observation.has_formed_covariance = False
        return observation

    @staticmethod
    def suits(num_sensors: int, num_snapshots: int) -> bool:
        """Return whether a covariance of this size is worth putting off."""
        is_large = num_sensors > MOST_SENSORS_OF_EAGER_COVARIANCE
        return is_large and num_sensors >= SENSORS_PER_SNAPSHOT_OF_THIN_DATA * num_snapshots

    @cached_property
    def covariance(self) -> Complex:  # type: ignore[override]
        """The M × M sample covariance."""
        assert self.snapshots is not None
        self.has_formed_covariance = True
        return sample_covariance(self.snapshots)
