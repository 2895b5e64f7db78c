"""Text files as people save them: any byte-order mark, UTF-16 with or without one, or a Windows code page."""

import codecs
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from offgrid_cli.errors import InputError

FALLBACK_ENCODING = "cp1252"  # The Western European code page of Windows, for a file that is not valid UTF-8.
BYTES_TO_INSPECT = 1 << 20  # The encoding is guessed from this much, so that a long file need not be read twice.
# In UTF-16, half the bytes of ASCII text are zero. Half of that share leaves room for other characters.
MIN_ZERO_SHARE_OF_UTF16 = 0.25
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# A table for `str.translate`. It undoes what word processors and web pages put in place of a minus sign and a space.
PLAIN_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑‒﹣－", "-") | dict.fromkeys("\u00a0\u2009\u202f\u3000", " "))


def open_text(path: Path) -> TextIO:
    """Open a text file for reading, whatever its encoding and line ends.

    Bytes that do not fit the guessed encoding become the replacement character U+FFFD.
    """
    try:
        with path.open("rb") as file:
            head = file.read(BYTES_TO_INSPECT)
        return path.open(encoding=_guess_encoding(head), errors="replace")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Name a readable file.") from None


def _guess_encoding(head: bytes) -> str:
    """Return the name of a text file's encoding, judging by `head`, the file's first bytes.

    A byte-order mark decides, if there is one. Otherwise many zero bytes mean UTF-16, in which each ASCII character has
    one: first in big-endian order, and last in little-endian. Any other file is UTF-8 if it decodes as UTF-8, and is
    otherwise taken to be in a Windows code page.
    """
    for mark, encoding in BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding

    zeros_at_even_offsets = head[0::2].count(0)
    zeros_at_odd_offsets = head[1::2].count(0)
    if max(zeros_at_even_offsets, zeros_at_odd_offsets) > MIN_ZERO_SHARE_OF_UTF16 * len(head):
        return "utf-16-be" if zeros_at_even_offsets > zeros_at_odd_offsets else "utf-16-le"

    is_whole_file = len(head) < BYTES_TO_INSPECT  # If not, `head` may end in the middle of a character.
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=is_whole_file)
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "utf-8"


def listed(items: Iterable[str]) -> str:
    """Join some phrases as a sentence would: "a", "a and b", or "a, b and c". No phrases give ""."""
    *others, last = list(items) or [""]
    return f"{', '.join(others)} and {last}" if others else last
