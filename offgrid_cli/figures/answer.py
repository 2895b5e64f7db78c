"""Presenting a run's `Overview` of which method wins where: in sentences, as a table, and as a picture."""

import math
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from offgrid_cli.figures.cautions import name_of_table_bound
from offgrid_cli.figures.overview import Cell, Overview, Row
from offgrid_cli.figures.tabulate import Sheet, format_milliseconds, format_number
from offgrid_cli.folder.artefacts import describe_place
from offgrid_cli.folder.manifest import MethodEntry
from offgrid_cli.folder.verdicts import FAR_BEHIND_RATIO, Verdict
from offgrid_cli.shell import command_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

VERDICT_MARKS = {"wins": "★", "ties": "•", "unclear": "?", "far behind": "", "loses": "", "": ""}
MARKS_LEGEND = (
    "★ beats every other method; • is level with the best; ? trails, but within chance; "
    f"a method without a mark is beaten, or has over {FAR_BEHIND_RATIO:g} times the error of the best."
)
OVER_BEST_MARK, OWN_OPTIONS_MARK = "†", "*"
MAX_POINTS_IN_A_SENTENCE = 5  # A longer list would be hard to read, so further points are only counted.
MAX_POINTS_IN_THE_PICTURE = 40  # About this many rows fit on a page.
# A cell gets the first colour whose limit its RMSE over the bound does not exceed: green near the bound, red far above.
CELL_COLOURS = ((1.15, "#e3f2e6"), (1.5, "#f7f6dc"), (3, "#fde7c2"), (10, "#fbcba8"), (math.inf, "#f2a89b"))
NO_BOUND_COLOUR = "#f4f4f4"

# The picture's font size in points, and the approximate sizes in inches that go with it.
FONT_SIZE = 8
CHARACTER_WIDTH = 0.068
COLUMN_WIDTH = 0.85
ROW_HEIGHT = 0.23
MARGIN_WIDTH = 0.4
LINE_HEIGHT = 0.14
MARGIN_HEIGHT = 0.9
MIN_WIDTH = 5.6  # It leaves room for the legend of the marks.
MAX_LEVEL_TITLE_LENGTH = 14  # A longer word is wider than its column, so the titles are then slanted.


def point_name(row: Row) -> str:
    """Return a name for a point of the sweep, such as "snr_db = 0". Without a sweep, it is "this scenario"."""
    return describe_place(row.swept_values) or "this scenario"


def row_heading(overview: Overview, row: Row) -> str:
    """Return the name of a row in a table of ratios, with a mark if it is divided by the best error and others not."""
    return point_name(row) + _over_best_mark(overview, row)


def _over_best_mark(overview: Overview, row: Row) -> str:
    """Return the mark for a row that is divided by the best method's error, in a table that has bounds elsewhere."""
    return f" {OVER_BEST_MARK}" if row.is_over_best and overview.has_bounds else ""


def column_heading(method: MethodEntry) -> str:
    """Return a method's title, with any options that make it a variant, as in "MUSIC (refine)"."""
    return f"{method.title} ({_options_text(method.options)})" if method.options else method.title


def _options_text(options: dict[str, str]) -> str:
    """Return a method's options as in "refine, smooth: 6". An option that is true needs only its name."""
    return ", ".join(name if text == "true" else f"{name}: {text}" for name, text in options.items())


def marks(row: Row, label: str) -> str:
    """Return the marks of one method at one point: for options that it has only there, and for its verdict."""
    cell = row.cells[label]
    has_own_options = label in row.point.own_options and not cell.why_left_out
    return (OWN_OPTIONS_MARK if has_own_options else "") + VERDICT_MARKS[cell.verdict]


