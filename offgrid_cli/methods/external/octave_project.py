"""The files that a .m function may use: found from the code, and laid out again wherever it runs.

The function always runs in a copy that holds these files and no others. So a run, its replay, its resumption and a Dask
worker all see the same files, and a large folder around the function costs nothing. The search is generous, because a
file too many is harmless.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from fnmatch import translate
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.methods.external.octave_source import OctaveSource, parent_steps, path_parts

CODE_SUFFIXES = (".m", ".oct", ".mex")
STARTUP_FILES = (".octaverc", "startup.m", "PKG_ADD")  # Octave runs these unasked.
MOST_COPIED_BYTES = 20_000_000  # They go to a worker with every chunk of trials.
MOST_SEARCHED = 200_000  # files and folders, which take a few seconds
LARGEST_LIST = 10_000  # bytes of a text file whose words may name further files
LIST_SUFFIXES = (".txt", ".json", ".ini", ".cfg", ".sh")
FORMAT_FIELD = re.compile(r"%[-+ 0-9.]*[a-zA-Z]")  # as in sprintf


class ProjectFile(NamedTuple):
    name: str
    """Relative to the function's own folder; or absolute, if the code names it so."""
    origin: Path
    digest: str
    content: bytes | None
    """None if it stays where it is, being large or named by an absolute path."""

    def check_in_place(self) -> None:
        if self.content is None and not (self.origin.is_file() and digest_of(self.origin) == self.digest):
            raise RunError(
                f"a worker does not see {self.origin} as it was when the run began. That file is not sent to workers, "
                "being large or named by an absolute path. Put the same file at that path on every machine."
            )


class Project(NamedTuple):
    files: list[ProjectFile]
    folders: list[str]
    """Those that the code names, which must exist even if they hold none of the files."""


def digest_of(path: Path) -> str:
    status = path.stat()
    return _digest(path, status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=4096)
