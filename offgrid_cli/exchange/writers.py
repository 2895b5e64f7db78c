"""Writing exported trials to .npz, HDF5 and .mat files, one batch of trials at a time.

Every writer takes the same arguments:

- `path` is the file to write.
- `fixed` has the arrays that are the same for all trials, such as the sensor positions.
- `first_batch` shows the names, shapes and types of the other arrays. Their first axis is the trials.
- `num_trials` is the number of trials in all batches together.
- `batches` yields every batch, including the first.
"""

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

# More programs read the older .mat format, but SciPy can write it only from memory, all at once. An export of more
# bytes than this gets the format of MATLAB 7.3, which can be written in batches.
LARGEST_IN_MEMORY = 1e8
MATLAB_COMPLEX = np.dtype([("real", float), ("imag", float)])
# A MATLAB 7.3 file is an HDF5 file that starts with a reserved block. The block holds 116 bytes of text, 8 unused
# bytes, the version number 0x0200, and "IM" to say that the byte order is little-endian.
MATLAB_BLOCK_BYTES = 512
MATLAB_HEADER = b"MATLAB 7.3 MAT-file, written by offgrid. HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"


def _bytes_per_array(batch: Arrays, num_trials: int) -> list[int]:
    """Return the bytes that each array of a batch would take if it held `num_trials` trials along its first axis."""
    return [num_trials * values[:1].nbytes for values in batch.values()]


def disk_bytes_needed(suffix: str, first_batch: Arrays, num_trials: int) -> int:
    """Return the peak disk space, in bytes, for exporting `num_trials` trials like those of `first_batch`.

    `suffix` is the file's extension, such as ".npz".
    """
    sizes = _bytes_per_array(first_batch, num_trials)
    if suffix == ".npz":  # All arrays but the largest are also held in temporary files.
        return 2 * sum(sizes) - max(sizes)
    if suffix == ".mat" and sum(sizes) > LARGEST_IN_MEMORY:  # HDF5 stores the last batch as if it were full.
        batch_size = len(first_batch["trial"])
        num_batches = math.ceil(num_trials / batch_size)
        return sum(_bytes_per_array(first_batch, batch_size * num_batches))
    return sum(sizes)


class _FileWithDeferredErrors(io.FileIO):
    """A file that stores its first write error, instead of raising it.

    HDF5 crashes when it closes a file after a failed write, so it must never see the failure.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        """Write all of `data`, and always report success, because HDF5 would crash after a failed write.

        A failure is stored in `self.error`, and nothing more is written after it.
        """
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        try:
            while remaining and self.error is None:
                num_written = super().write(remaining)
                remaining = remaining[num_written:]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        """Resize the file, and always report success, so that HDF5 sees no failure.

        The first failure is stored in `self.error`.
        """
        try:
            return super().truncate(size)
        except OSError as error:
            if self.error is None:
                self.error = error
            return 0 if size is None else size

    def raise_stored_error(self) -> None:
        """Raise the error of an earlier write that failed, if there was one."""
        if self.error is not None:
            raise self.error


@contextmanager
def _create_hdf5(path: Path, batches: Iterable[Arrays], **options: Any) -> Iterator[tuple[Any, Iterator[Arrays]]]:
    """Create an HDF5 file, and yield it together with an iterator over the batches to write to it.

    Write errors, such as a full disk, are hidden from HDF5, which would crash. They are raised by the iterator before
    the next batch, or after the file is closed. `options` go to `h5py.File`.
    """
    with _FileWithDeferredErrors(path, "w+") as raw_file:

        def checked_batches() -> Iterator[Arrays]:
            """Yield the batches, but raise an error as soon as an earlier write has failed."""
            for batch in batches:
                raw_file.raise_stored_error()
                yield batch

        with h5py.File(raw_file, "w", **options) as file:
            yield file, checked_batches()
        raw_file.raise_stored_error()


def _with_trial_slices(batches: Iterable[Arrays]) -> Iterator[tuple[slice, Arrays]]:
    """Yield each batch with the slice that its trials occupy among the trials of all batches."""
    start = 0
    for batch in batches:
        stop = start + len(batch["trial"])
        yield slice(start, stop), batch
        start = stop


def write_npz(path: Path, fixed: Arrays, first_batch: Arrays, num_trials: int, batches: Iterable[Arrays]) -> None:
    """Write a NumPy .npz file with the `fixed` arrays, and the arrays of all `batches` joined along their first axis.

    The file is a zip archive, which takes one member at a time. So the largest array goes straight into the archive,
    and the others wait in temporary files. `first_batch` gives the arrays' shapes and types.
    """
    largest = max(first_batch, key=lambda name: first_batch[name].nbytes)
    with zipfile.ZipFile(path, "w") as archive, ExitStack() as cleanup:
        temporary_files: dict[str, IO[bytes]] = {}
        for name in first_batch:
            if name != largest:
                temporary_files[name] = cleanup.enter_context(tempfile.TemporaryFile(dir=path.parent))
        with _open_npy_member(archive, largest) as member:
            _write_npy_files(temporary_files | {largest: member}, first_batch, num_trials, batches)
        for name, temporary_file in temporary_files.items():
            with _open_npy_member(archive, name) as member:
                temporary_file.seek(0)
                shutil.copyfileobj(temporary_file, member)
        for name, values in fixed.items():
            with _open_npy_member(archive, name) as member:
                np.lib.format.write_array(member, values)


def _open_npy_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Open `name.npy` for writing inside a zip archive. It may grow beyond 4 GB."""
    return archive.open(f"{name}.npy", "w", force_zip64=True)


