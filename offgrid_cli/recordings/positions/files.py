"""Files of sensor positions: a table, with or without a header, or the XML of the acoular package."""

import re
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import DEGREE_WORDS, RADIAN_WORDS, Heading, numbers_in
from offgrid_cli.recordings.columns import Columns, is_a_permutation, read_columns
from offgrid_cli.recordings.positions.units import (
    Positions,
    apply_stated_unit,
    from_longitude_and_latitude,
    possible_units_in_remarks,
)
from offgrid_cli.recordings.table import damaged_file_error
from offgrid_cli.types import Real

AXIS_WORDS = {  # The last words of x and y are the Cyrillic letters that look like them.
    "x": {"x", "east", "easting", "lon", "long", "longitude", "lng", "х"},
    "y": {"y", "north", "northing", "lat", "latitude", "у"},
    "z": {"z", "up", "height", "alt", "altitude", "elev", "elevation"},
}
EAST_NORTH_UP = {"e": "x", "n": "y", "u": "z"}
# What may be joined to the name of an axis without a space, as in `posx`, `xpos`, `xcoord` and `xmm`.
AXIS_AFFIX = re.compile("^pos|pos$|coord$|(?<=^[xyz])[mc]m$")
ANGLE_WORDS = (
    {"az", "azi", "azimuth", "ang", "theta", "phi", "θ", "φ", "angle", "bearing"} | DEGREE_WORDS | RADIAN_WORDS
)


def read_positions_xml(path: Path) -> Positions:
    """Read positions in metres from XML as acoular writes it, with <pos x="" y="" z=""/> for each microphone."""
    from defusedxml import DefusedXmlException, ElementTree

    rows = []
    try:
        for element in ElementTree.parse(path).iter("pos"):
            texts = [element.get("x", ""), element.get("y", ""), element.get("z", "0")]
            rows.append([float(text.replace(",", ".")) for text in texts])
    except (ElementTree.ParseError, DefusedXmlException, ValueError) as error:
        raise damaged_file_error(path, error) from None
    if not rows:
        raise InputError(f'{path} has no positions. Give each sensor a line such as <pos x="0.1" y="0" z="0"/>.')
    return Positions(np.array(rows), in_metres=True)


def read_positions_table(path: Path) -> Positions:
    """Read sensor positions from a table, by its header if that names a coordinate such as x, and else by its shape.

    The positions are converted from any unit that the file states. If the file numbers the sensors, the positions are
    sorted by those numbers.
    """
    columns = read_columns(path, _is_coordinate_or_angle)
    if columns.is_complex:
        raise InputError(f"{path} holds complex numbers. Give one real number for each sensor, or x and y.")
    axes = _axes_of_columns(columns.headings)
    has_x_and_y = "x" in axes and "y" in axes
    if any(heading.has(ANGLE_WORDS) for heading in columns.headings) and not has_x_and_y:
        raise InputError(f"{path} gives the sensors by angles. Convert them, and head the columns x, y and z.")

    names_a_coordinate = any(axis is not None for axis in axes)
    if names_a_coordinate and len(columns.values) > 1:
        positions = _positions_by_header(path, columns, axes)
    else:
        positions = _positions_by_shape(path, columns)
    if not positions.in_metres and not positions.in_wavelengths:
        positions = apply_stated_unit(path, positions, possible_units_in_remarks(columns))
    return _sort_by_sensor_number(path, positions, columns.numbers)


def with_a_row_per_sensor(values: Real, source: Path | str) -> Real:
    """Return the positions of M sensors as M numbers for a line, or as M rows of two or three coordinates.

    The longer side of `values` is taken for the sensors, so a 2 × 8 matrix is transposed. A square matrix is not.
    `source` names the file or the list in messages.
    """
    if values.ndim < 2 or 1 in values.shape:
        return values.ravel()
    row_count, column_count = values.shape
    if row_count > 3 and column_count > 3:
        raise InputError(f"{source} has {column_count} numbers for each sensor. Give x alone, x and y, or x, y and z.")
    return values if row_count >= column_count else values.T


def _is_coordinate_or_angle(heading: Heading) -> bool:
    """Return whether a heading names a coordinate or an angle. Angles are recognised only so that they are refused."""
    return _axis_named_by(heading) is not None or heading.has(ANGLE_WORDS)


def _axis_named_by(heading: Heading) -> str | None:
    """Return "x", "y" or "z" for a heading such as `x_mm`, `pos y (m)` or `height`, or None if it names no axis."""
    words = {AXIS_AFFIX.sub("", word) for word in heading.words}
    for axis, axis_words in AXIS_WORDS.items():
        if words & axis_words:
            return axis
    return None


def _axes_of_columns(headings: list[Heading]) -> list[str | None]:
    """Return the coordinate that each heading of a table names: "x", "y", "z", or None if it names no coordinate.

    The letters e, n and u mean east (x), north (y) and up (z) only if both e and n are there. Without e, a column `n`
    may just number the rows.
    """
    first_words = [heading.words[0] if heading.words else "" for heading in headings]
    if "e" in first_words and "n" in first_words:
        return [EAST_NORTH_UP.get(word) for word in first_words]
    return [_axis_named_by(heading) for heading in headings]


