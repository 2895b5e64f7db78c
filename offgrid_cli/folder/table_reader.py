"""Reading a run's CSV file, which a spreadsheet may have saved again.

A spreadsheet may change the delimiter, the encoding, the decimal mark and the order of the columns. It may also round
numbers, and turn a label such as `007` into a number.
"""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import TextIO

import pandas as pd

from offgrid_cli.folder.csv_values import is_number, unescape_cell
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.headers import find_header
from offgrid_cli.text import PLAIN_SIGNS, open_text

LABEL_COLUMNS = ("method", "rival", "better")
TEXT_COLUMNS = ("status", "message", "bound", "caveat", "crlb_model")
COUNT_COLUMNS = ("trials", "trial", "failures", "unconverged", "iteration", "iterations")
THOUSANDS_SEPARATOR = r"[. ](?=\d{3}\b)"  # a point or a space before a group of three digits
ROWS_AT_A_TIME = 50_000  # Cells take far more memory as text than as numbers, so only this many rows are held as text.
ROUNDING_TOLERANCE = 1e-4  # This relative error recognises a swept value that was rounded to five significant digits.

Choice = float | str
"""A value of a swept key, or a method's label."""


class DamagedTableError(Exception):
    """A table cannot be read. The message is a clause that says why, such as "it lacks the column `trial`"."""


def read_table(path: Path, columns: list[str], manifest: Manifest, below_trial: int | None = None) -> pd.DataFrame:
    """Read these columns of a run's CSV file into a DataFrame, or raise a DamagedTableError.

    A spreadsheet may have saved the file again and changed how values are written. So method labels and swept values
    are matched with those in the `manifest`. With `below_trial`, only the trials before that number are read.
    """
    labels = [method.label for method in manifest.methods]
    choices: dict[str, Sequence[Choice]] = dict.fromkeys(LABEL_COLUMNS, labels)
    choices |= {key: manifest.values_of(key) for key in manifest.swept}
    batches = []
    try:
        with open_text(path) as file:
            delimiter, header = _read_header(file, columns)
            rows = _rows_with_content(file, delimiter)
            if below_trial is not None:
                rows = _rows_of_first_trials(rows, header.index("trial"), below_trial)
            while batch := list(islice(rows, ROWS_AT_A_TIME)):
                texts = _as_text_table(batch, header, columns)
                batches.append(_convert_columns(texts, choices))
    except csv.Error as error:
        raise DamagedTableError(str(error).strip()) from None
    if not batches:
        return pd.DataFrame(columns=columns)
    return pd.concat(batches, ignore_index=True)


def _read_header(file: TextIO, columns: list[str]) -> tuple[str, list[str]]:
    """Read a file up to the end of its header. Return the delimiter, and a name for each of the file's columns.

    Each of the wanted `columns` must occur exactly once. Any other column gets a name such as "unused 3".
    """
    header = find_header(file, columns)
    missing = header.missing(columns)
    if missing:
        raise DamagedTableError(f"it lacks the column `{missing[0]}`")
    names = [f"unused {index}" for index in range(len(header.headings))]
    for column in columns:
        indices = header.columns_named(column)
        if len(indices) > 1:
            raise DamagedTableError(f"it has the column `{column}` twice")
        names[indices[0]] = column
    return header.delimiter, names


def _rows_with_content(file: TextIO, delimiter: str) -> Iterator[list[str]]:
    """Return the remaining rows of a CSV file as lists of cells, without the rows whose cells are all blank."""
    return (row for row in csv.reader(file, delimiter=delimiter) if "".join(row).strip())


def _rows_of_first_trials(rows: Iterator[list[str]], trial_column: int, num_trials: int) -> Iterator[list[str]]:
    """Return only the rows of a CSV file whose trial number, in the column `trial_column`, is below `num_trials`.

    The numbers are compared as text, which is quick for a huge table.
    """
    wanted = {str(trial) for trial in range(num_trials)}
    return (row for row in rows if len(row) > trial_column and row[trial_column].strip() in wanted)


def _as_text_table(rows: list[list[str]], header: list[str], columns: list[str]) -> pd.DataFrame:
    """Return the wanted `columns` of some CSV rows as a DataFrame of text. `header` names all the file's columns.

    A spreadsheet may drop the empty cells at the end of a row, or add more. So each row is first padded or cut to the
    length of the header.
    """
    width = len(header)
    even_rows = []
    for row in rows:
        if len(row) < width:
            row = row + [""] * (width - len(row))
        elif len(row) > width:
            if any(row[width:]):
                raise DamagedTableError("a row has more cells than there are headings")
            row = row[:width]
        even_rows.append(row)
    return pd.DataFrame(even_rows, columns=header, dtype=str)[columns].copy()


