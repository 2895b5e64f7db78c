"""Checking that a resumed run is still the same study, and keeping what it has computed already.

Here `old` is the manifest that the run folder has, and `new` is the one made from the config that is to resume it.
A cell is the results of one method at one point. Its key is a hash of all that those results depend on.
"""

import re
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
from offgrid_cli.runner.saved_code import MODEL_FOLDER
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
    "bounds",
    "reference",
)


def plan_for(config: ConfigSource, overrides: Overrides, resumed: Path | None) -> Plan:
    """Load the plan of a run from its config. `resumed` is the run folder to continue, or None for a new run.

    In earlier releases, the default grid had 360 points (PAPERS_POINTS) for every array. A run that was begun with that
    default keeps it, so that its stored results stay valid.
    """
    overrides = list(overrides)
    plan = load_plan(config, overrides)
    if resumed is not None and _was_begun_on_old_default_grid(plan, resumed):
        return load_plan(config, [*overrides, ("grid.N", PAPERS_POINTS)])
    return plan


def _was_begun_on_old_default_grid(plan: Plan, folder: Path) -> bool:
    """Return whether the run in `folder` seems to have used the old default grid, and `plan` uses another default.

    The old default had 360 points (PAPERS_POINTS). The sign is a stored point of the sweep that has such a grid, and
    whose results the plan would not use. Those results are identified by their keys, which are in `cells`.
    """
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
    """Copy the bounds that a run has already computed from its stored manifest `old` into the `new` one, in place.

    Only bounds that `new` still waits for are copied. They are averages over the first BOUND_DRAWS trials, so nothing
    is copied if the number of averaged trials has changed. An old and a new point of the sweep have the same data if
    they share a cell, which is the key of one method's results there.
    """
    same_trials_are_averaged = min(old.trials, BOUND_DRAWS) == min(new.trials, BOUND_DRAWS)
    asks_for_same_bounds = old.config.get("bounds", "auto") == new.config["bounds"] and "bounds" not in new.swept
    if not (same_trials_are_averaged and asks_for_same_bounds) or old.format_version != new.format_version:
        return
    bounds_by_cell = {}
    for point in old.points:
        if not point.awaits_bounds:
            bounds = Bounds(point.bounds, point.own_bounds, point.own_matched_bounds, point.other_bounds)
            bounds_by_cell.update(dict.fromkeys(point.cells, bounds))
    for point in new.points:
        known_cells = [cell for cell in point.cells if cell in bounds_by_cell]
        if point.awaits_bounds and known_cells:
            point.set_bounds(bounds_by_cell[known_cells[0]])


def check_same_study(old: Manifest, new: Manifest, plan: Plan, folder: Path) -> None:
    """Raise an InputError if resuming the run in `folder` with `plan` would mix the results of different studies.

    `old` is the stored manifest, and `new` is the one made from `plan`. A resumed run may add trials, swept values and
    methods. It may not change or drop any.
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
    _check_score_is_unchanged(old, new, folder)
    _warn_of_other_versions(old, new)


def _check_method_revisions(old: Manifest, new: Manifest, folder: Path) -> None:
    """Raise an InputError if a built-in method gives other numbers now than when the run in `folder` was begun.

    `old` is the stored manifest and `new` is the present one. A release that changes a method's numbers raises that
    method's revision, so the revisions are compared.
    """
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
    """Yield a message for each change of offgrid or of a plug-in that can change the results of a resumed run.

    `old` is the stored manifest and `new` is the present one. All methods of a run have the same `band_revision`, so
    only the first method's is compared.
    """
    if old.methods[0].band_revision != new.methods[0].band_revision:
        labels = ", ".join(f"`{method.label}`" for method in old.methods)
        yield f"it was begun by a release in which {labels} combined frequencies differently"
    if old.results_revision != new.results_revision:
        yield f"it was begun by offgrid {old.versions['offgrid']}, whose numbers differ from this release's"
    for package, was, now in _changed_values(old.plugins, new.plugins):
        yield f"the version of the package {package}: was {was}, now {now}"


def _dropped_trials(old: Manifest, new: Manifest) -> Iterator[str]:
    """Yield one message if a resumed run (manifest `new`) asks for fewer trials than the stored run (`old`)."""
    if new.trials < old.trials:
        yield f"trials: was {old.trials}, now {new.trials}"


def _changes_to_stored_results(old: Manifest, new: Manifest) -> list[str]:
    """Return messages that say why resuming would drop or replace stored results. The list is empty if it would not.

    `old` is the stored manifest and `new` is the present one. Each method's results at each point of the sweep are
    stored under a key, which is a hash of all that they depend on. Results would be dropped if `new` lacks one of the
    old keys. A hash does not show what changed, so the configs and files are then compared to name the cause.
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


