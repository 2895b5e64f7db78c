"""A simulated scenario: X = A(θ) S + noise."""

import math
from dataclasses import MISSING, dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.bounds import BOUNDS
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.impairments import Impairments, Noise
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.signals import Sampling, Sources, complex_normal, wishart_root
from offgrid_cli.model.streams import Streams, digest
from offgrid_cli.types import Complex, Real

BOUND_DRAWS = 500  # of moving sources' angles, over which a bound is averaged


class Trial(NamedTuple):
    observation: Observation
    doas_deg: Real
    """The truth, in the order of the sources."""


@dataclass(frozen=True)
class Scenario:
    array: Array
    sources: Sources
    snapshots: int
    snr_db: float
    """A source of power 1 over a sensor's mean noise power."""
    impairments: Impairments = field(default_factory=Impairments)
    noise: Noise = field(default_factory=Noise)
    sampling: Sampling = "snapshots"

    bins = 1

    @property
    def num_sources(self) -> int:
        return self.sources.count

    @property
    def noise_power(self) -> float:
        return float(10 ** (-self.snr_db / 10))

    @property
    def identity(self) -> dict[str, Any]:
        """The values that name this scenario's random stream.

        Defaults are left out, so that a release which adds a key does not change anyone's data.
        """
        sources = {
            item.name: getattr(self.sources, item.name)
            for item in fields(Sources)
            if item.default is MISSING or getattr(self.sources, item.name) != item.default
        }
        return {
            "positions": self.array.positions.round(12).tolist(),
            "sources": sources,
            "snapshots": self.snapshots,
            "snr_db": float(self.snr_db),
            "impairments": self.impairments.model_dump(exclude_defaults=True),
            "noise": self.noise.model_dump(exclude_defaults=True),
        } | ({} if self.sampling == "snapshots" else {"sampling": self.sampling})

    @property
    def bound_caveat(self) -> str:
        """What the bounds assume that this scenario does not give them; empty if they cover it."""
        assumed = {
            "a calibrated array": self.impairments.is_random or self.impairments.coupling > 0,
            "white noise": not self.noise.is_white,
            "Gaussian sources": self.sources.waveform != "gaussian",
        }
        missing = [name for name, differs in assumed.items() if differs]
        return "for " + " and ".join(missing) if missing else ""

    def bounds(self, seed: int = 0, trials: int = BOUND_DRAWS) -> dict[str, float]:
        """Each bound that exists here, as an RMSE in degrees. Moving sources are those of the first trials."""
        streams = Streams(digest(seed, self.identity))
        draws = range(min(trials, BOUND_DRAWS) if self.sources.moves else 1)
        angles = [self.sources.draw_doas(streams.start(trial)[0]) for trial in draws]
        found, covariance = {}, self.sources.covariance
        for name, bound in BOUNDS.items():
            if name == "uncorrelated" and self.sources.correlation and self.sources.count > 1:
                continue
            matrices = [bound(self.array, doas, covariance, self.noise_power, self.snapshots) for doas in angles]
            variances = [np.diag(matrix).mean() for matrix in matrices if matrix is not None]
            if len(variances) == len(matrices):
                found[name] = math.sqrt(np.mean(variances))
        return found


class Simulator:
    """Draws any trial of a scenario. A trial's data depend on the seed, the scenario and its number alone."""

    def __init__(self, scenario: Scenario, grid: Grid, seed: int) -> None:
        self._scenario, self._grid = scenario, grid
        self._streams = Streams(digest(seed, scenario.identity))
        sources, impairments = scenario.sources, scenario.impairments
        self._gains = sources.amplitudes / math.sqrt(2)
        self._noise_gain = math.sqrt(scenario.noise_power / 2)
        self._colouring = None
        if not scenario.noise.is_white:
            self._colouring = np.linalg.cholesky(scenario.noise.covariance(scenario.array))
        self._redraws_array = impairments.is_random and not impairments.fixed
        self._true_array = impairments.draw(scenario.array, Streams(digest(seed, "array")).start(0)[0])
        self._still = None
        if not sources.moves and not self._redraws_array:
            self._still = self._true_array.steering(np.array(sources.doas)) * self._gains

    @cached_property
    def _still_root(self) -> Complex:
        assert self._still is not None
        return self._root(self._still)

    def _root(self, response: Complex) -> Complex:
        """A square root of half the true covariance. Unlike Cholesky's, it keeps its digits at any SNR."""
        noise = np.eye(len(response)) if self._colouring is None else self._colouring
        parts = np.hstack([response @ self._scenario.sources.mixing, self._noise_gain * noise])
        return np.asarray(np.linalg.qr(parts.conj().T, mode="r")).conj().T

    def draw(self, trial: int) -> Trial:
        scenario = self._scenario
        array, sources, count = scenario.array, scenario.sources, scenario.snapshots
        rng, seed = self._streams.start(trial)
        doas, response = sources.draw_doas(rng), self._still
        if response is None:
            true_array = scenario.impairments.draw(array, rng) if self._redraws_array else self._true_array
            response = true_array.steering(doas) * self._gains
        if scenario.sampling == "covariance":
            root = (self._still_root if response is self._still else self._root(response)) @ wishart_root(
                rng, array.size, count
            )
            return Trial(
                Observation(root @ root.conj().T / count, count, len(doas), array, self._grid, seed=seed), doas
            )
        snapshots = response @ sources.draw_waveforms(rng, count)
        noise = complex_normal(rng, array.size, count)
        noise = noise if self._colouring is None else self._colouring @ noise
        parts = noise.view(float)  # a complex product would cost twice as much
        parts *= self._noise_gain
        snapshots += noise
        return Trial(Observation.from_snapshots(snapshots, len(doas), array, self._grid, seed), doas)
