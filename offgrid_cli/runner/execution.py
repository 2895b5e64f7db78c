"""Running a plan into a folder."""

import queue
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

from offgrid_cli.compiled import announce_compiling
from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.folder.chunks import Chunks
from offgrid_cli.folder.claim import claim
from offgrid_cli.folder.files import MANIFEST, atomically
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.folder.tables import write_tables
from offgrid_cli.runner import faults
from offgrid_cli.runner.backends import Backend
from offgrid_cli.runner.provenance import describe, write_config
from offgrid_cli.runner.resuming import check_same_study, keep_bounds
from offgrid_cli.runner.schedule import BoundsSchedule, Schedule
from offgrid_cli.runner.tasks import Work
from offgrid_cli.runner.worker import COMPILING, DIED, MOST_DEATHS
from offgrid_cli.scoring.outcomes import Outcomes
from offgrid_cli.study.plan import Plan

SAVE_SECONDS = 5  # between writings of the manifest while bounds come in


class Progress:
    """Told how a run goes. This one shows nothing."""

    def advance(self, done: int, total: int, unit: str) -> None: ...

    def idle(self) -> None:
        """The workers are busy, and there is time to spare."""


class Job(Protocol):
    @property
    def size(self) -> int:
        """In the units of progress."""

    def task(self) -> Work: ...


def execute(plan: Plan, folder: Path, backend: Backend, resume: bool = False, progress: Progress | None = None) -> int:
    """Do what the folder still lacks, then write its tables. Returns how many solves that took."""
    try:
        with claim(folder, resume):
            manifest = describe(plan, folder)
            resumption = _Resumption(manifest, plan, folder) if (folder / MANIFEST).exists() else None
            manifest.write(folder)
            write_config(plan, manifest, folder)
            dispatcher = _Dispatcher(backend, progress or Progress())
            _find_bounds(BoundsSchedule(plan, manifest), dispatcher, lambda: manifest.write(folder))
            with Chunks(folder, writing=True) as chunks:
                schedule = Schedule(plan, chunks)
                for key, outcomes in _solve(schedule, dispatcher, plan.solves):
                    if resumption:
                        resumption.check_files(key, outcomes)
                    chunks.write(key, outcomes)
                chunks.pack()
                manifest.tables = write_tables(manifest, chunks, folder, complete=True)
            manifest.status = "finished"
            manifest.write(folder)
    except OSError as error:
        raise RunError(f"cannot write to {folder}: {error.strerror or error}. Make room, or mend the disk.") from None
    return schedule.solves


class _Resumption:
    """Takes up a run that was begun before, and puts it back as it was if a function turns out to lack a file."""

    def __init__(self, manifest: Manifest, plan: Plan, folder: Path) -> None:
        begun = Manifest.read(folder)
        check_same_study(begun, manifest, plan, folder)
        manifest.created = begun.created
        keep_bounds(begun, manifest)
        paths = (folder / name for name in ("config.yaml", MANIFEST))
        self._as_it_was = {path: path.read_bytes() for path in paths if path.is_file() and not path.is_symlink()}
        self._users_labels = {
            key: spec.label
            for point in plan.points
            for key, spec in zip(point.cell_keys, point.methods, strict=True)
            if spec.function
        }
        self._stored_failures: set[tuple[str | None, str]] = set()
        self._discard_spoilt(folder, plan.points[0].config.timeout, begun.format_version)

    def _discard_spoilt(self, folder: Path, timeout: float | None, format_version: int) -> None:
        def is_void(key: str, message: str) -> bool:
            self._stored_failures.add((self._users_labels.get(key), message))
            return faults.should_solve_again(message, key not in self._users_labels, timeout, format_version)

        with Chunks(folder, writing=True) as chunks:
            torn, void = chunks.discard(is_void)
        if torn:
            warn(f"{torn} stored chunk(s) were torn or damaged, and will be done again.")
        if void:
            warn(f"{void:,} solve(s) that had less time, or that the machine may have spoilt, will be done again.")

    def check_files(self, key: str, outcomes: Outcomes) -> None:
        """A file that the function did not miss before is no failure of the method."""
        label = self._users_labels.get(key)
        for message in outcomes.messages.values():
            if label and faults.MISSING_FILE.match(message) and (label, message) not in self._stored_failures:
                for path, content in self._as_it_was.items():
                    with atomically(path) as file:
                        file.write(content)
                raise InputError(
                    f"`{label}` lacks a file: {message}. That is not scored, and the run is left as it was. Resume "
                    "with the config that stands beside the function's own files, or put the missing file back."
                )


def _find_bounds(schedule: BoundsSchedule, dispatcher: "_Dispatcher", save: Callable[[], None]) -> None:
    if not schedule:
        return
    saved = time.monotonic()
    try:
        for job, bounds in dispatcher.results(schedule, 0, len(schedule), "points' bounds"):
            job.record(bounds)
            if time.monotonic() > saved + SAVE_SECONDS:
                save()
                saved = time.monotonic()
    finally:
        save()


def _solve(schedule: Schedule, dispatcher: "_Dispatcher", total: int) -> Iterator[tuple[str, Outcomes]]:
    """Each cell's key with some of its outcomes, as they come in."""
    for job, (results, seconds) in dispatcher.results(schedule, total - schedule.solves, total, "solves"):
        schedule.learn(job, seconds)
        dispatcher.hand_out(schedule)  # first, so that the worker does not wait for the disk
        for (_, key), outcomes in zip(job.cells, results, strict=True):
            yield key, outcomes


class _Dispatcher:
    """Keeps a backend's slots filled from a schedule."""

    def __init__(self, backend: Backend, progress: Progress) -> None:
        self._backend, self._progress = backend, progress
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._running: dict[Any, tuple[Job, int]] = {}  # and how often each was lost before
        self._lost: deque[tuple[Job, int]] = deque()
        self._told: set[str] = set()

    def hand_out(self, schedule: Schedule | BoundsSchedule) -> None:
        slots = self._backend.slots
        while (self._lost or schedule) and len(self._running) < slots:
            job, losses = self._lost.popleft() if self._lost else (schedule.take(slots), 0)
            future = self._backend.submit(job.task())
            self._running[future] = job, losses
            future.add_done_callback(self._finished.put)

    def results(self, schedule: Schedule | BoundsSchedule, done: int, total: int, unit: str) -> Iterator[Any]:
        """Each job with its result, as they finish."""
        while schedule or self._running or self._lost:
            self._report(done, total, unit)
            self.hand_out(schedule)
            try:
                future = self._finished.get(timeout=0.25)
            except queue.Empty:
                self._progress.idle()
                continue
            job, losses = self._running.pop(future)
            try:
                result = self._backend.collect(future)
            except (ImportError, InputError) as error:
                raise RunError(f"a worker could not load the work: {error} Install the same packages there.") from None
            if result is not None:
                yield job, result
                done += job.size
            elif losses + 1 < MOST_DEATHS:
                self._lost.append((job, losses + 1))
            else:
                raise RunError("the cluster's workers keep dying. Give them more memory or time.")
        self._report(done, total, unit)

    def _report(self, done: int, total: int, unit: str) -> None:
        self._progress.advance(done, total, unit)
        news = set(self._backend.notices) - self._told
        self._told |= news
        if DIED in news:
            warn("a worker died. It is replaced, and its trials are tried again.")
        if COMPILING in news:
            announce_compiling()
