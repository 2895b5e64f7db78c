"""Reading the file named by `sources.sets`: sets of source angles, which the trials use in turn."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError, warn
from offgrid_cli.headers import DEGREE_WORDS, RADIAN_WORDS, Heading
from offgrid_cli.recordings.columns import Columns, is_a_permutation, read_columns
from offgrid_cli.types import Real

THETA_WORDS = {"theta", "θ"}
PHI_WORDS = {"phi", "φ"}
DIRECTION_WORDS = {"doa", "doas", "aoa", "angle", "angles", "ang", "az", "azi", "azimuth", "bearing", "direction"}
ANGLE_WORDS = DIRECTION_WORDS | THETA_WORDS | PHI_WORDS | DEGREE_WORDS | RADIAN_WORDS
SOURCE_WORDS = {"source", "src", "target", "interferer", "jammer", "signal", "talker", "speaker", "user"}
FILLER_WORDS = {"true", "of", "in", "first", "second", "third", "a", "b", "c"}
OTHER_QUANTITIES = {"snr", "db", "power", "weight", "seed", "snapshots", "distance", "range", "k", "count", "label"}
ELEVATION_WORDS = {"el", "ele", "elev", "elevation", "zenith", "colatitude"}
SOURCE_INDEX_HEADINGS = {"source", "src", "source_id", "source_index"}

# A file may be in radians if its largest angle is between these limits. The upper one is π, rounded up. The lower one
# is a judgement: it avoids a warning when all sources are at or very near 0, which is the same in both units.
RADIANS_LOWER_LIMIT = 0.1
RADIANS_UPPER_LIMIT = 3.15
# A column that counts 1, 2, 3, … looks like row numbers, but in a short table it may well hold angles. These row counts
# are judgements of when the pattern is no longer chance: to ask the user about the column, and to leave it out.
MIN_ROWS_TO_SUSPECT_NUMBERING = 3
MIN_ROWS_TO_ASSUME_NUMBERING = 4


def read_sets(path: Path, one_source: bool) -> list[list[float]]:
    """Read a file of true source angles, and return the sets in it. A set is one trial's angles, in degrees.

    Each row is usually one set, so the row `10, 25` puts two sources at 10° and 25°. But if the study has `one_source`
    and the table has only one row, each number in that row is a set.
    """
    columns = read_columns(path, _names_a_quantity, may_be_numbered=True)
    if columns.is_complex:
        raise InputError(f"{path} is not a table of angles. Give a row of K real numbers for each set.")
    has_named_columns = any(heading.words for heading in columns.headings)
    angles = _angles_by_heading(path, columns) if has_named_columns else _angles_without_header(path, columns)
    states_degrees = any(heading.has(DEGREE_WORDS) for heading in columns.headings)
    if RADIANS_LOWER_LIMIT < abs(angles).max() <= RADIANS_UPPER_LIMIT and not states_degrees:
        warn(f"{path}: all its angles are within ±π, and are taken for degrees. Convert them if they are radians.")
    if one_source and len(angles) == 1:
        return [[angle] for angle in angles[0].tolist()]
    if columns.numbers is None:
        return list(angles.tolist())
    return _sets_by_row_number(angles, columns.numbers)


def _sets_by_row_number(angles: Real, row_numbers: list[int]) -> list[list[float]]:
    """Return a list of angles for each trial, from a table (rows × angles) whose rows carry `row_numbers`.

    The lists are in the order of the row numbers. If the table has one column of angles, rows with the same number are
    joined: the numbers 0, 0, 1, 1 give two lists of two angles. If the table has several columns and a number repeats,
    the numbers cannot identify the trials. Each row is then one list, in the file's order.
    """
    sets: dict[int, list[float]] = defaultdict(list)
    for number, row in zip(row_numbers, angles.tolist(), strict=True):
        sets[number] += row
    numbers_repeat = len(sets) < len(angles)
    if numbers_repeat and angles.shape[1] > 1:
        return list(angles.tolist())
    return [sets[number] for number in sorted(sets)]


def _names_a_quantity(heading: Heading) -> bool:
    """Return whether a heading names something that a table of source angles may hold, such as `doa` or `snr`."""
    return heading.has(ANGLE_WORDS | SOURCE_WORDS | OTHER_QUANTITIES | ELEVATION_WORDS)


def _names_an_angle(heading: Heading, all_headings: list[Heading]) -> bool:
    """Return whether the column under `heading` holds the angle of a source. `all_headings` is the whole header.

    The headings `doa1` and `speaker 2` name angles. `doa_std` does not, because `std` is an unknown word. `speaker`
    without a number names an angle only if no heading has a word for an angle. In the header `speaker,azimuth`, for
    example, the first column may just say who spoke.
    """
    if not set(heading.words) <= ANGLE_WORDS | SOURCE_WORDS | FILLER_WORDS:
        return False
    if heading.has(ANGLE_WORDS):
        return True
    if not heading.has(SOURCE_WORDS):
        return False
    table_names_angles = any(other.has(ANGLE_WORDS) for other in all_headings)
    return heading.number is not None or not table_names_angles


def _is_known_non_angle(heading: Heading) -> bool:
    """Return whether a heading names something that is known not to be an angle, such as `snr` or `source_id`."""
    return heading.has(OTHER_QUANTITIES) or heading.key in SOURCE_INDEX_HEADINGS


def _angles_by_heading(path: Path, columns: Columns) -> Real:
    """Return the angles in degrees (rows × sources) from a table with a header, which says which columns hold them."""
    headings = columns.headings
    _refuse_unsupported_headings(path, headings)
    indices = _in_source_order(_choose_angle_columns(path, columns), headings)
    angles = columns.values[:, indices]
    is_in_radians = np.array([headings[index].has(RADIAN_WORDS) for index in indices])
    return np.where(is_in_radians, np.degrees(angles), angles)


def _refuse_unsupported_headings(path: Path, headings: list[Heading]) -> None:
    """Raise an error if a table of source angles has elevations, sines or cosines, or both degrees and radians."""
    words = {word for heading in headings for word in heading.words}
    if words & ELEVATION_WORDS or (words & THETA_WORDS and words & PHI_WORDS):
        raise InputError(
            f"{path} has azimuths and elevations, but `sets` gives each source one angle. For two angles, sweep "
            "`sources`, or draw them with `elevation_range`."
        )
    if words & {"sin", "sine", "cos"}:
        raise InputError(f"{path} has sines or cosines. Give angles in degrees.")
    if words & DEGREE_WORDS and words & RADIAN_WORDS:
        raise InputError(f"{path} has both degrees and radians. Keep one column for each source.")


def _choose_angle_columns(path: Path, columns: Columns) -> list[int]:
    """Return the indices of the columns that hold source angles, judging by their headings.

    Columns with headings such as `doa1` are chosen first. If there are none, the columns with unknown headings are
    chosen, and if there are none of those either, all columns. A header such as `doa1,x` raises an error, because `x`
    may or may not be an angle. So does a first unknown column that seems to number the rows.
    """
    headings = columns.headings
    named_as_angles, unknown = [], []
    for index, heading in enumerate(headings):
        if _names_an_angle(heading, headings):
            named_as_angles.append(index)
        elif not _is_known_non_angle(heading):
            unknown.append(index)
    if named_as_angles and unknown:
        raise InputError(
            f"{path}: is the column `{headings[unknown[0]].text}` an angle? Head it as one, as in `doa2`, or remove it."
        )
    chosen = named_as_angles or unknown or list(range(len(headings)))
    for index, heading in enumerate(headings):
        if index not in chosen and heading.has(OTHER_QUANTITIES):
            warn(f"{path}: the column `{heading.text}` holds no angles, and is left out.")
    if len(unknown) > 1 and len(columns.values) >= MIN_ROWS_TO_SUSPECT_NUMBERING:
        first = unknown[0]
        if is_a_permutation(columns.values[:, first].tolist()):
            raise InputError(
                f"{path}: `{headings[first].text}` seems to number the rows. "
                "Head it `trial` if it does, or else `doa1`."
            )
    return chosen


def _in_source_order(indices: list[int], headings: list[Heading]) -> list[int]:
    """Sort column indices by the numbers in their headings, so that `doa2` is the second source wherever it stands.

    The order is kept unless the headings are numbered 0, 1, 2, … or 1, 2, 3, … without gaps.
    """
    source_numbers = {}
    for index in indices:
        number = headings[index].number
        if number is None:
            return indices
        source_numbers[index] = number
    if not is_a_permutation(list(source_numbers.values())):
        return indices
    return sorted(indices, key=lambda index: source_numbers[index])


def _angles_without_header(path: Path, columns: Columns) -> Real:
    """Return the angles (rows × sources) from a table that has no header.

    A first column of 0, 1, 2, … may number the rows, or may hold angles. It is left out of a long table, and kept in a
    short table, where the pattern may be chance. Either choice comes with a warning.
    """
    values = columns.values
    first_column = values[:, 0]
    counts_up = is_a_permutation(first_column.tolist()) and (np.diff(first_column) == 1).all()
    if columns.numbers or not counts_up or values.shape[1] == 1:
        return values
    advice = "Give the file a header, as in `trial,doa1,doa2`"
    if len(values) >= MIN_ROWS_TO_ASSUME_NUMBERING:
        warn(f"{path}: the first column counts up, and is taken to number the rows. {advice}.")
        return values[:, 1:]
    warn(f"{path}: the first column counts up, but is taken for a source. {advice}.")
    return values
