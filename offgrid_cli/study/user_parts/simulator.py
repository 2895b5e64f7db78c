"""Trials from the user's own simulator, which starts from the trial that the config would give."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from offgrid_cli.errors import InputError, ModelError, warn
from offgrid_cli.model.arrays import Array
from offgrid_cli.model.simulation.scene import Scene
from offgrid_cli.model.simulation.simulator import Simulation, TrialParts
from offgrid_cli.model.trials import Bounds, Trial, TrialSource
from offgrid_cli.study.user_parts.conventions import Mistake, find_mistake
from offgrid_cli.study.user_parts.function import error_with_traceback
from offgrid_cli.study.user_parts.octave_simulator import OctaveSimulator
from offgrid_cli.study.user_parts.returned_trials import ReturnedTrials, WrongResultError

NOMINAL_CAVEAT = "for the data before the simulator changes them"


# Data that merely fit poorly are not warned of, because a simulator may add a strong interferer on purpose.
ADVICE_ON_MISTAKES: dict[Mistake | None, str] = {
    "sign": "It fits the other sign of the phase. A sensor must respond with exp(−j 2π d sin θ / λ).",
    "radians": "It fits the angles as radians. Give them in degrees.",
}


class Simulator(Protocol):
    """A user's `simulate(scene, rng)` with its options, in Python or in Octave."""

    @property
    def identity(self) -> list[Any]:
        """Plain data that change whenever the function's code or its options do."""

    def __call__(self, scene: Scene, rng: np.random.Generator, /) -> Any:
        """Return the snapshots for this scene, or a whole `Trial`."""


class UserSimulation(TrialSource):
    """The trials of a scenario, each changed by the user's simulator.

    With `keeps_bounds`, the scenario's own bounds are given. Otherwise there are none, as they may not hold.
    """

    setting_varies = True
    count_varies = True

    def __init__(self, simulation: Simulation, simulator: Simulator, keeps_bounds: bool) -> None:
        self._simulation = simulation
        self._simulator = simulator
        self._keeps_bounds = keeps_bounds
        self.setting = simulation.setting
        if keeps_bounds:
            self.bound_caveat = " and ".join(filter(None, [NOMINAL_CAVEAT, simulation.bound_caveat]))
            self.bounds_are_slow = simulation.bounds_are_slow

    def adopt_first_trial(self, is_new_simulator: bool) -> None:
        """Draw trial 0, and take its array and sizes as the `setting` against which the methods are checked.

        A simulator that is new, or has new options, is also tested: the trial must be the same when it is drawn again,
        and its data should fit its truth.
        """
        first = self.draw(0)
        self.setting = first.observation.setting
        self.has_snapshots = first.observation.snapshots is not None
        if not is_new_simulator:
            return
        if advice := ADVICE_ON_MISTAKES.get(find_mistake([first])):
            warn(f"the simulator's first trial does not fit its true angles. {advice}")
        if not _are_equal(first, self.draw(0)):
            raise ModelError(
                "the simulator gave other data when it was called again for the same trial, so no run could be "
                "repeated. Draw all random numbers from its argument `rng`, and keep nothing from one call to the next."
            )

    @property
    def identity(self) -> dict[str, Any]:
        """Plain data that identify these trials: the scenario, and the simulator's code and options."""
        return self._simulation.identity | {"simulator": self._simulator.identity}

    @cached_property
    def _scene_arrays(self) -> tuple[Array, ...]:
        """The array at each frequency. They are copies, so that nothing written to them can reach a method."""
        return tuple(array.with_positions(array.positions) for array in self._simulation.scenario.arrays)

    @cached_property
    def _returned(self) -> ReturnedTrials:
        """The object that checks the simulator's results, and turns them into trials."""
        return ReturnedTrials(self._simulation.scenario, self._simulation.setting.grid)

    def draw(self, trial: int) -> Trial:
        """Simulate the config's own trial, pass it to the user's simulator, and return what that makes of it."""
        parts = self._simulation.sampler.draw_parts(trial)
        try:
            result = self._simulator(self._scene(parts, trial), parts.rng)
        except (MemoryError, ModelError):
            raise
        except InputError as error:  # as from `observe`, whose message says all that is needed
            raise ModelError(f"the simulator failed in trial {trial}: {error}") from None
        except (Exception, SystemExit) as error:
            raise error_with_traceback(f"the simulator failed in trial {trial}", error) from None
        try:
            return self._returned.as_trial(result, parts.locations, parts.estimators_seed)
        except WrongResultError as error:
            raise ModelError(f"in trial {trial}, the simulator returned {error}") from None

    def _scene(self, parts: TrialParts, trial: int) -> Scene:
        """Return the argument of the user's simulator."""
        scenario = self._simulation.scenario
        if scenario.band:
            frequencies, signal, noise = np.array(scenario.frequencies), np.array(parts.signals), np.array(parts.noises)
        else:
            frequencies, signal, noise = None, parts.signals[0], parts.noises[0]
        locations = parts.locations
        return Scene(
            array=self._scene_arrays[-1],
            arrays=self._scene_arrays,
            doas_deg=locations[:, 0].copy(),
            elevations_deg=locations[:, 1].copy() if scenario.array.space.direction_axes == 2 else None,
            distances=scenario.array.space.split(locations.copy()).distances,
            num_snapshots=scenario.snapshots,
            noise_power=scenario.noise_power,
            frequencies=frequencies,
            trial=trial,
            signal=signal,
            noise=noise,
            snapshots=signal + noise,
        )

    def bounds(self, trials: int) -> Bounds:
        """Return the bounds of the config's own model if the config asks for them, and otherwise none.

        None of them matches the user's model, so `matched` is left out.
        """
        if not self._keeps_bounds:
            return Bounds()
        nominal = self._simulation.bounds(trials)
        others = {name: value for name, value in nominal.rmse_deg.items() if name != "matched"}
        return replace(nominal, rmse_deg=others, matched_per_trial_deg=[])

    def prepare_worker(self, scratch: Path) -> None:
        """Tell a simulator that runs in Octave where to put its copy of the user's files."""
        if isinstance(self._simulator, OctaveSimulator):
            self._simulator.scratch = scratch

    def for_worker(self, trials: range) -> "UserSimulation":
        """Return a fresh copy, which has drawn nothing yet and so is small. It has the config's own `setting`."""
        return UserSimulation(self._simulation.for_worker(trials), self._simulator, self._keeps_bounds)


def _are_equal(first: Trial, second: Trial) -> bool:
    """Return whether two trials have the same truth and the same covariances."""
    pairs = zip(first.observation.bins, second.observation.bins, strict=True)
    have_same_data = all(np.array_equal(one.covariance, other.covariance) for one, other in pairs)
    return have_same_data and np.array_equal(first.locations, second.locations)
