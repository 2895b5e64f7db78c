"""HDF5 files, which are read in pieces. MATLAB's format v7.3 is HDF5 too."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from offgrid_cli.recordings.iq import IN_PHASE_WORDS, QUADRATURE_WORDS
from offgrid_cli.recordings.table import NUMERIC_KINDS, Numbers, Table, damaged_file_error, table_from_reader
from offgrid_cli.recordings.variables import Variable

MATLAB_NUMERIC_CLASSES = {
    "double", "single", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64",
}  # fmt: skip
MAX_DEPTH = 12  # Links may run in circles, so the search stops at a depth that real files are unlikely to reach.


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """Return the numeric datasets of an HDF5 file, by names such as `run/x`."""
    return {
        name: Variable(dataset.shape, partial(_open_dataset, path, name, dataset))
        for name, dataset in _list_datasets(path, separator="/")
    }


def matlab_hdf5_variables(path: Path) -> dict[str, Variable]:
    """Return the numeric variables of a MATLAB v7.3 file, with the names and shapes that they have in MATLAB."""
    return {
        name: Variable(dataset.shape[::-1], partial(_open_matlab_dataset, path, name, dataset))
        for name, dataset in _list_datasets(path, separator=".")
    }


def _list_datasets(path: Path, separator: str) -> list[tuple[str, h5py.Dataset]]:
    """Return each numeric dataset of an HDF5 file with its full name, whose parts are joined by `separator`."""
    try:
        return list(_find_datasets(h5py.File(path, "r"), "", separator, MAX_DEPTH))
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise damaged_file_error(path, error) from None


def _find_datasets(item: Any, name: str, separator: str, depth_left: int) -> Iterator[tuple[str, h5py.Dataset]]:
    """Yield the full name and the dataset of each numeric array in `item`, an HDF5 group or dataset called `name`.

    The parts of a name are joined by `separator`. The search goes at most `depth_left` levels deep, because links may
    run in circles. An item that MATLAB marks as an empty array is skipped.
    """
    if depth_left == 0 or "MATLAB_empty" in item.attrs:
        return
    if isinstance(item, h5py.Group):
        children = _members_of_group(item, name, separator)
    elif _holds_references(item):
        children = _referenced_items(item, name, separator)
    else:
        if _is_numeric_dataset(item):
            yield name, item
        return
    for child_name, child in children:
        yield from _find_datasets(child, child_name, separator, depth_left - 1)


def _members_of_group(group: h5py.Group, name: str, separator: str) -> Iterator[tuple[str, Any]]:
    """Yield each member of an HDF5 group with its full name. Soft links and links to other files are not followed."""
    for key in group:
        is_internal_to_matlab = key.startswith("#")
        if not is_internal_to_matlab and isinstance(group.get(key, getlink=True), h5py.HardLink):
            full_name = f"{name}{separator}{key}" if name else key
            yield full_name, group[key]


def _holds_references(item: Any) -> bool:
    """Return whether an HDF5 item is an array of references to other items. MATLAB stores cell and struct arrays so."""
    return isinstance(item, h5py.Dataset) and bool(item.shape) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _referenced_items(references: h5py.Dataset, name: str, separator: str) -> Iterator[tuple[str, Any]]:
    """Yield the MATLAB name and the item for each reference in `references`, an HDF5 dataset called `name`.

    If the dataset is a cell array `c`, its second item is named `c{2}`. Otherwise it is a field `s.x` of a struct
    array, and its second item is named `s(2).x`. References that point to nothing are skipped.
    """
    is_cell_array = _matlab_class(references) == "cell"
    struct_name, _, field = name.rpartition(separator)
    for number, reference in enumerate(references[()].ravel(), 1):
        if not reference:
            continue
        if is_cell_array:
            yield f"{name}{{{number}}}", references.file[reference]
        else:
            yield f"{struct_name}({number}){separator}{field}", references.file[reference]


def _is_numeric_dataset(item: Any) -> bool:
    """Return whether an HDF5 item is an array of numbers. MATLAB's text is not, though it is stored as integers."""
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return False
    matlab_class = _matlab_class(item)
    if matlab_class and matlab_class not in MATLAB_NUMERIC_CLASSES:
        return False
    return item.dtype.kind in NUMERIC_KINDS or _complex_fields(item.dtype) is not None


def _matlab_class(dataset: h5py.Dataset) -> str:
    """Return a dataset's class in MATLAB, such as "double" or "cell", or an empty text if it states none."""
    matlab_class: str | bytes = dataset.attrs.get("MATLAB_class", "")
    return matlab_class.decode() if isinstance(matlab_class, bytes) else matlab_class


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """Return the names of the real and the imaginary field of a compound type, such as ("re", "im").

    The result is None if the type does not stand for a complex number.
    """
    fields = {name.lower(): name for name in dtype.names or ()}
    if fields.keys() == {"r", "i"}:  # Beside `r`, `i` means imaginary and not in-phase.
        return fields["r"], fields["i"]
    real = [name for word, name in fields.items() if word in IN_PHASE_WORDS]
    imaginary = [name for word, name in fields.items() if word in QUADRATURE_WORDS]
    if len(fields) == 2 and real and imaginary:
        return real[0], imaginary[0]
    return None


def _open_dataset(path: Path, name: str, dataset: h5py.Dataset) -> Table:
    """Return a table that reads an HDF5 dataset in pieces. `path` and `name` are for messages."""
    return table_from_reader(dataset.shape, dataset.dtype, partial(_read_part, path, dataset), f"`{name}` in {path}")


def _open_matlab_dataset(path: Path, name: str, dataset: h5py.Dataset) -> Table:
    """Return a table that reads a MATLAB variable in pieces. MATLAB stores by column, so HDF5 sees it transposed."""

    def read_transposed(index: tuple[Any, ...]) -> Numbers:
        """Return `dataset.T[index]`, reading only that part."""
        return _read_part(path, dataset, index[::-1]).T

    table = table_from_reader(dataset.shape[::-1], dataset.dtype, read_transposed, f"`{name}` in {path}")
    return replace(table, column_major=True)


def _read_part(path: Path, dataset: h5py.Dataset, index: tuple[Any, ...]) -> Numbers:
    """Return `dataset[index]`. If the dataset has a real and an imaginary field, they are joined as complex numbers."""
    try:
        values: Numbers = dataset[index]
    except OSError as error:
        raise damaged_file_error(path, error) from None
    fields = _complex_fields(dataset.dtype)
    if fields is None:
        return values
    real, imaginary = fields
    return np.asarray(values[real] + 1j * values[imaginary])
