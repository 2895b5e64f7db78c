"""Angles that were found elsewhere, on exported trials."""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.headers import find_header
from offgrid_cli.methods.base import ANY_SPACE, AnyMethod, Capabilities
from offgrid_cli.methods.definition import Definition, fingerprint_of
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.external.user_method import ForeignFunction, UserMethod
from offgrid_cli.model.observation import Observation
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.text import PLAIN_SIGNS, open_text
from offgrid_cli.types import Real

REQUIRED_COLUMNS = ("point", "trial", "estimate_deg")
OPTIONAL_COLUMNS = ("estimate_elevation_deg", "key")
MISSING_VALUES = ("", "nan", "na", "n/a", "#n/a", "null", "none")
THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # "1,000" may be a thousand, or a one with three decimals.
LARGEST_ANGLE = 720  # as in a config


class Rows(NamedTuple):
    """The rows that a file of estimates has for one point of the sweep, sorted by trial. A missing value is NaN."""

    trials: Real
    directions: Real
    """An azimuth and an elevation in each row."""
    other_coordinates: Real
    keys: set[float]

    def locations(self, space: Space) -> Real:
        """Return a matrix of the rows' coordinates. The elevation is left out unless `space` has two angles."""
        return np.hstack([self.directions[:, : space.direction_axes], self.other_coordinates])[:, : space.axes]

    def of_trial(self, trial: int) -> "Rows":
        """Return the rows of one trial, without those whose angle is missing (NaN). The rows are sorted by trial."""
        rows = np.arange(*np.searchsorted(self.trials, [trial, trial + 1]))
        rows = rows[~np.isnan(self.directions[rows, 0])]
        return Rows(self.trials[rows], self.directions[rows], self.other_coordinates[rows], self.keys)


def read_estimates(path: Path, other_columns: Sequence[str]) -> dict[int, Rows]:
    """Read a CSV file of estimates, and return its rows keyed by the number of their point of the sweep.

    The file has a row for each estimated source, such as `0,17,-12.5` under the header `point,trial,estimate_deg`.
    `other_columns` names the columns of any coordinates beyond the direction.
    """
    names = (*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS, *other_columns)
    try:
        lines, *columns = zip(*_read_cells(path, names), strict=True)
    except csv.Error as error:
        raise InputError(f"{path} cannot be read ({error}). Save it as CSV.") from None
    numbers = [_read_column(path, name, lines, cells) for name, cells in zip(names, columns, strict=True)]
    points, trials, angles, elevations, keys, *others = numbers
    directions, other_coordinates = np.column_stack([angles, elevations]), np.reshape(others, (-1, len(points))).T

    rows_by_point = defaultdict(list)
    for row in np.lexsort(numbers[::-1]).tolist():  # by point, then by trial, then by angle
        rows_by_point[int(points[row])].append(row)
    found = {}
    for point, rows in rows_by_point.items():
        given_keys = {key for key in keys[rows].tolist() if not math.isnan(key)}
        found[point] = Rows(trials[rows], directions[rows], other_coordinates[rows], given_keys)
    return found


