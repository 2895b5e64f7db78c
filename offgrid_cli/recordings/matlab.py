"""MATLAB files: v4 to v7 through SciPy, which reads a variable whole, and v7.3 through h5py, in pieces."""

from pathlib import Path

import h5py
from scipy.io import loadmat, whosmat

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.table import Piece, Table, as_matrix, choose_variable, damaged, in_memory

NUMERIC = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def read_mat(path: Path, variable: str | None) -> Table:
    try:
        return _read_hdf5(path, variable) if h5py.is_hdf5(path) else _read_classic(path, variable)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # both readers raise whatever their parsing runs into
        raise damaged(path, error) from None


def _read_classic(path: Path, variable: str | None) -> Table:
    shapes = {name: shape for name, shape, kind in whosmat(path) if kind in NUMERIC}
    name, notes = choose_variable(path, shapes, variable)
    table = in_memory(loadmat(path, variable_names=[name])[name], f"`{name}` in {path}")
    table.notes = notes
    return table


def _read_hdf5(path: Path, variable: str | None) -> Table:
    """MATLAB stores by column, so HDF5 sees each matrix transposed."""
    file, shapes = h5py.File(path, "r"), {}

    def collect(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and "MATLAB_empty" not in item.attrs:
            kind = item.attrs.get("MATLAB_class", "double")
            numeric = item.dtype.kind in "fciu" or item.dtype.names == ("real", "imag")
            if numeric and (kind.decode() if isinstance(kind, bytes) else kind) in NUMERIC:
                shapes[name] = item.shape[::-1]

    file.visititems(collect)
    name, notes = choose_variable(path, shapes, variable)
    data, what = file[name], f"`{name}` in {path}"
    shape = as_matrix(shapes[name], what)

    def numbers(piece: Piece) -> Piece:
        return (piece["real"] + 1j * piece["imag"] if piece.dtype.names else piece).T

    if shapes[name] == shape:
        is_complex = data.dtype.kind in "cV"
        return Table(shape, is_complex, lambda rows, columns: numbers(data[columns, rows]), notes=notes)
    table = in_memory(numbers(data[()]), what)
    table.notes = notes
    return table
