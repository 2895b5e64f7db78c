"""Delimited text, with complex numbers as MATLAB, NumPy and spreadsheets write them."""

import re
import tempfile
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import SENSOR_WORDS, Heading, split_header
from offgrid_cli.recordings.formats.dialects import Dialect, Line, guess_dialect, lines_of
from offgrid_cli.recordings.formats.text_layout import Contents, TextLayout, find_layout, named_pairs
from offgrid_cli.recordings.layout import MAX_CHANNELS
from offgrid_cli.recordings.table import Labels, Piece, Table

SAMPLE_LINES = 60  # from which the dialect and the layout are guessed
MOST_COMMENTS = 1000  # above them
MOST_SENSOR_ROWS = MAX_CHANNELS + 76  # With more rows than this, the rows are not the sensors and their companions.
IMAGINARY = re.compile(r"j|i(?!nf)", re.IGNORECASE)


def read_delimited(path: Path, contents: Contents) -> Table:
    """Parse the file line by line into a temporary binary file, which the table then reads."""
    lines = lines_of(path)
    sample = _first_lines(lines)
    uncommented = [line for line in sample if not line.is_comment]
    guess = guess_dialect(uncommented)
    if guess is None or any("\0" in line.text for line in uncommented):
        raise _no_numbers(path)
    dialect, width = (Dialect(";", decimal_comma=True), 1) if _is_one_column(uncommented, contents) else guess
    layout = find_layout(sample, dialect, width, contents)
    if layout is None or not layout.data_columns:
        raise _no_numbers(path)

    parser = _Parser(path, dialect, width, layout, keeps_all_labels=contents.is_quantity is not None)
    for line in chain(sample, lines):
        if line.number >= layout.first_line and not line.is_comment:
            parser.add(line)
    table = parser.table()
    table.titles = [Heading(line.text) for line in sample if line.number < layout.first_line]
    if layout.titles:
        last_title = max(line.number for line in uncommented if line.number < layout.first_line)
        table.notes.insert(0, f"Skipped the header, up to line {last_title}.")
    if not contents.is_quantity:
        _warn_if_shuffled(path, table)
    return table


def _first_lines(lines: Iterable[Line]) -> list[Line]:
    """Enough lines to go by, with the comments among them."""
    sample, uncommented = list[Line](), 0
    for line in lines:
        if not line.is_comment or len(sample) < MOST_COMMENTS:
            sample.append(line)
        uncommented += not line.is_comment
        if uncommented == SAMPLE_LINES:
            break
    return sample


def _is_one_column(lines: list[Line], contents: Contents) -> bool:
    """Under the single heading `phase`, `35,5` is one number with a decimal comma. Under `angles` it may be two."""
    if not contents.is_quantity or len(lines) < 2 or re.search(r"[,;\t|]", lines[0].text):
        return False
    heading = Heading(lines[0].text)
    is_singular = len(split_header(lines[0].text, " ")) == 1 and not heading.text.strip().lower().endswith("s")
    return (
        is_singular
        and contents.is_quantity(heading)
        and all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line.text) for line in lines[1:])
    )


