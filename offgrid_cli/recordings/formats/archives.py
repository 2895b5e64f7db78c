"""Files by name, from a folder or from within a tar or zip archive, without holding any in memory."""

import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from offgrid_cli.errors import InputError, RunError
from offgrid_cli.recordings.table import damaged
from offgrid_cli.text import open_text

Location = tuple[Any, int, int]  # a path or an open file, and the first byte and the length within it


class Folder:
    def __init__(self, path: Path) -> None:
        self._path = path

    def text(self, name: str) -> str:
        with open_text(self.locate(name)[0]) as file:
            return file.read()

    def locate(self, name: str) -> Location:
        if not (path := self._path / name).is_file():
            raise InputError(f"{path} is missing. A SigMF recording is a pair of files; keep them together.")
        return path, 0, path.stat().st_size


class Archive:
    def __init__(self, path: Path) -> None:
        self._path = path
        with unpacking(path):
            self._archive = zipfile.ZipFile(path) if path.suffix.lower() == ".zip" else tarfile.open(path)  # noqa: SIM115
            archive = self._archive
            names = (
                archive.namelist()
                if isinstance(archive, zipfile.ZipFile)
                else [one.name for one in archive if one.isfile()]
            )
        self.names = [name for name in names if not Path(name).name.startswith("._")]  # macOS adds these

    def text(self, name: str) -> str:
        with unpacking(self._path), self._open(name) as file:
            return file.read().decode("utf-8-sig")

    def locate(self, name: str) -> Location:
        """Within a plain tar file itself; else in a temporary file."""
        with unpacking(self._path), self._open(name) as member:
            if isinstance(self._archive, tarfile.TarFile) and hasattr(self._archive.fileobj, "raw"):
                info = self._archive.getmember(name)
                if not info.issparse():
                    return self._path, info.offset_data, info.size
            file = unpacked(member)
            return file, 0, file.seek(0, 2)

    def _open(self, name: str) -> IO[bytes]:
        if name not in self.names:
            raise damaged(self._path, f"it lacks {name}")
        archive = self._archive
        file = archive.open(name) if isinstance(archive, zipfile.ZipFile) else archive.extractfile(name)
        assert file is not None
        return file


Source = Folder | Archive


def unpacked(member: IO[bytes]) -> IO[bytes]:
    """A temporary copy, which lives as long as something refers to it."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    shutil.copyfileobj(member, file)
    file.seek(0)
    return file


@contextmanager
def unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError) as error:
        if isinstance(error, PermissionError):
            raise
        if getattr(error, "errno", None):
            raise RunError(
                f"cannot unpack {path} ({error}). Make room in the temporary folder, or set TMPDIR."
            ) from None
        raise damaged(path, error) from None
