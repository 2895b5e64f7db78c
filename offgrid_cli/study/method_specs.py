"""The `methods` list of a config: names, labels and options, checked and ready to travel to a worker."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError
from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.definition import Definition
from offgrid_cli.methods.external.user_method import UserOptions
from offgrid_cli.methods.pipeline import Pipeline
from offgrid_cli.methods.resolver import Resolver
from offgrid_cli.model.observation import Setting
from offgrid_cli.study.config import MAX_METHODS
from offgrid_cli.study.reading.raw_config import ConfigError, Key, RawConfig, errors_at, normalise_name
from offgrid_cli.study.reading.validation import normalise_keys, validate

# The keys of a method's entry that are not its options.
RESERVED = ("name", "label", "function", "estimates")
RESERVED_BESIDE_A_FUNCTION = ("name", "label", "function")  # A function may have an option called `estimates`.
MAX_LABEL = 200


@dataclass(frozen=True)
class MethodSpec:
    """One method of a study at one point."""

    name: str
    label: str
    definition: Definition
    options: dict[str, Any]
    """With every declared default filled in."""
    changed: dict[str, Any]
    """The options that differ from their defaults."""
    has_frequencies: bool = False
    """Whether the data have a band, from which `band` and `bins` could choose."""

    def build(self) -> Pipeline:
        return Pipeline(self.definition.build(self.options, self.has_frequencies))

    @property
    def is_built_in(self) -> bool:
        return self.definition.is_built_in

    @property
    def title(self) -> str:
        """What figures call it: the label, or the method's own title if it was given no label."""
        kind = self.definition.method_class
        return kind.title if kind and kind.title and self.label == self.name else self.label

    @property
    def identity(self) -> list[Any]:
        """All that its results depend on. The label is not part of that."""
        return [self.definition.identity, self.changed]


def make_spec(entry: Mapping[str, Any], key: Key, resolver: Resolver, point: int, setting: Setting) -> MethodSpec:
    """Check one entry of `normalise_methods` for the point with this number. `key` is its place in the config."""
    given = {name: value for name, value in entry.items() if name not in reserved_keys(entry)}
    try:
        json.dumps(given)
    except TypeError:
        raise ConfigError(key, "options must be numbers, text, lists or mappings, to be saved with the run.") from None
    definition: Definition
    if "function" in entry:
        with errors_at(*key, "function"):
            definition = resolver.function(entry["function"], {name: given[name] for name in given.keys() - {"count"}})
    elif "estimates" in entry:
        others = [name for name in given if name != "count"]
        if others or _count_rule(given, key) not in ("known", "own"):
            raise ConfigError((*key, *others[:1]), "a file of estimates takes no option but `count: own`. Remove it.")
        with errors_at(*key, "estimates"):
            definition = resolver.estimates(entry["estimates"], point, setting.array.space)
    else:
        definition = resolver.named(entry["name"])
    options, changed = _checked_options(definition, given, key)
    return MethodSpec(entry["name"], entry["label"], definition, options, changed, None not in setting.frequencies)


def find_method(method: str | type[AnyMethod], options: Mapping[str, Any], has_frequencies: bool = False) -> MethodSpec:
    """Make the spec of one method outside a config: a name, `file.py:function`, `file.m`, or a subclass of `Method`."""
    resolver, key = Resolver(Path()), ("methods",)
    if isinstance(method, str) and ":" not in method and not method.endswith(".m"):
        name = resolver.known_name(method)
        definition = resolver.named(name)
    else:
        name = _default_name(method)
        definition = resolver.function(method, dict(options))
    try:
        kind = definition.method_class
        given = normalise_keys(kind.options_type, dict(options), key) if kind else dict(options)
        return MethodSpec(name, name, definition, *_checked_options(definition, given, key), has_frequencies)
    except ConfigError as fault:
        subject = f"option `{fault.key[1]}` of " if len(fault.key) > 1 else ""
        raise InputError(f"{subject}`{name}`: {fault}") from None


def _checked_options(definition: Definition, given: dict[str, Any], key: Key) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a method's options with their defaults, and those of them that differ from the defaults."""
    if kind := definition.method_class:
        options = validate(kind.options_type, given, key)
        return options.model_dump(), options.model_dump(exclude_defaults=True)
    # A function declares no options. It gets whatever is given, except for `count`.
    count = _count_rule(given, key)
    others = {name: value for name, value in given.items() if name != "count"}
    with_count = others | {"count": count}
    return with_count, others if count == "known" else with_count


def _count_rule(given: Mapping[str, Any], key: Key) -> str:
    """Return the checked value of `count` among the options of a function or a file of estimates."""
    return validate(UserOptions, {"count": given.get("count", "known")}, key).count


def is_users_own(method: Mapping[str, Any]) -> bool:
    """Return whether an entry is the user's function or file of estimates, and so declares no options."""
    return "function" in method or "estimates" in method


