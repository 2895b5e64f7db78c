"""The `methods` list of a config: names, labels and options, checked and ready to travel to a worker."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.external.estimates_file import EstimatesFile, Rows, read_estimates
from offgrid_cli.methods.external.octave_function import OctaveFunction
from offgrid_cli.methods.external.python_function import UserFunction, entry_points
from offgrid_cli.methods.external.user_method import UserMethod, UserOptions
from offgrid_cli.methods.registry import METHODS, canonical_name, method_type
from offgrid_cli.study.config import MAX_METHODS
from offgrid_cli.study.reading.raw_config import Fault, Key, RawConfig, blame, fold
from offgrid_cli.study.reading.validation import respell, validate

RESERVED = ("name", "label", "function", "estimates")
RESERVED_BESIDE_A_FUNCTION = ("name", "label", "function")  # which may have an option called `estimates`
MAX_LABEL = 200


@dataclass(frozen=True)
class MethodSpec:
    name: str
    label: str
    options: dict[str, Any]
    """With every default filled in."""
    changed: dict[str, Any]
    """The options that differ from their defaults."""
    function: UserFunction | None = None
    on_a_band: bool = False
    """Whether the data have frequencies, among which `band` and `bins` could choose."""

    def build(self) -> AnyMethod:
        if self.function is None:
            kind = method_type(self.name)
            return kind(kind.options_type.model_validate(self.options))
        keywords = {name: value for name, value in self.options.items() if name != "count"}
        return UserMethod(self.function.load(), self.options["count"], keywords, self.on_a_band, reused=True)

    @property
    def identity(self) -> list[Any]:
        """All that its results depend on, and not its label."""
        code = [self.function.fingerprint, self.function.attribute] if self.function else self.name
        return [code, self.changed]


def build_method(name: str, options: Mapping[str, Any]) -> tuple[str, AnyMethod]:
    """A built-in method by any spelling of its name."""
    known = canonical_name(name)
    if known is None:
        raise InputError(f"unknown method `{name}`. {suggest(name, METHODS)}")
    kind, key = method_type(known), ("methods",)
    try:
        return known, kind(validate(kind.options_type, respell(kind.options_type, dict(options), key), key))
    except Fault as fault:
        subject = f"option `{fault.key[1]}` of " if len(fault.key) > 1 else ""
        raise InputError(f"{subject}`{known}`: {fault}") from None


def normalise_methods(raw: RawConfig) -> list[dict[str, Any]]:
    """Each entry as a mapping with its canonical `name` and its `label`."""
    entries = raw.data.get("methods")
    if isinstance(entries, str):
        entries = [name for name in entries.split(",") if name.strip()]
    if isinstance(entries, dict) and not any(_is_a_key(name, value) for name, value in entries.items()):
        for index, name in enumerate(entries):
            raw.move(("methods", name), ("methods", index, name))
        entries = [{name: options} for name, options in entries.items()]
    entries = [entries] if isinstance(entries, dict) else entries
    if not isinstance(entries, list) or not 0 < len(entries) <= MAX_METHODS:
        raise Fault(("methods",), f"list 1 to {MAX_METHODS} methods, as in `methods: [music, sparse-ml]`.")
    methods = [_normalise(raw, entry, ("methods", index)) for index, entry in enumerate(entries)]
    labels = [method["label"] for method in methods]
    for index, label in enumerate(labels):
        if label in labels[:index]:
            raise Fault(("methods", index), f"two methods have the label `{label}`. Give one its own `label`.")
    return methods


def _is_a_key(name: Any, value: Any) -> bool:
    """Whether it is a key of one method, and not a method's name above its options."""
    return fold(str(name)) in (RESERVED_BESIDE_A_FUNCTION if isinstance(value, dict) else RESERVED)


def reserved_keys(method: Mapping[str, Any]) -> tuple[str, ...]:
    has_function = any(fold(str(name)) == "function" and value is not None for name, value in method.items())
    return RESERVED_BESIDE_A_FUNCTION if has_function else RESERVED


