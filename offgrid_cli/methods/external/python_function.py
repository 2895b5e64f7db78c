"""The user's own estimator. Finding one reads its source; only `load` runs it."""

import ast
import hashlib
import inspect
import sys
import textwrap
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.external.copies import Entry

ENTRY_POINT_GROUP = "offgrid.methods"

_loaded: dict[str, ModuleType] = {}


def entry_points() -> dict[str, str]:
    """Estimators that installed packages offer: name to `module:function`. None of them is imported."""
    return {point.name: point.value for point in metadata.entry_points(group=ENTRY_POINT_GROUP)}


@dataclass(frozen=True)
class UserFunction:
    """Where a function is. A file's source, and that of the neighbours it imports, travels inside."""

    location: str
    attribute: str
    fingerprint: str
    files: tuple[tuple[str, bytes], ...] = ()  # paths and sources, the function's own last
    live: Callable[..., Any] | None = None

    @classmethod
    def find(cls, reference: str | Callable[..., Any], folder: Path) -> "UserFunction":
        if callable(reference):  # its code and globals cannot be compared, so it never counts as unchanged
            name = getattr(reference, "__name__", "function")
            return cls(str(getattr(reference, "__module__", "")), name, uuid.uuid4().hex, live=reference)
        location, _, attribute = reference.strip().rpartition(":")
        if not location or not attribute.replace(".", "_").isidentifier():
            raise InputError(
                f"`{reference}` names no function. Write `file.py:function`, `module:function` or `file.m`."
            )
        if not location.endswith(".py"):
            source = getattr(_import(lambda: import_module(location), location), "__file__", None)
            return cls(location, attribute, fingerprint_of([Path(source).read_bytes() if source else b""]))
        path = folder / Path(location.replace("\\", "/")).expanduser()
        if not path.is_file():
            raise InputError(f"there is no file {path}. The path is relative to the config.")
        files = tuple(_with_neighbours(path.resolve(), set()))
        return cls(location, attribute, fingerprint_of([source for _, source in files]), files)

    @property
    def module_names(self) -> list[str]:
        return [*(Path(path).stem for path, _ in self.files[:-1]), f"offgrid_user_{self.fingerprint}"]

    @property
    def home(self) -> Path:
        """The folder of its file."""
        return Path(self.files[-1][0]).parent

    @property
    def entries(self) -> dict[str, Entry]:
        """What a copy of it holds, by the path from `home`."""
        return {Path(path).name: source for path, source in self.files}

    @property
    def file_digests(self) -> dict[str, str]:
        """Of the files that it uses beside its code, so that a change can be named."""
        return {}

    @property
    def needs_snapshots(self) -> bool:
        """Whether its source reads them, and never asks if something is None."""
        try:
            sources = [source for _, source in self.files] or [textwrap.dedent(inspect.getsource(self.load())).encode()]
            nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
        except (OSError, TypeError, SyntaxError):
            return False
        asks = any(isinstance(node, ast.Is | ast.IsNot | ast.Try) for node in nodes)
        return not asks and any(isinstance(node, ast.Attribute) and node.attr == "snapshots" for node in nodes)

    def written(self, location: str) -> dict[str, str]:
        """As a config names it, if it is at that location."""
        return {"function": f"{location}:{self.attribute}"}

    def prepare(self, scratch: Path) -> None:
        """Let its own child processes import it.

        Its module is built from source that travels with the work, so no file has its name. A child that is spawned,
        and not forked, imports by name from the `sys.path` that it inherits. So it finds a stand-in, which loads it.
        """
        folder = scratch / self.fingerprint
        if not self.files or str(folder) in sys.path:
            return
        with suppress(OSError):
            folder.mkdir(exist_ok=True)
            for name in self.module_names:
                (folder / f"{name}.py").write_text(
                    f"from {__name__} import UserFunction\nUserFunction(*{astuple(self)!a}).load()\n"
                )
            sys.path.insert(0, str(folder))

    def check(self) -> None:
        """Raise whatever would stop every trial."""
        self.load()

    def load(self) -> Callable[..., Any]:
        if self.live:
            return self.live
        if self.files and self.fingerprint not in _loaded:
            _loaded[self.fingerprint] = _import(self._execute, self.location)
        found: Any = _loaded[self.fingerprint] if self.files else import_module(self.location)
        for name in self.attribute.split("."):
            if not hasattr(found, name):
                functions = [key for key, value in vars(found).items() if inspect.isfunction(value)]
                mend = suggest(name, functions) if functions else "Define it there."
                raise InputError(f"{self.location} has no `{name}`. {mend}")
            found = getattr(found, name)
        if not callable(found):
            raise InputError(f"`{self.attribute}` in {self.location} is not a function. Name one.")
        return found  # type: ignore[no-any-return]

    def _execute(self) -> ModuleType:
        folder = str(self.home)
        if folder not in sys.path:
            sys.path.append(folder)  # for packages beside the file, which do not travel
        modules = [ModuleType(name) for name in self.module_names]
        sys.modules.update(zip(self.module_names, modules, strict=True))
        for module, (path, source) in zip(modules, self.files, strict=True):
            module.__file__ = path
            exec(compile(source, path, "exec"), vars(module))
        return modules[-1]


def fingerprint_of(sources: list[bytes]) -> str:
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


def _with_neighbours(path: Path, seen: set[Path]) -> list[tuple[str, bytes]]:
    """The file after the files beside it that it imports, each after its own."""
    seen.add(path)
    source, before = path.read_bytes(), []
    for node in ast.walk(_import(lambda: ast.parse(source, str(path)), path.name)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in [node.module or ""] if isinstance(node, ast.ImportFrom) else names:
            neighbour = path.parent / f"{name}.py"
            if neighbour not in seen and neighbour.is_file():
                before += _with_neighbours(neighbour, seen)
    return [*before, (str(path), source)]


def _import(action: Callable[[], Any], location: str) -> Any:
    try:
        return action()
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {location} failed with {describe_error(error)}. Mend or install it.") from None


def describe_error(error: BaseException) -> str:
    """The error, and the last line of the user's own code that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    package = str(Path(__file__).parents[2])
    outside = [frame for frame in frames if not frame.filename.startswith((package, "<", sys.base_prefix))]
    own = [frame for frame in outside if frame.filename == outside[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}"[:500] + place
