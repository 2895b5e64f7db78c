"""Bare interleaved samples, in SigMF's sample types. Interleaved means that each instant has all channels in turn."""

import re
from contextlib import nullcontext
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from sigmf.sigmffile import dtype_info

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.table import BinaryFile, Numbers, Table

SAMPLE_TYPE = re.compile(r"[cr](f32|f64|i32|i16|u32|u16|i8|u8)(?P<byte_order>_le|_be)?")


class Segment(NamedTuple):
    """A run of samples that lie one after another in a file."""

    first_byte: int
    length: int
    """The number of samples of each channel."""


class SampleFormat:
    """How interleaved samples are stored: their SigMF type, such as `cf32`, and the number of channels."""

    def __init__(self, sample_type: str, channel_count: int) -> None:
        """Check a SigMF sample type, and work out how many bytes one instant of `channel_count` channels takes.

        For example, `cf32` is complex 32-bit floats, and `ri16_be` is real 16-bit integers in big-endian byte order.
        The default order is little-endian.
        """
        sample_type = sample_type.strip().lower().replace("-", "_")
        match = SAMPLE_TYPE.fullmatch(sample_type)
        if match is None:
            raise InputError(
                f"`{sample_type}` is not a sample type. Give c or r, then f32, f64, i32, i16, i8, u32, u16 or u8, "
                "and _be if it is big-endian: cf32 for GNU Radio, cu8 for an RTL-SDR."
            )
        if not match["byte_order"]:
            sample_type += "_le"
        info = dtype_info(sample_type)
        self._stored_type: np.dtype[Any] = np.dtype(info["component_dtype"])  # of a real sample, or of I or Q alone
        self.is_complex = bool(info["is_complex"])
        self.channel_count = channel_count
        self.bytes_per_instant: int = info["sample_size"] * channel_count

    def open_table(self, file: BinaryFile, segments: list[Segment]) -> Table:
        """Return a table that reads the given segments (runs of samples) of a file as if they were joined end to end.

        The table has a row for each instant and a column for each channel.
        """
        edges = np.cumsum([0, *(segment.length for segment in segments)])  # Segment n starts at row `edges[n]`.
        row_count = int(edges[-1])

        def read(rows: slice, columns: slice) -> Numbers:
            """Return a part of the table, joined from each segment (run of samples in the file) that has wanted rows.

            Segment n holds the table's rows from `edges[n]` up to `edges[n + 1]`.
            """
            start, stop, _ = rows.indices(row_count)
            first_segment = int(np.searchsorted(edges, start, "right")) - 1
            stop_segment = int(np.searchsorted(edges, stop))
            pieces = []
            for index in range(first_segment, stop_segment):
                segment = segments[index]
                if segment.length > 0:
                    start_in_segment = max(start - int(edges[index]), 0)
                    stop_in_segment = min(stop - int(edges[index]), segment.length)
                    pieces.append(self._read_segment(file, segment, start_in_segment, stop_in_segment))
            samples = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
            return samples[:, columns]

        return Table((row_count, self.channel_count), self.is_complex, read, sensor_axis=1)

    def _read_segment(self, file: BinaryFile, segment: Segment, start: int, stop: int) -> Numbers:
        """Read the instants from `start` up to `stop` of one run of samples in a file, as instants × channels.

        Integers are scaled to lie between −1 and 1, as the sigmf package does.
        """
        values_per_instant = 2 * self.channel_count if self.is_complex else self.channel_count
        stored = np.empty((stop - start, values_per_instant), self._stored_type)
        # A path is opened and closed again. A temporary file must stay open.
        with file.open("rb", buffering=0) if isinstance(file, Path) else nullcontext(file) as opened:
            opened.seek(segment.first_byte + start * self.bytes_per_instant)
            bytes_read = cast(BufferedIOBase, opened).readinto(stored.view(np.uint8).data)
        if bytes_read < stored.nbytes:
            raise InputError(f"{file} became shorter while it was read. Wait until it is written.")

        values = stored.astype(float, copy=False)
        if self._stored_type.kind != "f":
            bits = 8 * self._stored_type.itemsize
            values *= 2.0 ** (1 - bits)
        if self._stored_type.kind == "u":
            values -= 1  # Unsigned integers now lie between 0 and 2.
        return values.view(complex) if self.is_complex else values


def read_raw(path: Path, sample_type: str, channel_count: int) -> Table:
    """Open a file that holds nothing but interleaved samples of a SigMF type, such as `cf32`, as a table."""
    sample_format = SampleFormat(sample_type, channel_count)
    length, extra_bytes = divmod(path.stat().st_size, sample_format.bytes_per_instant)
    if length == 0:
        raise InputError(f"{path} is shorter than one sample of each channel. Check --raw and --num-channels.")
    if extra_bytes > 0:
        warn(
            f"{path} ends {extra_bytes} byte(s) into a sample, which are left out. "
            "It was cut short, or has a header, or --raw or --num-channels is wrong."
        )
    return sample_format.open_table(path, [Segment(0, length)])
