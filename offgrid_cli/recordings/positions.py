"""Sensor positions, typed on the command line or kept in a file."""

from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.formats import read_table
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Real


def parse_positions(text: str) -> Real:
    """`0,0.5,1.5` on a line, `x,y;x,y;…` in a plane, or a file of one or two columns."""
    rows = [row.replace(",", " ").split() for row in text.translate(PLAIN_SIGNS).strip(" []").split(";")]
    try:
        values = np.array([row for row in rows if row], dtype=float)
    except ValueError:
        if not Path(text).is_file():
            raise InputError(
                f"`{text}` is neither a file nor a list of positions. Write 0,0.5,1.5 for a line, "
                "or '0,0;0.5,0;0,0.5' for a plane."
            ) from None
        values = _read(Path(text))
    if not np.isfinite(values).all():
        raise InputError(f"{text}: a position is NaN or infinite. Give each sensor a number.")
    if values.ndim < 2 or 1 in values.shape:
        return values.ravel()
    if values.shape[1] == 3 and len(values) > 2 and not np.ptp(values[:, 2]):
        return values[:, :2]
    if 2 not in values.shape:
        raise InputError(f"{text} has {values.shape[1]} numbers a sensor. Give one for a line, or x and y.")
    return values if values.shape[1] == 2 else values.T


def _read(path: Path) -> Real:
    table = read_table(path, may_be_numbered=False)
    if table.is_complex:
        raise InputError(f"{path} holds complex numbers. Give one real number a sensor, or x and y.")
    values = table.read(slice(0, table.shape[0]), slice(0, table.shape[1])).real.astype(float)
    axes = [name[:1] for name in table.names]
    return values[:, np.argsort(axes)] if sorted(axes) in (["x", "y"], ["x", "y", "z"]) else values
