"""A method in the user's own Python code: a function, or a subclass of `Method`.

Finding a file only reads its source. It is run by `load`.
"""

import ast
import inspect
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.definition import Code, Definition, Package, fingerprint_of
from offgrid_cli.methods.external.plugin_method import PluginMethod, check_method_class, is_method_class
from offgrid_cli.methods.external.tracebacks import describe_error
from offgrid_cli.methods.external.user_method import UserMethod, withheld_by_release_0_2

_modules: dict[tuple[str, Path], ModuleType] = {}  # by the fingerprint and the path of their file


@dataclass(frozen=True)
class PythonCode(Definition):
    """The definition of a method that is a user's Python function or class, in a file or an installed module."""

    location: str
    """The file or the module, as the config has it."""
    attribute: str
    fingerprint: str
    files: tuple[tuple[str, bytes], ...] = ()
    """The (path, source) of each imported file in the main file's folder, then of the main file. Empty for a module."""
    live: Callable[..., Any] | None = None
    """The function or class itself, if that was given in place of its name."""
    offered_by: Package | None = None
    goes_by_name: bool = False
    """Whether a config names it by its entry point alone, as it names a built-in method."""

    @classmethod
    def find(cls, reference: str | Callable[..., Any], folder: Path) -> "PythonCode":
        """Return the definition of the Python function or class that `reference` names.

        `reference` is "file.py:name" with a path relative to `folder`, or "module:name", or the function or class
        itself. A module is imported here, but a file is only read.
        """
        if callable(reference):
            # A function object cannot be compared with that of an earlier run, so it gets a random fingerprint.
            name = getattr(reference, "__name__", "function")
            return cls(str(getattr(reference, "__module__", "")), name, uuid.uuid4().hex, live=reference)
        location, _, attribute = reference.strip().rpartition(":")
        if not location or not attribute.replace(".", "_").isidentifier():
            raise InputError(
                f"`{reference}` names no function. Write `file.py:function`, `module:function` or `file.m`."
            )
        if not location.endswith(".py"):
            with _importing(location):
                module_file = getattr(import_module(location), "__file__", None)
            return cls(location, attribute, fingerprint_of([Path(module_file).read_bytes() if module_file else b""]))
        path = folder / Path(location.replace("\\", "/")).expanduser()
        if not path.is_file():
            raise InputError(f"there is no file {path}. The path is relative to the config.")
        files = tuple(_with_imported_neighbours(path.resolve(), set()))
        return cls(location, attribute, fingerprint_of([source for _, source in files]), files)

    @property
    def method_class(self) -> type[AnyMethod] | None:
        """The user's subclass of `Method`, or None if the code is a plain function."""
        loaded = self.load()
        return loaded if is_method_class(loaded) else None

    @property
    def identity(self) -> list[Any]:
        """What the method's results are stored under: the hash of its source, its name, and a class's `revision`."""
        if self.method_class:
            return [self.fingerprint, self.attribute, self.method_class.revision]
        return [self.fingerprint, self.attribute]

    @property
    def reference(self) -> str:
        """The text by which a config names the function or class, such as "mine.py:fit"."""
        return f"{self.location}:{self.attribute}"

    @property
    def main_file(self) -> Path:
        """The path of the user's file that was named in the config. It is the last of `files`, after its imports."""
        return Path(self.files[-1][0])

    @property
    def code(self) -> Code | None:
        """The source files that a run folder keeps a copy of; None if the code was not given as a file."""
        if not self.files:
            return None
        return Code(self.fingerprint, self.main_file, {Path(path).name: source for path, source in self.files})

    @property
    def package(self) -> Package | None:
        """The installed package that offers this code through an entry point, or None if no package does."""
        return self.offered_by

    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        """Load the user's class or function, and return it wrapped as a method with these options."""
        if self.method_class:
            return PluginMethod(self.method_class, options)
        return UserMethod(self.load(), options, has_frequencies, copies_options=True)

    def config_keys(self, copied_file: str | None, relocate: Callable[[str], str]) -> dict[str, str]:
        """Return the key that names the function in a run's saved config: its copy there, or else the original."""
        if self.goes_by_name:
            return {}
        return {"function": f"{copied_file or self.location}:{self.attribute}"}

    def fingerprints(self, label: str) -> dict[str, str]:
        """Return the hash of the source, under a key that describes it to a user. `label` names the method."""
        return {f"the code of `{label}`": self.fingerprint}

    def changes_since_0_2(self, label: str, options: dict[str, Any], has_frequencies: bool) -> list[str]:
        """Return a sentence for each option that the function gets now, but did not get from release 0.2."""
        return withheld_by_release_0_2(self.load(), label, options, has_frequencies)

    def prepare_worker(self, scratch: Path) -> None:
        """Make the user's modules importable in any child process that the user's function starts.

        The modules are built from source that was sent to this worker, so no file need have their names. But a child
        that is spawned, and not forked, imports modules by name from the `sys.path` that it inherits. So a small file
        that loads the source is written under each module's name, in a subfolder of `scratch` that is added to
        `sys.path`.
        """
        folder = scratch / self.fingerprint
        if not self.files or str(folder) in sys.path:
            return
        arguments = (self.location, self.attribute, self.fingerprint, self.files)
        stand_in = f"from {__name__} import PythonCode\nPythonCode(*{arguments!a}).load()\n"
        with suppress(OSError):
            folder.mkdir(exist_ok=True)
            for name in self._module_names:
                (folder / f"{name}.py").write_text(stand_in)
            sys.path.insert(0, str(folder))

    def check(self) -> None:
        """Raise an InputError if the code cannot be loaded, or is a wrongly declared subclass of `Method`."""
        if self.method_class:
            check_method_class(self.method_class)

    def load(self) -> Callable[..., Any]:
        """Import the code if that has not been done, and return the function or class."""
        if self.live:
            return self.live
        found: Any = self._module()
        for name in self.attribute.split("."):
            if not hasattr(found, name):
                functions = [key for key, value in vars(found).items() if inspect.isfunction(value)]
                advice = suggest(name, functions) if functions else "Define it there."
                raise InputError(f"{self.location} has no `{name}`. {advice}")
            found = getattr(found, name)
        if not callable(found):
            raise InputError(f"`{self.attribute}` in {self.location} is not a function. Name one.")
        return found  # type: ignore[no-any-return]

    def _module(self) -> ModuleType:
        """Return the module that holds the user's function or class. A file is run only once in each process."""
        if not self.files:
            return import_module(self.location)
        key = (self.fingerprint, self.main_file)
        if key not in _modules:
            with _importing(self.location):
                _modules[key] = self._run_files()
        return _modules[key]

    @property
    def _module_names(self) -> list[str]:
        """The module name for each of `files`.

        An imported file keeps its own name. The main file, which is last, is named after the hash of the source, so
        that it cannot clash with another module.
        """
        return [*(Path(path).stem for path, _ in self.files[:-1]), f"offgrid_user_{self.fingerprint}"]

    def _run_files(self) -> ModuleType:
        """Run the source of each of the user's files as a module, in order, and return the main file's module.

        The modules are entered in `sys.modules`, so that they can import each other. Their folder is added to
        `sys.path`.
        """
        folder = str(self.main_file.parent)
        if folder not in sys.path:
            sys.path.append(folder)  # for packages beside the file, which do not travel with it
        modules = [ModuleType(name) for name in self._module_names]
        sys.modules.update(zip(self._module_names, modules, strict=True))
        for module, (path, source) in zip(modules, self.files, strict=True):
            module.__file__ = path
            exec(compile(source, path, "exec"), vars(module))
        return modules[-1]


def _with_imported_neighbours(path: Path, seen: set[Path]) -> list[tuple[str, bytes]]:
    """Return (path, source) for the Python file at `path`, and for the files in its folder that it imports.

    Indirect imports are included. Each file comes after the files that it imports, so they can be run in this order.
    Each path that is read is added to `seen`, so that no file is read twice.
    """
    seen.add(path)
    source = path.read_bytes()
    with _importing(path.name):
        tree = ast.parse(source, str(path))
    files = []
    for name in _imported_names(tree):
        neighbour = path.parent / f"{name}.py"
        if neighbour not in seen and neighbour.is_file():
            files += _with_imported_neighbours(neighbour, seen)
    return [*files, (str(path), source)]


def _imported_names(tree: ast.AST) -> Iterator[str]:
    """Yield the name of each module that the parsed Python code imports, also inside functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module


@contextmanager
def _importing(location: str) -> Iterator[None]:
    """Turn any error in the `with` block into an InputError, which says that importing `location` failed."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {location} failed with {describe_error(error)}. Fix or install it.") from None
