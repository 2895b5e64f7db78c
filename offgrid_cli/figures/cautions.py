"""What a reader must know about a run before quoting its numbers."""

from collections.abc import Iterable, Sequence

import pandas as pd

from offgrid_cli.figures.tabulate import format_number
from offgrid_cli.folder.artefacts import list_places
from offgrid_cli.folder.columns import SINCE_FORMAT
from offgrid_cli.folder.manifest import PointEntry
from offgrid_cli.folder.run import Run
from offgrid_cli.text import listed

# A solver that stopped early is blamed for its error if its RMSE is over this many times that of the exact optimum.
# It is a judgement: a lower ratio would also report differences that hardly show in a figure.
NOTABLY_WORSE_RATIO = 1.2
# A mean bound is not typical if one trial in this many makes half of it. It is a judgement: with a smaller number, the
# note would also appear for bounds that merely vary with the angle.
DOMINANT_ONE_IN = 20
# With a larger relative error, an inverse distance comes near zero often enough to dominate the error of the distance.
LARGEST_RELATIVE_BOUND = 0.2
# An RMSE whose whole interval is under this share of the bound is pointed out. It is a judgement: the bound is for many
# snapshots, and an honest method can be somewhat below it with few.
FAR_BELOW_BOUND = 0.5


def few_trials_dominate_bound(trial_bounds: list[float]) -> bool:
    """Return whether the worst 5% of the trials make at least half of the mean squared Cramér-Rao bound.

    That happens when random angles sometimes nearly coincide. `trial_bounds` has the bound of each trial in degrees.
    """
    num_worst = len(trial_bounds) // DOMINANT_ONE_IN
    if num_worst == 0:
        return False
    squares = sorted(bound**2 for bound in trial_bounds)
    # The test is written this way round so that an infinite or NaN bound makes it false, and so counts as dominant.
    worst_make_under_half = sum(squares[-num_worst:]) < sum(squares) / 2
    return not worst_make_under_half


def cautions(run: Run) -> list[str]:
    """Return notes on what limits a run's numbers: missing or failed trials, early stops, and doubtful bounds."""
    notes = []
    if not run.finished:
        notes.append(unfinished_note(run))
    num_failures = int(run.summary["failures"].sum())
    if num_failures > 0:
        notes.append(f"{num_failures:,} solves failed. The errors are averaged over the other trials.")
    return notes + _convergence_notes(run) + _bound_notes(run) + _below_bound_notes(run) + _distance_notes(run)


def unfinished_note(run: Run) -> str:
    """Return a sentence that says how many of its solves an unfinished run has done."""
    done = int(run.summary["trials"].sum())
    planned = run.manifest.trials * run.manifest.num_results
    return f"Unfinished run: {done:,} of {planned:,} solves."


def joint_caveat(points: Iterable[PointEntry]) -> str:
    """Return all that the ordinary bounds assume and some of these points lack, as in "for white noise"; or ""."""
    unmet = [part.removeprefix("for ") for point in points for part in point.bound_caveat.split(" and ") if part]
    return "for " + listed(dict.fromkeys(unmet)) if unmet else ""


def matched_assumptions(points: Iterable[PointEntry]) -> str:
    """Return all that the bound `matched` assumes at these points, or a summary of that if the points differ in it."""
    phrases = {point.matched_assumptions for point in points} - {""}
    if len(phrases) == 1:
        return phrases.pop()
    return "for Gaussian sources and noise, if each model's form and the spread of any random errors are known"


def name_of_table_bound(run: Run, points: Sequence[PointEntry]) -> str:
    """Return the name of the bound that the overview table divides by at these points, with its assumptions."""
    if run.manifest.format_version >= SINCE_FORMAT["matched_deg"]:
        return f"matched Cramér-Rao bound, {matched_assumptions(points)}"
    return f"Cramér-Rao bound {joint_caveat(points)}".strip()


def _distance_notes(run: Run) -> list[str]:
    """Return a note if some sources are too far to range, and one if some methods find no distances."""
    near_points = [point for point in run.manifest.points if point.is_near_field]
    if not near_points:
        return []
    notes = []
    too_far = [dict(zip(run.swept, point.values, strict=True)) for point in near_points if _is_too_far_to_range(point)]
    if too_far:
        notes.append(
            f"A source is too far to range{list_places(too_far)}. The error of its distance has no finite mean, "
            "so `rmse_distance` and `rmse_position` mostly show where the grid ends. Quote `rmse_inverse_distance`."
        )
    answered = run.summary.dropna(subset="rmse_deg")
    finds_distances = answered.groupby("method", sort=False)["rmse_inverse_distance"].count() > 0
    if not finds_distances.all():
        names = listed(str(label) for label in finds_distances.index[~finds_distances])
        notes.append(f"These methods took the sources to be far away, and found no distances: {names}.")
    if len(finds_distances) > 1:
        notes.append("The methods are ranked by the error of the direction alone.")
    return notes


def _is_too_far_to_range(point: PointEntry) -> bool:
    """Return whether the bound on some distance is a large share of that distance.

    The bound on r is r² times that on 1 / r, so the root of their product is the relative error of r.
    """
    bounds = point.other_bounds
    return bounds.get("distance", 0) * bounds.get("inverse_distance", 0) > LARGEST_RELATIVE_BOUND**2


