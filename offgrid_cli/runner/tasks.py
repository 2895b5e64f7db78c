"""The work that a worker does: some trials of one point by some methods, or a point's bounds."""

import gc
import math
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from offgrid_cli.errors import RunError
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.external.tracebacks import describe_error
from offgrid_cli.methods.pipeline import Pipeline
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.trials import Bounds, TrialSource
from offgrid_cli.runner.answers import Answer, as_outcomes
from offgrid_cli.runner.faults import is_infrastructure_error, timeout_message
from offgrid_cli.runner.heartbeat import Heartbeat, Solve
from offgrid_cli.scoring.outcomes import Outcomes
from offgrid_cli.study.config import RecordConfig
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.types import UNCONVERGED, Status
from offgrid_cli.version import __version__

# Each method takes a batch of trials in turn, so that its code stays in the processor's cache. A batch has about this
# many complex numbers (400 kB), so that the data stay there too.
BATCH_SAMPLES = 25_000
NO_SNAPSHOTS_HINT = "With `sampling: covariance`, `observation.snapshots` is empty."

_warmed_up: dict[str, object] = {}  # by a method's label: the options and the setting that it last ran with


class WorkerContext(NamedTuple):
    """What a worker's process has from its supervisor."""

    heartbeat: Heartbeat
    number: int = 0
    scratch: Path | None = None


@dataclass(frozen=True)
class BoundsTask:
    source: TrialSource
    trials: int

    def run(self, context: WorkerContext) -> Bounds:
        with _one_blas_thread():
            return self.source.bounds(self.trials)


@dataclass(frozen=True)
class Task:
    """Draw a range of trials, and solve each with each method."""

    source: TrialSource
    record: RecordConfig
    methods: tuple[MethodSpec, ...]
    trials: range
    timeout: float | None = None
    failures: Mapping[Solve, str] = field(default_factory=dict)
    """Solves that are known to hang or to kill their process, and are not tried again."""
    version: str = __version__

    def run(self, context: WorkerContext) -> tuple[list[Outcomes], float]:
        """Return each method's outcomes, and the seconds that the trials took without any compiling."""
        if self.version != __version__:
            raise RunError(f"a worker has offgrid {__version__}, not {self.version}. Install the same version on all.")
        try:
            return self._run(context)
        except MemoryError as error:
            raise _infrastructure_error("a worker", error) from None

    def _run(self, context: WorkerContext) -> tuple[list[Outcomes], float]:
        pipelines = [spec.build() for spec in self.methods]
        if context.scratch:
            for spec in self.methods:
                spec.definition.prepare_worker(context.scratch)
        with _without_warnings():
            first = self.source.draw(self.trials[0]).observation
            _warm_up(list(zip(self.methods, pipelines, strict=True)), first, context.number)
        batch_size = _batch_size(first)

        answers: list[list[Answer]] = [[] for _ in pipelines]
        truths = []
        began = time.perf_counter()
        with _one_blas_thread():
            for start in range(0, len(self.trials), batch_size):
                with _without_warnings():
                    batch = {number: self.source.draw(number) for number in self.trials[start : start + batch_size]}
                truths += [trial.locations for trial in batch.values()]
                observations = {number: trial.observation for number, trial in batch.items()}
                for index, pipeline in enumerate(pipelines):
                    answers[index] += self._solve_batch(pipeline, index, observations, context.heartbeat)
        with _without_warnings():
            truth = np.array(truths)
            outcomes = [as_outcomes(self.trials, truth, answered, self.source.setting) for answered in answers]
        return outcomes, time.perf_counter() - began

    def _solve_batch(
        self, pipeline: Pipeline, index: int, observations: dict[int, Observation], heartbeat: Heartbeat
    ) -> list[Answer]:
        """Solve some trials with the method that has this index. A user's code may show its own warnings."""
        exact = pipeline.exact_version()
        answers = []
        with _without_warnings() if self.methods[index].is_built_in else np.errstate(all="ignore"):
            pipeline.method.prefetch(observations)
            for trial, observation in observations.items():
                answer = self._solve(pipeline, index, trial, observation, heartbeat)
                if exact and answer.estimate.status in UNCONVERGED:
                    answer = answer._replace(optimum=exact(observation).locations)
                answers.append(answer)
        return answers

    def _solve(
        self, pipeline: Pipeline, index: int, trial: int, observation: Observation, heartbeat: Heartbeat
    ) -> Answer:
        """Run one method on one trial, and time it. An error in the method, or a timeout, makes a failed estimate."""
        if self.failures and (message := self.failures.get(Solve(index, trial))):
            return Answer(Estimate.failure(message))
        spec = self.methods[index]
        wants_spectrum, wants_trace = trial < self.record.spectra, trial < self.record.traces

        heartbeat.begin(index, trial)
        cpu_start, start = time.process_time(), time.perf_counter()
        try:
            estimate = pipeline(observation, spectrum=wants_spectrum, trace=wants_trace)
        except (Exception, SystemExit) as error:
            if is_infrastructure_error(error, built_in=spec.is_built_in):
                heartbeat.end()
                raise _infrastructure_error(f"`{spec.label}`", error) from None
            estimate = Estimate.failure(describe_error(error))
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        if self.timeout and heartbeat.overdue_solve(self.timeout):  # The supervisor looks only now and then.
            heartbeat.end()
            return Answer(Estimate.failure(timeout_message(self.timeout)))
        heartbeat.end()

        if not wants_spectrum:
            estimate.spectrum = None
        if not wants_trace:
            estimate.trace = ()
        if not pipeline.method.capabilities.is_timed:
            return Answer(estimate, math.nan, math.nan)
        if not self.source.has_snapshots and not spec.is_built_in and estimate.status is Status.FAILED:
            estimate.message = f"{estimate.message}. {NO_SNAPSHOTS_HINT}"
        return Answer(estimate, seconds, cpu_seconds)


