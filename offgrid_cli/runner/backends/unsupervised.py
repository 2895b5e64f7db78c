"""Running work in a process that offgrid did not start, with the same results as on a supervised worker.

That process may be the caller's own, or a worker of some joblib backend. It may have done other things before, and it
may have several threads.
"""

import gc
import multiprocessing
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from offgrid_cli.compiled import compile_listeners
from offgrid_cli.methods.external import octave_function
from offgrid_cli.runner import tasks
from offgrid_cli.runner.backends.joblib_calls import JobResult
from offgrid_cli.runner.heartbeat import Heartbeat
from offgrid_cli.runner.tasks import Work, WorkerContext

NUMERICAL_PACKAGES = ("offgrid_cli.model.", "offgrid_cli.solvers.", "offgrid_cli.methods.")

_locks: dict[int, threading.RLock] = {}  # by process number
_runs_seen: set[str] = set()


def run_in_this_process(run_id: str, job_number: int, work: Work) -> JobResult:
    """Run one job in the thread that joblib has chosen, and return the result together with the job's number.

    `run_id` is the same for all jobs of a run, so a new value shows that old caches must be emptied. A lock lets only
    one thread of a process work at a time. It is needed because all threads share the methods' caches, work arrays and
    random generators, the Octave processes, and the limit on BLAS (linear algebra) threads.
    """
    heartbeat = Heartbeat()
    with _lock_of_process(os.getpid()), _worker_settings(heartbeat):
        if run_id not in _runs_seen:
            _runs_seen.add(run_id)
            _clear_numerical_caches()
        result = work.run(WorkerContext(heartbeat, scratch=Path(_scratch_folder().name)))
    return JobResult(job_number, result)


@contextmanager
def cleaning_up_this_process() -> Iterator[None]:
    """Clean up after a `with` block in which jobs may run in the caller's own Python process.

    The Octave processes that the jobs started are ended. Otherwise a later run's forked workers would inherit them, and
    mix up their answers. The jobs also call `gc.freeze`, which hides all existing objects from the garbage collector.
    That is undone, unless the caller had frozen objects too.
    """
    caller_froze_objects = gc.get_freeze_count() > 0
    try:
        yield
    finally:
        octave_function.end_sessions()
        if not caller_froze_objects:
            gc.unfreeze()


def _clear_numerical_caches() -> None:
    """Empty every `functools` cache of offgrid's numerical code, so that this process starts as a new worker does.

    Earlier calls, such as of `estimate`, may have filled them while BLAS had several threads, which changes the last
    digits. The methods are then warmed up again, so that refilling the caches is not timed as part of a solve.
    """
    for name, module in list(sys.modules.items()):
        if name.startswith(NUMERICAL_PACKAGES):
            for value in list(vars(module).values()):
                if hasattr(value, "cache_clear"):
                    value.cache_clear()
    tasks.forget_warm_ups()


def _lock_of_process(pid: int) -> threading.RLock:
    """Return the lock that lets only one thread work at a time in the process with this id.

    Each process has its own lock, because a forked process may have inherited its parent's lock in the locked state.
    """
    return _locks.setdefault(pid, threading.RLock())


@cache
def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder for the files that users' functions need. It is deleted when this process exits."""
    return tempfile.TemporaryDirectory(prefix="offgrid-", ignore_cleanup_errors=True)


@contextmanager
def _worker_settings(heartbeat: Heartbeat) -> Iterator[None]:
    """Set this process up like one of offgrid's own workers for a `with` block, and restore its settings afterwards.

    BLAS (the linear algebra library) gets one thread, because the number of threads changes the last digits. Compiling
    is reported to the heartbeat, so that it does not count towards a timeout. An estimator is allowed to start child
    processes, and any warning filters that it sets are undone.
    """
    import_module("scipy.linalg")  # SciPy has a BLAS library of its own, which can be limited only once it is loaded.
    process = multiprocessing.current_process()
    was_daemon = process.daemon
    process.daemon = False  # A daemon process may not have children.
    compile_listeners.append(heartbeat.note_compiling)
    try:
        with threadpool_limits(limits=1), warnings.catch_warnings(action="default"):
            yield
    finally:
        compile_listeners.remove(heartbeat.note_compiling)
        process.daemon = was_daemon
