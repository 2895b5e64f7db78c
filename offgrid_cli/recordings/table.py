"""A file's numbers as a matrix that can be read in pieces, before anyone knows which way round it is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.errors import InputError, suggest

Piece = NDArray[Any]


@dataclass
class Table:
    shape: tuple[int, int]
    is_complex: bool
    read: Callable[[slice, slice], Piece]
    sensor_axis: int | None = None
    """Where the format says which it is."""
    rate: float | None = None
    pairs: tuple[list[int], list[int]] | None = None
    """The columns that a header names as I and as Q."""
    names: list[str] = field(default_factory=list)
    """Of the columns, in lower case, if there is a header."""
    notes: list[str] = field(default_factory=list)


def as_matrix(shape: tuple[int, ...], what: str) -> tuple[int, int]:
    """The shape without its ones; a vector is a row."""
    sizes = [size for size in shape if size != 1]
    if 0 in sizes or not sizes:
        raise InputError(f"{what} holds {'no' if sizes else 'just one'} number. Save sensors by snapshots.")
    if len(sizes) > 2:
        raise InputError(f"{what} is {describe_shape(shape)}. Save one slice of it, sensors by snapshots.")
    return (sizes[0], sizes[1]) if len(sizes) == 2 else (1, sizes[0])


def describe_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "a scalar"


def in_memory(values: Piece, what: str) -> Table:
    matrix = values.reshape(as_matrix(values.shape, what))
    return Table((len(matrix), matrix.shape[1]), np.iscomplexobj(matrix), lambda rows, columns: matrix[rows, columns])


def on_disk(file: Any, offset: int, shape: tuple[int, int], dtype: np.dtype[Any], by_column: bool = False) -> Table:
    """Raw numbers in a file. Each read maps it anew, so that pages once read do not stay in memory."""

    def read(rows: slice, columns: slice) -> Piece:
        mapped = np.memmap(file, dtype, "r", offset, shape, order="F" if by_column else "C")
        return np.array(mapped[rows, columns])

    return Table(shape, dtype.kind == "c", read)


def choose_variable(path: Path, shapes: dict[str, tuple[int, ...]], wanted: str | None) -> tuple[str, list[str]]:
    """The variable asked for, or the only one that could be the data; and a note if there was a choice."""
    if not shapes:
        raise InputError(f"{path} holds no numeric variable. Save the snapshots as a plain matrix.")
    if wanted is not None:
        if wanted not in shapes:
            raise InputError(f"{path} has no numeric variable `{wanted}`. {suggest(wanted, shapes)}")
        return wanted, []
    matrices = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    candidates = matrices or [name for name, shape in shapes.items() if math.prod(shape) > 1]
    if len(candidates) == 1:
        return candidates[0], [f"Read the variable `{candidates[0]}`."] if len(shapes) > 1 else []
    listing = "".join(f"\n  {name}: {describe_shape(shape)}" for name, shape in shapes.items())
    raise InputError(f"{path} has {len(candidates)} variables that could be the data. Choose with --variable:{listing}")


def damaged(path: Path, detail: object) -> InputError:
    return InputError(f"{path} is truncated or damaged ({detail}). Copy or save it again.")
