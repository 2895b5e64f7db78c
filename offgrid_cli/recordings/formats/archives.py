"""Files by name, from a folder or from within a tar or zip archive, without holding any in memory."""

import lzma
import os
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from offgrid_cli.errors import InputError, RunError
from offgrid_cli.recordings.table import BinaryFile, damaged_file_error
from offgrid_cli.text import open_text


class ByteRange(NamedTuple):
    """The `size` bytes of a file that begin at byte `start`."""

    file: BinaryFile
    start: int
    size: int


class Folder:
    """A folder that holds the files of SigMF recordings. It has the same methods as `Archive`."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read_text(self, name: str) -> str:
        """Return the text of the named file in the folder."""
        with open_text(self._existing_path(name)) as file:
            return file.read()

    def locate(self, name: str) -> ByteRange:
        """Return where the bytes of the named file in the folder can be read: its path, the offset 0 and its size."""
        path = self._existing_path(name)
        return ByteRange(path, 0, path.stat().st_size)

    def _existing_path(self, name: str) -> Path:
        """Return the path of the named file in the folder, or raise an error if it is not there."""
        path = self._path / name
        if not path.is_file():
            raise InputError(f"{path} is missing. A SigMF recording is a pair of files; keep them together.")
        return path


class Archive:
    """A zip archive, or a tar archive that may be compressed. `names` lists its members, the files in it."""

    def __init__(self, path: Path) -> None:
        """Open the zip or tar archive at `path`, and list the files in it as `names`."""
        self._path = path
        self._archive: zipfile.ZipFile | tarfile.TarFile
        with explaining_unpack_errors(path):
            if path.suffix.lower() == ".zip":
                self._archive = zipfile.ZipFile(path)
                names = self._archive.namelist()
            else:
                self._archive = tarfile.open(path)  # noqa: SIM115 (lives as long as this object)
                names = [member.name for member in self._archive if member.isfile()]
        self.names = [name for name in names if not Path(name).name.startswith("._")]  # macOS adds files named `._*`.

    def read_text(self, name: str) -> str:
        """Return the text of the named member of the archive, which must be in UTF-8."""
        with explaining_unpack_errors(self._path), self._open_member(name) as member:
            return member.read().decode("utf-8-sig")

    def locate(self, name: str) -> ByteRange:
        """Return where the bytes of the named file in the archive can be read: a file, an offset in it and a size.

        A tar archive that is not compressed can be read in place, unless the named file is sparse (stored without its
        runs of zeros). In every other case, the named file is unpacked to a temporary file.
        """
        with explaining_unpack_errors(self._path), self._open_member(name) as member:
            # Only a plain file object has `raw`; those that decompress do not.
            if isinstance(self._archive, tarfile.TarFile) and hasattr(self._archive.fileobj, "raw"):
                info = self._archive.getmember(name)
                if not info.issparse():
                    return ByteRange(self._path, info.offset_data, info.size)
            file = copy_to_temporary_file(member)
            return ByteRange(file, 0, size=file.seek(0, os.SEEK_END))

    def _open_member(self, name: str) -> IO[bytes]:
        """Open the named member of the archive for reading, or raise an error if there is none."""
        if name not in self.names:
            raise damaged_file_error(self._path, f"it lacks {name}")
        if isinstance(self._archive, zipfile.ZipFile):
            return self._archive.open(name)
        member = self._archive.extractfile(name)
        assert member is not None
        return member


def copy_to_temporary_file(member: IO[bytes]) -> IO[bytes]:
    """Copy an open file to a temporary file, and return the copy, open and positioned at its first byte.

    The copy is deleted once nothing refers to it.
    """
    file = tempfile.TemporaryFile()  # noqa: SIM115
    shutil.copyfileobj(member, file)
    file.seek(0)
    return file


@contextmanager
def explaining_unpack_errors(path: Path) -> Iterator[None]:
    """Turn the errors of unpacking the archive at `path`, within a `with` block, into messages for the user."""
    try:
        yield
    except PermissionError:
        raise
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError) as error:
        # An error with a number comes from the operating system, as for a full disk. Others come from bad contents.
        if getattr(error, "errno", None):
            raise RunError(
                f"cannot unpack {path} ({error}). Make room in the temporary folder, or set TMPDIR."
            ) from None
        raise damaged_file_error(path, error) from None
