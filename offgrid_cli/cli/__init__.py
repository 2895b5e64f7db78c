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

EXIT_RUN_ERROR = 1
EXIT_BAD_INPUT = 2  # Click uses the same status for a wrong flag.
EXIT_INTERRUPTED = 130  # By the shell's convention, 128 plus the number of SIGINT.


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Within the `with` block, print warnings as "Warning: …", without Python's file name and line number."""

    def print_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        """Print only the message of a warning, to standard error. This replaces `warnings.showwarning`."""
        click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("default", OffgridWarning)
        warnings.showwarning = print_warning
        yield


@contextmanager
def _interrupt_on_first_signal() -> Iterator[None]:
    """Within the `with` block, let SIGTERM raise KeyboardInterrupt, as Ctrl-C does.

    After the first signal, both are ignored for good, so that a second one cannot interrupt the cleaning up.
    """
    is_stopping = False

    def handle_signal(number: int, frame: object) -> None:
        """Raise KeyboardInterrupt for the first signal, and ignore later ones."""
        nonlocal is_stopping
        if not is_stopping:
            is_stopping = True
            raise KeyboardInterrupt

    previous_handlers = {}
    for number in (signal.SIGINT, signal.SIGTERM):
        previous_handlers[number] = signal.signal(number, handle_signal)
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, signal.SIG_IGN if is_stopping else handler)


def _print_with_notes(message: str, error: BaseException) -> None:
    """Print a message to standard error, followed by any notes that were attached to `error` with `add_note`."""
    notes = getattr(error, "__notes__", [])
    click.echo("\n".join([message, *notes]), err=True)


class _Commands(click.Group):
    """The group of subcommands, with the set-up and the error handling that they share."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen subcommand. Expected errors and Ctrl-C give a message and an exit status, not a traceback."""
        # Small matrices gain nothing from threads, and their last digits would depend on the number of threads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")  # A terminal that cannot show σ must still print the result.
        try:
            with _plain_warnings(), _interrupt_on_first_signal():
                return super().invoke(ctx)
        except InputError as error:
            _print_with_notes(f"Error: {error}", error)
            ctx.exit(EXIT_BAD_INPUT)
        except RunError as error:
            _print_with_notes(f"Error: {error}", error)
            ctx.exit(EXIT_RUN_ERROR)
        except KeyboardInterrupt as error:
            _print_with_notes("Interrupted.", error)
            ctx.exit(EXIT_INTERRUPTED)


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
