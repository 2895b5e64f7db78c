"""Checking that a resumed run is still the same study, and keeping what it has computed already.

Here `old` is the manifest that the run folder has, and `new` is the one made from the config that is to resume it.
A cell is the results of one method at one point. Its key is a hash of all that those results depend on.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from offgrid_cli.errors import InputError, warn
from offgrid_cli.folder.files import MANIFEST
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.methods.definition import HELPER_FILE
from offgrid_cli.model.simulation.scenario_bounds import BOUND_DRAWS
from offgrid_cli.model.spaces.one_angle import PAPERS_POINTS
from offgrid_cli.model.trials import Bounds
from offgrid_cli.study.plan import ConfigSource, Overrides, Plan, load_plan
from offgrid_cli.study.reading.raw_config import normalise_name
from offgrid_cli.study.sweeping.sweeps import value_text

# A dotted key that starts with one of these is never named as the reason for refusing to resume. Either it does not
# affect the stored results, or its changes are judged in another way.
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


def plan_for(config: ConfigSource, overrides: Overrides, resumed: Path | None) -> Plan:
    """Load the plan of a run. `resumed` is the run folder that it is to continue, or None for a new run.

    The default grid once had 360 points for every array. A run that was begun with that default keeps it.
    """
    overrides = list(overrides)
    plan = load_plan(config, overrides)
    if resumed is not None and _was_begun_on_old_default_grid(plan, resumed):
        return load_plan(config, [*overrides, ("grid.N", PAPERS_POINTS)])
    return plan


def _was_begun_on_old_default_grid(plan: Plan, folder: Path) -> bool:
    """Return whether `folder` has results on a grid of 360 points that the plan's own default grid would not match."""
    default_has_changed = any(
        point.config.grid.N is None and point.setting.grid.N != PAPERS_POINTS for point in plan.points
    )
    if not default_has_changed or not (folder / MANIFEST).is_file():
        return False
    planned_cells = {key for point in plan.points for key in point.cell_keys}
    for stored_point in Manifest.read(folder).points:
        num_grid_points, _, _ = stored_point.grid
        if num_grid_points == PAPERS_POINTS and not planned_cells.issuperset(stored_point.cells):
            return True
    return False


def keep_bounds(old: Manifest, new: Manifest) -> None:
    """Copy the slow bounds that a run has computed already from its `old` manifest to the `new` one that resumes it.

    The bounds of moving sources are averages over the first trials, so they are kept only if those trials are the same.
    """
    same_trials_are_averaged = min(old.trials, BOUND_DRAWS) == min(new.trials, BOUND_DRAWS)
    if not same_trials_are_averaged or old.format_version != new.format_version:
        return
    bounds_by_cell = {}
    for point in old.points:
        if not point.awaits_bounds:
            bounds = Bounds(point.bounds, point.own_bounds, point.other_bounds)
            bounds_by_cell.update(dict.fromkeys(point.cells, bounds))
    for point in new.points:
        known_cells = [cell for cell in point.cells if cell in bounds_by_cell]
        if point.awaits_bounds and known_cells:
            point.set_bounds(bounds_by_cell[known_cells[0]])


def check_same_study(old: Manifest, new: Manifest, plan: Plan, folder: Path) -> None:
    """Refuse to resume the run in `folder` (manifest `old`) if `plan` (manifest `new`) is a different study.

    A resumed run may add trials, points and methods. It may not change or drop any.
    """
    _check_method_revisions(old, new, folder)
    differences = [
        *_changes_of_software(old, new),
        *_dropped_trials(old, new),
        *_changes_to_stored_results(old, new),
        *_changes_since_0_2(old, plan),
    ]
    if differences:
        listing = "".join(f"\n  {difference}" for difference in differences)
        raise InputError(
            f"the run in {folder} differs from this config, and their results must not be mixed:{listing}\n"
            "Undo the change, or start a new run with another --out."
        )
    _warn_of_other_versions(old, new)


