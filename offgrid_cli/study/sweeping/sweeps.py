"""Expanding a config's `sweep` and the `--set` overrides into the points of a study.

An axis is one swept key with its values. A point is one combination of values, one from each axis.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from offgrid_cli.methods.resolver import Resolver
from offgrid_cli.study.config import Config
from offgrid_cli.study.method_specs import normalise_methods
from offgrid_cli.study.reading.ranges import EXACT_INTEGER_LIMIT, MAX_POINTS, arithmetic_range, geometric_range
from offgrid_cli.study.reading.raw_config import ConfigError, Key, RawConfig, errors_at, normalise_name
from offgrid_cli.study.reading.validation import normalise_keys
from offgrid_cli.study.sweeping.cases import (
    CASE,
    Cases,
    Change,
    check_can_be_swept,
    drop_overridden_changes,
    read_cases,
    respell_value,
    select_cases,
)
from offgrid_cli.study.sweeping.dotted_keys import Target, resolve_dotted_key, with_value_at
from offgrid_cli.study.sweeping.shared_keys import SharedKeys

# These top-level keys describe the whole study, so `Config`, which describes one point, does not declare them.
STUDY_KEYS = ("methods", "sweep")
# A list or a range given for one of these keys is swept, even outside `sweep`.
SWEPT_IF_LISTED = ("snr_db", "snapshots")


@dataclass(frozen=True)
class Axis:
    """One dimension of a sweep: a config key, and the values that it takes."""

    target: Target
    values: list[Any]
    cases: Cases = field(default_factory=dict)
    """Empty, except on the axis of named cases. There, `values` holds the names of the cases."""

    @classmethod
    def of_cases(cls, cases: Cases) -> "Axis":
        """Return the dimension of a sweep that runs through named scenarios (`cases`). Its values are their names."""
        return cls(Target(CASE, ()), list(cases), cases)

    def changes(self, value: Any) -> list[Change]:
        """Return the changes to make to the config where this dimension of the sweep takes `value`.

        An ordinary swept key makes one change. Under `sweep.case`, `value` is the name of a scenario, which may change
        several keys.
        """
        if self.cases:
            return self.cases[value]
        return [Change(self.target, value)]

    @property
    def written(self) -> Any:
        """This dimension of the sweep as a config would write it under `sweep`.

        That is a list of values such as [0, 10], or for named scenarios a dict such as {"noisy": {"snr_db": -10}}.
        """
        if not self.cases:
            return self.values
        settings = {}
        for name, changes in self.cases.items():
            settings[name] = {change.target.name: change.value for change in changes}
        return settings


def expand_sweep(
    raw: RawConfig, overrides: list[tuple[str, Any]], resolver: Resolver | None
) -> tuple[dict[str, Any], list[Axis]]:
    """Apply the `--set` overrides to a config, and return the config without its sweep, and the axes of the sweep.

    An axis is one swept key with its values. `overrides` holds pairs such as ("array.M", 8). The keys of the returned
    config are spelled as `Config` declares them. `raw` is changed in place: both its data, and its record of where each
    value was written. `resolver` finds the methods; with None, no file of the user's is run.
    """
    data = normalise_keys(Config, raw.data, (), also=STUDY_KEYS)
    raw.data = data
    # The list of methods and the sweep are replaced first, because the other overrides refer to them.
    for spelling, value in overrides:
        if normalise_name(spelling) in STUDY_KEYS:
            _replace_study_key(raw, spelling, value)
    methods = normalise_methods(raw, resolver)
    data["methods"] = methods
    shared_keys = SharedKeys(methods, [data, dict(overrides)])
    axes = _read_axes(raw, methods)
    data.pop("sweep", None)

    for spelling, value in overrides:
        name = normalise_name(spelling)
        if name in STUDY_KEYS:
            continue
        _attribute_to_override(raw, (spelling,), spelling)
        if name in (CASE, f"sweep.{CASE}"):
            axes[CASE] = _overridden_case_axis(raw, axes, spelling, value, methods)
        elif name.startswith("sweep."):
            target = resolve_dotted_key(spelling[len("sweep.") :], methods, (spelling,))
            _attribute_to_override(raw, ("sweep", target.name), spelling)
            axes[target.name] = _build_axis(target, value)
        else:
            target = shared_keys.narrowed(resolve_dotted_key(spelling, methods, (spelling,)), [value])
            _stop_sweeping(axes, target)
            for key in target.keys:
                _attribute_to_override(raw, key, spelling)
                data = with_value_at(data, key, respell_value(target, value, key))

    _move_listed_values_to_axes(raw, data, axes)
    _check_number_of_points(list(axes.values()))
    return data, [_restrict_shared_options(axis, shared_keys) for axis in axes.values()]


def _attribute_to_override(raw: RawConfig, key: Key, spelling: str) -> None:
    """Make later errors in the config value at `key` name the override `--set spelling`, and not a line of the file."""
    raw.set_origin(key, f"--set {spelling}")


def _replace_study_key(raw: RawConfig, spelling: str, value: Any) -> None:
    """Apply `--set methods=…` or `--set sweep=…` by changing `raw.data` in place. An empty value removes the key.

    `spelling` is the name of the key as the user typed it.
    """
    name = normalise_name(spelling)
    _attribute_to_override(raw, (name,), spelling)
    if value in (None, {}):
        raw.data.pop(name, None)
    else:
        raw.data[name] = value


def _overridden_case_axis(
    raw: RawConfig, axes: dict[str, Axis], spelling: str, value: Any, methods: list[dict[str, Any]]
) -> Axis:
    """Return the dimension of the sweep that holds the named scenarios (cases), after `--set case=VALUE`.

    A mapping, such as {noisy: {snr_db: -10}}, defines new cases. A name or a list of names selects among the cases that
    the sweep's `axes` already have. `spelling` is the key as it was typed, and `methods` is the config's list.
    """
    if isinstance(value, dict):
        return Axis.of_cases(read_cases(raw, value, methods))
    existing_cases = axes[CASE].cases if CASE in axes else {}
    return Axis.of_cases(select_cases(existing_cases, value, (spelling,)))


def _stop_sweeping(axes: dict[str, Axis], target: Target) -> None:
    """Remove a config key that `--set` has fixed (`target`) from the sweep, by changing `axes` in place.

    The key's own list of values is dropped. So is any change to that key in a scenario under `sweep.case`.
    """
    axes.pop(target.name, None)
    if CASE in axes:
        axes[CASE] = Axis.of_cases(drop_overridden_changes(axes[CASE].cases, target))


def _move_listed_values_to_axes(raw: RawConfig, data: dict[str, Any], axes: dict[str, Axis]) -> None:
    """Treat a top-level list such as `snr_db: [0, 10]` as if it stood under `sweep`.

    The list is removed from the config `data` and added to the sweep's `axes`, both in place. The move is recorded in
    `raw`, so that errors still name the right line.
    """
    for name in SWEPT_IF_LISTED:
        if isinstance(data.get(name), list | dict) and name not in axes:
            raw.move((name,), ("sweep", name))
            key = (name,)
            axes[name] = _build_axis(Target(name, (key,)), data.pop(name))


def _check_number_of_points(axes: list[Axis]) -> None:
    """Refuse a sweep that has too many combinations of values."""
    num_points = math.prod(len(axis.values) for axis in axes)
    if num_points > MAX_POINTS:
        raise ConfigError(
            ("sweep",), f"it has {num_points:,} points, and the limit is {MAX_POINTS:,}. Sweep fewer values."
        )


def _restrict_shared_options(axis: Axis, shared_keys: SharedKeys) -> Axis:
    """Return one dimension of a sweep, with each key such as `methods.tol` limited to the methods that it may change.

    This matters only when a user's function and a built-in method both have the option. `shared_keys` has the rule.
    """
    if not axis.cases:
        return Axis(shared_keys.narrowed(axis.target, axis.values), axis.values)
    cases = {}
    for name, changes in axis.cases.items():
        cases[name] = [Change(shared_keys.narrowed(target, [value]), value) for target, value in changes]
    return Axis.of_cases(cases)


def _read_axes(raw: RawConfig, methods: list[dict[str, Any]]) -> dict[str, Axis]:
    """Return an axis for each key under a config's `sweep`, by its dotted name, such as "array.M".

    An axis is one swept key with its values. `methods` is the config's list of methods. The record of lines in `raw` is
    updated for the keys whose spelling is corrected.
    """
    if "sweep" not in raw.data:
        return {}
    sweep = raw.data["sweep"]
    if not sweep or not isinstance(sweep, dict):
        raise ConfigError(
            ("sweep",), "it is empty, or not keys and values. Write `snr_db: [0, 10]` under it, or remove it."
        )
    axes: dict[str, Axis] = {}
    for spelling, values in _flatten_sweep(sweep):
        if normalise_name(spelling) == CASE:
            axes[CASE] = Axis.of_cases(read_cases(raw, values, methods))
            continue
        target = resolve_dotted_key(spelling, methods, ("sweep", spelling))
        raw.move(("sweep", spelling), ("sweep", target.name))
        for earlier_axis in axes.values():
            if set(earlier_axis.target.keys) & set(target.keys):
                raise ConfigError(("sweep", spelling), f"`{target.name}` is swept twice. Remove one.")
        axes[target.name] = _build_axis(target, values)
    return axes


def _flatten_sweep(sweep: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each swept key as a dotted name, with its values: {array: {M: [4, 8]}} gives ("array.M", [4, 8]).

    Two kinds of mapping are yielded whole, because they hold values and not further keys: the named scenarios under
    `case`, and a range such as {from: 0, to: 10}. In a recursive call, `prefix` has the keys above, as in "array.".
    """
    for name, value in sweep.items():
        holds_cases = not prefix and normalise_name(name) == CASE
        is_mapping = isinstance(value, dict) and len(value) > 0
        is_range = is_mapping and any(normalise_name(str(key)) in ("from", "to") for key in value)
        if is_mapping and not is_range and not holds_cases:
            yield from _flatten_sweep(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _build_axis(target: Target, values: Any) -> Axis:
    """Check the `values` given for the swept key `target`, and return the two together as one axis of the sweep.

    `values` may be a list, a range such as {from: 0, to: 10}, or a single value.
    """
    key = ("sweep", target.name)
    check_can_be_swept(target, key)
    if values in (None, [], {}):
        raise ConfigError(key, "the sweep is empty. Give it values, as in [0, 10], or remove it.")
    if isinstance(values, dict):
        values = _expand_range(values, key)
    elif not isinstance(values, list):
        values = [values]
    values = [respell_value(target, value, key) for value in values]
    seen: set[str] = set()
    for text in map(value_text, values):
        if text in seen:
            raise ConfigError(key, f"{text} is listed twice. Remove one.")
        seen.add(text)
    return Axis(target, values)


def _expand_range(given: dict[str, Any], key: Key) -> list[int | float]:
    """List the values of a range written as {from, to, step} or {from, to, factor}. Errors are reported at `key`."""
    fields = {normalise_name(str(name)): value for name, value in given.items()}
    names = sorted(normalise_name(str(name)) for name in given)
    with errors_at(*key):
        if names == ["factor", "from", "to"]:
            return geometric_range(fields["from"], fields["to"], fields["factor"])
        if names in (["from", "to"], ["from", "step", "to"]):
            return arithmetic_range(fields["from"], fields["to"], fields.get("step", 1))
    raise ConfigError(key, f"a range has `from`, `to`, and `step` or `factor`, not {', '.join(given)}.")


def points_of(data: dict[str, Any], axes: list[Axis]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield a pair for each combination of the swept values: those values by name, and the config with them filled in.

    Each of `axes` is one swept key with its values, and the last varies fastest. `data` is the config without its
    sweep, and is not modified.
    """
    ordered_axes = sorted(axes, key=_application_order)
    names = [axis.target.name for axis in axes]
    for combination in product(*(axis.values for axis in axes)):
        swept_values = dict(zip(names, combination, strict=True))
        config = data
        for axis in ordered_axes:
            for target, value in axis.changes(swept_values[axis.target.name]):
                for key in target.keys:
                    config = with_value_at(config, key, value)
        yield swept_values, config


def _application_order(axis: Axis) -> int:
    """Return a number by which to sort the swept keys before their values are written into a config.

    The named scenarios of `sweep.case` come first, and a section such as `array` comes before a key inside it, such as
    `array.M`. In this order, a general change never overwrites a more specific one.
    """
    if not axis.target.keys:  # the axis of named cases
        return 0
    return len(axis.target.keys[0])


def value_text(value: Any) -> str:
    """Return a swept value as the tables show it: text as it is, and anything else as JSON. 10.0 is shown as 10."""
    if isinstance(value, str):
        return value
    return json.dumps(_whole_floats_to_ints(value), ensure_ascii=False)


def _whole_floats_to_ints(value: Any) -> Any:
    """Replace floats such as 10.0 by ints, also inside lists and dicts."""
    if isinstance(value, dict):
        return {name: _whole_floats_to_ints(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_whole_floats_to_ints(item) for item in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_INTEGER_LIMIT:
        return int(value)
    return value
