"""The layout of a text table, from its first lines: where the data start, and which columns hold them."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from offgrid_cli.headers import DELIMITERS, Heading, split_header
from offgrid_cli.recordings.formats.dialects import Dialect, Line
from offgrid_cli.recordings.variables import IN_PHASE, QUADRATURE

UNIT_WORDS = {"m", "mm", "cm", "km", "in", "ft", "deg", "degrees", "rad", "radians", "db", "s", "hz", "λ"}


class Contents(NamedTuple):
    """What the reader of a table expects of it."""

    may_be_numbered: bool = True
    """Whether a first row or column of 0, 1, 2, … only numbers the others. Samples never run so, but positions may."""
    is_quantity: Callable[[Heading], bool] | None = None
    """For a small table that goes by its header: whether a heading names something that the reader knows."""


SAMPLES = Contents()


class TextLayout(NamedTuple):
    first_line: int
    """The number of the first line of data."""
    titles: list[list[str]]
    """The cells of the lines above it, which may come again further down."""
    headings: list[Heading]
    """One for each column, or none."""
    data_columns: list[int]


def find_layout(sample: Sequence[Line], dialect: Dialect, width: int, contents: Contents) -> TextLayout | None:
    """None if no line of the sample holds data."""
    lines = [line for line in sample if not line.is_comment]
    start = _first_of_the_data(lines, dialect, width, contents)
    if start is None:
        return None
    rows = [cells for line in lines[start:] if len(cells := dialect.cells(line.text)) == width]
    columns = [[row[column] for row in rows] for column in range(width)]
    above = [line for line in sample if line.number < lines[start].number]
    headings = _headings(above, dialect, columns, contents)
    kept = [place for place in range(width) if not _is_skipped(place, columns[place], headings, dialect, contents)]
    return TextLayout(lines[start].number, [dialect.cells(line.text) for line in lines[:start]], headings, kept)


def _first_of_the_data(lines: Sequence[Line], dialect: Dialect, width: int, contents: Contents) -> int | None:
    """A damaged line of data must not pass for a header, so half a line of numbers is enough, or one under a header."""
    rows = [dialect.cells(line.text) for line in lines]
    for index, cells in enumerate(rows):
        if index == 0 and _numbers_the_columns(cells, rows[-1], contents):
            continue
        numbers = sum(dialect.number(cell) is not None for cell in cells)
        is_under_a_header = index > 0 and len(rows[index - 1]) == len(cells) == width
        has_numbers = numbers >= (1 if is_under_a_header else len(cells) / 2)
        fits = len(cells) == width or numbers == len(cells) > 1
        # A line that a row of names follows is a title, whatever numbers it holds.
        is_a_title = (
            index + 2 < len(rows) and len(rows[index + 1]) > 1 and not dialect.share_of_numbers(rows[index + 1])
        )
        if has_numbers and fits and not is_a_title:
            return index
    return None


def _numbers_the_columns(cells: list[str], last_row: list[str], contents: Contents) -> bool:
    """pandas and spreadsheets head their columns 0, 1, 2 or 1, 2, 3. pandas leaves a blank above its index."""
    if cells and not cells[0].strip() and _counts_up(cells[1:]):
        return True
    holds_integers = all(re.fullmatch(r"\s*[-+]?\d+\s*", cell) for cell in last_row)
    return contents.may_be_numbered and _counts_up(cells) and not holds_integers


def _headings(above: Sequence[Line], dialect: Dialect, columns: list[list[str]], contents: Contents) -> list[Heading]:
    """From the last line above the data that can be a header. A row of units is joined to the names above it."""
    found = [headings for line in above if (headings := _as_header(line, dialect, columns, contents))]
    for headings in found:
        if named_pairs([heading for heading in headings if not heading.labels_rows]):
            return headings
    if len(found) > 1 and all(set(heading.words) <= UNIT_WORDS for heading in found[-1]):
        return [Heading(f"{name.text} {unit.text}") for name, unit in zip(*found[-2:], strict=True)]
    return found[-1] if found else []


def _as_header(line: Line, dialect: Dialect, columns: list[list[str]], contents: Contents) -> list[Heading] | None:
    width = len(columns)
    if line.is_comment:  # NumPy writes its header behind a hash, with any delimiter. Other comments are prose.
        candidates = [split_header(line.text, delimiter) for delimiter in DELIMITERS]
        return next((one for one in candidates if len(one) == width and _is_known(one, contents)), None)
    headings = split_header(line.text, dialect.delimiter)
    if len(headings) == width - 1 and dialect.delimiter in line.text and _counts_up(columns[0]):
        return [Heading(""), *headings]  # R gives its row numbers no heading.
    if len(headings) > width and dialect.delimiter != " " and (contents.is_quantity or headings[0].labels_rows):
        return headings[:width]  # The last columns are empty.
    return headings if len(headings) == width else None


def _is_known(headings: list[Heading], contents: Contents) -> bool:
    quantities = [heading for heading in headings if not heading.labels_rows]
    if named_pairs(quantities):
        return True
    return bool(quantities) and contents.is_quantity is not None and all(map(contents.is_quantity, quantities))


def _is_skipped(place: int, cells: list[str], headings: list[Heading], dialect: Dialect, contents: Contents) -> bool:
    """Whether a column holds words, or else only numbers or times the rows."""
    if contents.is_quantity and not "".join(cells).strip():
        return True
    if len(cells) > 1 and all(_is_a_word(cell, dialect) for cell in cells):
        return not (headings and contents.is_quantity and contents.is_quantity(headings[place]))
    if contents.is_quantity:  # Its reader decides on the columns of numbers.
        return False
    if place > 0:
        return bool(
            headings and headings[place].words and headings[place].labels_rows and not _repeats(place, headings)
        )
    if headings and (headings[0].labels_rows or headings[0].words[:1] in (["n"], ["t"])) and not _repeats(0, headings):
        return True
    return contents.may_be_numbered and len(cells) > 3 and _counts_up(cells)


def _is_a_word(cell: str, dialect: Dialect) -> bool:
    """A number with a unit is none, so that its column is refused and not lost."""
    has_a_unit = re.fullmatch(r"\s*[-+]?\d[\d.,]*\s*[^\W\d_]+\s*", cell)
    return bool(re.search(r"[^\W\d_]{2}|^[^\W\d_]", cell.strip())) and dialect.number(cell) is None and not has_a_unit


def _repeats(place: int, headings: list[Heading]) -> bool:
    """Among `sensor A` and `sensor B`, neither labels the rows."""
    own = headings[place].words
    return len(own) > 1 and sum(heading.words[:1] == own[:1] and len(heading.words) > 1 for heading in headings) > 1


def _counts_up(cells: list[str]) -> bool:
    stripped = [cell.strip() for cell in cells]
    return len(cells) > 1 and any(stripped == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def named_pairs(headings: Sequence[Heading]) -> tuple[list[int], list[int]] | None:
    """The columns of I and those of Q, if every column is headed as one of them."""
    real = [column for column, heading in enumerate(headings) if heading.has(IN_PHASE)]
    imaginary = [column for column, heading in enumerate(headings) if heading.has(QUADRATURE)]
    whole = sorted(real + imaginary) == list(range(len(headings)))
    return (real, imaginary) if real and whole and len(real) == len(imaginary) else None
