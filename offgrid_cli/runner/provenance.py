"""What a run folder says of how it was made."""

import math
import os
import platform
import re
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path, PurePosixPath
from typing import Any

import yaml

from offgrid_cli.folder.files import atomically, inner_folder
from offgrid_cli.folder.manifest import Manifest, MethodEntry, PointEntry
from offgrid_cli.methods.external.copies import Entry, laid_out, own_folder
from offgrid_cli.methods.external.estimates_file import EstimatesFile
from offgrid_cli.methods.registry import method_type
from offgrid_cli.methods.wideband.evidence import BAND_REVISION
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.model.threshold import prior_variance
from offgrid_cli.recordings.calibration import is_a_list
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.points import Point
from offgrid_cli.study.reading.yaml_reader import reads_as_text
from offgrid_cli.study.replay import Replay
from offgrid_cli.study.sweeping.dotted_keys import restore
from offgrid_cli.study.sweeping.sweeps import value_text
from offgrid_cli.version import __version__

PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "cvxpy", "clarabel", "joblib")
USED_FILE = "the helper file"  # how a fingerprint's name starts


def describe(plan: Plan, folder: Path) -> Manifest:
    first = plan.points[0]
    bounds: dict[str, dict[str, float]] = {}
    points = []
    for point in plan.points:
        scenario, grid, config = point.scenario, point.grid, point.config
        name, moves = point.bounds_key, isinstance(scenario, Scenario) and scenario.sources.moves
        if name not in bounds:
            bounds[name] = {} if moves else point.expectations().bounds
        entry = PointEntry(
            values=[value_text(value) for value in point.values.values()],
            cells=point.cell_keys,
            planar=not scenario.array.is_line,
            elevation_span=grid.elevation_span,
            grid=(grid.N, grid.low, grid.high),
            outlier_deg=config.outlier_deg,
            bounds=bounds[name],
            bound_caveat=scenario.bound_caveat,
            awaits_bounds=moves,
            guess_deg=_guess(point),
            unserved=point.unserved,
        )
        points.append(entry)
    band_revision = BAND_REVISION if any(len(point.scenario.arrays) > 1 for point in plan.points) else 1
    return Manifest(
        title=first.config.title or plan.name,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        trials=plan.trials,
        swept=list(first.values),
        methods=[_method_entry(spec).model_copy(update={"band_revision": band_revision}) for spec in first.methods],
        versions={"offgrid": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in PACKAGES},
        machine=machine(),
        config=filled_config(plan, folder),
        fingerprints=_fingerprints(plan),
        points=points,
    )


def _guess(point: Point) -> float | None:
    sources = point.scenario.sources if isinstance(point.scenario, Scenario) else None
    if sources is None or sources.range is None or point.grid.elevation_span:
        return None
    return math.sqrt(prior_variance(sources.count, sources.range[1] - sources.range[0]))


def machine() -> dict[str, str | int]:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    processor = model[1] if model else platform.processor()
    return {"system": platform.platform(), "processor": processor, "cores": os.cpu_count() or 1}


def _method_entry(spec: MethodSpec) -> MethodEntry:
    if spec.function:
        return MethodEntry(label=spec.label, name="", title=spec.label)
    kind = method_type(spec.name)
    title = kind.title if spec.label == spec.name else spec.label
    return MethodEntry(label=spec.label, name=spec.name, title=title, revision=kind.revision)


def _fingerprints(plan: Plan) -> dict[str, str]:
    point = plan.points[0]
    found = {
        f"the {'code' if spec.function.attribute else 'file'} of `{spec.label}`": spec.function.fingerprint
        for spec in point.methods
        if spec.function
    }
    for spec in (spec for each in plan.points for spec in each.methods):
        for name, digest in spec.function.file_digests.items() if spec.function else ():
            found[f"{USED_FILE} {name} of `{spec.label}`"] = digest
    if isinstance(point.scenario, Replay):
        found |= {f"the data of recording {n}": take.fingerprint for n, take in enumerate(point.scenario.takes, 1)}
    return found


