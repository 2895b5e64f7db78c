"""offgrid's own joblib backend, whose workers survive an estimator that hangs or crashes.

`joblib.Parallel` takes jobs from a `JobFeed` and submits them to a `SupervisedJoblibBackend`. When a job has finished,
joblib's callback takes and submits the next one. That callback is made by the thread that started the run, in
`SupervisedBackend.run_all`. So the schedule needs no lock, the workers cannot run far ahead of a slow disk, and the run
never waits in joblib's polling loop.
"""

import queue
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

from joblib import Parallel, ParallelBackendBase, delayed, parallel_config, register_parallel_backend

from offgrid_cli.compiled import announce_compiling
from offgrid_cli.errors import InputError, ModelError, RunError, warn
from offgrid_cli.runner.backends.base import Job, JobSource, ResultHandler, WorkerPool
from offgrid_cli.runner.backends.joblib_calls import JobResult, abandon
from offgrid_cli.runner.tasks import Work
from offgrid_cli.runner.worker import Notice, current_worker

JOBLIB_BACKEND_NAME = "offgrid"
IDLE_SECONDS = 0.25  # between updates while no result comes in; the progress bar is drawn four times a second

JoblibCallback = Callable[[Future[Any]], None]


class SupervisedJoblibBackend(ParallelBackendBase):  # type: ignore[misc]
    """The joblib backend that sends each batch to a pool of supervised workers.

    `on_done` is called, from any thread, with joblib's callback and the future of each batch that has finished. It must
    see to it that the callback is made. The pool outlives this object, so that its processes serve many calls.
    """

    supports_retrieve_callback = True

    def __init__(
        self, workers: WorkerPool, on_done: Callable[[JoblibCallback, Future[Any]], None], **options: Any
    ) -> None:
        """Remember the pool of workers, and the function `on_done(callback, future)` to call when a job ends."""
        super().__init__(**options)
        self._workers = workers
        self._on_done = on_done

    def effective_n_jobs(self, n_jobs: int) -> int:
        """Tell joblib how many workers there are, but never say 1.

        With 1, joblib would skip the backend and run the work in the calling process, without a supervisor.
        """
        return max(n_jobs, 2)

    def submit(self, func: Callable[[], Any], callback: JoblibCallback) -> Future[Any]:
        """Send a job to a worker, and return a future, which will hold its result. joblib calls this method.

        Calling `func` runs the job. joblib expects `callback` to be called when the job has finished. That call is left
        to `_on_done`, so that the run's own thread can make it.
        """
        future = self._workers.submit(func)
        future.add_done_callback(lambda done: self._on_done(callback, done))
        return future

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        """Return the result in a finished job's future, or raise the job's error. joblib calls this method.

        An ImportError, or an InputError that is not about the user's model, means that the worker could not load the
        job, and becomes a RunError.
        """
        try:
            return future.result()
        except ModelError:
            raise
        except (ImportError, InputError) as error:
            raise RunError(f"a worker could not load the work: {error} Install the same packages there.") from None


register_parallel_backend(JOBLIB_BACKEND_NAME, SupervisedJoblibBackend)


def run_supervised(job_number: int, work: Work) -> JobResult:
    """Run one job in a worker process, and return the result together with the job's number.

    joblib's wrapper calls this inside `Worker.supervise`, which has set `current_worker` to the worker to use.
    """
    return JobResult(job_number, current_worker.get().run(work))


class JobFeed:
    """The iterator from which `joblib.Parallel` takes jobs. It keeps at most `max_running` of them under way.

    joblib tries to read several items ahead, but the size of a chunk should follow from the latest results. So this
    iterator stops while enough jobs are under way, and goes on when joblib asks again after one has finished.
    """

    def __init__(self, jobs: JobSource, max_running: int, num_workers: int) -> None:
        """Prepare to take jobs from `jobs`, with at most `max_running` of them under way at once.

        `num_workers` is the number of workers in the whole run, which `jobs` needs to choose the size of a job.
        """
        self.running: dict[int, Job] = {}  # by job number
        self.error: Exception | None = None  # joblib holds such an error back until a result is asked for
        self._jobs = jobs
        self._max_running = max_running
        self._num_workers = num_workers
        self._num_taken = 0

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        """Take the next job, record it as running, and return it as a call for joblib to make later.

        StopIteration is raised if no job is left, and also while enough jobs are running. In that case joblib asks
        again when one has finished. An error in preparing the job is also kept in `self.error`, for the run to raise at
        once.
        """
        if not self._jobs or len(self.running) >= self._max_running:
            raise StopIteration
        job = self._jobs.take(self._num_workers)
        try:
            work = job.task()
        except Exception as error:
            self.error = error
            raise
        self._num_taken += 1
        self.running[self._num_taken] = job
        return delayed(run_supervised)(self._num_taken, work)

    def finish(self, finished: JobResult, num_workers: int) -> Job:
        """Remove a finished job from the running ones, report its result to the schedule, and return that job.

        `num_workers` is the present number of workers, which is remembered for choosing the size of the next job.
        """
        job = self.running.pop(finished.job_number)
        self._jobs.note_result(job, finished.result)
        self._num_workers = num_workers
        return job


