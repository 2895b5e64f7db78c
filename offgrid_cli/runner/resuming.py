"""Whether a resumed run is still the same study, and what it keeps."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from offgrid_cli.errors import InputError, warn
from offgrid_cli.folder.files import MANIFEST
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.methods.definition import HELPER_FILE
from offgrid_cli.model.simulation.scenario_bounds import BOUND_DRAWS
from offgrid_cli.model.spaces.one_angle import PAPERS_POINTS
from offgrid_cli.model.trials import Bounds
from offgrid_cli.study.plan import ConfigSource, Plan, load_plan
from offgrid_cli.study.reading.raw_config import fold
from offgrid_cli.study.sweeping.sweeps import value_text

FREE_TO_CHANGE = (
    "title",
    "trials",
    "outlier_deg",
    "timeout",
    "sweep",
    "methods",
    "grid.allow_ambiguous",
    "score",
    "reference",
)


def plan_for(config: ConfigSource, overrides: Iterable[tuple[str, Any]], resumed: Path | None) -> Plan:
    """A run that was begun when the default grid was always 360 points keeps that grid."""
    given = list(overrides)
    plan = load_plan(config, given)
    finer = any(point.config.grid.N is None and point.setting.grid.N != PAPERS_POINTS for point in plan.points)
    if finer and resumed and (resumed / MANIFEST).is_file():
        old, keys = Manifest.read(resumed), {key for point in plan.points for key in point.cell_keys}
        if any(point.grid[0] == PAPERS_POINTS and not keys.issuperset(point.cells) for point in old.points):
            return load_plan(config, [*given, ("grid.N", PAPERS_POINTS)])
    return plan


def keep_bounds(old: Manifest, new: Manifest) -> None:
    """Moving sources' bounds hold for as long as they are over the same trials."""
    if min(old.trials, BOUND_DRAWS) == min(new.trials, BOUND_DRAWS) and old.format_version == new.format_version:
        known = {key: point for point in old.points if not point.awaits_bounds for key in point.cells}
        for point in new.points:
            if point.awaits_bounds and (same := known.keys() & point.cells):
                before = known[same.pop()]
                point.set_bounds(Bounds(before.bounds, before.own_bounds, before.other_bounds))


def check_same_study(old: Manifest, new: Manifest, plan: Plan, folder: Path) -> None:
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
    if old.methods[0].band_revision != new.methods[0].band_revision:
        listing = ", ".join(f"`{method.label}`" for method in old.methods)
        differences.append(f"it was begun by a release in which {listing} combined frequencies differently")
    if old.results_revision != new.results_revision:
        differences.append(
            f"it was begun by offgrid {old.versions['offgrid']}, whose numbers differ from this release's"
        )
    for package, version in old.plugins.items():
        if new.plugins.get(package, version) != version:
            differences.append(f"the version of the package {package}: was {version}, now {new.plugins[package]}")
    if new.trials < old.trials:
        differences.append(f"trials: was {old.trials}, now {new.trials}")
    replaced = list(_replaced_rows(old, new))
    if any(key not in kept for point in old.points for key in point.cells):
        differences += list(_differences(old, new)) or replaced or ["the scenario or a method's options"]
    else:
        differences += replaced
    if old.versions["offgrid"].startswith("0.2."):
        differences += _changes_since_0_2(old, plan)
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
        elif name.startswith(HELPER_FILE) and name not in new.fingerprints:
            yield f"{name} is missing"
    for name in sorted(new.fingerprints.keys() - old.fingerprints.keys()):
        if name.startswith(HELPER_FILE) and any(name.endswith(f"`{method.label}`") for method in old.methods):
            yield f"{name} is new"


def _replaced_rows(old: Manifest, new: Manifest) -> Iterator[str]:
    """A method whose label and swept values are as before must have the results that it had."""
    shared = [key for key in old.swept if key in new.swept]

    def rows(manifest: Manifest) -> Iterator[tuple[tuple[str, ...], str]]:
        """For each point and method: the label with the values of the shared keys, and the cell."""
        for point in manifest.points:
            values = [point.values[manifest.swept.index(key)] for key in shared]
            for method, cell in zip(manifest.methods, point.cells, strict=True):
                yield (method.label, *values), cell

    cells_now = defaultdict(set)
    for row, cell in rows(new):
        cells_now[row].add(cell)
    replaced = {row[0]: row[1:] for row, cell in rows(old) if row in cells_now and cell not in cells_now[row]}
    for label, values in replaced.items():
        where = ", ".join(f"{key} = {value}" for key, value in zip(shared, values, strict=True))
        yield f"the finished rows of `{label}`{f' at {where}' if where else ''} would be replaced"


def _changes_since_0_2(old: Manifest, plan: Plan) -> list[str]:
    """Where that release ran a user's function differently. A method that is new to the run does not count."""
    changes: dict[str, None] = {}
    labels, cells = {method.label for method in old.methods}, {key for point in old.points for key in point.cells}
    for key, spec in (pair for point in plan.points for pair in zip(point.cell_keys, point.methods, strict=True)):
        if spec.label in labels or key in cells:
            changes |= dict.fromkeys(spec.definition.changes_since_0_2(spec.label, spec.options, spec.has_frequencies))
    return list(changes)


def _flatten(manifest: Manifest) -> dict[str, list[str]]:
    """Each dotted key, with the values that it takes in the run."""
    config, flat = manifest.config, {}
    for name, value in config.items():
        for inner, item in value.items() if isinstance(value, dict) else [("", value)]:
            flat[f"{name}.{inner}".rstrip(".")] = [value_text(item)]
    for method in config["methods"]:
        for name, item in method.items():
            shown = (
                item.rpartition("/")[2] if fold(name) in ("function", "estimates") and isinstance(item, str) else item
            )
            flat[f"methods.{method['label']}.{name}"] = [value_text(shown)]
    return flat | {name: [value_text(value) for value in values] for name, values in config.get("sweep", {}).items()}
