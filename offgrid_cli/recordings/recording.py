"""A file as channels against time: which way round it lies, which channels count, and whether they are sound."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.options import OptionSet, Positive, option
from offgrid_cli.recordings.formats import read_table
from offgrid_cli.recordings.table import Table, describe_shape
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Complex

MAX_CHANNELS = 1024
CLEARLY_LONGER = 2  # one side this many times the other is taken for time
LARGEST_SAMPLE = 1e70  # its fourth power must not overflow


class Layout(OptionSet):
    """What a file does not say of itself."""

    variable: str | None = option(None, "The variable to read from a .mat or .npz file.")
    channels: str | None = option(None, "The channels to use, counted from 1: `1-8`, `1,2,5-7`.")
    sensors: Literal["rows", "columns"] | None = option(None, "Which way the sensors lie, if the shape is unclear.")
    iq: bool = option(False, "Real channels alternate I and Q.")
    phase: Literal["minus", "plus"] = option("minus", "The sign in a sensor's response, exp(± j 2π d sin θ).")
    rate: Positive | None = option(None, "Samples a second, where the file does not say.")


class Recording:
    """`expected` is the geometry's number of sensors, if it has one."""

    def __init__(
        self,
        path: Path,
        layout: Layout,
        expected: int | None = None,
        real: bool = False,
        covariance: bool = False,
    ) -> None:
        self.path, self._conjugates = path, layout.phase == "plus"
        self._table = table = read_table(path, layout.variable)
        self.notes, self.rate = list(table.notes), layout.rate or table.rate
        if layout.iq and table.is_complex:
            raise InputError(f"{path} holds complex numbers already. Leave --iq out.")
        wants_pairs = layout.iq or not (table.is_complex or real or covariance)
        self._axis = self._orient(layout, expected, wants_pairs, covariance)
        lanes, self.length = table.shape[self._axis], table.shape[1 - self._axis]
        self._pairs = table.pairs if self._axis == 1 else None
        if wants_pairs and not self._pairs:
            self._pairs = self._alternate(lanes, layout.iq or (expected is not None and lanes == 2 * expected))
        self.is_complex = table.is_complex or self._pairs is not None
        self.available = lanes // 2 if self._pairs else lanes
        self.channels = parse_channels(layout.channels, self.available)
        if not 2 <= len(self.channels) <= MAX_CHANNELS:
            raise InputError(
                f"{path} gives {len(self.channels)} channel(s), and 2 to {MAX_CHANNELS} are needed. "
                "Check --channels and --sensors."
            )
        if expected not in (None, self.available, len(self.channels)):
            raise self._mismatch(expected)

    def read(self, start: int, stop: int) -> Complex:
        """The chosen channels' samples, a channel a row, as they are in the file."""
        times, every = slice(start, stop), slice(None)
        raw = self._table.read(times, every).T if self._axis else self._table.read(every, times)
        if self._pairs:
            raw = raw[self._pairs[0]].real + 1j * raw[self._pairs[1]].real
        samples = np.ascontiguousarray(raw[self.channels], dtype=complex)
        if not np.abs(samples).max() < LARGEST_SAMPLE:
            time, row = np.argwhere(~(np.abs(samples.T) < LARGEST_SAMPLE))[0]
            value = samples[row, time]
            kind = "infinite" if np.isinf(value) else "NaN" if np.isnan(value) else "too large to square"
            raise InputError(
                f"{self.path}: sample {start + time + 1} of channel {self.channels[row] + 1} is {kind} "
                "(both counted from 1). Mend or remove it, or leave the channel out with --channels."
            )
        return samples

    def with_minus_phase(self, values: Complex) -> Complex:
        """Snapshots or covariances in the convention that the methods use."""
        return values.conj() if self._conjugates else values

    def _mismatch(self, expected: int | None) -> InputError:
        return InputError(
            f"{self.path} is {describe_shape(self._table.shape)}, but the geometry has {expected} sensors. "
            "Give one position a channel, or choose channels with --channels."
        )

    def _orient(self, layout: Layout, expected: int | None, paired: bool, covariance: bool) -> int:
        table = self._table
        rows, columns = table.shape
        if covariance:
            across = int(bool(table.pairs) or (layout.iq and columns > rows))
            if table.shape[across] != table.shape[1 - across] * (2 if table.pairs or layout.iq else 1):
                raise InputError(f"{self.path} is {rows} × {columns}, but a covariance is square. Drop --covariance.")
            self.transposed = bool(across)
            return across
        if layout.sensors:
            return int(layout.sensors == "columns")
        if table.sensor_axis is not None or table.pairs:
            return 1 if table.sensor_axis is None else table.sensor_axis
        axis, reason = _guess_axis(table, expected, paired, layout.channels is not None)
        if axis is None and reason == "mismatch":
            raise self._mismatch(expected)
        if axis is None:
            raise InputError(
                f"{self.path} is {rows} × {columns}: are the sensors its rows or its columns? Say --sensors rows "
                f"or --sensors columns{', or --covariance if it is one' if rows == columns else ''}."
            )
        self.notes.append(f"Took the {table.shape[axis]} {('rows', 'columns')[axis]} for sensors, {reason}.")
        return axis

    def _alternate(self, lanes: int, sure: bool) -> tuple[list[int], list[int]]:
        if not sure:
            raise InputError(
                f"{self.path} holds real numbers, which have no phase. For sound give --band LO HI; "
                "if the channels alternate I and Q, give --iq."
            )
        if lanes % 2:
            raise InputError(f"{self.path} has {lanes} channels, which cannot be pairs of I and Q. Leave --iq out.")
        self.notes.append(f"Took the {lanes} real channels for alternating I and Q.")
        return list(range(0, lanes, 2)), list(range(1, lanes, 2))


