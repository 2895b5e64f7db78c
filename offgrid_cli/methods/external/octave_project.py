"""Finding the files that a user's .m function may use, by reading its code.

The function always runs in a copy that holds these files and no others. So a run, its replay, its resumption and a Dask
worker all see the same files, and a large folder around the function costs nothing. When in doubt the search includes
a file, because an extra file does no harm.
"""

import fnmatch
import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.methods.external.octave_source import OctaveSource, parent_steps, path_parts

CODE_SUFFIXES = (".m", ".oct", ".mex")
STARTUP_FILES = (".octaverc", "startup.m", "PKG_ADD")  # Octave runs these automatically.
# The copied files are sent to a worker with every chunk of trials, so their total size is limited.
MAX_COPIED_BYTES = 20_000_000
# Listing this many files and folders takes a few seconds. After that, only folders that the code names are searched.
MAX_SEARCHED_ENTRIES = 200_000
# A small text file of these types may list further files. A larger one is more likely to be data, and is not scanned.
FILE_LIST_SUFFIXES = (".txt", ".json", ".ini", ".cfg", ".sh")
MAX_FILE_LIST_BYTES = 10_000
CHECKSUM_DIGITS = 16  # 64 bits are enough to notice that a file has changed.

FILE_NAME = re.compile(r"[\w./-]*\.[A-Za-z]\w*")  # a path with an extension, such as data/w8.mat
FORMAT_FIELD = re.compile(r"%[-+ 0-9.]*[a-zA-Z]")  # a field of sprintf, such as %02d
NAME_ENDING = re.compile(r"([_-].*)?\.\w+")  # the end of a file name, such as .mat or _weights.mat
LETTER_OR_DIGIT = re.compile(r"[^\W_]")
MATCHES_NOTHING = re.compile("(?!)")


class ProjectFile(NamedTuple):
    """A file that a user's .m function may use."""

    name: str
    """Its path relative to the function's folder, or an absolute path if the code names it that way."""
    origin: Path
    digest: str
    """The checksum of its content."""
    content: bytes | None
    """None if the file is not copied, because it is large or is named by an absolute path."""

    def check_in_place(self) -> None:
        """If this file was not copied, check that it is still at its original path, with the same content."""
        if self.content is not None:
            return
        if not self.origin.is_file() or _checksum(self.origin) != self.digest:
            raise RunError(
                f"a worker does not see {self.origin} as it was when the run began. That file is not sent to workers, "
                "because it is large or is named by an absolute path. Put the same file at that path on every machine."
            )


class Project(NamedTuple):
    """Everything that a user's .m function may use."""

    files: list[ProjectFile]
    folders: list[str]
    """The folders that the code names. They must exist in the copy, even if they hold none of the files."""


def find_project(main: Path, option_texts: Iterable[str]) -> Project:
    """Find the files that the Octave function in `main` may use, by following the names in its code from file to file.

    `option_texts` are the texts among the method's options, which may also name files or functions.
    """
    search = _ProjectSearch(main, set(option_texts))
    try:
        while search.add_more_files():
            pass
        return Project(_load_files(search.files), list(dict.fromkeys(search.named_folders)))
    except OSError as error:
        raise InputError(f"{main.name} may use {error.filename}, which cannot be read ({error.strerror}).") from None


def _checksum(path: Path) -> str:
    """Return a checksum of a file's content. The file is read again only if its size or modification time changes."""
    status = path.stat()
    return _cached_checksum(path, status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=4096)
