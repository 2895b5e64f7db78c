"""Sensor positions, typed on the command line or kept in a file."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.recordings.formats import read_table
from offgrid_cli.recordings.table import counts_up, damaged
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Real

AXES = (
    {"x", "east", "easting", "lon", "long", "longitude", "lng", "х"},
    {"y", "north", "northing", "lat", "latitude", "у"},
    {"z", "up", "height", "alt", "altitude", "elev", "elevation"},
)
UNITS = {"m": (1.0, "metres"), "mm": (1e-3, "millimetres"), "cm": (1e-2, "centimetres"), "km": (1e3, "kilometres"),
         "in": (0.0254, "inches"), "ft": (0.3048, "feet")}  # fmt: skip
EARTH_RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3  # WGS 84


class Positions(NamedTuple):
    values: Real
    """M numbers, or M rows of two or three."""
    in_metres: bool = False
    """Whether the file says so, or has been converted to them."""
    notes: tuple[str, ...] = ()


def parse_positions(text: str, folder: Path = Path()) -> Positions:
    """`0,0.5,1.5` on a line, `x,y;x,y;…` or `x,y,z;…`, or a file."""
    rows = [row.replace(",", " ").split() for row in text.translate(PLAIN_SIGNS).strip(" []").split(";")]
    path = folder / Path(text).expanduser()
    try:
        found = Positions(_a_sensor_a_row(np.array([row for row in rows if row], dtype=float), text))
    except InputError:
        raise
    except ValueError:
        if not path.is_file():
            raise InputError(
                f"`{text}` is neither a file nor a list of positions. Write 0,0.5,1.5 for a line, "
                "or '0,0;0.5,0;0,0.5' for a plane."
            ) from None
        found = _read_xml(path) if path.suffix.lower() == ".xml" else _read(path)
    if not np.isfinite(found.values).all():
        raise InputError(f"{text}: a position is NaN or infinite. Give each sensor a number.")
    return found


def _a_sensor_a_row(values: Real, source: object) -> Real:
    if values.ndim < 2 or 1 in values.shape:
        return values.ravel()
    if values.ndim > 2 or min(values.shape) > 3:
        raise InputError(f"{source} has {values.shape[-1]} numbers a sensor. Give one for a line, or x and y, and z.")
    return values if values.shape[1] <= min(len(values), 3) else values.T


def _read_xml(path: Path) -> Positions:
    """As acoular writes it: <pos x="" y="" z=""/> for each microphone, in metres."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        places = [element.attrib for element in ElementTree.parse(path).iter() if element.tag == "pos"]
        values = [[float(place.get(axis, "0" * (axis == "z")).replace(",", ".")) for axis in "xyz"] for place in places]
    except (ElementTree.ParseError, DefusedXmlException, ValueError) as error:
        raise damaged(path, error) from None
    if not values:
        raise InputError(f'{path} has no positions. Give each sensor a line such as <pos x="0.1" y="0" z="0"/>.')
    return Positions(np.array(values), in_metres=True)


def _read(path: Path) -> Positions:
    table = read_table(path, may_be_numbered=False)
    if table.is_complex:
        raise InputError(f"{path} holds complex numbers. Give one real number a sensor, or x and y.")
    values = table.whole().real.astype(float)
    for names, columns in ((table.names, values), (table.row_names, values.T)):
        axes = [_axis_of(name) for name in names]
        named = [axis for axis in axes if axis is not None]
        if named and len(set(named)) == len(named) and len(names) == columns.shape[1] and len(columns) > 1:
            return _by_header(path, [names[axes.index(axis)] for axis in sorted(named)], sorted(named), columns, axes)
    notes = [*table.notes]
    if values.ndim == 2 and min(values.shape) > 1 and len(values) > 2 and counts_up(values[:, 0]):
        if table.names or values.shape[1] == 4 < len(values) + 1 or (values.shape[1] == 3 and np.ptp(values[:, 2])):
            values = values[:, 1:]
            notes.append(f"Skipped the first column of {path.name}, which numbers the sensors.")
        elif values.shape[1] <= 3:
            warn(f"{path}: the first column counts up, and is taken for x. If it numbers the sensors, head it `id`.")
    turned = _a_sensor_a_row(values, path)
    if turned.ndim == 2:
        lines = "column" if turned is values else "row"
        notes.append(f"Took the first {lines} of {path.name} for x, and the second for y.")
    return _converted(path, turned, table.names, notes)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name)


def _axis_of(name: str) -> int | None:
    """`x`, `x_mm`, `pos x (m)`, `xpos`."""
    words = [re.sub("^pos|pos$|coord$", "", word) for word in _words(name)]
    for axis, known in enumerate(AXES):
        if set(words) & known:
            return axis
    return None


def _by_header(path: Path, names: list[str], order: list[int], values: Real, axes: list[int | None]) -> Positions:
    if len(order) == 1:
        others = [column for column, axis in enumerate(axes) if axis is None and not counts_up(values[:, column])]
        if others:
            warn(f"{path}: only `{names[0]}` is named as a coordinate, so the sensors are taken to lie on a line.")
        return _converted(path, values[:, axes.index(order[0])], names, [])
    placed = np.zeros((len(values), max(order) + 1))
    for axis in order:
        placed[:, axis] = values[:, axes.index(axis)]
    notes = ["Took " + ", ".join(f"`{name}` for {'xyz'[axis]}" for name, axis in zip(names, order, strict=True)) + "."]
    if not any(word.startswith(("lat", "lon", "lng")) for name in names for word in _words(name)):
        return _converted(path, placed, names, notes * any(name[0] not in "xyz" for name in names))
    latitude = np.radians(placed[:, 1].mean())
    across = EARTH_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    along = across**3 * (1 - ECCENTRICITY_SQUARED) / EARTH_RADIUS**2
    placed[:, :2] = np.radians((placed[:, :2] - placed[0, :2] + 180) % 360 - 180) * [across * np.cos(latitude), along]
    return Positions(placed, True, ("Converted longitude and latitude to metres: x is east and y is north.",))


def _converted(path: Path, values: Real, names: list[str], notes: list[str]) -> Positions:
    stated = {
        unit
        for name in names
        for word in _words(name)
        for unit, (_, long) in UNITS.items()
        if word in (unit, long, long[:-1], long.replace("tres", "ters"))
    }
    if len(stated) > 1:
        raise InputError(f"{path} mixes the units {' and '.join(sorted(stated))}. Give every coordinate in one.")
    if not stated:
        return Positions(values, False, tuple(notes))
    factor, unit = UNITS[stated.pop()]
    return Positions(
        values * factor, True, (*notes, *[f"Converted {path.name} from {unit} to metres."] * (factor != 1))
    )


def flattened(positions: Real, mend: str) -> Real:
    """Without heights, which a wave along the plane does not feel."""
    if positions.ndim < 2 or positions.shape[1] != 3:
        return positions
    flat, height = positions[:, :2], float(np.ptp(positions[:, 2]))
    if len(np.unique(flat, axis=0)) < len(flat):
        raise InputError(f"two sensors differ only in height. {mend}, to search in space.")
    if height > 0.1 * float(np.ptp(flat, axis=0).max()):
        warn(f"the sensors' heights are left out, which holds only for sources level with them. {mend}.")
    return flat