def _guess_axis(table: Table, expected: int | None, paired: bool, chosen: bool) -> tuple[int | None, str]:
    rows, columns = table.shape
    if expected is not None:
        sizes = (expected, 2 * expected) if paired else (expected,)
        fitting = [axis for axis in (0, 1) if table.shape[axis] in sizes]
        if len(fitting) == 1:
            return fitting[0], "to match the geometry"
        if fitting or not chosen:
            return None, "" if fitting else "mismatch"
    if min(rows, columns) == 1:
        return int(rows == 1), "as one snapshot"
    if max(rows, columns) >= CLEARLY_LONGER * min(rows, columns):
        return int(columns < rows), "as the shorter side (--sensors overrides this)"
    return None, ""


def parse_channels(text: str | None, available: int) -> list[int]:
    """Indices from 0, in the order given."""
    if text is None:
        return list(range(available))
    chosen: list[int] = []
    for part in re.split(r"[,;\s]+", re.sub(r"\s*([-:])\s*", r"\1", text.translate(PLAIN_SIGNS).strip(" []"))):
        match = re.fullmatch(r"(\d{1,9})(?:[-:](\d{1,9}))?", part)
        if not match:
            raise InputError(f"`{text}` is not a list of channels. Write it as 1-8 or 1,2,5-7.")
        first, last = int(match[1]), int(match[2] or match[1])
        if min(first, last) < 1 or max(first, last) > available:
            raise InputError(f"there is no channel {part}: the file has channels 1 to {available}. Choose among them.")
        chosen += range(first - 1, last) if first <= last else range(first - 1, last - 2, -1)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"`{text}` names a channel twice. Name each once.")
    return chosen


def format_channels(channels: Sequence[int]) -> str:
    runs: list[list[int]] = []
    for channel in channels:
        if runs and channel == runs[-1][-1] + 1:
            runs[-1].append(channel)
        else:
            runs.append([channel])
    return ",".join(f"{run[0] + 1}-{run[-1] + 1}" if len(run) > 1 else str(run[0] + 1) for run in runs)
