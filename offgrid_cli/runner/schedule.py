"""Which trials and bounds are still to be computed, and how many trials to hand out at a time.

A point is one combination of the swept values. A cell is one method at one point, and its key names its stored results.
A chunk is a range of trials that is computed and stored in one go.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from offgrid_cli.folder.chunks import Chunks
from offgrid_cli.folder.manifest import Manifest, PointEntry
from offgrid_cli.model.trials import Bounds
from offgrid_cli.runner.tasks import BoundsTask, Task
from offgrid_cli.scoring.outcomes import Outcomes
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.points import Point

# These limits are judgements, and none of them can change a result. Larger chunks cost less to send and to store.
CHUNK_SECONDS = 2.0  # Storing a chunk takes far less than this, and an interruption loses little.
MAX_CHUNK_TRIALS = 20_000  # This bounds the memory that a chunk's results take.
MAX_CHUNK_BYTES = 4_000_000  # This bounds the data from files that travel to a worker with one chunk.
MAX_GROWTH = 40  # A chunk is at most this many times the last one, as a few trials say little about the speed.
MAX_FINAL_SPLIT = 8  # To share out the end of a run, a chunk shrinks by at most this factor.

SHORTEST_SECONDS = 1e-9  # stands in for a measured time of zero


class Cell(NamedTuple):
    """One method at one point."""

    method_index: int  # among the point's methods
    key: str


@dataclass(frozen=True)
class TrialsJob:
    """A range of trials at one point, to be solved by each of the methods in `cells`."""

    point: Point
    cells: tuple[Cell, ...]
    trials: range

    @property
    def size(self) -> int:
        """The number of solves in this job: one for each method and trial."""
        return len(self.cells) * len(self.trials)

    def task(self) -> Task:
        """Return the task that is sent to a worker to solve these trials, with any recorded data that they need."""
        point = self.point
        config = point.config
        methods = tuple(point.methods[cell.method_index] for cell in self.cells)
        return Task(point.source.for_worker(self.trials), config.record, methods, self.trials, config.timeout)


class Schedule:
    """The trials that a run folder still lacks, handed out in chunks.

    Chunk sizes follow the measured speed. They cannot affect the results, because trials share no state.
    """

    def __init__(self, plan: Plan, chunks: Chunks) -> None:
        """List the solves of the plan whose results are not yet stored in `chunks`, and count them in `solves`."""
        self._waiting = deque(_missing_jobs(plan, chunks))
        self._chunk_sizes: dict[tuple[Cell, ...], int] = {}  # in trials
        self.solves = sum(job.size for job in self._waiting)

    def __bool__(self) -> bool:
        """Return whether any trials have not been handed out yet."""
        return bool(self._waiting)

    def take(self, num_workers: int) -> TrialsJob:
        """Remove the next chunk (a range of trials at one point of the sweep) from the schedule, and return it.

        The first chunk of some methods at a point has one trial, to measure their speed. `note_result` sets the size of
        the later chunks. A chunk is made smaller if its recorded data would be too large to send, or so that
        `num_workers` workers can share the end of the run.
        """
        job = self._waiting.popleft()
        size = self._chunk_sizes.get(job.cells, 1)
        if job.point.source.bytes_per_trial:
            trials_that_fit = max(MAX_CHUNK_BYTES // job.point.source.bytes_per_trial, 1)
            size = min(size, trials_that_fit)
        if not self._waiting:  # Share out the last job, so that no worker is idle while another has all of it.
            equal_share = math.ceil(len(job.trials) / num_workers)
            size = min(size, max(equal_share, size // MAX_FINAL_SPLIT))
        if size < len(job.trials):
            self._waiting.appendleft(replace(job, trials=job.trials[size:]))
        return replace(job, trials=job.trials[:size])

    def note_result(self, job: TrialsJob, result: tuple[list[Outcomes], float]) -> None:
        """Choose how many trials the next job of the same methods at the same point of the sweep will have.

        The finished `job` shows how long a trial takes. The next job should last about CHUNK_SECONDS. Its size is
        stored in `_chunk_sizes`.
        """
        _outcomes, seconds = result
        growth = min(CHUNK_SECONDS / max(seconds, SHORTEST_SECONDS), MAX_GROWTH)
        size = int(len(job.trials) * growth)
        self._chunk_sizes[job.cells] = min(max(size, 1), MAX_CHUNK_TRIALS)


@dataclass(frozen=True)
class BoundsJob:
    """The bounds of one point. `entries` are the manifest's entries for all the points that have the same data."""

    point: Point
    entries: list[PointEntry]
    size: int = 1

    def task(self) -> BoundsTask:
        """Return the task that is sent to a worker to compute the bounds on the RMSE at one point of the sweep.

        The empty range says that the worker needs no trial's recorded data.
        """
        return BoundsTask(self.point.source.for_worker(range(0)), self.point.config.trials)

    def record(self, bounds: Bounds) -> None:
        """Write the computed bounds into the manifest's entry of each point of the sweep that they apply to."""
        for entry in self.entries:
            entry.set_bounds(bounds)


