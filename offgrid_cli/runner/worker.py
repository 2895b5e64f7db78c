"""A worker: a process that does the work, and the supervision that outlives its hangs and deaths."""

import os
import signal
import tempfile
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from dataclasses import replace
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

COMPILING, DIED = "compiling", "died"  # what a worker gives notice of
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
POLL_SECONDS = 0.05
MOST_DEATHS = 3  # in a row, that no estimator can be blamed for


class _Ended(Exception):
    """The process is gone: it died, or was killed for being `late`."""

    def __init__(self, solve: Solve | None, late: bool = False) -> None:
        self.solve, self.late = solve, late


class Worker:
    """One thread at a time calls `run`, and must outlive the process: on Linux, the process ends with it."""

    def __init__(self, number: int, notify: Callable[[str], None]) -> None:
        self._number, self._notify = number, notify
        self._executor: Any = None
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._busy, self._closing = threading.Lock(), threading.Event()

    def run(self, work: Work) -> Any:
        with self._busy:
            return self._run_task(work) if isinstance(work, Task) else self._persist(work)

    def interrupt(self) -> None:
        self._closing.set()

    def close(self) -> None:
        self.interrupt()
        with self._busy:
            self._kill()
            if self._scratch:
                self._scratch.cleanup()

    def _run_task(self, task: Task) -> tuple[list[Outcomes], float]:
        """A solve that is late, or kills two processes, is a failure. The trials on each side of it go on apart."""
        pending, parts, seconds = deque([task.trials]), [], 0.0
        failures: dict[Solve, str] = {}
        deaths: Counter[Solve] = Counter()
        while pending:
            trials, began = pending.popleft(), time.monotonic()
            try:
                outcomes, spent = self._persist(replace(task, trials=trials, failures=failures))
            except _Ended as ended:
                assert ended.solve is not None
                spec, trial = task.methods[ended.solve.method_index], ended.solve.trial
                deaths[ended.solve] += 1
                if ended.late:
                    failures[ended.solve] = timeout_message(task.timeout)
                elif deaths[ended.solve] > 1 and spec.function:
                    failures[ended.solve] = DEATH_MESSAGE
                elif deaths[ended.solve] == MOST_DEATHS:
                    raise _keeps_dying(f"in trial {trial} of `{spec.label}`") from None
                sides = (range(trial + 1, trials.stop), range(trial, trial + 1), range(trials.start, trial))
                pending.extendleft(filter(None, sides))
                seconds += time.monotonic() - began
            else:
                parts.append(outcomes)
                seconds += spent
        return [Outcomes.join(each) for each in zip(*parts, strict=True)], seconds

    def _persist(self, work: Work) -> Any:
        """Try again for as long as the process dies outside any solve."""
        for _ in range(MOST_DEATHS):
            try:
                return self._attempt(work)
            except _Ended as ended:
                if not ended.late:
                    self._notify(DIED)
                if ended.solve is not None:
                    raise
        raise _keeps_dying("outside any estimator")

    def _attempt(self, work: Work) -> Any:
        timeout = work.timeout if isinstance(work, Task) else None
        try:
            future, announced = self._submit(work), False
            while not wait([future], POLL_SECONDS).done:
                # loky prints a traceback if it is killed with a task still in its inbox.
                if self._closing.is_set() and future.running():
                    raise RunError("the run was stopped.")
                if self._heartbeat.is_compiling and not announced:
                    self._notify(COMPILING)
                    announced = True
                if timeout and (solve := self._heartbeat.overdue_solve(timeout)):
                    self._kill()
                    raise _Ended(solve, late=True)
            return future.result()
        except BrokenProcessPool as error:
            self._kill()
            if type(error) is BrokenProcessPool:  # not a death: the work could not be unpacked there
                raise ImportError(str(error.__cause__ or error).strip("\"'\n").splitlines()[-1]) from None
            raise _Ended(self._heartbeat.current_solve()) from None

    def _submit(self, work: Work) -> Any:
        if self._closing.is_set():
            raise RunError("the run was stopped.")
        if self._executor is not None:
            return self._executor.submit(process.run_work, work)
        with suppress(OSError):  # only an estimator's own child processes need it
            self._scratch = self._scratch or tempfile.TemporaryDirectory(prefix="offgrid-", ignore_cleanup_errors=True)
        try:
            self._heartbeat = Heartbeat()
            seat = (os.getpid(), self._heartbeat, self._number, self._scratch and Path(self._scratch.name))
            context = LokyContext()  # by name, it would be joblib's copy of loky that starts the process
            self._executor = ProcessPoolExecutor(
                1, context=context, initializer=process.initialise, initargs=seat, env=ONE_THREAD
            )
            with interrupts_held():
                return self._executor.submit(process.run_work, work)
        except OSError as error:
            raise RunError(
                f"cannot start a worker ({error.strerror}). Use fewer --jobs, or make room in shared memory."
            ) from None

    def _kill(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None


def _keeps_dying(where: str) -> RunError:
    return RunError(
        f"a worker died {MOST_DEATHS} times {where}. That is the machine's fault, most often a lack of memory, "
        "and is not scored. Use fewer --jobs, or a larger machine."
    )


@contextmanager
def interrupts_held() -> Iterator[None]:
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
