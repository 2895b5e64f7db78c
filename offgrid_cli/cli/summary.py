"""What a run prints when it is done."""

import textwrap
from pathlib import Path

import click

from offgrid_cli.cli.console import print_table
from offgrid_cli.figures import answer
from offgrid_cli.figures.cautions import cautions
from offgrid_cli.figures.overview import Overview
from offgrid_cli.figures.tabulate import summary_sheet, timed_summary
from offgrid_cli.folder.run import Run

# These limits keep the output readable in a terminal. The CSV files have everything.
MAX_PRINTED_POINTS = 200
MAX_PRINTED_FAILURES = 10
TEXT_WIDTH = 110  # characters, as in the commands' help


def print_summary(folder: Path) -> None:
    """Print the results of the run in `folder`: a table of errors, verdicts, cautions, and the failed trials."""
    run = Run(folder)
    overview = Overview(run)
    if len(overview.rows) > 1:
        _print_errors_by_point(overview)
    else:
        print_table(*summary_sheet(timed_summary(run), run, {}, brief=True))
    _print_verdicts(overview)
    for note in cautions(run):
        click.echo(f"Note: {note}", err=True)
    _print_failures(run)


def _print_errors_by_point(overview: Overview) -> None:
    """Print a table of each method's RMSE at each point of a sweep, and explain the table's marks below it.

    The errors are normally in degrees. The scenarios under `sweep.case` may differ widely in difficulty, so their
    errors are divided by the bound, or else by the error of the best method.
    """
    over_bound = "case" in overview.run.swept and overview.has_ratios
    sheet = answer.as_sheet(overview, over_bound)
    *point_rows, time_row = sheet.rows
    print_table(sheet.headings, [*point_rows[:MAX_PRINTED_POINTS], time_row], sheet.text_columns)

    cells = overview.all_cells()
    sentences = answer.table_legend(overview, over_bound) + answer.variant_notes(overview)
    if any(cell.failures for cell in cells):
        sentences.append("! leaves out failed trials.")
    if any(cell.why_left_out for cell in cells):
        sentences.append("n/a does not apply to this case; `offgrid check` and the report say why.")
    num_left_out = len(point_rows) - MAX_PRINTED_POINTS
    if num_left_out > 0:
        sentences.append(f"summary.csv has {num_left_out:,} more points, the intervals and the other scores.")
    else:
        sentences.append("summary.csv has the intervals and the other scores.")
    click.echo(textwrap.fill(" ".join(sentences), TEXT_WIDTH))


def _print_verdicts(overview: Overview) -> None:
    """Print where each of the user's own methods wins and loses, and then any notes on the built-in methods."""
    for method in overview.methods:
        if method.name:  # Only built-in methods have a name.
            continue
        sentences = answer.verdict_sentences(overview, method)
        if sentences:
            _print_paragraph(" ".join(sentences))
            click.echo(f"To replay its worst trials:\n  {answer.replay_command(overview, method)}")
    for note in answer.notes_on_built_in_methods(overview):
        _print_paragraph(note)


def _print_paragraph(text: str) -> None:
    """Print an empty line and then wrapped text. Names such as `root-music` are not split at their hyphens."""
    click.echo("\n" + textwrap.fill(text, TEXT_WIDTH, break_on_hyphens=False))


def _print_failures(run: Run) -> None:
    """Print to standard error how often each method failed with each message, over all points of the run."""
    counts = run.failures.groupby(["method", "message"], sort=False)["trials"].sum().reset_index()
    for row in counts.head(MAX_PRINTED_FAILURES).to_dict("records"):
        click.echo(f"  {row['method']} failed {row['trials']:,} time(s): {row['message']}", err=True)
    if len(counts) > MAX_PRINTED_FAILURES:
        click.echo(f"  … and more in {run.folder / 'failures.csv'}", err=True)
