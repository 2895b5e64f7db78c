"""Running a plan into a folder."""

import queue
from collections.abc import Callable
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.folder.store import MANIFEST, Chunks, claim
from offgrid_cli.folder.tables import write_tables
from offgrid_cli.runner.backends import Backend, WorkerDied
from offgrid_cli.runner.provenance import check_same_study, describe, write_config
from offgrid_cli.runner.schedule import Job, Schedule
from offgrid_cli.runner.tasks import failed_task
from offgrid_cli.study.plan import Plan

Progress = Callable[[int, int], None]  # solves done, and solves in all

DEATH_MESSAGE = "this trial killed its worker every time (a crash, an exit, or no memory left)"


def execute(plan: Plan, folder: Path, backend: Backend, resume: bool = False, progress: Progress | None = None) -> int:
    """Do what the folder still lacks, then write its tables. Returns how many solves that took."""
    try:
        with claim(folder, resume):
            manifest = describe(plan, folder)
            if (folder / MANIFEST).exists():
                begun = Manifest.read(folder)
                check_same_study(begun, manifest, folder)
                manifest.created = begun.created
            manifest.write(folder)
            write_config(plan, manifest, folder)
            chunks = Chunks(folder)
            if torn := chunks.discard_torn():
                warn(f"{torn} stored chunk(s) were torn or damaged, and will be done again.")
            schedule = Schedule(plan, chunks)
            _work(schedule, backend, chunks, plan.solves, progress or (lambda done, total: None))
            manifest.tables = write_tables(manifest, chunks, folder, complete=True)
            manifest.status = "finished"
            manifest.write(folder)
    except OSError as error:
        raise RunError(f"cannot write to {folder}: {error.strerror or error}. Make room, or mend the disk.") from None
    return schedule.solves


def _work(schedule: Schedule, backend: Backend, chunks: Chunks, total: int, progress: Progress) -> None:
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: dict[Any, Job] = {}
    done, warned = total - schedule.solves, False

    def hand_out() -> None:
        slots = backend.slots
        while schedule and len(running) < slots:
            job = schedule.take(slots)
            future = backend.submit(job.task())
            running[future] = job
            future.add_done_callback(finished.put)

    while schedule or running:
        progress(done, total)
        hand_out()
        try:
            future = finished.get(timeout=0.25)
        except queue.Empty:
            continue
        job = running.pop(future)
        try:
            results, seconds = backend.collect(future)
            schedule.learn(job, seconds)
        except WorkerDied:
            if not warned:
                warn("a worker died. It is replaced, and its trials are tried again.")
            warned = True
            if schedule.retry(job):
                continue
            results = failed_task(job.task(), DEATH_MESSAGE)
        except (ImportError, InputError) as error:
            raise RunError(f"a worker could not load the work: {error} Install the same packages there.") from None
        hand_out()  # first, so that the worker does not wait for the disk
        for (_, key), outcomes in zip(job.cells, results, strict=True):
            chunks.write(key, outcomes)
        done += job.solves
    progress(done, total)
