"""How a text file writes its numbers: its delimiter, its decimal mark, and the many spellings of a complex number."""

import csv
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from offgrid_cli.headers import DELIMITERS
from offgrid_cli.recordings.formats.text_lines import Line

# Only the first cells of a line are looked at to guess the dialect, because a line may hold a whole channel.
MAX_CELLS_JUDGED = 50
# A line counts as data if at least this share of its cells are numbers. The others may be labels, or damaged.
MIN_SHARE_OF_NUMBERS = 0.5


@dataclass(frozen=True)
class Dialect:
    """The delimiter between the cells of a text table, and whether its numbers are written as 1,5 or as 1.5."""

    delimiter: str
    decimal_comma: bool

    def split(self, line: str) -> list[str]:
        """Split a line into its cells, without quotes and without the empty cells at its end."""
        if self.delimiter == " ":
            return line.replace('"', "").split()
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        while cells and not cells[-1].strip():
            cells.pop()
        return cells

    def parse_number(self, cell: str) -> complex | None:
        """Return the number in a cell of a text table, or None if the cell holds no number.

        Spellings such as `1.5`, `30°`, `1+-2i`, `1+2*i` and `(1+2j)` are rewritten into one that Python's `complex`
        reads.
        """
        cell = cell.strip().lstrip("'").rstrip("°").lower()  # Spreadsheets put ' before a number that is kept as text.
        if "_" in cell:  # Python would read a name such as 1_2 as twelve.
            return None
        if cell.startswith("(") and not cell.endswith(("i)", "j)")):
            return None  # Brackets around a real number may be an accountant's minus sign, or may mean nothing.
        if self.decimal_comma:
            if "." in cell or cell.endswith(","):
                return None
            cell = cell.replace(",", ".")
        cell = cell.replace("+-", "-").replace("i)", "j)").replace("*", "")
        if cell.endswith("i"):
            cell = cell[:-1] + "j"
        try:
            return complex(cell)
        except ValueError:
            return None

    def share_of_numbers(self, cells: Sequence[str]) -> float:
        """Return the share, from 0 to 1, of a line's cells that hold a number.

        Only the first `MAX_CELLS_JUDGED` cells are looked at, because a line may be very long.
        """
        if not cells:
            return 0.0
        return fmean([self.parse_number(cell) is not None for cell in cells[:MAX_CELLS_JUDGED]])


class DialectGuess(NamedTuple):
    """A dialect, and the number of cells that a line of data usually has in it."""

    dialect: Dialect
    width: int


class DialectFit(NamedTuple):
    """How well a dialect explains some lines."""

    guess: DialectGuess
    score: float
    """The sum, over the lines of data, of the share of their cells that are numbers."""


def guess_dialect(lines: Sequence[Line]) -> DialectGuess | None:
    """Return the dialect (the delimiter and decimal mark) under which the most cells of these lines are numbers.

    The result also has the number of columns. It is None if no dialect makes any line look like data. If two dialects
    are equally good, one that finds several columns is preferred, so `1,5` is taken for two numbers.
    """
    fits = []
    for delimiter in DELIMITERS:
        for decimal_comma in (False, True):
            fit = _try_dialect(Dialect(delimiter, decimal_comma), lines)
            if fit is not None:
                fits.append(fit)
    if not fits:
        return None
    return max(fits, key=lambda fit: (fit.score, fit.guess.width > 1)).guess


def _try_dialect(dialect: Dialect, lines: Sequence[Line]) -> DialectFit | None:
    """Return how well a dialect (a delimiter and a decimal mark) fits some lines, or None if no line looks like data.

    A line looks like data if enough of its cells are numbers. The score adds up the share of such cells over those
    lines. The table's width is the commonest number of cells in those lines, or the larger number in a tie.
    """
    try:
        rows = [dialect.split(line.text) for line in lines]
    except csv.Error:
        return None
    shares = []
    rows_by_width = Counter[int]()
    for row in rows:
        share = dialect.share_of_numbers(row)
        if share >= MIN_SHARE_OF_NUMBERS:
            shares.append(share)
            rows_by_width[len(row)] += 1
    if not shares:
        return None
    commonest_width = max(rows_by_width, key=lambda width: (rows_by_width[width], width))
    score = round(sum(shares), 6)  # Rounding errors must not decide between dialects that are equally good.
    return DialectFit(DialectGuess(dialect, commonest_width), score)
