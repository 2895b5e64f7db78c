"""Running a plan into a run folder."""

import time
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.folder.chunks import Chunks
from offgrid_cli.folder.claim import lock_run_folder
from offgrid_cli.folder.files import MANIFEST, write_atomically
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.folder.tables import write_tables
from offgrid_cli.model.trials import Bounds
from offgrid_cli.runner import faults
from offgrid_cli.runner.backends.base import Backend, Job, JobSource, ResultHandler
from offgrid_cli.runner.provenance import make_manifest
from offgrid_cli.runner.resuming import check_same_study, keep_bounds
from offgrid_cli.runner.saved_code import plan_code_copies, write_code_copies
from offgrid_cli.runner.saved_config import filled_config, write_config
from offgrid_cli.runner.schedule import BoundsJob, BoundsSchedule, Schedule, TrialsJob
from offgrid_cli.scoring.outcomes import Outcomes
from offgrid_cli.study.plan import Plan

# While bounds come in, the manifest is written this often. More often would lose less to a kill, but cost more time.
SAVE_SECONDS = 5
# Summarising this many trials takes about as much memory as a worker does, so the workers are ended first. For fewer,
# it is better to keep them for a further run.
MANY_TRIALS = 500_000


class Progress:
    """Receives the progress of a run. This base class shows nothing."""

    def advance(self, done: int, total: int, unit: str) -> None:
        """Show that `done` of `total` are finished. `unit` says what is counted, such as "solves"."""

    def idle(self) -> None:
        """Do nothing. This is called while the run waits for its workers, so a subclass can use the spare time."""


def execute(plan: Plan, folder: Path, backend: Backend, resume: bool = False, progress: Progress | None = None) -> int:
    """Carry out a plan: compute the bounds and trials that the run folder still lacks, and write its tables.

    Return the number of solves (one method on one trial) that this call did. A folder that already holds a run is
    continued if `resume` is set, and is refused otherwise.
    """
    if progress is None:
        progress = Progress()
    timeout = plan.points[0].config.timeout
    if timeout is not None:
        backend.warn_if_timeout_is_not_enforced(timeout)
    try:
        with lock_run_folder(folder, resume):
            code_copies = plan_code_copies(plan)
            manifest = make_manifest(plan, filled_config(plan, code_copies, folder))
            resumed_run = None
            if (folder / MANIFEST).exists():
                resumed_run = _ResumedRun(manifest, plan, folder)
            manifest.write(folder)
            write_code_copies(code_copies, folder)
            write_config(manifest.config, folder)
            _compute_missing_bounds(plan, manifest, folder, backend, progress)
            with Chunks(folder, writing=True) as chunks:
                num_solves = _solve_missing_trials(plan, chunks, resumed_run, backend, progress)
                if plan.trials >= MANY_TRIALS:
                    backend.free_memory()
                chunks.pack()
                scorers = [point.score for point in plan.points]
                manifest.tables = write_tables(manifest, chunks, folder, complete=True, scorers=scorers)
            manifest.status = "finished"
            manifest.write(folder)
    except OSError as error:
        reason = error.strerror or error
        raise RunError(f"cannot write to {folder}: {reason}. Make room on the disk, or repair it.") from None
    return num_solves


def _compute_missing_bounds(plan: Plan, manifest: Manifest, folder: Path, backend: Backend, progress: Progress) -> None:
    """Have the workers compute the bounds on the RMSE that `manifest` lacks, and add them to it in place.

    The manifest is saved to `folder` every few seconds and at the end, so that an interruption loses little.
    """
    schedule = BoundsSchedule(plan, manifest)
    if not schedule:
        return
    saved_at = time.monotonic()

    def record(job: BoundsJob, bounds: Bounds) -> None:
        """Put a finished job's bounds into the manifest, and save the manifest if the last save is old enough."""
        nonlocal saved_at
        job.record(bounds)
        if time.monotonic() > saved_at + SAVE_SECONDS:
            manifest.write(folder)
            saved_at = time.monotonic()

    try:
        _run_with_progress(schedule, record, backend, progress, done=0, total=len(schedule), unit="points' bounds")
    finally:
        manifest.write(folder)


def _solve_missing_trials(
    plan: Plan, chunks: Chunks, resumed_run: "_ResumedRun | None", backend: Backend, progress: Progress
) -> int:
    """Have the workers solve the trials that are not yet stored in `chunks`, and store the results there.

    Return the number of solves (one method on one trial) that were done. `resumed_run` is None for a new run.
    """
    schedule = Schedule(plan, chunks)

    def store(job: TrialsJob, result: tuple[list[Outcomes], float]) -> None:
        """Store each method's outcomes from a finished job."""
        outcomes_by_cell, _seconds = result
        for cell, outcomes in zip(job.cells, outcomes_by_cell, strict=True):
            if resumed_run is not None:
                resumed_run.stop_if_a_file_went_missing(cell.key, outcomes)
            chunks.write(cell.key, outcomes)

    done_before = plan.solves - schedule.solves
    _run_with_progress(schedule, store, backend, progress, done=done_before, total=plan.solves, unit="solves")
    return schedule.solves


