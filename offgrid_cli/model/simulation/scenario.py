"""A simulated scenario: X = A(θ) S + noise."""

import math
from dataclasses import MISSING, asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.simulation.band import Band
from offgrid_cli.model.simulation.impairments import Impairments, Noise, TrueArray
from offgrid_cli.model.simulation.signals import Sampling, Sources, complex_normal, wishart_root
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.types import Complex, Real


class _Pair(NamedTuple):
    observation: Observation
    doas_deg: Real
    """The truth, in the order of the sources."""


class Trial(_Pair):
    """It unpacks to two, with or without elevations."""

    elevations_deg: Real | None = None

    @classmethod
    def at(cls, observation: Observation, directions: Real) -> "Trial":
        if directions.ndim == 1:
            return cls(observation, directions)
        trial = cls(observation, directions[:, 0])
        trial.elevations_deg = directions[:, 1]
        return trial

    def _replace(self, **changes: Any) -> "Trial":
        elevations = changes.pop("elevations_deg", self.elevations_deg)
        trial = super()._replace(**changes)
        trial.elevations_deg = elevations
        return trial

    @property
    def directions(self) -> Real:
        return self.doas_deg if self.elevations_deg is None else np.column_stack([self.doas_deg, self.elevations_deg])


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
    band: Band | None = None
    """With one, `array` is in the wavelengths of the highest frequency."""

    @property
    def frequencies(self) -> tuple[float | None, ...]:
        return self.band.frequencies if self.band else (None,)

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        """One for each frequency."""
        return self.band.arrays(self.array) if self.band else (self.array,)

    @property
    def gains(self) -> Real:
        """For each frequency and source, the factor on its amplitude."""
        return np.sqrt(self.band.levels) if self.band else np.ones((1, self.num_sources))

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
            **({} if self.sampling == "snapshots" else {"sampling": self.sampling}),
            **({"band": asdict(self.band)} if self.band else {}),
        }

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


class Simulator:
    """Draws any trial of a scenario. A trial's data depend on the seed, the scenario and its number alone."""

    def __init__(self, scenario: Scenario, grid: Grid, seed: int) -> None:
        self._scenario, self._grid = scenario, grid
        self._streams = Streams(digest(seed, scenario.identity))
        sources, impairments = scenario.sources, scenario.impairments
        self._gains = sources.amplitudes / math.sqrt(2) * scenario.gains
        self._bins = list(zip(scenario.arrays, scenario.frequencies, strict=True))
        self._noise_gain = math.sqrt(scenario.noise_power / 2)
        self._colouring = None
        if not scenario.noise.is_white:
            self._colouring = np.linalg.cholesky(scenario.noise.covariance(scenario.array))
        self._redraws_array = impairments.is_random and not impairments.fixed
        self._true_arrays = impairments.draw(scenario.arrays, Streams(digest(seed, "array")).start(0)[0])
        self._still = None
        if not sources.moves and not self._redraws_array:
            self._still = self._responses(self._true_arrays, sources.draw_doas(self._streams.start(0)[0]))

    def _responses(self, arrays: list[TrueArray], doas: Real) -> list[Complex]:
        return [array.steering(doas) * gains for array, gains in zip(arrays, self._gains, strict=True)]

    @cached_property
    def _still_roots(self) -> list[Complex]:
        return list(map(self._root, self._still or ()))

    def _root(self, response: Complex) -> Complex:
        """A square root of half the true covariance. Unlike Cholesky's, it keeps its digits at any SNR."""
        noise = np.eye(len(response)) if self._colouring is None else self._colouring
        parts = np.hstack([response @ self._scenario.sources.mixing, self._noise_gain * noise])
        return np.asarray(np.linalg.qr(parts.conj().T, mode="r")).conj().T

    def draw(self, trial: int) -> Trial:
        scenario = self._scenario
        rng, seed = self._streams.start(trial)
        doas, responses, count = scenario.sources.draw_doas(rng, trial), self._still, scenario.snapshots
        if responses is None:
            arrays = scenario.impairments.draw(scenario.arrays, rng) if self._redraws_array else self._true_arrays
            responses = self._responses(arrays, doas)
        bins = []
        for place, (array, frequency) in enumerate(self._bins):
            if scenario.sampling == "covariance":
                root = self._still_roots[place] if self._still else self._root(responses[place])
                root, snapshots = root @ wishart_root(rng, array.size, count), None
            else:
                root = snapshots = self._snapshots(responses[place], rng)
            covariance = root @ root.conj().T / count
            bins.append(Observation(covariance, count, len(doas), array, self._grid, snapshots, seed, (), frequency))
        return Trial.at(Observation.of_bins(bins), doas)

    def _snapshots(self, response: Complex, rng: np.random.Generator) -> Complex:
        count = self._scenario.snapshots
        snapshots = response @ self._scenario.sources.draw_waveforms(rng, count)
        noise = complex_normal(rng, len(response), count)
        noise = noise if self._colouring is None else self._colouring @ noise
        parts = noise.view(float)  # a complex product would cost twice as much
        parts *= self._noise_gain
        snapshots += noise
        return snapshots
