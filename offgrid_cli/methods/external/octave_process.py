"""A running GNU Octave, and the messages to and from it. offgrid_bridge.m is the other end.

Every message is a count, and then that many doubles. The first of them is a code for the kind of request or reply.
"""

import os
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.methods.external.copies import Entry, home_in_copy, paths_in_copy
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Complex, Real

# The codes of requests, and of replies other than success. offgrid_bridge.m has the same.
DEFINE, LOAD, SOLVE, SIMULATE = 1, 2, 3, 4
FAILED, OUT_OF_MEMORY = 1, 2

BYTES_PER_DOUBLE = 8
WORD = 2**32  # Octave seeds its generators with words of 32 bits.
OCTAVE_FLAGS = ("--quiet", "--no-history", "--no-window-system", "--no-init-file")


class OctaveError(Exception):
    """The user's Octave function raised an error."""


class OctaveEnded(OctaveError):
    """The user's function crashed Octave, or made it exit."""


class OctaveFileNotFoundError(OctaveError):
    """The user's function needed a function or a data file that is not there."""


def find_octave() -> str:
    """Return the path of the Octave program, or raise an InputError that says how to install it."""
    if found := shutil.which("octave-cli") or shutil.which("octave"):
        return found
    raise InputError(
        "a .m function runs under GNU Octave, which is not on the PATH. Install it: `apt-get install octave` on Debian "
        "or Ubuntu, `brew install octave` on macOS, or `conda install -c conda-forge octave` without root."
    )


class OctaveProcess:
    """An Octave process that runs a user's function.

    Call `define` first. For an estimator, then call `load`, and `solve` for each trial. For a simulator, call
    `simulate`. It ends when `close` is called, or when nothing refers to this object any more.
    """

    def __init__(self, entries: Mapping[str, Entry], home: Path, scratch: Path | None) -> None:
        """Start Octave in a copy of a user's files, and connect two pipes to it, for requests and for replies.

        `entries` has the files by their paths from `home`, the function's original folder. The copy is made in the
        folder `scratch`, or in the system's temporary folder if that is None.
        """
        program = find_octave()
        copy_folder = Path(tempfile.mkdtemp(prefix="offgrid-", dir=scratch))
        _write_copy(copy_folder, entries, home)
        working_folder = copy_folder / home_in_copy(entries, home)

        # The messages have pipes of their own, so that the function may print whatever it likes.
        requests_read_end, requests_write_end = os.pipe()
        replies_read_end, replies_write_end = os.pipe()
        script = _startup_script(working_folder, requests_read_end, replies_write_end)
        process = subprocess.Popen(
            [program, *OCTAVE_FLAGS, "--eval", script],
            stdin=subprocess.DEVNULL,
            cwd=working_folder,
            pass_fds=(requests_read_end, replies_write_end),
            start_new_session=True,  # Ctrl-C must not reach Octave, where it would look like a failed trial.
            # `os.getpid` is only a harmless function to pass. Giving any function makes Python run its fork hooks, and
            # one of those hooks makes Octave end when the worker process ends.
            preexec_fn=os.getpid,
        )
        os.close(requests_read_end)
        os.close(replies_write_end)
        self._requests = os.fdopen(requests_write_end, "wb")
        self._replies = os.fdopen(replies_read_end, "rb")
        self._finalizer = weakref.finalize(self, _shut_down, process, copy_folder, self._requests, self._replies)

    @property
    def is_closed(self) -> bool:
        """Whether Octave has been shut down, by `close` or because a request found that it had ended."""
        return not self._finalizer.alive

    def close(self) -> None:
        """End Octave, and delete the copy of the function's files. A second call does nothing."""
        self._finalizer()

    def define(self, name: str, options: dict[str, Any]) -> None:
        """Tell Octave the name of the user's function, and the options to call it with."""
        code = f"name = {octave_literal(name)}; options = {octave_literal(options)};"
        self._ask([DEFINE, *code.encode()])

    def load(self, bins: Sequence[Observation]) -> None:
        """Send Octave a batch of narrowband observations that share one grid. The previous batch is discarded."""
        grid = bins[0].grid
        header = [LOAD, len(bins), grid.size, bins[0].array.space.axes, grid.distance_span is not None]
        parts: list[Any] = [header, grid.locations.T.ravel()]
        for bin_ in bins:
            parts += _encode_bin(bin_)
        self._ask(np.concatenate(parts))

    def solve(self, bin_indices: Sequence[int], num_sources: int, seed: int) -> list[Real | Complex]:
        """Call the user's function on one trial, and return the function's outputs.

        `bin_indices` are the positions of the trial's frequency bins in the batch that `load` sent. `seed` sets
        Octave's random generators.
        """
        indices_from_one = [index + 1 for index in bin_indices]
        return _decode_matrices(self._ask([SOLVE, num_sources, *_seed_words(seed), *indices_from_one]))

    def simulate(self, fields: Mapping[str, Any], seed: int) -> dict[str, Real | Complex]:
        """Call the user's function on a struct with these numeric fields, and return the fields of its result.

        A result that is no struct is returned as the field `snapshots`. `seed` sets Octave's random generators.
        """
        return _decode_fields(self._ask(np.concatenate([[SIMULATE, *_seed_words(seed)], *_encode_fields(fields)])))

    def _ask(self, message: Sequence[int] | Real) -> Real:
        """Send Octave a request, and return the numbers of its reply. Raise an exception if the request failed.

        Both messages are a count followed by that many doubles. The reply's first double is a status code, which is not
        returned.
        """
        try:
            self._requests.write(np.append(float(len(message)), message).tobytes())
            self._requests.flush()
            length = int(np.frombuffer(self._replies.read(BYTES_PER_DOUBLE))[0])
            reply = np.frombuffer(self._replies.read(BYTES_PER_DOUBLE * length), count=length)
        except (BrokenPipeError, IndexError, ValueError):  # A pipe is closed, or the reply is cut short.
            self.close()
            raise OctaveEnded("this trial ended Octave every time (a crash, an exit, or no memory left)") from None
        code, content = reply[0], reply[1:]
        if code == OUT_OF_MEMORY:
            raise MemoryError("Octave ran out of memory")
        if code == FAILED:
            raise OctaveError(_decode_text(content))
        return content


