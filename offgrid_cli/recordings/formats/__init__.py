"""One file a format. Each is imported only when needed."""

from pathlib import Path

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.formats.text_layout import SAMPLES, Contents
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.table import Table
from offgrid_cli.recordings.variables import Variable, choose

AUDIO = {".wav", ".wave", ".w64", ".rf64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au"}
HDF5 = {".h5", ".hdf5", ".hdf", ".he5"}
PICKLES = {".pkl", ".pickle", ".joblib", ".pt"}


def read_tables(path: Path, layout: Layout, contents: Contents = SAMPLES) -> list[Table]:
    """One table; or several, whose channels follow each other."""
    if not path.is_file():
        raise InputError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}. Check the path.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or save it again.")
    if path.suffix.lower() in PICKLES and not layout.raw:
        raise InputError(f"{path} is a pickle, which could run code and is never loaded. Save it with numpy.save.")
    try:
        return _dispatch(path, layout, contents)
    except PermissionError:
        raise InputError(f"{path}: permission denied. Make the file readable.") from None


def read_table(path: Path, contents: Contents = SAMPLES) -> Table:
    """Of a small file that holds one."""
    first, *others = read_tables(path, Layout(), contents)
    if others:
        raise InputError(f"{path} holds several variables. Save the numbers as one.")
    return first


def _dispatch(path: Path, layout: Layout, contents: Contents) -> list[Table]:
    suffix, is_sigmf = path.suffix.lower(), any(one.lower().startswith(".sigmf") for one in path.suffixes[-2:])
    if layout.num_channels and not layout.raw:
        raise InputError("--num-channels describes bare samples. Give their type with --raw, or leave it out.")
    if is_sigmf and not layout.raw:
        from offgrid_cli.recordings.formats.sigmf_files import read_sigmf

        return read_sigmf(path, layout)
    if layout.capture:
        raise InputError(f"{path} has no captures; only SigMF does. Leave --capture out.")
    if suffix in (".npz", ".mat", *HDF5) and not layout.raw:
        return choose(path, _variables(path, suffix), layout.variable)
    if layout.variable is not None:
        raise InputError(f"{path} has no named variables; only .mat, .npz and HDF5 files do. Leave --variable out.")
    if layout.raw:
        from offgrid_cli.recordings.formats.raw import read_raw

        return [read_raw(path, layout.raw, layout.num_channels or 1)]
    if suffix == ".npy":
        from offgrid_cli.recordings.formats.numpy_files import read_npy

        return [read_npy(path)]
    if suffix in AUDIO:
        from offgrid_cli.recordings.formats.audio import read_audio

        return [read_audio(path)]
    from offgrid_cli.recordings.formats.delimited import read_delimited

    return [read_delimited(path, contents)]


def _variables(path: Path, suffix: str) -> dict[str, Variable]:
    if suffix == ".npz":
        from offgrid_cli.recordings.formats.numpy_files import npz_variables

        return npz_variables(path)
    from offgrid_cli.recordings.formats.hdf5 import hdf5_variables
    from offgrid_cli.recordings.formats.matlab import mat_variables

    return mat_variables(path) if suffix == ".mat" else hdf5_variables(path, from_matlab=False)
