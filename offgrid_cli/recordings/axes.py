"""A table as lanes against time: which axis holds the sensors, and which I and Q."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.table import Piece, Table, describe_shape

CLEARLY_LONGER = 2  # one side this many times the other is taken for time


class Lanes:
    """Every axis but the sensors' is time, in the order in which the file stores it."""

    def __init__(self, table: Table, axis: int) -> None:
        self.table, self.axis, self.count = table, axis, table.shape[axis]
        self._times = [other for other in range(len(table.shape)) if other != axis][:: -1 if table.by_column else 1]
        self.length = math.prod(table.shape[other] for other in self._times)

    def read(self, start: int, stop: int) -> Piece:
        """A time a row."""
        pieces = []
        for box in _boxes(start, stop, [self.table.shape[other] for other in self._times]):
            slices = dict(zip(self._times, box, strict=True)) | {self.axis: slice(0, self.count)}
            piece = self.table.read(*(slices[axis] for axis in range(len(slices))))
            pieces.append(piece.transpose(*self._times, self.axis).reshape(-1, self.count))
        joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return joined - self.table.zero if self.table.zero else joined


def _boxes(start: int, stop: int, sizes: list[int]) -> Iterator[tuple[slice, ...]]:
    """The fewest boxes that cover a stretch of an array that is laid out flat."""
    inner = math.prod(sizes[1:])
    while start < stop:
        outer, offset = divmod(start, inner)
        if not offset and stop - start >= inner:
            whole = (stop - start) // inner
            yield slice(outer, outer + whole), *(slice(0, size) for size in sizes[1:])
            start += whole * inner
        else:
            end = min(stop, (outer + 1) * inner)
            yield from ((slice(outer, outer + 1), *rest) for rest in _boxes(offset, end - outer * inner, sizes[1:]))
            start = end


def with_iq_axis_joined(table: Table) -> Table:
    """A real array of three axes or more, whose last (or else first) has I and Q, as a complex one."""
    if table.is_complex or len(table.shape) < 3 or 2 not in (table.shape[0], table.shape[-1]):
        return table
    last = table.shape[-1] == 2

    def read(*box: slice) -> Piece:
        both = table.read(*box, slice(0, 2)) if last else np.moveaxis(table.read(slice(0, 2), *box), 0, -1)
        return np.ascontiguousarray(both - table.zero, dtype=float).view(complex)[..., 0]

    note = f"Took the {'last' if last else 'first'} axis for I and Q."
    return Table(
        table.shape[:-1] if last else table.shape[1:], True, read, by_column=table.by_column, notes=[*table.notes, note]
    )


def sensor_axis(path: Path, table: Table, layout: Layout, expected: int | None, paired: bool) -> tuple[int, str]:
    """The axis, and the note to give if it is a guess. `expected` is the geometry's number of sensors."""
    shape = table.shape
    if layout.sensors:
        axis = {"rows": 0, "columns": 1}.get(layout.sensors) if layout.sensors.isalpha() else int(layout.sensors) - 1
        if axis is None or axis >= len(shape):
            raise InputError(f"{path} is {describe_shape(shape)}, and has no axis {layout.sensors}. Check --sensors.")
        return axis, ""
    if table.sensor_axis is not None or table.pairs:
        return 1 if table.sensor_axis is None else table.sensor_axis, ""
    fitting = [axis for axis, size in enumerate(shape) if expected and size in (expected, expected * (1 + paired))]
    if len(fitting) == 1:
        axis, reason = fitting[0], "to match the geometry"
    elif expected and not fitting and layout.channels is None:
        raise mismatch(path, shape, expected)
    elif len(shape) > 2:
        choices = f"{', '.join(map(str, range(1, len(shape))))} or {len(shape)}"
        raise InputError(
            f"{path} is {describe_shape(shape)}: along which axis are the sensors? Say --sensors {choices}"
            + ("." if table.is_complex else "; and --iq, if an axis of two holds I and Q.")
        )
    elif not fitting and min(shape) == 1:
        axis, reason = int(shape[0] == 1), "as one snapshot"
    elif not fitting and max(shape) >= CLEARLY_LONGER * min(shape):
        axis, reason = int(shape[1] < shape[0]), "as the shorter side (--sensors overrides this)"
    else:
        raise InputError(
            f"{path} is {describe_shape(shape)}: are the sensors its rows or its columns? Say --sensors rows "
            f"or --sensors columns{', or --covariance if it is one' if shape[0] == shape[1] else ''}."
        )
    lines = ("rows", "columns")[axis] if len(shape) == 2 else f"entries of axis {axis + 1}"
    return axis, f"Took the {shape[axis]} {lines} for sensors, {reason}."


def mismatch(path: Path, shape: tuple[int, ...], expected: int | None) -> InputError:
    return InputError(
        f"{path} is {describe_shape(shape)}, but the geometry has {expected} sensors. "
        "Give one position a channel, or choose channels with --channels."
    )
