"""A run's progress on standard error: a bar in a terminal, and a line now and then in a log."""

import time
from importlib import import_module
from typing import Self

import click
from rich import progress
from rich.console import Console

from offgrid_cli.runner.execution import Progress

QUIET_SECONDS = 10  # between lines in a log


class ProgressBar(Progress):
    def __init__(self, name: str) -> None:
        console = Console(stderr=True)
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("{task.fields[unit]},", markup=False),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
        )
        self._name, self._unit, self._live, self._spoke = name, "", console.is_terminal, time.monotonic()
        self._bar = progress.Progress(
            *columns, console=console, transient=True, refresh_per_second=4, disable=not self._live
        )

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._live:
            self._bar.stop()

    def idle(self) -> None:
        import_module("pandas")  # the summary will need it, and it takes half a second

    def advance(self, done: int, total: int, unit: str) -> None:
        bar = self._bar
        if unit != self._unit:
            for finished in bar.task_ids:
                bar.remove_task(finished)
            bar.add_task(self._name, total=total, completed=done, unit=unit)
            self._unit = unit
        bar.update(bar.task_ids[0], completed=done)
        if not self._live and time.monotonic() > self._spoke + QUIET_SECONDS:
            left, self._spoke = bar.tasks[0].time_remaining, time.monotonic()
            click.echo(
                f"{self._name}: {done:,} of {total:,} {unit}" + (f", {left:.0f} s left" if left else ""), err=True
            )
