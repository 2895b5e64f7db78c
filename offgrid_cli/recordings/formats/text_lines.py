"""The lines of a text table, tidied so that the later steps need to know fewer spellings."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from offgrid_cli.text import PLAIN_SIGNS, open_text

REAL_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
BRACKETED_PAIR = re.compile(rf"\(\s*({REAL_NUMBER})\s*,\s*({REAL_NUMBER})\s*\)")  # (1,2), from C++ and Fortran
SPACED_SIGN = re.compile(r" +([-+]) +(?=[-\d.,eE+]+[ij])")  # the sign in 1 + 2i, as MATLAB prints it
SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|##|[A-Z/0]+[!?])")  # such as #N/A and #DIV/0!
UNCLOSED_QUOTED_CELL = re.compile(r'(?:^|[,;\t|])"[^"]*$')

BYTE_ORDER_MARK = "\ufeff"
ZERO_WIDTH_SPACE = "\u200b"
# A line of nothing but these is an empty row. The last one is the end-of-file mark of DOS.
BLANK_CHARACTERS = ' \t\n,;"\x1a'
# It is enough for a heading or a name that was wrapped, and it stops a stray quote from swallowing the whole file.
MAX_LINE_BREAKS_IN_ROW = 5


class Line(NamedTuple):
    """A line of a text file, with its number counted from 1."""

    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        """Whether the line starts with a comment mark. A spreadsheet's error, such as #N/A, is not a comment."""
        return self.text.lstrip().startswith(("#", "%", "//", "```")) and not SPREADSHEET_ERROR.match(self.text)


def read_lines(path: Path) -> Iterator[Line]:
    """Yield the lines of a text file that are not blank, each with its number, in a form that is easier to parse.

    Typographic minus signs and spaces become plain ones. Each complex number is put in one piece, so that it cannot be
    split at a delimiter: `(1,2)` becomes `1+2j`, and `1 + 2i` becomes `1+2i`.
    """
    with open_text(path) as file:
        numbered_lines = enumerate(file, 1)
        for number, text in numbered_lines:
            if '"' in text and not Line(number, text).is_comment:
                text = _complete_quoted_cells(text, numbered_lines)
            if not text.isascii():
                text = unicodedata.normalize("NFKC", text).translate(PLAIN_SIGNS)
                text = text.replace(BYTE_ORDER_MARK, "").replace(ZERO_WIDTH_SPACE, "")
            if text.strip(BLANK_CHARACTERS):
                text = BRACKETED_PAIR.sub(r"\1+\2j", text).replace("++", "+")
                text = SPACED_SIGN.sub(r"\1", text)
                yield Line(number, text)


def _complete_quoted_cells(text: str, following_lines: Iterator[tuple[int, str]]) -> str:
    """Return a line joined with the lines that continue it, if it ends inside a quoted cell.

    A quoted cell may hold line breaks. The lines that are used are taken out of `following_lines`.
    """
    for _ in range(MAX_LINE_BREAKS_IN_ROW):
        ends_inside_cell = text.count('"') % 2 == 1 and UNCLOSED_QUOTED_CELL.search(text)
        if not ends_inside_cell:
            break
        _, next_text = next(following_lines, (0, ""))
        text = f"{text.rstrip()} {next_text}"
    return text