def _run_with_progress(
    jobs: JobSource, on_result: ResultHandler, backend: Backend, progress: Progress, *, done: int, total: int, unit: str
) -> None:
    """Run all the jobs on the backend, call `on_result` with each job and its result, and show the progress.

    The progress starts at `done` out of `total`. `unit` names what is counted, such as "solves".
    """

    def handle_result(job: Job, result: Any) -> None:
        """Pass a finished job on to `on_result`, and advance the progress by the job's size."""
        nonlocal done
        on_result(job, result)
        done += job.size
        progress.advance(done, total, unit)

    def handle_idle() -> None:
        progress.idle()
        progress.advance(done, total, unit)

    progress.advance(done, total, unit)
    backend.run_all(jobs, handle_result, handle_idle)


class _ResumedRun:
    """A run that was begun before, and is now taken up again."""

    def __init__(self, manifest: Manifest, plan: Plan, folder: Path) -> None:
        """Check that the folder holds the same study, and drop the stored results that must be computed again.

        The new `manifest` is changed in place: it gets the date and the bounds of the stored manifest. The folder's
        config and manifest files are kept in memory, so that they can be put back if the run has to be refused later.
        """
        stored_manifest = Manifest.read(folder)
        check_same_study(stored_manifest, manifest, plan, folder)
        manifest.created = stored_manifest.created
        keep_bounds(stored_manifest, manifest)
        self._original_files: dict[Path, bytes] = {}
        for path in (folder / "config.yaml", folder / MANIFEST):
            if path.is_file() and not path.is_symlink():
                self._original_files[path] = path.read_bytes()
        self._function_labels = _labels_of_user_functions(plan)
        self._earlier_failures: set[tuple[str | None, str]] = set()  # a function's label, and the message
        self._discard_unusable_results(folder, plan.points[0].config.timeout, stored_manifest.format_version)

    def _discard_unusable_results(self, folder: Path, timeout: float | None, format_version: int) -> None:
        """Delete the damaged files of results in a run folder, and the failed solves that should be tried again.

        `timeout` is the resumed run's limit for a solve, and `format_version` is that of the stored folder. Every
        stored failure is added to `_earlier_failures`, so that new kinds of failure can be recognised later.
        """

        def should_solve_again(cell_key: str, message: str) -> bool:
            """Remember a stored solve's message, and return whether that solve should be repeated."""
            label = self._function_labels.get(cell_key)
            self._earlier_failures.add((label, message))
            built_in = label is None
            return faults.should_solve_again(message, built_in, timeout, format_version)

        with Chunks(folder, writing=True) as chunks:
            num_damaged_chunks, num_dropped_solves = chunks.discard(should_solve_again)
        if num_damaged_chunks > 0:
            warn(f"{num_damaged_chunks} stored chunk(s) were torn or damaged, and will be done again.")
        if num_dropped_solves > 0:
            warn(
                f"{num_dropped_solves:,} solve(s) that had less time, or that a fault of the machine may have "
                "affected, will be done again."
            )

    def stop_if_a_file_went_missing(self, cell_key: str, outcomes: Outcomes) -> None:
        """Raise an InputError if a user's function now fails for lack of a file or module, and did not before resuming.

        `outcomes` are new results of one method at one point of the sweep, which `cell_key` identifies. A missing file
        is not the method's fault, so the folder's config and manifest are first put back as they were.
        """
        label = self._function_labels.get(cell_key)
        if label is None:
            return
        for message in outcomes.messages.values():
            if faults.MISSING_FILE.match(message) and (label, message) not in self._earlier_failures:
                self._restore_original_files()
                raise InputError(
                    f"`{label}` lacks a file: {message}. That is not scored, and the run is left as it was. Resume "
                    "with the config that stands beside the function's own files, or put the missing file back."
                )

    def _restore_original_files(self) -> None:
        """Put the run folder's config and manifest back as they were before the run was resumed."""
        for path, content in self._original_files.items():
            with write_atomically(path) as file:
                file.write(content)


def _labels_of_user_functions(plan: Plan) -> dict[str, str]:
    """Return a dict from cell key to method label, for the methods that are users' own functions.

    A cell is one method at one point of the sweep. Its key names its stored results.
    """
    labels = {}
    for point in plan.points:
        for cell_key, method in zip(point.cell_keys, point.methods, strict=True):
            if not method.is_built_in:
                labels[cell_key] = method.label
    return labels