def filled_config(plan: Plan, folder: Path) -> dict[str, Any]:
    """The config with every default, and with paths that hold from the run folder.

    A default that follows from other keys, such as `grid.r`, is filled in only if it is the same at every point.
    """
    first = plan.points[0]
    config = first.config.model_dump(mode="json", exclude_none=True)
    derived = [_derived_defaults(point) for point in plan.points]
    for (section, name), value in derived[0].items():
        if all(other.get((section, name)) == value for other in derived):
            (config[section] if section else config).setdefault(name, value)
    sweep = {axis.target.name: axis.written for axis in plan.axes}
    if sweep:
        config["sweep"] = sweep
    config["methods"] = [
        {
            "name": spec.name,
            "label": spec.label,
            **_function_reference(index, plan, folder),
            **_written_options(spec, plan),
        }
        for index, spec in enumerate(first.methods)
    ]

    for changes in (axis.cases[axis.values[0]] for axis in plan.axes if axis.cases):
        for key in (key for target, _ in changes for key in target.keys):  # the first case must not pass for the base
            config = restore(config, plan.base, key)

    def relocate(value: Any, name: str = "") -> Any:
        if name.startswith("methods."):  # A function's options are its own, whatever they are called.
            return value
        if isinstance(value, dict):
            return {key: relocate(item, key) for key, item in value.items()}
        if isinstance(value, list):
            return [relocate(item, name) for item in value]
        is_path = name == "file" or (name.endswith("calibration") and isinstance(value, str) and not is_a_list(value))
        if is_path and not Path(value).expanduser().is_absolute():
            return _path_from(folder, plan.folder / value)
        return value

    return {key: relocate(value) if key in ("recordings", "sweep") else value for key, value in config.items()}


def _written_options(spec: MethodSpec, plan: Plan) -> dict[str, Any]:
    """With its default `count` filled in, a user's function would be reached by a sweep of `methods.count`."""
    changed = {target.name for axis in plan.axes for value in axis.values for target, _ in axis.changes(value)}
    return spec.changed if spec.function and "methods.count" in changed else spec.options


def _path_from(folder: Path, target: Path) -> str:
    try:
        return Path(os.path.relpath(target.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on Windows, no path leads from one drive to another
        return target.resolve().as_posix()


def _derived_defaults(point: Point) -> dict[tuple[str, str], Any]:
    config, array = point.config, point.config.array
    found: dict[tuple[str, str], Any] = {
        ("grid", "N"): point.grid.N,
        ("grid", "r"): point.grid.r,
        ("grid", "span"): [point.grid.low, point.grid.high],
    }
    if point.grid.elevation_span:
        found["grid", "elevation_span"] = list(point.grid.elevation_span)
    if array.positions is None and array.shape is None:
        found["array", "type"] = array.type or "ula"
        if array.radius is None and not (config.recordings or config.wideband):
            found["array", "spacing"] = array.spacing or 0.5
    if not config.recordings:
        found["", "snr_db"] = config.snr_db or 0.0
    return found


def _copy_of(plan: Plan, index: int) -> tuple[PurePosixPath, dict[PurePosixPath, Entry]]:
    """The path of a method's own file within the run folder, and all that is kept of it there, for every point."""
    functions = [function for point in plan.points if (function := point.methods[index].function)]
    first, entries = functions[0], dict[str, Entry]()
    for function in {id(function): function for function in functions}.values():
        entries |= function.entries
    root = PurePosixPath("estimators", first.fingerprint[:8])
    own_file = root / own_folder(entries, first.home) / Path(first.files[-1][0]).name
    return own_file, {root / name: entry for name, entry in laid_out(entries, first.home).items()}


def _function_reference(index: int, plan: Plan, folder: Path) -> dict[str, str]:
    function = plan.points[0].methods[index].function
    if function is None:
        return {}
    location = str(_copy_of(plan, index)[0]) if function.files else function.location
    if isinstance(function, EstimatesFile) and not Path(location).expanduser().is_absolute():
        location = _path_from(folder, plan.folder / location)
    return function.written(location)


class _Dumper(yaml.SafeDumper):
    """Quotes any text that the config reader would take for a number or a range."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=None if reads_as_text(text) else '"')

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(str, _Dumper.represent_text)


def _write_entry(folder: Path, name: PurePosixPath, entry: Entry) -> None:
    if entry is None:
        inner_folder(folder, *name.parts)
        return
    path = inner_folder(folder, *name.parent.parts) / name.name
    if isinstance(entry, bytes):
        with atomically(path) as file:
            file.write(entry)
    elif path.resolve() != entry:
        path.unlink(missing_ok=True)
        path.symlink_to(entry)


def write_config(plan: Plan, manifest: Manifest, folder: Path) -> None:
    """config.yaml, and a copy of each estimator's files for it to point at."""
    for index, spec in enumerate(plan.points[0].methods):
        if spec.function and spec.function.files:
            for name, entry in _copy_of(plan, index)[1].items():
                _write_entry(folder, name, entry)
    text = yaml.dump(
        manifest.config,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=100,
    )
    with atomically(folder / "config.yaml") as file:
        file.write(text.encode())
