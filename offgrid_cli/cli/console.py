"""What several commands share: the --set option, and printing tables."""

import sys
from collections.abc import Sequence

import click

WRAPPED_WIDTH = 120  # The width, in characters, of a wrapped table that goes to a file or a pipe.
UNWRAPPED_WIDTH = 1000  # This is wider than our tables, so that Rich does not shorten their cells.

SET_OPTION = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Replace a value of the config. Repeatable.",
)


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int, wrap: bool = False) -> None:
    """Print a table whose first `text_columns` columns are aligned left, and the others right.

    With `wrap`, the last column is wrapped to fit the terminal. Otherwise a narrow terminal scrolls or folds the lines,
    so that no number is cut short. Cells are printed literally, and never read as Rich's markup.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        is_wrapped = wrap and index == len(headings) - 1
        table.add_column(Text(heading), justify="left" if index < text_columns else "right", no_wrap=not is_wrapped)
    for row in rows:
        table.add_row(*map(Text, row))
    if not wrap:
        width = UNWRAPPED_WIDTH
    elif sys.stdout.isatty():
        width = None  # Rich asks the terminal.
    else:
        width = WRAPPED_WIDTH
    Console(width=width, highlight=False).print(table)
