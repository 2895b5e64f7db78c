"""`offgrid export`: write a study's trials to a file."""

from pathlib import Path

import click

from offgrid_cli.cli.console import SET_OPTION

MAX_LISTED_POINTS = 20  # The points of each file are listed up to this number, so that the output fits on a screen.


@click.command("export")
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="A .mat, .npz or .h5 file.")
@SET_OPTION
@click.option("--truth", is_flag=True, help="Include the true angles, for training.")
def command(config: Path, out: Path, assignments: tuple[str, ...], truth: bool) -> None:
    """Write CONFIG's trials to a file, for an estimator that runs elsewhere. None of its methods is run."""
    from offgrid_cli.cli.progress import ProgressBar
    from offgrid_cli.exchange.export import export
    from offgrid_cli.study.plan import load_plan
    from offgrid_cli.study.reading.yaml_reader import read_assignment
    from offgrid_cli.study.sweeping.sweeps import value_text
    from offgrid_cli.text import listed

    plan = load_plan(config, map(read_assignment, assignments), with_methods=False)
    total_trials = plan.trials * len(plan.points)
    trials_written = 0

    def report_progress(num_trials: int) -> None:
        """Advance the progress bar by the trials that have just been written."""
        nonlocal trials_written
        trials_written += num_trials
        progress.advance(trials_written, total_trials, "trials")

    with ProgressBar(str(out)) as progress:
        points_by_file = export(plan, out, truth, report_progress)
    for path, point_numbers in points_by_file.items():
        click.echo(f"Wrote {path}: {plan.trials:,} trials at each of {len(point_numbers):,} point(s)")
        if not plan.axes:
            continue
        for number in point_numbers[:MAX_LISTED_POINTS]:
            settings = [f"{key} = {value_text(value)}" for key, value in plan.points[number].values.items()]
            click.echo(f"  point {number}: {', '.join(settings)}")
    answers = [column for point in plan.points for column in point.setting.array.space.columns("estimate")]
    columns = listed(dict.fromkeys(["point", "trial", "key", *answers]))
    click.echo(
        f"\nWrite a CSV file with the columns {columns}, a row for each source. Copy the first three from here.\n"
        "Then add {name: net, estimates: FILE} to the config's methods, and run it.",
        err=True,
    )
