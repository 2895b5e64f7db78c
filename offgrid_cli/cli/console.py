"""Tables on standard output and progress on standard error. A user's text is never taken for markup."""

import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import click

SET_OPTION = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Replace a value of the config. Repeatable.",
)
QUIET_SECONDS = 10  # between lines of progress in a log


def typed(*words: object) -> str:
    """A command as the user could type it."""
    return shlex.join(["offgrid", *map(str, words)])


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int, wrap: bool = False) -> None:
    """Unless `wrap` is set, a narrow terminal scrolls or folds the lines: no number is ever cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        last = index == len(headings) - 1
        table.add_column(
            Text(heading), justify="left" if index < text_columns else "right", no_wrap=not (wrap and last)
        )
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if wrap and sys.stdout.isatty() else 120 if wrap else 1000, highlight=False).print(table)


@contextmanager
def progress_bar(name: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of the solves done and the solves in all."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("solves,"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    bar = progress.Progress(
        *columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal
    )
    task: progress.TaskID | None = None
    spoke = time.monotonic()

    def show(done: int, total: int) -> None:
        nonlocal task, spoke
        task = bar.add_task(name, total=total, completed=done) if task is None else task
        bar.update(task, completed=done)
        if not console.is_terminal and time.monotonic() > spoke + QUIET_SECONDS:
            left, spoke = bar.tasks[0].time_remaining, time.monotonic()
            click.echo(f"{name}: {done:,} of {total:,} solves" + (f", {left:.0f} s left" if left else ""), err=True)

    if console.is_terminal:
        bar.start()
    try:
        yield show
    finally:
        if console.is_terminal:
            bar.stop()
