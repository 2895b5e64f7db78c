"""Arrays whose first axis is the trials, written a batch at a time."""

import io
import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

Arrays = Mapping[str, NDArray[Any]]
Writer = Callable[[Path, Arrays, Arrays, int, Iterable[Arrays]], None]
"""Takes the path, the fixed arrays, a first batch to go by, the number of trials, and all the batches."""

LARGEST_IN_MEMORY = 1e8  # bytes. SciPy writes the older .mat, which more programs read, only whole.
MATLAB_COMPLEX = np.dtype([("real", float), ("imag", float)])


def total_bytes(like: Arrays, count: int) -> int:
    return count * sum(values[:1].nbytes for values in like.values())


def room_needed(suffix: str, like: Arrays, count: int) -> int:
    """The most bytes that writing such a file takes on the disk at any time."""
    sizes, batch = [count * values[:1].nbytes for values in like.values()], len(like["trial"])
    if suffix == ".npz":  # with its temporary files
        return 2 * sum(sizes) - max(sizes)
    if suffix == ".mat" and sum(sizes) > LARGEST_IN_MEMORY:  # HDF5 stores the last batch as if it were full.
        return total_bytes(like, batch * math.ceil(count / batch))
    return sum(sizes)


class _FileThatHidesErrors(io.FileIO):
    """HDF5 crashes when it closes a file after a failed write. So it is never told, and the error is kept here."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        if self.error:
            raise self.error


@contextmanager
def _hdf5_file(path: Path, batches: Iterable[Arrays], **options: Any) -> Iterator[tuple[Any, Iterator[Arrays]]]:
    """The open file, and the batches for as long as the disk takes them."""
    with _FileThatHidesErrors(path, "w+") as raw:

        def until_an_error() -> Iterator[Arrays]:
            for batch in batches:
                raw.check()
                yield batch

        with h5py.File(raw, "w", **options) as file:
            yield file, until_an_error()
        raw.check()


def write_npz(path: Path, fixed: Arrays, like: Arrays, count: int, batches: Iterable[Arrays]) -> None:
    """A zip file takes one member at a time, so all but the largest wait in temporary files."""
    largest = max(like, key=lambda name: like[name].nbytes)
    with zipfile.ZipFile(path, "w") as archive, ExitStack() as waiting:

        def member(name: str) -> IO[bytes]:
            return archive.open(f"{name}.npy", "w", force_zip64=True)

        files: dict[str, IO[bytes]] = {
            name: waiting.enter_context(tempfile.TemporaryFile(dir=path.parent)) for name in like if name != largest
        }
        with member(largest) as files[largest]:
            for name, values in like.items():
                header = {"descr": values.dtype.str, "fortran_order": False, "shape": (count, *values.shape[1:])}
                np.lib.format.write_array_header_1_0(files[name], header)
            for batch in batches:
                for name, values in batch.items():
                    files[name].write(values.tobytes())
        for name in (name for name in like if name != largest):
            with member(name) as target:
                files[name].seek(0)
                shutil.copyfileobj(files[name], target)
        for name, values in fixed.items():
            with member(name) as target:
                np.lib.format.write_array(target, values)


def write_hdf5(path: Path, fixed: Arrays, like: Arrays, count: int, batches: Iterable[Arrays]) -> None:
    with _hdf5_file(path, batches) as (file, batches):
        file.update(fixed)
        for name, values in like.items():
            file.create_dataset(name, (count, *values.shape[1:]), values.dtype)
        done = 0
        for batch in batches:
            rows = slice(done, done := done + len(batch["trial"]))
            for name, values in batch.items():
                file[name][rows] = values


def write_mat(path: Path, fixed: Arrays, like: Arrays, count: int, batches: Iterable[Arrays]) -> None:
    """All in doubles, as MATLAB's users expect."""
    if total_bytes(like, count) > LARGEST_IN_MEMORY:
        _write_v73(path, fixed, like, count, batches)
        return
    from scipy.io import savemat

    every = list(batches)
    arrays = {**fixed, **{name: np.concatenate([batch[name] for batch in every]) for name in like}}
    with path.open("wb") as file:
        savemat(file, {name: 1.0 * values for name, values in arrays.items()}, oned_as="column")


def _write_v73(path: Path, fixed: Arrays, like: Arrays, count: int, batches: Iterable[Arrays]) -> None:
    """HDF5 with the axes reversed, behind a header of MATLAB's."""

    def stored(values: NDArray[Any]) -> NDArray[Any]:
        doubles = np.ascontiguousarray(np.atleast_2d((1.0 * values).T))
        return doubles.view(MATLAB_COMPLEX) if doubles.dtype.kind == "c" else doubles

    with _hdf5_file(path, batches, userblock_size=512) as (file, batches):
        file.update({name: stored(values) for name, values in fixed.items()})
        for name, values in ((name, stored(values)) for name, values in like.items()):
            shape = (*values.shape[:-1], count)
            file.create_dataset(name, shape, values.dtype, chunks=(*values.shape[:-1], values.shape[-1]))
        for dataset in file.values():
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
        done = 0
        for batch in batches:
            columns = slice(done, done := done + len(batch["trial"]))
            for name, values in batch.items():
                file[name][..., columns] = stored(values)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file, written by offgrid. HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")


WRITERS: dict[str, Writer] = {".npz": write_npz, ".h5": write_hdf5, ".hdf5": write_hdf5, ".mat": write_mat}
