"""A run's progress on standard error: a bar in a terminal, and a line now and then in a log."""

import time
from importlib import import_module
from typing import Self

import click
from rich import progress
from rich.console import Console

from offgrid_cli.runner.execution import Progress

LOG_LINE_SECONDS = 10  # between two lines: often enough to show that the run is alive, without flooding the log


class ProgressBar(Progress):
    """Shows the progress of the run called `name`, for the length of a `with` block."""

    def __init__(self, name: str) -> None:
        """Prepare a progress bar with the title `name`. It is drawn only if standard error is a terminal."""
        console = Console(stderr=True)
        self._name = name
        self._unit = ""
        self._in_terminal = console.is_terminal
        self._logged_at = time.monotonic()
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("{task.fields[unit]},", markup=False),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=not self._in_terminal,
        )

    def __enter__(self) -> Self:
        """Start to draw the bar, if standard error is a terminal."""
        if self._in_terminal:
            self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        """Remove the bar from the terminal."""
        if self._in_terminal:
            self._bar.stop()

    def idle(self) -> None:
        """Import pandas while the workers are busy. That takes half a second, and the run's summary will need it."""
        import_module("pandas")

    def advance(self, done: int, total: int, unit: str) -> None:
        """Show that `done` of `total` items are finished.

        A terminal shows a bar, and a log gets an occasional line of text. `unit` names the items, such as "trials".
        When the unit changes, a new bar replaces the old one.
        """
        if unit != self._unit:
            for finished_task in self._bar.task_ids:
                self._bar.remove_task(finished_task)
            self._bar.add_task(self._name, total=total, completed=done, unit=unit)
            self._unit = unit
        self._bar.update(self._bar.task_ids[0], completed=done)
        if not self._in_terminal and time.monotonic() > self._logged_at + LOG_LINE_SECONDS:
            self._log_line(done, total)

    def _log_line(self, done: int, total: int) -> None:
        """Write one line of progress to standard error, with the time that is left if that is known."""
        line = f"{self._name}: {done:,} of {total:,} {self._unit}"
        seconds_left = self._bar.tasks[0].time_remaining
        if seconds_left is not None and seconds_left > 0:
            line += f", {seconds_left:.0f} s left"
        click.echo(line, err=True)
        self._logged_at = time.monotonic()