def _read_cells(path: Path, names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """Yield a tuple for each data row of a CSV file: its line number, and then its text in each column of `names`.

    A column that the file lacks gives an empty text. Blank lines, comments and repeats of the header are skipped.
    """
    with open_text(path) as file:
        header = find_header(file, REQUIRED_COLUMNS)
        if header.missing(REQUIRED_COLUMNS):
            listing = ", ".join(REQUIRED_COLUMNS)
            raise InputError(f"{path} has no header that names {listing}. Give it a first line with those.")
        matches = [header.columns_named(name) for name in names]
        if any(len(indices) > 1 for indices in matches):
            raise InputError(f"{path} has a column twice. Remove one.")
        columns = [indices[0] if indices else None for indices in matches]
        point_column, trial_column, width = matches[0][0], matches[1][0], len(header.headings)

        has_rows = False
        reader = csv.reader(file, delimiter=header.delimiter, skipinitialspace=True)
        for line, row in enumerate(reader, header.line + 1):
            repeats_header = len(row) > point_column and row[point_column].strip().lower() == "point"
            if not "".join(row).strip() or row[0].startswith("#") or repeats_header:
                continue
            if "".join(row[width:]).strip() or len(row) <= max(point_column, trial_column):
                raise InputError(f"{path}, line {line}: {len(row)} cells under {width} headings. Fix that line.")
            has_rows = True
            yield line, *(row[column] if column is not None and column < len(row) else "" for column in columns)
        if not has_rows:
            raise InputError(f"{path} has no rows. Give one for each angle.")


def _read_column(path: Path, name: str, lines: Sequence[int], cells: Sequence[str]) -> Real:
    """Return the texts in the CSV column `name` as numbers, with NaN for a missing value.

    `point` and `trial` need whole numbers, and a column whose name ends in `_deg` needs angles. The first text that
    does not fit raises an InputError. `lines` has each text's line number, for that message.
    """
    texts = [cell.translate(PLAIN_SIGNS).strip().lstrip("'").rstrip("°").lower() for cell in cells]
    # If other cells are plain whole numbers, "1,000" is a thousand with a separator, and would be misread as 1.
    has_plain_integers = any(text.isdigit() for text in texts)
    values = np.empty(len(texts))
    for row, text in enumerate(texts):
        value = _as_number(text)
        if name in ("point", "trial"):
            has_separator = has_plain_integers and THOUSANDS.fullmatch(text)
            fits = value is not None and value >= 0 and value.is_integer() and not has_separator
            wanted = "a whole number from 0, with no separator"
        elif name.endswith("_deg"):
            fits = value is not None and not abs(value) > LARGEST_ANGLE  # NaN, a missing value, passes.
            wanted = "an angle in degrees, or nothing"
        else:
            fits = value is not None
            wanted = "a number, or nothing"
        if not fits:
            raise InputError(f"{path}, line {lines[row]}: `{cells[row]}` does not fit under `{name}`. Give {wanted}.")
        values[row] = value
    return values


def _as_number(text: str) -> float | None:
    """Read a number with a decimal point or comma. A missing value gives NaN, and any other text gives None."""
    if text in MISSING_VALUES:
        return math.nan
    if "_" in text:  # Python would read "1_0" as 10.
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


@dataclass(frozen=True, eq=False)
class EstimatesFile(Definition):
    """A method whose answers are read from a file. It holds the file's rows for one point of the sweep, or None."""

    location: str
    rows: Rows | None

    @cached_property
    def _fingerprint(self) -> str:
        """A hash of the trial numbers and the coordinates in these rows. The rest of the file does not affect it."""
        parts = [self.rows.trials, self.rows.directions, self.rows.other_coordinates] if self.rows else []
        return fingerprint_of([part.tobytes() for part in parts if part.size])

    @property
    def identity(self) -> list[str]:
        """What the results are stored under: the hash of the rows, and an empty text where a function has its name."""
        return [self._fingerprint, ""]

    @property
    def reference(self) -> str:
        """The path of the file of estimates, as the config has it."""
        return self.location

    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        """Return a method that answers each trial by looking it up in the file's rows."""
        return UserMethod(_Lookup(self.rows), options, has_frequencies, copies_options=False)

    def config_keys(self, copied_file: str | None, relocate: Callable[[str], str]) -> dict[str, str]:
        """Return the key that names the file in a run's saved config. `relocate` makes its path valid from there."""
        return {"estimates": relocate(self.location)}

    def fingerprints(self, label: str) -> dict[str, str]:
        """Return the hash of the rows, under a key that describes the file to a user. `label` names the method."""
        return {f"the file of `{label}`": self._fingerprint}


class _Lookup(ForeignFunction):
    """Answers with a file's rows. It recognises an observation's trial by its seed, which differs in every trial."""

    capabilities = Capabilities(spaces=ANY_SPACE, fits_band=True, wants_every_bin=True, is_timed=False)

    def __init__(self, rows: Rows | None) -> None:
        self._rows = rows
        self._trial_by_seed: dict[int, int] = {}

    def prefetch(self, trials: Mapping[int, Observation], options: dict[str, Any]) -> None:
        """Note which trial number each observation's seed belongs to, because an observation lacks that number."""
        self._trial_by_seed = {observation.seed: trial for trial, observation in trials.items()}

    def __call__(self, observation: Observation, /, **options: Any) -> Estimate:
        """Return the file's angles for this observation's trial, or a failure if the file has none.

        `prefetch` must have been given the observation, so that its seed leads to the trial's number.
        """
        rows = self._rows.of_trial(self._trial_by_seed[observation.seed]) if self._rows else None
        if rows is None or not len(rows.trials):
            return Estimate.failure("the file has no angle for this trial")
        space = observation.array.space
        return Estimate.in_space(space, rows.locations(space))
