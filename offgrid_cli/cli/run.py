import time
from pathlib import Path

import click

from offgrid_cli.cli.console import SET_OPTION, print_table
from offgrid_cli.errors import InputError, RunError
from offgrid_cli.shell import typed

MOST_ROWS = 200
MOST_FAILURES = 10


@click.command("run")
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Default: the next free results/runN.")
@click.option("--jobs", "-j", type=click.IntRange(1, 4096), metavar="N", help="Workers. Default: one a core.")
@SET_OPTION
@click.option("--resume", is_flag=True, help="Finish the run in --out, or add trials, points or methods to it.")
@click.option("--backend", type=click.Choice(["loky", "dask"]), help="Default: loky, or dask with --scheduler.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of a local cluster.")
def command(
    config: Path,
    out: Path | None,
    jobs: int | None,
    assignments: tuple[str, ...],
    resume: bool,
    backend: str | None,
    scheduler: str | None,
) -> None:
    """Run the study in CONFIG. A config that names a function runs its code."""
    from offgrid_cli.cli.progress import ProgressBar
    from offgrid_cli.folder.files import next_free
    from offgrid_cli.runner.backends import open_backend
    from offgrid_cli.runner.execution import execute
    from offgrid_cli.runner.resuming import plan_for
    from offgrid_cli.study.yaml_reader import read_assignment

    if resume and out is None:
        raise InputError("--resume needs the folder of the run. Add --out DIR.")
    plan = plan_for(config, map(read_assignment, assignments), out if resume else None)
    began = time.monotonic()
    with open_backend(backend or ("dask" if scheduler else "loky"), jobs, scheduler) as workers:
        folder = out or next_free(Path("results"))
        try:
            with ProgressBar(str(folder)) as progress:
                solves = execute(plan, folder, workers, resume, progress)
        except (KeyboardInterrupt, RunError) as error:
            given = [
                *(("--set", one) for one in assignments),
                ("--jobs", jobs),
                ("--backend", backend),
                ("--scheduler", scheduler),
            ]
            flags = [word for flag in given if flag[1] for word in flag]
            error.add_note(
                f"Finished trials are kept. To go on:\n  {typed('run', config, '--out', folder, *flags, '--resume')}"
            )
            raise
    _print_summary(folder)
    click.echo(f"\n{solves:,} solves in {time.monotonic() - began:.1f} s. Next:\n  {typed('plot', folder)}")


def _print_summary(folder: Path) -> None:
    from offgrid_cli.figures.tabulate import cautions, summary_sheet, timed_summary
    from offgrid_cli.folder.run import Run

    run = Run(folder)
    print_table(*summary_sheet(timed_summary(run).head(MOST_ROWS), run.swept, {}, brief=True))
    if len(run.summary) > MOST_ROWS:
        click.echo(f"… and {len(run.summary) - MOST_ROWS:,} more rows in {folder / 'summary.csv'}")
    for note in cautions(run):
        click.echo(f"Note: {note}", err=True)
    counts = run.failures.groupby(["method", "message"], sort=False)["trials"].sum().reset_index()
    for row in counts.head(MOST_FAILURES).to_dict("records"):
        click.echo(f"  {row['method']} failed {row['trials']:,} time(s): {row['message']}", err=True)
    if len(counts) > MOST_FAILURES:
        click.echo(f"  … and more in {folder / 'failures.csv'}", err=True)