def _write_npy_files(
    files: Mapping[str, IO[bytes]], first_batch: Arrays, num_trials: int, batches: Iterable[Arrays]
) -> None:
    """Write each variable of an export to its own open file in `files`, in NumPy's .npy format.

    Each file first gets a header for `num_trials` rows, with the shape and type that `first_batch` shows. The data of
    all `batches`, which include the first, then follow.
    """
    for name, values in first_batch.items():
        header = {"descr": values.dtype.str, "fortran_order": False, "shape": (num_trials, *values.shape[1:])}
        np.lib.format.write_array_header_1_0(files[name], header)
    for batch in batches:
        for name, values in batch.items():
            files[name].write(values.tobytes())


def write_hdf5(path: Path, fixed: Arrays, first_batch: Arrays, num_trials: int, batches: Iterable[Arrays]) -> None:
    """Write an HDF5 file with the `fixed` arrays, and the arrays of all `batches` joined along their first axis.

    `first_batch` gives the arrays' shapes and types.
    """
    with _create_hdf5(path, batches) as (file, checked_batches):
        file.update(fixed)
        for name, values in first_batch.items():
            file.create_dataset(name, (num_trials, *values.shape[1:]), values.dtype)
        for trials, batch in _with_trial_slices(checked_batches):
            for name, values in batch.items():
                file[name][trials] = values


def write_mat(path: Path, fixed: Arrays, first_batch: Arrays, num_trials: int, batches: Iterable[Arrays]) -> None:
    """Write a MATLAB file with the `fixed` arrays, and the arrays of all `batches` joined along their first axis.

    A small export gets the older format, which more programs read. A large one gets the format of MATLAB 7.3.
    """
    if sum(_bytes_per_array(first_batch, num_trials)) > LARGEST_IN_MEMORY:
        _write_mat_v73(path, fixed, first_batch, num_trials, batches)
        return
    from scipy.io import savemat

    all_batches = list(batches)
    arrays = dict(fixed)
    for name in first_batch:
        arrays[name] = np.concatenate([batch[name] for batch in all_batches])
    with path.open("wb") as file:
        savemat(file, {name: _as_doubles(values) for name, values in arrays.items()}, oned_as="column")


def _write_mat_v73(path: Path, fixed: Arrays, first_batch: Arrays, num_trials: int, batches: Iterable[Arrays]) -> None:
    """Write the `fixed` arrays and all `batches` of trials as a MATLAB 7.3 file: HDF5 behind a MATLAB header.

    MATLAB stores the axes in reverse order, so in the file the trials are on the last axis.
    """
    with _create_hdf5(path, batches, userblock_size=MATLAB_BLOCK_BYTES) as (file, checked_batches):
        file.update({name: _to_matlab_layout(values) for name, values in fixed.items()})
        for name, values in first_batch.items():
            stored = _to_matlab_layout(values)
            file.create_dataset(name, (*stored.shape[:-1], num_trials), stored.dtype, chunks=stored.shape)
        for dataset in file.values():
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
        for trials, batch in _with_trial_slices(checked_batches):
            for name, values in batch.items():
                file[name][..., trials] = _to_matlab_layout(values)
    with path.open("r+b") as raw_file:
        raw_file.write(MATLAB_HEADER)


def _as_doubles(values: NDArray[Any]) -> NDArray[Any]:
    """Convert integers to doubles, as MATLAB's users expect. Real and complex values stay as they are."""
    return np.asarray(1.0 * values)


def _to_matlab_layout(values: NDArray[Any]) -> NDArray[Any]:
    """Return an array as MATLAB 7.3 stores it: doubles, axes reversed, at least 2-D, and complex values as pairs."""
    doubles = np.ascontiguousarray(np.atleast_2d(_as_doubles(values).T))
    if np.iscomplexobj(doubles):
        return doubles.view(MATLAB_COMPLEX)
    return doubles


WRITERS: dict[str, Writer] = {".npz": write_npz, ".h5": write_hdf5, ".hdf5": write_hdf5, ".mat": write_mat}
