from pathlib import Path

import click

from offgrid_cli.cli.console import SET_OPTION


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

    plan, done = load_plan(config, map(read_assignment, assignments), with_methods=False), 0

    def advance(trials: int) -> None:
        nonlocal done
        progress.advance(done := done + trials, plan.trials * len(plan.points), "trials")

    with ProgressBar(str(out)) as progress:
        written = export(plan, out, truth, advance)
    for path, numbers in written.items():
        click.echo(f"Wrote {path}: {plan.trials:,} trials at each of {len(numbers):,} point(s)")
        for number in numbers[:20] if plan.axes else ():
            values = plan.points[number].values.items()
            click.echo(f"  point {number}: {', '.join(f'{key} = {value_text(value)}' for key, value in values)}")
    click.echo(
        "\nWrite a CSV file with the columns point, trial, key and estimate_deg, a row for each angle. Copy the first "
        "three from here.\nThen add {name: net, estimates: FILE} to the config's methods, and run it.",
        err=True,
    )