def _normalise(raw: RawConfig, entry: Any, key: Key) -> dict[str, Any]:
    if isinstance(entry, dict) and len(entry) == 1:  # - music: {refine: true}
        (name,) = entry
        if not _is_a_key(name, entry[name]) and isinstance(entry[name] or {}, dict):
            raw.move((*key, name), key)
            entry = {"name": name, **(entry[name] or {})}
    entry = {"name": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, dict):
        raise Fault(key, "it is not a method. Write a name, or {name: music, refine: true}.")
    method: dict[str, Any] = {}
    reserved = reserved_keys(entry)
    for spelling, value in entry.items():
        name = fold(str(spelling)) if fold(str(spelling)) in (*reserved, "count") else str(spelling)
        if name in method:
            raise Fault((*key, spelling), f"`{name}` is given twice, in two spellings. Remove one.")
        is_reserved = name in reserved
        if is_reserved and not (value is None or isinstance(value, str) or (name == "function" and callable(value))):
            raise Fault((*key, name), "it must be text. Put it in quotes.")
        if value is not None or not is_reserved:
            method[name] = value
    if not is_own(method):
        _resolve_name(method, key)
    function = method.get("function") or method.get("estimates")
    method.setdefault("name", getattr(function, "__name__", None) or _name_in(str(function)))
    label = method["label"] = method.get("label", method["name"]).strip()
    if not 0 < len(label) <= MAX_LABEL or any(ord(letter) < 32 or 0xD800 <= ord(letter) < 0xE000 for letter in label):
        raise Fault((*key, "label"), f"a label is one line of 1 to {MAX_LABEL} characters. Rewrite it.")
    if function is None:
        return dict(respell(method_type(method["name"]).options_type, method, key, also=RESERVED))
    return method


def is_own(method: Mapping[str, Any]) -> bool:
    return "function" in method or "estimates" in method


def _name_in(reference: str) -> str:
    return reference.rpartition(":")[2] if ":" in reference[2:] else Path(reference).stem


def _resolve_name(method: dict[str, Any], key: Key) -> None:
    if "name" not in method:
        raise Fault(key, "the method has no `name`. Add one, as in {name: music}.")
    spelling = method["name"]
    if name := canonical_name(spelling):
        method["name"] = name
    elif spelling in (installed := entry_points()):
        method["function"] = installed[spelling]
    else:
        mend = suggest(spelling, [*METHODS, *installed])
        raise Fault(key, f"unknown method `{spelling}`. {mend} Your own needs `function: file.py:name`.")


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)


class SpecMaker:
    """Makes specs, and reads each user's file once however many points use it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._functions: dict[Any, UserFunction] = {}
        self._checked: set[Any] = set()
        self.estimates: dict[str, dict[int, Rows]] = {}

    def make(self, entry: dict[str, Any], key: Key, point: int, on_a_band: bool) -> MethodSpec:
        given = {name: value for name, value in entry.items() if name not in reserved_keys(entry)}
        if not is_own(entry):
            options = validate(method_type(entry["name"]).options_type, given, key)
            return MethodSpec(
                entry["name"], entry["label"], options.model_dump(), options.model_dump(exclude_defaults=True)
            )
        count = validate(UserOptions, {"count": given.pop("count", "known")}, key)
        if "function" in entry:
            with blame(*key, "function"):
                function = self._function(entry["function"], given)
        elif given or count.count not in ("known", "own"):
            raise Fault((*key, *list(given)[:1]), "a file of estimates takes no option but `count: own`. Remove it.")
        else:
            with blame(*key, "estimates"):
                function = self._estimates(entry["estimates"], point)
        changed = given | count.model_dump(exclude_defaults=True)
        return MethodSpec(entry["name"], entry["label"], given | count.model_dump(), changed, function, on_a_band)

    def _function(self, reference: Any, options: dict[str, Any]) -> UserFunction:
        octave_file = self._octave_file(reference)
        texts = frozenset(_texts_in(options) if octave_file else ())
        if (reference, texts) not in self._functions:
            if octave_file:
                self._functions[reference, texts] = OctaveFunction.at(octave_file, self._folder, texts)
            else:
                self._functions[reference, texts] = UserFunction.find(reference, self._folder)
        if reference not in self._checked:
            self._functions[reference, texts].check()
            self._checked.add(reference)
        return self._functions[reference, texts]

    def _octave_file(self, reference: Any) -> str | None:
        """`x.m:name` is a function of the Python module `x.m`, unless there is such a file."""
        parts = re.fullmatch(r"(.+\.m)(:\w+)?", reference.strip()) if isinstance(reference, str) else None
        return parts[1] if parts and (not parts[2] or (self._folder / parts[1]).is_file()) else None

    def _estimates(self, location: str, point: int) -> EstimatesFile:
        if location not in self.estimates:
            self.estimates[location] = read_estimates(self._folder / Path(location).expanduser())
        return EstimatesFile.of(location, self.estimates[location].get(point))
