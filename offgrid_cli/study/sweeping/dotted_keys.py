"""Dotted keys, such as `array.M` or `methods.music.refine`: finding what they name, and changing the config there.

`--set`, `sweep` and named cases all use them. Here `methods` is the config's list of methods, each as a mapping with
its `name` and its `label`.
"""

from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from offgrid_cli.errors import suggest
from offgrid_cli.methods.registry import canonical_name
from offgrid_cli.study.config import Config
from offgrid_cli.study.method_specs import RESERVED_BESIDE_A_FUNCTION, declared_options, reserved_keys
from offgrid_cli.study.reading.raw_config import ConfigError, Key, normalise_name
from offgrid_cli.study.reading.validation import declared_name, section_of
from offgrid_cli.study.user_parts.section import TAKE_A_FUNCTION, as_section

# These top-level keys describe a run as a whole, so they cannot be swept.
SAME_AT_EVERY_POINT = ("trials", "title", "record", "timeout", "score", "reference")


@dataclass(frozen=True)
class Target:
    """What a dotted key names: one value in the config, or the same option of several methods."""

    name: str
    """The dotted key in its standard spelling."""
    keys: tuple[Key, ...]
    """The path in the config of each value that it names."""
    section: type[BaseModel] | None = None
    """If it names a whole section, such as `array`, this is that section's model."""
    reaches_every_method: bool = False
    """Whether it is `methods.KEY`, which names no method."""


def resolve_dotted_key(spelling: str, methods: list[dict[str, Any]], key: Key) -> Target:
    """Return the places in a config that a dotted key, such as `array.M` or `methods.music.refine`, names.

    `spelling` is the dotted key as it was typed, and `methods` is the config's list of methods. An unknown key is an
    error at the path `key`, which is where the dotted key itself was written.
    """
    first_part, _, remainder = spelling.partition(".")
    if remainder:
        if normalise_name(first_part) == "methods":
            return _resolve_method_option(remainder, methods, key)
        # `music.refine` is short for `methods.music.refine`, unless it starts with a key of the config.
        starts_with_config_key = any(normalise_name(first_part) == normalise_name(name) for name in Config.model_fields)
        selector, _, _ = spelling.rpartition(".")
        if not starts_with_config_key and _select_methods(selector, methods):
            return _resolve_method_option(spelling, methods, key)
    return _resolve_config_key(spelling, methods, key)


def _resolve_config_key(spelling: str, methods: list[dict[str, Any]], key: Key) -> Target:
    """Return the place in a config that a dotted key such as `array.M` names, by following it down the sections.

    Errors are reported at the config path `key`. The list of `methods` is used only to give advice, if the user seems
    to mean a method's option.
    """
    section: type[BaseModel] | None = Config
    names: list[str] = []
    parts = spelling.split(".")
    for depth, part in enumerate(parts):
        if tuple(names) in TAKE_A_FUNCTION:
            path = (*names, _option_of_part(section, part), *parts[depth + 1 :])
            return Target(".".join(path), (path,))
        is_inside_list_of_files = len(names) > 0 and names[-1] == "files"
        if section is None or is_inside_list_of_files:
            raise ConfigError(key, f"`{'.'.join(names)}` has no keys inside it. Give it a whole value.")
        try:
            name = declared_name(section, part, ())
        except ConfigError as unknown_key:
            labels = [method["label"] for method in methods if _find_option(method, part)]
            if labels:
                raise ConfigError(
                    key, f"unknown key. For a method's option, write `methods.{labels[0]}.{part}`."
                ) from None
            raise ConfigError(key, str(unknown_key)) from None
        names.append(name)
        section = section_of(section, name)
    return Target(".".join(names), (tuple(names),), section)


def _option_of_part(section: type[BaseModel] | None, spelling: str) -> str:
    """Return the key that `spelling` means inside a section such as `simulator`, which may name a user's function.

    The function's options are passed on as they are spelt. `section` declares any keys that serve without a function.
    """
    declared = ["function", "file", *(section.model_fields if section else ())]
    return normalise_name(spelling) if normalise_name(spelling) in declared else spelling


def _resolve_method_option(spelling: str, methods: list[dict[str, Any]], key: Key) -> Target:
    """Return the places in a config's `methods` that a dotted key names. `spelling` is its part after `methods.`.

    `refine` and `*.refine` name that option in every method that has it. `music.refine` names the option only in the
    methods whose label or name is `music`. Errors are reported at the config path `key`.
    """
    selector, _, option = spelling.rpartition(".")
    if normalise_name(option) in RESERVED_BESIDE_A_FUNCTION:
        raise _not_an_option(option, key)
    if selector in ("", "*"):
        return _option_of_every_method(option, methods, key)
    return _option_of_selected_methods(selector, option, methods, key)


def _option_of_every_method(option: str, methods: list[dict[str, Any]], key: Key) -> Target:
    """Return the places in a config that a key such as `methods.tol` names: that option in each method that has it.

    If no method has the option, that is an error at the config path `key`.
    """
    _refuse_file_of_estimates(option, methods, key)
    paths = []
    for index, method in enumerate(methods):
        name = _find_option(method, option)
        if name:
            paths.append(("methods", index, name))
    if not paths:
        raise _unknown_option(option, methods, key)
    _, _, standard_name = paths[0]
    return Target(f"methods.{standard_name}", tuple(paths), reaches_every_method=True)


