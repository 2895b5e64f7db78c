"""HDF5, and so MATLAB's v7.3, read in pieces."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from offgrid_cli.recordings.table import Piece, Table, damaged, table_of
from offgrid_cli.recordings.variables import IN_PHASE, QUADRATURE, Variable

NUMERIC_CLASSES = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
DEEPEST = 12  # links may run in circles


def hdf5_variables(path: Path, from_matlab: bool) -> dict[str, Variable]:
    """MATLAB stores by column, so HDF5 sees each of its arrays transposed."""
    try:
        datasets = list(_walk(h5py.File(path, "r"), "", "." if from_matlab else "/", DEEPEST))
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise damaged(path, error) from None
    return {
        name: Variable(data.shape[:: -1 if from_matlab else 1], partial(_table, path, name, data, from_matlab))
        for name, data in datasets
    }


def _walk(item: Any, name: str, separator: str, depth: int) -> Iterator[tuple[str, Any]]:
    if not depth or "MATLAB_empty" in item.attrs:
        return
    kind = item.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if isinstance(item, h5py.Group):
        for key in item:
            if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                yield from _walk(item[key], f"{name}{separator}{key}" if name else key, separator, depth - 1)
    elif isinstance(item, h5py.Dataset) and item.shape and h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        owner, _, field = name.rpartition(separator)  # without a class of its own, it is a field of a struct array
        for number, reference in enumerate(item[()].ravel(), 1):
            inner = f"{name}{{{number}}}" if kind == "cell" else f"{owner}({number}){separator}{field}"
            yield from _walk(item.file[reference], inner, separator, depth - 1) if reference else ()
    elif isinstance(item, h5py.Dataset) and item.shape is not None:
        is_numeric = item.dtype.kind in "fciu" or _parts(item.dtype)
        if is_numeric and (not kind or kind in NUMERIC_CLASSES):
            yield name, item


def _parts(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The fields of a compound that stands for a complex number."""
    names = {name.lower(): name for name in dtype.names or ()}
    if names.keys() == {"r", "i"}:
        return names["r"], names["i"]
    real, imaginary = ([names[name] for name in names.keys() & words] for words in (IN_PHASE, QUADRATURE))
    return (real[0], imaginary[0]) if len(names) == 2 and real and imaginary else None


def _table(path: Path, name: str, data: Any, from_matlab: bool) -> Table:
    parts, order = _parts(data.dtype), -1 if from_matlab else 1

    def read(box: tuple[Any, ...]) -> Piece:
        try:
            piece: Piece = data[box[::order]]
        except OSError as error:
            raise damaged(path, error) from None
        piece = piece[parts[0]] + 1j * piece[parts[1]] if parts else piece
        return piece.T if from_matlab else piece

    return replace(table_of(data.shape[::order], data.dtype, read, f"`{name}` in {path}"), by_column=from_matlab)
