"""A copy of a function's files in another folder, laid out as they were around the function."""

import posixpath
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from offgrid_cli.methods.external.octave_source import parent_steps

Entry = bytes | Path | None
"""A file's content; or the file to link to; or None for a folder."""


def own_folder(entries: Mapping[str, Entry], home: Path) -> PurePosixPath:
    """Where the function's own folder lies within the copy: deep enough that every `..` stays inside it."""
    depth = max(map(parent_steps, entries), default=0)
    return PurePosixPath(*home.parts[len(home.parts) - depth :])


def laid_out(entries: Mapping[str, Entry], home: Path) -> dict[PurePosixPath, Entry]:
    """The entries by their paths within the copy. They are given by their paths from `home`, the function's folder."""
    inner = own_folder(entries, home)
    return {PurePosixPath(posixpath.normpath(inner / name)): entry for name, entry in entries.items()}
