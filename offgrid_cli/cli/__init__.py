"""The `offgrid` command. Each subcommand imports what it needs when it runs, so that help is instant."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from offgrid_cli.cli import check, compare, estimate, export, figures, init, methods, plot, replay, run
from offgrid_cli.errors import InputError, OffgridWarning, RunError
from offgrid_cli.version import __version__

BAD_INPUT, OTHER_FAULT, INTERRUPTED = 2, 1, 130


@contextmanager
def _plain_warnings() -> Iterator[None]:
    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("default", OffgridWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _stoppable() -> Iterator[None]:
    """SIGTERM stops a command as Ctrl-C does. A second signal must not cut the cleaning up short."""
    stopping = False

    def stop(number: int, frame: object) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            raise KeyboardInterrupt

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_IGN if stopping else handler)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        # Small matrices gain nothing from threads, and their digits would depend on how many there are.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")  # a code page without σ must not cost the result
        try:
            with _plain_warnings(), _stoppable():
                return super().invoke(ctx)
        except (InputError, RunError, KeyboardInterrupt) as error:
            stopped = isinstance(error, KeyboardInterrupt)
            lines = ["Interrupted." if stopped else f"Error: {error}", *getattr(error, "__notes__", ())]
            click.echo("\n".join(lines), err=True)
            ctx.exit(INTERRUPTED if stopped else BAD_INPUT if isinstance(error, InputError) else OTHER_FAULT)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="offgrid")
def main() -> None:
    """Monte Carlo experiments for direction-of-arrival estimation.

    \b
    To start:  offgrid init rmse_vs_snr
               offgrid run rmse_vs_snr.yaml
               offgrid plot results/run1
    """


for module in (run, plot, compare, replay, export, check, methods, init, estimate, figures):
    main.add_command(module.command)
