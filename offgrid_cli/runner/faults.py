"""Whose fault a failed solve is. The machine's is never scored against a method."""

import errno
import re

from offgrid_cli.errors import RunError

DEATH_MESSAGE = "this trial killed its worker every time (a crash, an exit, or no memory left)"
TIMEOUT_MESSAGE = re.compile(r"no answer within the timeout of (\S+) s")
MISSING_FILE = re.compile(r"\w*(FileNotFound|ModuleNotFound|Import)Error: ")
SHORTAGES = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.ENOLCK}
BROKEN_DISKS = {errno.EIO, errno.ESTALE, errno.EROFS}


def timeout_message(seconds: float | None) -> str:
    return f"no answer within the timeout of {seconds:.12g} s"


def is_the_machines(error: BaseException, built_in: bool) -> bool:
    """A built-in method opens no file and imports only what is installed, but a user's may get either wrong."""
    if isinstance(error, MemoryError | RunError) or (built_in and isinstance(error, OSError | ImportError)):
        return True
    return isinstance(error, OSError) and error.errno in SHORTAGES | BROKEN_DISKS


def is_void(message: str, built_in: bool, timeout: float | None, format_version: int) -> bool:
    """Whether a resumed run should do this stored failure again."""
    if late := TIMEOUT_MESSAGE.fullmatch(message):
        return timeout is None or timeout > float(late[1]) * (1 + 1e-9)
    if format_version > 1:
        return False
    # Format 1 stored the machine's faults, such as a damaged cache of kernels, like any other.
    if built_in:
        return message == DEATH_MESSAGE or bool(re.match(r"\w+(Error|Exception): ", message))
    return message.startswith(("OSError: ", "MemoryError: "))
