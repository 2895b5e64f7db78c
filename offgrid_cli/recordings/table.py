"""A file's numbers as an array that can be read in pieces, before anyone knows which way round it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.errors import InputError
from offgrid_cli.headers import Heading

Piece = NDArray[Any]


class Labels(NamedTuple):
    """A column of a text table that holds no data."""

    heading: Heading
    cells: list[str]


@dataclass
class Table:
    shape: tuple[int, ...]
    """Two sizes or more. A vector is a row."""
    is_complex: bool
    read: Callable[..., Piece]
    """Takes a slice for each axis."""
    sensor_axis: int | None = None
    """Where the format says which it is."""
    by_column: bool = False
    """Whether the first axis runs fastest, as in MATLAB."""
    zero: float = 0.0
    """What stands for a sample of zero: the middle of an unsigned type."""
    rate: float | None = None
    carrier: float | None = None
    is_sound_file: bool = False
    pairs: tuple[list[int], list[int]] | None = None
    """The columns that a header names as I and as Q."""
    headings: list[Heading] = field(default_factory=list)
    """One for each column, if there is a header."""
    titles: list[Heading] = field(default_factory=list)
    """The lines above the data, comments too."""
    labels: list[Labels] = field(default_factory=list)
    real_lines: tuple[Sequence[int], Sequence[int]] = ((), ())
    """The rows and the columns that text writes as real numbers, among complex ones."""
    notes: list[str] = field(default_factory=list)

    def whole(self) -> Piece:
        return np.array(self.read(*(slice(0, size) for size in self.shape)))

    def without(self, axis: int, lines: Sequence[int]) -> "Table":
        kept = np.setdiff1d(np.arange(self.shape[axis]), lines)

        def read(*box: slice) -> Piece:
            wanted = kept[box[axis]]
            around = (*box[:axis], slice(wanted[0], wanted[-1] + 1), *box[axis + 1 :])
            return np.asarray(self.read(*around).take(wanted - wanted[0], axis))

        return replace(self, shape=(*self.shape[:axis], len(kept), *self.shape[axis + 1 :]), read=read)


def table_of(
    shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[tuple[Any, ...]], Piece], what: str
) -> Table:
    """Of any array that `read` can index. Axes of length 1 are dropped."""
    sizes = [size for size in shape if size != 1]
    if 0 in sizes or not sizes:
        raise InputError(f"{what} holds {'no' if sizes else 'just one'} number. Save sensors by snapshots.")

    def read_box(*box: slice) -> Piece:
        slices = iter(box[len(box) - len(sizes) :])
        piece = read(tuple(0 if size == 1 else next(slices) for size in shape))
        return piece if len(sizes) > 1 else piece[None][box[0]]

    is_complex = dtype.kind == "c" or dtype.names is not None
    zero = float(np.iinfo(dtype).max) / 2 if dtype.kind == "u" else 0.0
    return Table((1, *sizes)[-max(len(sizes), 2) :], is_complex, read_box, zero=zero)


def describe_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "a scalar"


def in_memory(values: Piece, what: str) -> Table:
    return table_of(values.shape, values.dtype, values.__getitem__, what)


def on_disk(
    file: Any, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], what: str, by_column: bool = False
) -> Table:
    """Raw numbers in a file. Each read maps it anew, so that pages once read do not stay in memory."""

    def read(box: tuple[Any, ...]) -> Piece:
        return np.asarray(np.memmap(file, dtype, "r", offset, shape, order="F" if by_column else "C")[box])

    return replace(table_of(shape, dtype, read, what), by_column=by_column)


def damaged(path: Path, detail: object) -> InputError:
    return InputError(f"{path} is truncated or damaged ({detail}). Copy or save it again.")
