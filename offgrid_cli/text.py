"""Text files as people save them: any byte-order mark, UTF-16 with or without one, or a Windows code page."""

import codecs
from pathlib import Path
from typing import TextIO

from offgrid_cli.errors import InputError

FALLBACK_ENCODING = "cp1252"
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What word processors and web pages put in place of a minus sign and a space.
PLAIN_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑‒﹣－", "-") | dict.fromkeys("\u00a0\u2009\u202f\u3000", " "))


def open_text(path: Path) -> TextIO:
    """Open for reading with any line ends. Bytes that fit no encoding become U+FFFD."""
    try:
        with path.open("rb") as file:
            head = file.read(1 << 20)
        return path.open(encoding=_encoding_of(head), errors="replace")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None


def _encoding_of(head: bytes) -> str:
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < 1 << 20)
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "utf-8"
