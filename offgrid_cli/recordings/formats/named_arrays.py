"""The variables of a .mat, .npz or HDF5 file, where their names and their shapes are laid down in advance."""

from pathlib import Path

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.formats import list_variables
from offgrid_cli.recordings.table import Numbers, Table

MAX_NAMES_LISTED = 12  # A longer list is cut short, so that the message stays on about one line.


class NamedArrays:
    """A file's numeric variables, which keep their axes of length 1 and can be read a few rows at a time.

    `layout` is a sentence that says which variables the file should have, for the message about a missing one.
    """

    def __init__(self, path: Path, layout: str) -> None:
        self.path = path
        self._layout = layout
        self._variables = list_variables(path)
        self._tables: dict[str, Table] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def shape(self, name: str) -> tuple[int, ...]:
        """Return a variable's shape, or raise an InputError if the file lacks it or it is empty."""
        if name not in self._variables:
            if f"{name}/value" in self._variables or f"{name}.value" in self._variables:
                raise InputError(f"{self.path} is in Octave's own layout of HDF5. Save it again with `save -v7`.")
            present = ", ".join(list(self._variables)[:MAX_NAMES_LISTED]) or "no numbers"
            raise InputError(f"{self.path} lacks the variable `{name}` (it has {present}). {self._layout}")
        if self._variables[name].size == 0:
            raise InputError(f"`{name}` in {self.path} is empty. {self._layout}")
        return self._variables[name].shape

    def read(self, name: str, rows: slice = slice(None)) -> Numbers:
        """Return a variable, or the part of it that `rows` selects along its first axis."""
        shape = self.shape(name)
        if name not in self._tables:
            self._tables[name] = self._variables[name].open()
        table = self._tables[name]
        if not shape or shape[0] == 1:
            return table.read_all().reshape(shape)
        # A table leaves out the axes of length 1, and presents a vector as one row.
        slices = [slice(0, size) for size in table.shape]
        slices[1 if table.shape[0] == 1 else 0] = slice(*rows.indices(shape[0]))
        return np.array(table.read(*slices)).reshape(-1, *shape[1:])

    def read_finite(self, name: str) -> Numbers:
        """Return a whole variable, or raise an InputError if it holds a NaN or an infinity."""
        values = self.read(name)
        if not np.isfinite(values).all():
            index = ", ".join(map(str, np.argwhere(~np.isfinite(np.atleast_1d(values)))[0]))
            raise InputError(f"`{name}[{index}]` in {self.path} is NaN or infinite, counting from 0. Correct it.")
        return values
