"""The raw results of a run, which no interruption loses.

A chunk holds a stretch of trials of one cell (a method at a point), as KEY-START-STOP.npz. It is written as a file
of its own, and later joined to its neighbours as a member of a pack-N.zip. A pack is complete on disk before what
it replaces is deleted, and chunks that overlap are harmless.
"""

import errno
import io
import json
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from offgrid_cli.folder.files import PARTIAL, atomically, inner_folder
from offgrid_cli.scoring.outcomes import ARRAYS, LOCATION_ARRAYS, Outcomes

CHUNKS = "chunks"
CHUNK_NAME, PACK_NAME = re.compile(r"(\w+)-(\d+)-(\d+)\.npz"), re.compile(r"pack-(\d+)\.zip")
MOST_LOOSE = 200  # files; clusters limit their number
DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, NotImplementedError, RuntimeError, OSError)
NOT_DAMAGE = (errno.ENOENT, errno.EIO, errno.ESTALE, errno.EACCES, errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class Chunk(NamedTuple):
    key: str
    trials: range
    file: Path  # its own, or its pack

    @property
    def name(self) -> str:
        return f"{self.key}-{self.trials.start}-{self.trials.stop}.npz"


class Chunks:
    def __init__(self, run_folder: Path, writing: bool = False) -> None:
        self._folder = inner_folder(run_folder, CHUNKS) if writing else run_folder / CHUNKS
        self._packs: dict[Path, zipfile.ZipFile | None] = {}  # None if it is damaged
        for leftover in self._folder.glob(f"*{PARTIAL}") if writing else ():
            leftover.unlink()
        self._scan()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._close()

    def ranges(self, key: str) -> list[range]:
        """In order, and without any that overlaps one before it."""
        return [chunk.trials for chunk in self._in_use(key)]

    def read(self, key: str, trials: int | None = None) -> Outcomes | None:
        """A cell's undamaged chunks, joined. A refused resumption may have left more than the run's `trials`."""
        try:
            parts = [self._load(chunk) for chunk in self._in_use(key)]
        except OSError as error:  # a run that is still going may have packed them
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            self._scan()
            parts = [self._load(chunk) for chunk in self._in_use(key)]
        if trials is not None:
            parts = [part.within(range(trials)) for part in parts if part and part.trial[0] < trials]
        return Outcomes.join(whole) if (whole := [part for part in parts if part]) else None

    def write(self, key: str, outcomes: Outcomes) -> None:
        self._write_loose(key, outcomes)
        if len(self._loose) > MOST_LOOSE:
            # A pack is rewritten only once there is half as much to add, so the work stays in step with the data.
            files, size = set(self._loose), sum(path.stat().st_size for path in self._loose)
            for pack in sorted(self._packs, key=lambda path: path.stat().st_size):
                if pack.stat().st_size <= 2 * size:
                    files.add(pack)
                    size += pack.stat().st_size
            self._repack(files)

    def pack(self) -> None:
        """Leave one file."""
        if self._loose or len(self._packs) > 1:
            self._repack({*self._loose, *self._packs})

    def discard(self, is_void: Callable[[str, str], bool]) -> tuple[int, int]:
        """Drop torn chunks, and the solves that are void by their key and message. Returns how many of each."""
        spoilt = {path for path, pack in self._packs.items() if pack is None}
        torn, void = len(spoilt), 0
        for chunk in [chunk for found in self._chunks.values() for chunk in found]:
            outcomes = self._load(chunk)
            lost = [trial for trial, text in outcomes.messages.items() if is_void(chunk.key, text)] if outcomes else []
            if outcomes is None or lost:
                torn, void = torn + (outcomes is None), void + len(lost)
                spoilt.add(chunk.file)
                self._chunks[chunk.key].remove(chunk)
                for stretch in outcomes.stretches(without=lost) if outcomes else ():
                    spoilt.add(self._write_loose(chunk.key, stretch))
        if spoilt:
            self._repack(spoilt)
        return torn, void

    def _scan(self) -> None:
        self._close()
        self._chunks: dict[str, list[Chunk]] = defaultdict(list)
        self._loose: set[Path] = set()
        for path in filter(Path.is_file, self._folder.glob("*")):
            names = [path.name]
            if PACK_NAME.fullmatch(path.name):
                pack = self._packs[path] = _unless_damaged(zipfile.ZipFile, path)
                names = pack.namelist() if pack else []
            elif CHUNK_NAME.fullmatch(path.name):
                self._loose.add(path)
            for name in filter(None, map(CHUNK_NAME.fullmatch, names)):
                self._chunks[name[1]].append(Chunk(name[1], range(int(name[2]), int(name[3])), path))

    def _close(self) -> None:
        for pack in filter(None, self._packs.values()):
            pack.close()
        self._packs = {}

    def _in_use(self, key: str) -> list[Chunk]:
        kept: list[Chunk] = []
        for chunk in sorted(self._chunks[key], key=lambda chunk: (chunk.trials.start, -chunk.trials.stop)):
            if not kept or chunk.trials.start >= kept[-1].trials.stop:
                kept.append(chunk)
        return kept

    def _write_loose(self, key: str, outcomes: Outcomes) -> Path:
        path = self._folder / Chunk(key, outcomes.trials, self._folder).name
        with atomically(path, durable=False) as file:
            file.write(_encode(outcomes))
        self._chunks[key].append(Chunk(key, outcomes.trials, path))
        self._loose.add(path)
        return path

    def _repack(self, files: set[Path]) -> None:
        number = max((int(path.stem.partition("-")[2]) for path in self._packs), default=0) + 1
        with (
            atomically(self._folder / f"pack-{number}.zip") as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as pack,
        ):
            for key, outcomes in self._joined(files):
                pack.writestr(Chunk(key, outcomes.trials, self._folder).name, _encode(outcomes))
        self._close()
        for path in files:
            path.unlink()
        self._scan()

    def _joined(self, files: set[Path]) -> Iterator[tuple[str, Outcomes]]:
        for key in sorted(self._chunks):
            if parts := [part for chunk in self._in_use(key) if chunk.file in files and (part := self._load(chunk))]:
                yield from ((key, stretch) for stretch in Outcomes.join(parts).stretches())

    def _load(self, chunk: Chunk) -> Outcomes | None:
        pack = self._packs.get(chunk.file)
        outcomes = _unless_damaged(lambda: _decode(pack.read(chunk.name) if pack else chunk.file.read_bytes()))
        whole = outcomes and np.array_equal(outcomes.trial, np.arange(chunk.trials.start, chunk.trials.stop))
        return outcomes if whole else None


def _unless_damaged(action: Callable[..., Any], *arguments: Any) -> Any:
    """A disk that fails to answer has not damaged anything, and nothing may be discarded for it."""
    try:
        return action(*arguments)
    except DAMAGE as error:
        if getattr(error, "errno", None) in NOT_DAMAGE:
            raise
        return None


def _encode(outcomes: Outcomes) -> bytes:
    arrays: dict[str, Any] = {name: getattr(outcomes, name) for name in ARRAYS}
    if outcomes.truth.shape[2] == 1:  # On disk, a single angle has no axis of coordinates.
        arrays |= {name: arrays[name][:, :, 0] for name in LOCATION_ARRAYS}
    buffer = io.BytesIO()
    np.savez(buffer, messages=np.frombuffer(json.dumps(outcomes.messages).encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _decode(content: bytes) -> Outcomes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Read whole: the checksum is tested only at a member's end, which a damaged header may never reach.
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    arrays = {name: np.lib.format.read_array(io.BytesIO(raw)) for name, raw in members.items()}
    for name, like in (("cpu_seconds", "seconds"), ("optimum", "estimate")):  # format 1 has neither
        arrays.setdefault(name, np.full_like(arrays[like], np.nan))
    arrays |= {name: np.atleast_3d(arrays[name]) for name in LOCATION_ARRAYS}
    messages = {int(trial): text for trial, text in json.loads(arrays["messages"].tobytes()).items()}
    return Outcomes(**{name: arrays[name] for name in ARRAYS}, messages=messages)
