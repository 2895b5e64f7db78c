"""Locking a run folder, so that only one run at a time writes to it."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from offgrid_cli.errors import InputError
from offgrid_cli.folder.files import BAD_PATH_ERRNOS, MANIFEST, PARTIAL, UNSUPPORTED_ERRNOS

LOCK_FILE = ".lock"
LEASE_FILE = ".lock-lease"
# A lease expires when it has not been renewed for this long. A longer one survives longer stalls of a network file
# system, but makes a run that resumes after a crash wait longer.
LEASE_SECONDS = 10.0
# A new run waits for this many lease durations. It is a little over 1, so that the lease of a dead run can expire.
LEASE_WAIT_FACTOR = 1.2


@contextmanager
def lock_run_folder(folder: Path, resume: bool) -> Iterator[None]:
    """Create a run folder if necessary, and lock it against other runs for the `with` block.

    The lock does not outlast this process. A folder that already holds a run is refused unless `resume` is set.
    Half-written files from an interrupted run are deleted.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _refuse_unrelated_folder(folder)
        lock = _acquire_lock(folder)
    except Timeout:
        raise InputError(f"another run is writing to {folder}. Wait for it, or choose another --out.") from None
    except OSError as error:
        if error.errno not in BAD_PATH_ERRNOS:
            raise
        raise InputError(f"cannot use {folder} as a folder ({error.strerror}). Choose another --out.") from None
    try:
        if (folder / MANIFEST).exists() and not resume:
            raise InputError(f"{folder} holds a run already. Add --resume to continue it, or choose another --out.")
        for leftover in folder.glob(f"*{PARTIAL}"):
            leftover.unlink()
        yield
    finally:
        lock.release()


def _refuse_unrelated_folder(folder: Path) -> None:
    """Raise an InputError if the folder has files but no manifest, so that a run cannot overwrite other files.

    Lock files and half-written files do not count, because a run that was stopped early leaves those behind.
    """
    names = [path.name for path in folder.iterdir()]
    has_files = any(not name.startswith(LOCK_FILE) and not name.endswith(PARTIAL) for name in names)
    if has_files and not (folder / MANIFEST).exists():
        raise InputError(f"{folder} is not empty, and is not a run folder: it has no {MANIFEST}. Choose another --out.")


def _acquire_lock(folder: Path) -> BaseFileLock:
    """Lock the folder and return the lock. Raises `Timeout` if another process holds it.

    The operating system's file lock is used where there is one. Some NFS and Lustre file systems have none. There a
    lease is used: a file that its holder keeps renewing. If the holder dies, a process on the same machine can take the
    lease at once, and a process on another machine can take it when it expires.
    """
    lock: BaseFileLock = FileLock(folder / LOCK_FILE, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in (errno.ENOLCK, *UNSUPPORTED_ERRNOS):
            raise
        wait_seconds = LEASE_WAIT_FACTOR * LEASE_SECONDS
        lock = SoftFileLease(folder / LEASE_FILE, lease_duration=LEASE_SECONDS, timeout=wait_seconds)
        lock.acquire()
    return lock
