"""A run folder on disk: claiming it, and writing to it so that no interruption loses or tears anything."""

import io
import json
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np
from filelock import FileLock, Timeout

from offgrid_cli.errors import InputError
from offgrid_cli.scoring.outcomes import ARRAYS, Outcomes

MANIFEST, LOCK, CHUNKS, PARTIAL = "manifest.json", ".lock", "chunks", ".partial"
CHUNK_NAME = re.compile(r"(\w+)-(\d+)-(\d+)\.npz")


def next_free(parent: Path, prefix: str = "run") -> Path:
    """Make the next `runN`. Making a folder is atomic, so runs started together get different ones."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        taken = [int(found[1]) for path in parent.iterdir() if (found := re.fullmatch(rf"{prefix}(\d+)", path.name))]
        for number in count(max(taken, default=0) + 1):
            try:
                (parent / f"{prefix}{number}").mkdir()
                break
            except FileExistsError:
                continue
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot make a folder in {parent} ({error.strerror}). Choose another with --out.") from None
    return parent / f"{prefix}{number}"


@contextmanager
def claim(folder: Path, resume: bool) -> Iterator[None]:
    """Hold the folder against other runs. The system lets go of the lock if this process is killed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        others = [path for path in folder.iterdir() if path.name != LOCK and not path.name.endswith(PARTIAL)]
        if others and not (folder / MANIFEST).exists():
            raise InputError(f"{folder} is not empty, and is no run: it has no {MANIFEST}. Choose another --out.")
        lock = FileLock(folder / LOCK, timeout=0)
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}. Wait for it, or choose another --out.") from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"cannot use {folder} as a folder ({error.strerror}). Choose another --out.") from None
    try:
        if (folder / MANIFEST).exists() and not resume:
            raise InputError(f"{folder} holds a run already. Add --resume to continue it, or choose another --out.")
        for leftover in (*folder.glob(f"*{PARTIAL}"), *folder.glob(f"{CHUNKS}/*{PARTIAL}")):
            leftover.unlink()
        yield
    finally:
        lock.release()


@contextmanager
def atomically(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all. Chunks skip the flush to disk: their checksums catch a power cut."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Chunks:
    """Finished parts, a file each, named by the cell's key and the range of trials."""

    def __init__(self, run_folder: Path) -> None:
        self._folder = run_folder / CHUNKS
        self._ranges: dict[str, list[range]] = defaultdict(list)
        for path in self._folder.glob("*.npz"):
            if name := CHUNK_NAME.fullmatch(path.name):
                self._ranges[name[1]].append(range(int(name[2]), int(name[3])))

    def ranges(self, key: str) -> list[range]:
        """In order, and without any that overlaps one before it."""
        kept: list[range] = []
        for trials in sorted(self._ranges[key], key=lambda trials: (trials.start, -trials.stop)):
            if not kept or trials.start >= kept[-1].stop:
                kept.append(trials)
        return kept

    def write(self, key: str, outcomes: Outcomes) -> None:
        trials = range(int(outcomes.trial[0]), int(outcomes.trial[-1]) + 1)
        arrays: dict[str, Any] = {name: getattr(outcomes, name) for name in ARRAYS}
        self._folder.mkdir(exist_ok=True)
        with atomically(self._path(key, trials), durable=False) as file:
            np.savez(file, messages=np.frombuffer(json.dumps(outcomes.messages).encode(), np.uint8), **arrays)
        self._ranges[key].append(trials)

    def read(self, key: str) -> Outcomes | None:
        """All of a cell's sound chunks, joined."""
        parts = [outcomes for trials in self.ranges(key) if (outcomes := self._load(key, trials))]
        return Outcomes.join(parts) if parts else None

    def discard_torn(self) -> int:
        torn = [(key, trials) for key, found in self._ranges.items() for trials in found if not self._load(key, trials)]
        for key, trials in torn:
            self._path(key, trials).unlink()
            self._ranges[key].remove(trials)
        return len(torn)

    def _path(self, key: str, trials: range) -> Path:
        return self._folder / f"{key}-{trials.start}-{trials.stop}.npz"

    def _load(self, key: str, trials: range) -> Outcomes | None:
        try:
            with zipfile.ZipFile(self._path(key, trials)) as archive:
                # Read whole: the checksum is tested only at a member's end, which a damaged header may never reach.
                members = {name: archive.read(f"{name}.npy") for name in (*ARRAYS, "messages")}
            arrays = {name: np.lib.format.read_array(io.BytesIO(raw)) for name, raw in members.items()}
            messages = json.loads(arrays.pop("messages").tobytes())
        except (
            zipfile.BadZipFile,
            KeyError,
            ValueError,
            EOFError,
            OSError,
            NotImplementedError,
            RuntimeError,
        ):
            return None
        if not np.array_equal(arrays["trial"], np.arange(trials.start, trials.stop)):
            return None
        return Outcomes(**arrays, messages={int(trial): text for trial, text in messages.items()})
