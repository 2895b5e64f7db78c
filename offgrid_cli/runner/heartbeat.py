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
        self._shared = RawArray("d", 4)

    def __getstate__(self) -> bytes:
        """Pickle the shared memory with multiprocessing's pickler, as no other can hand it to a starting process."""
        return bytes(ForkingPickler.dumps(self._shared))

    def __setstate__(self, state: bytes) -> None:
        """Attach to the shared memory that `__getstate__` pickled."""
        self._shared = ForkingPickler.loads(state)

    def begin(self, method_index: int, trial: int) -> None:
        """Record that a method starts to solve a trial now."""
        shared = self._shared
        shared[METHOD_INDEX] = method_index
        shared[TRIAL] = trial
        shared[START_TIME] = time.monotonic()

    def end(self) -> None:
        """Record that the current solve is over."""
        self._shared[START_TIME] = NOT_SOLVING

    def note_compiling(self, begun: bool) -> None:
        """Record that Numba has begun to compile a kernel or, if `begun` is False, that it has finished one.

        The kernels are counted, because compiling one also compiles those that it calls. The clock of the current
        solve starts again, so that compiling does not count towards the timeout.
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
        """Return the solve that is under way if it has lasted at least `seconds`, and otherwise None."""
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
