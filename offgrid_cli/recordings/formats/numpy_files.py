"""NumPy's .npy and .npz. Only headers and raw numbers are read, so a pickle is never run."""

import math
import os
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.formats.archives import unpacked, unpacking
from offgrid_cli.recordings.table import Table, damaged, on_disk
from offgrid_cli.recordings.variables import Variable

NUMERIC = "fciu"


def read_npy(path: Path) -> Table:
    with path.open("rb") as file:
        return _table(path, file, path)


def npz_variables(path: Path) -> dict[str, Variable]:
    def unpack(member: str) -> Table:
        with unpacking(path), zipfile.ZipFile(path) as archive, archive.open(member) as packed:
            file = unpacked(packed)
        return _table(path, file, file)

    variables = {}
    with unpacking(path), zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, _, dtype = _header(path, file)
            if dtype.kind in NUMERIC:
                variables[member.removesuffix(".npy")] = Variable(shape, partial(unpack, member))
    return variables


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
    return on_disk(source, start, shape, dtype, str(path), by_column)
