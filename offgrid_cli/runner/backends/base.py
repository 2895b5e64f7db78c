"""The interfaces between a run, its schedule, its backend and its workers."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol

from offgrid_cli.runner.tasks import Work
from offgrid_cli.runner.worker import Notice


class Job(Protocol):
    """A piece of a run that is done in one go: a chunk of trials, or the bounds of one point."""

    @property
    def size(self) -> int:
        """The amount of work in this job, in the units that the progress bar counts, such as solves."""

    def task(self) -> Work:
        """Return a description of this job that can be sent to a worker process and run there."""


class JobSource(Protocol):
    """The jobs that have not been handed out yet."""

    def __bool__(self) -> bool:
        """Return whether any job is left."""

    def take(self, num_workers: int) -> Job:
        """Remove the next job from those that are waiting, and return it.

        The job may be made smaller, so that `num_workers` workers can share the remaining work.
        """

    def note_result(self, job: Any, result: Any) -> None:
        """Record how a job went. The time that it took may be used to choose the size of later jobs."""


ResultHandler = Callable[[Any, Any], None]
"""A function that is called with a finished job and its result."""


class Backend(Protocol):
    """A way to run jobs through `joblib.Parallel`."""

    def warn_if_timeout_is_not_enforced(self, timeout: float) -> None:
        """Warn the user if this backend cannot stop a solve that lasts longer than `timeout` seconds."""

    def run_all(self, jobs: JobSource, on_result: ResultHandler, on_idle: Callable[[], None]) -> None:
        """Run every job on the workers, and call `on_result(job, result)` as each job finishes.

        `on_result` is called in the thread that called this method. The backend may call `on_idle` while it has nothing
        to do but wait.
        """

    def free_memory(self) -> None:
        """End any idle worker processes on this machine that this backend can start again when it has more work."""


class WorkerPool(Protocol):
    """The supervised workers of a run, on this machine or on a cluster."""

    notices: set[Notice]
    """What the workers have reported so far."""

    def capacity(self) -> int:
        """Return how many jobs should be under way at once. This grows when workers join a cluster."""

    def submit(self, batch: Callable[[], Any]) -> Future[Any]:
        """Hand a batch to one of the workers, and return a future, which will hold the batch's result.

        A batch is joblib's wrapper around a job: calling the batch runs the job. `Worker.supervise` makes that call.
        """

    def free_memory(self) -> None:
        """End the idle worker processes if they are on this machine. They are started again if more work comes."""

    def close(self) -> None:
        """Stop any work that is under way, and end the worker processes."""
