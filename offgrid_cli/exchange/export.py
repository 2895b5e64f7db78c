"""A study's trials as a file: the very data that `offgrid run` gives its methods."""

import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError, RunError, warn
from offgrid_cli.exchange.writers import WRITERS, Arrays, room_needed
from offgrid_cli.folder.files import PARTIAL
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.points import Point

BATCH_BYTES = 16_000_000

Numbered = list[tuple[int, Point]]


def export(
    plan: Plan, path: Path, truth: bool, advance: Callable[[int], None] = lambda _: None
) -> dict[Path, list[int]]:
    """Points whose arrays differ in shape or geometry get files of their own. Returns each file's points."""
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"cannot export to {path}. End its name in .mat, .npz or .h5.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}. Make it first.")
    groups: dict[Any, Numbered] = defaultdict(list)
    for number, point in enumerate(plan.points):
        groups[point.setting._replace(num_sources=0), point.source.has_snapshots].append((number, point))
    paths = [path.with_stem(f"{path.stem}_{n}") for n in range(1, len(groups) + 1)] if len(groups) > 1 else [path]
    for taken in filter(Path.exists, paths):
        raise InputError(f"{taken} exists already, and is left as it is. Remove it, or choose another --out.")
    if truth:
        warn(
            "the file has the true angles. Whatever is trained on it must be tested on another seed: export the "
            f"training set with --set seed={plan.points[0].config.seed + 1}, and test on the study's own."
        )
    for own, points in zip(paths, groups.values(), strict=True):
        _write(own, points, truth, advance)
    return {own: [number for number, _ in points] for own, points in zip(paths, groups.values(), strict=True)}


def _write(path: Path, points: Numbered, truth: bool, advance: Callable[[int], None]) -> None:
    first, partial = points[0][1], path.with_name(path.name + PARTIAL)
    array, grid, _, num_snapshots, frequencies = first.setting
    fixed: dict[str, Any] = {"positions": array.positions, "num_snapshots": num_snapshots}
    fixed |= zip(array.space.columns("grid"), grid.locations.T, strict=True)
    if len(frequencies) > 1:
        fixed["frequencies"] = frequencies
    batches, count = _batches(_rows(points, truth), advance), len(points) * first.config.trials
    like = next(batches)
    if (needed := room_needed(path.suffix.lower(), like, count)) > shutil.disk_usage(path.parent).free:
        raise RunError(
            f"{path} would take {needed / 1e9:.1f} GB, more than is free. Make room, or export fewer trials."
        )
    try:
        arrays = {name: np.asarray(values) for name, values in fixed.items()}
        WRITERS[path.suffix.lower()](partial, arrays, like, count, chain([like], batches))
        partial.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}. Make room, or choose another file.") from None
    finally:
        partial.unlink(missing_ok=True)


def _rows(points: Numbered, truth: bool) -> Iterator[dict[str, Any]]:
    most = max(point.setting.num_sources for _, point in points)
    for number, point in points:
        count = point.setting.num_sources
        labels = {"point": number, "key": point.export_key, "num_sources": count}
        for trial in range(point.config.trials):
            drawn = point.source.draw(trial)
            observation = drawn.observation
            row: dict[str, Any] = {"trial": trial, **labels}
            for name in ("covariance", "snapshots")[: 1 + (observation.snapshots is not None)]:
                row[name] = [getattr(one, name) for one in observation.band] or getattr(observation, name)
            if truth:
                for name, values in zip(observation.array.space.variables, drawn.locations.T, strict=True):
                    row[name] = np.append(values, [np.nan] * (most - count))
            yield row


def _batches(rows: Iterator[dict[str, Any]], advance: Callable[[int], None]) -> Iterator[Arrays]:
    first = next(rows)
    size, rows = (
        BATCH_BYTES // sum(np.asarray(value).nbytes + 200 for value in first.values()) + 1,
        chain([first], rows),
    )
    while some := list(islice(rows, size)):
        yield {name: np.array([row[name] for row in some]) for name in first}
        advance(len(some))