class BoundsSchedule:
    """The bounds that a manifest still lacks, with one job for all the points that have the same data."""

    def __init__(self, plan: Plan, manifest: Manifest) -> None:
        """List a job for each set of bounds that the manifest lacks. Points of the sweep with equal data share one."""
        jobs: dict[str, BoundsJob] = {}
        for point, entry in zip(plan.points, manifest.points, strict=True):
            if entry.awaits_bounds:
                job = jobs.setdefault(point.bounds_key, BoundsJob(point, entries=[]))
                job.entries.append(entry)
        self._waiting = deque(jobs.values())

    def __bool__(self) -> bool:
        """Return whether any job has not been handed out yet."""
        return bool(self._waiting)

    def __len__(self) -> int:
        """Return how many jobs have not been handed out yet."""
        return len(self._waiting)

    def take(self, num_workers: int) -> BoundsJob:
        """Remove the next job of computing bounds, and return it. It cannot be split, so `num_workers` is not used."""
        return self._waiting.popleft()

    def note_result(self, job: BoundsJob, result: Bounds) -> None:
        """Do nothing. A schedule of trials uses results to size later jobs, but a job of bounds has a fixed size."""


def _missing_jobs(plan: Plan, chunks: Chunks) -> Iterator[TrialsJob]:
    """Yield jobs for all the solves of the plan whose results are not yet stored in `chunks`.

    A cell is one method at one point of the sweep. Two points give a method the same cell key if they differ only in
    something that it does not use, such as another method's option. That cell is computed only for the first point.
    """
    seen_keys: set[str] = set()
    for point in plan.points:
        new_cells = {key: Cell(index, key) for index, key in point.methods_to_run if key not in seen_keys}
        seen_keys.update(new_cells)
        gaps = {cell: _missing_ranges(chunks.ranges(key), plan.trials) for key, cell in new_cells.items()}
        yield from _jobs_to_fill(point, gaps)


def _jobs_to_fill(point: Point, gaps: dict[Cell, list[range]]) -> Iterator[TrialsJob]:
    """Yield jobs that cover the missing trials at one point of the sweep. `gaps` has each method's missing ranges.

    Methods that lack the same trials share a job, so that each trial's data are drawn only once. For example, if A
    lacks trials 0–99 and B lacks 50–99, one job has A on 0–49, and another has both on 50–99.
    """
    edges: set[int] = set()
    for cell_gaps in gaps.values():
        for gap in cell_gaps:
            edges.update((gap.start, gap.stop))
    for start, stop in pairwise(sorted(edges)):
        lacking_cells = []
        for cell, cell_gaps in gaps.items():
            if any(start in gap for gap in cell_gaps):
                lacking_cells.append(cell)
        if lacking_cells:
            yield TrialsJob(point, tuple(lacking_cells), range(start, stop))


def _missing_ranges(done: list[range], num_trials: int) -> list[range]:
    """Return the ranges of trials below `num_trials` that are not covered by the sorted ranges in `done`.

    For example, done = [range(2, 5)] and 8 trials give [range(0, 2), range(5, 8)].
    """
    gaps = []
    start = 0
    for finished in done:
        gaps.append(range(start, min(finished.start, num_trials)))
        start = finished.stop
    gaps.append(range(start, num_trials))
    return [gap for gap in gaps if len(gap) > 0]
