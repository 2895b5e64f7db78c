import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from offgrid_cli.cli.console import SET_OPTION
from offgrid_cli.errors import InputError, RunError
from offgrid_cli.shell import typed

if TYPE_CHECKING:
    from offgrid_cli.study.plan import ConfigSource

OUT_OPTION = click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="Default: the next free results/runN."
)
JOBS_OPTION = click.option(
    "--jobs", "-j", type=click.IntRange(1, 4096), metavar="N", help="Workers. Default: one a core."
)
RESUME_OPTION = click.option(
    "--resume", is_flag=True, help="Finish the run in --out, or add trials, points or methods to it."
)


@click.command("run")
@click.argument("config", type=click.Path(path_type=Path))
@OUT_OPTION
@JOBS_OPTION
@SET_OPTION
@RESUME_OPTION
@click.option("--backend", type=click.Choice(["loky", "dask"]), help="Default: loky, or dask with --scheduler.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of a local cluster.")
def command(config: Path, **flags: Any) -> None:
    """Run the study in CONFIG. A config that names a function runs its code."""
    click.echo(f"Next:\n  {typed('plot', run_study(config, ('run', config), **flags))}")


def run_study(
    config: "ConfigSource", words: tuple[object, ...], out: Path | None, jobs: int | None, assignments: tuple[str, ...],
    resume: bool, backend: str | None = None, scheduler: str | None = None,
) -> Path:  # fmt: skip
    """Run it and print its summary. `words` are the command as typed, up to its flags."""
    from offgrid_cli.cli.progress import ProgressBar
    from offgrid_cli.folder.files import next_free
    from offgrid_cli.runner.backends import open_backend
    from offgrid_cli.runner.execution import execute
    from offgrid_cli.runner.resuming import plan_for
    from offgrid_cli.study.reading.yaml_reader import read_assignment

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
                f"Finished trials are kept. To go on:\n  {typed(*words, '--out', folder, *flags, '--resume')}"
            )
            raise
    from offgrid_cli.cli.summary import print_summary

    print_summary(folder)
    click.echo(f"\n{solves:,} solves in {time.monotonic() - began:.1f} s.")
    return folder
