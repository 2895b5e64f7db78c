"""What a run folder says of how it was made, and whether a resumed run is still the same study."""

import os
import platform
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from offgrid_cli.errors import InputError, warn
from offgrid_cli.folder.manifest import Manifest, MethodEntry, PointEntry
from offgrid_cli.folder.store import atomically
from offgrid_cli.methods.registry import method_type
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.study.plan import Plan, Point
from offgrid_cli.study.raw_config import fold
from offgrid_cli.study.replay import Replay
from offgrid_cli.study.sweeps import value_text
from offgrid_cli.study.yaml_reader import reads_as_text
from offgrid_cli.version import __version__

PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "cvxpy", "clarabel", "joblib")
FREE_TO_CHANGE = ("title", "trials", "outlier_deg", "sweep", "methods", "grid.allow_ambiguous")


def describe(plan: Plan, folder: Path) -> Manifest:
    first = plan.points[0]
    bounds: dict[str, dict[str, float]] = {}
    points = []
    for point in plan.points:
        scenario, grid, config = point.scenario, point.grid, point.config
        name = repr((config.seed, scenario.identity))
        if name not in bounds:
            bounds[name] = scenario.bounds(config.seed, config.trials)
        entry = PointEntry(
            values=[value_text(value) for value in point.values.values()],
            cells=point.cell_keys,
            planar=scenario.array.is_planar,
            grid=(grid.N, grid.low, grid.high),
            outlier_deg=config.outlier_deg,
            bounds=bounds[name],
            bound_caveat=scenario.bound_caveat,
        )
        points.append(entry)
    return Manifest(
        title=first.config.title or plan.name,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        trials=plan.trials,
        swept=list(first.values),
        methods=[_method_entry(spec) for spec in first.methods],
        versions={"offgrid": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in PACKAGES},
        machine=machine(),
        config=filled_config(plan, folder),
        fingerprints=_fingerprints(first),
        points=points,
    )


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


def _fingerprints(point: Point) -> dict[str, str]:
    found = {f"the code of `{spec.label}`": spec.function.fingerprint for spec in point.methods if spec.function}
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
    sweep = {axis.target.name: axis.values for axis in plan.axes}
    if sweep:
        config["sweep"] = sweep
    config["methods"] = [
        {"name": spec.name, "label": spec.label, **_function_reference(spec), **spec.options} for spec in first.methods
    ]

    def relocate(value: Any, name: str = "") -> Any:
        if isinstance(value, dict):
            return {key: relocate(item, key) for key, item in value.items()}
        if isinstance(value, list):
            return [relocate(item) for item in value]
        if name == "file" and not Path(value).expanduser().is_absolute():
            return os.path.relpath((plan.folder / value).resolve(), folder.resolve())
        return value

    return {key: relocate(value) if key in ("recordings", "sweep") else value for key, value in config.items()}


def _derived_defaults(point: Point) -> dict[tuple[str, str], Any]:
    config, array = point.config, point.config.array
    found: dict[tuple[str, str], Any] = {
        ("grid", "r"): point.grid.r,
        ("grid", "span"): [point.grid.low, point.grid.high],
    }
    if array.positions is None:
        found["array", "type"] = array.type or "ula"
        if array.radius is None and not config.recordings:
            found["array", "spacing"] = array.spacing or 0.5
    if not config.recordings:
        found["", "snr_db"] = config.snr_db or 0.0
    return found


def _copy_of(spec: MethodSpec, path: str) -> Path:
    assert spec.function is not None
    return Path("estimators", spec.function.fingerprint[:8], Path(path).name)


def _function_reference(spec: MethodSpec) -> dict[str, str]:
    function = spec.function
    if function is None:
        return {}
    location = _copy_of(spec, function.files[-1][0]).as_posix() if function.files else function.location
    return {"function": f"{location}:{function.attribute}"}


class _Dumper(yaml.SafeDumper):
    """Quotes any text that the config reader would take for a number or a range."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=None if reads_as_text(text) else '"')

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(str, _Dumper.represent_text)


def write_config(plan: Plan, manifest: Manifest, folder: Path) -> None:
    """config.yaml, and a copy of each estimator's files for it to point at."""
    for spec in plan.points[0].methods:
        for path, source in spec.function.files if spec.function else ():
            copy = folder / _copy_of(spec, path)
            copy.parent.mkdir(parents=True, exist_ok=True)
            with atomically(copy) as file:
                file.write(source)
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


def check_same_study(old: Manifest, new: Manifest, folder: Path) -> None:
    """A resumed run may add trials, points and methods. It may not change or drop any."""
    revisions = {method.name: method.revision for method in new.methods}
    if revised := {one.name: one for one in old.methods if revisions.get(one.name, one.revision) != one.revision}:
        listing = ", ".join(
            f"`{name}` (revision {one.revision}, now {revisions[name]})" for name, one in revised.items()
        )
        raise InputError(
            f"the run in {folder} was begun by a release in which {listing} gave other numbers, and the two must not "
            "be mixed. Finish it with that release, or start a new run with another --out."
        )
    kept = {key for point in new.points for key in point.cells}
    differences = []
    if old.results_revision != new.results_revision:
        differences.append(
            f"it was begun by offgrid {old.versions['offgrid']}, whose numbers differ from this release's"
        )
    if new.trials < old.trials:
        differences.append(f"trials: was {old.trials}, now {new.trials}")
    if any(key not in kept for point in old.points for key in point.cells):
        differences += list(_differences(old, new)) or ["the scenario or a method's options"]
    if differences:
        listing = "".join(f"\n  {difference}" for difference in differences)
        raise InputError(
            f"the run in {folder} differs from this config, and their results must not be mixed:{listing}\n"
            "Undo the change, or start a new run with another --out."
        )
    for name, version in new.versions.items():
        if old.versions.get(name, version) != version:
            warn(f"the run was begun with {name} {old.versions[name]}, not {version}. Last digits may differ.")


def _differences(old: Manifest, new: Manifest) -> Iterator[str]:
    before, after = _flatten(old), _flatten(new)
    labels = {method.label for method in new.methods}
    dropped = [method.label for method in old.methods if method.label not in labels]
    yield from (f"methods: `{label}` is no longer listed" for label in dropped)
    known = tuple(f"methods.{method.label}." for method in old.methods if method.label in labels)
    for key in before | after:
        was, now = before.get(key, ["not set"]), after.get(key, ["not set"])
        if not set(was) <= set(now) and (key.startswith(known) or not key.startswith(FREE_TO_CHANGE)):
            yield f"{key}: was {', '.join(was)}, now {', '.join(now)}"
    for name, fingerprint in old.fingerprints.items():
        if new.fingerprints.get(name, fingerprint) != fingerprint:
            yield f"{name} has changed"


def _flatten(manifest: Manifest) -> dict[str, list[str]]:
    """Each dotted key, with the values that it takes in the run."""
    config, flat = manifest.config, {}
    for name, value in config.items():
        for inner, item in value.items() if isinstance(value, dict) else [("", value)]:
            flat[f"{name}.{inner}".rstrip(".")] = [value_text(item)]
    for method in config["methods"]:
        for name, item in method.items():
            shown = item.rpartition("/")[2] if fold(name) == "function" else item
            flat[f"methods.{method['label']}.{name}"] = [value_text(shown)]
    return flat | {name: [value_text(value) for value in values] for name, values in config.get("sweep", {}).items()}
