"""What a run folder says of how it was made."""

import os
import platform
import re
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import yaml

from offgrid_cli.folder.files import atomically, inner_folder
from offgrid_cli.folder.manifest import Manifest, MethodEntry, PointEntry
from offgrid_cli.methods.external.copies import Entry, laid_out, own_folder
from offgrid_cli.methods.wideband.bin_weights import BAND_REVISION
from offgrid_cli.model.trials import Bounds
from offgrid_cli.recordings.calibration import is_a_list
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.points import Point
from offgrid_cli.study.reading.yaml_reader import reads_as_text
from offgrid_cli.study.sweeping.dotted_keys import restore
from offgrid_cli.study.sweeping.sweeps import value_text
from offgrid_cli.version import __version__

PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "cvxpy", "clarabel", "joblib")


def describe(plan: Plan, folder: Path) -> Manifest:
    """Make the manifest of a run that has not begun. It has the bounds that are quick to compute."""
    first = plan.points[0]
    bounds: dict[str, Bounds] = {}
    entries = []
    for point in plan.points:
        entries.append(_point_entry(point))
        if not point.source.bounds_are_slow:
            if point.bounds_key not in bounds:
                bounds[point.bounds_key] = point.source.bounds(point.config.trials)
            entries[-1].set_bounds(bounds[point.bounds_key])
    has_a_band = any(len(point.setting.frequencies) > 1 for point in plan.points)
    versions = {"offgrid": __version__, "python": platform.python_version()}
    return Manifest(
        title=first.config.title or plan.name,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        trials=plan.trials,
        swept=list(first.values),
        methods=[_method_entry(spec, BAND_REVISION if has_a_band else 1) for spec in first.methods],
        versions=versions | {name: metadata.version(name) for name in PACKAGES},
        machine=machine(),
        config=filled_config(plan, folder),
        fingerprints=_fingerprints(plan),
        plugins=dict(spec.definition.package for spec in first.methods if spec.definition.package),
        points=entries,
    )


def _point_entry(point: Point) -> PointEntry:
    """Describe a point for the manifest, so far without its bounds."""
    grid, space = point.setting.grid, point.setting.array.space
    return PointEntry(
        values=[value_text(value) for value in point.values.values()],
        cells=point.cell_keys,
        planar=space.is_periodic,
        grid=(grid.N, grid.low, grid.high),
        elevation_span=grid.elevation_span,
        other_coordinates=list(space.other_coordinates),
        other_grid_values=[np.unique(values).tolist() for values in grid.locations.T[space.direction_axes :]],
        outlier_deg=point.config.outlier_deg,
        bounds={},
        bound_caveat=point.source.bound_caveat,
        awaits_bounds=True,
        guess_deg=point.source.guess_deg,
        unserved=point.unserved,
    )


def machine() -> dict[str, str | int]:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    processor = model[1] if model else platform.processor()
    return {"system": platform.platform(), "processor": processor, "cores": os.cpu_count() or 1}


def _method_entry(spec: MethodSpec, band_revision: int) -> MethodEntry:
    kind = spec.definition.method_class
    return MethodEntry(
        label=spec.label,
        name=spec.name if spec.is_built_in else "",
        title=spec.title,
        revision=kind.revision if kind and spec.is_built_in else 1,
        band_revision=band_revision,
    )


def _fingerprints(plan: Plan) -> dict[str, str]:
    """Collect the hashes of all the files that the run depends on. Where points differ, the first one's stands."""
    found: dict[str, str] = {}
    for point in plan.points:
        for spec in point.methods:
            found = spec.definition.fingerprints(spec.label) | found
    return found | plan.points[0].source.fingerprints()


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
            **_keys_that_find(index, plan, folder),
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
        return _relocated(value, plan, folder) if is_path else value

    return {key: relocate(value) if key in ("recordings", "sweep") else value for key, value in config.items()}


def _written_options(spec: MethodSpec, plan: Plan) -> dict[str, Any]:
    """With its default `count` filled in, a user's function would be reached by a sweep of `methods.count`."""
    changed = {target.name for axis in plan.axes for value in axis.values for target, _ in axis.changes(value)}
    is_function = spec.definition.method_class is None
    return spec.changed if is_function and "methods.count" in changed else spec.options


def _relocated(path: str, plan: Plan, folder: Path) -> str:
    """Turn a path that holds from the config into one that holds from the run folder. An absolute path stays."""
    if Path(path).expanduser().is_absolute():
        return path
    target = plan.folder / path
    try:
        return Path(os.path.relpath(target.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on Windows, no path leads from one drive to another
        return target.resolve().as_posix()


def _derived_defaults(point: Point) -> dict[tuple[str, str], Any]:
    config, array = point.config, point.config.array
    found: dict[tuple[str, str], Any] = {
        ("grid", "N"): point.setting.grid.N,
        ("grid", "r"): point.setting.grid.r,
        ("grid", "span"): [point.setting.grid.low, point.setting.grid.high],
    }
    if point.setting.grid.elevation_span:
        found["grid", "elevation_span"] = list(point.setting.grid.elevation_span)
    if array.positions is None and array.shape is None:
        found["array", "type"] = array.type or "ula"
        if array.radius is None and not (config.recordings or config.wideband):
            found["array", "spacing"] = array.spacing or 0.5
    if not config.recordings:
        found["", "snr_db"] = config.snr_db or 0.0
    return found


class _Copy(NamedTuple):
    """The copy of a method's files, by their paths within the run folder."""

    main_file: PurePosixPath
    entries: dict[PurePosixPath, Entry]


def _copy_of(plan: Plan, index: int) -> _Copy | None:
    """Lay out the files that the method with this index uses at any point; None if it has no files."""
    first = plan.points[0].methods[index].definition.code
    if first is None:
        return None
    definitions = {id(point.methods[index].definition): point.methods[index].definition for point in plan.points}
    entries: dict[str, Entry] = {}
    for definition in definitions.values():
        assert definition.code is not None
        entries |= definition.code.entries
    root, home = PurePosixPath("estimators", first.fingerprint[:8]), first.main_file.parent
    main_file = root / own_folder(entries, home) / first.main_file.name
    return _Copy(main_file, {root / name: entry for name, entry in laid_out(entries, home).items()})


def _keys_that_find(index: int, plan: Plan, folder: Path) -> dict[str, str]:
    """Return the `function` or `estimates` by which the run folder's config finds the method with this index."""
    copy = _copy_of(plan, index)
    copied_file = str(copy.main_file) if copy else None
    definition = plan.points[0].methods[index].definition
    return definition.config_keys(copied_file, lambda path: _relocated(path, plan, folder))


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
    for index in range(len(manifest.methods)):
        if copy := _copy_of(plan, index):
            for name, entry in copy.entries.items():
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
