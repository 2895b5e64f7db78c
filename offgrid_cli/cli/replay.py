"""`offgrid replay`: run a method again on its worst trials, to debug it."""

import traceback
from pathlib import Path
from typing import TYPE_CHECKING

import click

from offgrid_cli.errors import InputError

if TYPE_CHECKING:
    from offgrid_cli.model.spaces.space import Space
    from offgrid_cli.study.points import Point
    from offgrid_cli.types import Real


@click.command("replay")
@click.argument("run_dir", type=click.Path(path_type=Path))
@click.option("--method", "label", required=True, metavar="LABEL", help="The method to run again.")
@click.option("--where", multiple=True, metavar="KEY=VALUE", help="Keep one value of a swept key. Repeatable.")
@click.option("--worst", default=3, show_default=True, type=click.IntRange(1), help="How many trials.")
def command(run_dir: Path, label: str, where: tuple[str, ...], worst: int) -> None:
    """Run a method's worst trials again in this process, where it can print or stop at a breakpoint.

    That runs the code which RUN_DIR's config names.
    """
    from offgrid_cli.figures.view import View, read_conditions
    from offgrid_cli.folder.rescoring import worst_trials
    from offgrid_cli.folder.run import Run
    from offgrid_cli.study.plan import load_plan

    run = Run(run_dir)
    view = View(run, methods=[label], where=read_conditions(where))
    config = run_dir / "config.yaml"
    plan = load_plan(config)
    # A cell is one method at one point of the sweep. Its key is a hash of everything that its results depend on.
    if [point.cell_keys for point in plan.points] != [point.cells for point in run.manifest.points]:
        raise InputError(f"{config} or an estimator's copy has changed since the run. Restore it, or run it again.")
    for swept_values, trial, _ in worst_trials(view.rows(run.estimates), run.manifest, worst):
        point_index = run.manifest.points.index(run.manifest.point_at(swept_values))
        heading = f"Trial {trial}, {view.describe(swept_values)}" if swept_values else f"Trial {trial}"
        _replay_trial(plan.points[point_index], label, trial, config, heading)


def _replay_trial(point: "Point", label: str, trial: int, config: Path, heading: str) -> None:
    """Run the method with this label on one trial, and print the true and the estimated directions.

    `point` is the point of the sweep that the trial belongs to. If the method raises an exception, the traceback is
    printed in place of the estimate. The output starts with `heading`, and with the Python call that draws the same
    data from the file `config`.
    """
    pipeline = next(method for method in point.methods if method.label == label).build()
    drawn = point.source.draw(trial)
    space = point.setting.array.space
    swept_arguments = f", **{point.values!r}" if point.values else ""
    click.echo(f"\n{heading}")
    click.echo(f"  Data:      offgrid_cli.simulate({str(config)!r}, {trial}{swept_arguments})")
    click.echo(f"  Truth:     {_format_locations(space.ordered(drawn.locations), space)}")
    try:
        pipeline.prefetch({trial: drawn.observation})
        estimate = pipeline(drawn.observation)
    except (Exception, SystemExit):  # A user's function may even call `sys.exit`.
        click.echo(traceback.format_exc())
        return
    if len(estimate.locations) == 0:
        click.echo(f"  Estimate:  {estimate.message}")
    else:
        click.echo(f"  Estimate:  {_format_locations(estimate.locations, space)}")


def _format_locations(locations: "Real", space: "Space") -> str:
    """Return the sources' locations (a row for each source) as text with units, as in "13.222°, 28.602°"."""
    return ", ".join(space.describe(location, ".3f") for location in locations)
