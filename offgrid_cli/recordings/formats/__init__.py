"""A reader for each file format. Each is imported only when it is needed, because some load large libraries."""

from pathlib import Path

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.formats.text_layout import SAMPLES, ExpectedContents
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.table import Table
from offgrid_cli.recordings.variables import Variable, open_data_variables

AUDIO_SUFFIXES = {".wav", ".wave", ".w64", ".rf64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au"}
HDF5_SUFFIXES = {".h5", ".hdf5", ".hdf", ".he5"}
PICKLE_SUFFIXES = {".pkl", ".pickle", ".joblib", ".pt"}


def read_tables(path: Path, layout: Layout, expected: ExpectedContents = SAMPLES) -> list[Table]:
    """Open a file of any supported format, and return its numbers as one table or several.

    Several tables, such as the variables `ch1` and `ch2`, each hold some of the channels, in order. `layout` holds the
    user's options, such as --raw and --variable. `expected` says whether a text file should hold samples, or named
    quantities such as positions. Other formats ignore it.
    """
    _check_is_file(path)
    file_format = _format_of(path, layout)
    _check_options_fit_format(path, file_format, layout)
    try:
        tables = _read_format(path, file_format, layout, expected)
    except PermissionError:
        raise InputError(f"{path}: permission denied. Make the file readable.") from None
    if file_format != "text" and any(table.shape == (1, 1) for table in tables):
        raise InputError(f"{path} holds just one number. Save a matrix of sensors by snapshots.")
    return tables


def read_table(path: Path, expected: ExpectedContents = SAMPLES) -> Table:
    """Open a file that must hold a single table, such as a file of positions, with no options from the user."""
    tables = read_tables(path, Layout(), expected)
    if len(tables) > 1:
        raise InputError(f"{path} holds several variables. Save the numbers as one.")
    return tables[0]


def list_variables(path: Path) -> dict[str, Variable]:
    """Return the numeric variables of a .mat, .npz or HDF5 file, by name. None of them is read yet."""
    _check_is_file(path)
    file_format = _format_of(path, Layout())
    if file_format not in ("npz", "mat", "hdf5"):
        raise InputError(f"{path} has no named variables. Save it as .mat, .npz or .h5.")
    try:
        return _list_variables(path, file_format)
    except PermissionError:
        raise InputError(f"{path}: permission denied. Make the file readable.") from None


def _check_is_file(path: Path) -> None:
    """Raise an InputError unless `path` is a file that has some content."""
    if path.is_dir():
        raise InputError(f"{path}: a folder, not a file. Check the path.")
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Copy or save it again.")


def _format_of(path: Path, layout: Layout) -> str:
    """Return the name of a file's format: "raw" if --raw is given, and otherwise what its suffix says."""
    if layout.raw:
        return "raw"
    suffix = path.suffix.lower()
    if suffix in PICKLE_SUFFIXES:
        raise InputError(f"{path} is a pickle, which could run code and is never loaded. Save it with numpy.save.")
    if any(ending.lower().startswith(".sigmf") for ending in path.suffixes[-2:]):  # as in x.sigmf-meta and x.sigmf.gz
        return "sigmf"
    if suffix in (".npy", ".npz", ".mat"):
        return suffix.removeprefix(".")
    if suffix in HDF5_SUFFIXES:
        return "hdf5"
    if suffix in AUDIO_SUFFIXES:
        return "audio"
    return "text"


def _check_options_fit_format(path: Path, file_format: str, layout: Layout) -> None:
    """Raise an error if the user gave an option that means nothing for a file of this format."""
    if layout.num_channels and file_format != "raw":
        raise InputError("--num-channels describes bare samples. Give their type with --raw, or leave it out.")
    if layout.capture and file_format != "sigmf":
        raise InputError(f"{path} has no captures; only SigMF does. Leave --capture out.")
    if layout.variable is not None and file_format not in ("sigmf", "npz", "mat", "hdf5"):
        raise InputError(f"{path} has no named variables; only .mat, .npz and HDF5 files do. Leave --variable out.")


def _read_format(path: Path, file_format: str, layout: Layout, expected: ExpectedContents) -> list[Table]:
    """Import the reader of the given format, and return the tables that it finds in the file.

    Each reader is imported only when it is needed, because some load large libraries.
    """
    if layout.raw:
        from offgrid_cli.recordings.formats.raw import read_raw

        channel_count = 1 if layout.num_channels is None else layout.num_channels
        return [read_raw(path, layout.raw, channel_count)]
    if file_format == "sigmf":
        from offgrid_cli.recordings.formats.sigmf_files import read_sigmf

        return read_sigmf(path, layout)
    if file_format == "npy":
        from offgrid_cli.recordings.formats.numpy_files import read_npy

        return [read_npy(path)]
    if file_format == "audio":
        from offgrid_cli.recordings.formats.audio import read_audio

        return [read_audio(path)]
    if file_format == "text":
        from offgrid_cli.recordings.formats.delimited import read_delimited

        return [read_delimited(path, expected)]
    return open_data_variables(path, _list_variables(path, file_format), layout.variable)


def _list_variables(path: Path, file_format: str) -> dict[str, Variable]:
    """Return the numeric variables, by name, of a file whose format is "npz", "mat" or "hdf5"."""
    if file_format == "npz":
        from offgrid_cli.recordings.formats.numpy_files import npz_variables

        return npz_variables(path)
    if file_format == "mat":
        from offgrid_cli.recordings.formats.matlab import mat_variables

        return mat_variables(path)
    from offgrid_cli.recordings.formats.hdf5 import hdf5_variables

    return hdf5_variables(path)
