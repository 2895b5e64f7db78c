"""Supervised workers on a Dask cluster.

Each thread of a Dask worker supervises a process of its own, so no estimator can hang or kill the Dask worker.
"""

import logging
import multiprocessing
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.runner.worker import MAX_DEATHS, Notice, Worker, close_workers, interrupts_blocked

# These three times are judgements. Each trades a quick answer against patience with a busy scheduler.
CONNECT_SECONDS = 5  # to wait for the scheduler when connecting and when closing
RECOUNT_SECONDS = 2  # between two counts of the cluster's threads
GIVE_UP_SECONDS = 60  # after which a local cluster that has no workers is taken to be beyond repair

JOBS_PER_THREAD = 2  # One job runs while the next is already waiting, which hides the network's delay.


class DaskWorkers:
    """The run's side of a Dask cluster. Without a `scheduler` address, it starts a local cluster of `num_workers`."""

    def __init__(self, num_workers: int, scheduler: str | None) -> None:
        """Connect to the Dask cluster at the address `scheduler`, or start a local cluster if there is no address.

        A local cluster gets `num_workers` workers. The workers' notices, such as that a process died, are collected in
        `self.notices`.
        """
        _import_dask()
        self.notices: set[Notice] = set()
        self._run_name = f"offgrid-{uuid.uuid4().hex}"
        self._dask_settings = ExitStack()
        self._local_cluster = None
        if scheduler is None:
            self._local_cluster = _start_local_cluster(num_workers, self._dask_settings)
        self._client = _connect(scheduler, self._local_cluster)
        self._client.subscribe_topic(self._run_name, self._receive_notice)
        self._num_threads: int | None = None  # None until they have been counted
        self._counted_at = time.monotonic()
        self._had_workers_at = time.monotonic()

    def capacity(self) -> int:
        """Return how many jobs should be under way at once, from a recent count of the cluster's threads.

        The count is repeated every few seconds, because workers can join and leave. An empty cluster counts as one
        thread, so that some work is waiting when the first worker joins.
        """
        if self._num_threads is None or time.monotonic() > self._counted_at + RECOUNT_SECONDS:
            self._num_threads = self._count_threads()
        return JOBS_PER_THREAD * max(self._num_threads, 1)

    def submit(self, batch: Callable[[], Any]) -> Future[Any]:
        """Send a batch (joblib's wrapper around a job) to the cluster. Return a future, which will hold its result."""
        future: Future[Any] = Future()
        self._send(batch, future, attempt=1)
        return future

    def free_memory(self) -> None:
        """Do nothing, because the workers belong to the cluster."""

    def close(self) -> None:
        """End this run's processes on all Dask workers, disconnect, and close the cluster if it is a local one."""
        if self._client.status == "running":
            with suppress(Exception):  # A cluster that is gone has no processes left to end.
                self._client.run(_end_run, self._run_name, on_error="ignore", callback_timeout=CONNECT_SECONDS)
        self._client.close(timeout=CONNECT_SECONDS)
        if self._local_cluster is not None:
            self._local_cluster.close(timeout=CONNECT_SECONDS)
        self._dask_settings.close()

    def _receive_notice(self, event: tuple[float, str]) -> None:
        """Add a worker's notice, such as that it is compiling, to `self.notices`.

        Dask calls this with a (time, text) pair whenever a worker logs an event under this run's name.
        """
        _timestamp, notice = event
        self.notices.add(Notice(notice))

    def _count_threads(self) -> int:
        """Return the total number of threads of the cluster's workers, and remember when they were counted.

        If the user's own cluster has none, warn once, because workers may still join. If a cluster that offgrid started
        has had none for GIVE_UP_SECONDS, raise a RunError.
        """
        now = time.monotonic()
        with self._reporting_lost_scheduler():
            num_threads: int = sum(self._client.nthreads().values())
        self._counted_at = now
        if num_threads > 0:
            self._had_workers_at = now
        elif self._local_cluster is None:
            already_warned = self._num_threads == 0
            if not already_warned:
                warn("the Dask scheduler has no workers. Waiting for one to join; Ctrl-C stops.")
        elif now > self._had_workers_at + GIVE_UP_SECONDS:
            raise RunError("the local Dask cluster has lost its workers. Use fewer --jobs, or --backend loky.")
        return num_threads

    def _send(self, batch: Callable[[], Any], future: Future[Any], attempt: int) -> None:
        """Send a batch (joblib's wrapper around a job) to the cluster, and return without waiting for it.

        The batch's result or error is later put into `future`. If the batch is lost because Dask workers die, it is
        sent again. `attempt` counts how often it has been sent, from 1.
        """
        from distributed import KilledWorker

        def on_done(dask_future: Any) -> None:
            """Copy the outcome of Dask's finished task into `future`, or send the batch again if workers died."""
            try:
                try:
                    future.set_result(self._fetch_result(dask_future))
                except KilledWorker:
                    self.notices.add(Notice.DIED)
                    if attempt >= MAX_DEATHS:
                        raise RunError("the cluster's workers keep dying. Give them more memory or time.") from None
                    self._send(batch, future, attempt + 1)
            except BaseException as error:  # Dask calls this in a thread of its own, where an error would be lost.
                future.set_exception(error)

        with self._reporting_lost_scheduler():
            dask_future = self._client.submit(_supervise, self._run_name, batch, pure=False)
        dask_future.add_done_callback(on_done)

    def _fetch_result(self, dask_future: Any) -> Any:
        """Return the result of a task that Dask has finished, or raise the error that the task ended with."""
        try:
            with self._reporting_lost_scheduler():
                return dask_future.result()
        except CancelledError:
            raise RunError("the Dask scheduler dropped the work. Check that it is still running.") from None

    @contextmanager
    def _reporting_lost_scheduler(self) -> Iterator[None]:
        """Turn an error in a `with` block into a RunError if it comes from a lost connection to the Dask scheduler."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise RunError(f"the connection to the Dask scheduler was lost ({error}).") from None
            raise


def _import_dask() -> None:
    """Import Dask, or raise an InputError that says how to install it.

    Dask's log is silenced, because offgrid reports faults with its own messages.
    """
    try:
        import_module("distributed")
    except ImportError:
        raise InputError("the Dask backend is an optional extra. Install it: pip install 'dask[distributed]'") from None
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def _start_local_cluster(num_workers: int, settings: ExitStack) -> Any:
    """Start a Dask cluster on this machine and return it. Closing `settings` undoes the change to Dask's config."""
    import dask
    from distributed import LocalCluster

    # By default, Dask drops a worker for good if it is down 15 s after a death. Ten years means never.
    settings.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "3650d"}))
    with interrupts_blocked():
        return LocalCluster(
            n_workers=num_workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )


