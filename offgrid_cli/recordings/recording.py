"""A recording: one file or several, read as complex channels against time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.axes import (
    OrientedTable,
    find_sensor_axis,
    geometry_mismatch_error,
    join_iq_axis,
    not_a_covariance_error,
    orient_covariance,
)
from offgrid_cli.recordings.calibration import read_calibration
from offgrid_cli.recordings.channels import parse_channels
from offgrid_cli.recordings.formats import read_tables
from offgrid_cli.recordings.iq import IqColumns
from offgrid_cli.recordings.layout import MAX_CHANNELS, Layout
from offgrid_cli.recordings.table import Table
from offgrid_cli.recordings.variables import natural_sort_key
from offgrid_cli.recordings.waves import same_carrier
from offgrid_cli.types import Complex

LARGEST_SAMPLE = 1e70  # A sample's fourth power must not overflow, which happens at about 1e308.
MAX_SPEED_OF_SOUND = 1e4  # m/s. Sound is slower in air, water and steel, and radio waves are far faster.
MAX_INDICES_LISTED = 5  # A note names no more skipped rows or columns, so that it stays short.
SEVERAL_FILES_HINT = "If each channel has a file of its own, name them all"


class Recording:
    """The chosen channels of a recording. Making one opens and checks its files, and `read` then gives the samples.

    Parameters
    ----------
    paths
        The file, or several files whose channels follow each other.
    layout
        The user's options on how to read them.
    expected
        The number of sensors in the user's geometry, if one is given.
    covariance
        Whether the file holds a covariance matrix, and not samples.
    folder
        The folder from which a relative path to a calibration starts.
    """

    path: Path
    """The first file, by which messages name the recording."""
    notes: list[str]
    """Sentences that tell the user what was assumed or skipped."""
    length: int
    """The number of samples of each channel."""
    rate: float | None
    """The sample rate in Hz, if the user or the file states it."""
    carrier: float | None
    """The carrier frequency in Hz, if the file states it."""
    transposed: bool
    """Whether the file has a column for each channel, and not a row."""
    is_complex: bool
    """Whether the samples are I and Q, and not real sound."""
    iq_layout_is_assumed: bool
    """Whether real channels were paired as I and Q although the file does not say which belong together."""
    guessed_iq: bool
    """Whether real channels were taken for I and Q by their number alone. The caller must confirm that by the fit."""
    available: int
    """The number of channels in the files, with I and Q counted as one."""
    channels: list[int]
    """The indices of the chosen channels, counted from 0."""
    conjugates: bool
    """Whether the snapshots must be conjugated, to have the sign of phase that the methods use."""
    offset: Complex
    """For each chosen channel, a constant to take off its samples. It is zero until a DC offset is found."""
    gains: Complex
    """For each chosen channel, the complex gain to divide by. It is 1 without a calibration."""

    def __init__(
        self,
        paths: Path | Sequence[Path],
        layout: Layout,
        expected: int | None = None,
        covariance: bool = False,
        folder: Path = Path(),
    ) -> None:
        """Open a recording's files, work out its channels, and read its calibration. `read` then gives the samples.

        `layout` holds the user's options. `expected` is the number of sensors in the user's geometry, or None. With
        `covariance`, the file holds a covariance matrix. A relative path to a calibration starts from `folder`.
        """
        self.paths = [paths] if isinstance(paths, Path) else list(paths)
        self.path = self.paths[0]
        self.layout = layout
        self.notes = []
        self._sensor_count = expected
        self._holds_covariance = covariance
        self._user_says_iq = layout.iq or layout.iq_layout is not None

        _check_file_names(self.paths)
        self._parts = self._open_parts()
        _check_parts_agree(self.path, self._parts)
        if len(self.paths) > 1:
            self.notes.append(f"Took the {len(self.paths)} files for the channels, in the order given.")

        first = self._parts[0]
        self.length = min(part.length for part in self._parts)
        self.rate = first.table.rate if layout.rate is None else layout.rate
        self.carrier = first.table.carrier
        self.transposed = first.sensor_axis == 1

        self._pair_iq_channels()
        self.channels = parse_channels(layout.channels, self.available)
        self._check_channel_count()

        self.conjugates = layout.phase == "plus"
        self.offset = np.zeros(len(self.channels), complex)
        if layout.calibration is None:
            self.gains = np.ones(len(self.channels), complex)
        else:
            self.gains = read_calibration(layout.calibration, folder, self.channels, self.available)

    def read(self, start: int, stop: int) -> Complex:
        """Return the chosen channels' samples from time `start` up to `stop`, as channels × times, not calibrated.

        A snapshot that is NaN on every channel counts as missing and is left out, so the result may be shorter.
        (Channel state information marks its unused subcarriers in this way.) Any other sample that is NaN, infinite or
        too large raises an error.
        """
        samples = self.read_unchecked(start, stop).T  # times × channels
        components = samples.reshape(-1).view(float)
        with np.errstate(all="ignore"):
            energy = components @ components
        if energy < LARGEST_SAMPLE**2:  # This is false if even one sample is NaN, infinite or too large.
            return samples.T

        may_skip_snapshots = self.layout.band is None and not self._holds_covariance  # An STFT needs every sample.
        is_missing = np.zeros(len(samples), bool)
        if may_skip_snapshots:
            is_missing[:] = np.isnan(samples).all(axis=1)
        is_usable = np.abs(samples) < LARGEST_SAMPLE
        bad_samples = np.argwhere(~is_usable & ~is_missing[:, None])
        if len(bad_samples) > 0:
            time, column = bad_samples[0]
            raise self._bad_sample_error(samples[time, column], start + time, self.channels[column])
        return np.asarray(samples[~is_missing].T)

    def read_unchecked(self, start: int, stop: int) -> Complex:
        """Return the chosen channels' complex samples from time `start` up to `stop`, as channels × times.

        Unlike `read`, this does not look for samples that are NaN, infinite or too large.
        """
        pieces = [part.read(start, stop) for part in self._parts]
        samples = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)  # times × stored channels
        if self._iq_columns is not None:
            samples = samples[:, self._iq_columns.in_phase].real + 1j * samples[:, self._iq_columns.quadrature].real
        if self.channels != list(range(self.available)):  # Choosing all of them would only make a copy.
            samples = samples[:, self.channels]
        return np.ascontiguousarray(samples, dtype=complex).T

    def apply_corrections(self, snapshots: Complex) -> Complex:
        """Return snapshots divided by the calibration's gains, and conjugated if the recording needs that.

        The methods assume the response exp(−j 2π d sin θ), so data with the opposite sign are conjugated. The last two
        axes of `snapshots` are channel and time.
        """
        if self.layout.calibration:
            snapshots = snapshots / self.gains[:, None]
        return snapshots.conj() if self.conjugates else snapshots

    def _bad_sample_error(self, value: complex, time: int, channel: int) -> InputError:
        """Return the error to raise for a sample that is infinite, NaN or huge. `time` and `channel` count from 0."""
        if np.isinf(value):
            fault = "infinite"
        elif np.isnan(value):
            fault = "NaN"
        else:
            fault = "too large to square"
        fix = "Check the type in --raw" if self.layout.raw else "Correct or remove it"
        return InputError(
            f"{self.path}: sample {time + 1} of channel {channel + 1} is {fault} "
            f"(both counted from 1). {fix}, or leave the channel out with --channels."
        )

    def _open_parts(self) -> list[OrientedTable]:
        """Open the recording's parts, and return each as a table whose sensor axis is known.

        A part is a file, or a variable in a file, that holds some of the channels. A covariance must be a single part.
        What had to be assumed is added to `self.notes`.
        """
        tables = [(path, table) for path in self.paths for table in read_tables(path, self.layout)]
        if self._user_says_iq and any(table.is_complex for _, table in tables):
            raise InputError(f"{self.path} holds complex numbers already. Leave --iq out.")
        parts = []
        for path, table in tables:
            if self._user_says_iq:
                table = join_iq_axis(table)
            self._add_new_notes(table.notes)
            if not self._holds_covariance:
                table = self._without_real_rows_and_columns(table)
                parts.append(self._orient_samples(path, table, part_count=len(tables)))
            elif len(tables) == 1:
                parts.append(orient_covariance(path, table, self._user_says_iq))
            else:
                raise not_a_covariance_error(path, table)
        return parts

    def _add_new_notes(self, notes: list[str]) -> None:
        """Add notes for the user to `self.notes`, without repeats. Several files often give the same note."""
        self.notes += [note for note in notes if note not in self.notes]

    def _without_real_rows_and_columns(self, table: Table) -> Table:
        """Return a text table of complex samples without its few real rows and columns, which may hold times, say.

        Nothing is dropped if the user gave --channels. An axis is also left alone if its length equals the number of
        sensors in the user's geometry. What is dropped is noted in `self.notes`.
        """
        if self.layout.channels is not None:
            return table
        for axis, name, indices in ((0, "row", table.real_rows), (1, "column", table.real_columns)):
            if indices and table.shape[axis] != self._sensor_count:
                numbers = ", ".join(str(index + 1) for index in indices[:MAX_INDICES_LISTED])
                self.notes.append(f"Skipped {name} {numbers} of the numbers: it is real, and the others complex.")
                table = table.without(axis, indices)
        return table

    def _orient_samples(self, path: Path, table: Table, part_count: int) -> OrientedTable:
        """Find the sensor axis of a table of samples, and return the table with that axis. A guess gets a note.

        `part_count` is the number of tables (files or variables) that together make up the recording.
        """
        sensor_count = self._sensor_count
        if part_count > 1:
            sensor_count = None  # The geometry does not say how many of its sensors are in this part.
            file_names_the_axis = table.sensor_axis is not None or table.iq_columns is not None
            if min(table.shape) == 1 and not file_names_the_axis:  # Among several, a vector is one channel.
                return OrientedTable(table, sensor_axis=table.shape.index(1))
        # Real samples with a band are sound, unless the user says that they are I and Q.
        may_be_iq = not table.is_complex and (self._user_says_iq or not self.layout.band)
        axis, note = find_sensor_axis(path, table, self.layout, sensor_count, may_be_iq)
        if note is not None:
            self._add_new_notes([note])
        return OrientedTable(table, axis)

    def _pair_iq_channels(self) -> None:
        """Decide whether the stored channels are pairs of a real part (I) and an imaginary part (Q).

        A header may name the pairs. Otherwise real channels are paired if the user says so. They are also paired, as a
        guess, if they can be neither sound (which needs --band) nor a covariance. This sets `_iq_columns` (None if
        there are no pairs), `iq_layout_is_assumed`, `guessed_iq`, `is_complex`, and `available`, the number of
        channels.
        """
        first = self._parts[0]
        stored_count = sum(part.channel_count for part in self._parts)
        self._iq_columns: IqColumns | None = None
        if len(self._parts) == 1 and first.sensor_axis == 1:
            self._iq_columns = first.table.iq_columns

        looks_real = not first.table.is_complex and self._iq_columns is None
        may_stay_real = self.layout.band is not None or self._holds_covariance
        self.iq_layout_is_assumed = looks_real and (self._user_says_iq or not may_stay_real)
        self.guessed_iq = self.iq_layout_is_assumed and not self._user_says_iq
        if self.guessed_iq and not self._iq_is_plausible(stored_count):
            raise real_samples_error(self.path)
        if self.iq_layout_is_assumed:
            self._iq_columns = self._iq_columns_by_position(stored_count)

        self.is_complex = first.table.is_complex or self._iq_columns is not None
        self.available = stored_count if self._iq_columns is None else stored_count // 2

    def _iq_is_plausible(self, stored_count: int) -> bool:
        """Return whether `stored_count` real channels may be pairs of I and Q, though the user has not said so.

        There must be two channels for each sensor of the user's geometry. They are not I and Q if they come from a
        sound file and --speed is low enough to be a speed of sound.
        """
        has_speed_of_sound = self.layout.speed is not None and self.layout.speed < MAX_SPEED_OF_SOUND
        if self._parts[0].table.is_sound_file and has_speed_of_sound:
            return False
        return self._sensor_count is not None and stored_count == 2 * self._sensor_count

    def _iq_columns_by_position(self, stored_count: int) -> IqColumns:
        """Return which of `stored_count` real channels are real parts (I), and which are imaginary parts (Q).

        The order is I1 Q1 I2 Q2, or I1 I2 Q1 Q2 if --iq-layout is "blocks". A note in `self.notes` says which was used.
        """
        if stored_count % 2 == 1:
            raise InputError(
                f"{self.path} has {stored_count} channels, which cannot be pairs of I and Q. Leave --iq out."
            )
        columns = list(range(stored_count))
        if self.layout.iq_layout == "blocks":
            self.notes.append(f"Took the {stored_count} real channels for a block of I, then a block of Q.")
            half = stored_count // 2
            return IqColumns(columns[:half], columns[half:])
        self.notes.append(f"Took the {stored_count} real channels for alternating I and Q.")
        return IqColumns(columns[0::2], columns[1::2])

    def _check_channel_count(self) -> None:
        """Raise an error if too few or too many channels are chosen, or if their number does not fit the geometry.

        The geometry may have a position for each channel in the files, or only for each chosen one.
        """
        chosen_count = len(self.channels)
        if not 2 <= chosen_count <= MAX_CHANNELS:
            fix = "Give --num-channels M" if self.layout.raw else "Check --channels and --sensors"
            raise InputError(
                f"{self.path} gives {chosen_count} channel(s), and 2 to {MAX_CHANNELS} are needed. "
                f"{fix}. {SEVERAL_FILES_HINT}."
            )
        if self._sensor_count is not None and self._sensor_count not in (self.available, chosen_count):
            shape = self._parts[0].table.shape if len(self._parts) == 1 else (self.available, self.length)
            raise geometry_mismatch_error(self.path, shape, self._sensor_count)


def real_samples_error(path: Path) -> InputError:
    """Return the error to raise for real samples that the user has declared neither as sound nor as I and Q."""
    return InputError(
        f"{path} holds real numbers, which have no phase. For sound give --band LO HI; "
        "if the channels alternate I and Q, give --iq; if all I come before all Q, give --iq-layout blocks."
    )


def _check_file_names(paths: list[Path]) -> None:
    """Raise an error if a file is named twice, and warn if the files seem to be in the wrong order.

    A shell expands `ch*` alphabetically, with ch10 before ch2, which is probably not the order of the channels.
    """
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a file is named twice. Name each channel's file once.")
    names = [str(path) for path in paths]
    is_alphabetical = names == sorted(names)
    is_in_order_of_numbers = names == sorted(names, key=natural_sort_key)
    if is_alphabetical and not is_in_order_of_numbers:
        warn("the files are in the shell's order, with 10 before 2, and are taken as they stand. List them by channel.")


def _check_parts_agree(path: Path, parts: list[OrientedTable]) -> None:
    """Raise an error if several files or variables (`parts`) cannot be the channels of one recording.

    They must agree in sample rate, in carrier, and in being real or complex. Different lengths give only a warning.
    """
    for part in parts[1:]:
        difference = _describe_difference(parts[0].table, part.table)
        if difference is not None:
            raise InputError(
                f"the channels of {path} and the others differ in {difference}. Give those of one recording."
            )
    shortest = min(part.length for part in parts)
    longest = max(part.length for part in parts)
    if shortest < longest:
        warn(
            f"the channels have {shortest:,} to {longest:,} samples, and the first {shortest:,} "
            "are used. That is right only if they began together."
        )


def _describe_difference(first: Table, other: Table) -> str | None:
    """Return what two tables differ in, such as "sample rate", or None if they may belong to one recording."""
    if other.is_complex != first.is_complex:
        return "being real or complex"
    if other.rate != first.rate:
        return "sample rate"
    if other.carrier is None or first.carrier is None:
        carriers_agree = other.carrier is None and first.carrier is None
    else:
        carriers_agree = same_carrier(other.carrier, first.carrier)
    return None if carriers_agree else "carrier"
