"""The lines of data of a text table, parsed one at a time into a temporary binary file."""

import re
import tempfile
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.headers import Heading
from offgrid_cli.recordings.formats.text_layout import ExpectedContents, TextLayout
from offgrid_cli.recordings.formats.text_lines import Line
from offgrid_cli.recordings.iq import find_iq_columns
from offgrid_cli.recordings.layout import MAX_CHANNELS
from offgrid_cli.recordings.table import LabelColumn, Numbers, Table

# If each row is a sensor, there are at most this many: the most channels, and a margin for rows of other values.
# Facts about single rows are kept only this far, so that a long recording costs no memory.
MAX_SENSOR_ROWS = MAX_CHANNELS + 76
IMAGINARY_UNIT = re.compile(r"j|i(?!nf)", re.IGNORECASE)  # an i or a j, but not the i of `inf`
MAX_CHARACTERS_QUOTED = 40  # A longer cell is cut short in a message.


class RowParser:
    """Takes a text file's lines of data one at a time, and then gives them as a table."""

    def __init__(self, path: Path, layout: TextLayout, expected: ExpectedContents) -> None:
        """Prepare to parse the lines of data of the text file at `path`, whose columns are described by `layout`.

        The numbers go to a temporary binary file, so that a long recording needs little memory. The cells of the
        columns that only label the rows are kept as text.
        """
        self.row_count = 0
        self._path = path
        self._layout = layout
        self._binary_file = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the table)

        self._keeps_all_labels = not expected.holds_samples
        label_indices = [index for index in range(layout.width) if index not in layout.data_columns]
        self._label_cells: dict[int, list[str]] = {index: [] for index in label_indices}

        # For each column of data: whether a number in it is written with an i or a j, and whether one is not zero.
        self._column_is_complex = np.zeros(len(layout.data_columns), bool)
        self._column_is_nonzero = np.zeros(len(layout.data_columns), bool)
        self._real_rows: list[int] = []

    def add(self, line: Line) -> None:
        """Parse a line of data, and append its numbers to the temporary file. Skip an empty line or repeated header.

        The line's labels, and which of its cells are complex, are recorded too. A row may stand for a sensor only among
        the first `MAX_SENSOR_ROWS`. After those, such facts are recorded only where they are still needed.
        """
        cells = self._layout.dialect.split(line.text)
        if not cells or cells in self._layout.rows_above_data:
            return
        values = self._parse_cells(line, cells)

        may_be_a_sensor = self.row_count < MAX_SENSOR_ROWS
        if may_be_a_sensor or not self._column_is_complex.all():
            self._record_which_are_complex(cells, values)
        if may_be_a_sensor or self._keeps_all_labels:
            for index, label_cells in self._label_cells.items():
                label_cells.append(cells[index].strip())

        self._binary_file.write(values.tobytes())
        self.row_count += 1

    def _parse_cells(self, line: Line, cells: list[str]) -> Numbers:
        """Return the complex numbers in a line's columns of data, or raise an error that names what is wrong there.

        `cells` is the line, already split. A last line without a line break is also checked for a number that was cut
        off.
        """
        layout = self._layout
        if len(cells) != layout.width:
            raise InputError(
                f"{self._path}, line {line.number}: {len(cells)} values where the other lines have {layout.width}. "
                "The file may be truncated; fix or remove that line."
            )
        values = [layout.dialect.parse_number(cells[index]) for index in layout.data_columns]
        file_ends_here = not line.text.endswith("\n")
        if file_ends_here and (values[-1] is None or _only_last_is_real(cells)):
            raise InputError(
                f"{self._path}, line {line.number}: the last number is cut short. The file is truncated; save it again."
            )
        if None in values:
            column = layout.data_columns[values.index(None)]
            raise self._not_a_number_error(line, column, cells[column].strip())
        return np.array(values, dtype=complex)

    def _not_a_number_error(self, line: Line, column: int, cell: str) -> InputError:
        """Return the error to raise for a cell of data that holds no number. `column` counts from 0."""
        found = f"`{cell[:MAX_CHARACTERS_QUOTED]}`" if cell else "an empty cell"
        examples = "1,5 or 1,5+2i" if self._layout.dialect.decimal_comma else "1.5 or 1.5+2i"
        return InputError(
            f"{self._path}, line {line.number}, column {column + 1}: {found} is not a number. "
            f"Write numbers such as {examples}."
        )

    def _record_which_are_complex(self, cells: list[str], values: Numbers) -> None:
        """Record which cells of the current row are written as complex numbers, with an i or a j.

        This updates `_column_is_complex` and `_column_is_nonzero`, and adds the row to `_real_rows` if no cell is
        complex. A row of zeros does not count as real, because some programs write a complex zero as a plain 0.
        """
        is_complex = [bool(IMAGINARY_UNIT.search(cells[index])) for index in self._layout.data_columns]
        self._column_is_complex |= is_complex
        self._column_is_nonzero |= values != 0
        if self.row_count < MAX_SENSOR_ROWS and values.any() and not any(is_complex):
            self._real_rows.append(self.row_count)

    def to_table(self) -> Table:
        """Return the rows that were added as a table, with their headings and labels."""
        binary_file = self._binary_file
        binary_file.flush()
        shape = (self.row_count, len(self._layout.data_columns))

        def read(rows: slice, columns: slice) -> Numbers:
            """Return a part of the parsed numbers from their temporary file."""
            return np.asarray(np.memmap(binary_file, complex, "r", 0, shape)[rows, columns])

        table = Table(shape, is_complex=bool(self._column_is_complex.any()), read=read)
        table.notes = [f"Skipped column {index + 1}, which labels the rows." for index in self._label_cells]
        table.label_columns = self._complete_label_columns()
        if self._layout.headings:
            table.headings = [self._layout.headings[index] for index in self._layout.data_columns]
        if table.is_complex:
            self._mark_real_rows_and_columns(table)
        else:
            table.iq_columns = find_iq_columns(table.headings)
        return table

    def _complete_label_columns(self) -> list[LabelColumn]:
        """Return the columns that hold the rows' names, numbers or times, if all their cells were kept.

        In a long table of samples only the first cells are kept, to save memory, and the result is then empty.
        """
        columns = []
        for index, cells in self._label_cells.items():
            if len(cells) == self.row_count:
                heading = self._layout.headings[index] if self._layout.headings else Heading("")
                columns.append(LabelColumn(heading, cells))
        return columns

    def _mark_real_rows_and_columns(self, table: Table) -> None:
        """Set `table.real_rows` and `table.real_columns`, for a text table of complex numbers.

        A few real rows or columns among complex ones hold something other than samples, such as times. So they are
        marked only if they are fewer than half of all. Rows are marked only if there are more columns than rows,
        because a row is then a channel and not a snapshot.
        """
        row_count, column_count = table.shape
        if row_count <= 2 or column_count <= 2:
            return
        if row_count < column_count and len(self._real_rows) < row_count / 2:
            table.real_rows = self._real_rows
        real_columns = np.flatnonzero(self._column_is_nonzero & ~self._column_is_complex).tolist()
        if len(real_columns) < column_count / 2:
            table.real_columns = real_columns


def _only_last_is_real(cells: list[str]) -> bool:
    """Return whether the last cell of a line is the only one that is not a complex number, as in `1+2j,3+4j,5`.

    That suggests that the line was cut short.
    """
    is_complex = [cell.strip().rstrip(")").endswith(("i", "j")) for cell in cells]
    return len(cells) > 1 and all(is_complex[:-1]) and not is_complex[-1]