def _option_of_selected_methods(selector: str, option: str, methods: list[dict[str, Any]], key: Key) -> Target:
    """Return the places in a config that a key such as `methods.music.refine` names.

    In that example, `selector` is "music", which is a method's label or name, and `option` is "refine". Errors are
    reported at the config path `key`.
    """
    indices = _select_methods(selector, methods)
    if not indices:
        labels = [method["label"] for method in methods]
        raise ConfigError(key, f"no method is labelled `{selector}`. {suggest(selector, labels)}")
    selected = [methods[index] for index in indices]
    _refuse_file_of_estimates(option, selected, key)
    paths = []
    for index, method in zip(indices, selected, strict=True):
        name = _find_option(method, option)
        if not name and not declared_options(method):  # A function that is named outright can be given a new option.
            name = option
        if name:
            paths.append(("methods", index, name))
    if not paths:
        raise _unknown_option(option, selected, key)
    was_selected_by_label = normalise_name(selected[0]["label"]) == normalise_name(selector)
    standard_selector = selected[0]["label"] if was_selected_by_label else selected[0]["name"]
    _, _, standard_name = paths[0]
    return Target(f"methods.{standard_selector}.{standard_name}", tuple(paths))


def _select_methods(selector: str, methods: list[dict[str, Any]]) -> list[int]:
    """Return the indices of the methods that `selector` means, such as "music" in the key `methods.music.refine`.

    Methods with exactly that label are looked for first, then methods with that label in another spelling, and last
    methods with that name. The list is empty if none is found.
    """
    by_label = [index for index, method in enumerate(methods) if method["label"] == selector]
    if by_label:
        return by_label
    by_similar_label = [
        index for index, method in enumerate(methods) if normalise_name(method["label"]) == normalise_name(selector)
    ]
    if by_similar_label:
        return by_similar_label
    names = (selector, canonical_name(selector))
    return [index for index, method in enumerate(methods) if method["name"] in names]


def _find_option(method: dict[str, Any], spelling: str) -> str | None:
    """Return the name of the option that `spelling` means for one entry of a config's `methods`, or else None.

    For example, "Max-Iter" means `max_iter`. A user's function declares no options, so its options are the keys that
    its entry in the config gives it.
    """
    options_type = declared_options(method)
    option_names = list(options_type.model_fields if options_type else method)
    for name in option_names:
        if normalise_name(name) == normalise_name(spelling) and name not in reserved_keys(method):
            return name
    return None


def _refuse_file_of_estimates(option: str, methods: list[dict[str, Any]], key: Key) -> None:
    """Refuse an attempt to set or sweep `estimates` as if it were an option of these methods.

    That key names a method's file of estimates, and is not an option. It is let through if one of the methods is a
    user's function, which may have an option of that name. The error is reported at the config path `key`.
    """
    if normalise_name(option) == "estimates" and not any("function" in method for method in methods):
        raise _not_an_option(option, key)


def _not_an_option(name: str, key: Key) -> ConfigError:
    """Return the error for an attempt to set or sweep a key that identifies a method, as in `methods.music.label`.

    The error is reported at the config path `key`.
    """
    return ConfigError(key, f"a method's `{name}` is not an option. List each method under `methods`.")


def _unknown_option(option: str, methods: list[dict[str, Any]], key: Key) -> ConfigError:
    """Return the error for an attempt to set or sweep an option that none of these methods has.

    The message suggests a similar option, and is reported at the config path `key`.
    """
    known_options: list[str] = []
    for method in methods:
        if options_type := declared_options(method):
            known_options += options_type.model_fields
    advice = suggest(option, known_options) if known_options else "Name the method."
    return ConfigError(key, f"unknown option `{option}`. {advice}")


def with_value_at(data: Any, key: Key, value: Any) -> Any:
    """Return a copy of the nested dicts and lists `data`, with `value` at the path `key`, such as ("array", "M").

    Missing dicts on the path are created. The parts that do not change are shared with `data`, and not copied.
    """
    if not key:
        return value
    step, remaining_path = key[0], key[1:]
    if isinstance(step, int):
        items = list(data)
        items[step] = with_value_at(items[step], remaining_path, value)
        return items
    mapping = data if isinstance(data, dict) else {}
    if isinstance(data, str) or callable(data):  # such as `simulator: mine.py:simulate`, which is short for a mapping
        mapping = as_section(data)
    return mapping | {step: with_value_at(mapping.get(step), remaining_path, value)}


def with_base_value_at(data: Any, base: Any, key: Key) -> Any:
    """Return a copy of the config `data` in which the value at the path `key` is the one from the config `base`.

    If `base` has no value there, the key is removed. Both configs are nested dicts and lists. Each recursive call goes
    one step down the path, which is like ("methods", 0, "tol").
    """
    step, remaining_path = key[0], key[1:]
    if isinstance(step, int):
        base_value = base[step]
    elif base:
        base_value = (base if isinstance(base, dict) else as_section(base)).get(step)
    else:
        base_value = None

    if not remaining_path:
        if base_value is None:
            return {name: value for name, value in data.items() if name != step}
        return data | {step: base_value}
    if isinstance(step, str) and step not in data:
        return data
    return with_value_at(data, (step,), with_base_value_at(data[step], base_value, remaining_path))