def _cached_checksum(path: Path, size: int, modified_ns: int) -> str:
    """Return the start of a file's SHA-256. `size` and `modified_ns` are only there to be part of the cache's key."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:CHECKSUM_DIGITS]


def _load_files(paths: dict[str, Path]) -> list[ProjectFile]:
    """Read the files of an Octave project, until MAX_COPIED_BYTES is reached. `paths` maps their names to their paths.

    The .m files are read first, and then the other files from the smallest up. A file that does not fit, or whose name
    is an absolute path, is returned with a checksum but without its content.
    """

    def priority(name: str) -> tuple[bool, int, str]:
        """Return a sort key that puts .m files before other files, and small files before large ones."""
        return paths[name].suffix != ".m", paths[name].stat().st_size, name

    files = []
    bytes_left = MAX_COPIED_BYTES
    for name in sorted(paths, key=priority):
        path = paths[name]
        content = None
        if not Path(name).is_absolute() and path.stat().st_size <= bytes_left:
            content = path.read_bytes()
            bytes_left -= len(content)
        files.append(ProjectFile(name, path.resolve(), _checksum(path), content))
    return sorted(files)


@dataclass(frozen=True)
class _CodeSummary:
    """What the code of an Octave project shows about the files and folders that it may use."""

    texts: set[str]
    """Quoted texts and options that could be paths to read, or parts of such paths."""
    identifiers: set[str]
    """Every word that could call a function."""
    input_pattern: re.Pattern[str]
    output_pattern: re.Pattern[str]
    """These two match the names of the files and folders that the code may read, and that it may write."""
    reads_files: bool
    lists_folders: bool
    computes_function_names: bool
    may_add_any_subfolder: bool
    """Whether it may put subfolders on Octave's path without naming them, as `genpath` does."""
    levels_up: int
    """How many folders above the function's own folder it may reach."""

    def mentions(self, name: str) -> bool:
        """Return whether a quoted text in the Octave code could stand for `name`, as 'w%d.mat' could for w8.mat."""
        return bool(self.input_pattern.fullmatch(name))

    def mentions_folder(self, name: str) -> bool:
        """Return whether a text in the code could stand for a folder with this name, to read from or to write to."""
        return self.mentions(name) or bool(self.output_pattern.fullmatch(name))

    def may_use_unmentioned_folder(self, name: str) -> bool:
        """Return whether the Octave code could reach a folder called `name`, though no text in the code names it.

        The code may build a name of digits, such as `8`, with `num2str`. Or it may add all subfolders to Octave's path,
        as `genpath` does; hidden folders are not counted then.
        """
        if name.isdigit() and self.reads_files:
            return True
        return self.may_add_any_subfolder and not name.startswith(".")

    def uses_class_folder(self, folder: Path) -> bool:
        """Return whether `folder`, or its parent, holds an Octave class that the code uses.

        The methods of a class `name` are in a folder `@name`. The class `double` always counts as used, because
        ordinary numbers belong to it.
        """
        class_names = [part[1:] for part in folder.parts[-2:] if part.startswith("@")]
        return any(name == "double" or name in self.identifiers for name in class_names)


def _summarise_code(sources: dict[Path, OctaveSource], option_texts: set[str], listed_names: set[str]) -> _CodeSummary:
    """Return a summary of what the .m files found so far show about the further files that they may use.

    `option_texts` are the strings among the method's options. `listed_names` are file names that were found in small
    text files, such as a list of data files.
    """
    texts = option_texts | listed_names
    output_texts: set[str] = set()
    identifiers = set(OctaveSource("\n".join(option_texts).encode()).names)
    for source in sources.values():
        texts |= source.texts
        output_texts |= source.output_texts
        identifiers |= source.names
    lists_folders = any(source.lists_folders for source in sources.values())

    # A function that knows its own folder may return that folder, or one above it, to the other functions.
    helper_levels = {path.stem: source.levels_up({}) for path, source in sources.items() if source.knows_its_folder}
    levels = [source.levels_up(helper_levels) for source in sources.values()]
    levels += [parent_steps(text) for text in option_texts]
    return _CodeSummary(
        texts=texts,
        identifiers=identifiers,
        input_pattern=_name_pattern(texts),
        output_pattern=_name_pattern(output_texts),
        reads_files=any(source.reads_files for source in sources.values()),
        lists_folders=lists_folders,
        computes_function_names=any(source.computes_names for source in sources.values()),
        may_add_any_subfolder="genpath" in identifiers or (lists_folders and "addpath" in identifiers),
        levels_up=max(levels),
    )


