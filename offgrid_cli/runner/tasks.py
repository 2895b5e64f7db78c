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

from offgrid_cli.compiled import loaded_kernels
from offgrid_cli.errors import ModelError, RunError
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.external.tracebacks import describe_error
from offgrid_cli.methods.pipeline import Pipeline
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.trials import Bounds, TrialSource
from offgrid_cli.runner.answers import Answer, as_outcomes
from offgrid_cli.runner.faults import is_infrastructure_error, timeout_message
from offgrid_cli.runner.heartbeat import Heartbeat, Solve
from offgrid_cli.scoring.outcomes import Outcomes, padded_to_most_sources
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
    """Compute the bounds on the RMSE at one point of the sweep, which has this many `trials`."""

    source: TrialSource
    trials: int

    def run(self, context: WorkerContext) -> Bounds:
        """Compute and return the bounds on the RMSE for this task's scenario. `context` is not needed for that."""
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
        """Draw this task's trials, and solve each trial with each method.

        Return each method's outcomes, and the seconds that the trials took after the methods were warmed up. Raise a
        RunError if this worker has another version of offgrid than the run, or runs out of memory.
        """
        if self.version != __version__:
            raise RunError(f"a worker has offgrid {__version__}, not {self.version}. Install the same version on all.")
        try:
            return self._run(context)
        except MemoryError as error:
            raise _infrastructure_error("a worker", error) from None

    def _run(self, context: WorkerContext) -> tuple[list[Outcomes], float]:
        """Build and warm up the methods, then solve all trials. Return each method's outcomes, and the seconds taken.

        The trials are drawn in small batches. Each method solves a whole batch in turn, so that its code and the data
        stay in the processor's cache.
        """
        pipelines = [spec.build() for spec in self.methods]
        if context.scratch:
            self.source.prepare_worker(context.scratch)
            for spec in self.methods:
                spec.definition.prepare_worker(context.scratch)
        with _without_warnings():
            first_observation = self.source.draw(self.trials[0]).observation
            _warm_up(list(zip(self.methods, pipelines, strict=True)), first_observation, context.number)
        batch_size = _batch_size(first_observation)

        answers: list[list[Answer]] = [[] for _ in pipelines]
        truths, num_sources = [], []
        start_time = time.perf_counter()
        with _one_blas_thread():
            for start in range(0, len(self.trials), batch_size):
                with _without_warnings():
                    batch = {number: self.source.draw(number) for number in self.trials[start : start + batch_size]}
                truths += [trial.locations for trial in batch.values()]
                num_sources += [trial.observation.num_sources for trial in batch.values()]
                observations = {number: trial.observation for number, trial in batch.items()}
                for index, pipeline in enumerate(pipelines):
                    answers[index] += self._solve_batch(pipeline, index, observations, context.heartbeat)
        with _without_warnings():
            truth, counts = np.array(padded_to_most_sources(truths)), np.array(num_sources, np.int32)
            outcomes = [
                as_outcomes(self.trials, truth, counts, method_answers, self.source.setting)
                for method_answers in answers
            ]
        return outcomes, time.perf_counter() - start_time

    def _solve_batch(
        self, pipeline: Pipeline, index: int, observations: dict[int, Observation], heartbeat: Heartbeat
    ) -> list[Answer]:
        """Solve some trials with one method, and return an answer for each. `observations` is keyed by trial number.

        `pipeline` runs the method, and `index` is its position in `self.methods`. If a solve stops before it converges,
        and an exact solver of the same problem exists, that solver's locations are stored as `optimum`.
        """
        exact_solver = pipeline.exact_version()
        answers = []
        # A user's code may show its own warnings, so only NumPy's floating-point warnings are silenced for it.
        with _without_warnings() if self.methods[index].is_built_in else np.errstate(all="ignore"):
            pipeline.prefetch(observations)
            for trial, observation in observations.items():
                answer = self._solve(pipeline, index, trial, observation, heartbeat)
                if exact_solver and answer.estimate.status in UNCONVERGED:
                    answer = answer._replace(optimum=exact_solver(observation).locations)
                answers.append(answer)
        return answers

    def _solve(
        self, pipeline: Pipeline, index: int, trial: int, observation: Observation, heartbeat: Heartbeat
    ) -> Answer:
        """Run one method on one trial, and return its estimate with the time that it took.

        `index` is the method's position in `self.methods`. An error in the method, or a timeout, gives a failed
        estimate. So does a solve that `self.failures` lists as having hung or crashed before: it is not run again. A
        fault of the machine raises a RunError. The `heartbeat` tells the supervisor which solve is under way.
        """
        if self.failures and (message := self.failures.get(Solve(index, trial))):
            return Answer(Estimate.failure(message))
        if self.source.setting_varies and (reason := pipeline.why_unsupported(observation.setting)):
            return Answer(Estimate.failure(f"it does not apply to this trial: {reason}"))
        spec = self.methods[index]
        wants_spectrum, wants_trace = trial < self.record.spectra, trial < self.record.traces

        num_loaded = len(loaded_kernels)
        heartbeat.begin(index, trial)
        cpu_start, start = time.process_time(), time.perf_counter()
        try:
            estimate = pipeline(observation, spectrum=wants_spectrum, trace=wants_trace)
        except ModelError:  # The array's response is at fault, and not the method that called it.
            heartbeat.end()
            raise
        except (Exception, SystemExit) as error:
            if is_infrastructure_error(error, built_in=spec.is_built_in):
                heartbeat.end()
                raise _infrastructure_error(f"`{spec.label}`", error) from None
            estimate = Estimate.failure(describe_error(error))
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        if spec.is_built_in and len(loaded_kernels) > num_loaded:
            # This trial needed a kernel that the warm-up did not, and its time includes the loading.
            heartbeat.end()
            return self._solve(pipeline, index, trial, observation, heartbeat)
        # The supervisor checks the time only now and then, so a late solve can end before it is killed.
        if self.timeout and heartbeat.overdue_solve(self.timeout):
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
    """Return how many trials like this one hold about BATCH_SAMPLES numbers, which fit in the processor's cache."""
    samples = sum((bin_.covariance if bin_.snapshots is None else bin_.snapshots).size for bin_ in observation.bins)
    return max(BATCH_SAMPLES // samples, 1)


def _infrastructure_error(who: str, error: BaseException) -> RunError:
    """Return the error that stops a run when the machine, and not a method, is at fault.

    `who` starts the message. It is "a worker", or the label of the method that was running.
    """
    advice = "Use fewer --jobs, or a larger machine" if isinstance(error, MemoryError) else "Make room, or repair it"
    return RunError(f"{who} met {describe_error(error)}. That is the machine's fault, and is not scored. {advice}.")


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Silence all warnings in a `with` block, because a user's function may have turned them into errors."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


def _one_blas_thread() -> Any:
    """Return a context manager that limits BLAS, the linear algebra library, to one thread.

    More threads would compete with the other workers, and would change the last digits of the results.
    """
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(num_modules: int) -> ThreadpoolController:
    """Return an object that can limit the threads of the loaded BLAS (linear algebra) libraries.

    Finding the libraries is slow, so the result is cached. `num_modules`, the number of imported modules, is only the
    cache's key. It makes the search run again after an import, which may have loaded another library.
    """
    return ThreadpoolController()


def forget_warm_ups() -> None:
    """Have every method warmed up again before its next solve, because the caches that it filled were emptied."""
    _warmed_up.clear()


def _warm_up(methods: list[tuple[MethodSpec, Pipeline]], observation: Observation, worker: int) -> None:
    """Prepare each built-in method on one observation, so that compiling and filling caches are not timed later.

    A user's code is left out, because no timeout would stop it here. A method is also skipped if `_warmed_up` shows
    that it is ready for the same options, array and grid.

    A worker with an odd number goes through the methods backwards. Two workers then compile different methods at first,
    and each finds the other's compiled code on disk, without having to wait for a lock.
    """
    if worker % 2 == 1:
        methods = methods[::-1]
    for spec, pipeline in methods:
        state = (spec.name, spec.changed, observation.setting)
        if not spec.is_built_in or _warmed_up.get(spec.label) == state:
            continue
        with suppress(Exception), _one_blas_thread():  # The trial itself will report any error.
            pipeline.warm_up(observation)
        if spec.label not in _warmed_up:
            gc.freeze()  # Stop the garbage collector from scanning the million objects that Numba leaves.
        _warmed_up[spec.label] = state
