"""Which trials are still to do, and how many to hand out at a time."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from offgrid_cli.folder.store import Chunks
from offgrid_cli.runner.tasks import Task
from offgrid_cli.study.plan import Plan, Point
from offgrid_cli.study.replay import Replay

CHUNK_SECONDS = 2.0  # long against the cost of storing a chunk, and little to lose to an interruption
MOST_TRIALS = 20_000
MOST_BYTES = 50_000_000
GROWTH = 40  # over the last chunk, whose few trials say little
PARTS = 8


@dataclass(frozen=True)
class Job:
    point: Point
    cells: tuple[tuple[int, str], ...]  # each method's place in the point, and its key
    trials: range
    deaths: int = 0

    @property
    def solves(self) -> int:
        return len(self.cells) * len(self.trials)

    def task(self) -> Task:
        point, scenario = self.point, self.point.scenario
        seed = point.config.seed
        source = scenario.excerpt(point.grid, seed, self.trials) if isinstance(scenario, Replay) else scenario
        methods = tuple(point.methods[index] for index, _ in self.cells)
        return Task(source, point.grid, seed, point.config.record, methods, self.trials)


class Schedule:
    """Chunk sizes follow the measured speed. They cannot affect the results, as trials share no state."""

    def __init__(self, plan: Plan, chunks: Chunks) -> None:
        self._waiting = deque(_missing(plan, chunks))
        self._retries: deque[Job] = deque()
        self._sizes: dict[tuple[tuple[int, str], ...], int] = {}
        self.solves = sum(job.solves for job in self._waiting)

    def __bool__(self) -> bool:
        return bool(self._waiting or self._retries)

    def take(self, workers: int) -> Job:
        if self._retries:
            return self._retries.popleft()
        job = self._waiting.popleft()
        size = self._sizes.get(job.cells, 1)
        if isinstance(job.point.scenario, Replay):
            size = min(size, max(MOST_BYTES // job.point.scenario.bytes_a_trial, 1))
        if not self._waiting:  # share out the end, so that no worker idles while another has it all
            size = min(size, max(math.ceil(len(job.trials) / workers), size // 8))
        if size < len(job.trials):
            self._waiting.appendleft(replace(job, trials=job.trials[size:]))
        return replace(job, trials=job.trials[:size])

    def learn(self, job: Job, seconds: float) -> None:
        fitting = int(len(job.trials) * min(CHUNK_SECONDS / max(seconds, 1e-9), GROWTH))
        self._sizes[job.cells] = min(max(fitting, 1), MOST_TRIALS)

    def retry(self, job: Job) -> bool:
        """After a worker's death: try again, then narrow down. False once one solve has killed two alone."""
        if not job.deaths:
            parts = [replace(job, deaths=1)]
        elif len(job.cells) > 1:
            parts = [replace(job, cells=(cell,)) for cell in job.cells]
        elif len(job.trials) > 1:
            size = math.ceil(len(job.trials) / PARTS)
            parts = [replace(job, trials=job.trials[i : i + size]) for i in range(0, len(job.trials), size)]
        else:
            return False
        self._retries += [replace(part, deaths=0) if job.deaths and part.solves == 1 else part for part in parts]
        return True


def _missing(plan: Plan, chunks: Chunks) -> Iterator[Job]:
    """For each point, the stretches of trials that lack the same methods. A cell met before is not done twice."""
    seen: set[str] = set()
    for point in plan.points:
        cells = {key: index for index, key in enumerate(point.cell_keys) if key not in seen}
        seen.update(cells)
        gaps = {key: _gaps(chunks.ranges(key), plan.trials) for key in cells}
        edges = sorted({edge for found in gaps.values() for gap in found for edge in (gap.start, gap.stop)})
        for start, stop in pairwise(edges):
            lacking = tuple((index, key) for key, index in cells.items() if any(start in gap for gap in gaps[key]))
            if lacking:
                yield Job(point, lacking, range(start, stop))


def _gaps(done: list[range], trials: int) -> list[range]:
    starts, stops = [0, *(part.stop for part in done)], [*(part.start for part in done), trials]
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]
