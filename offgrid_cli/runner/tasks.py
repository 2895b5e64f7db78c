"""The work that a worker does: some trials of one point by some methods, or a point's bounds."""

import gc
import math
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from offgrid_cli.errors import RunError
from offgrid_cli.methods.base import AnyMethod, Estimate
from offgrid_cli.methods.external.python_function import describe_error
from offgrid_cli.model.directions import Space
from offgrid_cli.model.grid import Grid
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.simulation.expectations import Expectations, expectations_of
from offgrid_cli.model.simulation.scenario import Scenario, Simulator, Trial
from offgrid_cli.runner.faults import is_infrastructure_error, timeout_message
from offgrid_cli.runner.heartbeat import Heartbeat, Solve
from offgrid_cli.scoring.matching import match
from offgrid_cli.scoring.outcomes import CODES, Outcomes
from offgrid_cli.study.config import RecordConfig
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.study.replay import Excerpt
from offgrid_cli.types import UNCONVERGED, Real
from offgrid_cli.version import __version__

BATCH_SAMPLES = 25_000

NO_ANGLES = np.empty(0)

_warm: dict[str, object] = {}  # the setting that each method last ran on


class Answer(NamedTuple):
    estimate: Estimate
    seconds: float = math.nan
    cpu_seconds: float = math.nan
    optimum: Real = NO_ANGLES


class WorkerContext(NamedTuple):
    """What a worker's process has from its supervisor."""

    heartbeat: Heartbeat
    number: int = 0
    scratch: Path | None = None


@dataclass(frozen=True)
class BoundsTask:
    scenario: Scenario
    grid: Grid
    seed: int
    trials: int

    def run(self, context: WorkerContext) -> Expectations:
        with _one_thread():
            return expectations_of(self.scenario, self.grid, self.seed, self.trials)


@dataclass(frozen=True)
class Task:
    source: Scenario | Excerpt
    grid: Grid
    seed: int
    record: RecordConfig
    methods: tuple[MethodSpec, ...]
    trials: range
    timeout: float | None = None
    failures: Mapping[Solve, str] = field(default_factory=dict)
    """Solves that are known to hang or to kill their process, and are not tried again."""
    version: str = __version__

    @property
    def space(self) -> Space:
        return self.source.array.space

    def run(self, context: WorkerContext) -> tuple[list[Outcomes], float]:
        """Each method's outcomes, and the seconds that the trials took."""
        if self.version != __version__:
            raise RunError(f"a worker has offgrid {__version__}, not {self.version}. Install the same version on all.")
        try:
            return self._run(context)
        except MemoryError as error:
            raise _machines_fault("a worker", error) from None

    def _run(self, context: WorkerContext) -> tuple[list[Outcomes], float]:
        source, methods = self.source, [spec.build() for spec in self.methods]
        draw = source.draw if isinstance(source, Excerpt) else self._simulator(source).draw
        for spec in self.methods:
            if spec.function and context.scratch:
                spec.function.prepare(context.scratch)
        with _own_settings():
            first = draw(self.trials[0]).observation
            _warm_up(list(zip(self.methods, methods, strict=True)), first, context.number)
        # Each method takes a batch of trials in turn: its code stays in the cache, and the batch's data too.
        batch = max(
            BATCH_SAMPLES
            // sum((one.covariance if one.snapshots is None else one.snapshots).size for one in first.bins),
            1,
        )
        answers: list[list[Answer]] = [[] for _ in methods]
        truths, began = [], time.perf_counter()
        with _one_thread():
            for offset in range(0, len(self.trials), batch):
                with _own_settings():
                    drawn = {trial: draw(trial) for trial in self.trials[offset : offset + batch]}
                truths += [trial.directions for trial in drawn.values()]
                for place, method in enumerate(methods):
                    with np.errstate(all="ignore") if self.methods[place].function else _own_settings():
                        answers[place] += self._solve(method, place, drawn, context.heartbeat)
        with _own_settings():
            return [_pack(self, np.array(truths), answered) for answered in answers], time.perf_counter() - began

    def _simulator(self, scenario: Scenario) -> Simulator:
        """With the array that the methods' caches already hold, which they then know at a glance."""
        return Simulator(replace(scenario, array=scenario.array.interned()), self.grid, self.seed)

    def _solve(self, method: AnyMethod, place: int, drawn: dict[int, Trial], heartbeat: Heartbeat) -> Iterator[Answer]:
        spec, record, exact = self.methods[place], self.record, method.exactly()
        if spec.function:
            method.expect({trial: one.observation for trial, one in drawn.items()})
        for trial, (observation, _) in drawn.items():
            if self.failures and (message := self.failures.get(Solve(place, trial))):
                yield Answer(Estimate.failure(message))
                continue
            method.wants_spectrum = trial < record.spectra
            heartbeat.begin(place, trial)
            cpu_start, start = time.process_time(), time.perf_counter()
            try:
                estimate = method(observation, trial < record.traces)
            except (Exception, SystemExit) as error:
                if is_infrastructure_error(error, built_in=not spec.function):
                    heartbeat.end()
                    raise _machines_fault(f"`{spec.label}`", error) from None
                estimate = Estimate.failure(describe_error(error))
            seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
            if self.timeout and heartbeat.overdue_solve(self.timeout):  # the supervisor only looks now and then
                estimate, seconds, cpu_seconds = Estimate.failure(timeout_message(self.timeout)), math.nan, math.nan
            heartbeat.end()
            if not method.is_timed:
                seconds = cpu_seconds = math.nan
            if not method.wants_spectrum:
                estimate.spectrum = None
            short = estimate.status in UNCONVERGED
            yield Answer(
                estimate, seconds, cpu_seconds, exact(observation).directions if exact and short else NO_ANGLES
            )