def table_legend(overview: Overview, over_bound: bool) -> list[str]:
    """Return the sentences that say what the numbers and the marks of the overview table mean."""
    if not over_bound:
        sentences = ["RMSE in degrees."]
    elif not overview.has_bounds:
        sentences = ["RMSE over that of the best method, because no bound matches these data."]
    else:
        sentences = [f"RMSE over the {name_of_table_bound(overview.run, [row.point for row in overview.rows])}."]
        if any(row.is_over_best for row in overview.rows):
            sentences.append(f"{OVER_BEST_MARK} has no such bound, and is divided by the RMSE of the best method.")
    if len(overview.methods) > 1:
        sentences.append(MARKS_LEGEND)
    own_options = {
        _options_text(options): None
        for row in overview.rows
        for label, options in row.point.own_options.items()
        if label in row.cells and not row.cells[label].why_left_out
    }
    if len(own_options) == 1:
        sentences.append(f"{OWN_OPTIONS_MARK} ran there with {next(iter(own_options))}.")
    elif own_options:
        sentences.append(f"{OWN_OPTIONS_MARK} ran there with options of its own, which the config gives.")
    return sentences


def variant_notes(overview: Overview) -> list[str]:
    """Return a sentence that names the options of the built-in methods, for a table whose headings are only labels."""
    variants = [f"{method.label} ({_options_text(method.options)})" for method in overview.methods if method.options]
    return [f"Variants: {'; '.join(variants)}."] if variants else []


def error_text(cell: Cell, over_bound: bool) -> str:
    """Format one method's RMSE at one point of the sweep: divided by the bound if `over_bound`, or else in degrees.

    The text is "n/a" if the method does not apply, "failed" if all trials failed, and "–" if the value is unknown.
    """
    if cell.why_left_out:
        return "n/a"
    value = cell.over_bound if over_bound else cell.rmse
    if math.isnan(value) and _all_trials_failed(cell):
        return "failed"
    return _format_number(value)


def _all_trials_failed(cell: Cell) -> bool:
    """Return whether a method failed in every trial at one point of the sweep, so that it has no RMSE."""
    return cell.failures > 0 and math.isnan(cell.rmse)


def _format_number(value: float) -> str:
    """Format a number with three significant digits, but write one between 100 and a million in full, as in 12,345."""
    if 100 <= value < 1e6:
        return f"{value:,.0f}"
    return format_number(value)


def cell_colour(cell: Cell) -> str:
    """Return the background colour for one method's result in the overview table.

    It goes from green, for an RMSE near the Cramér-Rao bound, to red, for one far above it or if all trials failed. It
    is grey if the ratio is unknown (NaN), because NaN is below none of the limits.
    """
    over_bound = math.inf if _all_trials_failed(cell) else cell.over_bound
    for limit, colour in CELL_COLOURS:
        if over_bound <= limit:
            return colour
    return NO_BOUND_COLOUR


def verdict_sentences(overview: Overview, method: MethodEntry) -> list[str]:
    """Return sentences that say at which points of the sweep a user's method wins and loses.

    The first sentences report anything that makes the comparison unfair, such as another convention for the angles.
    """
    artefacts = overview.artefacts(method)
    sentences = [*artefacts.conventions, *artefacts.grids]
    if len(overview.methods) > 1:
        sentences += _wins_and_losses(overview, method.label)
    return sentences


def notes_on_built_in_methods(overview: Overview) -> list[str]:
    """Return notes on built-in methods that answer only with grid points, where that distorts their error."""
    notes = []
    for method in overview.methods:
        if method.name:  # Only built-in methods have a name.
            notes += overview.artefacts(method).grids
    return notes


