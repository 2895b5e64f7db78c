"""Delimited text, with complex numbers as MATLAB, NumPy and spreadsheets write them."""

import csv
import re
import tempfile
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from statistics import fmean

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.table import Table
from offgrid_cli.recordings.variables import IN_PHASE, QUADRATURE
from offgrid_cli.text import PLAIN_SIGNS, open_text

SAMPLE_LINES = 60
MOST_SENSOR_ROWS = 1100
DELIMITERS = (";", "\t", ",", "|", " ")
NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
BRACKETED_PAIR = re.compile(rf"\(\s*({NUMBER})\s*,\s*({NUMBER})\s*\)")  # (1,2), from C++ and Fortran
SPACED_SIGN = re.compile(r" +([-+]) +(?=[-\d.,eE+]+[ij])")  # 1 + 2i, as MATLAB prints it
SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|##|[A-Z/0]+[!?])")
IMAGINARY = re.compile(r"j|i(?!nf)", re.IGNORECASE)
ROW_LABELS = {
    "",
    "#",
    "n",
    "no",
    "id",
    "idx",
    "index",
    "row",
    "sample",
    "snapshot",
    "sensor",
    "channel",
    "t",
    "time",
    "timestamp",
    "seconds",
}

Line = tuple[int, str]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal_comma: bool

    def cells(self, line: str) -> list[str]:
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
        cell = cell.strip().lstrip("'").lower()
        # Brackets round a plain number are an accountant's minus sign, or else mean nothing.
        if (
            "_" in cell
            or (cell.startswith("(") and not cell.endswith(("i)", "j)")))
            or (self.decimal_comma and "." in cell)
        ):
            return None
        cell = cell.replace(",", ".") if self.decimal_comma else cell
        cell = cell.replace("+-", "-").replace("i)", "j)").replace("*", "")
        try:
            return complex(cell[:-1] + "j" if cell.endswith("i") else cell)
        except ValueError:
            return None


def read_delimited(path: Path, may_be_numbered: bool = True) -> Table:
    """Parse line by line into a temporary binary file, which the table then reads.

    Samples never run 0, 1, 2, so such a first row or column only numbers the others. Positions may.
    """
    lines = _lines(path)
    sample = list(islice(lines, SAMPLE_LINES))
    dialect, width = _sniff(path, sample)
    start, headers = _find_start(sample, dialect, width, may_be_numbered)
    header = next((names for names in headers if len(names) == width and _named_pairs(names)), [[], *headers][-1])
    rows = [row for _, line in sample[start:] if len(row := dialect.cells(line)) == width]
    kept = _data_columns(header, rows, dialect, width, may_be_numbered)
    notes = [f"Skipped the header, up to line {sample[start - 1][0]}."] if start else []
    notes += [f"Skipped column {column + 1}, which labels the rows." for column in range(width) if column not in kept]

    binary = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the table)
    count, is_complex, cells, line, number = 0, False, [], "", 0
    unmarked, real_rows = set(kept), []  # the columns and rows in which no number is written with an i or a j
    for number, line in chain(sample[start:], lines):
        cells = dialect.cells(line)
        if not cells or cells in headers:
            continue
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number}: {len(cells)} values where the other lines have {width}. "
                "The file may be truncated; mend or remove that line."
            )
        values = [dialect.number(cells[column]) for column in kept]
        if None in values:
            column = kept[values.index(None)]
            found = f"`{cells[column].strip()[:40]}`" if cells[column].strip() else "an empty cell"
            if column == width - 1 and not line.endswith("\n"):
                raise _cut_short(path, number)
            raise InputError(
                f"{path}, line {number}, column {column + 1}: {found} is not a number. "
                f"Write numbers such as {'1,5 or 1,5+2i' if dialect.decimal_comma else '1.5 or 1.5+2i'}."
            )
        samples = np.array(values, dtype=complex)
        if unmarked or count < MOST_SENSOR_ROWS:
            marked = {column for column in kept if IMAGINARY.search(cells[column])} if IMAGINARY.search(line) else set()
            is_complex, unmarked = is_complex or bool(marked), unmarked - marked
            real_rows += [count] * (not marked and count < MOST_SENSOR_ROWS and bool(samples.any()))
        binary.write(samples.tobytes())
        count += 1
    imaginary = [cell.strip().rstrip(")").endswith(("i", "j")) for cell in cells]
    if not line.endswith("\n") and len(imaginary) > 1 and all(imaginary[:-1]) and not imaginary[-1]:
        raise _cut_short(path, number)
    if not count or not kept:
        raise _no_numbers(path)
    binary.flush()
    shape = (count, len(kept))
    table = Table(
        shape, is_complex, lambda *box: np.asarray(np.memmap(binary, complex, "r", 0, shape)[box]), notes=notes
    )
    labels = [column for column in range(width) if column not in kept]
    table.row_names = [row[labels[0]].strip().lower() for row in rows] if labels and len(rows) == count else []
    if is_complex and min(shape) > 2:
        live = [
            place
            for place, column in enumerate(kept)
            if column in unmarked and any(dialect.number(row[column]) for row in rows)
        ]
        table.real_lines = (
            real_rows if count < len(kept) and len(real_rows) < count / 2 else [],
            live if len(live) < len(kept) / 2 else [],
        )
    table.names = [header[column].strip().lower() for column in kept] if len(header) == width else []
    table.pairs = None if is_complex else _named_pairs(table.names)
    _warn_if_shuffled(path, table)
    return table


