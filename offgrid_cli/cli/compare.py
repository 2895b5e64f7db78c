from pathlib import Path
from typing import Any

import click

from offgrid_cli.cli.console import SET_OPTION
from offgrid_cli.cli.run import JOBS_OPTION, OUT_OPTION, RESUME_OPTION, run_study
from offgrid_cli.paths import bundled_configs

SUITE = "suite_v1"


@click.command("compare")
@click.argument("estimator", nargs=-1)
@OUT_OPTION
@JOBS_OPTION
@SET_OPTION
@RESUME_OPTION
def command(
    estimator: tuple[str, ...], out: Path | None, jobs: int | None, assignments: tuple[str, ...], resume: bool
) -> None:
    """Rank ESTIMATOR against the strongest baselines on the standard suite, and write the report.

    It is mine.py:estimate, mine.m, a .csv of estimates, or a built-in method's name. A function's code is run.
    """
    from offgrid_cli.figures.publish import publish
    from offgrid_cli.figures.view import View
    from offgrid_cli.folder.run import Run
    from offgrid_cli.study.reading.yaml_reader import read_config

    suite = read_config(bundled_configs()[SUITE])
    suite.folder, baselines = Path(), suite.data["methods"]
    for name in estimator:
        label, entry = _entry(name)
        taken = [one if isinstance(one, str) else one.get("label", one["name"]) for one in baselines]
        if label not in taken or len(entry) > 1:
            suite.origins["methods", len(baselines)] = name
            baselines.append(entry | {"label": name if label in taken else label})
    folder = run_study(suite, ("compare", *estimator), out, jobs, assignments, resume)
    click.echo(f"\nThe report is {publish(View(Run(folder)), ('png', 'pdf'), ('map', 'rmse', 'outliers'))[-1]}")


def _entry(name: str) -> tuple[str, dict[str, Any]]:
    path = Path(name.rpartition(":")[0] if ".py:" in name else name)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return path.stem, {"name": path.stem, "estimates": name}
    if path.suffix in (".py", ".m") or ":" in name:
        label = path.stem if path.suffix in (".py", ".m") else name
        return label, {"name": label, "function": f"{name}:estimate" if name.endswith(".py") else name}
    return name, {"name": name}
