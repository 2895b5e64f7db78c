"""The layout of a text table, from its first lines: where the data start, and which columns hold them."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from offgrid_cli.headers import DEGREE_WORDS, DELIMITERS, RADIAN_WORDS, Heading, split_header
from offgrid_cli.recordings.formats.dialects import MIN_SHARE_OF_NUMBERS, Dialect
from offgrid_cli.recordings.formats.text_lines import Line
from offgrid_cli.recordings.iq import find_iq_columns

UNIT_WORDS = {"m", "mm", "cm", "km", "in", "ft", "db", "s", "hz", "λ"} | DEGREE_WORDS | RADIAN_WORDS
NUMBER_WITH_UNIT = re.compile(r"\s*[-+]?\d[\d.,]*\s*[^\W\d_]+\s*")  # such as `5 mm`
LOOKS_LIKE_TEXT = re.compile(r"[^\W\d_]{2}|^[^\W\d_]")  # two letters in a row, or one letter at the start
# A shorter column of 1, 2, 3 could be data by chance, so it is not taken for row numbers unless its heading says so.
MIN_ROWS_TO_TRUST_NUMBERING = 4


class ExpectedContents(NamedTuple):
    """What the caller expects a text table to hold: samples, or a small table of quantities such as positions."""

    may_be_numbered: bool = True
    """Whether a first row or column of 0, 1, 2, … only numbers the others. Samples never run so, but positions may."""
    is_quantity: Callable[[Heading], bool] | None = None
    """For a table of quantities, it tells whether a heading names one that the caller knows. For samples it is None."""

    @property
    def holds_samples(self) -> bool:
        """Whether the table is expected to hold a recording's samples, and not named quantities such as x and y."""
        return self.is_quantity is None

    def knows(self, heading: Heading) -> bool:
        """Return whether a heading names a quantity that the caller expects. For a table of samples, none does."""
        return self.is_quantity is not None and self.is_quantity(heading)


SAMPLES = ExpectedContents()


class TextLayout(NamedTuple):
    """How the data are laid out in a text file."""

    dialect: Dialect
    width: int
    """The number of cells in each line of data."""
    first_data_line: int
    """The number of the first line of data, counted from 1."""
    rows_above_data: list[list[str]]
    """The cells of the titles and the header. They may come again further down, where files were joined."""
    headings: list[Heading]
    """One heading for each column, or none if there is no header."""
    data_columns: list[int]
    """The indices of the columns that hold data. The others label the rows."""


def find_layout(sample: Sequence[Line], dialect: Dialect, width: int, expected: ExpectedContents) -> TextLayout | None:
    """Return a text table's first line of data, its header and its columns of data, or None if it has no data.

    `sample` is the file's first lines, and `dialect` has its delimiter and decimal mark. `width` is the number of cells
    in a line of data. `expected` says whether the table should hold samples, or named quantities such as positions.
    """
    lines = [line for line in sample if not line.is_comment]
    rows = [dialect.split(line.text) for line in lines]
    start = _find_first_data_row(rows, dialect, width, expected)
    if start is None:
        return None
    first_data_line = lines[start].number

    complete_rows = [row for row in rows[start:] if len(row) == width]
    columns = [[row[index] for row in complete_rows] for index in range(width)]
    lines_above = [line for line in sample if line.number < first_data_line]
    headings = _find_headings(lines_above, dialect, columns, expected)

    if expected.holds_samples:
        data_columns = _columns_of_samples(columns, headings, dialect, expected)
    else:
        data_columns = _columns_of_quantities(columns, headings, dialect, expected)
    if not data_columns:
        return None
    return TextLayout(dialect, width, first_data_line, rows[:start], headings, data_columns)


# Where the data start


def _find_first_data_row(rows: list[list[str]], dialect: Dialect, width: int, expected: ExpectedContents) -> int | None:
    """Return the index of the first row of a text table that is data, and not a title or a header, or None if none is.

    Each row is a list of its cells' texts. `width` is the number of cells in a row of data.
    """
    for index in range(len(rows)):
        if index == 0 and _first_row_numbers_the_columns(rows, expected):
            continue
        if _looks_like_data(rows, index, dialect, width) and not _is_above_a_header(rows, index, dialect):
            return index
    return None


