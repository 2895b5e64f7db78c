"""A supervised worker: a process that does the work, and the supervisor that replaces it if it hangs or dies."""

import os
import signal
import tempfile
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from enum import Enum
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor
from loky.backend.context import LokyContext

from offgrid_cli.errors import RunError
from offgrid_cli.runner import process
from offgrid_cli.runner.faults import DEATH_MESSAGE, timeout_message
from offgrid_cli.runner.heartbeat import Heartbeat, Solve
from offgrid_cli.runner.tasks import Task, Work
from offgrid_cli.scoring.outcomes import Outcomes

# BLAS threads would compete with the other workers, and their number would change the last digits.
ONE_THREAD_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}

# How often the supervisor looks for a late solve or a stopped run. Looking more often would cost processor time.
POLL_SECONDS = 0.05

# One death may be bad luck. A solve of a user's function that kills its process this often is scored as a failure.
DEATHS_TO_BLAME_A_FUNCTION = 2

# After this many deaths in a row that no user's function can be blamed for, the run stops. More tries would only
# put off the news that the machine is too small.
MAX_DEATHS = 3

current_worker: ContextVar["Worker"] = ContextVar("current_worker")
"""The worker that this thread supervises, while it is inside `Worker.supervise`."""


class Notice(Enum):
    """An event in a worker that the user should be told of."""

    COMPILING = "compiling"
    DIED = "died"


class _SolveTimedOutError(Exception):
    """The worker process was killed because this solve passed the timeout."""

    def __init__(self, solve: Solve) -> None:
        self.solve = solve


class _DiedInSolveError(Exception):
    """The worker process died during this solve."""

    def __init__(self, solve: Solve) -> None:
        self.solve = solve


class Worker:
    """The supervisor of one worker process, which it starts when it first has work.

    Always give it work from the same thread, and keep that thread alive until `close`: on Linux, the process is killed
    when the thread that started it ends. `number` tells it from the run's other workers.
    """

    def __init__(self, number: int, notify: Callable[[Notice], None]) -> None:
        """Make a supervisor that has no process yet. It calls `notify` when its process compiles or dies."""
        self._number = number
        self._notify = notify
        self._executor: Any = None  # a loky executor with one process, or None while there is no process
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._busy = threading.Lock()
        self._stop_requested = threading.Event()

    def supervise(self, batch: Callable[[], Any]) -> Any:
        """Call a batch (joblib's wrapper around a job) so that its job runs on this worker. Return the batch's result.

        joblib fixes a job's arguments before a worker is chosen. So this worker is put into the variable
        `current_worker`, where the job finds it and calls its `run`.
        """
        token = current_worker.set(self)
        try:
            return batch()
        finally:
            current_worker.reset(token)

    def run(self, work: Work) -> Any:
        """Have the worker process solve a range of trials or compute bounds. Wait for the result, and return it."""
        with self._busy:
            if isinstance(work, Task):
                return self._run_trials(work)
            return self._run_with_restarts(work, timeout=None)

    def request_stop(self) -> None:
        """Ask this worker to stop, and return at once.

        A call of `run` that is under way in another thread will raise a RunError, and so will any later call.
        """
        self._stop_requested.set()

    def close(self) -> None:
        """Stop any work that is under way, kill the worker process, and delete its temporary folder."""
        self.request_stop()
        with self._busy:
            self._kill_process()
            if self._scratch is not None:
                self._scratch.cleanup()

    def _run_trials(self, task: Task) -> tuple[list[Outcomes], float]:
        """Solve a task's trials in the worker process. Return each method's outcomes, and the seconds that they took.

        When a solve hangs or kills the process, all results of that attempt are lost. The range is then run again in
        three parts: the trials before the bad one, the bad trial alone, and the trials after it. A solve that timed
        out, or that is blamed for the deaths, is put into `failures`, which makes the next attempt skip it.
        """
        pending = deque([task.trials])
        finished_parts: list[list[Outcomes]] = []
        total_seconds = 0.0
        failures: dict[Solve, str] = {}
        deaths: Counter[Solve] = Counter()
        while pending:
            trials = pending.popleft()
            start_time = time.monotonic()
            try:
                part, seconds = self._run_with_restarts(replace(task, trials=trials, failures=failures), task.timeout)
            except (_SolveTimedOutError, _DiedInSolveError) as error:
                solve = error.solve
                deaths[solve] += 1
                if isinstance(error, _SolveTimedOutError):
                    failures[solve] = timeout_message(task.timeout)
                elif _is_to_blame_for_deaths(task, solve, deaths[solve]):
                    failures[solve] = DEATH_MESSAGE
                pending.extendleft(reversed(_split_around(trials, solve.trial)))
                total_seconds += time.monotonic() - start_time
            else:
                finished_parts.append(part)
                total_seconds += seconds
        parts_by_method = zip(*finished_parts, strict=True)
        return [Outcomes.join(parts) for parts in parts_by_method], total_seconds

    def _run_with_restarts(self, work: Work, timeout: float | None) -> Any:
        """Run the work in the worker process, and return the result. If the process dies between solves, try again.

        Each new try gets a new process, and after MAX_DEATHS tries a RunError is raised. A death during a solve raises
        _DiedInSolveError. A solve that lasts over `timeout` seconds raises _SolveTimedOutError.
        """
        for _ in range(MAX_DEATHS):
            try:
                return self._wait_for_result(self._submit(work), timeout)
            except BrokenProcessPool as error:
                self._kill_process()
                if type(error) is BrokenProcessPool:  # A death raises a subclass. Here, unpickling the work failed.
                    remote_traceback = str(error.__cause__ or error).strip("\"'\n")
                    raise ImportError(remote_traceback.splitlines()[-1]) from None
            self._notify(Notice.DIED)
            solve = self._heartbeat.current_solve()
            if solve is not None:
                raise _DiedInSolveError(solve)
        raise _repeated_deaths_error("outside any estimator")

    def _wait_for_result(self, future: Future[Any], timeout: float | None) -> Any:
        """Watch the worker process until `future` is done, and return its result.

        If one solve lasts over `timeout` seconds, kill the process and raise _SolveTimedOutError.
        """
        reported_compiling = False
        while not wait([future], POLL_SECONDS).done:
            # Stop only once the process has the work: loky prints a traceback if it is killed with work in its queue.
            if self._stop_requested.is_set() and future.running():
                raise RunError("the run was stopped.")
            if self._heartbeat.is_compiling and not reported_compiling:
                self._notify(Notice.COMPILING)
                reported_compiling = True
            if timeout is not None:
                late_solve = self._heartbeat.overdue_solve(timeout)
                if late_solve is not None:
                    self._kill_process()
                    raise _SolveTimedOutError(late_solve)
        return future.result()

    def _submit(self, work: Work) -> Any:
        """Send the work to the worker process, and return a future, which will hold the result.

        If there is no process, one is started with the library loky, and gets a new `_heartbeat`.
        """
        if self._stop_requested.is_set():
            raise RunError("the run was stopped.")
        if self._executor is not None:
            return self._executor.submit(process.run_work, work)
        try:
            self._heartbeat = Heartbeat()
            self._executor = ProcessPoolExecutor(
                max_workers=1,
                context=LokyContext(),  # If it were asked for by name, joblib's copy of loky would start the process.
                initializer=process.initialise,
                initargs=(os.getpid(), self._heartbeat, self._number, self._scratch_folder()),
                env=ONE_THREAD_ENVIRONMENT,
            )
            with interrupts_blocked():  # The first submission starts the process.
                return self._executor.submit(process.run_work, work)
        except OSError as error:
            raise RunError(
                f"cannot start a worker ({error.strerror}). Use fewer --jobs, or make room in shared memory."
            ) from None

    def _scratch_folder(self) -> Path | None:
        """Return this worker's temporary folder, or None if it cannot be made.

        A run can do without it, because only an estimator's own child processes need it.
        """
        if self._scratch is None:
            with suppress(OSError):
                self._scratch = tempfile.TemporaryDirectory(prefix="offgrid-", ignore_cleanup_errors=True)
        if self._scratch is None:
            return None
        return Path(self._scratch.name)

    def _kill_process(self) -> None:
        """Kill the worker process, if there is one. The next piece of work starts a new one."""
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None


