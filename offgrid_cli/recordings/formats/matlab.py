"""MATLAB files. Before v7.3 they go through SciPy, which reads a variable whole."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from offgrid_cli.recordings.formats.hdf5 import NUMERIC_CLASSES, hdf5_variables
from offgrid_cli.recordings.table import Piece, Table, damaged, in_memory
from offgrid_cli.recordings.variables import Variable


def mat_variables(path: Path) -> dict[str, Variable]:
    """Named as MATLAB would: `rec.x`, `runs(2).x`, `channels{3}`."""
    if h5py.is_hdf5(path):
        return hdf5_variables(path, from_matlab=True)
    variables = {}
    for name, shape, kind in _guarded(path, whosmat):
        if kind in NUMERIC_CLASSES:
            variables[name] = Variable(shape, partial(_table, path, name, None, kind))
        elif kind in ("struct", "cell"):
            for inner, values in _walk(name, _guarded(path, partial(loadmat, variable_names=[name]))[name]):
                variables[inner] = Variable(values.shape, partial(_table, path, inner, values, ""))
    return variables


def _guarded(path: Path, read: Any) -> Any:
    try:
        return read(path)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # it raises whatever its parsing runs into
        raise damaged(path, error) from None


def _walk(name: str, values: Any) -> Iterator[tuple[str, Piece]]:
    if not isinstance(values, np.ndarray):
        return
    if values.dtype.kind in "fciu":
        yield name, values
    for number, item in enumerate(values.ravel(order="F") if values.dtype.kind in "OV" else (), 1):
        if values.dtype.kind == "O":
            yield from _walk(f"{name}{{{number}}}", item)
        for field in values.dtype.names or ():
            yield from _walk(f"{name}({number}).{field}" if values.size > 1 else f"{name}.{field}", item[field])


def _table(path: Path, name: str, values: Piece | None, kind: str) -> Table:
    loaded = _guarded(path, partial(loadmat, variable_names=[name]))[name] if values is None else values
    table = replace(in_memory(loaded, f"`{name}` in {path}"), by_column=True)
    # MATLAB stores doubles that are whole numbers in a smaller type, which must not pass for unsigned samples.
    return table if kind.startswith("uint") else replace(table, zero=0.0)
