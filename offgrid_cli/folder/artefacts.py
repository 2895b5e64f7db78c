"""Finding artefacts: errors that come from how a method reports its angles, and say nothing about its accuracy.

There are two kinds. A method may measure its angles by another convention, or it may answer only with grid points.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.folder.manifest import MethodEntry, PointEntry
from offgrid_cli.folder.rescoring import count_sources, trial_arrays
from offgrid_cli.folder.run import Run
from offgrid_cli.model.spaces.product import ProductGrid
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.conventions import OPPOSITE_SIGN, TURNED_AROUND, find_mismatch
from offgrid_cli.scoring.outcomes import is_source
from offgrid_cli.scoring.rounding import BLAMED_SHARE, Rounding, find_rounding
from offgrid_cli.types import Real

# Only the first trials of each point are examined: about this many in all, but within the limits for one point. The
# values are judgements, which trade the time to examine a large run against the chance to miss an artefact.
SAMPLED_TRIALS = 5000
MIN_TRIALS_PER_POINT = 10
MAX_TRIALS_PER_POINT = 200
MAX_SAMPLED_POINTS = 500  # They are spread evenly over a larger sweep.
MAX_NAMED_POINTS = 3  # A note lists this many points, and only counts the others.
# The factor by which a note suggests raising `grid.N`. With more coordinates, the grid's size grows faster than N.
FINER_GRID_FOR_ONE_ANGLE = 10
FINER_GRID_OTHERWISE = 2


class Artefacts(NamedTuple):
    """The notes for the user on one method."""

    conventions: list[str]
    """Notes that its angles seem to follow another convention."""
    grids: list[str]
    """Notes that a grid makes its error too large or too small."""


class _Sample(NamedTuple):
    """The first trials of one method at one point, without those that failed."""

    place: dict[str, Any]
    """The value of each swept key."""
    point: PointEntry
    estimates: Real
    """The directions alone, as trials × K × angles."""
    truths: Real


def find_artefacts(run: Run) -> dict[str, Artefacts]:
    """Return notes, by method label, on errors that come from how a method reports angles and not from its accuracy.

    A method may measure angles by another convention, or may answer only with grid points. Only users' methods and
    built-in methods with `refine` turned off are examined. A user must see these notes before any verdict.
    """
    suspects = {}
    for method in run.manifest.methods:
        is_built_in = bool(method.name)
        if not is_built_in or _may_answer_with_grid_points(run, method):
            suspects[method.label] = method
    if not suspects:
        return {}
    artefacts = {}
    for label, samples in _sample_trials(run, list(suspects)).items():
        method = suspects[label]
        # Only built-in methods have a name, and they all follow offgrid's convention.
        convention_notes = [] if method.name else _convention_notes(label, samples)
        # With a wrong convention, the errors are too large to say anything about the grid.
        grid_notes = [] if convention_notes else _grid_notes(method, samples)
        artefacts[label] = Artefacts(convention_notes, grid_notes)
    return artefacts


def _may_answer_with_grid_points(run: Run, method: MethodEntry) -> bool:
    """Return whether a built-in method may have run with `refine: false`, so that its estimates are grid points.

    The stored config shows only one value of the option. So the answer is also True if `refine` is swept, or if the
    sweep has named cases, which can change any option.
    """
    options = next(entry for entry in run.manifest.config["methods"] if entry["label"] == method.label)
    if "refine" not in options:
        return False
    refine_may_vary = any(key == "case" or key.endswith(".refine") for key in run.swept)
    return refine_may_vary or not options["refine"]


def _sample_trials(run: Run, labels: list[str]) -> dict[str, list[_Sample]]:
    """Return, for each method in `labels`, the estimates and truths of its first trials at each point of the sweep.

    Failed trials are left out. If the number of sources varies, only trials with the most usual number are kept. Of a
    very large sweep, only every `stride`-th point is used, to save time.
    """
    points = run.manifest.points
    trials_per_point = int(np.clip(SAMPLED_TRIALS // len(points), MIN_TRIALS_PER_POINT, MAX_TRIALS_PER_POINT))
    stride = len(points) // (MAX_SAMPLED_POINTS + 1) + 1
    ids_of_sampled_points = {id(point) for point in points[::stride]}
    table = run.table("estimates", below_trial=trials_per_point).dropna(subset="estimate_deg")
    table = table[table["method"].isin(labels)]
    samples = defaultdict(list)
    for (*swept_values, label), rows in table.groupby([*run.swept, "method"], sort=False):
        place = dict(zip(run.swept, swept_values, strict=True))
        point = run.manifest.point_at(place)
        if id(point) not in ids_of_sampled_points:
            continue
        space = point.space
        _, estimates, truths = trial_arrays(rows, count_sources(rows), point)
        num_angles = space.direction_axes
        counts = is_source(truths).sum(axis=1)
        usual_count = np.bincount(counts).argmax()
        kept = np.s_[counts == usual_count, :usual_count, :num_angles]
        samples[str(label)].append(_Sample(place, point, estimates[kept], truths[kept]))
    return samples


def _convention_notes(label: str, samples: list[_Sample]) -> list[str]:
    """Return a note for each other convention of angles under which a method's estimates fit the truth far better.

    Each sample has the method's first trials at one point of the sweep. A method keeps its convention unless its
    options or the kind of direction (`space`: one angle, or azimuth and elevation) change. So samples with the same
    options and the same space are tested together.
    """
    groups: dict[tuple[Space, tuple[str, ...]], list[_Sample]] = defaultdict(list)
    for sample in samples:
        swept_options = tuple(f"{key} = {value}" for key, value in sample.place.items() if key.startswith("methods."))
        groups[sample.point.space.of_directions, swept_options].append(sample)
    has_several_spaces = len({space for space, _ in groups}) > 1

    notes: dict[tuple[Space, str], str] = {}  # one for each space and convention
    for (space, swept_options), group in groups.items():
        mismatch = find_mismatch([(sample.estimates, sample.truths) for sample in group], space)
        if mismatch is None:
            continue
        conditions = list(swept_options)
        if has_several_spaces:
            conditions.insert(0, space.where)
        subject = f"{label} ({', '.join(conditions)})" if conditions else label
        note = f"{subject} {mismatch.advice}"
        if mismatch.convention.angle in (OPPOSITE_SIGN, TURNED_AROUND) and group[0].point.is_near_field:
            note += " If the cause is the sign of the phase, its distances are wrong too: conjugate its data instead."
        notes.setdefault((space, mismatch.convention.formula), note)
    return list(notes.values())


def _grid_notes(method: MethodEntry, samples: list[_Sample]) -> list[str]:
    """Return notes on where in the sweep a method answers only with grid points, if that distorts its error.

    Each sample has the method's first trials at one point of the sweep. The error is too large if most of it is the
    distance from the sources to the grid. The error is too small if most sources lie exactly on grid points.
    """
    too_large: list[tuple[_Sample, Rounding]] = []
    too_small: list[_Sample] = []
    for sample in samples:
        grid = sample.point.candidates
        grid = grid.direction_grid if isinstance(grid, ProductGrid) else grid
        rounding = find_rounding(sample.estimates, sample.truths, grid, sample.point.space.of_directions)
        if rounding is None:
            continue
        if rounding.share > BLAMED_SHARE:
            too_large.append((sample, rounding))
        elif rounding.exact_share > BLAMED_SHARE:
            too_small.append(sample)

    notes = []
    if too_large:
        first_sample, rounding = too_large[0]
        where = list_places([sample.place for sample, _ in too_large])
        advice = _coarse_grid_advice(method, first_sample.point, rounding)
        notes.append(
            f"The error of {method.label} is mostly the grid's step{where}: it answers only with "
            f"points {rounding.step_deg:.3g}° apart. For a fair comparison, {advice}."
        )
    if too_small:
        where = list_places([sample.place for sample in too_small])
        notes.append(
            f"The error of {method.label} is too small{where}: it answers only with grid points, and "
            "the sources lie exactly on them. For a fair comparison, add `sources.jitter`."
        )
    return notes


def _coarse_grid_advice(method: MethodEntry, point: PointEntry, rounding: Rounding) -> str:
    """Return a clause that tells the user what to do about a method whose error is mostly the step of a grid."""
    if method.name:  # It is built in.
        return "give it `refine: true`"
    if not rounding.is_the_studys_grid:
        return "refine its peaks, or make its own grid finer"
    num_grid_points, _, _ = point.grid
    factor = FINER_GRID_FOR_ONE_ANGLE if point.space.axes == 1 else FINER_GRID_OTHERWISE
    return f"refine its peaks, or use a finer grid, as with --set grid.N={num_grid_points * factor}"


def list_places(places: list[dict[str, Any]]) -> str:
    """Return the swept values of some points as text for a note, as in " (snr_db = 8; snr_db = 10)".

    Only the first few points are listed, and the others are counted. The text is empty if nothing is swept.
    """
    if not places[0]:
        return ""
    names = [describe_place(place) for place in places[:MAX_NAMED_POINTS]]
    if len(places) > MAX_NAMED_POINTS:
        names.append(f"and {len(places) - MAX_NAMED_POINTS} more")
    return f" ({'; '.join(names)})"


def describe_place(place: dict[str, Any]) -> str:
    """Return the swept values of one point of the sweep as text, as in "snr_db = 0, array.M = 8".

    For the key `case`, only the value is shown: {"case": "close"} gives "close".
    """
    return ", ".join(str(value) if key == "case" else f"{key} = {value}" for key, value in place.items())
