"""What a worker's process is doing, in memory that its supervisor can read even after it has hung or died."""

import time
from multiprocessing.reduction import ForkingPickler
from multiprocessing.sharedctypes import RawArray
from typing import NamedTuple

METHOD, TRIAL, BEGAN, COMPILING = range(4)


class Solve(NamedTuple):
    method: int  # its place in the task
    trial: int


class Heartbeat:
    def __init__(self) -> None:
        self._cells = RawArray("d", 4)

    def __getstate__(self) -> bytes:
        """Only multiprocessing's own pickler can hand shared memory to a process that is being started."""
        return bytes(ForkingPickler.dumps(self._cells))

    def __setstate__(self, state: bytes) -> None:
        self._cells = ForkingPickler.loads(state)

    def begin(self, method: int, trial: int) -> None:
        cells = self._cells
        cells[METHOD], cells[TRIAL], cells[BEGAN] = method, trial, time.monotonic()

    def end(self) -> None:
        self._cells[BEGAN] = 0

    def note_compiling(self, begun: bool) -> None:
        """Kernels compile within each other. The solve's clock starts again when they are done."""
        self._cells[COMPILING] += 1 if begun else -1
        if self._cells[BEGAN]:
            self._cells[BEGAN] = time.monotonic()

    @property
    def is_compiling(self) -> bool:
        return bool(self._cells[COMPILING] > 0)

    def solving(self, for_over: float = 0.0) -> Solve | None:
        """The solve under way, if it has lasted that many seconds."""
        cells = self._cells
        began, solve = cells[BEGAN], Solve(int(cells[METHOD]), int(cells[TRIAL]))
        lasted = began and not self.is_compiling and time.monotonic() - began >= for_over
        return solve if lasted and began == cells[BEGAN] else None
