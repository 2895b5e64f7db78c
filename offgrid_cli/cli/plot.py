"""`offgrid plot`: draw the figures of a run, and write its report."""

from pathlib import Path
from typing import Any

import click

from offgrid_cli.errors import warn


@click.command("plot")
@click.argument("run_dir", type=click.Path(path_type=Path))
@click.option(
    "--format",
    "formats",
    multiple=True,
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    help="Repeatable. Default: png and pdf.",
)
@click.option(
    "--metric",
    "metrics",
    multiple=True,
    metavar="NAME",
    help="Draw only map, rmse, resolution, count, median, outliers, bias, score, tradeoff, spectra, "
    "convergence, duality or objective. Repeatable.",
)
@click.option("--x", metavar="KEY", help="The swept key on the x axis. Default: the one with the most values.")
@click.option(
    "--facet",
    "facets",
    multiple=True,
    metavar="KEY",
    help="A swept key that makes panels, or `none`; the rest make lines. Default: all but x.",
)
@click.option("--where", multiple=True, metavar="KEY=VALUE", help="Keep one value of a swept key. Repeatable.")
@click.option("--method", "methods", multiple=True, metavar="LABEL", help="Keep these methods. Repeatable.")
@click.option(
    "--score",
    "measure",
    type=click.Choice(["rmse", "mse", "mae", "rmspe", "ospa", "function"]),
    help="Also draw this measure.",
)
@click.option("--cap", "cap_deg", type=float, metavar="DEG", help="The most that an error counts. OSPA needs it.")
@click.option("--unit", type=click.Choice(["deg", "rad", "sin", "pi-sin"]), help="The unit of that score.")
@click.option("--source", type=int, metavar="N", help="Score this source alone, counted from 0.")
@click.option("--each-source", is_flag=True, help="Score each source separately.")
@click.option("--pool", multiple=True, metavar="KEY", help="Score a swept key's trials together. Repeatable.")
def command(
    run_dir: Path,
    formats: tuple[str, ...],
    metrics: tuple[str, ...],
    x: str | None,
    facets: tuple[str, ...],
    where: tuple[str, ...],
    methods: tuple[str, ...],
    **score_flags: Any,
) -> None:
    """Draw the results in RUN_DIR, and write them to figures/, report.html and summary.tex inside it."""
    from offgrid_cli.figures.publish import publish
    from offgrid_cli.figures.view import View, read_conditions
    from offgrid_cli.folder.advice import resume_advice
    from offgrid_cli.folder.run import Run

    run = Run(run_dir)
    if not run.finished:
        warn(f"{run_dir} is unfinished; drawing the trials that it has. {resume_advice(run_dir, 'finishes it')}")
    view = View(run, x, facets or None, methods, read_conditions(where))
    score = {name: value for name, value in score_flags.items() if _was_given(value)}
    for path in publish(view, formats or ("png", "pdf"), metrics, score):
        click.echo(path)


def _was_given(value: Any) -> bool:
    """Return whether the user gave a flag. Click passes None, False or () for an absent flag, but 0 is a real value."""
    return value is not None and value is not False and value != ()