Work = Task | BoundsTask


def _machines_fault(who: str, error: BaseException) -> RunError:
    mend = "Use fewer --jobs, or a larger machine" if isinstance(error, MemoryError) else "Make room, or mend it"
    return RunError(f"{who} met {describe_error(error)}. That is the machine's fault, and is not scored. {mend}.")


@contextmanager
def _own_settings() -> Iterator[None]:
    """A user's function in the same process may have turned warnings into errors."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def _one_thread() -> Any:
    """BLAS threads would fight the other workers, and their number would change the last digits."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the BLAS libraries is slow, so it is done again only after an import may have loaded one."""
    return ThreadpoolController()


def _warm_up(methods: list[tuple[MethodSpec, AnyMethod]], observation: Observation, worker: int) -> None:
    """Compile, and build the dictionaries, outside the timer.

    Every other worker goes through the methods backwards, so that each finds in the cache what another has
    compiled. No lock is taken: nobody waits for anyone.
    """
    for spec, method in methods[:: -1 if worker % 2 else 1]:
        state = (spec.name, spec.changed, observation.setting)
        if spec.function or _warm.get(spec.label) == state:
            continue
        with suppress(Exception), _one_thread():  # the trial itself will report
            method.warm_up(observation)
        if spec.label not in _warm:
            gc.freeze()  # Numba leaves a million objects, which every full collection would walk again
        _warm[spec.label] = state


def _pack(task: Task, truth: Real, answered: list[Answer]) -> Outcomes:
    estimates, seconds, cpu_seconds, optima = zip(*answered, strict=True)
    numbered = list(zip(task.trials, estimates, strict=True))
    spectra = [np.append(trial, one.spectrum) for trial, one in numbered if one.spectrum is not None]
    traces = [
        _trace_rows(trial, one, truth[trial - task.trials[0]], task.space) for trial, one in numbered if one.trace
    ]
    return Outcomes(
        trial=np.arange(task.trials.start, task.trials.stop),
        truth=truth,
        estimate=match([one.directions for one in estimates], truth, task.space),
        optimum=match(optima, truth, task.space),
        found=np.array([len(one.doas_deg) for one in estimates], np.int32),
        counted=np.array([-1 if one.counted is None else one.counted for one in estimates], np.int32),
        status=np.array([CODES[one.status] for one in estimates], np.int8),
        iterations=np.array([-1 if one.iterations is None else one.iterations for one in estimates], np.int64),
        objective=np.array([math.nan if one.objective is None else one.objective for one in estimates]),
        gap=np.array([math.nan if one.gap is None else one.gap for one in estimates]),
        seconds=np.array(seconds),
        cpu_seconds=np.array(cpu_seconds),
        spectra=np.array(spectra).reshape(-1, task.grid.size + 1),
        traces=np.concatenate([*traces, np.empty((0, 5))]),
        messages={trial: one.message for trial, one in numbered if one.message},
    )


def _trace_rows(trial: int, estimate: Estimate, truth: Real, space: Space) -> Real:
    """The error is the paper's ‖θ̂ − θ‖ / ‖θ‖, or plain ‖θ̂ − θ‖ for one source at 0°."""
    truths = np.tile(truth, (len(estimate.trace), 1))
    errors = space.distance(match([point.doas_deg for point in estimate.trace], truths, space), truths)
    relative = np.linalg.norm(errors, axis=1) / (np.linalg.norm(truth) or 1)
    return np.array([(trial, *point[:3], error) for point, error in zip(estimate.trace, relative, strict=True)])
