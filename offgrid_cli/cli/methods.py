import click

from offgrid_cli.cli.console import print_table
from offgrid_cli.errors import InputError, suggest


@click.command("methods")
@click.argument("names", nargs=-1)
def command(names: tuple[str, ...]) -> None:
    """List the methods, or those in NAMES, with their options, defaults and limits."""
    from offgrid_cli.methods.base import Options
    from offgrid_cli.methods.external.python_function import entry_points
    from offgrid_cli.methods.registry import METHODS, canonical_name, method_type
    from offgrid_cli.options import option_rows

    headings = ("Option", "Default", "Values", "Meaning")
    common = option_rows(Options)
    for spelling in names or METHODS:
        if (name := canonical_name(spelling)) is None:
            raise InputError(f"unknown method `{spelling}`. {suggest(spelling, METHODS)}")
        kind = method_type(name)
        click.echo(f"{click.style(name, bold=True)}: {kind.summary}\nLimits: {kind.limits}")
        if rows := [row for row in option_rows(kind.options_type) if row not in common]:
            print_table(headings, rows, len(headings), wrap=True)
        click.echo()
    click.secho("Every method also takes:", bold=True)
    print_table(headings, common, len(headings), wrap=True)
    for name, function in ({} if names else entry_points()).items():
        click.echo(f"\n{click.style(name, bold=True)}: installed, {function}")
