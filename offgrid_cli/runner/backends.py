"""Where work runs: on this machine's cores, or on a Dask cluster."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from typing import Any, Protocol

from offgrid_cli.errors import InputError
from offgrid_cli.runner.tasks import Work
from offgrid_cli.runner.worker import Worker


class Backend(Protocol):
    notices: set[str]
    """What its workers have given notice of."""

    @property
    def slots(self) -> int:
        """How many pieces of work should be under way at once."""

    def submit(self, work: Work) -> Any:
        """A future with `add_done_callback`."""

    def collect(self, future: Any) -> Any:
        """A finished future's result; None if the work was lost with its machine, and should be sent again."""

    def close(self) -> None: ...


@contextmanager
def open_backend(name: str = "loky", jobs: int | None = None, scheduler: str | None = None) -> Iterator[Backend]:
    from joblib import cpu_count

    if name not in ("loky", "dask") or (jobs is not None and jobs < 1):
        raise InputError("the backend is `loky` or `dask`, with at least 1 job.")
    if scheduler and name != "dask":
        raise InputError("--scheduler is the address of a Dask scheduler. Add --backend dask.")
    backend: Backend
    if name == "dask":
        from offgrid_cli.runner.dask_cluster import Dask

        backend = Dask(jobs or cpu_count(), scheduler)
    else:
        backend = Loky(jobs or cpu_count())
    try:
        yield backend
    finally:
        backend.close()


class Crew:
    """A worker for each thread that asks for one."""

    def __init__(self, notify: Any) -> None:
        self._notify, self._numbers = notify, count()
        self._workers: dict[int, Worker] = {}
        self._closed = False

    def run(self, work: Work) -> Any:
        thread = threading.get_ident()
        if thread not in self._workers:
            self._workers[thread] = Worker(next(self._numbers), self._notify)
        return None if self._closed else self._workers[thread].run(work)

    def close(self) -> None:
        self._closed, workers = True, list(self._workers.values())
        for worker in workers:
            worker.interrupt()
        for worker in workers:
            worker.close()


class Loky:
    def __init__(self, jobs: int) -> None:
        self.slots = jobs
        self.notices: set[str] = set()
        self._threads, self._crew = ThreadPoolExecutor(jobs), Crew(self.notices.add)

    def submit(self, work: Work) -> Any:
        return self._threads.submit(self._crew.run, work)

    def collect(self, future: Any) -> Any:
        return future.result()

    def close(self) -> None:
        self._crew.close()
        self._threads.shutdown(cancel_futures=True)
