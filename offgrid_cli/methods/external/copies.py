"""Where the files of a user's function go when they are copied, so that the paths between them still work."""

import posixpath
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from offgrid_cli.methods.external.octave_source import parent_steps

Entry = bytes | Path | None
"""One item of the copy: the content of a file, the path of a file to link to, or None for a folder."""


def home_in_copy(entries: Mapping[str, Entry], home: Path) -> PurePosixPath:
    """Return the path that a function's folder, `home`, gets inside a copy of the function's files.

    The keys of `entries` are paths relative to `home`. The copy keeps just enough of the folders above `home` for every
    `..` to stay inside it. If `home` is /work/project and one key is `../common/f.m`, the result is `project`.
    """
    depth = max(map(parent_steps, entries), default=0)
    return PurePosixPath(*home.parts[len(home.parts) - depth :])


def paths_in_copy(entries: Mapping[str, Entry], home: Path) -> dict[PurePosixPath, Entry]:
    """Return the files of a user's function, keyed by their paths inside a copy. Those paths contain no `..`.

    The keys of `entries` are paths relative to `home`, the function's original folder. If `home` is /work/project, the
    keys `f.m` and `../common/g.m` become `project/f.m` and `common/g.m`.
    """
    copied_home = home_in_copy(entries, home)
    return {PurePosixPath(posixpath.normpath(copied_home / name)): entry for name, entry in entries.items()}
