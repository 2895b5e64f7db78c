"""Sensor positions, typed on the command line or kept in a file."""

from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.positions.files import read_positions_table, read_positions_xml, with_a_row_per_sensor
from offgrid_cli.recordings.positions.units import Positions
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Real

__all__ = ["Positions", "flattened", "parse_positions"]

# Heights that differ by more than this share of the array's width are warned of when they are left out. It is a
# judgement: a lower value would warn of the small unevenness that most measured arrays have.
MAX_NEGLIGIBLE_HEIGHT = 0.1


def parse_positions(text: str, folder: Path = Path()) -> Positions:
    """Return the sensor positions that a text gives, either as a list or as the path of a file relative to `folder`.

    A list is written as `0,0.5,1.5` for a line, `x,y;x,y;…` for a plane, or `x,y,z;x,y,z;…` for three dimensions.
    """
    typed_values = _parse_list(text)
    path = folder / Path(text).expanduser()
    if typed_values is not None:
        positions = Positions(with_a_row_per_sensor(typed_values, text))
    elif not path.is_file():
        raise InputError(
            f"`{text}` is neither a file nor a list of positions. Write 0,0.5,1.5 for a line, "
            "or '0,0;0.5,0;0,0.5' for a plane."
        )
    elif path.suffix.lower() == ".xml":
        positions = read_positions_xml(path)
    else:
        positions = read_positions_table(path)
    if not np.isfinite(positions.values).all():
        raise InputError(f"{text}: a position is NaN or infinite. Give each sensor a number.")
    return positions


def _parse_list(text: str) -> Real | None:
    """Return a typed matrix such as `0,0;0.5,0`, whose rows end in semicolons, or None if the text is not one."""
    row_texts = text.translate(PLAIN_SIGNS).strip(" []").split(";")
    rows = [row_text.replace(",", " ").split() for row_text in row_texts]
    try:
        return np.array([row for row in rows if row], dtype=float)
    except ValueError:
        return None


def flattened(positions: Real, fix: str) -> Real:
    """Return the x and y of M sensors' positions (M × 3), without z. Other shapes are returned as they are.

    The height z does not affect a wave that travels horizontally. Large differences in height give a warning, and two
    sensors at the same x and y give an error. `fix` is the advice in those messages, such as "Add --elevation".
    """
    if positions.ndim < 2 or positions.shape[1] != 3:
        return positions
    in_plane = positions[:, :2]
    if len(np.unique(in_plane, axis=0)) < len(in_plane):
        raise InputError(f"two sensors differ only in height. {fix}, to search in space.")
    height = float(np.ptp(positions[:, 2]))
    width = float(np.ptp(in_plane, axis=0).max())
    if height > MAX_NEGLIGIBLE_HEIGHT * width:
        warn(f"the sensors' heights are left out, which holds only for sources level with them. {fix}.")
    return in_plane
