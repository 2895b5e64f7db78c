"""What an estimator is given: the data and the array it may assume, and never the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.types import Complex

SHARED_BY_BINS = ("num_sources", "num_snapshots", "grid", "seed")


class Setting(NamedTuple):
    """What is known of the observations before there are any."""

    array: Array
    grid: Grid
    num_sources: int
    num_snapshots: int
    frequencies: tuple[float | None, ...] = (None,)
    """In Hz, where they are known."""


def phases_of(values: Complex) -> Complex:
    return np.asarray(values * (1 / np.sqrt(values.real**2 + values.imag**2 + 1e-300)))


@dataclass
class Observation:
    covariance: Complex
    """The M × M sample covariance, X Xᴴ / T."""
    num_snapshots: int
    num_sources: int
    array: Array
    """The nominal array, free of any impairment."""
    grid: Grid
    snapshots: Complex | None = None
    """X, M × T, where it was kept."""
    seed: int = 0
    """Seeds `rng`. It is unrelated to the stream that made the data."""
    band: tuple["Observation", ...] = ()
    """With several frequencies, each one's observation, the lowest first. The other fields are the highest's."""
    frequency: float | None = None
    """In Hz, for a bin of a band."""
    phase_covariance: Complex | None = None
    """That of the snapshots at unit magnitude, where a method needs it and they were not kept."""

    @classmethod
    def of_bins(cls, bins: Sequence["Observation"]) -> "Observation":
        return bins[0] if len(bins) == 1 else replace(bins[-1], band=tuple(bins))

    @property
    def bins(self) -> tuple["Observation", ...]:
        """An observation for each frequency. What they all share is as this one has it, also after a change."""
        if not self.band:
            return (self,)
        top = self.band[-1]
        changed = {name: getattr(self, name) for name in SHARED_BY_BINS if getattr(self, name) != getattr(top, name)}
        return tuple(replace(one, **changed) for one in self.band) if changed else self.band

    @classmethod
    def from_snapshots(
        cls, snapshots: Complex, num_sources: int, array: Array, grid: Grid | None = None, seed: int = 0
    ) -> "Observation":
        count = snapshots.shape[1]
        covariance = snapshots @ snapshots.conj().T / count
        return cls(covariance, count, num_sources, array, grid or Grid.over(array), snapshots, seed)

    @cached_property
    def rng(self) -> np.random.Generator:
        """For estimators that draw random numbers: the same stream whenever this trial is run."""
        return np.random.default_rng(self.seed)

    @property
    def setting(self) -> Setting:
        frequencies = tuple(one.frequency for one in self.bins)
        return Setting(self.array, self.grid, self.num_sources, self.num_snapshots, frequencies)

    def copy(self) -> "Observation":
        """An observation that shares nothing with this one, and can be written to without harm."""
        if self.band:
            return Observation.of_bins([one.copy() for one in self.bins])
        snapshots = None if self.snapshots is None else self.snapshots.copy()
        array, grid = self.array.copy(), replace(self.grid)
        return Observation(
            self.covariance.copy(), self.num_snapshots, self.num_sources, array, grid, snapshots, self.seed,
            frequency=self.frequency,
        )  # fmt: skip
