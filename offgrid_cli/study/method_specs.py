"""The `methods` list of a config: names, labels and options, checked and ready to travel to a worker."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError
from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.definition import Definition
from offgrid_cli.methods.external.user_method import UserOptions
from offgrid_cli.methods.pipeline import Pipeline
from offgrid_cli.methods.registry import METHODS
from offgrid_cli.methods.resolver import Resolver
from offgrid_cli.model.observation import Setting
from offgrid_cli.study.config import MAX_METHODS
from offgrid_cli.study.reading.raw_config import ConfigError, Key, RawConfig, errors_at, normalise_name
from offgrid_cli.study.reading.validation import normalise_keys, validate

# The keys of a method's entry that are not its options.
RESERVED = ("name", "label", "function", "estimates")
RESERVED_BESIDE_A_FUNCTION = ("name", "label", "function")  # A function may have an option called `estimates`.
MAX_LABEL = 200
# Under this key, `normalise_methods` adds to an entry the class that declares its options, if the method has one.
OPTIONS_TYPE = "(options type)"


@dataclass(frozen=True)
class MethodSpec:
    """One method of a study at one point."""

    name: str
    label: str
    definition: Definition
    options: dict[str, Any]
    """For a built-in method, with every default filled in."""
    changed: dict[str, Any]
    """The options that differ from their defaults."""
    has_frequencies: bool = False
    """Whether the data have a band, from which `band` and `bins` could choose."""

    def build(self) -> Pipeline:
        """Make the method with its options, inside the pipeline that preprocesses its data and checks its answer."""
        # A built-in method fills in its own defaults, which is quicker than checking each of them again.
        options = self.changed if self.is_built_in else self.options
        return Pipeline(self.definition.build(options, self.has_frequencies))

    @property
    def is_built_in(self) -> bool:
        """Whether the method comes with offgrid, and not from the user or from another package."""
        return self.definition.is_built_in

    @property
    def title(self) -> str:
        """The name that figures show for the method.

        This is the label, if the user chose one. Otherwise it is the title that the method's class declares, if any.
        """
        method_class = self.definition.method_class
        if method_class and method_class.title and self.label == self.name:
            return method_class.title
        return self.label

    @property
    def identity(self) -> list[Any]:
        """Plain data that identify the method's code and its changed options. Results are stored under a hash of them.

        The label is left out, because it does not affect the results.
        """
        return [self.definition.identity, self.changed]


def make_spec(entry: Mapping[str, Any], key: Key, resolver: Resolver, point: int, setting: Setting) -> MethodSpec:
    """Check one entry of a config's `methods`, and return the method that it describes, with all of its options.

    `entry` comes from `normalise_methods`, and `key` is its path in the config. `point` is the number of the point of
    the sweep, which selects the rows of a file of estimates. `setting` has the array and the frequencies there.
    """
    given = {name: value for name, value in entry.items() if name not in (*reserved_keys(entry), OPTIONS_TYPE)}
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
    has_frequencies = None not in setting.frequencies  # Narrowband data have the single frequency None.
    return MethodSpec(entry["name"], entry["label"], definition, options, changed, has_frequencies)


def find_method(method: str | type[AnyMethod], options: Mapping[str, Any], has_frequencies: bool = False) -> MethodSpec:
    """Find one method that is named outside a config, check its `options`, and return both as a `MethodSpec`.

    `method` is a name such as "music", `file.py:function`, `file.m`, or a subclass of `Method`. `has_frequencies` says
    whether the data are split into frequency bins.
    """
    has_simple_options = all(isinstance(value, str | int | float | None) for value in options.values())
    if isinstance(method, str) and method in METHODS and has_simple_options:
        return _find_built_in(method, has_frequencies, **options)
    return _find_any_method(method, options, has_frequencies)


@lru_cache(maxsize=64, typed=True)
def _find_built_in(name: str, has_frequencies: bool, /, **options: Any) -> MethodSpec:
    """Find a built-in method and remember it, because checking its options takes longer than a small solve."""
    return _find_any_method(name, options, has_frequencies)


def _find_any_method(method: str | type[AnyMethod], options: Mapping[str, Any], has_frequencies: bool) -> MethodSpec:
    """Find a method of any kind as `find_method` does, without remembering it."""
    resolver, key = Resolver(Path()), ("methods",)
    if isinstance(method, str) and method.endswith(".py"):
        method += ":estimate"  # as for `offgrid compare`
    if isinstance(method, str) and ":" not in method and not method.endswith(".m"):
        name = resolver.known_name(method)
        definition = resolver.named(name)
    else:
        name = _default_name(method)
        definition = resolver.function(method, dict(options))
    try:
        method_class = definition.method_class
        given = normalise_keys(method_class.options_type, dict(options), key) if method_class else dict(options)
        return MethodSpec(name, name, definition, *_checked_options(definition, given, key), has_frequencies)
    except ConfigError as fault:
        subject = f"option `{fault.key[1]}` of " if len(fault.key) > 1 else ""
        raise InputError(f"{subject}`{name}`: {fault}") from None


def _checked_options(definition: Definition, given: dict[str, Any], key: Key) -> tuple[dict[str, Any], dict[str, Any]]:
    """Check the options `given` to a method, and return two dicts: all its options, and those not at their defaults.

    Errors are reported under the config path `key`.
    """
    if method_class := definition.method_class:
        options = validate(method_class.options_type, given, key)
        if definition.is_built_in:
            return options.model_dump(), options.model_dump(exclude_defaults=True)
        # A user's class may convert a value, as to a Path or to radians. So the values are kept as they were given.
        return given, given
    # A function declares no options. It gets whatever is given, except for `count`.
    count = _count_rule(given, key)
    others = {name: value for name, value in given.items() if name != "count"}
    with_count = others | {"count": count}
    changed = others if count == "known" else with_count  # "known" is the default.
    return with_count, changed


def _count_rule(given: Mapping[str, Any], key: Key) -> str:
    """Check and return the option `count` among the options `given` to a user's function or to a file of estimates.

    `count` says how the number of sources is found, as in "mdl". The default, "known", means that the method is told
    the number. Errors are reported under the config path `key`.
    """
    return validate(UserOptions, {"count": given.get("count", "known")}, key).count


def declared_options(method: Mapping[str, Any]) -> type[Options] | None:
    """Return the class that declares the options of the method in one entry of `normalise_methods`.

    It is None for a user's function and for a file of estimates, which declare no options.
    """
    return method.get(OPTIONS_TYPE)


def reserved_keys(method: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the keys that say which method an entry of a config's `methods` is. All other keys are options.

    They are `name`, `label`, `function` and `estimates`. But if the entry names a `function`, then `estimates` is left
    out, because the user's function may have an option of that name.
    """
    has_function = any(normalise_name(str(name)) == "function" and value is not None for name, value in method.items())
    return RESERVED_BESIDE_A_FUNCTION if has_function else RESERVED


