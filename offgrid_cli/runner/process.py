"""The code that runs inside a supervised worker process. Its supervisor is in worker.py."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any

import psutil

from offgrid_cli.compiled import compile_listeners
from offgrid_cli.runner.heartbeat import Heartbeat
from offgrid_cli.runner.tasks import Work, WorkerContext

PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>: "send me this signal when my parent dies"
STDOUT_DESCRIPTOR = 1
STDERR_DESCRIPTOR = 2

_context: WorkerContext


def initialise(parent_pid: int, heartbeat: Heartbeat, number: int, scratch: Path | None) -> None:
    """Set up a new worker process, before it gets any work.

    `heartbeat` is the shared memory in which the process reports what it is solving. `number` distinguishes it from the
    run's other workers, and `scratch` is a temporary folder that it may use. These three are kept in the global
    `_context`. The process will end when the process `parent_pid` does.
    """
    global _context
    _context = WorkerContext(heartbeat, number, scratch)
    compile_listeners[:] = [heartbeat.note_compiling]  # The run announces compiling, once for all of its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # After Ctrl-C, the parent stops its workers itself.
    os.dup2(STDERR_DESCRIPTOR, STDOUT_DESCRIPTOR)  # What an estimator prints is not a result.
    multiprocessing.set_start_method(None, force=True)  # An estimator's own pool starts as it would in a script.
    _exit_with_parent(parent_pid)


def run_work(work: Work) -> Any:
    """Run one piece of work in this worker process, and return its result."""
    return work.run(_context)


def _exit_with_parent(parent_pid: int) -> None:
    """Arrange for this process to end when its parent does, even if the parent is killed."""
    if sys.platform == "linux":
        _ask_linux_to_kill_with_parent(parent_pid)
    else:
        threading.Thread(target=_wait_for_parent_then_exit, args=(parent_pid,), daemon=True).start()


def _ask_linux_to_kill_with_parent(parent_pid: int) -> None:
    """Have Linux kill this process when its parent dies, and do the same for children that its main thread forks.

    A thread that watched the parent could not run while C code holds Python's global lock, but this signal always
    arrives. A forked child does not inherit the request, so it must ask again. Linux sends the signal when the forking
    thread ends, so a child of any other thread must not ask: it would be killed too early.
    """
    prctl = ctypes.CDLL(None).prctl
    prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent_pid:  # The parent died before the request was made.
        os._exit(1)

    forked_by_main_thread = False

    def note_forking_thread() -> None:
        nonlocal forked_by_main_thread
        forked_by_main_thread = threading.current_thread() is threading.main_thread()

    def ask_again_in_child() -> None:
        if forked_by_main_thread:
            prctl(PR_SET_PDEATHSIG, signal.SIGKILL)

    os.register_at_fork(before=note_forking_thread, after_in_child=ask_again_in_child)


def _wait_for_parent_then_exit(parent_pid: int) -> None:
    """Wait until the parent process has ended, then end this process at once.

    Watching `os.getppid` would not do, because on Windows it keeps returning the number of a dead parent.
    """
    try:
        psutil.Process(parent_pid).wait()
    finally:
        os._exit(1)
