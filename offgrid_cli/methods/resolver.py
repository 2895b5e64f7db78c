"""From what a user wrote to a method's definition. Every command and function finds its methods here."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.definition import Definition, Package, fingerprint_of
from offgrid_cli.methods.external.estimates_file import EstimatesFile, Rows, read_estimates
from offgrid_cli.methods.external.octave_function import OctaveFunction
from offgrid_cli.methods.external.python_code import PythonCode
from offgrid_cli.methods.registry import METHODS, BuiltIn, canonical_name
from offgrid_cli.model.spaces.space import Space

ENTRY_POINT_GROUP = "offgrid.methods"
ESTIMATOR_SIGNATURE = "doas = {}(observation, options)"


class Resolver:
    """Finds methods, and reads each of the user's files once, however many points of a study use it."""

    def __init__(self, folder: Path) -> None:
        """Start with nothing read. `folder` is the folder to which the user's paths are relative."""
        self._folder = folder
        self._by_name: dict[str, Definition] = {}
        self._functions: dict[Any, PythonCode | OctaveFunction] = {}
        self._checked: set[Any] = set()
        self._main_files: dict[str, list[Path]] = {}  # by the fingerprint of their code
        self._estimates: dict[Any, dict[int, Rows]] = {}

    @cached_property
    def entry_points(self) -> dict[str, metadata.EntryPoint]:
        """The methods that installed packages offer, by name. None of them is imported yet."""
        return {entry.name: entry for entry in metadata.entry_points(group=ENTRY_POINT_GROUP)}

    def known_name(self, spelling: str) -> str:
        """Return the listed name of the method that the user spelt like this, or raise an InputError.

        For example, "Root MUSIC" gives "root-music". A built-in method wins over an installed one of the same name.
        """
        if name := canonical_name(spelling):
            return name
        if spelling in self.entry_points:
            return spelling
        advice = suggest(spelling, [*METHODS, *self.entry_points])
        raise InputError(f"unknown method `{spelling}`. {advice} Your own needs `function: file.py:name`.")

    def named(self, spelling: str) -> Definition:
        """Return the definition of the built-in or installed method with this name, or raise an InputError."""
        name = self.known_name(spelling)
        if name in METHODS:
            return BuiltIn(name)
        if name not in self._by_name:
            code = self.function(_reference_of(self.entry_points[name]), {})
            assert isinstance(code, PythonCode)
            self._by_name[name] = replace(code, goes_by_name=True) if code.method_class else code
        return self._by_name[name]

    def function(
        self, reference: str | Callable[..., Any], options: dict[str, Any], octave_signature: str = ESTIMATOR_SIGNATURE
    ) -> Definition:
        """Return the definition of a user's function or class, after checking once that it can be loaded.

        `reference` is "file.py:name", "module:name", "file.m", or the Python function or class itself. The texts in an
        Octave function's `options` may name files that it needs, so each set of texts gets its own definition.
        `octave_signature` is for the message about a .m file that is no function.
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
            if isinstance(found, OctaveFunction):
                found.check(octave_signature)
            else:
                found.check()
            self._checked.add(reference)
        return found

    def class_of(self, reference: str | Callable[..., Any]) -> type[AnyMethod] | None:
        """Return the subclass of `Method` that a config's `function` names, or None if that is a plain function."""
        return None if self._octave_file(reference) else self.function(reference, {}).method_class

    def estimates(self, location: str, point: int, space: Space) -> EstimatesFile:
        """Return a definition that answers with the angles which the CSV file at `location` gives for one point.

        A point is one combination of the swept values, and `point` is its number. `space` says which coordinates a
        source has, and so which columns are read. The file is not read again for other points.
        """
        path = self._folder / Path(location).expanduser()
        other_columns = tuple(space.columns("estimate")[space.direction_axes :])
        if (location, other_columns) not in self._estimates:
            self._estimates[location, other_columns] = read_estimates(path, other_columns)
        return EstimatesFile(location, self._estimates[location, other_columns].get(point))

    def rows_of_estimates(self, location: str) -> dict[int, Rows]:
        """Return all rows of the file of estimates at `location`, keyed by the number of their point of the sweep.

        `estimates` must have read the file already.
        """
        return next(rows for (file, _), rows in self._estimates.items() if file == location)

    def _python_code(self, reference: str | Callable[..., Any]) -> PythonCode:
        """Find the Python function or class that `reference` names, and return its definition.

        If an installed package offers that same reference as an entry point, the package's name and version are
        recorded.
        """
        code = PythonCode.find(reference, self._folder)
        if code.files:
            return self._with_distinct_fingerprint(code)
        if isinstance(reference, str):
            for entry in self.entry_points.values():
                if _reference_of(entry) == reference and entry.dist:
                    return replace(code, offered_by=Package(entry.dist.name, entry.dist.version))
        return code

    def _with_distinct_fingerprint(self, code: PythonCode) -> PythonCode:
        """Return `code`, with a new fingerprint (hash) if a different file with identical source was found earlier.

        For example, a/fit.py and b/fit.py may be identical, and yet each read the weights in its own folder. So the two
        must not share a module or their results.
        """
        identical_files = self._main_files.setdefault(code.fingerprint, [])
        if code.main_file not in identical_files:
            identical_files.append(code.main_file)
        number = identical_files.index(code.main_file)
        if number == 0:
            return code
        return replace(code, fingerprint=fingerprint_of([f"{code.fingerprint} {number}".encode()]))

    def _octave_file(self, reference: Any) -> str | None:
        """Return the path of the .m file that a config's `function` names, or None if it names Python code.

        "fit.m" is always an Octave file. "fit.m:run" is one only if the file fit.m exists. Otherwise it means the
        function `run` of the Python module `fit.m`.
        """
        parts = re.fullmatch(r"(.+\.m)(:\w+)?", reference.strip()) if isinstance(reference, str) else None
        if parts is None:
            return None
        file, function = parts.groups()
        return file if not function or (self._folder / file).is_file() else None


def _reference_of(entry: metadata.EntryPoint) -> str:
    """Return "module:name" for an entry point, without the spaces and the extras that its own text may have."""
    return f"{entry.module}:{entry.attr}"


def _texts_in(value: Any) -> Iterator[str]:
    """Yield every string in `value`, which may be nested lists and dictionaries. A dictionary's keys are left out."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        for item in value.values():
            yield from _texts_in(item)
    elif isinstance(value, list):
        for item in value:
            yield from _texts_in(item)
