"""What the commands print. A user's text is never taken for markup."""

import sys
from collections.abc import Sequence

import click

SET_OPTION = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Replace a value of the config. Repeatable.",
)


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
