"""Dotted keys: what `--set` and `sweep` name, and the points that a sweep expands to."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from pydantic import BaseModel

from offgrid_cli.errors import suggest
from offgrid_cli.methods.registry import canonical_name, method_type
from offgrid_cli.study.config import Config
from offgrid_cli.study.method_specs import RESERVED, normalise_methods
from offgrid_cli.study.ranges import MAX_POINTS, multiplied, stepped
from offgrid_cli.study.raw_config import Fault, Key, RawConfig, blame, fold, folded
from offgrid_cli.study.validation import declared_name, respell, section_of

SAME_AT_EVERY_POINT = ("trials", "title", "record", "timeout")
SWEPT_IF_LISTED = ("snr_db", "snapshots")


@dataclass(frozen=True)
class Target:
    """What a dotted key names: one place in the config, or one option of several methods."""

    name: str
    keys: tuple[Key, ...]
    section: type[BaseModel] | None = None


@dataclass(frozen=True)
class Axis:
    target: Target
    values: list[Any]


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
    names = method if "function" in method else method_type(method["name"]).options_type.model_fields
    return next((name for name in names if fold(name) == fold(spelling) and name not in RESERVED), None)


def _resolve_option(spelling: str, methods: list[dict[str, Any]], key: Key) -> Target:
    selector, _, option = spelling.rpartition(".")
    if fold(option) in RESERVED:
        raise Fault(key, f"a method's `{option}` is not an option. List each method under `methods`.")
    every = selector in ("", "*")
    chosen = list(range(len(methods))) if every else _chosen(selector, methods)
    if not chosen:
        raise Fault(key, f"no method is labelled `{selector}`. {suggest(selector, (m['label'] for m in methods))}")
    names = {index: _option_name(methods[index], option) for index in chosen}
    if not every:
        names = {index: option if "function" in methods[index] and not name else name for index, name in names.items()}
    keys = tuple(("methods", index, name) for index, name in names.items() if name)
    if not keys:
        built_in = [methods[index]["name"] for index in chosen if "function" not in methods[index]]
        known = [name for method in built_in for name in method_type(method).options_type.model_fields]
        raise Fault(key, f"unknown option `{option}`. {suggest(option, known) if known else 'Name the method.'}")
    first = methods[chosen[0]]
    owner = "" if every else f"{first['label'] if fold(first['label']) == fold(selector) else first['name']}."
    return Target(f"methods.{owner}{keys[0][-1]}", keys)


def assign(data: Any, key: Key, value: Any) -> Any:
    """A copy of `data` with `value` at `key`, sharing all that is unchanged."""
    if not key:
        return value
    if isinstance(key[0], int):
        return [assign(item, key[1:], value) if index == key[0] else item for index, item in enumerate(data)]
    mapping = data if isinstance(data, dict) else {}
    return mapping | {key[0]: assign(mapping.get(key[0]), key[1:], value)}


def expand(raw: RawConfig, overrides: list[tuple[str, Any]]) -> tuple[dict[str, Any], list[Axis]]:
    """The config with its keys respelled and the overrides applied, and the axes of its sweep."""
    raw.data = data = respell(Config, raw.data, (), also=("methods", "sweep"))
    for spelling, value in overrides:
        if fold(spelling) in ("methods", "sweep"):
            _mark(raw, (fold(spelling),), spelling)
            data[fold(spelling)] = value
            if value in (None, {}):
                del data[fold(spelling)]
    data["methods"] = methods = normalise_methods(raw)
    axes = _read_axes(raw, methods)
    data.pop("sweep", None)
    for spelling, value in overrides:
        if fold(spelling) in ("methods", "sweep"):
            continue
        _mark(raw, (spelling,), spelling)
        swept = fold(spelling).startswith("sweep.")
        target = resolve(spelling[len("sweep.") :] if swept else spelling, methods, (spelling,))
        if swept:
            _mark(raw, ("sweep", target.name), spelling)
            axes[target.name] = _axis(target, value)
            continue
        axes.pop(target.name, None)
        for key in target.keys:
            _mark(raw, key, spelling)
            data = assign(data, key, respell(target.section, value, key) if target.section else value)
    for name in SWEPT_IF_LISTED:
        if isinstance(data.get(name), list | dict) and name not in axes:
            raw.move((name,), ("sweep", name))
            axes[name] = _axis(Target(name, ((name,),)), data.pop(name))
    if (points := math.prod(len(axis.values) for axis in axes.values())) > MAX_POINTS:
        raise Fault(("sweep",), f"it has {points:,} points, and the limit is {MAX_POINTS:,}. Sweep fewer values.")
    return data, list(axes.values())


def _mark(raw: RawConfig, key: Key, spelling: str) -> None:
    """From here on, faults at or below `key` are the override's."""
    key = folded(key)
    raw.places = {known: place for known, place in raw.places.items() if known[: len(key)] != key}
    raw.places[key] = f"--set {spelling}"