def _wins_and_losses(overview: Overview, label: str) -> list[str]:
    """Return sentences that compare the method `label` with the others over all points of the sweep.

    They list where it wins, ties, trails within chance, loses, and where some of its trials fail.
    """
    titles = {method.label: method.title for method in overview.methods}
    worst_first = sorted(overview.rows, key=lambda row: -row.cells[label].loss_factor)

    def rows_with(verdict: Verdict) -> list[Row]:
        """Return the points of the sweep at which the method has this verdict, with its worst losses first."""
        return [row for row in worst_first if row.cells[label].verdict == verdict]

    def describe_loss(row: Row) -> str:
        """Name a point of the sweep where the method loses, and say which method beats it and by what factor."""
        cell = row.cells[label]
        if math.isfinite(cell.loss_factor):
            return f"{point_name(row)} ({_format_number(cell.loss_factor)} times the error of {titles[cell.beaten_by]})"
        return f"{point_name(row)} (behind {titles[cell.beaten_by]})"

    def describe_failures(row: Row) -> str:
        """Name a point of the sweep, with the number of the method's trials that failed there."""
        return f"{point_name(row)} ({row.cells[label].failures:,})"

    sentences = []
    if wins := rows_with("wins"):
        sentences.append(f"{label} beats every other method in {_list_points(overview, wins)}.")
    else:
        sentences.append(f"{label} is nowhere the best on its own.")
    if ties := rows_with("ties"):
        sentences.append(f"It is level with the best in {_list_points(overview, ties)}.")
    if unclear := rows_with("unclear"):
        sentences.append(f"It trails, but within chance, in {_list_points(overview, unclear)}.")
    if far_behind := rows_with("far behind"):
        sentences.append(
            "It is far behind, by a few large errors that no test can confirm, "
            f"in {_list_points(overview, far_behind, describe_loss)}."
        )
    if losses := rows_with("loses"):
        sentences.append(f"It loses in {_list_points(overview, losses, describe_loss)}.")
    failing = [row for row in worst_first if row.cells[label].failures > 0]
    if failing:
        sentences.append(f"Some of its trials fail in {_list_points(overview, failing, describe_failures)}.")
    return sentences


def _list_points(overview: Overview, rows: list[Row], describe: Callable[[Row], str] = point_name) -> str:
    """Count some points of the sweep and list the first few, as in "7 of 9 points: a; b; c; d; e; and 2 more".

    Each of `rows` is one point, and `describe` gives its text. If only named cases are swept, the word is "cases".
    """
    noun = "cases" if overview.run.swept == ["case"] else "points"
    descriptions = [describe(row) for row in rows[:MAX_POINTS_IN_A_SENTENCE]]
    if len(rows) > MAX_POINTS_IN_A_SENTENCE:
        descriptions.append(f"and {len(rows) - MAX_POINTS_IN_A_SENTENCE} more")
    return f"{len(rows)} of {len(overview.rows)} {noun}: {'; '.join(descriptions)}"


def replay_command(overview: Overview, method: MethodEntry) -> str:
    """Return the `offgrid replay` command for the point of the sweep where the method does worst against the others."""

    def badness(row: Row) -> tuple[bool, float]:
        """Return a sort key for the method's result at a point: any failed trial is worse than the largest loss."""
        cell = row.cells[method.label]
        return cell.failures > 0, cell.loss_factor

    worst = max(overview.rows, key=badness)
    conditions = []
    for key, value in worst.swept_values.items():
        conditions += ["--where", f"{key}={value}"]
    return command_line("replay", overview.run.folder, "--method", method.label, *conditions)


def as_sheet(overview: Overview, over_bound: bool) -> Sheet:
    """Return the methods' errors as a table for the terminal, with a row for each point of the sweep.

    Each method has a column, and the last row has its median time. With `over_bound`, the RMSE is divided by the
    bound. Otherwise the RMSE is in degrees, and the bound gets a column of its own.
    """
    swept = overview.run.swept
    labels = [method.label for method in overview.methods]
    has_matched = any(not math.isnan(row.matched) for row in overview.rows)
    has_bound_column = not over_bound and (has_matched or any(not math.isnan(row.crlb) for row in overview.rows))
    rows = []
    for row in overview.rows:
        cells = [str(value) for value in row.swept_values.values()]
        if over_bound:
            cells[-1] += _over_best_mark(overview, row)
        cells += [_terminal_cell(row, label, over_bound) for label in labels]
        if has_bound_column:
            cells.append(format_number(row.matched if has_matched else row.crlb))
        rows.append(cells)
    headings = [*swept, *labels]
    times = ["ms"] + [""] * (len(swept) - 1)
    times += [f"{format_milliseconds(overview.median_seconds[label])} " for label in labels]
    if has_bound_column:
        headings.append("Matched CRLB" if has_matched else "CRLB")
        times.append("")
    return Sheet(headings, [*rows, times], len(swept))


