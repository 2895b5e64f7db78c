"""NumPy's .npy and .npz. Only headers and raw numbers are read, so a pickle is never run."""

import math
import os
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.table import Table, as_matrix, choose_variable, damaged, on_disk

NUMERIC = "fciu"


def read_npy(path: Path) -> Table:
    with path.open("rb") as file:
        return _table(path, file, path)


def read_npz(path: Path, variable: str | None) -> Table:
    try:
        with zipfile.ZipFile(path) as archive:
            shapes = {}
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as file:
                        shape, _, dtype = _header(path, file)
                    if dtype.kind in NUMERIC:
                        shapes[member.removesuffix(".npy")] = shape
            name, notes = choose_variable(path, shapes, variable)
            unpacked = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the table)
            with archive.open(f"{name}.npy") as file:
                shutil.copyfileobj(file, unpacked)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise damaged(path, error) from None
    unpacked.seek(0)
    table = _table(path, unpacked, unpacked)
    table.notes = notes
    return table


def _header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        version = npy.read_magic(file)
        return (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    except Exception as error:  # the header is Python source, and fails in as many ways
        raise damaged(path, error) from None


def _table(path: Path, file: IO[bytes], source: Any) -> Table:
    shape, by_column, dtype = _header(path, file)
    if dtype.kind not in NUMERIC:
        kind = "pickled objects, which are never loaded" if dtype.hasobject else f"values of type {dtype}"
        raise InputError(f"{path} holds {kind}. Save a plain numeric array.")
    start, needed = file.tell(), math.prod(shape) * dtype.itemsize
    present = file.seek(0, os.SEEK_END) - start
    if present < needed:
        raise damaged(path, f"{present} of {needed} bytes of data")
    return on_disk(source, start, as_matrix(shape, str(path)), dtype, by_column)