def _read_axes(raw: RawConfig, methods: list[dict[str, Any]]) -> dict[str, Axis]:
    if "sweep" not in raw.data:
        return {}
    sweep = raw.data["sweep"]
    if not sweep or not isinstance(sweep, dict):
        raise Fault(("sweep",), "it is empty, or not keys and values. Write `snr_db: [0, 10]` under it, or remove it.")
    axes: dict[str, Axis] = {}
    for spelling, values in _flatten(sweep, ""):
        target = resolve(spelling, methods, ("sweep", spelling))
        raw.move(("sweep", spelling), ("sweep", target.name))
        if any(key in axis.target.keys for axis in axes.values() for key in target.keys):
            raise Fault(("sweep", spelling), f"`{target.name}` is swept twice. Remove one.")
        axes[target.name] = _axis(target, values)
    return axes


def _flatten(sweep: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in sweep.items():
        if isinstance(value, dict) and value and not {fold(str(key)) for key in value} & {"from", "to"}:
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _axis(target: Target, values: Any) -> Axis:
    key = ("sweep", target.name)
    if target.keys[0][0] in SAME_AT_EVERY_POINT:
        raise Fault(key, "it is the same at every point of a run. Set it outside `sweep`.")
    if isinstance(values, dict) and values:
        ends = {fold(str(name)): value for name, value in values.items()}
        with blame(*key):
            if len(ends) == len(values) and set(ends) == {"from", "to", "factor"}:
                values = multiplied(ends["from"], ends["to"], ends["factor"])
            elif len(ends) == len(values) and set(ends) - {"step"} == {"from", "to"}:
                values = stepped(ends["from"], ends["to"], ends.get("step", 1))
            else:
                raise Fault(key, f"a range has `from`, `to`, and `step` or `factor`, not {', '.join(values)}.")
    if values in (None, [], {}):
        raise Fault(key, "the sweep is empty. Give it values, as in [0, 10], or remove it.")
    values = values if isinstance(values, list) else [values]
    if target.section:
        values = [respell(target.section, value, key) for value in values]
    seen: set[str] = set()
    for text in map(value_text, values):
        if text in seen:
            raise Fault(key, f"{text} is listed twice. Remove one.")
        seen.add(text)
    return Axis(target, values)


def points_of(data: dict[str, Any], axes: list[Axis]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each point's swept values and its whole config. The last axis varies fastest."""
    for values in product(*(axis.values for axis in axes)):
        point = data
        # A whole section goes in before any key inside it.
        for axis, value in sorted(zip(axes, values, strict=True), key=lambda pair: len(pair[0].target.keys[0])):
            for key in axis.target.keys:
                point = assign(point, key, value)
        yield {axis.target.name: value for axis, value in zip(axes, values, strict=True)}, point


def value_text(value: Any) -> str:
    """A swept value as the tables show it. 10.0 and 10 are one value."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {name: plain(inner) for name, inner in item.items()}
        if isinstance(item, list):
            return [plain(inner) for inner in item]
        return int(item) if isinstance(item, float) and item.is_integer() and abs(item) < 1e15 else item

    return value if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False)
