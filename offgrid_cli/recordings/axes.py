"""The axes of a table: which one holds the sensors, which one holds I and Q, and how the others make up time."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.table import Numbers, Table, describe_shape

# A side of a matrix that is this many times as long as the other is taken for time. Nearer to square, the user is
# asked, because there may be fewer snapshots than sensors.
MIN_RATIO_OF_TIME_TO_SENSORS = 2


class OrientedTable:
    """A table whose sensor axis is known, read as channels against time.

    All the other axes together are time, in the order in which the file stores them. The channels are the stored
    ones, so I and Q count as two if they are stored apart.
    """

    def __init__(self, table: Table, sensor_axis: int) -> None:
        """Prepare to read a table with its channels along `sensor_axis`. All the other axes together count as time."""
        self.table = table
        self.sensor_axis = sensor_axis
        self.channel_count = table.shape[sensor_axis]
        self._time_axes = [axis for axis in range(len(table.shape)) if axis != sensor_axis]
        if table.column_major:  # The axis whose index changes most slowly in the file must come first.
            self._time_axes.reverse()
        self._time_shape = [table.shape[axis] for axis in self._time_axes]
        self.length = math.prod(self._time_shape)

    def read(self, start: int, stop: int) -> Numbers:
        """Return the samples from time `start` up to `stop`, as times × channels.

        Time may run over several axes of the table, so the samples are read in rectangular pieces and joined. Samples
        of an unsigned type are shifted, so that the middle of the type's range becomes zero.
        """
        pieces = []
        for time_slices in _slices_covering(start, stop, self._time_shape):
            slices = [slice(0, size) for size in self.table.shape]
            for axis, time_slice in zip(self._time_axes, time_slices, strict=True):
                slices[axis] = time_slice
            piece = self.table.read(*slices).transpose(*self._time_axes, self.sensor_axis)
            pieces.append(piece.reshape(-1, self.channel_count))
        samples: Numbers = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        if self.table.zero_level != 0:
            return samples - self.table.zero_level
        return samples


def _slices_covering(start: int, stop: int, shape: list[int]) -> Iterator[tuple[slice, ...]]:
    """Yield the fewest tuples of slices that together select `array.ravel()[start:stop]`, for an array of this shape.

    In a matrix, the selected pieces are at most the end of one row, a block of whole rows, and the start of another
    row. With more axes, a "row" is everything under one index of the first axis, and a part of a row is split in the
    same way, by recursion.
    """
    row_shape = shape[1:]
    row_size = math.prod(row_shape)
    while start < stop:
        row, start_in_row = divmod(start, row_size)
        whole_rows = (stop - start) // row_size
        if start_in_row == 0 and whole_rows > 0:
            yield slice(row, row + whole_rows), *(slice(0, size) for size in row_shape)
            start += whole_rows * row_size
        else:
            stop_in_row = min(stop - row * row_size, row_size)
            for slices_in_row in _slices_covering(start_in_row, stop_in_row, row_shape):
                yield slice(row, row + 1), *slices_in_row
            start += stop_in_row - start_in_row


def join_iq_axis(table: Table) -> Table:
    """Return the complex table I + jQ, if a real table has the real parts I and imaginary parts Q along one axis.

    The table must have three axes or more, and its last axis, or else its first, must have length 2. So a real 8 × 100
    × 2 table becomes a complex 8 × 100 table. Any other table is returned as it is.
    """
    if table.is_complex or len(table.shape) < 3 or 2 not in (table.shape[0], table.shape[-1]):
        return table
    iq_is_last = table.shape[-1] == 2

    def read(*slices: slice) -> Numbers:
        """Read I and Q for a part of the table, and return them as complex numbers."""
        both = slice(0, 2)
        pairs = table.read(*slices, both) if iq_is_last else np.moveaxis(table.read(both, *slices), 0, -1)
        # In memory, a complex number is just its real part followed by its imaginary part.
        return np.ascontiguousarray(pairs - table.zero_level, dtype=float).view(complex)[..., 0]

    shape = table.shape[:-1] if iq_is_last else table.shape[1:]
    note = f"Took the {'last' if iq_is_last else 'first'} axis for I and Q."
    return Table(shape, is_complex=True, read=read, column_major=table.column_major, notes=[*table.notes, note])


class AxisChoice(NamedTuple):
    """The axis of a table along which the sensors lie."""

    axis: int
    note: str | None = None
    """If the axis is a guess, a sentence that tells the user so."""


def find_sensor_axis(path: Path, table: Table, layout: Layout, sensor_count: int | None, may_be_iq: bool) -> AxisChoice:
    """Return the axis of a table that holds the sensors, or raise an error that asks the user if that is unclear.

    The first of these that applies decides: the option --sensors; what the file says; the one axis whose length is
    `sensor_count`, the number of sensors in the user's geometry; a guess from the shape. If `may_be_iq`, each sensor
    may have two real channels (I and Q), so an axis of twice `sensor_count` matches too.
    """
    shape = table.shape
    if layout.sensors:
        return AxisChoice(_parse_sensor_axis(path, layout.sensors, shape))
    if table.sensor_axis is not None:
        return AxisChoice(table.sensor_axis)
    if table.iq_columns:  # A header names the columns as I and Q, so the columns are the channels.
        return AxisChoice(1)

    if sensor_count:
        matching_sizes = [sensor_count, 2 * sensor_count] if may_be_iq else [sensor_count]
        matching_axes = [axis for axis, size in enumerate(shape) if size in matching_sizes]
        if len(matching_axes) == 1:
            return _guessed_axis(shape, matching_axes[0], "to match the geometry")
        if len(matching_axes) > 1:
            raise _unclear_axis_error(path, table)
        if layout.channels is None:  # With --channels, the file may have more channels than the geometry.
            raise geometry_mismatch_error(path, shape, sensor_count)

    if len(shape) == 2:
        row_count, column_count = shape
        if row_count == 1 or column_count == 1:
            return _guessed_axis(shape, 1 if row_count == 1 else 0, "as one snapshot")
        if max(shape) >= MIN_RATIO_OF_TIME_TO_SENSORS * min(shape):
            return _guessed_axis(shape, shape.index(min(shape)), "as the shorter side (--sensors overrides this)")
    raise _unclear_axis_error(path, table)


def _parse_sensor_axis(path: Path, text: str, shape: tuple[int, ...]) -> int:
    """Return the axis, counted from 0, that --sensors names: "rows", "columns", or a number counted from 1."""
    if text == "rows":
        return 0
    if text == "columns":
        return 1
    if int(text) > len(shape):
        raise InputError(f"{path} is {describe_shape(shape)}, and has no axis {text}. Check --sensors.")
    return int(text) - 1


def _guessed_axis(shape: tuple[int, ...], axis: int, reason: str) -> AxisChoice:
    """Return `axis` as the sensors' axis, with a note that tells the user of the guess and its reason."""
    if len(shape) > 2:
        entries = f"entries of axis {axis + 1}"
    elif axis == 0:
        entries = "rows"
    else:
        entries = "columns"
    return AxisChoice(axis, f"Took the {shape[axis]} {entries} for sensors, {reason}.")