def _first_row_numbers_the_columns(rows: list[list[str]], expected: ExpectedContents) -> bool:
    """Return whether the first row is a header of 0, 1, 2, … or 1, 2, 3, …, as pandas and spreadsheets write one."""
    first_row = rows[0]
    starts_with_blank = bool(first_row) and not first_row[0].strip()  # pandas leaves a blank above its index.
    if starts_with_blank and _counts_up(first_row[1:]):
        return True
    # If the data are whole numbers too, then such a row may well be data.
    data_are_integers = all(re.fullmatch(r"\s*[-+]?\d+\s*", cell) for cell in rows[-1])
    return expected.may_be_numbered and _counts_up(first_row) and not data_are_integers


def _looks_like_data(rows: list[list[str]], index: int, dialect: Dialect, width: int) -> bool:
    """Return whether `rows[index]` has enough numbers to be a row of data, in a text table of `width` columns.

    The test is lenient, because a damaged row must be reported later, and not be skipped as if it were a header. A row
    of another width counts if it has several cells and all are numbers. Below a row of the full width, which is
    presumably the header, one number is enough.
    """
    cells = rows[index]
    number_count = sum(dialect.parse_number(cell) is not None for cell in cells)
    if len(cells) != width:
        return len(cells) > 1 and number_count == len(cells)
    is_under_a_header = index > 0 and len(rows[index - 1]) == width
    if is_under_a_header:
        return number_count >= 1
    return number_count >= MIN_SHARE_OF_NUMBERS * width


def _is_above_a_header(rows: list[list[str]], index: int, dialect: Dialect) -> bool:
    """Return whether the row after `rows[index]` looks like a header: it has several cells, no number, and rows below.

    If so, `rows[index]` is a title, even if it holds numbers.
    """
    if index + 2 >= len(rows):
        return False
    next_row = rows[index + 1]
    return len(next_row) > 1 and dialect.share_of_numbers(next_row) == 0


def _counts_up(cells: list[str]) -> bool:
    """Return whether there are at least two cells, and they read 0, 1, 2, … or 1, 2, 3, …"""
    texts = [cell.strip() for cell in cells]
    if len(texts) < 2 or texts[0] not in ("0", "1"):
        return False
    first = int(texts[0])
    return texts == [str(number) for number in range(first, first + len(texts))]


# The header


def _find_headings(
    lines_above: Sequence[Line], dialect: Dialect, columns: list[list[str]], expected: ExpectedContents
) -> list[Heading]:
    """Return a heading for each of a text table's `columns`, or an empty list if no line above the data is a header.

    Several of `lines_above` may fit as a header. One that names real and imaginary parts, such as `I1,Q1`, is
    preferred. Otherwise the last is used. If the last holds only units, it is joined to the names above: `x` over `mm`
    is `x mm`.
    """
    headers = []
    for line in lines_above:
        if line.is_comment:
            header = _header_in_comment(line, len(columns), expected)
        else:
            header = _header_in_plain_line(line, dialect, columns, expected)
        if header:
            headers.append(header)
    if not headers:
        return []

    for header in headers:
        if find_iq_columns(_without_labels(header)):
            return header
    last_is_units = all(set(heading.words) <= UNIT_WORDS for heading in headers[-1])
    if len(headers) > 1 and last_is_units:
        names, units = headers[-2:]
        return [Heading(f"{name.text} {unit.text}") for name, unit in zip(names, units, strict=True)]
    return headers[-1]


def _header_in_comment(comment: Line, width: int, expected: ExpectedContents) -> list[Heading] | None:
    """Return the `width` headings in a comment such as `# x y`, or None if the comment is not a header.

    NumPy writes its header behind a `#`, with any delimiter. To tell a header from an ordinary sentence, its names must
    all be quantities that the caller expects, or all name real and imaginary parts, as in `# I1 Q1`.
    """
    for delimiter in DELIMITERS:
        headings = split_header(comment.text, delimiter)
        if len(headings) != width:
            continue
        names = _without_labels(headings)
        are_known_quantities = bool(names) and all(expected.knows(name) for name in names)
        if are_known_quantities or find_iq_columns(names):
            return headings
    return None