def _check_method_revisions(old: Manifest, new: Manifest, folder: Path) -> None:
    """Refuse to resume the run in `folder` if a release has changed the results of a built-in method that it uses."""
    old_revisions = {method.name: method.revision for method in old.methods}
    new_revisions = {method.name: method.revision for method in new.methods}
    revised = [
        f"`{name}` (revision {was}, now {now})" for name, was, now in _changed_values(old_revisions, new_revisions)
    ]
    if revised:
        raise InputError(
            f"the run in {folder} was begun by a release in which {', '.join(revised)} gave other numbers, and the two "
            "must not be mixed. Finish it with that release, or start a new run with another --out."
        )


def _changed_values(old: dict[str, Any], new: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Yield (name, old value, new value) for each name that both mappings have, with different values."""
    for name, old_value in old.items():
        if name in new and new[name] != old_value:
            yield name, old_value, new[name]


def _changes_of_software(old: Manifest, new: Manifest) -> Iterator[str]:
    """Describe each change of offgrid or of a plug-in, between two manifests of a run, that can change its results."""
    if old.methods[0].band_revision != new.methods[0].band_revision:
        labels = ", ".join(f"`{method.label}`" for method in old.methods)
        yield f"it was begun by a release in which {labels} combined frequencies differently"
    if old.results_revision != new.results_revision:
        yield f"it was begun by offgrid {old.versions['offgrid']}, whose numbers differ from this release's"
    for package, was, now in _changed_values(old.plugins, new.plugins):
        yield f"the version of the package {package}: was {was}, now {now}"


def _dropped_trials(old: Manifest, new: Manifest) -> Iterator[str]:
    """Describe the change in the number of trials, if the `new` manifest of a run has fewer than the `old` one."""
    if new.trials < old.trials:
        yield f"trials: was {old.trials}, now {new.trials}"


def _changes_to_stored_results(old: Manifest, new: Manifest) -> list[str]:
    """Describe why resuming with the `new` manifest would drop or replace results of the `old` one, if it would.

    The keys of the cells decide whether any result is dropped. The configs are compared only to name the cause.
    """
    replaced_rows = _replaced_rows(old, new)
    if _cell_keys(old) <= _cell_keys(new):
        return replaced_rows
    causes = [*_dropped_methods(old, new), *_changed_settings(old, new), *_changed_files(old, new)]
    if causes:
        return causes
    if replaced_rows:
        return replaced_rows
    return ["the scenario or a method's options"]


def _cell_keys(manifest: Manifest) -> set[str]:
    """Return the keys under which a run stores its results: one for each method at each point."""
    return {key for point in manifest.points for key in point.cells}


def _labels(manifest: Manifest) -> list[str]:
    """Return the labels of a run's methods."""
    return [method.label for method in manifest.methods]


def _dropped_methods(old: Manifest, new: Manifest) -> list[str]:
    """Describe each method that the `old` manifest of a run has, and the `new` one lacks."""
    new_labels = _labels(new)
    return [f"methods: `{label}` is no longer listed" for label in _labels(old) if label not in new_labels]


def _changed_settings(old: Manifest, new: Manifest) -> Iterator[str]:
    """Describe each config key that no longer takes a value that it took in the `old` manifest of a run.

    A sweep may gain values. Of the methods' options, only those of methods in both manifests are compared.
    """
    old_values = _values_by_dotted_key(old.config)
    new_values = _values_by_dotted_key(new.config)
    kept_labels = set(_labels(old)) & set(_labels(new))
    prefixes_of_kept_methods = tuple(f"methods.{label}." for label in kept_labels)
    for key in old_values | new_values:
        if key.startswith(FREE_TO_CHANGE) and not key.startswith(prefixes_of_kept_methods):
            continue
        was = old_values.get(key, ["not set"])
        now = new_values.get(key, ["not set"])
        if not set(was) <= set(now):
            yield f"{key}: was {', '.join(was)}, now {', '.join(now)}"


def _values_by_dotted_key(config: dict[str, Any]) -> dict[str, list[str]]:
    """List, as text, the values that each key of a run's config takes: several if it is swept, and otherwise one.

    The keys are dotted, as in `array.M` and `methods.music.refine`.
    """
    values = {}
    for name, value in config.items():
        if isinstance(value, dict):
            for inner_name, inner_value in value.items():
                values[f"{name}.{inner_name}"] = [value_text(inner_value)]
        else:
            values[name] = [value_text(value)]
    for method in config["methods"]:
        for name, value in method.items():
            is_path = normalise_name(name) in ("function", "estimates") and isinstance(value, str)
            # Only the file's name counts. The folder of a copy is named by a hash, which tells a user nothing.
            shown = value.rpartition("/")[2] if is_path else value
            values[f"methods.{method['label']}.{name}"] = [value_text(shown)]
    for name, swept_values in config.get("sweep", {}).items():
        values[name] = [value_text(value) for value in swept_values]
    return values


def _changed_files(old: Manifest, new: Manifest) -> Iterator[str]:
    """Describe each recording or method's file whose hash differs between two manifests of a run.

    A helper file, which is one that a user's function imports or calls, also counts if it has gone or is new.
    """
    for name, fingerprint in old.fingerprints.items():
        if name not in new.fingerprints:
            if name.startswith(HELPER_FILE):
                yield f"{name} is missing"
        elif new.fingerprints[name] != fingerprint:
            yield f"{name} has changed"
    # A file's description ends with its method's label. The files of a method that is new to the run do not count.
    old_label_endings = tuple(f"`{label}`" for label in _labels(old))
    for name in sorted(new.fingerprints.keys() - old.fingerprints.keys()):
        if name.startswith(HELPER_FILE) and name.endswith(old_label_endings):
            yield f"{name} is new"


class _RowName(NamedTuple):
    """How the tables of a run name the results of one method at one point."""

    label: str
    swept_values: tuple[str, ...]


def _replaced_rows(old: Manifest, new: Manifest) -> list[str]:
    """Describe each method whose rows in the tables would keep their label and swept values, but get other results.

    That happens, for example, if two methods swap their labels. Only keys that both manifests sweep are compared.
    """
    shared_keys = [key for key in old.swept if key in new.swept]
    new_cells_by_row = defaultdict(set)
    for row, cell in _rows_with_cells(new, shared_keys):
        new_cells_by_row[row].add(cell)
    message_by_label = {}  # One example for each method is enough.
    for row, cell in _rows_with_cells(old, shared_keys):
        if row in new_cells_by_row and cell not in new_cells_by_row[row]:
            settings = [f"{key} = {value}" for key, value in zip(shared_keys, row.swept_values, strict=True)]
            where = f" at {', '.join(settings)}" if settings else ""
            message_by_label[row.label] = f"the finished rows of `{row.label}`{where} would be replaced"
    return list(message_by_label.values())


def _rows_with_cells(manifest: Manifest, swept_keys: list[str]) -> Iterator[tuple[_RowName, str]]:
    """For each method at each point of a run, yield its label and values of `swept_keys`, and its cell's key."""
    for point in manifest.points:
        value_by_key = dict(zip(manifest.swept, point.values, strict=True))
        swept_values = tuple(value_by_key[key] for key in swept_keys)
        for method, cell in zip(manifest.methods, point.cells, strict=True):
            yield _RowName(method.label, swept_values), cell


def _changes_since_0_2(old: Manifest, plan: Plan) -> list[str]:
    """If release 0.2 began a run, describe each way in which it ran the users' functions in `plan` differently.

    `old` is the run's stored manifest. A method that is new to the run does not count.
    """
    if not old.versions["offgrid"].startswith("0.2."):
        return []
    old_labels = _labels(old)
    old_cells = _cell_keys(old)
    changes = []
    for point in plan.points:
        for spec, cell in zip(point.methods, point.cell_keys, strict=True):
            if spec.label in old_labels or cell in old_cells:
                changes += spec.definition.changes_since_0_2(spec.label, spec.options, spec.has_frequencies)
    return list(dict.fromkeys(changes))  # Most changes are found again at every point.


def _warn_of_other_versions(old: Manifest, new: Manifest) -> None:
    """Warn of each package, or Python itself, whose version has changed since the run was begun."""
    for name, was, now in _changed_values(old.versions, new.versions):
        warn(f"the run was begun with {name} {was}, not {now}. Last digits may differ.")
