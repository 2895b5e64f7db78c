"""Dotted keys: what `--set`, `sweep` and its cases name."""

from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from offgrid_cli.errors import suggest
from offgrid_cli.methods.registry import canonical_name
from offgrid_cli.study.config import Config
from offgrid_cli.study.method_specs import RESERVED_BESIDE_A_FUNCTION, declared_options, is_own, reserved_keys
from offgrid_cli.study.reading.raw_config import Fault, Key, fold
from offgrid_cli.study.reading.validation import declared_name, section_of

SAME_AT_EVERY_POINT = ("trials", "title", "record", "timeout", "score", "reference")


@dataclass(frozen=True)
class Target:
    """What a dotted key names: one place in the config, or one option of several methods."""

    name: str
    keys: tuple[Key, ...]
    section: type[BaseModel] | None = None
    reaches_every_method: bool = False
    """Whether it is `methods.KEY`, which names no method."""


def resolve(spelling: str, methods: list[dict[str, Any]], key: Key) -> Target:
    """`key` is where the dotted key itself was written."""
    head, _, rest = spelling.partition(".")
    if fold(head) == "methods" and rest:
        return _resolve_option(rest, methods, key)
    if rest and fold(head) not in map(fold, Config.model_fields) and _chosen(spelling.rpartition(".")[0], methods):
        return _resolve_option(spelling, methods, key)
    section: type[BaseModel] | None = Config
    names: list[str] = []
    for part in spelling.split("."):
        if section is None or names[-1:] == ["files"]:
            raise Fault(key, f"`{'.'.join(names)}` has no keys inside it. Give it a whole value.")
        try:
            names.append(declared_name(section, part, ()))
        except Fault as unknown:
            owners = [method["label"] for method in methods if _option_name(method, part)]
            mend = f"unknown key. For a method's option, write `methods.{owners[0]}.{part}`." if owners else unknown
            raise Fault(key, str(mend)) from None
        section = section_of(section, names[-1])
    return Target(".".join(names), (tuple(names),), section)


def _chosen(selector: str, methods: list[dict[str, Any]]) -> list[int]:
    for matches in (
        lambda method: method["label"] == selector,
        lambda method: fold(method["label"]) == fold(selector),
        lambda method: method["name"] in (selector, canonical_name(selector)),
    ):
        if chosen := [index for index, method in enumerate(methods) if matches(method)]:
            return chosen
    return []


def _option_name(method: dict[str, Any], spelling: str) -> str | None:
    """The option that `spelling` means to this method. A user's function has those that the config gives it."""
    names = method if is_own(method) else declared_options(method).model_fields
    return next((name for name in names if fold(name) == fold(spelling) and name not in reserved_keys(method)), None)


def _resolve_option(spelling: str, methods: list[dict[str, Any]], key: Key) -> Target:
    selector, _, option = spelling.rpartition(".")
    not_an_option = f"a method's `{option}` is not an option. List each method under `methods`."
    if fold(option) in RESERVED_BESIDE_A_FUNCTION:
        raise Fault(key, not_an_option)
    every = selector in ("", "*")
    chosen = list(range(len(methods))) if every else _chosen(selector, methods)
    if not chosen:
        raise Fault(key, f"no method is labelled `{selector}`. {suggest(selector, (m['label'] for m in methods))}")
    if fold(option) == "estimates" and not any("function" in methods[index] for index in chosen):
        raise Fault(key, not_an_option)
    names = {index: _option_name(methods[index], option) for index in chosen}
    if not every:
        names = {index: option if is_own(methods[index]) and not name else name for index, name in names.items()}
    keys = tuple(("methods", index, name) for index, name in names.items() if name)
    if not keys:
        named = [methods[index] for index in chosen if not is_own(methods[index])]
        known = [name for method in named for name in declared_options(method).model_fields]
        raise Fault(key, f"unknown option `{option}`. {suggest(option, known) if known else 'Name the method.'}")
    first = methods[chosen[0]]
    owner = "" if every else f"{first['label'] if fold(first['label']) == fold(selector) else first['name']}."
    return Target(f"methods.{owner}{keys[0][-1]}", keys, reaches_every_method=every)


def assign(data: Any, key: Key, value: Any) -> Any:
    """A copy of `data` with `value` at `key`, sharing all that is unchanged."""
    if not key:
        return value
    if isinstance(key[0], int):
        return [assign(item, key[1:], value) if index == key[0] else item for index, item in enumerate(data)]
    mapping = data if isinstance(data, dict) else {}
    return mapping | {key[0]: assign(mapping.get(key[0]), key[1:], value)}


def restore(data: Any, base: Any, key: Key) -> Any:
    """A copy of `data` with what `base` has at `key`, or else with nothing there."""
    head, rest = key[0], key[1:]
    inner = base[head] if isinstance(head, int) else (base or {}).get(head)
    if rest:
        return (
            assign(data, (head,), restore(data[head], inner, rest)) if isinstance(head, int) or head in data else data
        )
    return {name: value for name, value in data.items() if name != head} if inner is None else data | {head: inner}
