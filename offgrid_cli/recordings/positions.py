"""Sensor positions, typed on the command line or kept in a file."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import Heading
from offgrid_cli.recordings.columns import Columns, is_a_permutation, read_columns
from offgrid_cli.recordings.table import damaged
from offgrid_cli.text import PLAIN_SIGNS
from offgrid_cli.types import Real

AXES = (
    {"x", "east", "easting", "lon", "long", "longitude", "lng", "х"},
    {"y", "north", "northing", "lat", "latitude", "у"},
    {"z", "up", "height", "alt", "altitude", "elev", "elevation"},
)
UNITS = {"m": (1.0, "metres"), "mm": (1e-3, "millimetres"), "cm": (1e-2, "centimetres"), "km": (1e3, "kilometres"),
         "um": (1e-6, "micrometres"), "in": (0.0254, "inches"), "ft": (0.3048, "feet")}  # fmt: skip
ANGLE_WORDS = {
    "az", "azi", "azimuth", "ang", "theta", "phi", "θ", "φ", "angle", "bearing", "deg", "degrees", "rad", "radians",
}  # fmt: skip
WAVELENGTH_WORDS = {"λ", "lambda", "wavelength", "wavelengths"}
EARTH_RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3  # WGS 84


class Positions(NamedTuple):
    values: Real
    """M numbers, or M rows of two or three."""
    in_metres: bool = False
    """Whether the file says so, or has been converted to them."""
    notes: tuple[str, ...] = ()
    in_wavelengths: bool = False
    """Whether the file says so."""

    def check_unit(self, taken_for_metres: bool, how_to_use_metres: str) -> None:
        """Warn if the file states one unit, and the positions are taken in the other."""
        if self.in_metres and not taken_for_metres:
            warn(f"the positions are in metres by their file, but were taken for wavelengths. {how_to_use_metres}.")
        if self.in_wavelengths and taken_for_metres:
            raise InputError(
                "the positions are in wavelengths by their file, but metres are needed here. Convert them."
            )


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
        places = [{"z": "0"} | element.attrib for element in ElementTree.parse(path).iter() if element.tag == "pos"]
        values = [[float(place.get(axis, "").replace(",", ".")) for axis in "xyz"] for place in places]
    except (ElementTree.ParseError, DefusedXmlException, ValueError) as error:
        raise damaged(path, error) from None
    if not values:
        raise InputError(f'{path} has no positions. Give each sensor a line such as <pos x="0.1" y="0" z="0"/>.')
    return Positions(np.array(values), in_metres=True)


def _read(path: Path) -> Positions:
    columns = read_columns(path, _is_a_coordinate)
    if columns.is_complex:
        raise InputError(f"{path} holds complex numbers. Give one real number a sensor, or x and y.")
    axes = _axes_of(columns.headings)
    if any(heading.has(ANGLE_WORDS) for heading in columns.headings) and not {0, 1} <= set(axes):
        raise InputError(f"{path} gives the sensors by angles. Convert them, and head the columns x, y and z.")
    named = [axis for axis in axes if axis is not None]
    if len(set(named)) < len(named) and len(columns.values) > 1:
        raise InputError(f"{path} has two columns for one coordinate. Keep one each for x, y and z.")
    found = _by_header(path, columns, axes) if named and len(columns.values) > 1 else _by_shape(path, columns)
    if not (found.in_metres or found.in_wavelengths):
        found = _converted(path, found.values, _units_in_remarks(columns), list(found.notes))
    return _in_channel_order(path, found, columns.numbers)


def _units_in_remarks(columns: Columns) -> list[Heading]:
    """The words outside the headings that may state the unit of the whole table."""
    if any(re.search(r"\d\s*[mck]m\b", remark.text) for remark in columns.remarks):  # a length, as in spacing 40 mm
        return []
    words = Counter(word for remark in columns.remarks for word in remark.words)
    # The header is among the remarks, but the unit in `cable_mm` holds for that column alone.
    words -= Counter(word for heading in columns.headings for word in heading.words)
    # A title's wavelength is seldom its unit, and within a sentence `in` and `m` may be other words.
    return [Heading(word) for word in words.keys() - {"in", "m"} - WAVELENGTH_WORDS]


def _is_a_coordinate(heading: Heading) -> bool:
    return _axis_of(heading) is not None or heading.has(ANGLE_WORDS)


def _axis_of(heading: Heading) -> int | None:
    """`x`, `x_mm`, `pos x (m)`, `xpos`."""
    words = {re.sub("^pos|pos$|coord$|(?<=^[xyz])[mc]m$", "", word) for word in heading.words}
    return next((axis for axis, known in enumerate(AXES) if words & known), None)


def _axes_of(headings: list[Heading]) -> list[int | None]:
    """Single letters are east, north and up only in each other's company."""
    letters = ["".join(heading.words[:1]) for heading in headings]
    if {"e", "n"} <= set(letters):
        return [{"e": 0, "n": 1, "u": 2}.get(letter) for letter in letters]
    return [_axis_of(heading) for heading in headings]


