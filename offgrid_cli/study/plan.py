"""The plan of a study: its config, checked in full and expanded to its points, before any work starts.

A point is one combination of the swept values. In this file, `data` is a config as nested dicts and lists, before it
has been checked and turned into a `Config`.
"""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, collecting_warnings, warn
from offgrid_cli.methods.definition import Code
from offgrid_cli.methods.external.estimates_file import EstimatesFile
from offgrid_cli.methods.resolver import Resolver
from offgrid_cli.model.simulation.simulator import Simulation
from offgrid_cli.model.trials import TrialSource
from offgrid_cli.study.config import Config
from offgrid_cli.study.foreign_estimates import check_estimates
from offgrid_cli.study.included_files import base_with_files_read, point_with_files_read
from offgrid_cli.study.method_specs import MethodSpec, make_spec
from offgrid_cli.study.points import Point
from offgrid_cli.study.reading.raw_config import (
    ConfigError,
    Key,
    RawConfig,
    errors_at,
    normalise_name,
)
from offgrid_cli.study.reading.validation import validate
from offgrid_cli.study.reading.yaml_reader import read_config
from offgrid_cli.study.references import check_references
from offgrid_cli.study.sweeping.cases import CASE
from offgrid_cli.study.sweeping.sweeps import Axis, expand_sweep, points_of, value_text
from offgrid_cli.study.trial_sources import TrialSources
from offgrid_cli.study.user_parts.score_section import build_score, swept_key_of_score
from offgrid_cli.study.user_parts.section import names_a_function

# Limits on the rows of the result tables. They are judgements: higher ones allow larger studies, but let a mistyped
# number fill the memory or the disk.
MAX_ROWS_PER_POINT = 50_000_000  # of estimates. A point's results are held in memory to be summarised.
MAX_ROWS_PER_RUN = 2_000_000_000  # of estimates
MAX_RECORDED_ROWS = 20_000_000  # of spectra, and again of traces
TYPICAL_ROWS_PER_TRACE = 100  # A rough guess, as the number of iterations is not known in advance.

# An error at one point names that point's swept values, except for these, which seldom cause one.
KEYS_LEFT_OUT_OF_ERRORS = ("snr_db", "seed")

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | RawConfig
Overrides = Iterable[tuple[str, Any]]
"""Dotted keys with the values that replace the config's, as `--set` gives them."""


@dataclass(frozen=True)
class Plan:
    """A study that is ready to run."""

    name: str
    """The name of the config's file, without its extension."""
    folder: Path
    """The folder that paths in the config are relative to."""
    axes: list[Axis]
    """The swept keys, with their values."""
    points: list[Point]
    base: dict[str, Any]
    """The config's values before any sweep."""
    files: dict[tuple[Key, str], Code]
    """The files of the user's simulators, responses, scores and small data sets. See `TrialSources.files`."""
    fingerprints: dict[str, str]
    """A hash of the code or table of each simulator, response and score, under a description for the user."""

    @property
    def trials(self) -> int:
        """The number of trials at each point of the sweep. It is the same at all of them."""
        return self.points[0].config.trials

    @property
    def solves(self) -> int:
        """How many times a method is run on a trial in the whole study.

        A cell is one method at one point of the sweep. Cells with the same hash have the same results, and are run only
        once. For example, sweeping an option of one method does not repeat the other methods.
        """
        distinct_cell_keys: set[str] = set()
        for point in self.points:
            distinct_cell_keys.update(cell_key for _, cell_key in point.methods_to_run)
        return self.trials * len(distinct_cell_keys)


def load_plan(source: ConfigSource, overrides: Overrides = (), with_methods: bool = True) -> Plan:
    """Read a config from a file or a mapping, apply the overrides, check everything, and return the study's plan.

    With `with_methods=False` the points have no methods, and no score of the user's, so none of their code is run and
    no file of estimates is read.
    """
    raw = _read(source)
    if not with_methods:
        _allow_missing_methods(raw)
    resolver = Resolver(raw.folder) if with_methods else None
    sources = TrialSources(raw.folder)
    with _errors_with_their_lines(raw):
        data, axes = _expand_sweep(raw, overrides, resolver)
        with collecting_warnings() as config_warnings:
            data, axes = sources.datasets.with_defaults(data, axes)
            points = _build_points(data, axes, raw.folder, sources, resolver)
            base = base_with_files_read(data, raw.folder)
        _issue_warnings(config_warnings, points)
        if resolver:
            check_references(points[0].config, axes, [spec.label for spec in points[0].methods])
            _check_some_method_applies(points)
            _check_files_of_estimates(points, resolver, raw.folder)
    return Plan(Path(raw.name).stem, raw.folder, axes, points, base, sources.files, sources.parts.fingerprints)


def load_trials(source: ConfigSource, overrides: Overrides = ()) -> tuple[Config, TrialSource]:
    """Return the checked config, and the object that draws its trials, for a config with a single scenario.

    A sweep over several scenarios is an error, unless `overrides` fix the swept keys. The methods are not loaded, so
    none of their code is run.
    """
    raw = _read(source)
    _allow_missing_methods(raw)
    with _errors_with_their_lines(raw):
        sources = TrialSources(raw.folder)
        data, axes = sources.datasets.with_defaults(*_expand_sweep(raw, overrides, resolver=None))
        _check_single_scenario(axes)
        _, point_data = next(points_of(data, axes))
        config = _validate_point(point_with_files_read(point_data, raw.folder))
        return config, sources.build(config)


