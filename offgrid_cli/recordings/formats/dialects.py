"""How a text file writes its numbers: its delimiter, its decimal mark, and the many spellings of a complex number."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from offgrid_cli.headers import DELIMITERS
from offgrid_cli.text import PLAIN_SIGNS, open_text

NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
BRACKETED_PAIR = re.compile(rf"\(\s*({NUMBER})\s*,\s*({NUMBER})\s*\)")  # (1,2), from C++ and Fortran
SPACED_SIGN = re.compile(r" +([-+]) +(?=[-\d.,eE+]+[ij])")  # 1 + 2i, as MATLAB prints it
SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|##|[A-Z/0]+[!?])")
OPEN_CELL = re.compile(r'(?:^|[,;\t|])"[^"]*$')
MOST_LINES_A_CELL = 5
CELLS_TO_JUDGE = 50  # of each line, when the dialect is guessed


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        return self.text.lstrip().startswith(("#", "%", "//", "```")) and not SPREADSHEET_ERROR.match(self.text)


def lines_of(path: Path) -> Iterator[Line]:
    """The lines that are not blank, with plain signs, and with each complex number in one piece."""
    with open_text(path) as file:
        numbered = enumerate(file, 1)
        for number, text in numbered:
            if '"' in text and not Line(number, text).is_comment:
                text = _with_whole_cells(text, numbered)
            if not text.isascii():
                text = unicodedata.normalize("NFKC", text).translate(PLAIN_SIGNS)
                text = text.replace("\ufeff", "").replace("\u200b", "")
            if text.strip(' \t\n,;"\x1a'):
                text = BRACKETED_PAIR.sub(r"\1+\2j", text).replace("++", "+")
                yield Line(number, SPACED_SIGN.sub(r"\1", text))


def _with_whole_cells(text: str, following: Iterator[tuple[int, str]]) -> str:
    """A quoted cell may hold line breaks, and then the row goes on in the following lines."""
    for _ in range(MOST_LINES_A_CELL):
        if text.count('"') % 2 == 0 or not OPEN_CELL.search(text):
            break
        text = f"{text.rstrip()} {next(following, (0, ''))[1]}"
    return text


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal_comma: bool

    def cells(self, line: str) -> list[str]:
        """Without the empty ones at the end."""
        if self.delimiter == " ":
            return line.replace('"', "").split()
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        while cells and not cells[-1].strip():
            cells.pop()
        return cells

    def number(self, cell: str) -> complex | None:
        cell = cell.strip().lstrip("'").rstrip("°").lower()
        # Brackets round a plain number are an accountant's minus sign, or else mean nothing.
        is_bracketed = cell.startswith("(") and not cell.endswith(("i)", "j)"))
        if "_" in cell or is_bracketed or (self.decimal_comma and ("." in cell or cell.endswith(","))):
            return None
        cell = cell.replace(",", ".") if self.decimal_comma else cell
        cell = cell.replace("+-", "-").replace("i)", "j)").replace("*", "")
        try:
            return complex(cell[:-1] + "j" if cell.endswith("i") else cell)
        except ValueError:
            return None

    def share_of_numbers(self, cells: Sequence[str]) -> float:
        return fmean([self.number(cell) is not None for cell in cells[:CELLS_TO_JUDGE]]) if cells else 0.0


def guess_dialect(sample: Sequence[Line]) -> tuple[Dialect, int] | None:
    """The dialect under which most of the cells are numbers, and the usual number of cells in a line."""
    best, best_score = None, (0.0, False)
    for dialect in (Dialect(delimiter, comma) for delimiter in DELIMITERS for comma in (False, True)):
        try:
            rows = [dialect.cells(line.text) for line in sample]
        except csv.Error:
            continue
        shares = [dialect.share_of_numbers(row) for row in rows]
        widths = Counter(len(row) for row, share in zip(rows, shares, strict=True) if share >= 0.5)
        if widths:
            width = max(widths, key=lambda size: (widths[size], size))
            score = (round(sum(share for share in shares if share >= 0.5), 6), width > 1)
            if score > best_score:
                best, best_score = (dialect, width), score
    return best