def _digest(path: Path, size: int, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def find_project(main: Path, option_texts: Iterable[str]) -> Project:
    """Follow the names in the code from file to file, until no new file turns up."""
    search = _Search(main, set(option_texts))
    try:
        while search.widen():
            pass
        return Project(_with_contents(search.files), list(dict.fromkeys(search.named_folders)))
    except OSError as error:
        raise InputError(f"{main.name} may use {error.filename}, which cannot be read ({error.strerror}).") from None


def _with_contents(paths: dict[str, Path]) -> list[ProjectFile]:
    """The code is copied first, and then the data from the smallest up, as far as the limit allows."""
    files, room = [], MOST_COPIED_BYTES
    for name, path in sorted(paths.items(), key=lambda item: (item[1].suffix != ".m", item[1].stat().st_size, item[0])):
        is_copied = not Path(name).is_absolute() and path.stat().st_size <= room
        content = path.read_bytes() if is_copied else None
        room -= len(content or b"")
        files.append(ProjectFile(name, path.resolve(), digest_of(path), content))
    return sorted(files)


class _Search:
    def __init__(self, main: Path, option_texts: set[str]) -> None:
        self._home, self._option_texts = main.parent, option_texts
        self.files = {main.name: main}
        self.named_folders: list[str] = []
        self._sources = {main: OctaveSource(main.read_bytes())}
        self._listed_texts: set[str] = set()
        self._listings: dict[Path, list[os.DirEntry[str]]] = {}
        self._searched = 0

    def widen(self) -> bool:
        """Add what the code that is known so far may use. Returns whether that was anything."""
        self._read_the_code()
        new = {name: path for name, path in self._candidates() if name not in self.files}
        self.files |= new
        for path in new.values():
            if path.suffix == ".m" or path.name in STARTUP_FILES:
                self._sources[path] = OctaveSource(path.read_bytes())
            elif path.suffix in LIST_SUFFIXES and path.stat().st_size <= LARGEST_LIST:
                self._listed_texts.update(re.findall(r"[\w./-]*\.[A-Za-z]\w*", path.read_text(errors="replace")))
        return bool(new)

    def _read_the_code(self) -> None:
        sources = self._sources.values()
        self._texts = self._option_texts.union(self._listed_texts, *(source.texts for source in sources))
        self._names = OctaveSource("\n".join(self._option_texts).encode()).names.union(*(one.names for one in sources))
        self._is_named = _matcher(self._texts).fullmatch
        self._is_an_output = _matcher(text for source in sources for text in source.output_texts).fullmatch
        self._reads_files = any(source.reads_files for source in sources)
        self._lists_folders = any(source.lists_folders for source in sources)
        self._computes_names = any(source.computes_names for source in sources)
        self._searches_all = "genpath" in self._names or (self._lists_folders and "addpath" in self._names)
        helpers = {path.stem: source.levels_up({}) for path, source in self._sources.items() if source.knows_its_folder}
        levels = [source.levels_up(helpers) for source in sources]
        self._levels_up = max([*levels, *map(parent_steps, self._option_texts)])

    def _candidates(self) -> Iterator[tuple[str, Path]]:
        self.named_folders = []
        for folder in [self._home, *self._home.parents][: self._levels_up + 1]:
            self.named_folders.append(self._relative(folder))
            yield from ((self._relative(path), path) for path in self._used_in(folder))
        for text in sorted(text for text in self._texts if text.startswith(("/", "~")) and path_parts(text)):
            path = Path(os.path.expanduser(text))  # noqa: PTH111 (which raises for an unknown user)
            if os.path.isdir(path):  # noqa: PTH112 (which raises for a long text)
                yield from ((str(one), one) for one in self._used_in(path, is_copied=False))
            elif os.path.isfile(path) and self._reads_files:  # noqa: PTH113
                yield str(path), path

    def _relative(self, path: Path) -> str:
        return Path(os.path.relpath(path, self._home)).as_posix()

    def _used_in(self, folder: Path, is_copied: bool = True, is_within_a_named: bool = False) -> Iterator[Path]:
        """Within a folder that the code names, it may put together the names of further folders."""
        for entry in self._listing(folder):
            if not entry.is_dir():
                if self._is_used(folder, entry.name) and entry.is_file():
                    yield folder / entry.name
                continue
            path = folder / entry.name
            is_named = bool(self._is_named(path.name) or self._is_an_output(path.name))
            is_needed = is_named or path.name == "private" or path.name.startswith(("+", "@"))
            may_be_needed = is_within_a_named or self._is_searched_unnamed(path.name)
            if (is_needed or (may_be_needed and self._has_room_for(path))) and not _is_left_out(path):
                if is_named and is_copied:
                    self.named_folders.append(self._relative(path))
                yield from self._used_in(path, is_copied, is_named or is_within_a_named)

    def _listing(self, folder: Path) -> list[os.DirEntry[str]]:
        if folder not in self._listings:
            entries = os.scandir(folder) if os.access(folder, os.R_OK | os.X_OK) else ()
            self._listings[folder] = sorted(entries, key=lambda entry: entry.name)
            self._searched += len(self._listings[folder])
        return self._listings[folder]

    def _has_room_for(self, folder: Path) -> bool:
        if folder in self._listings or self._searched < MOST_SEARCHED:
            return True
        warn(
            f"there are over {MOST_SEARCHED:,} files around {self._home}, so some folders are not searched for the "
            "function's files. Write the name of each folder that it needs in quotes in its code."
        )
        return False

    def _is_searched_unnamed(self, name: str) -> bool:
        return (name.isdigit() and self._reads_files) or (self._searches_all and not name.startswith("."))

    def _is_used(self, folder: Path, name: str) -> bool:
        stem, dot, extension = name.rpartition(".")
        if name in STARTUP_FILES:
            return folder == self._home or name == "PKG_ADD"
        if self._lists_folders and folder != self._home and self._is_named(folder.name):
            return True
        if dot + extension in CODE_SUFFIXES:
            # An operator may call a method of a class, without its name.
            is_a_method = any(part[0] == "@" and part[1:] in self._names | {"double"} for part in folder.parts[-2:])
            return stem in self._names or self._computes_names or is_a_method or bool(self._is_named(name))
        return self._reads_files and bool(self._is_named(name) or (extension == "mat" and self._is_named(stem)))


def _is_left_out(folder: Path) -> bool:
    """A run has copies of its own, and a link to a folder above it would lead in a circle."""
    is_a_run = os.path.exists(folder / "manifest.json") and os.path.exists(folder / "estimators")  # noqa: PTH110
    return is_a_run or (folder.is_symlink() and folder.resolve() in map(Path.resolve, folder.parents))


def _matcher(texts: Iterable[str]) -> re.Pattern[str]:
    """Matches the names that these texts may stand for, alone or as a part of a name that the code puts together."""
    patterns = set()
    for part in {part for text in texts for part in path_parts(text)}:
        pattern = FORMAT_FIELD.sub("*", part).replace("[", "[[]")
        if not re.search(r"[^\W_]", pattern):
            continue
        patterns |= {pattern, f"{pattern}[0-9]*"}  # ['weights' num2str(M)]
        if re.fullmatch(r"([_-].*)?\.\w+", pattern):  # [name '.mat']
            patterns.add(f"*{pattern}")
    return re.compile("|".join(map(translate, sorted(patterns))) or "(?!)")