class FinishedBatch(NamedTuple):
    """A batch that a worker has finished, and that joblib has not been told of yet."""

    feed: JobFeed
    callback: JoblibCallback
    future: Future[Any]


class SupervisedBackend:
    """Runs jobs through `joblib.Parallel` on a pool of supervised workers."""

    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers
        self._shown_notices: set[Notice] = set()

    def warn_if_timeout_is_not_enforced(self, timeout: float) -> None:
        """Do nothing, because this backend does enforce the timeout: it kills a worker whose solve takes too long."""

    def run_all(self, jobs: JobSource, on_result: ResultHandler, on_idle: Callable[[], None]) -> None:
        """Run every job, and call `on_result` with each job and its result. Call `on_idle` now and then while waiting.

        Other threads put finished jobs into a queue, and this thread handles them one by one, so the schedule needs no
        lock. One call of `joblib.Parallel` normally hands out all the jobs. Its number of workers is fixed, so when
        workers join a cluster, a further call is started for them.
        """
        finished: queue.SimpleQueue[FinishedBatch] = queue.SimpleQueue()
        outputs: dict[JobFeed, Any] = {}  # the generator of results of each call of `joblib.Parallel`
        try:
            while jobs or any(feed.running for feed in outputs):
                self._show_new_notices()
                capacity = self._workers.capacity()
                spare_capacity = capacity - sum(len(feed.running) for feed in outputs)
                if jobs and spare_capacity > 0:
                    feed = JobFeed(jobs, spare_capacity, capacity)
                    outputs[feed] = self._start_parallel(feed, spare_capacity, finished)
                    if feed.error is not None:
                        raise feed.error
                try:
                    batch = finished.get(timeout=IDLE_SECONDS)
                except queue.Empty:
                    on_idle()
                else:
                    job, result = _collect(batch, outputs[batch.feed], capacity)
                    on_result(job, result)
        finally:
            for generator in outputs.values():
                abandon(generator)
        self._show_new_notices()

    def free_memory(self) -> None:
        """End the idle worker processes, if they are on this machine."""
        self._workers.free_memory()

    def _start_parallel(self, feed: JobFeed, num_jobs: int, finished: queue.SimpleQueue[FinishedBatch]) -> Any:
        """Start a `joblib.Parallel` call that keeps `num_jobs` of the feed's jobs running. Return its result generator.

        Each finished job is first put into the queue `finished`, on which the run's own thread waits. That thread then
        tells joblib of the job, and only then does the result appear in the generator. Waiting on the generator
        directly would leave no chance to update the progress bar or to use new workers.
        """

        def on_done(callback: JoblibCallback, future: Future[Any]) -> None:
            finished.put(FinishedBatch(feed, callback, future))

        # `require=None` cancels any `require="sharedmem"` of the caller, which would make joblib use threads.
        with parallel_config(JOBLIB_BACKEND_NAME, require=None, workers=self._workers, on_done=on_done):
            parallel = Parallel(num_jobs, return_as="generator_unordered", batch_size=1, pre_dispatch=num_jobs)
        return parallel(feed)

    def _show_new_notices(self) -> None:
        """Tell the user that a worker has died or is compiling, the first time that each happens."""
        new_notices = set(self._workers.notices) - self._shown_notices
        self._shown_notices |= new_notices
        if Notice.DIED in new_notices:
            warn("a worker died. It is replaced, and its trials are tried again.")
        if Notice.COMPILING in new_notices:
            announce_compiling()


def _collect(batch: FinishedBatch, outputs: Iterator[JobResult], num_workers: int) -> tuple[Job, Any]:
    """Tell joblib that a job has finished, which makes it hand out the next one. Return the job and its result.

    `batch` holds the one finished job, and `outputs` is joblib's generator of results. If the job ended with an error,
    that error is raised here. `num_workers` is used to choose the size of the next job.
    """
    if batch.future.exception() is not None:
        batch.callback(batch.future)
        next(outputs)  # joblib raises the error.
    (finished,) = batch.future.result()
    job = batch.feed.finish(finished, num_workers)
    batch.callback(batch.future)  # joblib hands out the next job, so the worker need not wait while this one is stored.
    return job, next(outputs).result