def _read(source: ConfigSource) -> RawConfig:
    """Return the unchecked values of a config that is given as a path, a mapping or a `RawConfig`, as a new copy."""
    if isinstance(source, RawConfig):
        return copy.deepcopy(source)
    if isinstance(source, Mapping):
        return RawConfig(_as_yaml_types(source))
    return read_config(Path(source))


def _allow_missing_methods(raw: RawConfig) -> None:
    """Add a placeholder method to `raw.data`, in place, if the config lists no methods.

    `expand_sweep` needs at least one method. The placeholder is never run.
    """
    if not any(normalise_name(name) == "methods" for name in raw.data):
        raw.data["methods"] = ["music"]


def _expand_sweep(raw: RawConfig, overrides: Overrides, resolver: Resolver | None) -> tuple[dict[str, Any], list[Axis]]:
    """Apply the overrides to a config, and return the config without its sweep, and the swept keys with their values.

    The overrides may hold NumPy values, which are first converted to plain Python values.
    """
    return expand_sweep(raw, [(key, _as_yaml_types(value)) for key, value in overrides], resolver)


def _as_yaml_types(value: Any) -> Any:
    """Convert Python's and NumPy's containers, and paths, to the dicts, lists and text that YAML would have given."""
    if isinstance(value, Mapping):
        return {str(key): _as_yaml_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_yaml_types(item) for item in value]
    if hasattr(value, "tolist"):  # a NumPy array or number
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value


def _check_single_scenario(axes: list[Axis]) -> None:
    """Refuse a sweep that gives more than one set of trials. Each of `axes` is one swept key with its values.

    Sweeping an option of a method or of the score is allowed, because that does not change the trials.
    """
    for axis in axes:
        name = axis.target.name
        if len(axis.values) > 1 and not name.startswith(("methods.", "score.")):
            raise ConfigError(("sweep", name), f"choose one of its values, as in **{{{name!r}: {axis.values[0]!r}}}.")


def _build_points(
    data: dict[str, Any], axes: list[Axis], folder: Path, sources: TrialSources, resolver: Resolver | None
) -> list[Point]:
    """Check and return every point of a sweep, that is, every combination of the swept values in `axes`.

    `data` is the config before the sweep is applied, and its paths are relative to `folder`. `resolver` finds the
    methods. If `resolver` is None, the points get no methods.
    """
    points = []
    swept_score = swept_key_of_score(axes)
    for number, (swept_values, point_data) in enumerate(points_of(data, axes)):
        try:
            config = _validate_point(point_with_files_read(point_data, folder))
            source = sources.build(config)
            methods = () if resolver is None else _build_methods(point_data["methods"], resolver, number, source)
            left_out = _check_methods_apply(methods, source, is_named_case=CASE in swept_values)
            score = build_score(point_data, config, source, sources.parts, swept_score) if resolver else None
            point = Point(swept_values, config, source, methods, left_out, score)
            _check_table_sizes(point, num_points=number + 1)
        except ConfigError as fault:
            raise _fault_in_sweep(fault, axes, swept_values) from None
        points.append(point)
    return points


def _validate_point(data: dict[str, Any]) -> Config:
    """Check the types and limits of the values at one point of the sweep, and return them as a `Config`.

    The methods and a user's own score are left out, because they are checked separately. A data set needs no `array`.
    """
    left_out = ("methods", "score") if names_a_function(data.get("score")) else ("methods",)
    defaults: dict[str, Any] = {"array": {}} if data.get("dataset") else {}
    return validate(Config, defaults | {key: value for key, value in data.items() if key not in left_out})


def _build_methods(
    entries: list[dict[str, Any]], resolver: Resolver, point_number: int, source: TrialSource
) -> tuple[MethodSpec, ...]:
    """Find the method of each entry under a config's `methods`, and check its options, for one point of the sweep."""
    return tuple(
        make_spec(entry, ("methods", index), resolver, point_number, source.setting)
        for index, entry in enumerate(entries)
    )


def _check_methods_apply(methods: tuple[MethodSpec, ...], source: TrialSource, is_named_case: bool) -> dict[str, str]:
    """Check that each method can run on the trials of `source`. Return the reason for each skipped method, by label.

    A method that does not apply to the scenario is normally an error. It is only skipped if the scenario is one of
    those that the config lists under `sweep.case` (`is_named_case`).
    """
    skipped = {}
    for index, spec in enumerate(methods):
        with errors_at("methods", index):
            pipeline = spec.build()
            reason = pipeline.why_unsupported(source.setting)
            if reason:
                if not is_named_case:
                    raise InputError(f"`{spec.label}` does not apply to this scenario: {reason}")
                skipped[spec.label] = reason
            needs_snapshots = pipeline.method.capabilities.data != "covariance"
            if needs_snapshots and not source.has_snapshots:
                cause = "`sampling: covariance` draws none. Remove `sampling`"
                if not isinstance(source, Simulation):
                    cause = "these trials have only covariances. Give them snapshots, or leave the method out"
                raise InputError(f"`{spec.label}` reads `snapshots`, and {cause}.")
    return skipped


