"""A config, checked in full and expanded to its points, before any work starts."""

import copy
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, collecting_warnings, warn
from offgrid_cli.methods.external.estimates_file import EstimatesFile
from offgrid_cli.methods.resolver import Resolver
from offgrid_cli.model.simulation.simulator import Simulation
from offgrid_cli.model.trials import TrialSource
from offgrid_cli.recordings.positions import parse_positions
from offgrid_cli.study.angle_sets import read_sets
from offgrid_cli.study.config import Config
from offgrid_cli.study.foreign_estimates import check_estimates
from offgrid_cli.study.method_specs import make_spec
from offgrid_cli.study.points import Point
from offgrid_cli.study.reading.raw_config import Fault, RawConfig, blame, fold, refuse_extras
from offgrid_cli.study.reading.validation import validate
from offgrid_cli.study.reading.yaml_reader import read_config
from offgrid_cli.study.recorded_trials import RecordingLibrary
from offgrid_cli.study.references import check_references
from offgrid_cli.study.scenarios import build_scenario
from offgrid_cli.study.sweeping.cases import CASE
from offgrid_cli.study.sweeping.sweeps import Axis, expand, points_of, value_text

MAX_ROWS_A_POINT = 50_000_000  # a point's results are held in memory to be summarised
MAX_ROWS = 2_000_000_000
MAX_RECORDED_ROWS = 20_000_000
TRACE_ROWS = 100  # about, in one trace

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | RawConfig


@dataclass(frozen=True)
class Plan:
    name: str
    folder: Path
    axes: list[Axis]
    points: list[Point]
    base: dict[str, Any]
    """The config's values before any sweep."""

    @property
    def trials(self) -> int:
        return self.points[0].config.trials

    @property
    def solves(self) -> int:
        return self.trials * len({key for point in self.points for _, key in point.served})


def load_plan(source: ConfigSource, overrides: Iterable[tuple[str, Any]] = (), with_methods: bool = True) -> Plan:
    """Without methods, no user's code is run and no file of estimates is read."""
    raw = _open(source, with_methods)
    try:
        data, axes = expand(raw, [(key, _plain(value)) for key, value in overrides])
    except Fault as fault:
        raise raw.locate(fault) from None
    resolver, library, points = Resolver(raw.folder), RecordingLibrary(raw.folder), list[Point]()
    with collecting_warnings() as messages:
        for values, entry in points_of(data, axes):
            try:
                own = _with_files_read(entry if with_methods else {**entry, "methods": []}, raw.folder)
                points.append(_build_point(len(points), values, own, resolver, library))
                _check_size(points[-1], len(points))
            except Fault as fault:
                raise _locate_in_sweep(raw, fault, axes, values) from None
        base = _with_files_read(data, raw.folder, checks_unit=False)  # A case may change which unit is needed.
    for message in dict.fromkeys(
        [*messages, *(message for point in points for message in point.source.warnings(point.config.trials))]
    ):
        warn(message)
    try:
        if with_methods:
            check_references(points[0].config, axes, [spec.label for spec in points[0].methods])
            _check_served(points)
        for index, spec in enumerate(points[0].methods):
            if isinstance(spec.definition, EstimatesFile):
                location = spec.definition.location
                path, rows = raw.folder / Path(location).expanduser(), resolver.rows_of_estimates(location)
                with blame("methods", index, "estimates"):
                    check_estimates(path, rows, points, counts_itself=spec.options["count"] == "own")
    except Fault as fault:
        raise raw.locate(fault) from None
    return Plan(Path(raw.name).stem, raw.folder, axes, points, base)


def _check_served(points: list[Point]) -> None:
    if not any(point.served for point in points):
        label, reason = next(iter(points[0].unserved.items()))
        raise Fault(("methods",), f"no method applies to any case. `{label}`: {reason}")


def load_trials(source: ConfigSource, overrides: Iterable[tuple[str, Any]] = ()) -> tuple[Config, TrialSource]:
    """Return the config and the trials of a single point. Its methods are left out, so that no user's file is run."""
    raw = _open(source, needs_methods=False)
    try:
        data, axes = expand(raw, [(key, _plain(value)) for key, value in overrides])
        for axis in axes:
            if len(axis.values) > 1 and not axis.target.name.startswith("methods."):
                name = axis.target.name
                raise Fault(("sweep", name), f"choose one of its values, as in **{{{name!r}: {axis.values[0]!r}}}.")
        config = _validate_point(_with_files_read(next(points_of(data, axes))[1], raw.folder))
        return config, _trial_source(config, RecordingLibrary(raw.folder))
    except Fault as fault:
        raise raw.locate(fault) from None


