"""The raw results of a run, stored so that no interruption loses them.

A chunk holds consecutive trials of one cell, which is one method at one point. It is first written as a "loose" file
of its own, called KEY-START-STOP.npz. Later it is joined to its neighbours and moved into a "pack", called pack-N.zip.
A pack is complete on disk before the files that it replaces are deleted, and chunks that overlap are harmless.
"""

import errno
import io
import json
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from offgrid_cli.folder.files import PARTIAL, inner_folder, write_atomically
from offgrid_cli.scoring.outcomes import ARRAYS, LOCATION_ARRAYS, Outcomes

CHUNKS = "chunks"  # the subfolder of a run folder
CHUNK_NAME = re.compile(r"(?P<key>\w+)-(?P<start>\d+)-(?P<stop>\d+)\.npz")
PACK_NAME = re.compile(r"pack-(\d+)\.zip")
# Clusters limit the number of a user's files. The value is a judgement: a lower one would pack more often.
MOST_LOOSE = 200
# An old pack is rewritten only if it is at most this many times the size of what is added. So a pack grows by at least
# half whenever it is rewritten, and the total work of packing stays nearly proportional to the data.
MAX_REPACK_RATIO = 2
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
        """Find a run's chunks. With `writing`, first create their folder and delete any half-written files in it."""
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
        """Return the ranges of trials that are stored for the cell with this key, in order and without overlaps."""
        return [chunk.trials for chunk in self._disjoint_chunks(key)]

    def read(self, key: str, trials: int | None = None) -> Outcomes | None:
        """Return the results in all undamaged chunks of the cell with this key, or None if there are none.

        With `trials`, only the trials before that number are returned. A refused `--resume` may have stored more.
        """
        try:
            parts = self._load_undamaged(self._disjoint_chunks(key))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            self._scan_folder()  # A file has gone, so a run that is still going has probably packed it.
            parts = self._load_undamaged(self._disjoint_chunks(key))
        if trials is not None:
            parts = [part.within(range(trials)) for part in parts if part.trial[0] < trials]
        return Outcomes.join(parts) if parts else None

    def write(self, key: str, outcomes: Outcomes) -> None:
        """Store the results of consecutive trials of one cell. If that makes too many loose files, pack them."""
        self._write_loose(key, outcomes)
        if len(self._loose_files) > MOST_LOOSE:
            self._repack(self._loose_files_and_small_packs())

    def pack(self) -> None:
        """Move all chunks into a single pack, unless they are in one already."""
        if self._loose_files or len(self._packs) > 1:
            self._repack({*self._loose_files, *self._packs})

    def discard(self, should_discard: Callable[[str, str], bool]) -> Discarded:
        """Remove the damaged chunks, and each solve for which `should_discard(key, message)` is true.

        Only solves that left a message, such as the reason for a failure, are considered.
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
        """Forget a chunk, and write some parts of it as new loose files. Return its file and the new ones.

        The chunk stays on disk until the caller repacks the returned files.
        """
        self._chunks_by_key[chunk.key].remove(chunk)
        files = {chunk.file}
        for part in parts_to_keep:
            files.add(self._write_loose(chunk.key, part))
        return files

    def _scan_folder(self) -> None:
        """List the chunks, the loose files and the packs on disk afresh, and open the packs."""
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
        """Note that `file` holds the chunk called `name`, which is KEY-START-STOP.npz. Any other name is ignored."""
        match = CHUNK_NAME.fullmatch(name)
        if match:
            trials = range(int(match["start"]), int(match["stop"]))
            self._chunks_by_key[match["key"]].append(Chunk(match["key"], trials, file))

    def _close_packs(self) -> None:
        for pack in self._packs.values():
            if pack is not None:
                pack.close()
        self._packs = {}

    def _disjoint_chunks(self, key: str) -> list[Chunk]:
        """Return a cell's chunks in the order of their trials, without any chunk that overlaps an earlier one.

        Of two chunks that start at the same trial, the longer is kept.
        """
        in_order = sorted(self._chunks_by_key[key], key=lambda chunk: (chunk.trials.start, -chunk.trials.stop))
        kept: list[Chunk] = []
        for chunk in in_order:
            if not kept or chunk.trials.start >= kept[-1].trials.stop:
                kept.append(chunk)
        return kept

    def _write_loose(self, key: str, outcomes: Outcomes) -> Path:
        """Write the results of consecutive trials of one cell as a file of their own, and return its path."""
        path = self._folder / _chunk_name(key, outcomes.trials)
        with write_atomically(path, durable=False) as file:
            file.write(_encode(outcomes))
        self._chunks_by_key[key].append(Chunk(key, outcomes.trials, path))
        self._loose_files.add(path)
        return path

    def _loose_files_and_small_packs(self) -> set[Path]:
        """Return the files to put into the next pack: all loose files, and each pack that is not much larger."""
        files = set(self._loose_files)
        total_size = sum(path.stat().st_size for path in files)
        for pack in sorted(self._packs, key=lambda path: path.stat().st_size):
            pack_size = pack.stat().st_size
            if pack_size <= MAX_REPACK_RATIO * total_size:
                files.add(pack)
                total_size += pack_size
        return files

    def _repack(self, files: set[Path]) -> None:
        """Write the undamaged chunks in these loose files and packs into one new pack, and then delete the files."""
        used_numbers = [int(path.stem.removeprefix("pack-")) for path in self._packs]
        number = max(used_numbers, default=0) + 1
        with (
            write_atomically(self._folder / f"pack-{number}.zip") as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as pack,
        ):
            for key, outcomes in self._joined_chunks(files):
                pack.writestr(_chunk_name(key, outcomes.trials), _encode(outcomes))
        self._close_packs()
        for path in files:
            path.unlink()
        self._scan_folder()

    def _joined_chunks(self, files: set[Path]) -> Iterator[tuple[str, Outcomes]]:
        """Yield (cell key, results) for the chunks in these files, joining those whose trials follow each other."""
        for key in sorted(self._chunks_by_key):
            chunks = [chunk for chunk in self._disjoint_chunks(key) if chunk.file in files]
            parts = self._load_undamaged(chunks)
            if parts:
                for consecutive_trials in Outcomes.join(parts).consecutive_parts():
                    yield key, consecutive_trials

    def _load_undamaged(self, chunks: list[Chunk]) -> list[Outcomes]:
        """Return the results in each of these chunks, leaving out the chunks that are damaged."""
        return [outcomes for outcomes in map(self._load, chunks) if outcomes is not None]

    def _load(self, chunk: Chunk) -> Outcomes | None:
        """Return the results in a chunk, or None if it is damaged or does not hold the trials that its name says."""
        pack = self._packs.get(chunk.file)
        try:
            content = chunk.file.read_bytes() if pack is None else pack.read(_chunk_name(chunk.key, chunk.trials))
            outcomes = _decode(content)
        except DAMAGE_ERRORS as error:
            if _is_system_error(error):
                raise
            return None
        if not np.array_equal(outcomes.trial, np.arange(chunk.trials.start, chunk.trials.stop)):
            return None
        return outcomes


def _chunk_name(key: str, trials: range) -> str:
    """Return the name of a chunk's loose file, which is also its name inside a pack."""
    return f"{key}-{trials.start}-{trials.stop}.npz"