def _name_pattern(texts: Iterable[str]) -> re.Pattern[str]:
    """Return a pattern that matches the file and folder names which quoted texts in Octave code could stand for.

    A text may be a whole name, or a piece from which the code builds a name. For example, each of 'w%d.mat', 'w' and
    '.mat' matches w8.mat.
    """
    parts = {part for text in texts for part in path_parts(text)}
    wildcards = set()
    for part in parts:
        wildcard = FORMAT_FIELD.sub("*", part)  # sprintf('w%d.mat', M)
        wildcard = wildcard.replace("[", "[[]")  # To fnmatch, a bare bracket would start a set of characters.
        if not LETTER_OR_DIGIT.search(wildcard):
            continue
        wildcards.add(wildcard)
        wildcards.add(f"{wildcard}[0-9]*")  # ['weights' num2str(M)]
        if NAME_ENDING.fullmatch(wildcard):
            wildcards.add(f"*{wildcard}")  # [name '.mat']
    if not wildcards:
        return MATCHES_NOTHING
    return re.compile("|".join(fnmatch.translate(wildcard) for wildcard in sorted(wildcards)))


class _ProjectSearch:
    """A search, in rounds, for the files of an Octave project. Each new file may name further files."""

    def __init__(self, main: Path, option_texts: set[str]) -> None:
        """Start a search that knows only the `main` .m file, and the strings among the method's options."""
        self.files = {main.name: main}
        self.named_folders: list[str] = []
        self._home = main.parent
        self._option_texts = option_texts
        self._sources = {main: OctaveSource(main.read_bytes())}
        self._listed_names: set[str] = set()
        self._listings: dict[Path, list[os.DirEntry[str]]] = {}
        self._num_entries_listed = 0

    def add_more_files(self) -> bool:
        """Add to `self.files` the files that the code found so far may use, and return whether any of them was new.

        New code and small text files are read, so that the next call can follow the names in them. `self.named_folders`
        is rebuilt too.
        """
        code = _summarise_code(self._sources, self._option_texts, self._listed_names)
        self.named_folders = []
        found = self._find_by_relative_paths(code) | self._find_by_absolute_paths(code)
        new_files = {name: path for name, path in found.items() if name not in self.files}
        self.files |= new_files
        for path in new_files.values():
            if path.suffix == ".m" or path.name in STARTUP_FILES:
                self._sources[path] = OctaveSource(path.read_bytes())
            elif path.suffix in FILE_LIST_SUFFIXES and path.stat().st_size <= MAX_FILE_LIST_BYTES:
                self._listed_names.update(FILE_NAME.findall(path.read_text(errors="replace")))
        return bool(new_files)

    def _find_by_relative_paths(self, code: _CodeSummary) -> dict[str, Path]:
        """Return the files that the code may use in the function's folder, and in the folders above that it may reach.

        The keys are paths from the function's folder. The folders that the code names are appended to
        `self.named_folders`.
        """
        files = {}
        for folder in [self._home, *self._home.parents][: code.levels_up + 1]:
            named_folders = [folder]
            for path in self._search_folder(folder, code, named_folders):
                files[self._path_from_home(path)] = path
            self.named_folders += [self._path_from_home(path) for path in named_folders]
        return files

    def _find_by_absolute_paths(self, code: _CodeSummary) -> dict[str, Path]:
        """Return the files that the code may reach through absolute paths, keyed by those paths."""
        files = {}
        for text in sorted(code.texts):
            if not text.startswith(("/", "~")) or not path_parts(text):
                continue
            # The text may be no path at all. Unlike pathlib, os.path does not raise for an unknown user or a long name.
            path = Path(os.path.expanduser(text))  # noqa: PTH111
            if os.path.isdir(path):  # noqa: PTH112
                # These folders are not copied, so their names are not recorded.
                for file in self._search_folder(path, code, named_folders=[]):
                    files[str(file)] = file
            elif os.path.isfile(path) and code.reads_files:  # noqa: PTH113
                files[str(path)] = path
        return files

    def _path_from_home(self, path: Path) -> str:
        """Return `path` relative to the function's folder, with forward slashes. It may start with `..`."""
        return Path(os.path.relpath(path, self._home)).as_posix()

    def _search_folder(
        self, folder: Path, code: _CodeSummary, named_folders: list[Path], inside_named_folder: bool = False
    ) -> Iterator[Path]:
        """Yield the files in and below `folder` that the Octave code may use.

        Each subfolder that the code names is appended to `named_folders`. Inside such a folder (`inside_named_folder`),
        every subfolder is searched, because the code may build their names while it runs.
        """
        for entry in self._list_folder(folder):
            if not entry.is_dir():
                if self._may_use_file(folder, entry.name, code) and entry.is_file():
                    yield folder / entry.name
                continue
            subfolder = folder / entry.name
            is_named = code.mentions_folder(entry.name)
            # Octave looks by itself in private/, in +package folders and in @class folders.
            is_special = entry.name == "private" or entry.name.startswith(("+", "@"))
            if not is_named and not is_special:
                may_be_used = inside_named_folder or code.may_use_unmentioned_folder(entry.name)
                if not may_be_used or not self._is_within_search_limit(subfolder):
                    continue
            if _is_run_folder(subfolder) or _links_to_ancestor(subfolder):
                continue
            if is_named:
                named_folders.append(subfolder)
            yield from self._search_folder(subfolder, code, named_folders, is_named or inside_named_folder)

    def _list_folder(self, folder: Path) -> list[os.DirEntry[str]]:
        """Return a folder's entries sorted by name, or none if it cannot be read. Each folder is listed only once."""
        if folder not in self._listings:
            entries = os.scandir(folder) if os.access(folder, os.R_OK | os.X_OK) else ()
            self._listings[folder] = sorted(entries, key=lambda entry: entry.name)
            self._num_entries_listed += len(self._listings[folder])
        return self._listings[folder]

    def _is_within_search_limit(self, folder: Path) -> bool:
        """Return whether `folder` may still be searched. If not, warn the user.

        Once MAX_SEARCHED_ENTRIES files and folders have been listed, only a folder that is already listed may be
        searched.
        """
        if folder in self._listings or self._num_entries_listed < MAX_SEARCHED_ENTRIES:
            return True
        warn(
            f"there are over {MAX_SEARCHED_ENTRIES:,} files around {self._home}, so some folders are not searched for "
            "the function's files. Write the name of each folder that it needs in quotes in its code."
        )
        return False

    def _may_use_file(self, folder: Path, name: str, code: _CodeSummary) -> bool:
        """Return whether the project's code may run or read the file `name` in `folder`."""
        if name in STARTUP_FILES:
            # Octave runs PKG_ADD in any folder that is added to its path, and the others only where it starts.
            return folder == self._home or name == "PKG_ADD"
        if code.lists_folders and folder != self._home and code.mentions(folder.name):
            return True
        stem, dot, extension = name.rpartition(".")
        if dot + extension in CODE_SUFFIXES:
            if stem in code.identifiers or code.computes_function_names or code.mentions(name):
                return True
            return code.uses_class_folder(folder)  # An operator may call a method of a class without naming it.
        if not code.reads_files:
            return False
        return code.mentions(name) or (extension == "mat" and code.mentions(stem))  # `load w` reads w.mat.


def _is_run_folder(folder: Path) -> bool:
    """Return whether `folder` is an offgrid run that holds its own copies of the user's functions."""
    return os.path.exists(folder / "manifest.json") and os.path.exists(folder / "estimators")  # noqa: PTH110


def _links_to_ancestor(folder: Path) -> bool:
    """Return whether `folder` is a symbolic link to a folder above it, which would lead a search in a circle."""
    return folder.is_symlink() and folder.resolve() in map(Path.resolve, folder.parents)
