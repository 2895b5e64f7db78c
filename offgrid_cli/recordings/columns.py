"""A small table that is read by its header: positions, a calibration, or sets of angles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from offgrid_cli.errors import InputError
from offgrid_cli.headers import SENSOR_WORDS, Heading, numbers_in
from offgrid_cli.recordings.formats import read_table
from offgrid_cli.recordings.formats.text_layout import ExpectedContents
from offgrid_cli.recordings.table import LabelColumn, Numbers


@dataclass(frozen=True)
class Columns:
    """The numbers of a small table, with what its text says about them."""

    values: Numbers
    """A row for each item, such as a sensor, and a column for each quantity, such as x."""
    headings: list[Heading]
    """One heading for each column, or none if the table has no header."""
    is_complex: bool
    numbers: list[int] | None = None
    """Each row's number, such as its channel, if the table gives them."""
    remarks: Sequence[Heading] = ()
    """Texts that may state a unit: the lines above the data, and the cells of a column that is headed `unit`."""


def read_columns(path: Path, is_quantity: Callable[[Heading], bool], may_be_numbered: bool = False) -> Columns:
    """Read a small table, such as one of sensor positions, and return it with a column for each quantity, such as x.

    In the file, the quantities may be named above the columns, or beside the rows, or not at all. `is_quantity` tells
    whether a heading names a quantity that the caller knows. Columns that only label the rows, such as `channel`, are
    taken out, and give the rows' numbers. With `may_be_numbered`, a first row of 0, 1, 2, … is taken for a header.
    """
    table = read_table(path, ExpectedContents(may_be_numbered, is_quantity))
    values = table.read_all()
    if values.ndim > 2:
        raise InputError(f"{path} has more than two axes. Save it as a plain table.")
    if not table.is_complex:
        values = values.real.astype(float)

    columns = Columns(values, table.headings, table.is_complex)
    labels = table.label_columns
    if _quantities_are_in_rows(columns.headings, labels, is_quantity):
        columns, labels = _transpose(columns, row_names=labels[0])
    columns, numeric_labels = _split_off_numeric_labels(columns, is_quantity)
    labels = [*numeric_labels, *labels]

    remarks = list(table.lines_above_data)
    for column in labels:
        if column.heading.has_prefix("unit"):
            remarks += [Heading(cell) for cell in set(column.cells)]
    return replace(columns, numbers=_row_numbers(labels), remarks=remarks)


def _quantities_are_in_rows(
    headings: list[Heading], labels: list[LabelColumn], is_quantity: Callable[[Heading], bool]
) -> bool:
    """Return whether a table names its quantities beside its rows, as in `x,0,1,2`, and not in its header.

    `labels` are the columns that hold no data, and `is_quantity` tells whether a name, such as x, is a known quantity.
    """
    if not labels or any(is_quantity(heading) for heading in headings):
        return False
    row_names = [Heading(cell) for cell in labels[0].cells]
    some_are_quantities = any(is_quantity(name) for name in row_names)
    all_are_understood = all(is_quantity(name) or name.labels_rows for name in row_names)
    return some_are_quantities and all_are_understood


def _transpose(columns: Columns, row_names: LabelColumn) -> tuple[Columns, list[LabelColumn]]:
    """Swap a table's rows and columns, so that the names of its rows become its headings.

    Return the new table and a list of the columns that label its rows. The old header becomes the only such column. If
    there was no header, the list is empty.
    """
    transposed = replace(columns, values=columns.values.T, headings=[Heading(cell) for cell in row_names.cells])
    if not columns.headings:
        return transposed, []
    return transposed, [LabelColumn(row_names.heading, [heading.text for heading in columns.headings])]


def _split_off_numeric_labels(
    columns: Columns, is_quantity: Callable[[Heading], bool]
) -> tuple[Columns, list[LabelColumn]]:
    """Take out of a table the columns of numbers that only label its rows, such as one headed `channel`.

    Return the remaining table, and those columns with their numbers as text. A column is kept if `is_quantity` accepts
    its heading. If no column would remain, nothing is taken out.
    """
    labels = []
    kept = []
    for index, heading in enumerate(columns.headings):
        if heading.labels_rows and not is_quantity(heading):
            labels.append(LabelColumn(heading, [f"{value.real:.12g}" for value in columns.values[:, index]]))
        else:
            kept.append(index)
    if not labels or not kept:
        return columns, []
    return replace(
        columns, values=columns.values[:, kept], headings=[columns.headings[index] for index in kept]
    ), labels


def _row_numbers(labels: Sequence[LabelColumn]) -> list[int] | None:
    """Return the number of each row of a table, taken from one of the columns that label the rows.

    That column must have a number in every cell, as in `3` or `mic3`; if no column has, the result is None. A column
    headed as the channel is preferred, and then one headed as a sensor. Times and dates are never used.
    """
    for column in sorted(labels, key=_rank_as_row_numbers):
        if column.heading.has_prefix("time", "date", "second"):
            continue
        numbers = numbers_in([Heading(cell) for cell in column.cells])
        if len(numbers) == len(column.cells):
            return numbers
    return None


def _rank_as_row_numbers(column: LabelColumn) -> int:
    """Return a key for sorting that puts first the column most likely to hold the channels' numbers.

    The heading decides: `channel` gives 0, another word that starts with `ch` gives 1, another word for a sensor, such
    as `mic`, gives 2, and anything else gives 3.
    """
    names_a_sensor = column.heading.has(SENSOR_WORDS)
    if column.heading.has_prefix("ch"):
        return 0 if names_a_sensor else 1
    return 2 if names_a_sensor else 3


def is_a_permutation(numbers: Sequence[float]) -> bool:
    """Return whether there are at least two numbers, and they are 0, 1, 2, … or 1, 2, 3, … in some order."""
    count = len(numbers)
    return count > 1 and sorted(numbers) in (list(range(count)), list(range(1, count + 1)))
