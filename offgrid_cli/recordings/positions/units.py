"""The unit of sensor positions: finding it in the text of a file, and converting from it."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import Heading
from offgrid_cli.recordings.columns import Columns
from offgrid_cli.types import Real


class LengthUnit(NamedTuple):
    """A unit of length, with its size in metres and the ways to spell its name. Messages use the first."""

    metres: float
    names: tuple[str, ...]


LENGTH_UNITS = {
    "m": LengthUnit(1.0, ("metres", "metre", "meters", "meter")),
    "mm": LengthUnit(1e-3, ("millimetres", "millimetre", "millimeters", "millimeter")),
    "cm": LengthUnit(1e-2, ("centimetres", "centimetre", "centimeters", "centimeter")),
    "km": LengthUnit(1e3, ("kilometres", "kilometre", "kilometers", "kilometer")),
    "um": LengthUnit(1e-6, ("micrometres", "micrometre", "micrometers", "micrometer")),
    "in": LengthUnit(0.0254, ("inches", "inch")),
    "ft": LengthUnit(0.3048, ("feet",)),
}
WAVELENGTH_WORDS = {"λ", "lambda", "wavelength", "wavelengths"}
# The starts of words for other lengths that a file of positions may mention, and of words for the positions themselves.
OTHER_LENGTH_PREFIXES = ("cable", "wire", "coax", "feedline", "delay", "thickness", "toleran", "accura", "uncertain")
POSITION_PREFIXES = ("pos", "coord", "location")

# The Earth's ellipsoid in WGS 84, the system of GPS.
EQUATORIAL_RADIUS = 6_378_137.0  # metres
ECCENTRICITY_SQUARED = 6.694_379_990_14e-3


class Positions(NamedTuple):
    """The positions of M sensors, with what their file says of their unit."""

    values: Real
    """M numbers for a line, or M rows of two or three coordinates."""
    in_metres: bool = False
    """Whether the file states a unit of length. The values have then been converted to metres."""
    notes: tuple[str, ...] = ()
    """Sentences that tell the user what was assumed or converted."""
    in_wavelengths: bool = False
    """Whether the file states that the unit is the wavelength."""

    def check_unit(self, taken_for_metres: bool, how_to_use_metres: str) -> None:
        """Check the unit that the file of positions states against the unit that the caller will assume.

        The caller assumes metres if `taken_for_metres`, and otherwise wavelengths. Metres that are taken for
        wavelengths give a warning, with `how_to_use_metres` as its advice. Wavelengths that are taken for metres give
        an error.
        """
        if self.in_metres and not taken_for_metres:
            warn(
                f"the positions' file is in a unit of length, but they were taken for wavelengths. {how_to_use_metres}."
            )
        if self.in_wavelengths and taken_for_metres:
            raise InputError("the file gives the positions in wavelengths, but metres are needed here. Convert them.")


def apply_stated_unit(path: Path, positions: Positions, texts: list[Heading]) -> Positions:
    """Return the positions converted to metres or to wavelengths, if any of `texts` states their unit.

    `texts` are headings or remarks from the file, such as `x (mm)` or `x (λ/2)`. If they state no unit, the positions
    are returned as they are. `path` is for messages.
    """
    if any(text.has(WAVELENGTH_WORDS) for text in texts):
        in_half_wavelengths = any("half" in text.words or re.search(r"/\s*2\b", text.text) for text in texts)
        values = positions.values / 2 if in_half_wavelengths else positions.values
        return positions._replace(values=values, in_wavelengths=True)

    symbols = {symbol for symbol in map(_length_unit_in, texts) if symbol is not None}
    if not symbols:
        return positions
    if len(symbols) > 1:
        raise InputError(f"{path} mixes the units {' and '.join(sorted(symbols))}. Give every coordinate in one.")
    unit = LENGTH_UNITS[symbols.pop()]
    notes = positions.notes
    if unit.metres != 1:
        notes = (*notes, f"Converted {path.name} from {unit.names[0]} to metres.")
    return Positions(positions.values * unit.metres, in_metres=True, notes=notes)


def _length_unit_in(heading: Heading) -> str | None:
    """Return the symbol of the unit of length that a heading names, such as "mm", or None if it names none.

    If several words could be units, the last counts. So `x in mm` is in millimetres, and not in inches.
    """
    for word in reversed(heading.words):
        word = re.sub("^[xyz](?=[mc]m$)", "", word)  # `xmm` is x in mm.
        word = word.replace("μ", "u")
        for symbol, unit in LENGTH_UNITS.items():
            if word == symbol or word in unit.names:
                return symbol
    return None


def possible_units_in_remarks(columns: Columns) -> list[Heading]:
    """Return the words outside a table's header that may state the unit of all its positions, as in `# units: mm`.

    The words come from `columns.remarks`: the lines above the data, and the cells of any column headed `unit`.
    """
    remarks = [part for remark in columns.remarks for part in _parts_about_positions(remark, columns.headings)]
    # In `spacing 40 mm`, the unit belongs to that one length.
    if any(re.search(r"\d\s*[mck]m\b", remark.text) for remark in remarks):
        return []
    words = Counter(word for remark in remarks for word in remark.words)
    # The header is among the remarks, but the unit in `cable_mm` holds for that column alone.
    words -= Counter(word for heading in columns.headings for word in heading.words)
    # A title that mentions the wavelength seldom means it as the unit. In a sentence, `in` and `m` need not be units.
    ambiguous_words = WAVELENGTH_WORDS | {"in", "m"}
    return [Heading(word) for word in words if word not in ambiguous_words]


def _parts_about_positions(remark: Heading, headings: list[Heading]) -> list[Heading]:
    """Return the parts of `remark`, a line above a table of positions, that may state the unit of those positions.

    Usually that is the whole line. But if the line mentions another length, only its clauses that name the positions
    are returned: `cable lengths in mm` gives nothing, and `positions in cm, cables in mm` gives its first half. If the
    line is the table's own header, made of `headings`, it is returned whole.
    """
    has_such_a_column = any(heading.has_prefix(*OTHER_LENGTH_PREFIXES) for heading in headings)
    is_the_header = has_such_a_column and all(heading.text in remark.text for heading in headings)
    if is_the_header or not remark.has_prefix(*OTHER_LENGTH_PREFIXES):
        return [remark]
    clauses = [Heading(text) for text in re.split(r"[,;]|\.\s", remark.text)]
    return [clause for clause in clauses if clause.has_prefix(*POSITION_PREFIXES) or clause.has({"x", "y", "z"})]


def from_longitude_and_latitude(coordinates: Real) -> Positions:
    """Convert rows of longitude and latitude in degrees to positions in metres east (x) and north (y) of the first row.

    The Earth is taken to be flat across the array, with the scale that it has at the sensors' mean latitude. A third
    column, of heights, is kept as it is.
    """
    latitude = np.radians(coordinates[:, 1].mean())
    # The ellipsoid's radii of curvature there, from east to west and from north to south.
    prime_vertical_radius = EQUATORIAL_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    meridian_radius = prime_vertical_radius**3 * (1 - ECCENTRICITY_SQUARED) / EQUATORIAL_RADIUS**2
    metres_per_radian = [prime_vertical_radius * np.cos(latitude), meridian_radius]

    # The differences are wrapped into ±180°, for an array that lies across the date line.
    degrees_from_first = (coordinates[:, :2] - coordinates[0, :2] + 180) % 360 - 180
    values = coordinates.copy()
    values[:, :2] = np.radians(degrees_from_first) * metres_per_radian
    note = "Converted longitude and latitude to metres: x is east and y is north."
    return Positions(values, in_metres=True, notes=(note,))
