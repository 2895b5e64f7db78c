"""NumPy's .npy and .npz. Only headers and raw numbers are read, so a pickle is never run."""

import math
import os
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.formats.archives import copy_to_temporary_file, explaining_unpack_errors
from offgrid_cli.recordings.table import (
    NUMERIC_KINDS,
    BinaryFile,
    Numbers,
    Table,
    damaged_file_error,
    table_from_reader,
)
from offgrid_cli.recordings.variables import Variable


class NpyHeader(NamedTuple):
    """What the start of a .npy file says about its array."""

    shape: tuple[int, ...]
    column_major: bool
    dtype: np.dtype[Any]


def read_npy(path: Path) -> Table:
    """Open a .npy file as a table that is read in pieces."""
    with path.open("rb") as file:
        return _open_array(path, file, file_to_map=path)


def npz_variables(path: Path) -> dict[str, Variable]:
    """Return the numeric arrays of a .npz file by name. An array's numbers are not read until it is opened."""
    variables = {}
    with explaining_unpack_errors(path), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            with archive.open(member) as file:
                header = _read_header(path, file)
            if header.dtype.kind in NUMERIC_KINDS:
                variables[member.removesuffix(".npy")] = Variable(header.shape, partial(_open_npz_member, path, member))
    return variables


def _open_npz_member(path: Path, member: str) -> Table:
    """Unpack one .npy file of a .npz archive to a temporary file, and open that as a table."""
    with explaining_unpack_errors(path), zipfile.ZipFile(path) as archive, archive.open(member) as packed:
        file = copy_to_temporary_file(packed)
    return _open_array(path, file, file_to_map=file)


def _read_header(path: Path, file: IO[bytes]) -> NpyHeader:
    """Read the header of an open .npy file, and leave the file at its first number. `path` is for messages."""
    try:
        if npy.read_magic(file) == (1, 0):
            return NpyHeader(*npy.read_array_header_1_0(file))
        return NpyHeader(*npy.read_array_header_2_0(file))
    except Exception as error:  # The header is Python source, and can fail in as many ways.
        raise damaged_file_error(path, error) from None


def _open_array(path: Path, file: IO[bytes], file_to_map: BinaryFile) -> Table:
    """Check that an open .npy file holds a whole numeric array, and return a table that reads the array in pieces.

    The table reads later, from `file_to_map`. That is `file` itself if it stays open, and otherwise its path. `path` is
    for messages.
    """
    shape, column_major, dtype = _read_header(path, file)
    if dtype.kind not in NUMERIC_KINDS:
        contents = "pickled objects, which are never loaded" if dtype.hasobject else f"values of type {dtype}"
        raise InputError(f"{path} holds {contents}. Save a plain numeric array.")

    data_start = file.tell()
    bytes_needed = math.prod(shape) * dtype.itemsize
    bytes_present = file.seek(0, os.SEEK_END) - data_start
    if bytes_present < bytes_needed:
        raise damaged_file_error(path, f"{bytes_present} of {bytes_needed} bytes of data")

    def read(index: tuple[Any, ...]) -> Numbers:
        """Return a part of the stored array. The file is memory-mapped anew each time, to free what was read before."""
        array = np.memmap(file_to_map, dtype, "r", data_start, shape, order="F" if column_major else "C")
        return np.asarray(array[index])

    return replace(table_from_reader(shape, dtype, read, str(path)), column_major=column_major)