def _convert_columns(table: pd.DataFrame, choices: Mapping[str, Sequence[Choice]]) -> pd.DataFrame:
    """Convert each column of a table of text, in place, to the numbers or texts that it stands for. Return the table.

    `choices` has the possible values of each column that holds a swept key or a method's label.
    """
    for column in table.columns:
        cells = table[column]
        if column in choices:
            table[column] = _as_choices(cells, choices[column])
        elif column in TEXT_COLUMNS:
            table[column] = cells.map({cell: unescape_cell(cell) for cell in cells.unique()})
        else:
            table[column] = _as_numbers(cells)
    return table


def _as_numbers(cells: "pd.Series[str]") -> "pd.Series[float]":
    """Convert a column of text to numbers, with NaN for an empty cell. Decimal commas are understood."""
    try:
        return pd.to_numeric(cells)
    except ValueError:
        cleaned = cells.str.translate(PLAIN_SIGNS).str.strip().str.lstrip("'").str.replace(",", ".")
    is_empty = cleaned == ""
    if cells.name in COUNT_COLUMNS:  # A count is whole, so "1,000" means a thousand and must not be read as 1.
        cleaned = cleaned.str.replace(THOUSANDS_SEPARATOR, "", regex=True)
    numbers = pd.to_numeric(cleaned, errors="coerce")
    unreadable = cells[numbers.isna() & ~is_empty]
    if len(unreadable) > 0:
        raise DamagedTableError(f"`{unreadable.iloc[0]}` in `{cells.name}` is not a number")
    return numbers


def _as_choices(cells: "pd.Series[str]", choices: Sequence[Choice]) -> pd.Series:
    """Return a column of text with each cell replaced by the method label or swept value that it stands for.

    `choices` has the values that the run really used. A spreadsheet may have changed a cell, as from `true` to `TRUE`.
    A cell that cannot be recognised raises a DamagedTableError.
    """
    meanings: dict[str, Choice] = {}
    if cells.name == "better":  # It is empty where neither method of a pair is better.
        meanings[""] = ""
    for cell in cells.unique():
        if cell in meanings:
            continue
        choice = _recognise(cell, choices)
        if choice is None:
            raise DamagedTableError(f"`{cell}` is not a `{cells.name}` of this run")
        meanings[cell] = choice
    return cells.map(meanings)


def _recognise(cell: str, choices: Sequence[Choice]) -> Choice | None:
    """Return the one of `choices` (method labels or swept values) that the text of a CSV cell stands for.

    Ever looser comparisons are tried, until one of them matches exactly one choice. If none does, return None.
    """
    for matches in _matches_from_strict_to_loose(cell, choices):
        if len(matches) == 1:
            return matches[0]
    return None


def _matches_from_strict_to_loose(cell: str, choices: Sequence[Choice]) -> Iterator[list[Choice]]:
    """Yield several lists of the `choices` that match a CSV cell, from the strictest comparison to the loosest.

    The choices are method labels or swept values. Each comparison allows for one way in which a spreadsheet may have
    changed the cell.
    """
    text = cell.strip()
    # It is as we wrote it, or has lost the apostrophe that we put before text that looks like a formula.
    yield [choice for choice in choices if choice == unescape_cell(text)]
    yield [choice for choice in choices if choice == text]
    # It is the same number in another spelling, or has been rounded.
    number = _number_or_nan(cell)
    for tolerance in (0, ROUNDING_TOLERANCE):
        yield [choice for choice in choices if abs(_number_or_nan(str(choice)) - number) <= tolerance * abs(number)]
    # Its letter case has changed, as from `true` to `TRUE`.
    yield [choice for choice in choices if str(choice).casefold() == text.casefold()]
    # It was saved in the Western code page of Windows, which turns the characters that it lacks into question marks.
    yield [choice for choice in choices if str(choice).encode("cp1252", "replace").decode("cp1252") == text]


def _number_or_nan(text: str) -> float:
    """Read a number that may have a decimal comma, a typographic minus or an apostrophe in front; or return NaN."""
    text = text.translate(PLAIN_SIGNS).replace(",", ".").lstrip("'")
    return float(text) if is_number(text) else math.nan
