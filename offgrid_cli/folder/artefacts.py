"""Errors that come from how a method reports its angles, and say nothing of the method: a convention, or a grid."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.folder.manifest import MethodEntry, PointEntry
from offgrid_cli.folder.rescoring import arrays_of
from offgrid_cli.folder.run import Run
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.conventions import find_mismatch
from offgrid_cli.scoring.rounding import MOSTLY, Rounding, find_rounding
from offgrid_cli.types import Real

# The first trials of each point are looked at: this many in all, but within these limits for a point.
SAMPLED_TRIALS, FEWEST_A_POINT, MOST_A_POINT = 5000, 10, 200
MOST_POINTS = 500  # spread evenly over a larger sweep
MOST_NAMED = 3


class Artefacts(NamedTuple):
    conventions: list[str]
    grids: list[str]


class _Sample(NamedTuple):
    place: dict[str, Any]
    point: PointEntry
    estimates: Real
    """Their directions alone, as trials × K × angles."""
    truths: Real


def find_artefacts(run: Run) -> dict[str, Artefacts]:
    """By label, the notes that must come before any verdict on the method."""
    suspects = {
        method.label: method for method in run.manifest.methods if not method.name or _reads_the_grid(run, method)
    }
    if not suspects:
        return {}
    found = {}
    for label, samples in _samples(run, list(suspects)).items():
        conventions = [] if suspects[label].name else _convention_notes(label, samples)
        grids = [] if conventions else _grid_notes(run, suspects[label], samples)
        found[label] = Artefacts(conventions, grids)
    return found


def _reads_the_grid(run: Run, method: MethodEntry) -> bool:
    """The built-in methods that can answer with grid points are those that have the option `refine`."""
    config = run.manifest.config
    options = next(entry for entry in config["methods"] if entry["label"] == method.label)
    may_vary = any(key == "case" or key.endswith(".refine") for key in run.swept)
    return "refine" in options and (may_vary or not options["refine"])


def _samples(run: Run, labels: list[str]) -> dict[str, list[_Sample]]:
    points = run.manifest.points
    trials = int(np.clip(SAMPLED_TRIALS // len(points), FEWEST_A_POINT, MOST_A_POINT))
    chosen = {id(point) for point in points[:: len(points) // (MOST_POINTS + 1) + 1]}
    table = run.table("estimates", below_trial=trials).dropna(subset="estimate_deg")
    samples = defaultdict(list)
    for values, rows in table[table["method"].isin(labels)].groupby([*run.swept, "method"], sort=False):
        place = dict(zip(run.swept, values, strict=False))
        if id(point := run.manifest.point_at(place)) in chosen:
            _, estimates, truths = arrays_of(rows, int(rows["source"].max()) + 1, point.space)
            axes = point.space.direction_axes
            samples[str(values[-1])].append(_Sample(place, point, estimates[:, :, :axes], truths[:, :, :axes]))
    return samples


def _convention_notes(label: str, samples: list[_Sample]) -> list[str]:
    """A method keeps its convention from point to point, unless its options or the kind of array change."""
    groups: dict[tuple[Space, tuple[str, ...]], list[_Sample]] = defaultdict(list)
    for sample in samples:
        options = tuple(f"{key} = {value}" for key, value in sample.place.items() if key.startswith("methods."))
        groups[sample.point.space.of_directions, options].append(sample)
    notes: dict[tuple[Space, str], str] = {}
    for (space, options), group in groups.items():
        if mismatch := find_mismatch([(sample.estimates, sample.truths) for sample in group], space):
            conditions = [*options] if len({space for space, _ in groups}) == 1 else [space.where, *options]
            where = f" ({', '.join(conditions)})" if conditions else ""
            notes.setdefault((space, mismatch.convention.formula), f"{label}{where} {mismatch.advice}")
    return list(notes.values())


def _grid_notes(run: Run, method: MethodEntry, samples: list[_Sample]) -> list[str]:
    inflated: list[tuple[_Sample, Rounding]] = []
    hidden: list[tuple[_Sample, Rounding]] = []
    for sample in samples:
        grid, space = sample.point.candidates.of_directions, sample.point.space.of_directions
        rounding = find_rounding(sample.estimates, sample.truths, grid, space)
        if rounding and rounding.share > MOSTLY:
            inflated.append((sample, rounding))
        elif rounding and rounding.exact_share > MOSTLY:
            hidden.append((sample, rounding))
    notes = []
    if inflated:
        sample, rounding = inflated[0]
        if method.name:
            advice = "give it `refine: true`"
        elif rounding.is_the_studys_grid:
            advice = f"refine its peaks, or use a finer grid, as with --set grid.N={_finer(sample.point)}"
        else:
            advice = "refine its peaks, or make its own grid finer"
        notes.append(
            f"The error of {method.label} is mostly the grid's step{_where(run, inflated)}: it answers only with "
            f"points {rounding.step_deg:.3g}° apart. For a fair comparison, {advice}."
        )
    if hidden:
        notes.append(
            f"The error of {method.label} is too small{_where(run, hidden)}: it answers only with grid points, and the "
            "sources lie exactly on them. For a fair comparison, add `sources.jitter`."
        )
    return notes


def _finer(point: PointEntry) -> int:
    return point.grid[0] * (10 if point.space.axes == 1 else 2)


def _where(run: Run, found: list[tuple[_Sample, Rounding]]) -> str:
    if not run.swept:
        return ""
    names = [describe_place(sample.place) for sample, _ in found[:MOST_NAMED]]
    more = f"; and {len(found) - MOST_NAMED} more" if len(found) > MOST_NAMED else ""
    return f" ({'; '.join(names)}{more})"


def describe_place(place: dict[str, Any]) -> str:
    """A point by its swept values."""
    return ", ".join(str(value) if key == "case" else f"{key} = {value}" for key, value in place.items())
