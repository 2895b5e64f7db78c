"""A small table by its header: positions, a calibration, or sets of angles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.headers import SENSOR_WORDS, Heading
from offgrid_cli.recordings.formats import read_table
from offgrid_cli.recordings.formats.text_layout import Contents
from offgrid_cli.recordings.table import Labels, Piece


@dataclass(frozen=True)
class Columns:
    values: Piece
    """A row for each item, such as a sensor, and a column for each quantity."""
    headings: list[Heading]
    """One for each column, or none."""
    is_complex: bool
    numbers: list[int] | None = None
    """Each row's number, where the table gives them."""
    remarks: Sequence[Heading] = ()
    """The titles and the cells of words, where a unit may be stated."""


def read_columns(path: Path, is_quantity: Callable[[Heading], bool], may_be_numbered: bool = False) -> Columns:
    """Read a table whose quantities are named above its columns, or beside its rows, or not at all.

    The columns that only label the rows are taken out, and give `numbers`.
    """
    table = read_table(path, Contents(may_be_numbered, is_quantity))
    values = table.whole() if table.is_complex else table.whole().real.astype(float)
    if values.ndim > 2:
        raise InputError(f"{path} has more than two axes. Save it as a plain table.")
    headings, labels = table.headings, table.labels
    row_names = [Heading(cell) for cell in labels[0].cells] if labels else []
    if not any(map(is_quantity, headings)) and _name_quantities(row_names, is_quantity):
        labels = [Labels(labels[0].heading, [heading.text for heading in headings])] if headings else []
        values, headings = values.T, row_names

    is_label = [heading.labels_rows and not is_quantity(heading) for heading in headings]
    if any(is_label) and not all(is_label):
        counters = [
            Labels(headings[place], [f"{value.real:.12g}" for value in values[:, place]])
            for place in np.flatnonzero(is_label)
        ]
        labels = [*counters, *labels]
        values = values[:, np.logical_not(is_label)]
        headings = [heading for heading, labelling in zip(headings, is_label, strict=True) if not labelling]
    units = [Heading(cell) for column in labels if column.heading.has_prefix("unit") for cell in set(column.cells)]
    return Columns(values, headings, table.is_complex, _row_numbers(labels), [*table.titles, *units])


def _name_quantities(names: list[Heading], is_quantity: Callable[[Heading], bool]) -> bool:
    return any(map(is_quantity, names)) and all(is_quantity(name) or name.labels_rows for name in names)


def _row_numbers(labels: Sequence[Labels]) -> list[int] | None:
    """From the first column that has a number in every cell; one that is headed as the channel goes first."""
    for column in sorted(labels, key=lambda one: (not one.heading.has_prefix("ch"), not one.heading.has(SENSOR_WORDS))):
        numbers = [number for cell in column.cells if (number := Heading(cell).number) is not None]
        is_a_time = column.heading.has_prefix("time", "date", "second")
        if len(numbers) == len(column.cells) and not is_a_time:
            return numbers
    return None


def is_a_permutation(numbers: Sequence[float]) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, … in some order."""
    return len(numbers) > 1 and any(sorted(numbers) == list(range(first, first + len(numbers))) for first in (0, 1))