def _check_score_is_unchanged(old: Manifest, new: Manifest, folder: Path) -> None:
    """Raise an InputError if resuming would replace values that the user's own score has given.

    All of them are computed from the stored estimates when a run finishes. So the score is free to change before that,
    or once the user has taken its table away.
    """
    table = folder / "trial_scores.csv"
    new_scores = {(cell, point.score_key) for point in new.points for cell in point.cells}
    old_scores = {(cell, point.score_key) for point in old.points for cell in point.cells if point.score_key}
    if table.exists() and not old_scores <= new_scores:
        raise InputError(
            f"the function or an option of `score` has changed since {table} was written. Undo the change; or move "
            "that file away and resume, which scores the stored estimates again."
        )


def _cell_keys(manifest: Manifest) -> set[str]:
    """Return the keys under which a run stores its results: one for each method at each point of the sweep."""
    return {key for point in manifest.points for key in point.cells}


def _labels(manifest: Manifest) -> list[str]:
    """Return the labels of a run's methods."""
    return [method.label for method in manifest.methods]


def _dropped_methods(old: Manifest, new: Manifest) -> list[str]:
    """Return a message for each method that the stored manifest `old` has, and the resuming manifest `new` lacks."""
    new_labels = _labels(new)
    return [f"methods: `{label}` is no longer listed" for label in _labels(old) if label not in new_labels]


def _changed_settings(old: Manifest, new: Manifest) -> Iterator[str]:
    """Yield a message for each config key that has lost a value, as in "array.M: was 8, now 10".

    `old` is a run's stored manifest, and `new` is the one that would resume it. A swept key may gain values. The keys
    in FREE_TO_CHANGE are skipped, except for the options of methods that are in both manifests.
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
    """Return the values that each key of a run's config takes, as text. Only a swept key has several values.

    An example is {"array.M": ["8"], "snr_db": ["0", "10"]}. A method's options are under keys such as
    `methods.music.refine`.
    """
    values = {}
    for name, value in config.items():
        if isinstance(value, dict):
            for inner_name, inner_value in value.items():
                values[f"{name}.{inner_name}"] = [_without_copys_folder(value_text(inner_value))]
        else:
            values[name] = [value_text(value)]
    for method in config["methods"]:
        for name, value in method.items():
            is_path = normalise_name(name) in ("function", "estimates") and isinstance(value, str)
            # Only the file's name counts. The folder of a copy is named by a hash, which tells a user nothing.
            shown = value.rpartition("/")[2] if is_path else value
            values[f"methods.{method['label']}.{name}"] = [value_text(shown)]
    for name, swept_values in config.get("sweep", {}).items():
        values[name] = [_without_copys_folder(value_text(value)) for value in swept_values]
    return values


def _without_copys_folder(text: str) -> str:
    """Take the folder of a run's copy, such as `model/1a2b3c4d/`, out of a config's value. It tells a user nothing."""
    return re.sub(rf"\b{MODEL_FOLDER}/[0-9a-f]+/", "", text)


def _changed_files(old: Manifest, new: Manifest) -> Iterator[str]:
    """Yield a message for each recording or file of code that has changed since a run was begun.

    The hashes in the stored manifest `old` are compared with those in `new`. A helper file, which is one that a user's
    function imports or calls, also counts if it has gone or is new.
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
    """Return a message for each method whose rows in the tables would keep their names but get other results.

    A row is named by its method's label and its swept values. Its results change, for example, if two methods swap
    their labels. `old` is a run's stored manifest, and `new` would resume it. A "cell" is the key under which a row's
    results are stored. Only the config keys that both manifests sweep are used to name a row.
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
    """Yield (row name, key of the stored results) for each method at each point of a run's sweep.

    The row name is the method's label, together with the point's values of the config keys in `swept_keys`.
    """
    for point in manifest.points:
        value_by_key = dict(zip(manifest.swept, point.values, strict=True))
        swept_values = tuple(value_by_key[key] for key in swept_keys)
        for method, cell in zip(manifest.methods, point.cells, strict=True):
            yield _RowName(method.label, swept_values), cell


def _changes_since_0_2(old: Manifest, plan: Plan) -> list[str]:
    """Return a message for each way in which release 0.2 ran the users' functions in `plan` differently from now.

    `old` is the run's stored manifest. The list is empty unless release 0.2 began the run. A method that is new to the
    run is skipped, because it has no stored results.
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