Work = Task | BoundsTask


def _batch_size(observation: Observation) -> int:
    """Return how many trials like this one make a batch."""
    samples = sum((bin_.covariance if bin_.snapshots is None else bin_.snapshots).size for bin_ in observation.bins)
    return max(BATCH_SAMPLES // samples, 1)


def _infrastructure_error(who: str, error: BaseException) -> RunError:
    """Make the error that stops a run when the machine, and not a method, is at fault."""
    advice = "Use fewer --jobs, or a larger machine" if isinstance(error, MemoryError) else "Make room, or repair it"
    return RunError(f"{who} met {describe_error(error)}. That is the machine's fault, and is not scored. {advice}.")


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Silence all warnings. A user's function in the same process may have turned them into errors."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def _one_blas_thread() -> Any:
    """Return a context with one BLAS thread. More would compete with the other workers, and change the last digits."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(num_modules: int) -> ThreadpoolController:
    """Find the BLAS libraries. That is slow, so it is done again only after an import, which may have loaded one."""
    return ThreadpoolController()


def forget_warm_ups() -> None:
    """Have every method warmed up again before its next solve, because the caches that it filled were emptied."""
    _warmed_up.clear()


def _warm_up(methods: list[tuple[MethodSpec, Pipeline]], observation: Observation, worker: int) -> None:
    """Let the built-in methods compile their kernels and build their dictionaries, outside the timer.

    A user's code is left out, as no timeout would stop it here. Every other worker goes through the methods backwards,
    so that each finds in the cache what another has compiled. No lock is taken, so no worker waits for another.
    """
    for spec, pipeline in reversed(methods) if worker % 2 else methods:
        state = (spec.name, spec.changed, observation.setting)
        if not spec.is_built_in or _warmed_up.get(spec.label) == state:
            continue
        with suppress(Exception), _one_blas_thread():  # The trial itself will report any error.
            pipeline.warm_up(observation)
        if spec.label not in _warmed_up:
            gc.freeze()  # Numba leaves a million objects, which every full collection would go through again.
        _warmed_up[spec.label] = state
