"""Which reader a file gets. Each is imported only when needed."""

from pathlib import Path

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.table import Table

AUDIO = {".wav", ".wave", ".w64", ".rf64", ".flac", ".aif", ".aiff", ".caf"}
PICKLES = {".pkl", ".pickle", ".joblib", ".pt"}


def read_table(path: Path, variable: str | None = None, may_be_numbered: bool = True) -> Table:
    if not path.is_file():
        raise InputError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}. Check the path.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or save it again.")
    suffix = path.suffix.lower()
    if suffix in PICKLES:
        raise InputError(f"{path} is a pickle, which could run code and is never loaded. Save it with numpy.save.")
    try:
        return _dispatch(path, suffix, variable, may_be_numbered)
    except PermissionError:
        raise InputError(f"{path}: permission denied. Make the file readable.") from None


def _dispatch(path: Path, suffix: str, variable: str | None, may_be_numbered: bool) -> Table:
    if suffix == ".npz":
        from offgrid_cli.recordings.numpy_files import read_npz

        return read_npz(path, variable)
    if suffix == ".mat":
        from offgrid_cli.recordings.matlab import read_mat

        return read_mat(path, variable)
    if variable is not None:
        raise InputError(f"{path} has no named variables; only .mat and .npz files do. Leave --variable out.")
    if suffix == ".npy":
        from offgrid_cli.recordings.numpy_files import read_npy

        return read_npy(path)
    if suffix in AUDIO:
        from offgrid_cli.recordings.audio import read_audio

        return read_audio(path)
    if suffix.startswith(".sigmf"):
        from offgrid_cli.recordings.sigmf_files import read_sigmf

        return read_sigmf(path)
    from offgrid_cli.recordings.delimited import read_delimited

    return read_delimited(path, may_be_numbered)