def normalise_methods(raw: RawConfig, resolver: Resolver | None) -> list[dict[str, Any]]:
    """Return a config's `methods` as a list of dicts, each with a standard `name` and a unique `label`.

    The label is what the results call the method. For example, `methods: music` gives [{"name": "music", "label":
    "music"}]. If entries move, the record of their lines in `raw` is updated. Without a `resolver`, no file of the
    user's is run, so a `function` that is a class is taken for a plain function.
    """
    entries = raw.data.get("methods")
    if isinstance(entries, str):  # methods: music, esprit
        entries = [name for name in entries.split(",") if name.strip()]
    elif isinstance(entries, dict) and any(_is_field_of_entry(name, value) for name, value in entries.items()):
        entries = [entries]  # methods: {name: music}
    elif isinstance(entries, dict):  # methods: {music: {refine: true}, esprit: {}}
        for index, name in enumerate(entries):
            raw.move(("methods", name), ("methods", index, name))
        entries = [{name: options} for name, options in entries.items()]
    if not isinstance(entries, list) or not 0 < len(entries) <= MAX_METHODS:
        raise ConfigError(("methods",), f"list 1 to {MAX_METHODS} methods, as in `methods: [music, sparse-ml]`.")

    methods = [_normalise_entry(raw, entry, ("methods", index), resolver) for index, entry in enumerate(entries)]
    labels = [method["label"] for method in methods]
    for index, label in enumerate(labels):
        if label in labels[:index]:
            raise ConfigError(("methods", index), f"two methods have the label `{label}`. Give one its own `label`.")
    return methods


def _is_field_of_entry(key: Any, value: Any) -> bool:
    """Return whether the pair `key: value` in a config's `methods` is a field such as `name`, `label` or `function`.

    This tells apart two ways of writing a method. In `{name: music}` the key is a field, so the result is True. In
    `{music: {refine: true}}` the key is the method's own name and the value holds its options, so the result is False.
    """
    name = normalise_name(str(key))
    if name == "estimates" and isinstance(value, dict):
        # The field `estimates` holds the name of a file. With options below it, the word is a method's name.
        return False
    return name in RESERVED