class _Parser:
    """Takes the lines of data one at a time, and remembers what the table must say of them."""

    def __init__(self, path: Path, dialect: Dialect, width: int, layout: TextLayout, keeps_all_labels: bool) -> None:
        self._path, self._dialect, self._width, self._layout = path, dialect, width, layout
        self._binary = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the table)
        self._rows, self._keeps_all_labels = 0, keeps_all_labels
        self._labels: dict[int, list[str]] = {place: [] for place in range(width) if place not in layout.data_columns}
        self._complex_columns = np.zeros(len(layout.data_columns), bool)  # those that write a number with an i or a j
        self._live_columns = np.zeros(len(layout.data_columns), bool)  # those that are not all zero
        self._real_rows: list[int] = []

    def add(self, line: Line) -> None:
        cells = self._dialect.cells(line.text)
        if not cells or cells in self._layout.titles:
            return
        if len(cells) != self._width:
            raise InputError(
                f"{self._path}, line {line.number}: {len(cells)} values where the other lines have {self._width}. "
                "The file may be truncated; fix or remove that line."
            )
        values = self._numbers(line, cells)
        is_early = self._rows < MOST_SENSOR_ROWS
        if is_early or not self._complex_columns.all():
            is_complex = [bool(IMAGINARY.search(cells[place])) for place in self._layout.data_columns]
            self._complex_columns |= is_complex
            self._live_columns |= values != 0
            if is_early and values.any() and not any(is_complex):
                self._real_rows.append(self._rows)
        if is_early or self._keeps_all_labels:
            for place, labels in self._labels.items():
                labels.append(cells[place].strip())
        self._binary.write(values.tobytes())
        self._rows += 1

    def _numbers(self, line: Line, cells: list[str]) -> Piece:
        values = [self._dialect.number(cells[place]) for place in self._layout.data_columns]
        if not line.text.endswith("\n") and (values[-1] is None or _lacks_its_last_part(cells)):
            raise InputError(
                f"{self._path}, line {line.number}: the last number is cut short. The file is truncated; save it again."
            )
        if None in values:
            place = self._layout.data_columns[values.index(None)]
            found = f"`{cells[place].strip()[:40]}`" if cells[place].strip() else "an empty cell"
            raise InputError(
                f"{self._path}, line {line.number}, column {place + 1}: {found} is not a number. "
                f"Write numbers such as {'1,5 or 1,5+2i' if self._dialect.decimal_comma else '1.5 or 1.5+2i'}."
            )
        return np.array(values, dtype=complex)

    def table(self) -> Table:
        if not self._rows:
            raise _no_numbers(self._path)
        self._binary.flush()
        binary, shape, headings = self._binary, (self._rows, len(self._layout.data_columns)), self._layout.headings

        def read(*box: slice) -> Piece:
            return np.asarray(np.memmap(binary, complex, "r", 0, shape)[box])

        table = Table(shape, bool(self._complex_columns.any()), read)
        table.notes = [f"Skipped column {place + 1}, which labels the rows." for place in self._labels]
        table.headings = [headings[place] for place in self._layout.data_columns] if headings else []
        table.labels = [
            Labels(headings[place] if headings else Heading(""), cells)
            for place, cells in self._labels.items()
            if len(cells) == self._rows
        ]
        if not table.is_complex:
            table.pairs = named_pairs(table.headings)
        elif min(shape) > 2:
            table.real_lines = self._real_lines(*shape)
        return table

    def _real_lines(self, rows: int, columns: int) -> tuple[Sequence[int], Sequence[int]]:
        """The few rows, and the few columns, that hold something else than the complex samples."""
        real_columns = np.flatnonzero(self._live_columns & ~self._complex_columns).tolist()
        rows_are_sensors = rows < columns
        return (
            self._real_rows if rows_are_sensors and len(self._real_rows) < rows / 2 else [],
            real_columns if len(real_columns) < columns / 2 else [],
        )


def _lacks_its_last_part(cells: list[str]) -> bool:
    """Whether all the numbers of a line are complex but the last."""
    *others, last = (cell.strip().rstrip(")").endswith(("i", "j")) for cell in cells)
    return bool(others) and all(others) and not last


def _warn_if_shuffled(path: Path, table: Table) -> None:
    """Positions and calibrations may follow the file's order or its numbers, so nothing is reordered unasked."""
    headings = [table.headings[column] for column in table.pairs[0]] if table.pairs else table.headings
    numbered = {"the header's numbers": headings}
    for labels in table.labels:
        cells = list(map(Heading, labels.cells))
        if labels.heading.has(SENSOR_WORDS) or cells[0].has(SENSOR_WORDS):
            numbered["the rows' channel numbers"] = cells
    for what, names in numbered.items():
        numbers = [name.number for name in names if name.number is not None]
        if numbers != sorted(numbers):
            warn(f"{path}: {what} are out of order. The channels are taken as they stand; --channels reorders them.")


def _no_numbers(path: Path) -> InputError:
    return InputError(
        f"{path} holds no table of numbers. Give delimited text, .npy, .npz, .mat, HDF5, WAV or SigMF; "
        "or for bare samples, their type and number, as in --raw cf32 --num-channels 4."
    )