def _in_channel_order(path: Path, found: Positions, numbers: list[int] | None) -> Positions:
    if numbers is None or len(numbers) != len(found.values) or numbers == sorted(numbers):
        return found
    if not is_a_permutation(numbers):
        warn(
            f"{path}: the sensors' numbers are out of order, and are not 1 to {len(numbers)}. "
            "The rows are taken as they stand."
        )
        return found
    note = f"Put the rows of {path.name} in the order of their numbers."
    return found._replace(values=found.values[np.argsort(numbers)], notes=(*found.notes, note))


def _by_shape(path: Path, columns: Columns) -> Positions:
    """Where no heading names a coordinate."""
    values, notes, numbers = columns.values, [], None
    if len(values) == 1 and columns.headings:  # one line, with a column for each sensor
        numbers = [heading.number for heading in columns.headings if heading.number is not None]
    elif values.shape[1] > 1 and len(values) > 2 and is_a_permutation(values[:, 0].tolist()):
        has_heights = values.shape[1] == 3 and np.ptp(values[:, 2]) > 0
        if (columns.headings and not columns.numbers) or values.shape[1] == 4 <= len(values) or has_heights:
            values, numbers = values[:, 1:], values[:, 0].astype(int).tolist()
            notes.append(f"Skipped the first column of {path.name}, which numbers the sensors.")
        elif values.shape[1] <= 3:
            warn(
                f"{path}: the first column counts the rows, and is taken for x. "
                "If it numbers the sensors, head it `id`."
            )
    turned = _a_sensor_a_row(values, path)
    if turned.ndim == 2:
        lines = "column" if turned is values else "row"
        notes.append(f"Took the first {lines} of {path.name} for x, and the second for y.")
    return _in_channel_order(path, _converted(path, turned, columns.headings, notes), numbers)


def _by_header(path: Path, columns: Columns, axes: list[int | None]) -> Positions:
    named = {axis: place for place, axis in enumerate(axes) if axis is not None}
    headings = [columns.headings[named[axis]] for axis in sorted(named)]
    if len(named) == 1:
        others = [place for place, axis in enumerate(axes) if axis is None]
        if not all(is_a_permutation(columns.values[:, place].tolist()) for place in others):
            warn(
                f"{path}: only `{headings[0].text}` is named as a coordinate, "
                "so the sensors are taken to lie on a line."
            )
        return _converted(path, columns.values[:, next(iter(named.values()))], headings, [])
    placed = np.zeros((len(columns.values), max(named) + 1))
    for axis, place in named.items():
        placed[:, axis] = columns.values[:, place]
    if any(heading.has_prefix("lat", "lon", "lng") for heading in headings):
        return _from_degrees(placed)
    notes = []
    if any(heading.key[0] not in "xyz" for heading in headings):
        roles = [f"`{heading.text}` for {'xyz'[axis]}" for heading, axis in zip(headings, sorted(named), strict=True)]
        notes.append(f"Took {', '.join(roles)}.")
    return _converted(path, placed, headings, notes)


def _from_degrees(placed: Real) -> Positions:
    """Longitude and latitude as metres in the plane that touches the Earth there."""
    latitude = np.radians(placed[:, 1].mean())
    across = EARTH_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    along = across**3 * (1 - ECCENTRICITY_SQUARED) / EARTH_RADIUS**2
    placed[:, :2] = np.radians((placed[:, :2] - placed[0, :2] + 180) % 360 - 180) * [across * np.cos(latitude), along]
    return Positions(placed, True, ("Converted longitude and latitude to metres: x is east and y is north.",))


def _converted(path: Path, values: Real, headings: list[Heading], notes: list[str]) -> Positions:
    """In metres, if the headings state a unit of length."""
    if any(heading.has(WAVELENGTH_WORDS) for heading in headings):
        in_halves = any("half" in heading.words or re.search(r"/\s*2\b", heading.text) for heading in headings)
        return Positions(values / 2 if in_halves else values, notes=tuple(notes), in_wavelengths=True)
    stated = {unit for heading in headings if (unit := _unit_of(heading))}
    if len(stated) > 1:
        raise InputError(f"{path} mixes the units {' and '.join(sorted(stated))}. Give every coordinate in one.")
    if not stated:
        return Positions(values, False, tuple(notes))
    factor, unit = UNITS[stated.pop()]
    if factor != 1:
        notes = [*notes, f"Converted {path.name} from {unit} to metres."]
    return Positions(values * factor, True, tuple(notes))


def _unit_of(heading: Heading) -> str | None:
    """The last that it names, so that `x in mm` is not in inches."""
    for word in reversed(heading.words):
        word = re.sub("^[xyz](?=[mc]m$)", "", word).replace("μ", "u")
        for unit, (_, name) in UNITS.items():
            plurals = {name, name.replace("tres", "ters")}
            singulars = {plural.removesuffix("s") for plural in plurals} | {name.removesuffix("es")}  # as in inches
            if word == unit or word in plurals | singulars:
                return unit
    return None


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
