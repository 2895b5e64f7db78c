"""Supervised workers on this machine."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from offgrid_cli.runner.worker import Notice, Worker, close_workers


class WorkerSlot(NamedTuple):
    """A worker, and the one thread that watches its process for as long as the run lasts."""

    worker: Worker
    supervisor_thread: ThreadPoolExecutor


class LocalWorkers:
    """Workers that are started when they are first needed. No work waits here: joblib sends it when one is idle."""

    def __init__(self, num_workers: int) -> None:
        self.notices: set[Notice] = set()
        self._num_workers = num_workers
        self._slots: list[WorkerSlot] = []
        self._idle_slots: deque[WorkerSlot] = deque()

    def capacity(self) -> int:
        """Return how many jobs should be under way at once, which is one for each worker."""
        return self._num_workers

    def submit(self, batch: Callable[[], Any]) -> Future[Any]:
        """Give a batch (joblib's wrapper around a job) to an idle worker, or to a new worker if none is idle.

        Return a future, which will hold the batch's result. The number of workers stays within the limit, because the
        caller never has more than `capacity()` jobs under way.
        """
        slot = self._idle_slots.popleft() if self._idle_slots else self._add_slot()

        def run_and_free_slot() -> Any:
            """Run the batch on the chosen worker, and then mark that worker as idle again."""
            try:
                return slot.worker.supervise(batch)
            finally:
                self._idle_slots.append(slot)  # before the future is done, so that the next batch finds this worker

        return slot.supervisor_thread.submit(run_and_free_slot)

    def free_memory(self) -> None:
        """End the worker processes, which must be idle. New ones are started if more work comes."""
        self.close()
        self._slots.clear()
        self._idle_slots.clear()

    def close(self) -> None:
        """Stop any work that is under way, and end the worker processes and their supervisor threads."""
        close_workers([slot.worker for slot in self._slots])
        for slot in self._slots:
            slot.supervisor_thread.shutdown(cancel_futures=True)

    def _add_slot(self) -> WorkerSlot:
        """Make one more worker and the thread that will watch its process. Add the pair to `_slots`, and return it."""
        worker = Worker(number=len(self._slots), notify=self.notices.add)
        slot = WorkerSlot(worker, ThreadPoolExecutor(max_workers=1))
        self._slots.append(slot)
        return slot
