"""One GNU Octave, kept alive, and the messages to and from it. offgrid_bridge.m is the other end."""

import os
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.methods.external.copies import Entry, laid_out, own_folder
from offgrid_cli.model.observation import Observation
from offgrid_cli.types import Complex, Real

DEFINE, LOAD, SOLVE = 1, 2, 3
FAILED, OUT_OF_MEMORY = 1, 2


class OctaveError(Exception):
    """The function raised an error."""


class OctaveEnded(OctaveError):
    """It crashed Octave, or made it exit."""


class OctaveFileNotFoundError(OctaveError):
    """It needed a function or a data file that is not there."""


def find_octave() -> str:
    if found := shutil.which("octave-cli") or shutil.which("octave"):
        return found
    raise InputError(
        "a .m function runs under GNU Octave, which is not on the PATH. Install it: `apt-get install octave` on Debian "
        "or Ubuntu, `brew install octave` on macOS, or `conda install -c conda-forge octave` without root."
    )


class OctaveProcess:
    def __init__(self, entries: Mapping[str, Entry], home: Path, scratch: Path | None) -> None:
        """Start Octave in a copy of the function's files, which are given by their paths from its folder, `home`."""
        command, folder = find_octave(), Path(tempfile.mkdtemp(prefix="offgrid-", dir=scratch))
        _write_copy(folder, entries, home)
        working_folder, bridge = folder / own_folder(entries, home), Path(__file__).parent
        (their_in, our_out), (our_in, their_out) = os.pipe(), os.pipe()
        paths = ", ".join(literal(str(path)) for path in (working_folder, bridge, bridge / "unattended"))
        script = f"warning('off', 'Octave:shadowed-function'); addpath({paths}); "
        self._process = subprocess.Popen(
            [command, "--quiet", "--no-history", "--no-window-system", "--no-init-file", "--eval",
             f"{script}offgrid_bridge('/dev/fd/{their_in}', '/dev/fd/{their_out}')"],
            stdin=subprocess.DEVNULL,
            cwd=working_folder,
            pass_fds=(their_in, their_out),
            start_new_session=True,  # Ctrl-C must not pass for a failed trial
            preexec_fn=os.getpid,  # any function here has the fork's hooks run, which end it with its worker
        )  # fmt: skip
        os.close(their_in)
        os.close(their_out)
        self._requests, self._replies = os.fdopen(our_out, "wb"), os.fdopen(our_in, "rb")
        self.close = weakref.finalize(self, _close, self._process, folder, self._requests, self._replies)

    def define(self, name: str, options: dict[str, Any]) -> None:
        self._ask([DEFINE, *f"name = {literal(name)}; options = {literal(options)};".encode()])

    def load(self, bins: Sequence[Observation]) -> None:
        grid = bins[0].grid
        parts: list[Any] = [[LOAD, len(bins), grid.size, bins[0].array.space.axes], grid.locations.T.ravel()]
        for one in bins:
            size, positions = one.array.size, one.array.positions
            data = one.covariance if one.snapshots is None else np.hstack([one.covariance, one.snapshots])
            frequency = np.nan if one.frequency is None else one.frequency
            sizes = [size, positions.size // size, data.shape[1] - size, one.num_snapshots, frequency]
            parts += [sizes, positions.T.ravel(), np.ascontiguousarray(data.T, complex).view(float).ravel()]
        self._ask(np.concatenate(parts))

    def solve(self, places: Sequence[int], count: int, seed: int) -> list[Real | Complex]:
        """The function's outputs."""
        reply, outputs = (
            self._ask([SOLVE, count, seed & 0xFFFFFFFF, seed >> 32 & 0xFFFFFFFF, *(n + 1 for n in places)]),
            [],
        )
        while len(reply):
            rows, size = int(reply[0]), int(reply[1])
            real, imaginary, reply = reply[2 : 2 + size], reply[2 + size : 2 + 2 * size], reply[2 + 2 * size :]
            outputs.append((real + 1j * imaginary if imaginary.any() else real).reshape(-1, rows if size else 1).T)
        return outputs

    def _ask(self, message: Any) -> Real:
        try:
            self._requests.write(np.append(float(len(message)), message).tobytes())
            self._requests.flush()
            count = int(np.frombuffer(self._replies.read(8))[0])
            reply = np.frombuffer(self._replies.read(8 * count), count=count)
        except (BrokenPipeError, IndexError, ValueError):
            self.close()
            raise OctaveEnded("this trial ended Octave every time (a crash, an exit, or no memory left)") from None
        if reply[0] == OUT_OF_MEMORY:
            raise MemoryError("Octave ran out of memory")
        if reply[0] == FAILED:
            raise OctaveError(
                " ".join((reply[1:].astype(int) % 256).astype(np.uint8).tobytes().decode(errors="replace").split())
            )
        return reply[1:]


def _write_copy(folder: Path, entries: Mapping[str, Entry], home: Path) -> None:
    for name, entry in laid_out(entries, home).items():
        path = folder / name
        (path if entry is None else path.parent).mkdir(parents=True, exist_ok=True)
        if isinstance(entry, Path):
            path.symlink_to(entry)
        elif entry is not None:
            path.write_bytes(entry)
            path.chmod(0o700)  # It may be a program that the function calls.


def _close(process: subprocess.Popen[bytes], folder: Path, *pipes: Any) -> None:
    process.kill()
    process.wait()
    for pipe in pipes:
        with suppress(OSError):
            pipe.close()
    shutil.rmtree(folder, ignore_errors=True)


def literal(value: Any) -> str:
    """A config's value in Octave's language. Text goes as character codes, so that none of it can be taken for code."""
    if isinstance(value, dict):
        names, values = (", ".join(map(literal, part)) for part in (map(str, value), value.values()))
        return f"cell2struct({{{values}}}, {{{names}}}, 2)" if value else "struct()"
    if isinstance(value, list):
        if all(isinstance(item, int | float) for item in value):
            return f"[{', '.join(map(literal, value))}]"
        is_matrix = all(isinstance(row, list) and len(row) == len(value[0]) for row in value)
        if is_matrix and all(isinstance(item, int | float) for row in value for item in row):
            return f"[{'; '.join(map(literal, value))}]"
        return f"{{{', '.join(map(literal, value))}}}"
    if isinstance(value, str):
        return f"char({list(os.fsencode(value))})"
    return "[]" if value is None else str(value).lower()
