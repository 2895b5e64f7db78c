"""What a worker process is doing, kept in shared memory that its supervisor can read even after a hang or a crash."""

import time
from multiprocessing.reduction import ForkingPickler
from multiprocessing.sharedctypes import RawArray
from typing import NamedTuple

# The positions of the four numbers in the shared memory.
METHOD_INDEX = 0
TRIAL = 1
START_TIME = 2  # of the current solve, by `time.monotonic`
KERNELS_COMPILING = 3  # how many

NOT_SOLVING = 0.0  # the start time between two solves


class Solve(NamedTuple):
    """One method on one trial."""

    method_index: int  # among the task's methods
    trial: int


class Heartbeat:
    """A record of the solve that is under way. The worker process writes it, and the supervisor reads it."""

    def __init__(self) -> None:
        """Allocate four floats in memory that a worker process and its supervisor can both see."""
        self._shared = RawArray("d", 4)

    def __getstate__(self) -> bytes:
        """Return a handle to the shared memory as bytes, so that this object can be sent to a starting process.

        Only multiprocessing's own pickler can pass on shared memory, so it is called here explicitly.
        """
        return bytes(ForkingPickler.dumps(self._shared))

    def __setstate__(self, state: bytes) -> None:
        """In a new worker process, attach to the shared memory whose handle `__getstate__` put into `state`."""
        self._shared = ForkingPickler.loads(state)

    def begin(self, method_index: int, trial: int) -> None:
        """Record in shared memory that a method starts to solve a trial now, so that the supervisor can time it."""
        shared = self._shared
        shared[METHOD_INDEX] = method_index
        shared[TRIAL] = trial
        shared[START_TIME] = time.monotonic()

    def end(self) -> None:
        """Record that the current solve is over."""
        self._shared[START_TIME] = NOT_SOLVING

    def note_compiling(self, begun: bool) -> None:
        """Record that Numba has begun to compile a function or, if `begun` is False, that it has finished one.

        A count is kept, and not a flag, because compiling one function also compiles those that it calls. The clock of
        the current solve starts again, so that compiling does not count towards the timeout.
        """
        if begun:
            self._shared[KERNELS_COMPILING] += 1
        else:
            self._shared[KERNELS_COMPILING] -= 1
        if self._shared[START_TIME] != NOT_SOLVING:
            self._shared[START_TIME] = time.monotonic()

    @property
    def is_compiling(self) -> bool:
        """Whether the worker process is compiling a Numba kernel."""
        return bool(self._shared[KERNELS_COMPILING] > 0)

    def current_solve(self) -> Solve | None:
        """Return the solve that is under way, or None if the process is between solves or is compiling."""
        return self.overdue_solve(0.0)

    def overdue_solve(self, seconds: float) -> Solve | None:
        """Return the method and trial that the worker is solving, if that solve has lasted at least `seconds`.

        Return None if it has lasted less, or if the worker is between solves or is compiling.
        """
        shared = self._shared
        start_time = shared[START_TIME]
        solve = Solve(int(shared[METHOD_INDEX]), int(shared[TRIAL]))
        if start_time == NOT_SOLVING or self.is_compiling:
            return None
        if time.monotonic() - start_time < seconds:
            return None
        if shared[START_TIME] != start_time:  # The process went on to another solve while this was reading.
            return None
        return solve
