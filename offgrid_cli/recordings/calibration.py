"""Each channel's own complex gain."""

import re
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.formats import read_table
from offgrid_cli.recordings.formats.delimited import Dialect
from offgrid_cli.recordings.table import Table, counts_up
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Complex, Real

PHASE, GAIN = re.compile(r"phase|angle|offset|deg|rad|°|φ|phi"), re.compile(r"gain|amp|mag|abs|db")


def is_a_list(text: str) -> bool:
    return None not in _listed(text)


def read_calibration(text: str, folder: Path) -> Complex:
    """From a list or a file: complex gains; phases in degrees; or columns that a header names as gain and phase."""
    if is_a_list(text):
        values = np.array(_listed(text), dtype=complex)
        gains = values if re.search("[ij]", text) else _from_phases(values.real, "", text)
    else:
        gains = _from_table(read_table(folder / Path(text).expanduser(), may_be_numbered=False), text)
    if not (np.isfinite(gains) & (gains != 0)).all():
        raise InputError(f"{text}: a channel's gain is zero, NaN or infinite. Leave that channel out with --channels.")
    return gains


def _listed(text: str) -> list[complex | None]:
    return [Dialect(",", False).number(cell) for cell in re.split(r"[,;\s]+", text.translate(PLAIN_SIGNS).strip(" []"))]


def _from_table(table: Table, source: str) -> Complex:
    values = table.whole()
    if values.ndim > 2:
        raise InputError(f"{source} has more than two axes. Give one gain or phase for each channel.")
    if table.pairs:
        return np.asarray(values[:, table.pairs[0]].real + 1j * values[:, table.pairs[1]].real).ravel()
    columns = list(zip(table.names or [""] * values.shape[1], values.T, strict=True))
    if len(values) == 1:
        columns = [(" ".join(table.row_names), values[0])]
    elif (
        table.row_names and not table.names and all(PHASE.search(name) or GAIN.search(name) for name in table.row_names)
    ):
        columns = list(zip(table.row_names, values, strict=True))
    if (
        len(columns) > 1
        and counts_up(columns[0][1])
        and not (PHASE.search(columns[0][0]) or GAIN.search(columns[0][0]))
    ):
        del columns[0]
    if len(columns) == 1 and table.is_complex:
        return np.asarray(columns[0][1], dtype=complex)
    sizes = [(name, column.real) for name, column in columns if GAIN.search(name) and not PHASE.search(name)]
    is_lone = len(columns) == 1 and not sizes
    phases = [(name, column.real) for name, column in columns if PHASE.search(name) or is_lone]
    if table.is_complex or len(phases) > 1 or len(sizes) > 1 or not phases + sizes:
        raise InputError(
            f"{source} has {len(columns)} numbers for each channel. Give one complex gain or one phase in degrees, "
            "or head the columns `gain` and `phase_deg`, or `re` and `im`."
        )
    gains = np.ones(len(columns[0][1]), complex)
    for name, column in phases:
        gains = gains * _from_phases(column, name, source)
    for name, column in sizes:
        gains = gains * (10 ** (column / 20) if "db" in name else column)
    return gains


def _from_phases(values: Real, name: str, source: str) -> Complex:
    if "rad" not in name and not re.search("deg|°", name) and 0 < np.abs(values).max() <= 2 * np.pi:
        warn(
            f"{source}: read as phases in degrees, though all are below 2π. Head a column `radians` or `gain` if it is."
        )
    return np.exp(1j * (values if "rad" in name else np.radians(values)))
