"""The Dask backend. Each of a Dask worker's threads supervises a process, so no estimator can hang or kill it."""

import logging
import multiprocessing
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.runner.backends import Crew
from offgrid_cli.runner.tasks import Work
from offgrid_cli.runner.worker import DIED, interrupts_held

CONNECT_SECONDS = 5
DESERTED_SECONDS = 60  # after which a local cluster without workers will get none

_crews: dict[str, Crew] = {}  # on a Dask worker, by run


class Dask:
    def __init__(self, jobs: int, scheduler: str | None) -> None:
        try:
            import dask
            from distributed import Client, LocalCluster
            from distributed.comm import get_address_host_port
        except ImportError:
            raise InputError(
                "the Dask backend is an optional extra. Install it: pip install 'dask[distributed]'"
            ) from None
        for name in ("distributed", "distributed.client"):  # faults are reported here, in the run's terms
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self.notices: set[str] = set()
        self._cluster, self._name, self._settings = None, f"offgrid-{uuid.uuid4().hex}", ExitStack()
        if scheduler is None:
            # Else the cluster closes for good the nanny of a worker that happens to be down 15 s after a death.
            self._settings.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "3650d"}))
            with interrupts_held():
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
        self._client.subscribe_topic(self._name, lambda event: self.notices.add(event[1]))
        self._threads, self._asked, self._manned = -1, 0.0, time.monotonic()

    @property
    def slots(self) -> int:
        if (now := time.monotonic()) > self._asked + 2:
            with self._lost_scheduler():
                threads = sum(self._client.nthreads().values())
            if threads:
                self._manned = now
            elif self._cluster is None and self._threads:
                warn("the Dask scheduler has no workers. Waiting for one to join; Ctrl-C stops.")
            elif self._cluster is not None and now > self._manned + DESERTED_SECONDS:
                raise RunError("the local Dask cluster has lost its workers. Use fewer --jobs, or --backend loky.")
            self._threads, self._asked = threads, now
        return 2 * max(self._threads, 1)  # one more waits at each worker, to hide the network

    def submit(self, work: Work) -> Any:
        with self._lost_scheduler():
            return self._client.submit(_supervise, self._name, work, pure=False)

    def collect(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            with self._lost_scheduler():
                return future.result()
        except KilledWorker:
            self.notices.add(DIED)
            return None
        except CancelledError:
            raise RunError("the Dask scheduler dropped the work. Check that it is still running.") from None

    @contextmanager
    def _lost_scheduler(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise RunError(f"the connection to the Dask scheduler was lost ({error}).") from None
            raise

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(Exception):  # a cluster that is gone has no processes left to end
                self._client.run(_dismiss, self._name, on_error="ignore", callback_timeout=CONNECT_SECONDS)
        self._client.close(timeout=CONNECT_SECONDS)
        if self._cluster is not None:
            self._cluster.close(timeout=CONNECT_SECONDS)
        self._settings.close()


def _supervise(run: str, work: Work) -> Any:
    from distributed import get_worker

    worker = get_worker()
    multiprocessing.current_process().daemon = False  # under a nanny, it could have no children
    return _crews.setdefault(run, Crew(lambda notice: worker.log_event(run, notice))).run(work)


def _dismiss(run: str) -> None:
    _crews.setdefault(run, Crew(None)).close()  # it stays listed, so that work still on its way starts nothing