def _open_pack(path: Path) -> zipfile.ZipFile | None:
    """Open a zip file of chunks for reading, or return None if it is damaged."""
    try:
        return zipfile.ZipFile(path)
    except DAMAGE_ERRORS as error:
        if _is_system_error(error):
            raise
        return None


def _is_system_error(error: Exception) -> bool:
    """Return whether reading a file failed because of the disk or the system, and not because of the file's content."""
    return isinstance(error, OSError) and error.errno in SYSTEM_ERRNOS


def _encode(outcomes: Outcomes) -> bytes:
    """Return the results as the content of an .npz file. The messages are stored as JSON, so it needs no pickle."""
    arrays: dict[str, Any] = {name: getattr(outcomes, name) for name in ARRAYS}
    num_coordinates = outcomes.truth.shape[2]
    if num_coordinates == 1:  # On disk, single angles are trials × K, without an axis for the coordinates.
        for name in LOCATION_ARRAYS:
            arrays[name] = arrays[name][:, :, 0]
    message_bytes = np.frombuffer(json.dumps(outcomes.messages).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, messages=message_bytes, **arrays)
    return buffer.getvalue()


def _decode(content: bytes) -> Outcomes:
    """Return the results in the content of a chunk's .npz file. This is the inverse of `_encode`."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Each member is read whole, because its checksum is tested only at its end. With a damaged header, NumPy might
        # stop before that.
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    arrays = {name: np.lib.format.read_array(io.BytesIO(member)) for name, member in members.items()}
    # Format 1 has neither of these two arrays.
    arrays.setdefault("cpu_seconds", np.full_like(arrays["seconds"], np.nan))
    arrays.setdefault("optimum", np.full_like(arrays["estimate"], np.nan))
    for name in LOCATION_ARRAYS:
        arrays[name] = np.atleast_3d(arrays[name])
    messages = {int(trial): text for trial, text in json.loads(arrays["messages"].tobytes()).items()}
    return Outcomes(**{name: arrays[name] for name in ARRAYS}, messages=messages)
