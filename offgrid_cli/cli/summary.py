"""What a run prints when it is done."""

import textwrap
from pathlib import Path

import click

from offgrid_cli.cli.console import print_table
from offgrid_cli.figures import answer
from offgrid_cli.figures.overview import Overview
from offgrid_cli.figures.tabulate import cautions, summary_sheet, timed_summary
from offgrid_cli.folder.run import Run

MOST_ROWS = 200
MOST_FAILURES = 10


def print_summary(folder: Path) -> None:
    overview = Overview(run := Run(folder))
    if len(overview.rows) > 1:
        _print_map(overview)
    else:
        print_table(*summary_sheet(timed_summary(run), run.swept, {}, brief=True))
    for method in overview.methods:
        if method.name or not (verdict := answer.sentences(overview, method)):
            continue
        click.echo("\n" + textwrap.fill(" ".join(verdict), 110, break_on_hyphens=False))
        click.echo(f"To replay its worst trials:\n  {answer.replay_command(overview, method)}")
    for note in answer.on_the_baselines(overview):
        click.echo("\n" + textwrap.fill(note, 110, break_on_hyphens=False))
    for note in cautions(run):
        click.echo(f"Note: {note}", err=True)
    counts = run.failures.groupby(["method", "message"], sort=False)["trials"].sum().reset_index()
    for row in counts.head(MOST_FAILURES).to_dict("records"):
        click.echo(f"  {row['method']} failed {row['trials']:,} time(s): {row['message']}", err=True)
    if len(counts) > MOST_FAILURES:
        click.echo(f"  … and more in {folder / 'failures.csv'}", err=True)


def _print_map(overview: Overview) -> None:
    over_bound = "case" in overview.run.swept and overview.has_bounds
    headings, (*rows, times), text_columns = answer.as_sheet(overview, over_bound)
    cells = [cell for row in overview.rows for cell in row.cells.values()]
    keys = ["RMSE over the Cramér-Rao bound." if over_bound else "RMSE in degrees."]
    if len(overview.methods) > 1:
        keys.append(answer.KEY)
    if any(cell.failures for cell in cells):
        keys.append("! leaves out failed trials.")
    if any(cell.unserved for cell in cells):
        keys.append("n/a cannot serve the case; `offgrid check` and the report say why.")
    print_table(headings, [*rows[:MOST_ROWS], times], text_columns)
    more = f"{len(rows) - MOST_ROWS:,} more points, " if len(rows) > MOST_ROWS else ""
    click.echo(textwrap.fill(f"{' '.join(keys)} summary.csv has {more}the intervals and the other scores.", 110))
