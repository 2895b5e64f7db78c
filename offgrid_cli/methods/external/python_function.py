"""The user's own estimator. Finding one reads its source; only `load` runs it."""

import ast
import hashlib
import inspect
import sys
import traceback
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import numpy as np

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.base import Estimate, Method, Options
from offgrid_cli.model.observation import Observation
from offgrid_cli.options import OptionSet, option
from offgrid_cli.types import Status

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
            raise InputError(f"`{reference}` names no function. Write `file.py:function` or `module:function`.")
        if not location.endswith(".py"):
            source = getattr(_import(lambda: import_module(location), location), "__file__", None)
            return cls(location, attribute, _hash([Path(source).read_bytes() if source else b""]))
        path = folder / Path(location.replace("\\", "/")).expanduser()
        if not path.is_file():
            raise InputError(f"there is no file {path}. The path is relative to the config.")
        files = tuple(_with_neighbours(path.resolve(), set()))
        return cls(location, attribute, _hash([source for _, source in files]), files)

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
        folder = str(Path(self.files[-1][0]).parent)
        if folder not in sys.path:
            sys.path.append(folder)  # for packages beside the file, which do not travel
        names = [Path(path).stem for path, _ in self.files[:-1]] + [f"offgrid_user_{self.fingerprint}"]
        modules = [ModuleType(name) for name in names]
        sys.modules.update(zip(names, modules, strict=True))
        for module, (path, source) in zip(modules, self.files, strict=True):
            module.__file__ = path
            exec(compile(source, path, "exec"), vars(module))
        return modules[-1]


def _hash(sources: list[bytes]) -> str:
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


class UserOptions(OptionSet):
    count: Literal["known", "aic", "mdl", "sorte", "auto", "own"] = option(
        "known", "With `own`, the function counts the sources itself and `num_sources` is M − 1."
    )


class UserMethod(Method[Options]):
    def __init__(self, function: Callable[..., Any], count: str, keywords: dict[str, Any]) -> None:
        self._counts_itself = count == "own"
        super().__init__(Options.model_validate({"count": "known" if self._counts_itself else count}))
        self._function, self._keywords = function, keywords
        _check_keywords(function, keywords)

    def estimate(self, observation: Observation) -> Estimate:
        own = observation.copy()  # the next method must see the same data, whatever this one does to them
        if self._counts_itself:
            own.num_sources = own.array.size - 1
        most = np.inf if self._counts_itself else own.num_sources
        result = self._function(own, **self._keywords)
        try:
            estimate = _tidy(result, observation.grid.N)
        except (TypeError, ValueError) as error:
            return Estimate.failure(f"returned {error}"[:300])
        if len(estimate.doas_deg) > most:
            return Estimate.failure(f"returned {len(estimate.doas_deg)} angles for {most} sources")
        if self._counts_itself:
            estimate.counted = len(estimate.doas_deg)
        return estimate


def _check_keywords(function: Callable[..., Any], keywords: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function need not have one
        return
    try:
        signature.bind(None, **keywords)
    except TypeError as error:
        names = list(signature.parameters)[1:]
        unknown = [name for name in keywords if name not in names]
        mend = suggest(unknown[0], names) if unknown and names else "It takes the observation, then the options."
        raise InputError(f"the function cannot be called with these options: {error}. {mend}") from None


def _tidy(result: Any, grid_points: int) -> Estimate:
    """An Estimate whose every field has its declared type."""
    given = result if isinstance(result, Estimate) else Estimate(result)
    try:
        doas = np.atleast_1d(np.squeeze(np.asarray(given.doas_deg)))
    except ValueError:
        raise ValueError("a ragged sequence, not a list of angles") from None
    if doas.dtype.kind not in "fiu":
        kind = "complex numbers" if doas.dtype.kind == "c" else type(given.doas_deg).__name__
        raise TypeError(f"{kind}, not angles in degrees")
    if doas.ndim > 1:
        raise ValueError(f"an array of shape {doas.shape}, not a list of angles")
    if given.spectrum is not None and np.shape(given.spectrum) != (grid_points,):
        raise ValueError(f"a spectrum of shape {np.shape(given.spectrum)} for {grid_points} grid points")
    order = np.argsort(doas)

    def number(value: Any) -> float | None:
        return None if value is None else float(value)

    return Estimate(
        doas[order].astype(float),
        powers=np.asarray(given.powers, dtype=float)[order] if np.shape(given.powers) == doas.shape else None,  # type: ignore[arg-type]
        noise_power=number(given.noise_power),
        spectrum=None if given.spectrum is None else np.abs(given.spectrum).astype(float),
        status=Status(given.status),
        iterations=None if given.iterations is None else min(int(given.iterations), 2**62),
        objective=number(given.objective),
        gap=number(given.gap),
        message=str(given.message),
    )
