"""One file or several as channels against time: which channels count, and whether they are sound."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.axes import Lanes, mismatch, sensor_axis, with_iq_axis_joined
from offgrid_cli.recordings.calibration import read_calibration
from offgrid_cli.recordings.formats import read_tables
from offgrid_cli.recordings.layout import MAX_CHANNELS, Layout
from offgrid_cli.recordings.table import Table, describe_shape
from offgrid_cli.recordings.variables import natural
from offgrid_cli.recordings.waves import same_carrier
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Complex

LARGEST_SAMPLE = 1e70  # its fourth power must not overflow
SEVERAL_FILES = "If each channel has a file of its own, name them all"


class Recording:
    """`expected` is the geometry's number of sensors, if it has one. `folder` is where a calibration is sought."""

    def __init__(
        self, paths: Path | Sequence[Path], layout: Layout, expected: int | None = None, covariance: bool = False,
        folder: Path = Path(),
    ) -> None:  # fmt: skip
        self.paths = [paths] if isinstance(paths, Path) else list(paths)
        self.path, self.layout, self.notes = self.paths[0], layout, list[str]()
        self._may_lack_snapshots = layout.band is None and not covariance  # An STFT needs every sample.
        _check_order(self.paths)
        says_iq = layout.iq or layout.iq_layout is not None
        tables = [(path, table) for path in self.paths for table in read_tables(path, layout)]
        if says_iq and any(table.is_complex for _, table in tables):
            raise InputError(f"{self.path} holds complex numbers already. Leave --iq out.")
        self._lanes = [self._orient(*one, says_iq, expected, covariance, len(tables) > 1) for one in tables]
        self._check_parts()
        first, lanes = self._lanes[0], sum(part.count for part in self._lanes)
        self.length = min(part.length for part in self._lanes)
        self.rate, self.carrier = layout.rate or first.table.rate, first.table.carrier
        self.transposed = first.axis == 1
        self._pairs = first.table.pairs if first.axis == 1 and len(tables) == 1 else None
        self.guessed_iq = False
        """Whether real channels were taken for I and Q by their number alone, which the fit must confirm."""
        self.pairs_are_open = not (first.table.is_complex or self._pairs) and (
            says_iq or not (layout.band or covariance)
        )
        if self.pairs_are_open:
            self.guessed_iq = not says_iq
            self._pairs = self._pair_up(lanes, says_iq or (expected is not None and lanes == 2 * expected))
        self.is_complex = first.table.is_complex or self._pairs is not None
        self.available = lanes // 2 if self._pairs else lanes
        self.channels = parse_channels(layout.channels, self.available)
        self._check_channels(expected)
        self.conjugates = layout.phase == "plus"
        self.offset: Complex = np.zeros(len(self.channels), complex)
        """A constant that is taken off each channel."""
        self.gains = self._calibrate(folder)

    def read(self, start: int, stop: int, checked: bool = True) -> Complex:
        """The chosen channels' samples, a channel a row, as they are in the file.

        If `checked`, they are finite. A snapshot that is NaN on every channel is missing, as the unused subcarriers of
        channel state information are, and is left out.
        """
        parts = [part.read(start, stop) for part in self._lanes]
        raw = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if self._pairs:
            raw = raw[:, self._pairs[0]].real + 1j * raw[:, self._pairs[1]].real
        samples = np.ascontiguousarray(
            raw if self.channels == list(range(self.available)) else raw[:, self.channels], dtype=complex
        )
        flat = samples.reshape(-1).view(float)
        with np.errstate(all="ignore"):
            if not checked or flat @ flat < LARGEST_SAMPLE**2:
                return samples.T
        is_missing = np.isnan(samples).all(axis=1) & self._may_lack_snapshots
        for time, row in np.argwhere(~(np.abs(samples) < LARGEST_SAMPLE) & ~is_missing[:, None]):
            value = samples[time, row]
            kind = "infinite" if np.isinf(value) else "NaN" if np.isnan(value) else "too large to square"
            mend = "Check the type in --raw" if self.layout.raw else "Mend or remove it"
            raise InputError(
                f"{self.path}: sample {start + time + 1} of channel {self.channels[row] + 1} is {kind} "
                f"(both counted from 1). {mend}, or leave the channel out with --channels."
            )
        return np.asarray(samples[~is_missing].T)

    def conditioned(self, snapshots: Complex) -> Complex:
        """Calibrated, and with the sign of phase that the methods use. The last two axes are channel and time."""
        snapshots = snapshots / self.gains[:, None] if self.layout.calibration else snapshots
        return snapshots.conj() if self.conjugates else snapshots

    def _orient(
        self, path: Path, table: Table, says_iq: bool, expected: int | None, covariance: bool, shared: bool
    ) -> Lanes:
        layout = self.layout
        table = with_iq_axis_joined(table) if says_iq else table
        self.notes += [note for note in table.notes if note not in self.notes]
        if covariance:
            paired = bool(table.pairs) or (says_iq and not table.is_complex)
            across = int(bool(table.pairs) or (paired and table.shape[1] > table.shape[0]))
            if shared or len(table.shape) > 2 or table.shape[across] != table.shape[1 - across] * (1 + paired):
                raise InputError(
                    f"{path} is {describe_shape(table.shape)}, but a covariance is square. Drop --covariance."
                )
            return Lanes(table, across)
        for axis, lines in enumerate(table.real_lines):
            if lines and layout.channels is None and expected != table.shape[axis]:
                places = ", ".join(str(line + 1) for line in lines[:5])
                self.notes.append(
                    f"Skipped {('row', 'column')[axis]} {places} of the numbers: it is real, and the others complex."
                )
                table = table.without(axis, lines)
        if shared and min(table.shape) == 1 and table.sensor_axis is None and not table.pairs:
            return Lanes(table, int(table.shape[0] > 1))
        paired = not table.is_complex and (says_iq or not layout.band)
        axis, note = sensor_axis(path, table, layout, None if shared else expected, paired)
        if note and note not in self.notes:
            self.notes.append(note)
        return Lanes(table, axis)

    def _check_parts(self) -> None:
        first, lengths = self._lanes[0].table, [part.length for part in self._lanes]
        for table in (part.table for part in self._lanes[1:]):
            for what, same in (
                ("being real or complex", table.is_complex == first.is_complex),
                ("sample rate", table.rate == first.rate),
                ("carrier", same_carrier(table.carrier or 1, first.carrier or 1)),
            ):
                if not same:
                    raise InputError(
                        f"the channels of {self.path} and the others differ in {what}. Give those of one recording."
                    )
        if min(lengths) < max(lengths):
            warn(
                f"the channels have {min(lengths):,} to {max(lengths):,} samples, and the first {min(lengths):,} "
                "are used. That is right only if they began together."
            )
        if len(self.paths) > 1:
            self.notes.append(f"Took the {len(self.paths)} files for the channels, in the order given.")

    def _pair_up(self, lanes: int, sure: bool) -> tuple[list[int], list[int]]:
        is_sound = self._lanes[0].table.is_sound_file and (self.layout.speed or np.inf) < 1e4
        if not sure or (self.guessed_iq and is_sound):
            raise real_numbers(self.path)
        if lanes % 2:
            raise InputError(f"{self.path} has {lanes} channels, which cannot be pairs of I and Q. Leave --iq out.")
        if self.layout.iq_layout == "blocks":
            self.notes.append(f"Took the {lanes} real channels for a block of I, then a block of Q.")
            return list(range(lanes // 2)), list(range(lanes // 2, lanes))
        self.notes.append(f"Took the {lanes} real channels for alternating I and Q.")
        return list(range(0, lanes, 2)), list(range(1, lanes, 2))

    def _check_channels(self, expected: int | None) -> None:
        if not 2 <= len(self.channels) <= MAX_CHANNELS:
            mend = "Give --num-channels M" if self.layout.raw else "Check --channels and --sensors"
            raise InputError(
                f"{self.path} gives {len(self.channels)} channel(s), and 2 to {MAX_CHANNELS} are needed. "
                f"{mend}. {SEVERAL_FILES}."
            )
        if expected not in (None, self.available, len(self.channels)):
            shape = self._lanes[0].table.shape if len(self._lanes) == 1 else (self.available, self.length)
            raise mismatch(self.path, shape, expected)

    def _calibrate(self, folder: Path) -> Complex:
        if self.layout.calibration is None:
            return np.ones(len(self.channels), complex)
        return read_calibration(self.layout.calibration, folder, self.channels, self.available)


def real_numbers(path: Path) -> InputError:
    return InputError(
        f"{path} holds real numbers, which have no phase. For sound give --band LO HI; "
        "if the channels alternate I and Q, give --iq; if all I come before all Q, give --iq-layout blocks."
    )


def _check_order(paths: list[Path]) -> None:
    names = [str(path) for path in paths]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a file is named twice. Name each channel's file once.")
    if names == sorted(names) != sorted(names, key=natural):
        warn("the files are in the shell's order, with 10 before 2, and are taken as they stand. List them by channel.")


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