def _seed_words(seed: int) -> list[int]:
    """Return the two words of 32 bits with which Octave seeds its generators."""
    return [seed % WORD, seed // WORD % WORD]


def _encode_fields(fields: Mapping[str, Any]) -> Iterator[Any]:
    """Yield the doubles that stand for a struct's numeric fields. A list of numbers becomes a row.

    Each field is the length of its name, the name, the number of axes, the shape, and then the real and the imaginary
    parts, each column by column.
    """
    for name, value in fields.items():
        values = np.atleast_2d(value)
        yield [len(name), *name.encode(), values.ndim, *values.shape]
        yield values.real.ravel(order="F")
        yield values.imag.ravel(order="F")


def _decode_fields(reply: Real) -> dict[str, Real | Complex]:
    """Return the fields of a struct that Octave sent in the form of `_encode_fields`."""
    fields = {}
    while len(reply):
        name, reply = np.split(reply[1:], [int(reply[0])])
        shape, reply = np.split(reply[1:], [int(reply[0])])
        size = int(shape.prod())
        real, imaginary, reply = np.split(reply, [size, 2 * size])
        values = real + 1j * imaginary if imaginary.any() else real
        fields[_decode_text(name)] = values.reshape(shape.astype(int), order="F")
    return fields


def _startup_script(working_folder: Path, requests_descriptor: int, replies_descriptor: int) -> str:
    """Return the Octave code that sets the search path, and starts offgrid_bridge.m on these two file descriptors."""
    bridge_folder = Path(__file__).parent
    # The functions in unattended/ replace those of Octave that would wait for a person, such as `keyboard`.
    folders = (working_folder, bridge_folder, bridge_folder / "unattended")
    search_path = ", ".join(octave_literal(str(folder)) for folder in folders)
    return (
        "warning('off', 'Octave:shadowed-function'); "
        f"addpath({search_path}); "
        f"offgrid_bridge('/dev/fd/{requests_descriptor}', '/dev/fd/{replies_descriptor}')"
    )


def _encode_bin(bin_: Observation) -> list[Any]:
    """Return a narrowband observation as three sequences of doubles, to be sent to Octave.

    They are a header of seven numbers, the sensors' positions, and the matrix [covariance, snapshots, steering]. The
    last has the grid's steering vectors, unless they are those of a plane wave. Matrices go column by column, as
    Octave stores them. Real and imaginary parts alternate.
    """
    array = bin_.array
    no_columns = np.empty((array.size, 0))
    snapshots = no_columns if bin_.snapshots is None else bin_.snapshots
    steering = no_columns if "plane wave" in array.steering_structure else array.steering(bin_.grid.locations)
    positions = array.positions.reshape(len(array.positions), -1)
    frequency = np.nan if bin_.frequency is None else bin_.frequency
    header = [*positions.shape, array.size, snapshots.shape[1], steering.shape[1], bin_.num_snapshots, frequency]
    matrix = np.hstack([bin_.covariance, snapshots, steering])
    return [header, positions.T.ravel(), np.ascontiguousarray(matrix.T, complex).view(float).ravel()]


def _decode_matrices(reply: Real) -> list[Real | Complex]:
    """Return the matrices in a reply from Octave. A matrix whose imaginary parts are all zero is returned as real.

    Each matrix is sent as its number of rows, its number of entries, its real parts column by column, and then its
    imaginary parts.
    """
    matrices = []
    while len(reply):
        num_rows, size = int(reply[0]), int(reply[1])
        real = reply[2 : 2 + size]
        imaginary = reply[2 + size : 2 + 2 * size]
        reply = reply[2 + 2 * size :]
        entries = real + 1j * imaginary if imaginary.any() else real
        if size == 0:
            num_rows = 1  # NumPy cannot work out the number of columns if there are no rows.
        matrices.append(entries.reshape(-1, num_rows).T)
    return matrices


def _decode_text(codes: Real) -> str:
    """Return, on one line, a text that Octave sent as one double for each byte of UTF-8. The bytes may be signed."""
    text = (codes.astype(int) % 256).astype(np.uint8).tobytes().decode(errors="replace")
    return " ".join(text.split())


def _write_copy(folder: Path, entries: Mapping[str, Entry], home: Path) -> None:
    """Create a copy of a user's files in `folder`.

    `entries` maps each path, relative to the original folder `home`, to a file's content, to a Path to link to, or to
    None for a subfolder.
    """
    for name, entry in paths_in_copy(entries, home).items():
        path = folder / name
        if entry is None:
            path.mkdir(parents=True, exist_ok=True)
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(entry, Path):
            path.symlink_to(entry)
        else:
            path.write_bytes(entry)
            path.chmod(0o700)  # It may be a program that the function calls.


def _shut_down(process: subprocess.Popen[bytes], copy_folder: Path, *pipes: IO[bytes]) -> None:
    """Kill an Octave process, close the pipes to it, and delete the copy of the files that it ran in."""
    process.kill()
    process.wait()
    for pipe in pipes:
        with suppress(OSError):
            pipe.close()
    shutil.rmtree(copy_folder, ignore_errors=True)


def octave_literal(value: Any) -> str:
    """Write a value from a config as an Octave expression.

    A mapping becomes a struct, and None an empty matrix. Text goes as character codes, so that none of it can be taken
    for code.
    """
    if isinstance(value, dict):
        return _struct_literal(value)
    if isinstance(value, list):
        return _list_literal(value)
    if isinstance(value, str):
        return f"char({list(os.fsencode(value))})"
    if value is None:
        return "[]"
    return str(value).lower()  # This is a number, `true` or `false`.


def _struct_literal(mapping: dict[Any, Any]) -> str:
    """Write a mapping as an Octave expression for a struct, with a field for each key."""
    if not mapping:
        return "struct()"
    names = ", ".join(octave_literal(str(key)) for key in mapping)
    values = ", ".join(octave_literal(value) for value in mapping.values())
    return "cell2struct({" + values + "}, {" + names + "}, 2)"


def _list_literal(items: list[Any]) -> str:
    """Write a list as an Octave expression.

    A list of numbers becomes a row, as in `[1, 2]`. Equally long lists of numbers become a matrix, as in
    `[[1, 2]; [3, 4]]`. Any other list becomes a cell array.
    """
    literals = [octave_literal(item) for item in items]
    if _is_list_of_numbers(items):
        return "[" + ", ".join(literals) + "]"
    if all(_is_list_of_numbers(row) and len(row) == len(items[0]) for row in items):
        return "[" + "; ".join(literals) + "]"
    return "{" + ", ".join(literals) + "}"


def _is_list_of_numbers(value: Any) -> bool:
    """Return whether `value` is a list that holds nothing but numbers and booleans."""
    return isinstance(value, list) and all(isinstance(item, int | float) for item in value)
