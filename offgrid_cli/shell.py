"""Commands as a user could type them, for messages that suggest what to run next."""

import re
import shlex
import subprocess
import sys


def command_line(*words: object) -> str:
    """Return the command line `offgrid WORD ...`, with each word quoted as this system's shell needs it."""
    arguments = ["offgrid", *map(str, words)]
    if sys.platform == "win32":
        return " ".join(_quote_for_windows(argument) for argument in arguments)
    return shlex.join(arguments)


def _quote_for_windows(argument: str) -> str:
    """Put an argument in double quotes, the only kind that cmd.exe knows, unless all its characters are harmless."""
    if re.fullmatch(r"[\w./:\\=+-]+", argument):
        return argument
    # `list2cmdline` adds quotes only if there is a space, but characters such as & need them too.
    # So a space is put in front, and taken out again afterwards.
    quoted = subprocess.list2cmdline([f" {argument}"])
    return '"' + quoted.removeprefix('" ')
