"""Writing files so that no interruption tears one, and no link leads the writing elsewhere."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO

from offgrid_cli.errors import InputError, RunError

MANIFEST, PARTIAL = "manifest.json", ".partial"
UNSUPPORTED = (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
WRONG_PLACE = (errno.EEXIST, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.EROFS, errno.ELOOP)


def next_free(parent: Path, prefix: str = "run") -> Path:
    """Make the next `runN`. Making a folder is atomic, so runs started together get different ones."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [int(found[1]) for path in parent.iterdir() if (found := re.fullmatch(rf"{prefix}(\d+)", path.name))]
        for number in count(max(taken, default=0) + 1):
            try:
                (parent / f"{prefix}{number}").mkdir()
                break
            except FileExistsError:
                continue
    except OSError as error:
        kind = InputError if error.errno in WRONG_PLACE else RunError
        raise kind(f"cannot make a folder in {parent} ({error.strerror}). Choose another with --out.") from None
    return parent / f"{prefix}{number}"


def inner_folder(run_folder: Path, *names: str) -> Path:
    """A folder to write to within a run, which may have come from someone else."""
    path = run_folder
    for name in names:
        path = path / name
        if path.is_symlink():
            raise InputError(f"{path} is a link, and nothing is written outside the run. Put a plain folder there.")
        path.mkdir(exist_ok=True)
    return path


@contextmanager
def atomically(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all. Chunks skip the flush to disk: their checksums catch a power cut."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        partial.unlink(missing_ok=True)  # it may be a link
        with partial.open("xb") as file:
            yield file
            if durable:
                file.flush()
                _sync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