def _bound_notes(run: Run) -> list[str]:
    """Return a note for each reason why the run's bounds on the RMSE may not mean what a reader expects.

    A bound may assume something that the data lack, such as white noise. A few trials may dominate the mean bound. Or
    the stochastic bound may not exist.
    """
    points = run.manifest.points
    notes = []
    imperfect = [point for point in points if point.bounds and point.bound_caveat]
    if imperfect:
        subject = "some cases do" if "case" in run.swept else "this scenario does"
        with_matched = [point for point in points if "matched" in point.bounds]
        name = "bounds other than `matched`" if with_matched else "bounds"
        notes.append(f"The {name} are {joint_caveat(imperfect)}, which {subject} not have.")
        if with_matched:
            notes.append(f"The bound `matched` is {matched_assumptions(with_matched)}. bounds.csv has the details.")
        num_without = sum("matched" not in point.bounds and not point.own_matched_bounds for point in imperfect)
        if num_without and run.manifest.format_version >= SINCE_FORMAT["matched_deg"]:
            notes.append(
                f"At {num_without} point(s), no bound matches the data. That is so for impulsive noise, a quantiser, "
                "a simulator of your own, or faults that hide the angles."
            )
    dominated_points = [point for point in points if few_trials_dominate_bound(point.own_bounds)]
    if dominated_points:
        notes.append(
            f"At {len(dominated_points)} point(s), a few trials with nearly degenerate angles dominate the mean CRLB, "
            "so it says little about a typical trial. Use `error_over_own_bound`, which divides each trial's error by "
            "that trial's bound, or raise `min_separation`."
        )
    if any(model.startswith("uncorrelated") for model in run.summary["crlb_model"]):
        notes.append("Where the stochastic bound does not exist, `crlb_deg` is the uncorrelated one.")
    return notes


def _below_bound_notes(run: Run) -> list[str]:
    """Return a note if some methods have errors far below the matched bound, which a reader would take for a fault."""
    summary = run.summary
    is_below = summary["rmse_high_deg"] < FAR_BELOW_BOUND * summary["matched_deg"]
    is_below &= ~(summary["error_over_matched"] >= FAR_BELOW_BOUND)  # A few trials may dominate the mean bound.
    if not is_below.any():
        return []
    names = listed(str(label) for label in summary["method"][is_below].unique())
    return [
        f"These methods are far below the matched bound at some points: {names}. The bound holds for unbiased methods "
        "that know only what it assumes. A method on a grid beats it if the sources lie on grid points (add "
        "`sources.jitter`), and any method can if the sources are too weak or too close to be resolved."
    ]


def _convergence_notes(run: Run) -> list[str]:
    """Return notes on the methods that stopped before they converged, saying whether that made their errors larger.

    Each method's RMSE is compared with the RMSE at the exact optimum of its problem, where that is known.
    """
    unconverged = run.summary[run.summary["unconverged"] > 0]
    notes = []
    labels_near_optimum = []
    labels_without_optimum = []
    for label, rows in unconverged.groupby("method", sort=False):
        rmse_over_optimum = rows["rmse_deg"] / rows["optimum_rmse_deg"]
        if rmse_over_optimum.isna().all():
            labels_without_optimum.append(str(label))
        elif rmse_over_optimum.max() <= NOTABLY_WORSE_RATIO:
            labels_near_optimum.append(str(label))
        else:
            notes.append(_optimisation_error_note(rows, rmse_over_optimum, run.swept))
    if labels_near_optimum:
        notes.append(
            "These methods stopped before they reached the tolerance, but the exact optimum is at most "
            f"{NOTABLY_WORSE_RATIO - 1:.0%} better, so their error is one of estimation: "
            f"{', '.join(labels_near_optimum)}."
        )
    if labels_without_optimum:
        notes.append(
            "In some trials these methods stopped before they reached the tolerance, and their last iterate was "
            f"scored: {', '.join(labels_without_optimum)}. Raise `max_iter` to see whether that matters."
        )
    return notes


def _optimisation_error_note(rows: pd.DataFrame, rmse_over_optimum: "pd.Series[float]", swept: list[str]) -> str:
    """Return a note on the point of the sweep where stopping early raised a method's RMSE by the largest factor.

    `rows` are that method's rows of the summary. For each row, `rmse_over_optimum` has the method's RMSE divided by the
    RMSE at the exact optimum of its problem. `swept` names the swept keys.
    """
    worst = rows.iloc[int(rmse_over_optimum.fillna(0).to_numpy().argmax())]
    at_point = ""
    if swept:
        at_point = " at " + ", ".join(f"{key} = {worst[key]}" for key in swept)
    num_other_points = int((rmse_over_optimum > NOTABLY_WORSE_RATIO).sum()) - 1
    elsewhere = f" (likewise at {num_other_points} more point(s))" if num_other_points > 0 else ""
    return (
        f"An error of optimisation: {worst['method']} stopped short with an RMSE of "
        f"{format_number(worst['rmse_deg'])}°{at_point}, where the exact optimum of its problem has "
        f"{format_number(worst['optimum_rmse_deg'])}°{elsewhere}. "
        "Raise its `max_iter` (and tune its `mu`, if it has one), or use `active-set`."
    )
