"""The raw results of a run, stored so that no interruption loses them.

A chunk holds consecutive trials of one cell, which is one method at one point. It is first written as a "loose" file
of its own, called KEY-START-STOP.npz. Later it is joined to its neighbours and moved into a "pack", called pack-N.zip.
A pack is complete on disk before the files that it replaces are deleted, and chunks that overlap are harmless.
"""

import errno
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from offgrid_cli.folder.chunk_format import decode_chunk, encode_chunk
from offgrid_cli.folder.files import PARTIAL, inner_folder, write_atomically
from offgrid_cli.scoring.outcomes import Outcomes

CHUNKS = "chunks"  # the subfolder of a run folder
CHUNK_NAME = re.compile(r"(?P<key>\w+)-(?P<start>\d+)-(?P<stop>\d+)\.npz")
PACK_NAME = re.compile(r"pack-(\d+)\.zip")
# Clusters limit the number of a user's files. The value is a judgement: a lower one would pack more often.
MOST_LOOSE = 200
# An old pack is rewritten only if it is at most this many times the size of what is added. So a pack grows by at least
# half whenever it is rewritten, and the total work of packing stays nearly proportional to the data.
MAX_REPACK_RATIO = 2
TRIALS_JOINED = 25_000  # A chunk is joined to no more neighbours once it has this many trials, to bound the memory.
# Reading a damaged file may raise any of these.
DAMAGE_ERRORS = (
    zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, NotImplementedError, RuntimeError, OSError,
)  # fmt: skip
# These mean that the system could not deliver the file. Its content may be fine, so nothing may be discarded for them.
SYSTEM_ERRNOS = (errno.ENOENT, errno.EIO, errno.ESTALE, errno.EACCES, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class Chunk(NamedTuple):
    """Where some consecutive trials of one cell are stored."""

    key: str
    trials: range
    file: Path
    """The chunk's own file, or the pack that holds it."""


class Discarded(NamedTuple):
    """How much `Chunks.discard` has removed."""

    num_damaged: int
    """The number of chunks and packs that could not be read."""
    num_solves: int
    """The number of single solves that are to be done again."""


class Chunks:
    """The stored results of a run, by the key of their cell. Use it in a `with` block, which closes the packs."""

    def __init__(self, run_folder: Path, writing: bool = False) -> None:
        """Find the chunks of a run folder, which are the stored results of ranges of trials.

        With `writing`, first create the chunks' subfolder and delete any half-written files in it.
        """
        if writing:
            self._folder = inner_folder(run_folder, CHUNKS)
            for leftover in self._folder.glob(f"*{PARTIAL}"):
                leftover.unlink()
        else:
            self._folder = run_folder / CHUNKS
        self._chunks_by_key: dict[str, list[Chunk]] = defaultdict(list)
        self._loose_files: set[Path] = set()
        self._packs: dict[Path, zipfile.ZipFile | None] = {}  # The value is None if the pack is damaged.
        self._scan_folder()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._close_packs()

    def ranges(self, key: str) -> list[range]:
        """Return the ranges of trials that are stored under a key, in order and without overlaps.

        A key identifies the results of one method at one point of the sweep.
        """
        return [chunk.trials for chunk in self._disjoint_chunks(key)]

    def read(self, key: str, trials: range) -> Outcomes | None:
        """Return the stored results of one method at one point of the sweep, which `key` identifies.

        Damaged files are skipped, and None means that nothing is stored. Only the given `trials` are returned.
        More than a run has can be stored, if a `--resume` with more trials was stopped and undone.
        """
        try:
            return self._read_within(key, trials)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            self._scan_folder()  # A file has gone, so a run that is still going has probably packed it.
            return self._read_within(key, trials)

    def _read_within(self, key: str, trials: range) -> Outcomes | None:
        """Return those of the results under `key` that belong to these trials, or None if there are none."""
        chunks, num_trials = [], 0
        for chunk in self._disjoint_chunks(key):
            overlap = min(chunk.trials.stop, trials.stop) - max(chunk.trials.start, trials.start)
            if overlap > 0:
                chunks.append(chunk)
                num_trials += overlap
        return Outcomes.collect((part.within(trials) for part in self._load_undamaged(chunks)), num_trials)

    def write(self, key: str, outcomes: Outcomes) -> None:
        """Store the results of consecutive trials in a new file, under the key of their method and point of the sweep.

        If there are then too many such "loose" files, they are moved into a zip file, which is called a pack.
        """
        self._write_loose(key, outcomes)
        if len(self._loose_files) > MOST_LOOSE:
            self._repack(self._loose_files_and_small_packs())

    def pack(self) -> None:
        """Move all stored results of the run into a single zip file (a pack), unless they are in one already."""
        if self._loose_files or len(self._packs) > 1:
            self._repack({*self._loose_files, *self._packs})

    def discard(self, should_discard: Callable[[str, str], bool]) -> Discarded:
        """Delete damaged results, and each solve for which `should_discard(key, message)` is true. Return the counts.

        `key` identifies the solve's method and point of the sweep. Only solves that left a message, such as the reason
        for a failure, are considered. The affected files are rewritten without what is deleted.
        """
        files_to_replace = {path for path, pack in self._packs.items() if pack is None}
        num_damaged = len(files_to_replace)
        num_solves = 0
        all_chunks = list(chain.from_iterable(self._chunks_by_key.values()))
        for chunk in all_chunks:
            outcomes = self._load(chunk)
            if outcomes is None:
                num_damaged += 1
                files_to_replace |= self._replace_chunk(chunk, [])
                continue
            trials = [trial for trial, message in outcomes.messages.items() if should_discard(chunk.key, message)]
            if trials:
                num_solves += len(trials)
                files_to_replace |= self._replace_chunk(chunk, outcomes.consecutive_parts(without=trials))
        if files_to_replace:
            self._repack(files_to_replace)
        return Discarded(num_damaged, num_solves)

    def _replace_chunk(self, chunk: Chunk, parts_to_keep: Iterable[Outcomes]) -> set[Path]:
        """Drop a chunk (a stored range of trials) from the index, and write the parts of it to keep as new files.

        Return the chunk's old file together with the new files. The old file stays on disk until the caller passes
        these files to `_repack`.
        """
        self._chunks_by_key[chunk.key].remove(chunk)
        files = {chunk.file}
        for part in parts_to_keep:
            files.add(self._write_loose(chunk.key, part))
        return files

    def _scan_folder(self) -> None:
        """Rebuild this object's index of which file holds which trials, from the files that are on disk now.

        A "loose" file holds one chunk, which is a range of trials. A pack is a zip file of many chunks, and is left
        open.
        """
        self._close_packs()
        self._chunks_by_key.clear()
        self._loose_files.clear()
        for path in self._folder.glob("*"):
            if not path.is_file():
                continue
            if CHUNK_NAME.fullmatch(path.name):
                self._loose_files.add(path)
                self._register_chunk(path.name, path)
            elif PACK_NAME.fullmatch(path.name):
                pack = _open_pack(path)
                self._packs[path] = pack
                if pack is not None:
                    for name in pack.namelist():
                        self._register_chunk(name, path)

    def _register_chunk(self, name: str, file: Path) -> None:
        """Add a chunk (a stored range of trials) to the index, and note that `file` holds it.

        `name` gives the chunk's key and trials: `ab12-0-50.npz` has trials 0 to 49 of the key `ab12`. A name of any
        other form is ignored.
        """
        match = CHUNK_NAME.fullmatch(name)
        if match:
            trials = range(int(match["start"]), int(match["stop"]))
            self._chunks_by_key[match["key"]].append(Chunk(match["key"], trials, file))

    def _close_packs(self) -> None:
        """Close the open zip files of results, and forget them."""
        for pack in self._packs.values():
            if pack is not None:
                pack.close()
        self._packs = {}

    def _disjoint_chunks(self, key: str) -> list[Chunk]:
        """Return the chunks (stored ranges of trials) under a key, in order, without any that overlaps an earlier one.

        Overlaps remain if a run is interrupted while it merges files. Of two chunks that start at the same trial, the
        longer is kept.
        """
        in_order = sorted(self._chunks_by_key[key], key=lambda chunk: (chunk.trials.start, -chunk.trials.stop))
        kept: list[Chunk] = []
        for chunk in in_order:
            if not kept or chunk.trials.start >= kept[-1].trials.stop:
                kept.append(chunk)
        return kept

    def _write_loose(self, key: str, outcomes: Outcomes) -> Path:
        """Write the results of consecutive trials as a file of their own, add it to the index, and return its path.

        `key` identifies their method and point of the sweep. The file is called "loose" until it is moved into a zip
        file.
        """
        path = self._folder / _chunk_name(key, outcomes.trials)
        with write_atomically(path, durable=False) as file:
            file.write(encode_chunk(outcomes))
        self._chunks_by_key[key].append(Chunk(key, outcomes.trials, path))
        self._loose_files.add(path)
        return path

    def _loose_files_and_small_packs(self) -> set[Path]:
        """Return the files to merge into the next pack, which is a zip file of results.

        These are all the files that are in no pack yet, and each existing pack that is not much larger than the files
        chosen so far. Larger packs are left alone, because rewriting them each time would be slow.
        """
        files = set(self._loose_files)
        total_size = sum(path.stat().st_size for path in files)
        for pack in sorted(self._packs, key=lambda path: path.stat().st_size):
            pack_size = pack.stat().st_size
            if pack_size <= MAX_REPACK_RATIO * total_size:
                files.add(pack)
                total_size += pack_size
        return files

    def _repack(self, files: set[Path]) -> None:
        """Merge these files of results into one new pack (a zip file), delete them, and rebuild the index.

        Damaged results are dropped. The new pack is complete before any file is deleted, so an interruption loses
        nothing.
        """
        used_numbers = [int(path.stem.removeprefix("pack-")) for path in self._packs]
        number = max(used_numbers, default=0) + 1
        with (
            write_atomically(self._folder / f"pack-{number}.zip") as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as pack,
        ):
            for key, outcomes in self._joined_chunks(files):
                pack.writestr(_chunk_name(key, outcomes.trials), encode_chunk(outcomes))
        self._close_packs()
        for path in files:
            path.unlink()
        self._scan_folder()

    def _joined_chunks(self, files: set[Path]) -> Iterator[tuple[str, Outcomes]]:
        """Yield (key, results) for the results in these files, with consecutive ranges of trials joined into one.

        A key identifies one method at one point of the sweep. It is yielded several times if its trials have gaps, or
        are very many.
        """
        for key in sorted(self._chunks_by_key):
            chunks = [chunk for chunk in self._disjoint_chunks(key) if chunk.file in files]
            for group in _groups_to_join(chunks):
                if parts := list(self._load_undamaged(group)):
                    for consecutive_trials in Outcomes.join(parts).consecutive_parts():
                        yield key, consecutive_trials

    def _load_undamaged(self, chunks: list[Chunk]) -> Iterator[Outcomes]:
        """Read these chunks (stored ranges of trials), and return the results of those that are not damaged."""
        return (outcomes for outcomes in map(self._load, chunks) if outcomes is not None)

    def _load(self, chunk: Chunk) -> Outcomes | None:
        """Read a chunk (a stored range of trials) from its own file or from its zip file, and return its results.

        Return None if it is damaged, or does not hold the trials that its name says. An error of the disk or the system
        is raised, because the content may then still be fine.
        """
        pack = self._packs.get(chunk.file)
        try:
            content = chunk.file.read_bytes() if pack is None else pack.read(_chunk_name(chunk.key, chunk.trials))
            outcomes = decode_chunk(content)
        except DAMAGE_ERRORS as error:
            if _is_system_error(error):
                raise
            return None
        if not np.array_equal(outcomes.trial, np.arange(chunk.trials.start, chunk.trials.stop)):
            return None
        return outcomes


def _groups_to_join(chunks: list[Chunk]) -> Iterator[list[Chunk]]:
    """Split a list of chunks, in order, into groups that each have about TRIALS_JOINED trials or one chunk."""
    group: list[Chunk] = []
    num_trials = 0
    for chunk in chunks:
        if num_trials >= TRIALS_JOINED:
            yield group
            group, num_trials = [], 0
        group.append(chunk)
        num_trials += len(chunk.trials)
    yield group


def _chunk_name(key: str, trials: range) -> str:
    """Return the file name for the results of a range of trials, as in `ab12-0-50.npz` for trials 0 to 49."""
    return f"{key}-{trials.start}-{trials.stop}.npz"


def _open_pack(path: Path) -> zipfile.ZipFile | None:
    """Open a pack (a zip file of stored results) for reading, or return None if it is damaged."""
    try:
        return zipfile.ZipFile(path)
    except DAMAGE_ERRORS as error:
        if _is_system_error(error):
            raise
        return None


def _is_system_error(error: Exception) -> bool:
    """Return whether reading a file failed because of the disk or the system, and not because of the file's content."""
    return isinstance(error, OSError) and error.errno in SYSTEM_ERRNOS
