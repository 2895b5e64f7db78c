"""Angles that were found elsewhere, on exported trials."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.headers import find_header
from offgrid_cli.methods.base import Estimate
from offgrid_cli.methods.external.python_function import UserFunction, fingerprint_of
from offgrid_cli.methods.external.user_method import Foreign
from offgrid_cli.model.observation import Observation
from offgrid_cli.text import PLAIN_SIGNS, open_text
from offgrid_cli.types import Real

NEEDED, OPTIONAL = ("point", "trial", "estimate_deg"), ("estimate_elevation_deg", "key")
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")
GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # a thousand, or else a one with three decimals


class Rows(NamedTuple):
    """Of one point, in the order of the trials."""

    trials: Real
    directions: Real  # n × 2, with NaN for an elevation that is not given
    keys: set[float]


def read_estimates(path: Path) -> dict[int, Rows]:
    try:
        lines, *columns = zip(*_cells(path), strict=True)
    except csv.Error as error:
        raise InputError(f"{path} cannot be read ({error}). Save it as CSV.") from None
    table = np.column_stack(
        [_numbers(path, name, lines, cells) for name, cells in zip(NEEDED + OPTIONAL, columns, strict=True)]
    )
    by_point = defaultdict(list)
    for row in np.lexsort(table.T[::-1]).tolist():
        by_point[int(table[row, 0])].append(row)
    return {
        point: Rows(table[rows, 1], table[rows, 2:4], {key for key in table[rows, 4].tolist() if key == key})
        for point, rows in by_point.items()
    }


def _cells(path: Path) -> Iterator[tuple[Any, ...]]:
    """Each row's line, then its cells in the order of NEEDED and OPTIONAL."""
    with open_text(path) as file:
        header = find_header(file, NEEDED)
        if header.missing(NEEDED):
            raise InputError(f"{path} has no header that names {', '.join(NEEDED)}. Give it a first line with those.")
        columns = [header.places(name) for name in NEEDED + OPTIONAL]
        if any(len(places) > 1 for places in columns):
            raise InputError(f"{path} has a column twice. Remove one.")
        places, width = [found[0] if found else None for found in columns], len(header.headings)
        (point,), (trial,) = columns[:2]
        count = 0
        for number, row in enumerate(
            csv.reader(file, delimiter=header.delimiter, skipinitialspace=True), header.line + 1
        ):
            is_the_header_again = len(row) > point and row[point].strip().lower() == "point"
            if not "".join(row).strip() or row[0].startswith("#") or is_the_header_again:
                continue
            if "".join(row[width:]).strip() or len(row) <= max(point, trial):
                raise InputError(f"{path}, line {number}: {len(row)} cells under {width} headings. Fix that line.")
            count += 1
            yield number, *(row[place] if place is not None and place < len(row) else "" for place in places)
        if not count:
            raise InputError(f"{path} has no rows. Give one for each angle.")


def _numbers(path: Path, name: str, lines: tuple[int, ...], cells: tuple[str, ...]) -> Real:
    counts, texts = (
        name in NEEDED[:2],
        [cell.translate(PLAIN_SIGNS).strip().lstrip("'").rstrip("°").lower() for cell in cells],
    )
    has_decimals, values = not any(text.isdigit() for text in texts), np.empty(len(texts))
    for place, text in enumerate(texts):
        try:
            values[place] = value = np.nan if text in MISSING else float(text.replace(",", ".").replace("_", "?"))
            is_count = value >= 0 and value.is_integer() and (has_decimals or not GROUPED.fullmatch(text))
            if is_count if counts else not abs(value) > (720 if name != "key" else np.inf):
                continue
        except ValueError:
            pass
        wanted = "a whole number from 0, with no separator" if counts else "an angle in degrees, or nothing"
        raise InputError(f"{path}, line {lines[place]}: `{cells[place]}` does not fit under `{name}`. Give {wanted}.")
    return values


@dataclass(frozen=True)
class EstimatesFile(UserFunction):
    """One point's part of the file."""

    rows: Rows | None = field(default=None, compare=False)

    @classmethod
    def of(cls, location: str, rows: Rows | None) -> "EstimatesFile":
        return cls(location, "", fingerprint_of([part.tobytes() for part in rows[:2]] if rows else []), rows=rows)

    @property
    def needs_snapshots(self) -> bool:
        return False

    def written(self, location: str) -> dict[str, str]:
        return {"estimates": location}

    def load(self) -> Foreign:
        return _Lookup(self.rows)


class _Lookup(Foreign):
    is_computed = False

    def __init__(self, rows: Rows | None) -> None:
        self._rows, self._trials = rows or Rows(np.empty(0), np.empty((0, 2)), set()), dict[int, int]()

    def expect(self, trials: Mapping[int, Observation], options: dict[str, Any]) -> None:
        self._trials = {observation.seed: trial for trial, observation in trials.items()}

    def __call__(self, observation: Observation, /, **options: Any) -> Estimate:
        trial = self._trials[observation.seed]
        found = self._rows.directions[slice(*np.searchsorted(self._rows.trials, [trial, trial + 1]))]
        if not len(found := found[~np.isnan(found[:, 0])]):
            return Estimate.failure("the file has no angle for this trial")
        return Estimate.at(found if observation.grid.elevation_span else found[:, 0])
