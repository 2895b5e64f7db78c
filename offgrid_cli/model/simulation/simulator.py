"""Simulation as a source of trials: X = A(θ) S + noise."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.model.observation import LazyObservation, Observation, Setting
from offgrid_cli.model.simulation.impairments import TrueArray
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.model.simulation.scenario_bounds import scenario_bounds
from offgrid_cli.model.simulation.signals import Sources, complex_normal, wishart_root
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.model.spaces.grid import Grid
from offgrid_cli.model.threshold import prior_variance
from offgrid_cli.model.trials import Bounds, Trial, TrialSource
from offgrid_cli.types import Complex, Real


class Simulation(TrialSource):
    """The trials of a scenario. A trial's data depend on the seed, the scenario and the trial's number alone."""

    def __init__(self, scenario: Scenario, grid: Grid, seed: int) -> None:
        """Record what is known about a scenario's trials in advance. No data are drawn yet."""
        self.scenario, self._seed = scenario, seed
        sources = scenario.sources
        self.setting = Setting(scenario.array, grid, sources.count, scenario.snapshots, scenario.frequencies)
        self.has_snapshots = scenario.sampling == "snapshots"
        self.count_varies = sources.fewest is not None
        self.bound_caveat = scenario.bound_caveat
        self.matched_assumptions = scenario.matched_assumptions
        self.bounds_are_slow = sources.moves
        if sources.range and scenario.array.space.direction_axes == 1:
            counts = range(sources.fewest or sources.count, sources.count + 1)
            variances = [prior_variance(count, sources.range[1] - sources.range[0]) for count in counts]
            self.guess_deg = math.sqrt(sum(variances) / len(variances))

    @property
    def identity(self) -> dict[str, Any]:
        """Plain data that identify these trials: the scenario, with any response and quantiser of its own."""
        scenario = self.scenario
        identity = scenario.identity | scenario.array.response_identity
        if scenario.quantizer:
            identity["quantizer"] = scenario.quantizer.model_dump()
        return identity

    @cached_property
    def sampler(self) -> "Sampler":
        """The object that draws the trials. It is built at the first use."""
        # `interned` gives the one shared object for this array, which the methods' caches recognise fastest.
        scenario = replace(self.scenario, array=self.scenario.array.interned())
        return Sampler(scenario, self.setting.grid, self._seed)

    def draw(self, trial: int) -> Trial:
        """Simulate the trial with this number, and return its data and its true locations."""
        return self.sampler.draw(trial)

    def bounds(self, trials: int) -> Bounds:
        """Compute the theoretical bounds on the error, such as the Cramér-Rao bound, for the first `trials` trials."""
        return scenario_bounds(self.scenario, self.setting.grid, self._seed, trials)

    def for_worker(self, trials: range) -> "Simulation":
        """Return a fresh copy of this simulation to send to a worker. The copy can draw any trial.

        The copy has drawn nothing yet, so it is small, and shares no random generator with this simulation.
        """
        return Simulation(self.scenario, self.setting.grid, self._seed)


class TrialParts(NamedTuple):
    """One simulated trial before its signal and its noise are added."""

    locations: Real
    signals: list[Complex]
    """M × T for each frequency."""
    noises: list[Complex]
    rng: np.random.Generator
    """The trial's generator, from which further numbers may be drawn until the next trial starts."""
    estimators_seed: int


