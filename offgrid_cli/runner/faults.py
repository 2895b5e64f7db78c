"""Telling a method's own failures from faults of the machine, which are never scored against a method."""

import errno
import re

from offgrid_cli.errors import RunError

DEATH_MESSAGE = "this trial killed its worker every time (a crash, an exit, or no memory left)"

# These patterns match the messages that are stored with failed solves.
TIMEOUT_MESSAGE = re.compile(r"no answer within the timeout of (\S+) s")
MISSING_FILE = re.compile(r"\w*(FileNotFound|ModuleNotFound|Import)Error: ")
ANY_EXCEPTION = re.compile(r"\w+(Error|Exception): ")

# The operating system's codes for a lack of disk space, memory, file handles or locks, and for a broken disk.
SHORTAGE_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.ENOLCK}
BROKEN_DISK_CODES = {errno.EIO, errno.ESTALE, errno.EROFS}

# A message holds its timeout to 12 digits. Two timeouts that differ by less than this fraction count as equal.
TIMEOUT_TOLERANCE = 1e-9


def timeout_message(seconds: float | None) -> str:
    """Return the message that is stored for a solve that lasted longer than the timeout of `seconds`."""
    return f"no answer within the timeout of {seconds:.12g} s"


def is_infrastructure_error(error: BaseException, built_in: bool) -> bool:
    """Return whether an error that a method raised is a fault of the machine, and not of the method.

    `built_in` is False for a user's function. A built-in method opens no file and imports only what is installed, so
    any OSError or ImportError in it comes from the machine. A user's function may have a wrong path or import. So its
    OSError counts only if it reports a lack of resources or a broken disk.
    """
    if isinstance(error, MemoryError | RunError):
        return True
    if built_in:
        return isinstance(error, OSError | ImportError)
    return isinstance(error, OSError) and error.errno in SHORTAGE_CODES | BROKEN_DISK_CODES


def should_solve_again(message: str, built_in: bool, timeout: float | None, format_version: int) -> bool:
    """Return whether a resumed run should repeat a solve that failed with this stored message.

    A solve that ran out of time is repeated if the new `timeout` is longer, or is None (no limit).

    Other failures are repeated only in a run folder whose `format_version` is 1, and only if the machine may have
    caused them. That old format stored faults of the machine like any other failure. A built-in method (`built_in`)
    should never raise an exception, so all its exceptions are suspect. For a user's function, only an OSError or a
    MemoryError is.
    """
    timed_out = TIMEOUT_MESSAGE.fullmatch(message)
    if timed_out:
        old_timeout = float(timed_out[1])
        return timeout is None or timeout > old_timeout * (1 + TIMEOUT_TOLERANCE)
    if format_version > 1:
        return False
    if built_in:
        return message == DEATH_MESSAGE or ANY_EXCEPTION.match(message) is not None
    return message.startswith(("OSError: ", "MemoryError: "))