def _check_table_sizes(point: Point, num_points: int) -> None:
    """Refuse a study whose result tables would have too many rows, with `num_points` sweep points like `point`."""
    config = point.config
    num_methods = len(point.methods)
    estimate_rows = config.trials * num_methods * point.setting.num_sources
    if estimate_rows > MAX_ROWS_PER_POINT or estimate_rows * num_points > MAX_ROWS_PER_RUN:
        raise ConfigError(
            ("trials",),
            f"the estimates pass the limit of {MAX_ROWS_PER_POINT:,} a point or {MAX_ROWS_PER_RUN:,} a run. "
            "Use fewer trials, points or methods.",
        )
    rows_per_solve = {"spectra": point.setting.grid.size, "traces": TYPICAL_ROWS_PER_TRACE}
    for table, rows in rows_per_solve.items():
        recorded_trials = min(getattr(config.record, table), config.trials)
        if rows * recorded_trials * num_methods * num_points > MAX_RECORDED_ROWS:
            raise ConfigError(
                ("record", table), f"it passes the limit of {MAX_RECORDED_ROWS:,} rows. Record fewer trials."
            )


def _issue_warnings(config_warnings: list[str], points: list[Point]) -> None:
    """Issue the warnings about a config, and then the warnings about the trials at each point of its sweep.

    A message that occurs several times is issued once.
    """
    messages = list(config_warnings)
    for point in points:
        messages += point.source.warnings(point.config.trials)
    for message in dict.fromkeys(messages):
        warn(message)


def _check_some_method_applies(points: list[Point]) -> None:
    """Refuse a study in which no method would be run at any point of the sweep. The message gives the first reason.

    This can happen because a method is skipped in each scenario under `sweep.case` that it does not apply to.
    """
    if not any(point.methods_to_run for point in points):
        label, reason = next(iter(points[0].left_out.items()))
        raise ConfigError(("methods",), f"no method applies to any case. `{label}`: {reason}")


def _check_files_of_estimates(points: list[Point], resolver: Resolver, folder: Path) -> None:
    """Check that each file of estimates among a study's methods belongs to the trials of that study.

    `points` are the points of the study's sweep. `resolver` has read the files already, and their paths are relative to
    `folder`.
    """
    for index, spec in enumerate(points[0].methods):
        if not isinstance(spec.definition, EstimatesFile):
            continue
        location = spec.definition.location
        path = folder / Path(location).expanduser()
        rows_by_point = resolver.rows_of_estimates(location)
        with errors_at("methods", index, "estimates"):
            check_estimates(path, rows_by_point, points, counts_sources=spec.options["count"] == "own")


@contextmanager
def _errors_with_their_lines(raw: RawConfig) -> Iterator[None]:
    """Add the config's file, line and key to the message of any `ConfigError` that is raised in the `with` block."""
    try:
        yield
    except ConfigError as fault:
        raise raw.locate(fault) from None


def _fault_in_sweep(fault: ConfigError, axes: list[Axis], swept_values: dict[str, Any]) -> ConfigError:
    """Return an error that was found at one point of a sweep, changed so that the user can find its cause.

    `swept_values` has the value of each swept key at that point. If the bad value came from the sweep, the new error
    names its place under `sweep`. Otherwise the message gains the swept values, as in "(At array.M = 4.)".
    """
    key_in_sweep = _where_sweep_sets(fault.key, axes, swept_values)
    if key_in_sweep is not None:
        return ConfigError(key_in_sweep, str(fault))
    settings = [
        f"{name} = {value_text(value)}" for name, value in swept_values.items() if name not in KEYS_LEFT_OUT_OF_ERRORS
    ]
    if not settings:
        return fault
    return ConfigError(fault.key, f"{fault} (At {', '.join(settings)}.)")


def _where_sweep_sets(key: Key, axes: list[Axis], swept_values: dict[str, Any]) -> Key | None:
    """Return the path under `sweep` that sets the config value at `key`, or None if that value is not swept.

    For example, ("array", "M") may come from ("sweep", "array.M"), or from the scenario named "small" at ("sweep",
    "case", "small", "array.M"). `swept_values` has the value of each of the `axes` at one point of the sweep.
    """
    # A later change overwrites an earlier one. The named scenario is applied before the ordinary swept keys, so it is
    # searched last. Its own changes are searched from the last to the first.
    plain_axes = [axis for axis in axes if not axis.cases]
    case_axes = [axis for axis in axes if axis.cases]
    for axis in plain_axes + case_axes:
        value = swept_values[axis.target.name]
        section = ("sweep", CASE, value) if axis.cases else ("sweep",)
        for change in reversed(axis.changes(value)):
            for changed_key in change.target.keys:
                depth = len(changed_key)
                if key[:depth] == changed_key:
                    return (*section, change.target.name, *key[depth:])
    return None
