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
        """How far this job advances the progress bar."""

    def task(self) -> Work:
        """Return the job in the form that is sent to a worker."""


class JobSource(Protocol):
    """The jobs that have not been handed out yet."""

    def __bool__(self) -> bool:
        """Return whether any job is left."""

    def take(self, num_workers: int) -> Job:
        """Remove the next job and return it. Its size may depend on how many workers share what is left."""

    def note_result(self, job: Any, result: Any) -> None:
        """Take note of a finished job, whose speed may set the size of later ones."""


ResultHandler = Callable[[Any, Any], None]
"""A function that is called with a finished job and its result."""


class Backend(Protocol):
    """A way to run jobs through `joblib.Parallel`."""

    def warn_if_timeout_is_not_enforced(self, timeout: float) -> None:
        """Warn the user if this backend cannot stop a solve that lasts longer than `timeout` seconds."""

    def run_all(self, jobs: JobSource, on_result: ResultHandler, on_idle: Callable[[], None]) -> None:
        """Run every job, and call `on_result` for each in the calling thread.

        The backend may call `on_idle` while it has nothing to do but wait.
        """


class WorkerPool(Protocol):
    """The supervised workers of a run, on this machine or on a cluster."""

    notices: set[Notice]
    """What the workers have reported so far."""

    def capacity(self) -> int:
        """Return how many jobs should be under way at once. This grows when workers join a cluster."""

    def submit(self, batch: Callable[[], Any]) -> Future[Any]:
        """Have some worker's `Worker.supervise` call `batch`, and return a future for what that returns."""

    def close(self) -> None:
        """Stop any work that is under way, and end the worker processes."""
