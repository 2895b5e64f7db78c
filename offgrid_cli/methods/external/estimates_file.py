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
    """The rows of one point, in the order of the trials. A value that is not given is NaN."""

    trials: Real
    directions: Real
    """An azimuth and an elevation in each row."""
    other_coordinates: Real
    keys: set[float]

    def locations(self, space: Space) -> Real:
        """Return the coordinates that this space has, for every row."""
        return np.hstack([self.directions[:, : space.direction_axes], self.other_coordinates])

    def of_trial(self, trial: int) -> "Rows":
        """Return the rows of one trial that have an angle."""
        rows = np.arange(*np.searchsorted(self.trials, [trial, trial + 1]))
        rows = rows[~np.isnan(self.directions[rows, 0])]
        return Rows(self.trials[rows], self.directions[rows], self.other_coordinates[rows], self.keys)


def read_estimates(path: Path, other_columns: Sequence[str]) -> dict[int, Rows]:
    """Read a file of estimates, and return its rows by point. `other_columns` hold coordinates beyond the direction."""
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
    """Yield each row's line number, and then its cell under each of these names. A missing cell is empty."""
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
    """Return the cells of one column as numbers, or raise an InputError that names the first one that does not fit."""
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
            fits = value is not None and not abs(value) > LARGEST_ANGLE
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
    """One point's part of a file of estimates."""

    location: str
    rows: Rows | None

    @cached_property
    def _fingerprint(self) -> str:
        parts = [self.rows.trials, self.rows.directions, self.rows.other_coordinates] if self.rows else []
        return fingerprint_of([part.tobytes() for part in parts if part.size])

    @property
    def identity(self) -> list[str]:
        return [self._fingerprint, ""]

    @property
    def reference(self) -> str:
        return self.location

    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        return UserMethod(_Lookup(self.rows), options, has_frequencies, copies_options=False)

    def config_keys(self, copied_file: str | None, relocate: Callable[[str], str]) -> dict[str, str]:
        return {"estimates": relocate(self.location)}

    def fingerprints(self, label: str) -> dict[str, str]:
        return {f"the file of `{label}`": self._fingerprint}


class _Lookup(ForeignFunction):
    """Answers with a file's rows. It knows an observation's trial by the seed, which differs in every trial."""

    capabilities = Capabilities(spaces=ANY_SPACE, fits_band=True, wants_every_bin=True, is_timed=False)

    def __init__(self, rows: Rows | None) -> None:
        self._rows = rows
        self._trial_by_seed: dict[int, int] = {}

    def prefetch(self, trials: Mapping[int, Observation], options: dict[str, Any]) -> None:
        self._trial_by_seed = {observation.seed: trial for trial, observation in trials.items()}

    def __call__(self, observation: Observation, /, **options: Any) -> Estimate:
        rows = self._rows.of_trial(self._trial_by_seed[observation.seed]) if self._rows else None
        if rows is None or not len(rows.trials):
            return Estimate.failure("the file has no angle for this trial")
        space = observation.array.space
        return Estimate.in_space(space, rows.locations(space))
