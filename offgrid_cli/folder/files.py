"""Writing files safely: an interruption leaves no half-written file, and symbolic links are not followed."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from offgrid_cli.errors import InputError, RunError

MANIFEST = "manifest.json"
PARTIAL = ".partial"  # The suffix of a file while it is being written.
# These errors mean that the file system does not offer an operation, such as locking or flushing.
UNSUPPORTED_ERRNOS = (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
# These errors mean that the user chose a path that cannot be written to, and not that the machine has a fault.
BAD_PATH_ERRNOS = (errno.EEXIST, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.EROFS, errno.ELOOP)


def create_numbered_folder(parent: Path, prefix: str = "run") -> Path:
    """Create and return the next numbered folder in `parent`: `run3` if `run2` is the highest so far.

    Creating a folder is atomic, so runs that start at the same time get different folders.
    """
    try:
        parent.mkdir(parents=True, exist_ok=True)
        number = _highest_number(parent, prefix) + 1
        while True:
            folder = parent / f"{prefix}{number}"
            try:
                folder.mkdir()
                return folder
            except FileExistsError:
                number += 1
    except OSError as error:
        error_type = InputError if error.errno in BAD_PATH_ERRNOS else RunError
        raise error_type(f"cannot make a folder in {parent} ({error.strerror}). Choose another with --out.") from None


def _highest_number(parent: Path, prefix: str) -> int:
    """Return the highest N among the names `prefixN` in the folder `parent`, or 0 if there is no such name."""
    matches = [re.fullmatch(rf"{prefix}(\d+)", path.name) for path in parent.iterdir()]
    return max((int(match[1]) for match in matches if match), default=0)


def inner_folder(run_folder: Path, *names: str) -> Path:
    """Create and return the subfolder `run_folder/names[0]/names[1]/…`, refusing any symbolic link on the way.

    The run folder may have come from someone else, and a link in it could send our writes anywhere.
    """
    path = run_folder
    for name in names:
        path = path / name
        if path.is_symlink():
            raise InputError(f"{path} is a link, and nothing is written outside the run. Put a plain folder there.")
        path.mkdir(exist_ok=True)
    return path


@contextmanager
def write_atomically(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """Open a binary file for writing, so that it appears at `path` either complete or not at all.

    The data go to a temporary file, which is renamed when the `with` block ends. With `durable`, they are first flushed
    to the disk, to survive a power cut. Chunks of trials skip that, because their checksums reveal any such damage.
    """
    partial = path.with_name(path.name + PARTIAL)
    try:
        partial.unlink(missing_ok=True)  # A leftover file of this name could be a symbolic link.
        with partial.open("xb") as file:
            yield file
            if durable:
                _flush_to_disk(file)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _flush_to_disk(file: IO[bytes]) -> None:
    """Wait until the file's data are on the disk, if the file system supports that."""
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in UNSUPPORTED_ERRNOS:
            raise