def _warn_if_shuffled(path: Path, table: Table) -> None:
    names = [table.names[column] for column in table.pairs[0]] if table.pairs else table.names
    numbers = [int(digits[0]) for name in names if (digits := re.search(r"\d{1,9}", name))]
    if numbers != sorted(numbers):
        warn(f"{path}: the header's numbers are out of order. Columns are taken as they stand; --channels reorders.")


def _lines(path: Path) -> Iterator[Line]:
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            if not line.isascii():
                line = (
                    unicodedata.normalize("NFKC", line)
                    .translate(PLAIN_SIGNS)
                    .replace("\ufeff", "")
                    .replace("\u200b", "")
                )
            if line.lstrip().startswith(("#", "%", "//", "```")) and not SPREADSHEET_ERROR.match(line):
                # NumPy writes its header behind a hash. Any other comment is of no use.
                if number > 1 or not _named_pairs(re.split(r"[\s,;]+", line.strip("#%/ \n"))):
                    continue
                line = line.lstrip("#%/ ")
            if line.strip(' \t\n,;"\x1a'):
                yield number, SPACED_SIGN.sub(r"\1", BRACKETED_PAIR.sub(r"\1+\2j", line).replace("++", "+"))


def _cut_short(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: the last number is cut short. The file is truncated; save it again.")


def _no_numbers(path: Path) -> InputError:
    return InputError(
        f"{path} holds no table of numbers. Give delimited text, .npy, .npz, .mat, HDF5, WAV or SigMF; "
        "or for bare samples, their type and number, as in --raw cf32 --num-channels 4."
    )


def _sniff(path: Path, sample: list[Line]) -> tuple[Dialect, int]:
    """The dialect under which most of the cells are numbers, and the usual number of cells in a line."""
    best, best_score = None, (0.0, False)
    for dialect in (Dialect(delimiter, comma) for delimiter in DELIMITERS for comma in (False, True)):
        try:
            rows = [dialect.cells(line) for _, line in sample]
        except csv.Error:
            continue
        shares = [fmean([dialect.number(cell) is not None for cell in row[:50]] or [False]) for row in rows]
        widths = Counter(len(row) for row, share in zip(rows, shares, strict=True) if share >= 0.5)
        if widths:
            width = max(widths, key=lambda size: (widths[size], size))
            score = (round(sum(share for share in shares if share > 0.5), 6), width > 1)
            if score > best_score:
                best, best_score = (dialect, width), score
    if best is None or any("\0" in line for _, line in sample):
        raise _no_numbers(path)
    return best


def _find_start(sample: list[Line], dialect: Dialect, width: int, may_be_numbered: bool) -> tuple[int, list[list[str]]]:
    """The first line of data, and the lines above it. A damaged line of data must not pass for a header."""
    headers: list[list[str]] = []
    for index, (_, line) in enumerate(sample):
        cells = dialect.cells(line)
        numbers = [value for value in map(dialect.number, cells) if value is not None]
        # pandas and spreadsheets head their columns 0, 1, 2 or 1, 2, 3.
        counts = _counts_up(cells[not cells[0].strip() :]) if cells else False
        if (
            may_be_numbered
            and counts
            and not headers
            and not all(_is_whole(cell) for cell in dialect.cells(sample[-1][1]))
        ):
            headers.append(cells)
        elif (
            len(numbers) >= (1 if headers and len(headers[-1]) == len(cells) == width else len(cells) / 2)
            and (len(cells) == width or len(numbers) == len(cells) > 1)
            and not _above_header(sample, index, dialect)
        ):
            return index, headers
        else:
            headers.append(cells)
    return len(sample), headers


def _above_header(sample: list[Line], index: int, dialect: Dialect) -> bool:
    """A line that a row of names follows is a title, whatever numbers it holds."""
    cells = dialect.cells(sample[index + 1][1]) if index + 2 < len(sample) else []
    return len(cells) > 1 and all(dialect.number(cell) is None for cell in cells)


def _data_columns(
    header: list[str], rows: list[list[str]], dialect: Dialect, width: int, may_be_numbered: bool
) -> list[int]:
    """All but those that hold only words, and a first one that numbers or times the rows."""
    columns = [[row[column] for row in rows] for column in range(width)]
    words = [
        len(rows) > 1
        and all(re.search(r"[^\W\d_]{2}|^[^\W\d_]", cell.strip()) and dialect.number(cell) is None for cell in cells)
        for cells in columns
    ]
    named = bool(header) and re.split(r"[(\[_]", header[0].lower())[0].strip() in ROW_LABELS
    numbered = may_be_numbered and len(rows) > 3 and _counts_up(columns[0])
    return [column for column in range(width) if not words[column] and (column or not (named or numbered))]


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?\d+\s*", cell))


def _counts_up(cells: list[str]) -> bool:
    stripped = [cell.strip() for cell in cells]
    return len(cells) > 1 and any(stripped == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _named_pairs(header: list[str]) -> tuple[list[int], list[int]] | None:
    words = [set(re.findall(r"[a-z]+", name.lower())) for name in header]
    real = [column for column, found in enumerate(words) if found & IN_PHASE]
    imaginary = [column for column, found in enumerate(words) if found & QUADRATURE]
    whole = sorted(real + imaginary) == list(range(len(header)))
    return (real, imaginary) if real and whole and len(real) == len(imaginary) else None
