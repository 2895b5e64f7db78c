"""The overview in words, as a table for the terminal, and as a picture."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from offgrid_cli.figures.overview import Cell, Overview, Row
from offgrid_cli.figures.tabulate import Sheet, figure
from offgrid_cli.folder.artefacts import describe_place
from offgrid_cli.folder.manifest import MethodEntry
from offgrid_cli.shell import typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARKS = {"wins": "★", "ties": "•", "unclear": "?", "loses": "", "": ""}
KEY = "★ beats every other method; • is level with the best; ? trails on too few trials to be sure."
MOST_NAMED, MOST_DRAWN = 5, 40
SHADES = ((1.15, "#e3f2e6"), (1.5, "#f7f6dc"), (3, "#fde7c2"), (10, "#fbcba8"), (math.inf, "#f2a89b"))


def name_of(row: Row) -> str:
    return describe_place(row.place) or "this scenario"


def shown(overview: Overview, cell: Cell) -> float:
    return cell.over_bound if overview.has_bounds else cell.rmse


def text_of(cell: Cell, value: float) -> str:
    if cell.unserved or math.isnan(value):
        return "n/a" if cell.unserved else "failed" if math.isnan(cell.rmse) and cell.failures else "–"
    return f"{value:,.0f}" if 100 <= value < 1e6 else figure(value)


def shade_of(cell: Cell) -> str:
    ratio = math.inf if cell.failures and math.isnan(cell.rmse) else cell.over_bound
    return next((colour for limit, colour in SHADES if ratio <= limit), "#f4f4f4")


def milliseconds(seconds: float) -> str:
    return figure(1000 * seconds, 3 if seconds >= 0.1 else 2)


def sentences(overview: Overview, method: MethodEntry) -> list[str]:
    """The verdict on a user's method. It opens with anything that makes the comparison unfair."""
    conventions, grids = overview.artefacts(method)
    return [*conventions, *grids, *(_wins_and_losses(overview, method) if len(overview.methods) > 1 else ())]


def on_the_baselines(overview: Overview) -> list[str]:
    """What makes the comparison unfair to a built-in method, or in its favour."""
    return [note for method in overview.methods if method.name for note in overview.artefacts(method).grids]


def _wins_and_losses(overview: Overview, method: MethodEntry) -> Iterator[str]:
    label, titles = method.label, {one.label: one.title for one in overview.methods}
    unit = "cases" if overview.run.swept == ["case"] else "points"

    def listed(rows: list[Row], detail: Any = lambda _: "") -> str:
        names = [name_of(row) + detail(row.cells[label]) for row in rows[:MOST_NAMED]]
        more = f"; and {len(rows) - MOST_NAMED} more" if len(rows) > MOST_NAMED else ""
        return f"{len(rows)} of {len(overview.rows)} {unit}: {'; '.join(names)}{more}."

    def margin(cell: Cell) -> str:
        factor = f"{text_of(Cell(), cell.behind)} times the error of" if math.isfinite(cell.behind) else "behind"
        return f" ({factor} {titles[cell.beaten_by]})"

    rows = sorted(overview.rows, key=lambda row: -row.cells[label].behind)
    wins, ties, losses = ([row for row in rows if row.cells[label].verdict == one] for one in ("wins", "ties", "loses"))
    yield f"{label} beats every other method in {listed(wins)}" if wins else f"{label} is nowhere the best on its own."
    if ties:
        yield f"It is level with the best in {listed(ties)}"
    if unclear := [row for row in rows if row.cells[label].verdict == "unclear"]:
        yield f"It trails, on too few trials to be sure, in {listed(unclear)}"
    if losses:
        yield f"It loses in {listed(losses, margin)}"
    if failing := [row for row in rows if row.cells[label].failures]:
        yield f"Some of its trials fail in {listed(failing, lambda cell: f' ({cell.failures:,})')}"


def replay_command(overview: Overview, method: MethodEntry) -> str:
    worst = max(overview.rows, key=lambda row: (row.cells[method.label].failures > 0, row.cells[method.label].behind))
    where = [word for key, value in worst.place.items() for word in ("--where", f"{key}={value}")]
    return typed("replay", overview.run.folder, "--method", method.label, *where)


def as_sheet(overview: Overview, over_bound: bool) -> Sheet:
    """Methods against points."""
    swept, labels = overview.run.swept, [method.label for method in overview.methods]
    with_bound = not over_bound and any(not math.isnan(row.crlb) for row in overview.rows)

    def cell_text(cell: Cell) -> str:
        text = text_of(cell, shown(overview, cell) if over_bound else cell.rmse)
        return f"{text}{'!' * bool(cell.failures and not math.isnan(cell.rmse))}{MARKS[cell.verdict] or ' '}"

    rows = [
        [
            *map(str, row.place.values()),
            *(cell_text(row.cells[label]) for label in labels),
            *[figure(row.crlb)] * with_bound,
        ]
        for row in overview.rows
    ]
    times = ["ms", *[""] * (len(swept) - 1), *(f"{milliseconds(overview.seconds[label])} " for label in labels)]
    return Sheet([*swept, *labels, *["CRLB"] * with_bound], [*rows, times + [""] * with_bound], len(swept))


def as_picture(overview: Overview) -> "Figure":
    from matplotlib.colors import to_rgb  # slow to import, and the terminal does without
    from matplotlib.figure import Figure

    rows, methods = overview.rows[:MOST_DRAWN], overview.methods
    names = [*map(name_of, rows), "Time (ms)"]
    width = 0.4 + 0.068 * max(map(len, names)) + 0.78 * len(methods)
    picture = Figure(figsize=(max(width, 5.6), 1.1 + 0.23 * len(names)), layout="constrained")
    panel, cells = picture.subplots(), [[row.cells[method.label] for method in methods] for row in rows]
    colours = [*([to_rgb(shade_of(cell)) for cell in line] for line in cells), [(1.0, 1.0, 1.0)] * len(methods)]
    panel.imshow(np.array(colours), aspect="auto", interpolation="nearest")
    for x, method in enumerate(methods):
        for y, cell in enumerate(line[x] for line in cells):
            text = f"{text_of(cell, shown(overview, cell))} {MARKS[cell.verdict]}".strip()
            weight = "bold" if cell.verdict in ("wins", "ties") else "normal"
            panel.text(
                x, y, text, ha="center", va="center", size=8, weight=weight, color="0.5" if cell.unserved else "0"
            )
        panel.text(x, len(rows), milliseconds(overview.seconds[method.label]), ha="center", va="center", size=8)
    is_long = max(len(method.title) for method in methods) > 11
    slant: dict[str, Any] = {"rotation": 25, "ha": "left", "rotation_mode": "anchor"} if is_long else {}
    panel.xaxis.tick_top()
    panel.set_xticks(range(len(methods)), [method.title for method in methods], size=8, **slant)
    panel.set_yticks(range(len(names)), names, size=8)
    panel.tick_params(length=0)
    panel.grid(False)
    panel.spines[:].set_visible(False)
    panel.set_xlabel(f"{'RMSE over the Cramér-Rao bound' if overview.has_bounds else 'RMSE (degrees)'}\n{KEY}", size=8)
    return picture
