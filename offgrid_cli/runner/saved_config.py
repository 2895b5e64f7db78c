"""The config.yaml that a run folder keeps. Running it repeats the study, even if a later release has other defaults."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from offgrid_cli.folder.files import write_atomically
from offgrid_cli.recordings.calibration import is_a_list
from offgrid_cli.runner.saved_code import CodeCopies
from offgrid_cli.study.arrays import DEFAULT_SPACING, DEFAULT_TYPE
from offgrid_cli.study.config import Config
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.points import Point
from offgrid_cli.study.reading.raw_config import Key
from offgrid_cli.study.reading.yaml_reader import reads_as_text
from offgrid_cli.study.scenarios import DEFAULT_SNR_DB
from offgrid_cli.study.sweeping.cases import CASE
from offgrid_cli.study.sweeping.dotted_keys import with_base_value_at
from offgrid_cli.study.sweeping.sweeps import Axis
from offgrid_cli.study.user_parts.section import DATASET, RESPONSE, as_plain_data

LINE_WIDTH = 100

Relocate = Callable[[str], str]
"""Turns a path that is relative to the original config into one that is relative to the run folder."""


def filled_config(plan: Plan, code_copies: CodeCopies, run_folder: Path) -> dict[str, Any]:
    """Return the config that a run folder keeps: every default is filled in, and paths start from the run folder.

    `code_copies` has the run folder's copies of the user's files. The config names those, and not the originals.
    """
    relocate = partial(_path_from_run_folder, config_folder=plan.folder, run_folder=run_folder)
    first_point = plan.points[0]
    config = first_point.config.model_dump(mode="json", exclude_none=True)
    if first_point.score:
        config["score"] = as_plain_data(first_point.score.section)
    if any(point.config.dataset for point in plan.points) and "snapshots" not in plan.base:
        del config["snapshots"]  # A data set has its own number.
    _add_derived_defaults(config, plan.points)
    if plan.axes:
        config["sweep"] = {axis.target.name: axis.written for axis in plan.axes}
    config["methods"] = _method_entries(plan, code_copies, relocate)
    config = _undo_first_case(config, plan)
    relocated: dict[str, Any] = _with_paths_relocated(config, (), code_copies, relocate)
    return relocated


def _add_derived_defaults(config: dict[str, Any], points: list[Point]) -> None:
    """Add to `config`, in place, the defaults that are computed from other keys, such as `grid.r`.

    A default is added only if it has the same value at all points of the sweep. Otherwise, writing one value would
    change the study.
    """
    first_defaults, *other_defaults = [_derived_defaults(point) for point in points]
    for dotted_key, value in first_defaults.items():
        if all(defaults.get(dotted_key) == value for defaults in other_defaults):
            section_name, _, name = dotted_key.rpartition(".")
            section = config[section_name] if section_name else config
            section.setdefault(name, value)


def _derived_defaults(point: Point) -> dict[str, Any]:
    """Return the values that one point of the sweep uses for the config keys whose defaults depend on other keys.

    The keys are dotted, as in {"grid.N": 360}. A key that does not apply is left out, such as `snr_db` for recordings.
    So is `array.spacing` if it may be in metres, because its default is in wavelengths.
    """
    config = point.config
    grid = point.setting.grid
    values: dict[str, Any] = {"grid.N": grid.N, "grid.r": grid.r, "grid.span": [grid.low, grid.high]}
    if grid.elevation_span:
        values["grid.elevation_span"] = list(grid.elevation_span)
    array = config.array
    if array.positions is None and array.shape is None and config.dataset is None:
        values["array.type"] = array.type or DEFAULT_TYPE
        may_be_in_metres = config.recordings is not None or config.wideband is not None
        if array.radius is None and not may_be_in_metres:
            values["array.spacing"] = DEFAULT_SPACING if array.spacing is None else array.spacing
    if config.recordings is None and config.dataset is None:
        values["snr_db"] = DEFAULT_SNR_DB if config.snr_db is None else config.snr_db
    return values


def _method_entries(plan: Plan, code_copies: CodeCopies, relocate: Relocate) -> list[dict[str, Any]]:
    """Return the `methods` list of a run folder's config: each method's name, label, file (if any) and options.

    `code_copies` has the run folder's copy of each user's code, by label. `relocate` rewrites a path so that it starts
    from the run folder. Options are normally written with their defaults filled in.
    """
    count_is_swept = _is_swept("methods.count", plan.axes)
    entries = []
    for spec in plan.points[0].methods:
        code_copy = code_copies.get(spec.label)
        copied_file = None if code_copy is None else str(code_copy.main_file)
        file_keys = spec.definition.config_keys(copied_file, relocate)
        # A sweep of `methods.count` applies to a user's function only if its entry has the option `count`. Writing
        # the default there would change what the sweep does, so such an entry gets only the options that were changed.
        is_function = spec.definition.method_class is None
        options = spec.changed if is_function and count_is_swept else spec.options
        entries.append({"name": spec.name, "label": spec.label, **file_keys, **options})
    return entries


def _is_swept(dotted_key: str, axes: list[Axis]) -> bool:
    """Return whether the sweep changes a config key, such as `methods.count`. `axes` are the entries of `sweep`.

    The key may be swept directly, as in `snr_db: [0, 10]`, or by a named case, as in `case: {quiet: {snr_db: 20}}`.
    """
    for axis in axes:
        for value in axis.values:
            if any(change.target.name == dotted_key for change in axis.changes(value)):
                return True
    return False


def _undo_first_case(config: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """Return `config` without the changes that the sweep's first named case made to it.

    A named case changes some keys, as in `case: {quiet: {snr_db: 20}, brief: {snapshots: 5}}`. `config` was made from
    the first point of the sweep, so it has `snr_db: 20`, which would then apply to `brief` too. Such keys get their
    values from `plan.base`, the config before any case is applied.
    """
    for axis in plan.axes:
        if not axis.cases:
            continue
        first_case = axis.values[0]
        for change in axis.changes(first_case):
            for key in change.target.keys:
                config = with_base_value_at(config, plan.base, _key_to_undo(key, plan.base))
    return config


def _key_to_undo(key: Key, base: dict[str, Any]) -> Key:
    """Return the key that a named case changed, or the whole optional section if the case brought that in.

    For example, `quantizer.bits` brings in `quantizer`, which the other cases must not have even in part.
    """
    field = Config.model_fields.get(str(key[0]))
    if field is not None and field.default is None and key[0] not in base:
        return key[:1]
    if key[:2] == RESPONSE and "response" not in base.get("array", {}):
        return RESPONSE
    return key


def _with_paths_relocated(value: Any, key: Key, code_copies: CodeCopies, relocate: Relocate) -> Any:
    """Return a copy of the part of a config at `key`, in which each path starts from the run folder.

    A file of which the run folder has a copy is replaced by that copy. Other paths, such as those of recordings, go
    through `relocate`. The methods' entries are left as they are, and so is any option of a user's function. A swept
    value has the `key` that it is given to, such as ("simulator", "function").
    """
    if key[:1] == ("methods",):
        return value
    if isinstance(value, list):
        return [_with_paths_relocated(item, key, code_copies, relocate) for item in value]
    if key == ("sweep", CASE):
        return {name: _with_paths_relocated(changes, (), code_copies, relocate) for name, changes in value.items()}
    if isinstance(value, dict):
        relocated = {}
        for name, item in value.items():
            parent = () if key == ("sweep",) and name != CASE else key
            relocated[name] = _with_paths_relocated(item, (*parent, *name.split(".")), code_copies, relocate)
        return relocated
    if not isinstance(value, str):
        return value

    section = key[:-1] if key[-1] in ("function", "file") else key
    if code_copy := code_copies.get((section, value)):
        function_name = value.strip().rpartition(":")[2] if code_copy.main_file.suffix == ".py" else ""
        return f"{code_copy.main_file}:{function_name}" if function_name else str(code_copy.main_file)
    is_calibration_file = key[-1] == "calibration" and not is_a_list(value)  # A list is like "0,35,-20".
    is_recording = key[0] == "recordings" and (key[-1] == "file" or is_calibration_file)
    return relocate(value) if is_recording or section == DATASET else value


def _path_from_run_folder(path: str, config_folder: Path, run_folder: Path) -> str:
    """Turn a path relative to `config_folder` into one relative to `run_folder`. An absolute path stays as it is."""
    if Path(path).expanduser().is_absolute():
        return path
    target = (config_folder / path).resolve()
    try:
        return Path(os.path.relpath(target, run_folder.resolve())).as_posix()
    except ValueError:  # On Windows, no relative path leads from one drive to another.
        return target.as_posix()


class _ConfigDumper(yaml.SafeDumper):
    """Writes YAML that offgrid's own config reader reads back unchanged."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        """Write a text value, in quotes if the config reader would otherwise take it for a number or a range."""
        quote = None if reads_as_text(text) else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=quote)

    def ignore_aliases(self, data: Any) -> bool:
        """Tell PyYAML to write a repeated value out in full each time, and never as a reference such as `*id001`."""
        return True


_ConfigDumper.add_representer(str, _ConfigDumper.represent_text)


def write_config(config: dict[str, Any], run_folder: Path) -> None:
    """Write a config to the run folder's config.yaml."""
    text = yaml.dump(
        config, Dumper=_ConfigDumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=LINE_WIDTH
    )
    with write_atomically(run_folder / "config.yaml") as file:
        file.write(text.encode())
