"""Bare interleaved samples, in SigMF's sample types."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sigmf.sigmffile import dtype_info

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.table import Piece, Table

SAMPLE_TYPE = re.compile(r"[cr](f32|f64|i32|i16|u32|u16|i8|u8)(_le|_be)?")


class Stretch(NamedTuple):
    offset: int  # in bytes
    samples: int


class Samples:
    """Whole numbers are scaled to ±1, as the sigmf package does."""

    def __init__(self, kind: str, channels: int) -> None:
        kind = kind.strip().lower().replace("-", "_")
        if not (parts := SAMPLE_TYPE.fullmatch(kind)):
            raise InputError(
                f"`{kind}` is no sample type. Give c or r, then f32, f64, i32, i16, i8, u32, u16 or u8, "
                "and _be if it is big-endian: cf32 for GNU Radio, cu8 for an RTL-SDR."
            )
        info = dtype_info(kind if parts[2] else f"{kind}_le")
        self._component: np.dtype[Any] = np.dtype(info["component_dtype"])
        self.is_complex, self.channels = bool(info["is_complex"]), channels
        self.frame_bytes = info["sample_size"] * channels

    def table(self, file: Any, stretches: list[Stretch]) -> Table:
        ends = np.cumsum([0, *(stretch.samples for stretch in stretches)])

        def read(rows: slice, columns: slice) -> Piece:
            start, stop, _ = rows.indices(int(ends[-1]))
            pieces = [
                self._read(
                    file, stretches[n].offset, max(start - int(ends[n]), 0), min(stop, int(ends[n + 1])) - int(ends[n])
                )
                for n in range(int(np.searchsorted(ends, start, "right")) - 1, int(np.searchsorted(ends, stop)))
                if stretches[n].samples
            ]
            return (pieces[0] if len(pieces) == 1 else np.concatenate(pieces))[:, columns]

        return Table((int(ends[-1]), self.channels), self.is_complex, read, sensor_axis=1)

    def _read(self, file: Any, offset: int, start: int, stop: int) -> Piece:
        stored = np.empty((stop - start, self.channels * (1 + self.is_complex)), self._component)
        with file.open("rb", buffering=0) if isinstance(file, Path) else nullcontext(file) as opened:
            opened.seek(offset + start * self.frame_bytes)
            if opened.readinto(stored.view(np.uint8).data) < stored.nbytes:
                raise InputError(f"{file} became shorter while it was read. Wait until it is written.")
        values = stored.astype(float, copy=False)
        if self._component.kind != "f":
            values *= 2.0 ** (1 - 8 * self._component.itemsize)
        if self._component.kind == "u":
            values -= 1
        return values.view(complex) if self.is_complex else values


def read_raw(path: Path, kind: str, channels: int) -> Table:
    samples = Samples(kind, channels)
    count, left = divmod(path.stat().st_size, samples.frame_bytes)
    if not count:
        raise InputError(f"{path} is shorter than one sample of each channel. Check --raw and --num-channels.")
    if left:
        warn(
            f"{path} ends {left} byte(s) into a sample, which are left out. "
            "It was cut short, or has a header, or --raw or --num-channels is wrong."
        )
    return samples.table(path, [Stretch(0, count)])
