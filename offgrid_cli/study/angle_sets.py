"""A file of `sources.sets`: the angles that the trials take in turn."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import Heading
from offgrid_cli.recordings.columns import Columns, is_a_permutation, read_columns
from offgrid_cli.types import Real

ANGLE_WORDS = {
    "doa", "doas", "aoa", "angle", "angles", "ang", "az", "azi", "azimuth", "bearing", "direction", "theta", "θ", "phi",
    "φ", "deg", "degrees", "rad", "radians",
}  # fmt: skip
SOURCE_WORDS = {"source", "src", "target", "interferer", "jammer", "signal", "talker", "speaker", "user"}
FILLER_WORDS = {"true", "of", "in", "first", "second", "third", "a", "b", "c"}
OTHER_QUANTITIES = {"snr", "db", "power", "weight", "seed", "snapshots", "distance", "range", "k", "count", "label"}
ELEVATION_WORDS = {"el", "ele", "elev", "elevation", "zenith", "colatitude"}


def read_sets(path: Path, one_source: bool) -> list[list[float]]:
    """A row of angles in degrees for each set. With `one_source`, a single row is that many sets."""
    columns = read_columns(path, _is_known, may_be_numbered=True)
    if columns.is_complex:
        raise InputError(f"{path} is no table of angles. Give a row of K numbers for each set.")
    has_names = any(heading.words for heading in columns.headings)
    values = _by_header(path, columns) if has_names else _without_row_numbers(path, columns)
    is_in_degrees = any(heading.has({"deg", "degrees"}) for heading in columns.headings)
    if 0.1 < abs(values).max() <= 3.15 and not is_in_degrees:
        warn(f"{path}: all its angles are within ±π, and are taken for degrees. Convert them if they are radians.")
    if one_source and len(values) == 1:
        return [[angle] for angle in values[0].tolist()]
    if columns.numbers is None:
        return list(values.tolist())
    by_number = defaultdict[int, list[float]](list)  # Rows with the same number are the sources of one set.
    for number, row in zip(columns.numbers, values.tolist(), strict=True):
        by_number[number] += row
    if len(by_number) < len(values) and values.shape[1] > 1:
        return list(values.tolist())
    return [by_number[number] for number in sorted(by_number)]


def _is_an_angle(heading: Heading, others: list[Heading]) -> bool:
    """`doa_std` is no source's angle. `speaker` is one beside `target`, but beside `azimuth` it may be a number."""
    if not set(heading.words) <= ANGLE_WORDS | SOURCE_WORDS | FILLER_WORDS:
        return False
    if heading.has(ANGLE_WORDS):
        return True
    return heading.has(SOURCE_WORDS) and (heading.number is not None or not any(one.has(ANGLE_WORDS) for one in others))


def _is_left_out(heading: Heading) -> bool:
    return heading.has(OTHER_QUANTITIES) or heading.key in ("source", "src", "source_id", "source_index")


def _is_known(heading: Heading) -> bool:
    return heading.has(ANGLE_WORDS | SOURCE_WORDS | OTHER_QUANTITIES | ELEVATION_WORDS)


def _by_header(path: Path, columns: Columns) -> Real:
    headings = columns.headings
    words = {word for heading in headings for word in heading.words}
    if words & ELEVATION_WORDS or (words & {"theta", "θ"} and words & {"phi", "φ"}):
        raise InputError(
            f"{path} has azimuths and elevations, but `sets` gives each source one angle. For two angles, sweep "
            "`sources`, or draw them with `elevation_range`."
        )
    if words & {"sin", "sine", "cos"}:
        raise InputError(f"{path} has sines or cosines. Give angles in degrees.")
    if words & {"deg", "degrees"} and words & {"rad", "radians"}:
        raise InputError(f"{path} has both degrees and radians. Keep one column for each source.")
    angles = [place for place, heading in enumerate(headings) if _is_an_angle(heading, headings)]
    unknown = [place for place, heading in enumerate(headings) if place not in angles and not _is_left_out(heading)]
    if angles and unknown:
        raise InputError(
            f"{path}: is the column `{headings[unknown[0]].text}` an angle? Head it as one, as in `doa2`, or remove it."
        )
    kept = angles or unknown or list(range(len(headings)))
    for heading in (heading for place, heading in enumerate(headings) if place not in kept):
        if heading.has(OTHER_QUANTITIES):
            warn(f"{path}: the column `{heading.text}` holds no angles, and is left out.")
    if unknown and len(kept) > 1 and len(columns.values) > 2 and is_a_permutation(columns.values[:, kept[0]].tolist()):
        raise InputError(
            f"{path}: `{headings[kept[0]].text}` seems to number the rows. Head it `trial` if it does, or else `doa1`."
        )
    numbers = [number for place in kept if (number := headings[place].number) is not None]
    if len(numbers) == len(kept) and is_a_permutation(numbers):  # doa2 is the second source, wherever it stands
        kept = [kept[place] for place in np.argsort(numbers)]
    in_radians = np.array([headings[place].has({"rad", "radians"}) for place in kept])
    return np.where(in_radians, np.degrees(columns.values[:, kept]), columns.values[:, kept])


def _without_row_numbers(path: Path, columns: Columns) -> Real:
    """A first column of 0, 1, 2, … may number the rows or hold angles, so either choice is warned of."""
    values = columns.values
    counts_up = is_a_permutation(values[:, 0].tolist()) and (np.diff(values[:, 0]) == 1).all()
    if columns.numbers or not counts_up or values.shape[1] == 1:
        return values
    advice = "Give the file a header, as in `trial,doa1,doa2`"
    if len(values) > 3:
        warn(f"{path}: the first column counts up, and is taken to number the rows. {advice}.")
        return values[:, 1:]
    warn(f"{path}: the first column counts up, but is taken for a source. {advice}.")
    return values
