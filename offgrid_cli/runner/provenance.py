"""Making the manifest of a run, which records what is run, with which software, and on which machine."""

import os
import platform
import re
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from offgrid_cli.folder.manifest import Manifest, MethodEntry, PointEntry
from offgrid_cli.methods.wideband.bin_weights import BAND_REVISION
from offgrid_cli.model.spaces.product import ProductGrid
from offgrid_cli.model.trials import Bounds
from offgrid_cli.study.method_specs import MethodSpec
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.points import Point
from offgrid_cli.study.sweeping.sweeps import value_text
from offgrid_cli.version import __version__

RECORDED_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "cvxpy", "clarabel", "joblib")
FIRST_REVISION = 1


def make_manifest(plan: Plan, saved_config: dict[str, Any]) -> Manifest:
    """Make the manifest (the content of manifest.json) of a run that has not begun.

    It records what is run, with which software, and on which machine. `saved_config` is the config that the run folder
    will keep.
    """
    first_point = plan.points[0]
    return Manifest(
        title=first_point.config.title or plan.name,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        trials=plan.trials,
        swept=list(first_point.values),
        methods=_method_entries(plan),
        versions=_software_versions(),
        machine=machine(),
        config=saved_config,
        fingerprints=_fingerprints(plan),
        plugins=_plugin_versions(first_point.methods),
        points=_point_entries(plan),
    )


def machine() -> dict[str, str | int]:
    """Return this computer's operating system, the model of its processor, and its number of cores."""
    num_cores = os.cpu_count()
    if num_cores is None:
        num_cores = 1
    return {"system": platform.platform(), "processor": _processor_model(), "cores": num_cores}


def _processor_model() -> str:
    """Return the name of this computer's processor. On Linux, only /proc/cpuinfo has the full name."""
    cpu_info = Path("/proc/cpuinfo")
    if cpu_info.exists():
        match = re.search(r"model name\s*: (.*)", cpu_info.read_text())
        if match:
            return match[1]
    return platform.processor()


def _software_versions() -> dict[str, str]:
    """Return the versions of offgrid, of Python, and of the packages that the results can depend on."""
    versions = {"offgrid": __version__, "python": platform.python_version()}
    for package in RECORDED_PACKAGES:
        versions[package] = metadata.version(package)
    return versions


def _plugin_versions(methods: tuple[MethodSpec, ...]) -> dict[str, str]:
    """Return the version of each plug-in package that provides one of these methods, by the package's name."""
    packages = [spec.definition.package for spec in methods]
    return {package.name: package.version for package in packages if package is not None}


def _method_entries(plan: Plan) -> list[MethodEntry]:
    """Return the manifest's entry for each method of a study: its label, name, title and revisions.

    A revision is a number that is raised when a release changes results, so that a resumed run does not mix old and new
    results. Only built-in methods have a name and a revision of their own. `band_revision` is that of the code which
    combines frequencies, and matters only if the study has several frequencies.
    """
    has_band = any(len(point.setting.frequencies) > 1 for point in plan.points)
    band_revision = BAND_REVISION if has_band else FIRST_REVISION
    entries = []
    for spec, options in zip(plan.points[0].methods, _shared_options(plan), strict=True):
        method_class = spec.definition.method_class
        if spec.is_built_in and method_class is not None:
            name, revision = spec.name, method_class.revision
        else:
            name, revision = "", FIRST_REVISION
        entries.append(
            MethodEntry(
                label=spec.label,
                name=name,
                title=spec.title,
                options=options if spec.label == name else {},
                revision=revision,
                band_revision=band_revision,
            )
        )
    return entries


def _changed_options(spec: MethodSpec) -> dict[str, str]:
    """Return as text the options of a built-in method that differ from their defaults; and none for other methods."""
    return {name: value_text(value) for name, value in spec.changed.items()} if spec.is_built_in else {}


def _shared_options(plan: Plan) -> list[dict[str, str]]:
    """Return for each method the `_changed_options` that it has at every point of the sweep."""
    shared = [_changed_options(spec) for spec in plan.points[0].methods]
    for point in plan.points[1:]:
        for index, spec in enumerate(point.methods):
            if shared[index]:
                here = _changed_options(spec)
                shared[index] = {name: text for name, text in shared[index].items() if here.get(name) == text}
    return shared


def _own_options(point: Point, shared_options: list[dict[str, str]]) -> dict[str, dict[str, str]]:
    """Return, by a method's label, the options that only some points give it, unless the point's name shows them."""
    swept = {key.rpartition(".")[2] for key in point.values if key.startswith("methods.")}
    own = {}
    for spec, shared in zip(point.methods, shared_options, strict=True):
        options = {name: text for name, text in _changed_options(spec).items() if name not in {*shared, *swept}}
        if options:
            own[spec.label] = options
    return own


def _point_entries(plan: Plan) -> list[PointEntry]:
    """Return the manifest's entry for each point of the sweep, with its bounds on the RMSE if those are quick.

    Bounds that are slow to compute are left to the workers. Points with the same `bounds_key` have the same data, so
    their bounds are computed only once.
    """
    bounds_by_key: dict[str, Bounds] = {}
    shared_options = _shared_options(plan)
    entries = []
    for point in plan.points:
        entry = _entry_without_bounds(point, shared_options)
        if not point.source.bounds_are_slow:
            if point.bounds_key not in bounds_by_key:
                bounds_by_key[point.bounds_key] = point.source.bounds(point.config.trials)
            entry.set_bounds(bounds_by_key[point.bounds_key])
        entries.append(entry)
    return entries


def _entry_without_bounds(point: Point, shared_options: list[dict[str, str]]) -> PointEntry:
    """Return the manifest's entry for one point of the sweep, with its bounds marked as still to be computed."""
    grid = point.setting.grid
    space = point.setting.array.space
    return PointEntry(
        values=[value_text(value) for value in point.values.values()],
        cells=point.cell_keys,
        planar=space.is_periodic,
        grid=(grid.N, grid.low, grid.high),
        elevation_span=grid.elevation_span,
        other_coordinates=list(space.other_coordinates),
        other_grid_values=list(map(list, grid.other_values)) if isinstance(grid, ProductGrid) else [],
        is_near_field=space.kind == "near field",
        outlier_deg=point.config.outlier_deg,
        bounds={},
        bound_caveat=point.source.bound_caveat,
        matched_assumptions=point.source.matched_assumptions,
        own_options=_own_options(point, shared_options),
        awaits_bounds=True,
        guess_deg=point.source.guess_deg,
        unserved=point.left_out,
        count_varies=point.source.count_varies,
        score_key=point.score.key if point.score else "",
    )


def _fingerprints(plan: Plan) -> dict[str, str]:
    """Return a hash of each of the user's files of code or data, under a name that describes the file to the user.

    A resumed run compares these hashes to find the files that have changed. If one name has different hashes at
    different points of the sweep, the first point's hash is kept.
    """
    method_hashes: dict[str, str] = {}
    for point in plan.points:
        for spec in point.methods:
            method_hashes = spec.definition.fingerprints(spec.label) | method_hashes
    source_hashes: dict[str, str] = {}
    for point in plan.points:
        source_hashes = point.source.fingerprints() | source_hashes
    return method_hashes | plan.fingerprints | source_hashes
