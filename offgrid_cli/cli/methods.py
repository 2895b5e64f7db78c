"""`offgrid methods`: list the methods and their options."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING

import click

from offgrid_cli.cli.console import print_table

if TYPE_CHECKING:
    from offgrid_cli.methods.definition import Definition

HEADINGS = ("Option", "Default", "Values", "Meaning")


@click.command("methods")
@click.argument("names", nargs=-1)
def command(names: tuple[str, ...]) -> None:
    """List the methods, or those in NAMES, with their options, defaults and limits."""
    from offgrid_cli.methods.common_options import Options
    from offgrid_cli.methods.registry import METHODS
    from offgrid_cli.methods.resolver import Resolver
    from offgrid_cli.options import option_rows

    resolver = Resolver(Path())
    for name in [resolver.known_name(spelling) for spelling in names or METHODS]:
        _describe(name, resolver.named(name))
    click.secho("Every method also takes:", bold=True)
    print_table(HEADINGS, option_rows(Options), len(HEADINGS), wrap=True)
    if not names:  # Installed methods are only listed, so that none is imported unasked, and a broken one does no harm.
        for name, entry_point in resolver.entry_points.items():
            click.echo(f"\n{click.style(name, bold=True)}: installed, {entry_point.value}")


def _describe(name: str, definition: "Definition") -> None:
    """Print a method's summary, its package, its limits, and the options that it has beyond those of every method."""
    from offgrid_cli.methods.common_options import Options
    from offgrid_cli.options import option_rows

    method_class = definition.method_class
    summary = f"the function {definition.reference}"
    if method_class:
        summary = (
            method_class.summary
            or inspect.cleandoc(method_class.__doc__ or "").partition("\n")[0]
            or method_class.__name__
        )
    click.echo(f"{click.style(name, bold=True)}: {summary}")
    if definition.package:
        click.echo(f"From the package {definition.package.name} {definition.package.version}.")
    if method_class and method_class.limits:
        click.echo(f"Limits: {method_class.limits}")
    if method_class:
        own_options = [row for row in option_rows(method_class.options_type) if row not in option_rows(Options)]
        if own_options:
            print_table(HEADINGS, own_options, len(HEADINGS), wrap=True)
    click.echo()
