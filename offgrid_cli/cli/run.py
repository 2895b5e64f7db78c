"""`offgrid run`, and the parts of it that `compare` and `figures` share."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from offgrid_cli.cli.console import SET_OPTION
from offgrid_cli.errors import InputError, RunError
from offgrid_cli.shell import command_line

if TYPE_CHECKING:
    from offgrid_cli.study.plan import ConfigSource

MAX_JOBS = 4096  # A larger number is more likely a typing mistake than a machine.

OUT_OPTION = click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="Default: the next free results/runN."
)
JOBS_OPTION = click.option(
    "--jobs", "-j", type=click.IntRange(1, MAX_JOBS), metavar="N", help="Workers. Default: one a core."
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
    folder = run_study(config, ("run", config), **flags)
    click.echo(f"Next:\n  {command_line('plot', folder)}")


def run_study(
    config: "ConfigSource",
    command_words: tuple[object, ...],
    out: Path | None,
    jobs: int | None,
    assignments: tuple[str, ...],
    resume: bool,
    backend: str | None = None,
    scheduler: str | None = None,
) -> Path:
    """Run the study in `config`, print its summary, and return its run folder.

    `command_words` are the words that the user typed before the flags, such as ("run", "study.yaml"). If the run is
    stopped, they are used to show the command that resumes it. `assignments` are the values of `--set`. Each of the
    other arguments is the flag of the same name.
    """
    from offgrid_cli.cli.progress import ProgressBar
    from offgrid_cli.folder.files import create_numbered_folder
    from offgrid_cli.runner.backends import open_backend
    from offgrid_cli.runner.execution import execute
    from offgrid_cli.runner.resuming import plan_for
    from offgrid_cli.study.reading.yaml_reader import read_assignment

    if resume and out is None:
        raise InputError("--resume needs the folder of the run. Add --out DIR.")
    plan = plan_for(config, map(read_assignment, assignments), out if resume else None)
    start_time = time.monotonic()
    default_backend = "dask" if scheduler else "loky"
    with open_backend(backend or default_backend, jobs, scheduler) as opened_backend:
        folder = out or create_numbered_folder(Path("results"))
        try:
            with ProgressBar(str(folder)) as progress:
                num_solves = execute(plan, folder, opened_backend, resume, progress)
        except (KeyboardInterrupt, RunError) as error:
            flags = _flags_as_typed(assignments, jobs, backend, scheduler)
            resume_command = command_line(*command_words, "--out", folder, *flags, "--resume")
            error.add_note(f"Finished trials are kept. To go on:\n  {resume_command}")
            raise
    from offgrid_cli.cli.summary import print_summary  # Only now: it needs pandas, which would delay the start.

    print_summary(folder)
    if plan.points[0].score or plan.points[0].config.score:
        click.echo("`offgrid plot` draws the config's `score`, and writes it to figures/score.csv.")
    click.echo(f"\n{num_solves:,} solves in {time.monotonic() - start_time:.1f} s.")
    return folder


def _flags_as_typed(
    assignments: tuple[str, ...], jobs: int | None, backend: str | None, scheduler: str | None
) -> list[object]:
    """Return the command-line words for those of these flags that were given, such as `["--jobs", 4]`."""
    words: list[object] = []
    for assignment in assignments:
        words += ["--set", assignment]
    for flag, value in (("--jobs", jobs), ("--backend", backend), ("--scheduler", scheduler)):
        if value is not None:
            words += [flag, value]
    return words