def _connect(scheduler: str | None, local_cluster: Any) -> Any:
    """Connect to a Dask cluster, and return the client object through which work is sent to it.

    `scheduler` is the cluster's address, such as tcp://HOST:8786. If it is None, `local_cluster` is used.
    """
    from distributed import Client
    from distributed.comm import get_address_host_port

    try:
        if scheduler:  # Check the address first: a Client that fails on it hangs when it is garbage-collected.
            get_address_host_port(scheduler)
        return Client(scheduler or local_cluster, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({error}). Check the address, as in tcp://HOST:8786, "
            "and that `dask scheduler` is running."
        ) from None


# The rest of this file runs on the Dask workers.

_workers_by_run: dict[str, dict[int, Worker]] = {}  # and then by the thread that supervises each
_ended_runs: set[str] = set()
_registry_lock = threading.Lock()


def _supervise(run_name: str, batch: Callable[[], Any]) -> Any:
    """Run a batch (joblib's wrapper around a job) on a Dask worker, and return the batch's result.

    Each thread of the Dask worker keeps one `Worker` for each run, which is made here on first use. That `Worker` does
    the job in a child process, so a method that hangs or crashes cannot harm the Dask worker.
    """
    from distributed import get_worker

    dask_worker = get_worker()
    # Dask starts its worker as a daemon process, and Python does not let a daemon start child processes.
    multiprocessing.current_process().daemon = False
    thread = threading.get_ident()
    with _registry_lock:
        if run_name in _ended_runs:  # Work that was still on its way must not start a new process.
            raise RunError("the run was stopped.")
        workers = _workers_by_run.setdefault(run_name, {})
        if thread not in workers:
            workers[thread] = Worker(len(workers), lambda notice: dask_worker.log_event(run_name, notice.value))
    return workers[thread].supervise(batch)


def _end_run(run_name: str) -> None:
    """End the child processes that this Dask worker started for the named run, and refuse that run's later work."""
    with _registry_lock:
        _ended_runs.add(run_name)
        workers = _workers_by_run.pop(run_name, {})
    close_workers(list(workers.values()))
