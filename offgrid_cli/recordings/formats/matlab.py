"""MATLAB files. Before v7.3 they go through SciPy, which reads a variable whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.formats.hdf5 import MATLAB_NUMERIC_CLASSES, matlab_hdf5_variables
from offgrid_cli.recordings.table import (
    NUMERIC_KINDS,
    Numbers,
    Table,
    damaged_file_error,
    table_from_reader,
    zero_level_of,
)
from offgrid_cli.recordings.variables import Variable

OCTAVE_STARTS = (b"# Created by Octave", b"Octave-1-")  # of its text format and of its binary format


def mat_variables(path: Path) -> dict[str, Variable]:
    """Return the numeric arrays of a .mat file, named as in MATLAB: `x`, `rec.x`, `runs(2).x` or `channels{3}`.

    A file of version 7.3 is HDF5. In an older file, a plain array is not loaded until it is opened, but structs and
    cell arrays are loaded now, to see what they hold.
    """
    if h5py.is_hdf5(path):
        return matlab_hdf5_variables(path)
    with path.open("rb") as file:
        if file.read(len(OCTAVE_STARTS[0])).startswith(OCTAVE_STARTS):
            raise InputError(f"{path} is in a format of Octave's own. Save it again with `save -v7`.")
    with _explaining_scipy_errors(path):
        contents = whosmat(path)
    variables = {}
    for name, shape, matlab_class in contents:
        if matlab_class in MATLAB_NUMERIC_CLASSES:
            variables[name] = Variable(shape, partial(_open_variable, path, name, matlab_class))
        elif matlab_class in ("struct", "cell"):
            for full_name, values in _find_numeric_arrays(name, _load_variable(path, name)):
                variables[full_name] = Variable(values.shape, partial(_table_of_array, path, full_name, values))
    return variables


@contextmanager
def _explaining_scipy_errors(path: Path) -> Iterator[None]:
    """Report the .mat file at `path` as damaged, if SciPy fails to parse it within a `with` block."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # SciPy raises whatever its parsing runs into.
        raise damaged_file_error(path, error) from None


def _load_variable(path: Path, name: str) -> Any:
    """Load one whole variable of a .mat file into memory."""
    with _explaining_scipy_errors(path):
        loaded = loadmat(path, variable_names=[name])
    return loaded[name]


def _find_numeric_arrays(name: str, value: Any) -> Iterator[tuple[str, Numbers]]:
    """Yield each numeric array within a loaded MATLAB value called `name`, with its full name, such as `rec.x`."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in NUMERIC_KINDS:
        yield name, value
    elif value.dtype.kind == "O":  # a cell array
        for number, cell in enumerate(value.ravel(order="F"), 1):
            yield from _find_numeric_arrays(f"{name}{{{number}}}", cell)
    elif value.dtype.names:  # a struct, or an array of them
        for number, struct in enumerate(value.ravel(order="F"), 1):
            struct_name = f"{name}({number})" if value.size > 1 else name
            for field in value.dtype.names:
                yield from _find_numeric_arrays(f"{struct_name}.{field}", struct[field])


def _open_variable(path: Path, name: str, matlab_class: str) -> Table:
    """Load a numeric variable of a .mat file as a table.

    If its class in MATLAB is unsigned, such as "uint8", the middle of the type's range stands for a sample of zero.
    """
    values = _load_variable(path, name)
    table = _table_of_array(path, name, values)
    if matlab_class.startswith("uint"):
        table.zero_level = zero_level_of(values.dtype)
    return table


def _table_of_array(path: Path, name: str, values: Numbers) -> Table:
    """Return a table of an array that was loaded from a .mat file. `path` and `name` are for messages."""
    table = table_from_reader(values.shape, values.dtype, values.__getitem__, f"`{name}` in {path}")
    # MATLAB may store doubles that are whole numbers in a smaller, unsigned type. In unsigned samples, mid-range
    # would stand for zero, but these numbers must not be shifted. So the zero level is set to 0.
    return replace(table, column_major=True, zero_level=0.0)
