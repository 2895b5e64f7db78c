import traceback
from pathlib import Path

import click

from offgrid_cli.errors import InputError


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

    view = View(run := Run(run_dir), methods=[label], where=read_conditions(where))
    plan = load_plan(config := run_dir / "config.yaml")
    if [point.cell_keys for point in plan.points] != [point.cells for point in run.manifest.points]:
        raise InputError(f"{config} or an estimator's copy has changed since the run. Restore it, or run it anew.")
    for place, trial in worst_trials(view.rows(run.estimates), run.manifest, worst):
        point = plan.points[run.manifest.points.index(run.manifest.point_at(place))]
        pipeline = next(spec for spec in point.methods if spec.label == label).build()
        drawn, space = point.source.draw(trial), point.setting.array.space
        keywords = f", **{point.values!r}" if place else ""
        click.echo(f"\nTrial {trial}, {view.describe(place)}" if place else f"\nTrial {trial}")
        click.echo(f"  Data:      offgrid_cli.simulate({str(config)!r}, {trial}{keywords})")
        click.echo(f"  Truth:     {', '.join(space.describe(one, '.3f') for one in space.ordered(drawn.locations))}")
        try:
            pipeline.method.prefetch({trial: drawn.observation})
            found = pipeline(drawn.observation)
        except (Exception, SystemExit):
            click.echo(traceback.format_exc())
        else:
            click.echo(
                f"  Estimate:  {', '.join(space.describe(one, '.3f') for one in found.locations) or found.message}"
            )