class Sampler:
    """Draws the trials of a scenario, after computing once all that is the same in each.

    Random samples are drawn with a power of 2 (see `complex_normal`), so the gains here are divided by √2.
    """

    def __init__(self, scenario: Scenario, grid: Grid, seed: int) -> None:
        """Compute in advance all that is the same in every trial of the scenario.

        The gains are divided by √2, because the random samples are drawn with a power of 2. If neither the sources nor
        the array's faults change between trials, the steering vectors are computed here too.
        """
        self._scenario, self._grid = scenario, grid
        self._streams = Streams(scenario.stream_name(seed))
        sources, impairments = scenario.sources, scenario.impairments
        self._source_gains = self._gains_of(sources)
        self._noise_gain = math.sqrt(scenario.noise_power / 2)
        self._bins = list(zip(scenario.arrays, scenario.frequencies, strict=True))
        self._is_lazy = not scenario.band and LazyObservation.suits(scenario.array.size, scenario.snapshots)
        self._noise_colouring = None
        if not scenario.noise.is_white:
            self._noise_colouring = np.linalg.cholesky(scenario.noise.covariance(scenario.array))

        self._redraws_array = impairments.is_random and not impairments.fixed
        # Fixed faults depend on the seed alone, so they do not change with the SNR or the sources.
        array_rng, _ = Streams(digest(seed, "array")).start(0)
        self._true_arrays = impairments.draw(scenario.arrays, array_rng)
        self._fixed_responses: list[Complex] | None = None
        if not sources.moves and not self._redraws_array:
            rng, _ = self._streams.start(0)
            self._fixed_responses = self._responses(self._true_arrays, sources, sources.draw_locations(rng))

    def draw(self, trial: int) -> Trial:
        """Simulate one trial: the sources' locations, any faults of the array, and then the data at each frequency.

        With `sampling: covariance`, the sample covariance is drawn directly from its Wishart distribution, and the
        trial has no snapshots.
        """
        scenario, num_snapshots = self._scenario, self._scenario.snapshots
        rng, estimators_seed = self._streams.start(trial)
        sources, locations, responses = self._draw_sources(rng, trial)
        bins = []
        for index, (array, frequency) in enumerate(self._bins):
            root: Complex  # a matrix B with B Bᴴ = X Xᴴ, for the snapshots X
            snapshots: Complex | None
            if scenario.sampling == "covariance":
                true_root = (
                    self._fixed_roots[index] if self._fixed_responses else self._true_root(sources, responses[index])
                )
                root, snapshots = true_root @ wishart_root(rng, array.size, num_snapshots), None
            else:
                snapshots = responses[index] @ sources.draw_waveforms(rng, num_snapshots)
                snapshots += self._draw_noise(rng)
                if scenario.quantizer:
                    snapshots = scenario.quantizer.apply(snapshots)
                if self._is_lazy:
                    lazy = LazyObservation.of(snapshots, len(locations), array, self._grid, estimators_seed)
                    return Trial.at(lazy, locations)
                root = snapshots
            covariance = root @ root.conj().T / num_snapshots
            observation = Observation(
                covariance, num_snapshots, len(locations), array, self._grid, snapshots, estimators_seed, (), frequency
            )
            bins.append(observation)
        return Trial.at(Observation.of_bins(bins), locations)

    def draw_parts(self, trial: int) -> TrialParts:
        """Simulate the same trial as `draw` does, but keep its signal and its noise apart."""
        rng, estimators_seed = self._streams.start(trial)
        sources, locations, responses = self._draw_sources(rng, trial)
        signals: list[Complex] = []
        noises = []
        for response in responses:
            signals.append(response @ sources.draw_waveforms(rng, self._scenario.snapshots))
            noises.append(self._draw_noise(rng))
        return TrialParts(locations, signals, noises, rng, estimators_seed)

    def _draw_sources(self, rng: np.random.Generator, trial: int) -> tuple[Sources, Real, list[Complex]]:
        """Draw one trial's sources and their locations. Return them with the true array's `_responses` to them."""
        scenario = self._scenario
        sources = scenario.sources.draw_count_and_powers(rng)
        locations = sources.draw_locations(rng, trial)
        if self._fixed_responses is not None:
            return sources, locations, self._fixed_responses
        arrays = scenario.impairments.draw(scenario.arrays, rng) if self._redraws_array else self._true_arrays
        return sources, locations, self._responses(arrays, sources, locations)

    def _gains_of(self, sources: Sources) -> Complex:
        """Return the complex gain on each source's waveform, as frequencies × sources."""
        return np.asarray(sources.amplitudes / math.sqrt(2) * self._scenario.gains[:, : sources.count])

    def _responses(self, arrays: list[TrueArray], sources: Sources, locations: Real) -> list[Complex]:
        """Return, for each frequency, the true steering vectors times the sources' gains."""
        source_gains = self._source_gains if sources is self._scenario.sources else self._gains_of(sources)
        return [array.steering(locations) * gains for array, gains in zip(arrays, source_gains, strict=True)]

    @cached_property
    def _fixed_roots(self) -> list[Complex]:
        """A square root of half the true covariance at each frequency, if the sources and the array never change."""
        return [self._true_root(self._scenario.sources, response) for response in self._fixed_responses or ()]

    def _true_root(self, sources: Sources, response: Complex) -> Complex:
        """Return a matrix B such that B Bᴴ is half the true covariance of the data at one frequency.

        `response` is the steering vectors times the sources' gains. The half is because B will multiply random samples
        that have a power of 2. B comes from a QR decomposition, which is accurate at any SNR, unlike a Cholesky factor
        of the covariance.
        """
        noise = np.eye(len(response)) if self._noise_colouring is None else self._noise_colouring
        parts = np.hstack([response @ sources.mixing, self._noise_gain * noise])
        return np.asarray(np.linalg.qr(parts.conj().T, mode="r")).conj().T

    def _draw_noise(self, rng: np.random.Generator) -> Complex:
        """Draw the M × T noise of one frequency."""
        scenario = self._scenario
        noise = complex_normal(rng, scenario.array.size, scenario.snapshots)
        if self._noise_colouring is not None:
            noise = self._noise_colouring @ noise
        # This scales `noise` in place, through a real view of it. A complex product would cost twice as much.
        real_and_imaginary = noise.view(float)
        real_and_imaginary *= self._noise_gain
        if scenario.noise.distribution != "gaussian":
            noise *= scenario.noise.draw_factors(rng, scenario.snapshots)
        return noise
