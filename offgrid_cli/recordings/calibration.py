"""A calibration: the complex gain of each channel, by which its samples are divided."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import DEGREE_WORDS, RADIAN_WORDS, SENSOR_WORDS, Heading, numbers_in
from offgrid_cli.recordings.columns import Columns, is_a_permutation, read_columns
from offgrid_cli.recordings.formats.dialects import Dialect
from offgrid_cli.recordings.iq import IN_PHASE_WORDS, QUADRATURE_WORDS, find_iq_columns
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Complex, Real

CORRECTION_WORDS = {"offset", "offsets", "cal", "error"}
# Columns with these words hold something that the user must first convert to a gain or a phase.
UNSUPPORTED_WORDS = {"delay", "tau", "samples", "ns", "us", "ms", "mrad", "cycles", "attenuation", "loss"}


def is_a_list(text: str) -> bool:
    """Return whether the value of --calibration is a list of numbers, such as `0,35,-20`, and not a file's name."""
    return None not in _parse_list(text)


def read_calibration(text: str, folder: Path, channels: Sequence[int], available: int) -> Complex:
    """Read a calibration, and return the complex gain of each chosen channel.

    `channels` are the chosen channels' indices, from 0, and `available` is the number of channels in the recording.
    `text` is a list such as `0,35,-20`, or the path of a file relative to `folder`. Either holds complex gains or
    phases in degrees. A file may also have columns with headings such as `gain` and `phase_deg`.

    Rows that have numbers are matched to the channels by number. Otherwise there must be a value for each available
    channel, or for each chosen one.
    """
    if is_a_list(text):
        gains = _gains_from_list(text)
        row_numbers = None
    else:
        columns = read_columns(folder / Path(text).expanduser(), _is_gain_or_phase)
        columns = _with_a_row_per_channel(columns)
        gains = _gains_from_columns(columns, text)
        row_numbers = columns.numbers

    if row_numbers is not None:
        gains = gains[_rows_for_channels(channels, row_numbers, available, text)]
    elif len(gains) == available:
        gains = gains[list(channels)]
    elif len(gains) != len(channels):
        raise InputError(
            f"the calibration has {len(gains)} values for {available} channels. Give one for each channel."
        )
    if not np.isfinite(gains).all() or (gains == 0).any():
        raise InputError(f"{text}: a channel's gain is zero, NaN or infinite. Leave that channel out with --channels.")
    return gains


def _parse_list(text: str) -> list[complex | None]:
    """Return the numbers of a typed list such as `[1, 0.5+2j]`, with None for each item that is not a number."""
    items = re.split(r"[,;\s]+", text.translate(PLAIN_SIGNS).strip(" []"))
    dialect = Dialect(",", decimal_comma=False)
    return [dialect.parse_number(item) for item in items]


def _gains_from_list(text: str) -> Complex:
    """Return the complex gains that a typed list stands for.

    A list with an i or a j, such as `1,0.9+0.1j`, holds the gains. Any other, such as `0,35`, holds phases in degrees.
    """
    values = np.array(_parse_list(text), dtype=complex)
    if re.search("[ij]", text):
        return values
    return _gains_from_phases(values.real, Heading(""), text)


def _rows_for_channels(channels: Sequence[int], row_numbers: list[int], available: int, source: str) -> list[int]:
    """Return, for each chosen channel, the index of the calibration's row that carries that channel's number.

    `channels` count from 0, among `available` channels. `row_numbers` count from 1, unless one of them is 0. Rising
    numbers that do not match the channels, such as 101, 102, 103, may be serial numbers. The rows are then used in
    order with a warning, if there is one for each available or each chosen channel. `source` is for messages.
    """
    if len(set(row_numbers)) < len(row_numbers):
        raise InputError(f"{source} has two rows for one channel. Keep only one of them.")
    first_number = 0 if 0 in row_numbers else 1
    row_of_channel = {number - first_number: row for row, number in enumerate(row_numbers)}
    missing = [channel for channel in channels if channel not in row_of_channel]
    if not missing:
        return [row_of_channel[channel] for channel in channels]

    may_be_serial_numbers = row_numbers == sorted(row_numbers) and len(row_numbers) in (available, len(channels))
    if not may_be_serial_numbers:
        raise InputError(f"{source} has no row for channel {missing[0] + first_number}. Give one for each channel.")
    warn(f"{source}: the rows' numbers are not those of the channels. The rows are taken as they stand.")
    if len(row_numbers) == available:
        return list(channels)
    return list(range(len(channels)))


def _is_phase(heading: Heading) -> bool:
    """Return whether a column's heading in a calibration names a phase.

    It does if it has a word such as `phase` or `angle`. It also does if each of its words is a unit of angle or a word
    for a correction, as in `offset (deg)`.
    """
    if heading.has_prefix("phase", "angle", "phi", "φ", "ϕ"):
        return True
    return bool(heading.words) and set(heading.words) <= DEGREE_WORDS | RADIAN_WORDS | CORRECTION_WORDS


def _is_magnitude(heading: Heading) -> bool:
    """Return whether a heading names the magnitude of a gain. `gain` and `amplitude` do, but `gain angle` does not."""
    return heading.has_prefix("gain", "amp", "mag", "abs", "db") and not heading.has_prefix("phase", "angle")


def _is_gain_or_phase(heading: Heading) -> bool:
    """Return whether a heading names a part of a complex gain: its phase, magnitude, real part or imaginary part."""
    return _is_phase(heading) or _is_magnitude(heading) or heading.has(IN_PHASE_WORDS | QUADRATURE_WORDS)


