"""The life of a worker's process, from the inside."""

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
from offgrid_cli.runner.tasks import Seat, Work

PR_SET_PDEATHSIG = 1

_seat: Seat


def start(parent: int, heartbeat: Heartbeat, number: int, scratch: Path | None) -> None:
    global _seat
    _seat = Seat(heartbeat, number, scratch)
    compile_listeners[:] = [heartbeat.note_compiling]  # the run announces it, once for all its workers
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops its workers itself
    os.dup2(2, 1)  # what an estimator prints is not a result
    multiprocessing.set_start_method(None, force=True)  # an estimator's own pool starts as it would in a script
    _end_with(parent)


def perform(work: Work) -> Any:
    return work.run(_seat)


def _end_with(parent: int) -> None:
    if sys.platform != "linux":
        threading.Thread(target=_wait_for, args=(parent,), daemon=True).start()
        return
    # The kernel's signal arrives even while C code holds the interpreter's lock, which a thread needs.
    prctl = ctypes.CDLL(None).prctl
    prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)
    from_main = False

    def before_fork() -> None:
        nonlocal from_main  # the signal comes when the forking thread ends, so no other thread may ask for it
        from_main = threading.current_thread() is threading.main_thread()

    os.register_at_fork(
        before=before_fork, after_in_child=lambda: from_main and prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    )


def _wait_for(parent: int) -> None:
    """Windows keeps a dead parent's number, so `getppid` would never tell."""
    try:
        psutil.Process(parent).wait()
    finally:
        os._exit(1)
