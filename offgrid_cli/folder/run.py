"""A run folder as DataFrames. Opening one never imports an estimator or runs the config's code."""

import csv
import os
import tempfile
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from offgrid_cli.errors import InputError, RunError
from offgrid_cli.folder.advice import resume_advice
from offgrid_cli.folder.chunks import Chunks
from offgrid_cli.folder.columns import SINCE_FORMAT, columns_of
from offgrid_cli.folder.csv_values import is_number, unguarded
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.folder.rescoring import rescore
from offgrid_cli.folder.tables import write_tables
from offgrid_cli.headers import find_header
from offgrid_cli.scoring.measures import Measure, measure_of
from offgrid_cli.text import PLAIN_SIGNS, open_text

LABEL_COLUMNS = ("method", "rival", "better")
TEXT_COLUMNS = (*LABEL_COLUMNS, "status", "message", "bound", "caveat", "crlb_model")
ROWS_AT_A_TIME = 50_000


class Run:
    """Each table is read when first used. An unfinished run's tables hold the trials that it has so far."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest = Manifest.read(self.folder)
        self.finished = self.manifest.status == "finished"
        self.swept = self.manifest.swept
        self._tables_folder, self._names = self.folder, self.manifest.tables
        if self.finished:
            for name in self._names:
                if not (self.folder / name).is_file():
                    raise InputError(f"{self.folder} lacks {name}. {self._mend}")
        else:
            self._tabulate()

    def _tabulate(self) -> None:
        try:
            self._scratch = tempfile.TemporaryDirectory(prefix="offgrid-")
            self._tables_folder = Path(self._scratch.name)
            with Chunks(self.folder) as chunks:
                self._names = write_tables(self.manifest, chunks, self._tables_folder, complete=False)
        except OSError as error:
            raise RunError(
                f"cannot tabulate the unfinished run in {self.folder} ({error}). It needs room in the temporary folder."
            ) from None

    @property
    def _mend(self) -> str:
        return resume_advice(self.folder, "writes it again")

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def estimates(self) -> pd.DataFrame:
        return self.table("estimates")

    @cached_property
    def solves(self) -> pd.DataFrame:
        return self.table("solves")

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self.table("summary")

    @cached_property
    def bounds(self) -> pd.DataFrame:
        return self.table("bounds")

    @cached_property
    def pairs(self) -> pd.DataFrame:
        return self.table("pairs")

    @cached_property
    def failures(self) -> pd.DataFrame:
        return self.table("failures")

    @cached_property
    def spectra(self) -> pd.DataFrame:
        return self.table("spectra")

    @cached_property
    def traces(self) -> pd.DataFrame:
        return self.table("traces")

    @cached_property
    def trial_bounds(self) -> pd.DataFrame:
        return self.table("trial_bounds")

    @cached_property
    def unserved(self) -> pd.DataFrame:
        """A row for each method that cannot serve a case, with its `reason`."""
        rows = [(*point.values, *pair) for point in self.manifest.points for pair in point.unserved.items()]
        table = pd.DataFrame(rows, columns=[*self.swept, "method", "reason"], dtype=str)
        return table.assign(**{key: table[key].map(self._meanings(key)) for key in self.swept})

    def _meanings(self, key: str) -> dict[str, float | str]:
        texts = dict.fromkeys(point.values[self.swept.index(key)] for point in self.manifest.points)
        return dict(zip(texts, self.values_of(key), strict=True))

    def scores(self, measure: str = "rmse", **keywords: Any) -> pd.DataFrame:
        """Errors as other papers define them. The keywords are `unit`, `source`, `each_source` and `pool`."""
        return self.rescored(measure_of({"measure": measure, **keywords}), self.estimates)

    def rescored(self, measure: Measure, estimates: pd.DataFrame) -> pd.DataFrame:
        return rescore(estimates, self.manifest, measure)

    def values_of(self, key: str) -> list[float] | list[str]:
        """A swept key's values in the sweep's order: numbers if all of them are."""
        texts = list(dict.fromkeys(point.values[self.swept.index(key)] for point in self.manifest.points))
        if all(map(is_number, texts)):
            return [int(text) if text.lstrip("-").isdigit() else float(text) for text in texts]
        return texts

    def table(self, name: str, below_trial: int | None = None) -> pd.DataFrame:
        """One table, or only its first trials. It may have been saved again by a spreadsheet."""
        path, columns = self._tables_folder / f"{name}.csv", columns_of(self.manifest, name)
        if path.name not in self._names:
            return pd.DataFrame(columns=columns)
        version = self.manifest.format_version
        later = [column for column in columns if self.finished and SINCE_FORMAT.get(column, 1) > version]
        every, columns = columns, [column for column in columns if column not in later]
        try:
            with open_text(path) as file:
                delimiter, header = self._find_header(path, file, columns)
                rows = (row for row in csv.reader(file, delimiter=delimiter) if "".join(row).strip())
                if below_trial is not None:  # sifted as text, since the table may have millions of rows
                    place, wanted = header.index("trial"), {str(trial) for trial in range(below_trial)}
                    rows = (row for row in rows if row[place:] and row[place].strip() in wanted)
                pieces = iter(lambda: list(islice(rows, ROWS_AT_A_TIME)), [])
                kept = [self._typed(self._frame(piece, header, columns, path), path) for piece in pieces]
        except csv.Error as error:
            raise InputError(f"{path} cannot be read ({str(error).strip()}). {self._mend}") from None
        table = pd.concat(kept, ignore_index=True).reindex(columns=every) if kept else pd.DataFrame(columns=every)
        if name == "summary":
            if table.duplicated([*self.swept, "method"]).any():
                raise InputError(f"{path} has a row twice. {self._mend}")
            if self.finished and len(table) < self.manifest.served:
                raise InputError(f"{path} has lost rows. {self._mend}")
        return table

    def _find_header(self, path: Path, file: TextIO, columns: list[str]) -> tuple[str, list[str]]:
        """Read up to the header. Returns the delimiter, and a name for each of the file's columns."""
        header = find_header(file, columns)
        if missing := header.missing(columns):
            raise InputError(f"{path} lacks the column `{missing[0]}`. {self._mend}")
        names = [f"unused {place}" for place in range(len(header.headings))]
        for column in columns:
            if len(places := header.places(column)) > 1:
                raise InputError(f"{path} has the column `{column}` twice. {self._mend}")
            names[places[0]] = column
        return header.delimiter, names

    def _frame(self, rows: list[list[str]], header: list[str], columns: list[str], path: Path) -> pd.DataFrame:
        """Spreadsheets may drop the empty cells at the end of a row, or add more."""
        width = len(header)
        if any(len(row) > width and any(row[width:]) for row in rows):
            raise InputError(f"{path} has a row with more cells than headings. {self._mend}")
        even = [row if len(row) == width else (row + [""] * width)[:width] for row in rows]
        return pd.DataFrame(even, columns=header, dtype=str)[columns].copy()

    def _typed(self, table: pd.DataFrame, path: Path) -> pd.DataFrame:
        labels = [method.label for method in self.manifest.methods]
        for column in table:
            cells, name = table[column], str(column)
            if name in self.swept or name in LABEL_COLUMNS:
                choices = self.values_of(name) if name in self.swept else labels
                meanings = {cell: _recognise(cell, choices) for cell in cells.unique()} | (
                    {"": ""} if name == "better" else {}
                )
                if strange := [cell for cell, meaning in meanings.items() if meaning is None]:
                    raise InputError(f"{path}: `{strange[0]}` is no `{name}` of this run. {self._mend}")
                table[column] = cells.map(meanings)
            elif name in TEXT_COLUMNS:
                table[column] = cells.map({cell: unguarded(cell) for cell in cells.unique()})
            else:
                table[column] = self._numbers(cells, path)
        return table

    def _numbers(self, cells: "pd.Series[str]", path: Path) -> "pd.Series[float]":
        try:
            return pd.to_numeric(cells)
        except ValueError:
            tidy = cells.str.translate(PLAIN_SIGNS).str.strip().str.lstrip("'").str.replace(",", ".")
        # No number here is written with a thousands separator, and as a decimal comma one would go unnoticed.
        counts = cells.name in ("trials", "trial", "failures", "unconverged", "iteration", "iterations")
        numbers = pd.to_numeric(
            tidy.str.replace(r"[. ](?=\d{3}\b)", "", regex=True) if counts else tidy, errors="coerce"
        )
        if len(strange := cells[numbers.isna() & (tidy != "")]):
            raise InputError(f"{path}: `{strange.iloc[0]}` in `{cells.name}` is not a number. {self._mend}")
        return numbers


def _recognise(cell: str, choices: list[float] | list[str]) -> float | str | None:
    """The label or swept value that a cell stands for, after what spreadsheets do to text and numbers."""

    def number(text: str) -> float:
        text = text.translate(PLAIN_SIGNS).replace(",", ".").lstrip("'")
        return float(text) if is_number(text) else np.nan

    def same_number(choice: float | str, within: float) -> bool:
        return abs(number(str(choice)) - number(cell)) <= within * abs(number(cell))

    text = cell.strip()
    for likeness in (
        lambda choice: choice == unguarded(text),
        lambda choice: choice == text,
        lambda choice: same_number(choice, 0),
        lambda choice: same_number(choice, 1e-4),
        lambda choice: str(choice).casefold() == text.casefold(),
        lambda choice: str(choice).encode("cp1252", "replace").decode("cp1252") == text,
    ):
        if len(found := [choice for choice in choices if likeness(choice)]) == 1:
            return found[0]
    return None
