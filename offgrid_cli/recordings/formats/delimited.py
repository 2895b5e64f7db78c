"""Delimited text, with complex numbers as MATLAB, NumPy and spreadsheets write them.

`read_delimited` lists the steps. Their details are in text_lines.py, dialects.py, text_layout.py and text_rows.py.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import SENSOR_WORDS, Heading, numbers_in, split_header
from offgrid_cli.recordings.formats.dialects import Dialect, DialectGuess, guess_dialect
from offgrid_cli.recordings.formats.text_layout import ExpectedContents, TextLayout, find_layout
from offgrid_cli.recordings.formats.text_lines import Line, read_lines
from offgrid_cli.recordings.formats.text_rows import RowParser
from offgrid_cli.recordings.table import Table

# The dialect and the layout are guessed from this many lines, not counting comments. More lines would get past longer
# titles, but they are all held in memory and split once for each dialect.
SAMPLE_LINES = 60
MAX_COMMENTS_IN_SAMPLE = 1000  # Later comments are dropped, so that a file of comments cannot fill the memory.


def read_delimited(path: Path, expected: ExpectedContents) -> Table:
    """Read a text file of numbers as a table.

    The file's first lines are used to guess its dialect (the delimiter and the decimal mark) and its layout (the
    header, and the columns that hold data). `expected` says whether it should hold samples, or quantities such as
    positions.
    """
    lines = read_lines(path)
    sample = _take_sample(lines)
    dialect, width = _detect_dialect(path, sample, expected)
    layout = find_layout(sample, dialect, width, expected)
    if layout is None:
        raise _no_table_error(path)
    table = _parse_data(path, chain(sample, lines), layout, expected)
    _record_lines_above_data(table, sample, layout)
    if expected.holds_samples:
        _warn_if_channels_are_out_of_order(path, table)
    return table


def _take_sample(lines: Iterator[Line]) -> list[Line]:
    """Return a file's first `SAMPLE_LINES` lines that are not comments, along with the comments among them.

    The iterator `lines` is advanced past them, so that it goes on with the rest of the file.
    """
    sample: list[Line] = []
    uncommented_count = 0
    for line in lines:
        if not line.is_comment:
            sample.append(line)
            uncommented_count += 1
        elif len(sample) < MAX_COMMENTS_IN_SAMPLE:
            sample.append(line)
        if uncommented_count == SAMPLE_LINES:
            break
    return sample


def _detect_dialect(path: Path, sample: list[Line], expected: ExpectedContents) -> DialectGuess:
    """Return a text file's dialect (its delimiter and decimal mark) and its number of columns.

    They are guessed from `sample`, the file's first lines. An error is raised if the file is binary or has no numbers.
    """
    lines = [line for line in sample if not line.is_comment]
    guess = guess_dialect(lines)
    is_binary = any("\0" in line.text for line in lines)
    if guess is None or is_binary:
        raise _no_table_error(path)
    if _is_one_column_with_decimal_commas(lines, expected):
        return DialectGuess(Dialect(";", decimal_comma=True), width=1)
    return guess


def _is_one_column_with_decimal_commas(lines: list[Line], expected: ExpectedContents) -> bool:
    """Return whether lines such as `35,5` each hold the one number 35.5, and not the two numbers 35 and 5.

    They hold one number if the first line is a single heading that the caller expects, such as `phase`. The heading
    must be singular, because a line under `angles` may well hold two angles.
    """
    if expected.holds_samples or len(lines) < 2:
        return False
    header = lines[0].text
    is_one_heading = not re.search(r"[,;\t|]", header) and len(split_header(header, " ")) == 1
    is_plural = header.strip().lower().endswith("s")
    if not is_one_heading or is_plural or not expected.knows(Heading(header)):
        return False
    return all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line.text) for line in lines[1:])


def _parse_data(path: Path, lines: Iterable[Line], layout: TextLayout, expected: ExpectedContents) -> Table:
    """Parse all of a file's lines of data into a table. Comments and the lines above the data are skipped."""
    parser = RowParser(path, layout, expected)
    for line in lines:
        if line.number >= layout.first_data_line and not line.is_comment:
            parser.add(line)
    if parser.row_count == 0:
        raise _no_table_error(path)
    return parser.to_table()


def _record_lines_above_data(table: Table, sample: list[Line], layout: TextLayout) -> None:
    """Store a text file's titles, comments and header in `table.lines_above_data`. `sample` is the file's first lines.

    If any of those lines is not a comment, a note in `table.notes` tells the user that they were skipped.
    """
    lines_above = [line for line in sample if line.number < layout.first_data_line]
    table.lines_above_data = [Heading(line.text) for line in lines_above]
    skipped = [line for line in lines_above if not line.is_comment]
    if skipped:
        table.notes.insert(0, f"Skipped the header, up to line {skipped[-1].number}.")


def _warn_if_channels_are_out_of_order(path: Path, table: Table) -> None:
    """Warn if the header or the rows' labels number the channels out of order, as in `ch1,ch3,ch2`.

    Nothing is reordered, because the user's positions and calibration may follow either the order or the numbers.
    """
    column_names = table.headings
    if table.iq_columns:
        column_names = [table.headings[index] for index in table.iq_columns.in_phase]

    row_names: list[Heading] = []
    for column in table.label_columns:
        if column.heading.has(SENSOR_WORDS) or Heading(column.cells[0]).has(SENSOR_WORDS):
            row_names = [Heading(cell) for cell in column.cells]

    for what, names in (("the header's numbers", column_names), ("the rows' channel numbers", row_names)):
        numbers = numbers_in(names)
        if numbers != sorted(numbers):
            warn(f"{path}: {what} are out of order. The channels are taken as they stand; --channels reorders them.")


def _no_table_error(path: Path) -> InputError:
    """Return the error to raise for a file that was read as text, but in which no numbers were found."""
    return InputError(
        f"{path} holds no table of numbers. Give delimited text, .npy, .npz, .mat, HDF5, WAV or SigMF; "
        "or for bare samples, their type and number, as in --raw cf32 --num-channels 4."
    )
