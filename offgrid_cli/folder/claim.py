"""One run at a time writes to a folder."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from offgrid_cli.errors import InputError
from offgrid_cli.folder.files import MANIFEST, PARTIAL, UNSUPPORTED, WRONG_PLACE

LOCK, LEASE = ".lock", ".lock-lease"
LEASE_SECONDS = 10.0


@contextmanager
def claim(folder: Path, resume: bool) -> Iterator[None]:
    """Hold the folder against other runs, in a way that does not outlast this process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        others = [path for path in folder.iterdir() if not (path.name.startswith(LOCK) or path.name.endswith(PARTIAL))]
        if others and not (folder / MANIFEST).exists():
            raise InputError(f"{folder} is not empty, and is no run: it has no {MANIFEST}. Choose another --out.")
        lock = _lock(folder)
    except Timeout:
        raise InputError(f"another run is writing to {folder}. Wait for it, or choose another --out.") from None
    except OSError as error:
        if error.errno not in WRONG_PLACE:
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


def _lock(folder: Path) -> BaseFileLock:
    """The system's lock; or, where there is none (some NFS and Lustre), a lease that its holder keeps fresh.

    A dead holder's lease is taken at once on its own machine, and from another once it has stood still for its length.
    """
    lock: BaseFileLock = FileLock(folder / LOCK, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in (errno.ENOLCK, *UNSUPPORTED):
            raise
        lock = SoftFileLease(folder / LEASE, lease_duration=LEASE_SECONDS, timeout=1.2 * LEASE_SECONDS)
        lock.acquire()
    return lock