def close_workers(workers: Sequence[Worker]) -> None:
    """Close several workers. All are asked to stop first, so that the waits for them overlap."""
    for worker in workers:
        worker.request_stop()
    for worker in workers:
        worker.close()


def _is_to_blame_for_deaths(task: Task, solve: Solve, num_deaths: int) -> bool:
    """Return whether a solve should be scored as a failure, after the process has died `num_deaths` times in it.

    Only a user's function is ever blamed. If a built-in method keeps dying, the machine is taken to be at fault, and a
    RunError is raised.
    """
    method = task.methods[solve.method_index]
    if not method.is_built_in:
        return num_deaths >= DEATHS_TO_BLAME_A_FUNCTION
    if num_deaths >= MAX_DEATHS:
        raise _repeated_deaths_error(f"in trial {solve.trial} of `{method.label}`") from None
    return False


def _split_around(trials: range, trial: int) -> list[range]:
    """Split `trials` into those before `trial`, that trial alone, and those after it. Empty parts are left out."""
    parts = [range(trials.start, trial), range(trial, trial + 1), range(trial + 1, trials.stop)]
    return [part for part in parts if len(part) > 0]


def _repeated_deaths_error(where: str) -> RunError:
    """Return the error that stops a run whose worker keeps dying. `where` is a phrase such as "in trial 3 of `x`"."""
    return RunError(
        f"a worker died {MAX_DEATHS} times {where}. That is the machine's fault, most often a lack of memory, "
        "and is not scored. Use fewer --jobs, or a larger machine."
    )


@contextmanager
def interrupts_blocked() -> Iterator[None]:
    """Delay any Ctrl-C in this thread until the end of a `with` block. Use it around code that starts processes.

    A new process inherits the blocked signal, so Ctrl-C cannot interrupt its start and make it print a traceback.
    """
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    resource_tracker.ensure_running()  # Start multiprocessing's helper now, as starting it would lift the block.
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