def _positions_by_header(path: Path, columns: Columns, axes: list[str | None]) -> Positions:
    """Return the sensor positions in a table whose header names coordinates, converted from any unit that it states.

    `axes` has "x", "y", "z" or None for each column. If only one coordinate is named, the sensors lie on a line.
    Otherwise a missing x or y is zero. Longitude and latitude are converted to metres.
    """
    if any(axes.count(axis) > 1 for axis in "xyz"):
        raise InputError(f"{path} has two columns for one coordinate. Keep one each for x, y and z.")
    column_of_axis = {axis: axes.index(axis) for axis in "xyz" if axis in axes}
    if len(column_of_axis) == 1:
        (column,) = column_of_axis.values()
        return _positions_on_a_line(path, columns, column)

    values = np.zeros((len(columns.values), 3 if "z" in axes else 2))
    for axis, column in column_of_axis.items():
        values[:, "xyz".index(axis)] = columns.values[:, column]
    headings = [columns.headings[column] for column in column_of_axis.values()]
    if any(heading.has_prefix("lat", "lon", "lng") for heading in headings):
        return from_longitude_and_latitude(values)

    positions = Positions(values)
    if not all(heading.key.startswith(("x", "y", "z")) for heading in headings):
        roles = [f"`{columns.headings[column].text}` for {axis}" for axis, column in column_of_axis.items()]
        positions = Positions(values, notes=(f"Took {', '.join(roles)}.",))
    return apply_stated_unit(path, positions, headings)


def _positions_on_a_line(path: Path, columns: Columns, column: int) -> Positions:
    """Return one column of a table as positions on a line. Warn if another column may be a second coordinate."""
    heading = columns.headings[column]
    other_columns = np.delete(columns.values, column, axis=1).T
    others_only_number_rows = all(is_a_permutation(other.tolist()) for other in other_columns)
    if not others_only_number_rows:
        warn(f"{path}: only `{heading.text}` is named as a coordinate, so the sensors are taken to lie on a line.")
    return apply_stated_unit(path, Positions(columns.values[:, column]), [heading])


def _positions_by_shape(path: Path, columns: Columns) -> Positions:
    """Return the sensor positions in a table that has a single row, or whose header names no coordinate.

    A single row holds positions on a line. Otherwise the longer side is taken for the sensors, and the other for x, y
    and perhaps z. A first column that numbers the sensors is used only to sort them. Notes record these guesses.
    """
    values = columns.values
    notes = []
    sensor_numbers = None
    if len(values) == 1:  # a line, with a column for each sensor
        sensor_numbers = numbers_in(columns.headings)
    elif _first_column_numbers_the_sensors(path, columns):
        sensor_numbers = values[:, 0].astype(int).tolist()
        values = values[:, 1:]
        notes.append(f"Skipped the first column of {path.name}, which numbers the sensors.")

    by_sensor = with_a_row_per_sensor(values, path)
    if by_sensor.ndim == 2:
        row_or_column = "column" if by_sensor.shape == values.shape else "row"
        notes.append(f"Took the first {row_or_column} of {path.name} for x, and the second for y.")
    positions = apply_stated_unit(path, Positions(by_sensor, notes=tuple(notes)), columns.headings)
    return _sort_by_sensor_number(path, positions, sensor_numbers)


def _first_column_numbers_the_sensors(path: Path, columns: Columns) -> bool:
    """Return whether a first column of 0, 1, 2, … or 1, 2, 3, … holds the sensors' numbers, and not their x.

    Such a column could be either, so one more sign is needed: a header with no other column of sensor numbers, a fourth
    column, or a third column that varies. Without such a sign the column is taken for x, and the user is warned.
    """
    values = columns.values
    row_count, column_count = values.shape
    if row_count < 3 or column_count < 2 or not is_a_permutation(values[:, 0].tolist()):
        return False
    header_lacks_numbers = bool(columns.headings) and not columns.numbers
    has_too_many_coordinates = column_count == 4 and row_count >= 4
    # Read as x, y, z, these sensors would differ in height. The columns are more likely to be number, x, y.
    would_have_heights = column_count == 3 and np.ptp(values[:, 2]) > 0
    if header_lacks_numbers or has_too_many_coordinates or would_have_heights:
        return True
    if column_count <= 3:
        warn(f"{path}: the first column counts the rows, and is taken for x. If it numbers the sensors, head it `id`.")
    return False


def _sort_by_sensor_number(path: Path, positions: Positions, numbers: list[int] | None) -> Positions:
    """Return the positions sorted by `numbers`, the numbers that the file gives to the sensors.

    The order is kept unless there is a number for each sensor. It is also kept, with a warning, if the numbers are out
    of order and are not a shuffle of 0, 1, 2, … or 1, 2, 3, …, because they may then be serial numbers.
    """
    if numbers is None or len(numbers) != len(positions.values) or numbers == sorted(numbers):
        return positions
    if not is_a_permutation(numbers):
        warn(
            f"{path}: the sensors' numbers are out of order, and are not 1 to {len(numbers)}. "
            "The rows are taken as they stand."
        )
        return positions
    note = f"Put the rows of {path.name} in the order of their numbers."
    return positions._replace(values=positions.values[np.argsort(numbers)], notes=(*positions.notes, note))
