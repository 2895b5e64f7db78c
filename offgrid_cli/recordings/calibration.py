"""Each channel's own complex gain."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import SENSOR_WORDS, Heading
from offgrid_cli.recordings.columns import Columns, is_a_permutation, read_columns
from offgrid_cli.recordings.formats.dialects import Dialect
from offgrid_cli.recordings.formats.text_layout import named_pairs
from offgrid_cli.recordings.variables import IN_PHASE, QUADRATURE
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Complex, Real

DEGREES, RADIANS = {"deg", "degree", "degrees", "grad"}, {"rad", "rads", "radian", "radians"}
NEEDS_CONVERTING = {"delay", "tau", "samples", "ns", "us", "ms", "mrad", "cycles", "attenuation", "loss"}


def is_a_list(text: str) -> bool:
    return None not in _listed(text)


def read_calibration(text: str, folder: Path, channels: Sequence[int], available: int) -> Complex:
    """The complex gain of each of the chosen `channels`, which count from 0.

    `text` is a list or a file: complex gains; phases in degrees; or columns that a header names as gain and phase.
    """
    numbers = None
    if is_a_list(text):
        values = np.array(_listed(text), dtype=complex)
        gains = values if re.search("[ij]", text) else _from_phases(values.real, Heading(""), text)
    else:
        columns = _a_row_a_channel(read_columns(folder / Path(text).expanduser(), _is_a_quantity))
        gains, numbers = _from_columns(columns, text), columns.numbers
    if numbers is not None:
        gains = gains[_rows_of(channels, numbers, available, text)]
    elif len(gains) == available:
        gains = gains[list(channels)]
    elif len(gains) != len(channels):
        raise InputError(f"the calibration has {len(gains)} values for {available} channels. Give one each.")
    if not (np.isfinite(gains) & (gains != 0)).all():
        raise InputError(f"{text}: a channel's gain is zero, NaN or infinite. Leave that channel out with --channels.")
    return gains


def _rows_of(channels: Sequence[int], numbers: list[int], available: int, source: str) -> list[int]:
    """For each channel, the row that has its number. The numbers count from 1, unless one is 0."""
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{source} has two rows for one channel. Keep one each.")
    rows = {number - min(1, *numbers): row for row, number in enumerate(numbers)}
    if all(channel in rows for channel in channels):
        return [rows[channel] for channel in channels]
    if numbers == sorted(numbers) and len(numbers) in (available, len(channels)):  # serial numbers, perhaps
        warn(f"{source}: the rows' numbers are not those of the channels. The rows are taken as they stand.")
        return list(channels) if len(numbers) == available else list(range(len(channels)))
    lacking = next(channel for channel in channels if channel not in rows)
    raise InputError(f"{source} has no row for channel {lacking + min(1, *numbers)}. Give one for each channel.")


def _listed(text: str) -> list[complex | None]:
    return [Dialect(",", False).number(cell) for cell in re.split(r"[,;\s]+", text.translate(PLAIN_SIGNS).strip(" []"))]


def _is_a_phase(heading: Heading) -> bool:
    if heading.has_prefix("phase", "angle", "phi", "φ", "ϕ"):
        return True
    return bool(heading.words) and set(heading.words) <= DEGREES | RADIANS | {"offset", "offsets", "cal", "error"}


def _is_a_magnitude(heading: Heading) -> bool:
    return heading.has_prefix("gain", "amp", "mag", "abs", "db") and not heading.has_prefix("phase", "angle")


def _is_a_quantity(heading: Heading) -> bool:
    return _is_a_phase(heading) or _is_a_magnitude(heading) or heading.has(IN_PHASE | QUADRATURE)


def _a_row_a_channel(columns: Columns) -> Columns:
    """With a heading for each column, and without a first column that only numbers the rows."""
    values, headings, numbers = columns.values, columns.headings, columns.numbers
    if len(values) == 1:
        if pairs := named_pairs(headings):
            real, imaginary = pairs
            values, headings = values[:, real] + 1j * values[:, imaginary], [headings[place] for place in real]
        numbers = [heading.number for heading in headings if heading.number is not None] or None
        shared = Heading(" ".join(headings[0].words) if headings else "")
        return Columns(values.T, [shared], np.iscomplexobj(values), numbers)
    headings = headings or [Heading("")] * values.shape[1]
    first = values[:, 0].real
    if len(headings) > 1 and numbers is None and is_a_permutation(first.tolist()) and not _is_a_quantity(headings[0]):
        return Columns(values[:, 1:], headings[1:], columns.is_complex, first.astype(int).tolist())
    return Columns(values, headings, columns.is_complex, numbers)


def _from_columns(columns: Columns, source: str) -> Complex:
    values, headings = columns.values, columns.headings
    for heading in headings:
        if heading.has(NEEDS_CONVERTING):
            raise InputError(f"{source}: `{heading.text}` is no gain or phase. Convert it to `gain_db` or `phase_deg`.")
    if len(headings) == 2 and (pairs := named_pairs(headings)):
        return np.asarray(values[:, pairs[0][0]] + 1j * values[:, pairs[1][0]])
    if len(headings) == 1 and columns.is_complex:
        return np.asarray(values[:, 0], dtype=complex)
    if len(headings) == 1 and not _is_a_magnitude(headings[0]):
        if headings[0].words and not (_is_a_phase(headings[0]) or headings[0].has(SENSOR_WORDS)):
            warn(f"{source}: `{headings[0].text}` is read as phases in degrees. Head it `phase_deg`, or else `gain`.")
        return _from_phases(values[:, 0], headings[0], source)

    phases = [place for place, heading in enumerate(headings) if _is_a_phase(heading)]
    magnitudes = [place for place, heading in enumerate(headings) if _is_a_magnitude(heading) and place not in phases]
    if columns.is_complex or len(phases) > 1 or len(magnitudes) > 1 or not phases + magnitudes:
        raise InputError(
            f"{source} has {len(headings)} numbers for each channel. Give one complex gain or one phase in degrees, "
            "or head the columns `gain` and `phase_deg`, or `re` and `im`."
        )
    gains = np.ones(len(values), complex)
    for place, heading in enumerate(headings):
        if place in phases:
            gains *= _from_phases(values[:, place], heading, source)
        elif place in magnitudes:
            gains *= _from_magnitudes(values[:, place], heading, source)
        else:
            warn(f"{source}: the column `{heading.text}` is neither a gain nor a phase, and is left out.")
    return gains


def _from_magnitudes(values: Real, heading: Heading, source: str) -> Real:
    if "db" in heading.key:
        return 10 ** (values / 20)
    if (values < 0).any():
        warn(f"{source}: a negative `{heading.text}` turns its channel by 180°. For decibels, head it `gain_db`.")
    return values


def _from_phases(values: Real, heading: Heading, source: str) -> Complex:
    if heading.has(RADIANS):
        return np.asarray(np.exp(1j * values))
    if not heading.has(DEGREES) and 0 < np.abs(values).max() <= 2 * np.pi:
        warn(
            f"{source}: the values are read as phases in degrees, though all are below 2π. If they are radians or "
            "gains, head the column `phase_rad` or `gain`."
        )
    return np.asarray(np.exp(1j * np.radians(values)))
