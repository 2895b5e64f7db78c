"""From what a user wrote to a method's definition. Every command and function finds its methods here."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.definition import Definition, Package, fingerprint_of
from offgrid_cli.methods.external.estimates_file import EstimatesFile, Rows, read_estimates
from offgrid_cli.methods.external.octave_function import OctaveFunction
from offgrid_cli.methods.external.plugin_method import is_method_class
from offgrid_cli.methods.external.python_code import InstalledClass, PythonCode
from offgrid_cli.methods.registry import METHODS, BuiltIn, canonical_name
from offgrid_cli.model.spaces.space import Space

ENTRY_POINT_GROUP = "offgrid.methods"


class Resolver:
    """Finds methods, and reads each of the user's files once, however many points of a study use it."""

    def __init__(self, folder: Path) -> None:
        """Paths are relative to `folder`."""
        self._folder = folder
        self._by_name: dict[str, Definition] = {}
        self._functions: dict[Any, PythonCode | OctaveFunction] = {}
        self._checked: set[Any] = set()
        self._main_files: dict[str, list[Path]] = {}  # by the fingerprint of their code
        self._estimates: dict[Any, dict[int, Rows]] = {}

    @cached_property
    def entry_points(self) -> dict[str, metadata.EntryPoint]:
        """The methods that installed packages offer, by name. None of them is imported yet."""
        return {point.name: point for point in metadata.entry_points(group=ENTRY_POINT_GROUP)}

    def known_name(self, spelling: str) -> str:
        """Return the name of the built-in or installed method that is spelt like this. A built-in one comes first."""
        if name := canonical_name(spelling):
            return name
        if spelling in self.entry_points:
            return spelling
        advice = suggest(spelling, [*METHODS, *self.entry_points])
        raise InputError(f"unknown method `{spelling}`. {advice} Your own needs `function: file.py:name`.")

    def named(self, spelling: str) -> Definition:
        """Find a built-in or an installed method by its name."""
        name = self.known_name(spelling)
        if name in METHODS:
            return BuiltIn(name)
        if name not in self._by_name:
            code = self.function(self.entry_points[name].value, {})
            assert isinstance(code, PythonCode)
            self._by_name[name] = InstalledClass(code) if is_method_class(code.load()) else code
        return self._by_name[name]

    def function(self, reference: str | Callable[..., Any], options: dict[str, Any]) -> Definition:
        """Find `file.py:name`, `module:name` or `file.m`, or take a Python function or class itself.

        An Octave function's options may name files, which it then takes along.
        """
        octave_file = self._octave_file(reference)
        texts = frozenset(_texts_in(options) if octave_file else ())
        if (reference, texts) not in self._functions:
            if octave_file:
                self._functions[reference, texts] = OctaveFunction.find(octave_file, self._folder, texts)
            else:
                self._functions[reference, texts] = self._python_code(reference)
        found = self._functions[reference, texts]
        if reference not in self._checked:
            found.check()
            self._checked.add(reference)
        return found

    def estimates(self, location: str, point: int, space: Space) -> EstimatesFile:
        """Find one point's part of a file of estimates."""
        path = self._folder / Path(location).expanduser()
        other_columns = tuple(space.columns("estimate")[space.direction_axes :])
        if (location, other_columns) not in self._estimates:
            self._estimates[location, other_columns] = read_estimates(path, other_columns)
        return EstimatesFile(location, self._estimates[location, other_columns].get(point))

    def rows_of_estimates(self, location: str) -> dict[int, Rows]:
        """Return all that `estimates` has read of a file, by point."""
        return next(rows for (known, _), rows in self._estimates.items() if known == location)

    def _python_code(self, reference: str | Callable[..., Any]) -> PythonCode:
        code = PythonCode.find(reference, self._folder)
        if code.files:
            return self._told_apart(code)
        for point in self.entry_points.values() if isinstance(reference, str) else ():
            if point.value == reference and point.dist:
                return replace(code, offered_by=Package(point.dist.name, point.dist.version))
        return code

    def _told_apart(self, code: PythonCode) -> PythonCode:
        """Give a fingerprint of its own to a file that has the same code as an earlier one.

        Each may read other data from its own folder, so the two must not share a module or their results.
        """
        twins = self._main_files.setdefault(code.fingerprint, [])
        if code.main_file not in twins:
            twins.append(code.main_file)
        number = twins.index(code.main_file)
        if number == 0:
            return code
        return replace(code, fingerprint=fingerprint_of([f"{code.fingerprint} {number}".encode()]))

    def _octave_file(self, reference: Any) -> str | None:
        """Return the .m file that a reference names, if it names one.

        `x.m:name` means a function of the Python module `x.m`, unless there is such a file.
        """
        parts = re.fullmatch(r"(.+\.m)(:\w+)?", reference.strip()) if isinstance(reference, str) else None
        if parts is None:
            return None
        file, function = parts.groups()
        return file if not function or (self._folder / file).is_file() else None


def _texts_in(value: Any) -> Iterator[str]:
    """Yield every text within nested lists and mappings."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)