def _normalise_entry(raw: RawConfig, entry: Any, key: Key, resolver: Resolver | None) -> dict[str, Any]:
    """Return one entry of a config's `methods` as a dict with `name` and `label`, and with its keys spelt as declared.

    For example, `MUSIC` gives {"name": "music", "label": "music"}. The label is what the results call the method. `key`
    is the entry's path in the config, and `resolver` is that of `normalise_methods`.
    """
    method = _with_keys_respelt(_as_mapping(raw, entry, key), key)
    method_class = None
    if "function" in method:
        with errors_at(*key, "function"):
            method_class = resolver.class_of(method["function"]) if resolver else None
    elif "estimates" not in method:
        method_class = _resolve_name(method, key, resolver or Resolver(raw.folder))
    method.setdefault("name", _default_name(method.get("function") or method.get("estimates")))
    label = method["label"] = method.get("label", method["name"]).strip()
    # Codes below 32 are control characters, such as a line break. Surrogates (D800 to DFFF) cannot be saved as UTF-8.
    has_control_or_surrogate = any(ord(letter) < 32 or 0xD800 <= ord(letter) < 0xE000 for letter in label)
    if not 0 < len(label) <= MAX_LABEL or has_control_or_surrogate:
        raise ConfigError((*key, "label"), f"a label is one line of 1 to {MAX_LABEL} characters. Rewrite it.")
    if method_class is None:
        return method
    options_type = method_class.options_type
    return dict(normalise_keys(options_type, method, key, also=reserved_keys(method))) | {OPTIONS_TYPE: options_type}


def _resolve_name(method: dict[str, Any], key: Key, resolver: Resolver) -> type[AnyMethod] | None:
    """Find the built-in or installed method that an entry of a config's `methods` names, and return its class.

    The entry is changed in place: it gets the standard spelling of the name. If that names an installed function, the
    entry gets it as its `function`, and None is returned. Errors are reported under the config path `key`.
    """
    if "name" not in method:
        raise ConfigError(key, "the method has no `name`. Add one, as in {name: music}.")
    with errors_at(*key):
        method["name"] = resolver.known_name(method["name"])
        definition = resolver.named(method["name"])
    if definition.method_class is None:
        method["function"] = definition.reference
    return definition.method_class


def _as_mapping(raw: RawConfig, entry: Any, key: Key) -> dict[Any, Any]:
    """Return one entry of a config's `methods` as a dict, expanding the two short ways of writing it.

    `music` gives {name: music}, and `music: {refine: true}` gives {name: music, refine: true}. In the second form the
    options move up a level, which is recorded in `raw` so that errors name the right line. `key` is the entry's path.
    """
    if isinstance(entry, str):
        return {"name": entry}
    if not isinstance(entry, dict):
        raise ConfigError(key, "it is not a method. Write a name, or {name: music, refine: true}.")
    if len(entry) == 1:
        ((name, options),) = entry.items()
        if not _is_field_of_entry(name, options) and isinstance(options or {}, dict):
            raw.move((*key, name), key)
            return {"name": name, **(options or {})}
    return entry


def _with_keys_respelt(entry: dict[Any, Any], key: Key) -> dict[str, Any]:
    """Return an entry of a config's `methods` with its standard keys in lower case, so that `Label` becomes `label`.

    The standard keys are `count` and the reserved keys, such as `name`, `label` and `function`. A reserved key is
    dropped if its value is None, and must otherwise hold text or a function. Errors are reported under the path `key`.
    """
    method: dict[str, Any] = {}
    reserved = reserved_keys(entry)
    for spelling, value in entry.items():
        lower_case = normalise_name(str(spelling))
        name = lower_case if lower_case in (*reserved, "count") else str(spelling)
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
    """Return a name for a user's method: `mine.py:estimate` gives "estimate", and `mine.m` gives "mine".

    `reference` is such a text, or else a Python function or class, which gives its own name.
    """
    if name := getattr(reference, "__name__", None):
        return str(name)
    text = str(reference)
    names_a_function = ":" in text[2:]  # A colon in the first two characters belongs to a Windows drive, as in C:.
    return text.rpartition(":")[2] if names_a_function else Path(text).stem
