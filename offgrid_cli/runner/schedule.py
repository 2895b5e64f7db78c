"""Which trials are still to do, and how many to hand out at a time."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from offgrid_cli.folder.chunks import Chunks
from offgrid_cli.folder.manifest import Manifest, PointEntry
from offgrid_cli.model.simulation.expectations import Expectations
from offgrid_cli.runner.tasks import BoundsTask, Task
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.points import Point
from offgrid_cli.study.replay import Replay

CHUNK_SECONDS = 2.0  # long against the cost of storing a chunk, and little to lose to an interruption
MOST_TRIALS = 20_000
MOST_BYTES = 50_000_000
GROWTH = 40  # over the last chunk, whose few trials say little


@dataclass(frozen=True)
class Job:
    point: Point
    cells: tuple[tuple[int, str], ...]  # each method's place in the point, and its key
    trials: range

    @property
    def size(self) -> int:
        return len(self.cells) * len(self.trials)

    def task(self) -> Task:
        point, scenario = self.point, self.point.scenario
        seed = point.config.seed
        source = scenario.excerpt(point.grid, seed, self.trials) if isinstance(scenario, Replay) else scenario
        methods = tuple(point.methods[index] for index, _ in self.cells)
        return Task(source, point.grid, seed, point.config.record, methods, self.trials, point.config.timeout)


class Schedule:
    """Chunk sizes follow the measured speed. They cannot affect the results, as trials share no state."""

    def __init__(self, plan: Plan, chunks: Chunks) -> None:
        self._waiting = deque(_missing(plan, chunks))
        self._sizes: dict[tuple[tuple[int, str], ...], int] = {}
        self.solves = sum(job.size for job in self._waiting)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def take(self, workers: int) -> Job:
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


@dataclass(frozen=True)
class BoundsJob:
    point: Point
    entries: list[PointEntry]  # of all the points that have its data
    size: int = 1

    def task(self) -> BoundsTask:
        point = self.point
        assert not isinstance(point.scenario, Replay)
        return BoundsTask(point.scenario, point.grid, point.config.seed, point.config.trials)

    def record(self, found: Expectations) -> None:
        for entry in self.entries:
            entry.bounds, entry.own_bounds, entry.awaits_bounds = found.bounds, list(found.own_bounds), False


class BoundsSchedule:
    def __init__(self, plan: Plan, manifest: Manifest) -> None:
        jobs: dict[str, BoundsJob] = {}
        for point, entry in zip(plan.points, manifest.points, strict=True):
            if entry.awaits_bounds:
                jobs.setdefault(point.bounds_key, BoundsJob(point, [])).entries.append(entry)
        self._waiting = deque(jobs.values())

    def __len__(self) -> int:
        return len(self._waiting)

    def take(self, workers: int) -> BoundsJob:
        return self._waiting.popleft()


def _missing(plan: Plan, chunks: Chunks) -> Iterator[Job]:
    """For each point, the stretches of trials that lack the same methods. A cell met before is not done twice."""
    seen: set[str] = set()
    for point in plan.points:
        cells = {key: index for index, key in point.served if key not in seen}
        seen.update(cells)
        gaps = {key: _gaps(chunks.ranges(key), plan.trials) for key in cells}
        edges = sorted({edge for found in gaps.values() for gap in found for edge in (gap.start, gap.stop)})
        for start, stop in pairwise(edges):
            lacking = tuple((index, key) for key, index in cells.items() if any(start in gap for gap in gaps[key]))
            if lacking:
                yield Job(point, lacking, range(start, stop))


def _gaps(done: list[range], trials: int) -> list[range]:
    starts, stops = [0, *(part.stop for part in done)], [*(part.start for part in done), trials]
    gaps = (range(start, min(stop, trials)) for start, stop in zip(starts, stops, strict=True))
    return [gap for gap in gaps if gap]
