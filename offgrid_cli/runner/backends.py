"""Where tasks run: this machine's cores through joblib's loky, or a Dask cluster."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import Any, Protocol

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.runner.tasks import Task, run_task
from offgrid_cli.scoring.outcomes import Outcomes

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
CONNECT_SECONDS = 5


class WorkerDied(Exception):
    """The process that ran a task is gone."""


class Backend(Protocol):
    @property
    def slots(self) -> int:
        """How many tasks should be under way at once."""

    def submit(self, task: Task) -> Any:
        """A future with `add_done_callback`."""

    def collect(self, future: Any) -> tuple[list[Outcomes], float]:
        """A finished future's result, or WorkerDied."""

    def close(self) -> None: ...


@contextmanager
def open_backend(name: str = "loky", jobs: int | None = None, scheduler: str | None = None) -> Iterator[Backend]:
    from joblib import cpu_count

    if name not in ("loky", "dask") or (jobs is not None and jobs < 1):
        raise InputError("the backend is `loky` or `dask`, with at least 1 job.")
    if scheduler and name != "dask":
        raise InputError("--scheduler is the address of a Dask scheduler. Add --backend dask.")
    backend: Backend = Dask(jobs or cpu_count(), scheduler) if name == "dask" else Loky(jobs or cpu_count())
    try:
        yield backend
    finally:
        backend.close()


class Loky:
    """Each worker is an executor of its own, so a death is put down to one task and spares the others."""

    def __init__(self, jobs: int) -> None:
        self.slots = jobs
        self._idle: list[Any] = []
        self._busy: dict[Any, Any] = {}

    def submit(self, task: Task) -> Any:
        from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

        while self._idle:
            executor = self._idle.pop()
            try:
                future = executor.submit(run_task, task)
                break
            except BrokenProcessPool:  # it died while idle
                executor.shutdown(kill_workers=True)
        else:
            executor = ProcessPoolExecutor(1, initializer=_start_worker, initargs=(os.getpid(),), env=ONE_THREAD)
            with _interrupts_held():
                future = executor.submit(run_task, task)
        self._busy[future] = executor
        return future

    def collect(self, future: Any) -> tuple[list[Outcomes], float]:
        from joblib.externals.loky.process_executor import TerminatedWorkerError

        executor = self._busy.pop(future)
        if isinstance(future.exception(), TerminatedWorkerError):
            executor.shutdown(kill_workers=True)
            raise WorkerDied
        self._idle.append(executor)
        result: tuple[list[Outcomes], float] = future.result()
        return result

    def close(self) -> None:
        deadline = time.monotonic() + 1  # loky prints a traceback if it is killed with a task still in its inbox
        while time.monotonic() < deadline and not all(one.running() or one.done() for one in self._busy):
            time.sleep(0.002)
        for executor in (*self._idle, *self._busy.values()):
            executor.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """A new process inherits the mask, so Ctrl-C cannot catch it half started and print a traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # now, because starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers itself
    os.dup2(2, 1)  # what an estimator prints is not a result

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


class Dask:
    def __init__(self, jobs: int, scheduler: str | None) -> None:
        try:
            from distributed import Client, LocalCluster
            from distributed.comm import get_address_host_port
        except ImportError:
            raise InputError(
                "the Dask backend is an optional extra. Install it: pip install 'dask[distributed]'"
            ) from None
        for name in ("distributed", "distributed.client"):  # faults are reported here, in the run's terms
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._cluster = None
        if scheduler is None:
            with _interrupts_held():
                self._cluster = LocalCluster(
                    n_workers=jobs, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, silence_logs=logging.CRITICAL,
                )  # fmt: skip
        try:
            if scheduler:  # a Client that fails on the address hangs when it is collected
                get_address_host_port(scheduler)
            self._client = Client(scheduler or self._cluster, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler} ({error}). Check the address, as in tcp://HOST:8786, "
                "and that `dask scheduler` is running."
            ) from None
        self._threads, self._asked = -1, 0.0

    @property
    def slots(self) -> int:
        if time.monotonic() > self._asked + 2:
            with self._lost_scheduler():
                threads = sum(self._client.nthreads().values())
            if not threads and self._threads:
                warn("the Dask scheduler has no workers. Waiting for one to join; Ctrl-C stops.")
            self._threads, self._asked = threads, time.monotonic()
        return 2 * max(self._threads, 1)  # one more waits at each worker, to hide the network

    def submit(self, task: Task) -> Any:
        with self._lost_scheduler():
            return self._client.submit(run_task, task, pure=False)

    def collect(self, future: Any) -> tuple[list[Outcomes], float]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            with self._lost_scheduler():
                result: tuple[list[Outcomes], float] = future.result()
        except KilledWorker:
            raise WorkerDied from None
        except CancelledError:
            raise RunError("the Dask scheduler dropped the work. Check that it is still running.") from None
        return result

    @contextmanager
    def _lost_scheduler(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise RunError(f"the connection to the Dask scheduler was lost ({error}).") from None
            raise

    def close(self) -> None:
        self._client.close(timeout=CONNECT_SECONDS)
        if self._cluster is not None:
            self._cluster.close(timeout=CONNECT_SECONDS)