def declared_options(method: Mapping[str, Any]) -> type[Options]:
    """Return the options of an entry that is not the user's own: a built-in method, or an installed class."""
    kind = Resolver(Path()).named(method["name"]).method_class
    assert kind is not None
    return kind.options_type


def reserved_keys(method: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the keys of this entry that are not options."""
    has_function = any(normalise_name(str(name)) == "function" and value is not None for name, value in method.items())
    return RESERVED_BESIDE_A_FUNCTION if has_function else RESERVED


def normalise_methods(raw: RawConfig) -> list[dict[str, Any]]:
    """Return each entry of `methods`, however it was written, as a mapping with its standard `name` and its `label`."""
    entries = raw.data.get("methods")
    if isinstance(entries, str):  # methods: music, esprit
        entries = [name for name in entries.split(",") if name.strip()]
    elif isinstance(entries, dict) and any(_is_reserved(name, value) for name, value in entries.items()):
        entries = [entries]  # methods: {name: music}
    elif isinstance(entries, dict):  # methods: {music: {refine: true}, esprit: {}}
        for index, name in enumerate(entries):
            raw.move(("methods", name), ("methods", index, name))
        entries = [{name: options} for name, options in entries.items()]
    if not isinstance(entries, list) or not 0 < len(entries) <= MAX_METHODS:
        raise ConfigError(("methods",), f"list 1 to {MAX_METHODS} methods, as in `methods: [music, sparse-ml]`.")

    resolver = Resolver(raw.folder)
    methods = [_normalise(raw, entry, ("methods", index), resolver) for index, entry in enumerate(entries)]
    labels = [method["label"] for method in methods]
    for index, label in enumerate(labels):
        if label in labels[:index]:
            raise ConfigError(("methods", index), f"two methods have the label `{label}`. Give one its own `label`.")
    return methods


def _is_reserved(name: Any, value: Any) -> bool:
    """Return whether a key is one such as `name` or `label`, and not a method's name that stands above its options."""
    return normalise_name(str(name)) in (RESERVED_BESIDE_A_FUNCTION if isinstance(value, dict) else RESERVED)


def _normalise(raw: RawConfig, entry: Any, key: Key, resolver: Resolver) -> dict[str, Any]:
    """Return one entry of `methods` as a mapping with `name` and `label`, and with its keys in their usual spelling."""
    method = _with_keys_respelt(_as_mapping(raw, entry, key), key)
    if not is_users_own(method):
        if "name" not in method:
            raise ConfigError(key, "the method has no `name`. Add one, as in {name: music}.")
        with errors_at(*key):
            method["name"] = resolver.known_name(method["name"])
            definition = resolver.named(method["name"])
        if definition.method_class is None:  # An installed function is run like any other.
            method["function"] = definition.reference
    method.setdefault("name", _default_name(method.get("function") or method.get("estimates")))
    label = method["label"] = method.get("label", method["name"]).strip()
    has_control_or_surrogate = any(ord(letter) < 32 or 0xD800 <= ord(letter) < 0xE000 for letter in label)
    if not 0 < len(label) <= MAX_LABEL or has_control_or_surrogate:
        raise ConfigError((*key, "label"), f"a label is one line of 1 to {MAX_LABEL} characters. Rewrite it.")
    if is_users_own(method):
        return method
    return dict(normalise_keys(declared_options(method), method, key, also=RESERVED))


def _as_mapping(raw: RawConfig, entry: Any, key: Key) -> dict[Any, Any]:
    """Turn the short forms `music` and `music: {refine: true}` into a mapping with the key `name`."""
    if isinstance(entry, str):
        return {"name": entry}
    if not isinstance(entry, dict):
        raise ConfigError(key, "it is not a method. Write a name, or {name: music, refine: true}.")
    if len(entry) == 1:
        ((name, options),) = entry.items()
        if not _is_reserved(name, options) and isinstance(options or {}, dict):
            raw.move((*key, name), key)
            return {"name": name, **(options or {})}
    return entry


def _with_keys_respelt(entry: dict[Any, Any], key: Key) -> dict[str, Any]:
    """Return an entry with `count` and the reserved keys in lower case, and without reserved keys that are empty."""
    method: dict[str, Any] = {}
    reserved = reserved_keys(entry)
    for spelling, value in entry.items():
        folded = normalise_name(str(spelling))
        name = folded if folded in (*reserved, "count") else str(spelling)
        if name in method:
            raise ConfigError((*key, spelling), f"`{name}` is given twice, in two spellings. Remove one.")
        if name in reserved:
            if value is None:
                continue
            if not (isinstance(value, str) or (name == "function" and callable(value))):
                raise ConfigError((*key, name), "it must be text. Put it in quotes.")
        method[name] = value
    return method


def _default_name(reference: Any) -> str:
    """Name a method after its function or its file: `mine.py:estimate` is "estimate", and `mine.m` is "mine"."""
    if name := getattr(reference, "__name__", None):
        return str(name)
    text = str(reference)
    names_a_function = ":" in text[2:]  # A colon before that belongs to a Windows drive.
    return text.rpartition(":")[2] if names_a_function else Path(text).stem
