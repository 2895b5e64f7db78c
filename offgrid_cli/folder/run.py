"""A run folder as DataFrames. Opening one never imports an estimator or runs the config's code."""

import os
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from offgrid_cli.errors import InputError, RunError
from offgrid_cli.folder.advice import resume_advice
from offgrid_cli.folder.chunks import Chunks
from offgrid_cli.folder.columns import SINCE_FORMAT, columns_of
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.folder.rescoring import check_no_miscounts, rescore
from offgrid_cli.folder.table_reader import DamagedTableError, read_table
from offgrid_cli.folder.tables import write_tables
from offgrid_cli.scoring.measures import Measure, measure_of


class Run:
    """The results in a run folder, with a pandas DataFrame for each table.

    Each table is read when it is first used, and starts with a column for each swept key. A point is one combination
    of the swept values. The tables of an unfinished run hold the trials that it has done so far.

    Parameters
    ----------
    folder
        A folder that `run` or `offgrid run` wrote.

    Attributes
    ----------
    folder : Path
        The run folder.
    finished : bool
        Whether all trials have been done.
    swept : list of str
        The swept keys, such as "snr_db".
    manifest
        The content of manifest.json: the plan, the versions and the machine.

    Raises
    ------
    InputError
        If the folder is not a run folder, or one of its files is missing or damaged.
    RunError
        If the run is unfinished, and its tables cannot be written to the temporary folder.

    Examples
    --------
    >>> import tempfile, offgrid_cli as og
    >>> study = {"array": {"M": 8}, "sources": {"doas": [13, 28]}, "trials": 10, "methods": ["music"]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = og.run(study, folder, jobs=1)
    ...     len(og.Run(folder).estimates)
    20
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        """Read the folder's manifest. If the run is unfinished, also make tables from the trials done so far."""
        self.folder = Path(folder)
        self.manifest = Manifest.read(self.folder)
        self.finished = self.manifest.status == "finished"
        self.swept = self.manifest.swept
        if self.finished:
            self._use_stored_tables()
        else:
            self._write_temporary_tables()

    def _use_stored_tables(self) -> None:
        """Make this object read the tables that a finished run wrote. Raise an InputError if one of them is missing."""
        self._tables_folder = self.folder
        self._table_files = self.manifest.tables
        for file_name in self._table_files:
            if not (self.folder / file_name).is_file():
                raise InputError(f"{self.folder} lacks {file_name}. {self._repair_advice()}")

    def _write_temporary_tables(self) -> None:
        """Make tables from the results that an unfinished run has stored so far, and have this object read those.

        They are written to a temporary folder, which is deleted with this object. The run folder is not changed.
        """
        try:
            self._temporary_folder = tempfile.TemporaryDirectory(prefix="offgrid-")
            self._tables_folder = Path(self._temporary_folder.name)
            with Chunks(self.folder) as chunks:
                self._table_files = write_tables(self.manifest, chunks, self._tables_folder, complete=False)
        except OSError as error:
            raise RunError(
                f"cannot tabulate the unfinished run in {self.folder} ({error}). Make room in the temporary folder."
            ) from None

    def _repair_advice(self) -> str:
        """Return a sentence with the command that writes a lost or damaged table again."""
        return resume_advice(self.folder, "writes it again")

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The true and the estimated location, with a row for each point of the sweep, trial, method and source."""
        return self.table("estimates")

    @cached_property
    def solves(self) -> pd.DataFrame:
        """The status, iterations and time of each solve, with a row for each point of the sweep, trial and method."""
        return self.table("solves")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The RMSE and other scores with their 95% intervals, with a row for each point of the sweep and method."""
        return self.table("summary")

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """The theoretical bounds on the RMSE, with a row for each point of the sweep and kind of bound."""
        return self.table("bounds")

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Comparisons of two methods on the same trials, with a row for each point of the sweep and pair of methods."""
        return self.table("pairs")

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The numbers of failed trials, with a row for each point of the sweep, method and message."""
        return self.table("failures")

    @cached_property
    def spectra(self) -> pd.DataFrame:
        """Each method's power at each grid point. It is empty unless the config has `record: {spectra: N}`."""
        return self.table("spectra")

    @cached_property
    def traces(self) -> pd.DataFrame:
        """The solvers' progress over their iterations. It is empty unless the config has `record: {traces: N}`."""
        return self.table("traces")

    @cached_property
    def trial_bounds(self) -> pd.DataFrame:
        """The Cramér-Rao bound of each of the first trials. It is empty unless the angles are drawn at random."""
        return self.table("trial_bounds")

    @cached_property
    def miscounts(self) -> pd.DataFrame:
        """Every estimate of the trials in which a method returned too few or too many, with a row for each."""
        return self.table("miscounts")

    @cached_property
    def trial_scores(self) -> pd.DataFrame:
        """The value of the config's own `score` function, with a row for each point of the sweep, trial and method."""
        return self.table("trial_scores")

    @cached_property
    def unserved(self) -> pd.DataFrame:
        """The methods that were not run at some points of the sweep, because they do not apply there.

        There is a row for each such point and method, with the `reason`.
        """
        rows = []
        for point in self.manifest.points:
            for label, reason in point.unserved.items():
                rows.append((*point.values, label, reason))
        table = pd.DataFrame(rows, columns=[*self.swept, "method", "reason"], dtype=str)
        for key in self.swept:  # The manifest has the swept values as text, but tables give numbers as numbers.
            value_of_text = dict(zip(self.manifest.texts_of(key), self.values_of(key), strict=True))
            table[key] = table[key].map(value_of_text)
        return table

    def scores(self, measure: str = "rmse", **keywords: Any) -> pd.DataFrame:
        """Score the run's estimates again, with errors as other papers define them.

        Parameters
        ----------
        measure
            "rmse", "mse" or "mae" for the root-mean-square, mean-square or mean absolute error; or "rmspe" for the
            mean of each trial's periodic RMS error; "ospa" for the mean OSPA distance; or "function" for the mean of
            the values that the config's own `score` function gave.
        cap_deg
            A larger error, or a failed trial, counts as this much. OSPA needs it.
        order
            The order of the OSPA distance. The default is 2.
        unit
            "deg" (the default), "rad", "sin" or "pi-sin": the error is that of θ, of sin θ or of π sin θ.
        source
            Score only this source, counted from 0.
        each_source
            Whether to score every source separately.
        pool
            One or more swept keys whose trials are scored together.

        Returns
        -------
        DataFrame
            A row for each point and method, with the number of `trials` that did not fail, the `score`, and its 95%
            interval in `score_low` and `score_high`.

        Raises
        ------
        InputError
            If an argument is unknown, or does not fit this run.
        """
        return self.rescored(measure_of({"measure": measure, **keywords}), self.estimates)

    def rescored(self, measure: Measure, estimates: pd.DataFrame) -> pd.DataFrame:
        """Score some rows of `Run.estimates` in the error measure that a `Measure` object describes.

        The table has a row for each point of the sweep and method, with the same columns as `scores` returns.
        """
        if measure.measure == "function" and "trial_scores.csv" not in self._table_files:
            raise InputError(
                "the run has no values of a `score` function. `offgrid run` computes them when it finishes, if the "
                "config has `score: {function: mine.py:score}`."
            )
        table = estimates
        if measure.measure == "function":
            table = estimates[[*self.swept, "trial", "method"]].drop_duplicates().merge(self.trial_scores)
        miscounts = pd.DataFrame(columns=columns_of(self.manifest, "miscounts"))
        if measure.measure == "ospa":
            miscounts = self.miscounts
            if "miscounts.csv" not in self._table_files:
                check_no_miscounts(table, self.solves, self.swept)
        return rescore(table, miscounts, self.manifest, measure)

    def values_of(self, key: str) -> list[float] | list[str]:
        """Return the distinct values of a swept key, such as `snr_db`, in the order of the sweep.

        They are returned as numbers if every value is a number. Otherwise they are all returned as text.
        """
        return self.manifest.values_of(key)

    def table(self, name: str, below_trial: int | None = None) -> pd.DataFrame:
        """Read one table from its file, which a spreadsheet may have saved again.

        Parameters
        ----------
        name
            The file's name without ".csv", such as "estimates".
        below_trial
            For a table with a `trial` column: read only the trials before this one, which saves time and memory.

        Returns
        -------
        DataFrame
            It has no rows if the run did not record this table. A column that an older release did not write is NaN.

        Raises
        ------
        InputError
            If the file is damaged.
        """
        path = self._tables_folder / f"{name}.csv"
        columns = columns_of(self.manifest, name)
        if path.name not in self._table_files:
            return pd.DataFrame(columns=columns)
        try:
            table = read_table(path, self._stored_columns(columns), self.manifest, below_trial)
            if name == "summary":
                self._check_summary(table)
        except DamagedTableError as error:
            raise InputError(f"{path} cannot be read: {error}. {self._repair_advice()}") from None
        if len(table) == 0:
            return pd.DataFrame(columns=columns)
        return table.reindex(columns=columns)

    def _stored_columns(self, columns: list[str]) -> list[str]:
        """Return those of a table's columns that this run's file has. A folder of an older format lacks some."""
        if not self.finished:  # Its tables have just been written, in the present format.
            return columns
        return [column for column in columns if SINCE_FORMAT.get(column, 1) <= self.manifest.format_version]

    def _check_summary(self, summary: pd.DataFrame) -> None:
        """Raise a DamagedTableError unless the summary has one row for each method that ran at each point of the sweep.

        An unfinished run may lack rows, but may not have one twice.
        """
        if summary.duplicated([*self.swept, "method"]).any():
            raise DamagedTableError("it has a row twice")
        if self.finished and len(summary) < self.manifest.num_results:
            raise DamagedTableError("it has lost rows")