def _open(source: ConfigSource, needs_methods: bool) -> RawConfig:
    if isinstance(source, RawConfig):
        return copy.deepcopy(source)
    raw = RawConfig(_plain(source)) if isinstance(source, Mapping) else read_config(Path(source))
    if not needs_methods and "methods" not in map(fold, raw.data):
        raw.data["methods"] = ["music"]
    return raw


def _with_files_read(data: dict[str, Any], folder: Path, checks_unit: bool = True) -> dict[str, Any]:
    """A file of positions or of angles is replaced by its numbers, which the run folder then keeps."""
    array, sources, recordings = (_section(data, name) for name in ("array", "sources", "recordings"))
    if isinstance(array.get("positions"), str):
        with blame("array", "positions"):
            positions = parse_positions(array["positions"], folder)
            if checks_unit:
                uses_metres = bool(data.get("wideband") or recordings.get("frequency") or recordings.get("band"))
                positions.check_unit(uses_metres, "Divide them by the wavelength, or add `wideband`")
        data = data | {"array": array | {"positions": positions.values.tolist()}}
    if isinstance(sources.get("sets"), str):
        with blame("sources", "sets"):
            sets = read_sets(folder / Path(sources["sets"]).expanduser(), one_source=sources.get("K") == 1)
        data = data | {"sources": sources | {"sets": sets}}
    return data


def _section(data: dict[str, Any], name: str) -> dict[str, Any]:
    return section if isinstance(section := data.get(name), dict) else {}


def _validate_point(data: dict[str, Any]) -> Config:
    return validate(Config, {key: value for key, value in data.items() if key != "methods"})


def _plain(value: Any) -> Any:
    """Python's and NumPy's containers as the lists and dicts that YAML would have given."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _trial_source(config: Config, library: RecordingLibrary) -> TrialSource:
    """Make the source of one point's trials. This is the only place that knows the kinds."""
    if config.trial_source:
        refuse_extras(config, (), ("recordings",), "`trial_source`")
        source = config.trial_source(config)
        if not isinstance(source, TrialSource):
            raise Fault(("trial_source",), f"it returned a {type(source).__name__}. Make it return a TrialSource.")
        return source
    if config.recordings:
        return library.trials_for(config)
    return Simulation(*build_scenario(config), config.seed)


def _build_point(
    number: int, values: dict[str, Any], data: dict[str, Any], resolver: Resolver, library: RecordingLibrary
) -> Point:
    """Check the config's `data` at the point with this number, and check that each method applies there."""
    config = _validate_point(data)
    source = _trial_source(config, library)
    entries = enumerate(data["methods"])
    methods = tuple(make_spec(entry, ("methods", index), resolver, number, source.setting) for index, entry in entries)
    point = Point(values, config, source, methods)
    for index, spec in enumerate(methods):
        with blame("methods", index):
            pipeline = spec.build()
            if reason := pipeline.why_unsupported(source.setting):
                if CASE not in values:
                    raise InputError(f"`{spec.label}` does not apply to this scenario: {reason}")
                point.unserved[spec.label] = reason
            if pipeline.method.capabilities.data != "covariance" and not source.has_snapshots:
                raise InputError(
                    f"`{spec.label}` reads `snapshots`, and `sampling: covariance` draws none. Remove `sampling`."
                )
    return point


def _check_size(point: Point, count: int) -> None:
    config, methods = point.config, len(point.methods)
    rows = config.trials * methods * point.setting.num_sources
    if rows > MAX_ROWS_A_POINT or rows * count > MAX_ROWS:
        raise Fault(
            ("trials",),
            f"the estimates pass the limit of {MAX_ROWS_A_POINT:,} a point or {MAX_ROWS:,} a run. "
            "Use fewer trials, points or methods.",
        )
    for name, each in (("spectra", point.setting.grid.size), ("traces", TRACE_ROWS)):
        if min(getattr(config.record, name), config.trials) * each * methods * count > MAX_RECORDED_ROWS:
            raise Fault(("record", name), f"it passes the limit of {MAX_RECORDED_ROWS:,} rows. Record fewer trials.")


def _locate_in_sweep(raw: RawConfig, fault: Fault, axes: list[Axis], values: dict[str, Any]) -> InputError:
    for axis in sorted(axes, key=lambda axis: bool(axis.cases)):
        for target, _ in axis.changes(chosen := values[axis.target.name])[::-1]:
            for key in target.keys:
                if fault.key[: len(key)] == key:
                    case = (CASE, chosen) if axis.cases else ()
                    return raw.locate(Fault(("sweep", *case, target.name, *fault.key[len(key) :]), str(fault)))
    others = {name: value for name, value in values.items() if name not in ("snr_db", "seed")}
    where = ", ".join(f"{name} = {value_text(value)}" for name, value in others.items())
    return raw.locate(Fault(fault.key, f"{fault} (At {where}.)" if where else str(fault)))
