"""The points that a sweep expands to."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from offgrid_cli.study.config import Config
from offgrid_cli.study.method_specs import normalise_methods
from offgrid_cli.study.reading.ranges import MAX_POINTS, multiplied, stepped
from offgrid_cli.study.reading.raw_config import Fault, Key, RawConfig, blame, fold, folded
from offgrid_cli.study.reading.validation import respell
from offgrid_cli.study.sweeping.cases import CASE, Changes, chosen_cases, read_cases, without
from offgrid_cli.study.sweeping.dotted_keys import SAME_AT_EVERY_POINT, Target, assign, resolve
from offgrid_cli.study.sweeping.shared_keys import SharedKeys

SWEPT_IF_LISTED = ("snr_db", "snapshots")


@dataclass(frozen=True)
class Axis:
    target: Target
    values: list[Any]
    cases: dict[str, Changes] = field(default_factory=dict)
    """For the axis of named cases, whose values are their names."""

    @classmethod
    def of_cases(cls, cases: dict[str, Changes]) -> "Axis":
        return cls(Target(CASE, ()), list(cases), cases)

    def changes(self, value: Any) -> Changes:
        return self.cases[value] if self.cases else [(self.target, value)]

    @property
    def written(self) -> Any:
        """As a config has it."""
        return {name: {target.name: value for target, value in own} for name, own in self.cases.items()} or self.values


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
    shared = SharedKeys(methods, [data, dict(overrides)])
    axes = _read_axes(raw, methods)
    data.pop("sweep", None)
    for spelling, value in overrides:
        if fold(spelling) in ("methods", "sweep"):
            continue
        _mark(raw, (spelling,), spelling)
        if fold(spelling) in (CASE, f"sweep.{CASE}"):
            known = axes[CASE].cases if CASE in axes else {}
            cases = (
                read_cases(raw, value, methods) if isinstance(value, dict) else chosen_cases(known, value, (spelling,))
            )
            axes[CASE] = Axis.of_cases(cases)
            continue
        swept = fold(spelling).startswith("sweep.")
        target = resolve(spelling[len("sweep.") :] if swept else spelling, methods, (spelling,))
        if swept:
            _mark(raw, ("sweep", target.name), spelling)
            axes[target.name] = _axis(target, value)
            continue
        target = shared.narrowed(target, [value])
        axes.pop(target.name, None)
        if CASE in axes:
            axes[CASE] = Axis.of_cases(without(axes[CASE].cases, target))
        for key in target.keys:
            _mark(raw, key, spelling)
            data = assign(data, key, respell(target.section, value, key) if target.section else value)
    for name in SWEPT_IF_LISTED:
        if isinstance(data.get(name), list | dict) and name not in axes:
            raw.move((name,), ("sweep", name))
            axes[name] = _axis(Target(name, ((name,),)), data.pop(name))
    if (points := math.prod(len(axis.values) for axis in axes.values())) > MAX_POINTS:
        raise Fault(("sweep",), f"it has {points:,} points, and the limit is {MAX_POINTS:,}. Sweep fewer values.")
    return data, [_narrowed(axis, shared) for axis in axes.values()]


def _narrowed(axis: Axis, shared: SharedKeys) -> Axis:
    if not axis.cases:
        return Axis(shared.narrowed(axis.target, axis.values), axis.values)
    return Axis.of_cases(
        {
            name: [(shared.narrowed(target, [value]), value) for target, value in changes]
            for name, changes in axis.cases.items()
        }
    )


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
        if fold(spelling) == CASE:
            axes[CASE] = Axis.of_cases(read_cases(raw, values, methods))
            continue
        target = resolve(spelling, methods, ("sweep", spelling))
        raw.move(("sweep", spelling), ("sweep", target.name))
        if any(key in axis.target.keys for axis in axes.values() for key in target.keys):
            raise Fault(("sweep", spelling), f"`{target.name}` is swept twice. Remove one.")
        axes[target.name] = _axis(target, values)
    return axes


def _flatten(sweep: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in sweep.items():
        is_cases = not prefix and fold(name) == CASE
        if (
            isinstance(value, dict)
            and value
            and not is_cases
            and not {fold(str(key)) for key in value} & {"from", "to"}
        ):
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
        # A case goes in first, and a whole section before any key inside it.
        for axis, chosen in sorted(zip(axes, values, strict=True), key=lambda pair: len((*pair[0].target.keys, ())[0])):
            for target, value in axis.changes(chosen):
                for key in target.keys:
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
