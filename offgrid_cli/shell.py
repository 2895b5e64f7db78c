"""Commands as a user could type them."""

import re
import shlex
import subprocess
import sys


def typed(*words: object) -> str:
    texts = ["offgrid", *map(str, words)]
    return " ".join(map(_for_cmd, texts)) if sys.platform == "win32" else shlex.join(texts)


def _for_cmd(word: str) -> str:
    """cmd.exe knows double quotes only, and they are needed round more than spaces."""
    if re.fullmatch(r"[\w./:\\=+-]+", word):
        return word
    return '"' + subprocess.list2cmdline([f" {word}"])[2:]  # the space makes it quote, and is cut off again
