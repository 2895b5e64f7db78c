"""A file's numbers as an array that can be read in pieces, before anyone knows which axis holds the sensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offgrid_cli.errors import InputError
from offgrid_cli.headers import Heading
from offgrid_cli.recordings.iq import IqColumns

Numbers = NDArray[Any]  # An array of any numeric type, as a file stores it.
BinaryFile = Path | IO[bytes]  # A path, or a temporary file that is already open.
NUMERIC_KINDS = "fciu"  # NumPy's `dtype.kind` of floats, complex numbers, and signed and unsigned integers.


class LabelColumn(NamedTuple):
    """A column of a text table that holds the rows' names, numbers or times, and no data."""

    heading: Heading
    cells: list[str]


@dataclass
class Table:
    """An array of numbers in a file, with whatever the file says about them."""

    shape: tuple[int, ...]
    """It has two sizes or more. A vector is one row."""
    is_complex: bool
    read: Callable[..., Numbers]
    """Takes a slice for each axis, and returns that part of the array."""
    sensor_axis: int | None = None
    """The axis along which the sensors lie, if the format fixes it."""
    column_major: bool = False
    """Whether the first axis runs fastest in the file, as in MATLAB."""
    zero_level: float = 0.0
    """The stored value that stands for a sample of zero. For an unsigned type, it is the middle of the range."""
    rate: float | None = None
    """The sample rate in Hz, if the file states it."""
    carrier: float | None = None
    """The carrier frequency in Hz, if the file states it."""
    is_sound_file: bool = False
    iq_columns: IqColumns | None = None
    """The columns that a header names as I and as Q."""
    headings: list[Heading] = field(default_factory=list)
    """One heading for each column, or none if there is no header."""
    lines_above_data: list[Heading] = field(default_factory=list)
    """The titles, comments and header of a text file, each as one whole line."""
    label_columns: list[LabelColumn] = field(default_factory=list)
    real_rows: Sequence[int] = ()
    """The few rows that a text file writes as real numbers, among rows of complex ones."""
    real_columns: Sequence[int] = ()
    """The few columns that a text file writes as real numbers, among columns of complex ones."""
    notes: list[str] = field(default_factory=list)
    """Sentences that tell the user what was assumed or skipped."""

    def read_all(self) -> Numbers:
        """Read the whole array into memory."""
        return np.array(self.read(*(slice(0, size) for size in self.shape)))

    def without(self, axis: int, indices: Sequence[int]) -> "Table":
        """Return a table that lacks the given indices along one axis, like `np.delete`, but without reading it yet."""
        kept = np.setdiff1d(np.arange(self.shape[axis]), indices)

        def read(*slices: slice) -> Numbers:
            """Return a part of the smaller table, in which index i along `axis` is index `kept[i]` of the original.

            The original is read from the first wanted index to the last, and the indices that were dropped are left
            out.
            """
            wanted = kept[slices[axis]]
            original_slices = list(slices)
            original_slices[axis] = slice(wanted[0], wanted[-1] + 1)
            return np.asarray(self.read(*original_slices).take(wanted - wanted[0], axis))

        shape = list(self.shape)
        shape[axis] = len(kept)
        return replace(self, shape=tuple(shape), read=read)


def table_from_reader(
    shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[tuple[Any, ...]], Numbers], description: str
) -> Table:
    """Return a `Table` for an array in a file, without the array's axes of length 1. A vector becomes one row.

    `shape` and `dtype` are those of the stored array, and `read(index)` must return `array[index]`. `description` names
    the array in messages.
    """
    sizes = tuple(size for size in shape if size != 1)
    if 0 in sizes:
        raise InputError(f"{description} holds no number. Save a matrix of sensors by snapshots.")

    def read_squeezed(*slices: slice) -> Numbers:
        """Read the stored array, given a slice for each of its axes that is longer than 1."""
        remaining = iter(slices)
        return read(tuple(0 if size == 1 else next(remaining) for size in shape))

    def read_vector_as_row(rows: slice, columns: slice) -> Numbers:
        """Read a stored vector as if it were a matrix of one row."""
        return read_squeezed(columns)[np.newaxis][rows]

    is_complex = dtype.kind == "c" or dtype.names is not None  # HDF5 stores a complex number as two named fields.
    zero_level = zero_level_of(dtype)
    if not sizes:
        return Table((1, 1), is_complex, lambda *_: np.reshape(read_squeezed(), (1, 1)), zero_level=zero_level)
    if len(sizes) == 1:
        return Table((1, *sizes), is_complex, read_vector_as_row, zero_level=zero_level)
    return Table(sizes, is_complex, read_squeezed, zero_level=zero_level)


def zero_level_of(dtype: np.dtype[Any]) -> float:
    """Return the stored value that stands for a sample of zero.

    For an unsigned type it is the middle of the range, such as 127.5 for uint8. For any other type it is 0.
    """
    if dtype.kind == "u":
        return float(np.iinfo(dtype).max) / 2
    return 0.0


def describe_shape(shape: tuple[int, ...]) -> str:
    """Return an array's shape for a message, such as "4 × 600"."""
    if not shape:
        return "a scalar"
    return " × ".join(map(str, shape))


def damaged_file_error(path: Path, detail: object) -> InputError:
    """Return the error to raise for a file that is cut short or corrupt. `detail` says how that showed."""
    return InputError(f"{path} is truncated or damaged ({detail}). Copy or save it again.")
