"""Running on the backend that a caller chose with `joblib.parallel_config`.

Such a backend decides for itself in which threads or processes the work runs, and nothing supervises them.
"""

import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

from joblib import Parallel, ParallelBackendBase, delayed, parallel_config, wrap_non_picklable_objects

from offgrid_cli.errors import RunError, warn
from offgrid_cli.runner.backends.base import Job, JobSource, ResultHandler
from offgrid_cli.runner.backends.joblib_calls import abandon
from offgrid_cli.runner.backends.unsupervised import cleaning_up_this_process, run_in_this_process

# Jobs for each worker in one round. This is a judgement: with more, the workers wait less often for the end of a round.
# With fewer, chunk sizes follow the measured speed sooner, and an interruption loses less.
JOBS_PER_WORKER_PER_ROUND = 2


class ParallelConfig(NamedTuple):
    """What a caller has set with `joblib.parallel_config`. None means that it was not set."""

    backend: Any
    n_jobs: int | None


def read_parallel_config() -> ParallelConfig:
    """Return the backend and the number of workers that the caller chose with `with joblib.parallel_config(...)`.

    Each of the two is None if the caller did not choose it.
    """
    with parallel_config() as config:  # With no arguments, this changes nothing and returns the current settings.
        backend = config["backend"]
        n_jobs = config["n_jobs"]
    if not isinstance(backend, ParallelBackendBase):
        backend = None
    elif backend.nesting_level:  # This is a joblib worker, where joblib set the backend and the caller did not.
        return ParallelConfig(backend=None, n_jobs=None)
    return ParallelConfig(backend, n_jobs if isinstance(n_jobs, int) else None)


class ConfiguredBackend:
    """Runs jobs through `joblib.Parallel` on any joblib backend.

    The jobs go out in rounds, because not every backend can return a result before all of a call's work is done.
    """

    def __init__(self, joblib_backend: Any, n_jobs: int) -> None:
        """Remember the joblib backend to use, and `n_jobs`, the number of workers (−1 means all cores)."""
        self._joblib_backend = joblib_backend
        self._n_jobs = n_jobs
        self._run_id = uuid.uuid4().hex
        self._name = type(joblib_backend).__name__

    def warn_if_timeout_is_not_enforced(self, timeout: float) -> None:
        """Warn that a solve cannot be stopped after `timeout` seconds, as joblib has no way to stop a single job."""
        warn(
            f"joblib's {self._name} cannot enforce the timeout of {timeout:g} s. A solve that ends late is still a "
            'failure, but one that hangs will hold up the run. Pass backend="loky" to use workers that can be stopped.'
        )

    def free_memory(self) -> None:
        """Do nothing, because the workers belong to the caller's own joblib backend."""

    def run_all(self, jobs: JobSource, on_result: ResultHandler, on_idle: Callable[[], None]) -> None:
        """Run every job on the caller's joblib backend, and call `on_result` with each job and its result.

        The jobs go out a few at a time, because some backends return no result until all submitted work is done.
        `on_idle` is never called, because this thread waits inside joblib.
        """
        if not jobs:
            return
        num_workers = self._count_workers()
        parallel = Parallel(
            self._n_jobs,
            self._joblib_backend,
            return_as="generator_unordered" if self._joblib_backend.supports_return_generator else "list",
            batch_size=1,
            pre_dispatch=num_workers,
            max_nbytes=None,  # Otherwise joblib would turn large arrays into read-only memory maps.
        )
        try:
            with cleaning_up_this_process(), parallel:
                while jobs:
                    _run_round(parallel, self._run_id, jobs, num_workers, on_result)
        except BrokenExecutor as error:
            raise RunError(
                f"joblib's {self._name} lost a worker, or could not send it the work. Resume with "
                'backend="loky", whose workers are replaced when they die.'
            ) from error

    def _count_workers(self) -> int:
        """Return how many workers the caller's joblib backend can really keep busy for this run."""
        if getattr(self._joblib_backend, "uses_threads", False):
            return 1  # The threads of one process would only wait for each other: see `run_in_this_process`.
        available: int = max(self._joblib_backend.effective_n_jobs(self._n_jobs), 1)
        if self._n_jobs > 0:  # A cluster's backend may report all of its workers, whatever was asked for.
            return min(self._n_jobs, available)
        return available


def _run_round(parallel: Any, run_id: str, jobs: JobSource, num_workers: int, on_result: ResultHandler) -> None:
    """Run one round of jobs: take a few for each worker, wait for them all, and pass each result to `on_result`.

    `parallel` is the `joblib.Parallel` object that runs them. The jobs are removed from `jobs`. `run_id` lets a worker
    notice that a new run has begun.
    """
    taken: list[Job] = []
    while jobs and len(taken) < JOBS_PER_WORKER_PER_ROUND * num_workers:
        taken.append(jobs.take(num_workers))
    calls = []
    for job_number, job in enumerate(taken):
        # The wrapper lets a lambda or a local function reach the workers of a backend that uses plain pickle.
        work = wrap_non_picklable_objects(job.task(), keep_wrapper=False)
        calls.append(delayed(run_in_this_process)(run_id, job_number, work))
    outputs = parallel(calls)
    try:
        for job_number, result in outputs:
            jobs.note_result(taken[job_number], result)
            on_result(taken[job_number], result)
    finally:
        if parallel.return_as != "list":
            abandon(outputs)