def _header_in_plain_line(
    line: Line, dialect: Dialect, columns: list[list[str]], expected: ExpectedContents
) -> list[Heading] | None:
    """Split a line above a table's data into a heading for each of `columns`, or return None if the line does not fit.

    The line may lack a heading above a first column of row numbers, or may have extra headings at its end.
    """
    width = len(columns)
    headings = split_header(line.text, dialect.delimiter)
    if len(headings) == width:
        return headings
    if len(headings) == width - 1 and dialect.delimiter in line.text and _counts_up(columns[0]):
        return [Heading(""), *headings]  # The language R writes no heading above its row numbers.
    if len(headings) > width and dialect.delimiter != " ":
        # The last columns may have headings but no values. In a table of samples, though, a line with too many cells
        # is usually a title, unless it starts with a heading such as `time`.
        is_header = not expected.holds_samples or headings[0].labels_rows
        if is_header:
            return headings[:width]
    return None


def _without_labels(headings: list[Heading]) -> list[Heading]:
    """Return the headings without those, such as `time` or `id`, whose column only labels the rows."""
    return [heading for heading in headings if not heading.labels_rows]


# The columns of data


def _columns_of_quantities(
    columns: list[list[str]], headings: list[Heading], dialect: Dialect, expected: ExpectedContents
) -> list[int]:
    """Return the indices of the columns to read as numbers, in a small table such as one of positions.

    Empty columns and columns of words are left out. But a column of words under an expected heading, such as `x`, is
    kept, so that its words are reported as errors later. Columns of row numbers are kept for the caller to judge.
    """
    kept = []
    for index, cells in enumerate(columns):
        is_empty = not "".join(cells).strip()
        if is_empty:
            continue
        is_known_quantity = bool(headings) and expected.knows(headings[index])
        if is_known_quantity or not _holds_only_words(cells, dialect):
            kept.append(index)
    return kept


def _columns_of_samples(
    columns: list[list[str]], headings: list[Heading], dialect: Dialect, expected: ExpectedContents
) -> list[int]:
    """Return the indices of a text table's columns that hold samples, and not words, row numbers or times.

    Each of `columns` is a list of its cells' texts. `headings` is empty if the table has no header.
    """
    kept = []
    for index, cells in enumerate(columns):
        if _holds_only_words(cells, dialect):
            continue
        if headings and _is_headed_as_label(headings, index):
            continue
        may_number_rows = index == 0 and expected.may_be_numbered and len(cells) >= MIN_ROWS_TO_TRUST_NUMBERING
        if may_number_rows and _counts_up(cells):
            continue
        kept.append(index)
    return kept


def _holds_only_words(cells: list[str], dialect: Dialect) -> bool:
    """Return whether a column has at least two cells, and each cell is text, such as a name or a remark.

    A column of text is skipped. A number with a unit, such as `5 mm`, does not count as text, so that its column is
    reported as an error later, and is not silently lost.
    """
    if len(cells) < 2:
        return False
    for cell in cells:
        if not LOOKS_LIKE_TEXT.search(cell.strip()):
            return False
        if dialect.parse_number(cell) is not None or NUMBER_WITH_UNIT.fullmatch(cell):
            return False
    return True


def _is_headed_as_label(headings: list[Heading], index: int) -> bool:
    """Return whether `headings[index]` says that its column holds the numbers or times of the rows, and no samples.

    `time` and `index` say so in any column. An empty heading, `n` and `t` say so only in the first column. Headings in
    a series, such as `sensor A` and `sensor B`, name channels, so their columns do hold samples.
    """
    heading = headings[index]
    if not heading.words:
        return index == 0 and heading.labels_rows
    is_label = heading.labels_rows or (index == 0 and heading.words[0] in ("n", "t"))
    return is_label and not _is_one_of_a_series(heading, headings)


def _is_one_of_a_series(heading: Heading, headings: list[Heading]) -> bool:
    """Return whether a heading has several words and shares its first with another, as in `sensor A` and `sensor B`.

    `headings` is the whole header, which includes `heading` itself.
    """
    if len(heading.words) < 2:
        return False
    series = [other for other in headings if len(other.words) > 1 and other.words[0] == heading.words[0]]
    return len(series) > 1