def _with_a_row_per_channel(columns: Columns) -> Columns:
    """Return a calibration's table with a row for each channel and a heading, perhaps empty, for each column.

    A table of one row becomes one column. If the first of several columns holds 0, 1, 2, … or 1, 2, 3, … in any order,
    and is not headed as a gain or a phase, it is taken out and gives the channels' numbers.
    """
    values = columns.values
    if len(values) == 1:
        return _single_row_as_column(columns)
    headings = columns.headings
    if not headings:
        headings = [Heading("") for _ in range(values.shape[1])]
    first_column = values[:, 0].real
    may_number_rows = len(headings) > 1 and columns.numbers is None and not _is_gain_or_phase(headings[0])
    if may_number_rows and is_a_permutation(first_column.tolist()):
        return Columns(values[:, 1:], headings[1:], columns.is_complex, first_column.astype(int).tolist())
    return Columns(values, headings, columns.is_complex, columns.numbers)


def _single_row_as_column(columns: Columns) -> Columns:
    """Turn a calibration of one row, with a value for each channel, into one column.

    The headings `phase1,phase2` give a column headed `phase`, whose rows have the channel numbers 1 and 2. Under
    headings such as `re1,im1,re2,im2`, each pair of values is first joined into one complex gain.
    """
    values = columns.values
    headings = columns.headings
    iq_columns = find_iq_columns(headings)
    if iq_columns is not None:
        values = values[:, iq_columns.in_phase] + 1j * values[:, iq_columns.quadrature]
        headings = [headings[index] for index in iq_columns.in_phase]
    shared_words = headings[0].words if headings else []
    numbers = numbers_in(headings)
    return Columns(values.T, [Heading(" ".join(shared_words))], np.iscomplexobj(values), numbers or None)


def _gains_from_columns(columns: Columns, source: str) -> Complex:
    """Return the complex gain that each row of a calibration's table stands for. `source` names the table in messages.

    The table may have two columns of real and imaginary parts, one column of complex gains, one column of phases, or a
    column of magnitudes with or without a column of phases.
    """
    values = columns.values
    headings = columns.headings
    for heading in headings:
        if heading.has(UNSUPPORTED_WORDS):
            raise InputError(
                f"{source}: `{heading.text}` is not a gain or a phase. Convert it to `gain_db` or `phase_deg`."
            )

    iq_columns = find_iq_columns(headings)
    if len(headings) == 2 and iq_columns is not None:
        return np.asarray(values[:, iq_columns.in_phase[0]] + 1j * values[:, iq_columns.quadrature[0]])
    if len(headings) == 1 and columns.is_complex:
        return np.asarray(values[:, 0], dtype=complex)
    if len(headings) == 1 and not _is_magnitude(headings[0]):
        heading = headings[0]
        if heading.words and not _is_phase(heading) and not heading.has(SENSOR_WORDS):
            warn(f"{source}: `{heading.text}` is read as phases in degrees. Head it `phase_deg`, or else `gain`.")
        return _gains_from_phases(values[:, 0], heading, source)
    return _gains_from_magnitude_and_phase(columns, source)


def _gains_from_magnitude_and_phase(columns: Columns, source: str) -> Complex:
    """Return the complex gains of a table that has a column of magnitudes, or one of phases, or one of each.

    Any other column is left out with a warning. `source` names the table in messages.
    """
    headings = columns.headings
    phase_columns = [index for index, heading in enumerate(headings) if _is_phase(heading)]
    magnitude_columns = [
        index for index, heading in enumerate(headings) if _is_magnitude(heading) and not _is_phase(heading)
    ]
    has_neither = not phase_columns and not magnitude_columns
    if columns.is_complex or has_neither or len(phase_columns) > 1 or len(magnitude_columns) > 1:
        raise InputError(
            f"{source} has {len(headings)} numbers for each channel. Give one complex gain or one phase in degrees, "
            "or head the columns `gain` and `phase_deg`, or `re` and `im`."
        )
    gains = np.ones(len(columns.values), complex)
    for index, heading in enumerate(headings):
        if index in phase_columns:
            gains *= _gains_from_phases(columns.values[:, index], heading, source)
        elif index in magnitude_columns:
            gains *= _gains_from_magnitudes(columns.values[:, index], heading, source)
        else:
            warn(f"{source}: the column `{heading.text}` is neither a gain nor a phase, and is left out.")
    return gains


def _gains_from_magnitudes(magnitudes: Real, heading: Heading, source: str) -> Real:
    """Return a calibration's column of magnitudes as amplitude factors. If `heading` says dB, they are converted.

    `source` names the calibration in messages.
    """
    if "db" in heading.key:
        return 10 ** (magnitudes / 20)
    if (magnitudes < 0).any():
        warn(f"{source}: a negative `{heading.text}` turns its channel by 180°. For decibels, head it `gain_db`.")
    return magnitudes


def _gains_from_phases(phases: Real, heading: Heading, source: str) -> Complex:
    """Return exp(j phase) for a calibration's column of phases, which are in degrees unless `heading` says radians.

    If no unit is stated and no value exceeds 2π, a warning says that they may be radians. `source` is for that warning.
    """
    if heading.has(RADIAN_WORDS):
        return np.asarray(np.exp(1j * phases))
    if not heading.has(DEGREE_WORDS) and 0 < np.abs(phases).max() <= 2 * np.pi:
        warn(
            f"{source}: the values are read as phases in degrees, though all are below 2π. If they are radians or "
            "gains, head the column `phase_rad` or `gain`."
        )
    return np.asarray(np.exp(1j * np.radians(phases)))