def _terminal_cell(row: Row, label: str, over_bound: bool) -> str:
    """Format one method's error at one point of the sweep for the terminal, as in "1.05★" or "2.31!".

    A `!` means that some trials failed and are left out. The last character marks the verdict, such as ★ for a win.
    With `over_bound`, the RMSE is divided by the bound.
    """
    cell = row.cells[label]
    text = error_text(cell, over_bound)
    if cell.failures > 0 and not _all_trials_failed(cell):
        text += "!"
    return text + marks(row, label).ljust(1)  # A space in place of a mark keeps the numbers aligned.


def as_picture(overview: Overview) -> "Figure":
    """Return a figure of the methods' errors as a table, with a row for each point of the sweep.

    Each method has a column, and the last row has its median time. The colours show how far an error is above the
    bound. They are drawn as an image with one pixel for each cell, and the texts are written over it.
    """
    from matplotlib.colors import to_rgb  # Matplotlib is slow to import, and the terminal's table does not need it.
    from matplotlib.figure import Figure

    rows = overview.rows[:MAX_POINTS_IN_THE_PICTURE]
    methods = overview.methods
    row_names = [*(row_heading(overview, row) for row in rows), "Time (ms)"]
    width = MARGIN_WIDTH + CHARACTER_WIDTH * max(map(len, row_names)) + COLUMN_WIDTH * len(methods)
    width = max(width, MIN_WIDTH)
    legend = textwrap.wrap(" ".join(table_legend(overview, overview.has_ratios)), int(width / CHARACTER_WIDTH))
    height = MARGIN_HEIGHT + ROW_HEIGHT * len(row_names) + LINE_HEIGHT * len(legend)
    picture = Figure(figsize=(width, height), layout="constrained")
    panel = picture.subplots()

    colours = np.ones((len(row_names), len(methods), 3))  # The row of times stays white.
    for x, method in enumerate(methods):
        for y, row in enumerate(rows):
            colours[y, x] = to_rgb(cell_colour(row.cells[method.label]))
            _draw_cell_text(panel, x, y, row, method.label, overview.has_ratios)
        time_text = format_milliseconds(overview.median_seconds[method.label])
        panel.text(x, len(rows), time_text, ha="center", va="center", size=FONT_SIZE)
    panel.imshow(colours, aspect="auto", interpolation="nearest")

    _draw_table_headings(panel, methods, row_names)
    picture.supxlabel("\n".join(legend), size=FONT_SIZE)
    return picture


def _draw_cell_text(panel: "Axes", x: int, y: int, row: Row, label: str, over_bound: bool) -> None:
    """Write a method's error and the mark of its verdict at column `x` and row `y` of a table in a figure.

    The text is bold if the method is among the best, and grey if it does not apply. With `over_bound`, the RMSE is
    divided by the bound.
    """
    cell = row.cells[label]
    text = f"{error_text(cell, over_bound)} {marks(row, label)}".strip()
    weight = "bold" if cell.verdict in ("wins", "ties") else "normal"
    grey_level = "0.5" if cell.why_left_out else "0"
    panel.text(x, y, text, ha="center", va="center", size=FONT_SIZE, weight=weight, color=grey_level)


def _draw_table_headings(panel: "Axes", methods: list[MethodEntry], row_names: list[str]) -> None:
    """Make a panel look like a table: names above the columns and beside the rows, and no ticks, grid or frame."""
    slant: dict[str, Any] = {}
    column_names = [
        textwrap.fill(column_heading(method), MAX_LEVEL_TITLE_LENGTH, break_long_words=False, break_on_hyphens=False)
        for method in methods
    ]
    if max(len(line) for name in column_names for line in name.splitlines()) > MAX_LEVEL_TITLE_LENGTH:
        column_names = list(map(column_heading, methods))
        slant = {"rotation": 25, "ha": "left", "rotation_mode": "anchor"}
    panel.xaxis.tick_top()
    panel.set_xticks(range(len(column_names)), column_names, size=FONT_SIZE, **slant)
    panel.set_yticks(range(len(row_names)), row_names, size=FONT_SIZE)
    panel.tick_params(length=0)
    panel.grid(False)
    panel.spines[:].set_visible(False)