def _unclear_axis_error(path: Path, table: Table) -> InputError:
    """Return the error that asks the user along which axis of a table the sensors lie."""
    shape = table.shape
    if len(shape) == 2:
        question = "are the sensors its rows or its columns? Say --sensors rows or --sensors columns"
        if shape[0] == shape[1]:
            question += ", or --covariance if it is one"
    else:
        earlier_axes = ", ".join(str(number) for number in range(1, len(shape)))
        question = f"along which axis are the sensors? Say --sensors {earlier_axes} or {len(shape)}"
        if not table.is_complex:
            question += "; and --iq, if an axis of two holds I and Q"
    return InputError(f"{path} is {describe_shape(shape)}: {question}.")


def geometry_mismatch_error(path: Path, shape: tuple[int, ...], sensor_count: int) -> InputError:
    """Return the error to raise for data whose shape does not fit the number of sensors in the user's geometry."""
    return InputError(
        f"{path} is {describe_shape(shape)}, but the geometry has {sensor_count} sensors. "
        "Give one position for each channel, or choose channels with --channels."
    )


def orient_covariance(path: Path, table: Table, user_says_iq: bool) -> OrientedTable:
    """Check that a table has the shape of a covariance matrix, and return it with an axis chosen for the channels.

    With M sensors, the shape is M × M. If the real and imaginary parts (I and Q) are stored as separate numbers, one
    side is 2M long, and that side is taken for the channels. `user_says_iq` is whether the user said that they are.
    """
    if len(table.shape) > 2:
        raise not_a_covariance_error(path, table)
    row_count, column_count = table.shape
    iq_is_apart = table.iq_columns is not None or (user_says_iq and not table.is_complex)
    if not iq_is_apart and row_count == column_count:
        return OrientedTable(table, sensor_axis=0)
    if iq_is_apart and column_count == 2 * row_count:
        return OrientedTable(table, sensor_axis=1)
    if iq_is_apart and row_count == 2 * column_count and table.iq_columns is None:
        return OrientedTable(table, sensor_axis=0)
    raise not_a_covariance_error(path, table)


def not_a_covariance_error(path: Path, table: Table) -> InputError:
    """Return the error to raise if --covariance is given, but the data are not one square matrix."""
    return InputError(f"{path} is {describe_shape(table.shape)}, but a covariance is square. Drop --covariance.")
