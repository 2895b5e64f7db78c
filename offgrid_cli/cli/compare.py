"""`offgrid compare`: rank a user's estimators on the standard suite."""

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

    ESTIMATOR is a function (mine.py:estimate or mine.m), a .csv file of estimates, or the name of a built-in method.
    If it is a function, its code is run.
    """
    from offgrid_cli.figures.publish import publish
    from offgrid_cli.figures.view import View
    from offgrid_cli.folder.run import Run
    from offgrid_cli.study.reading.yaml_reader import read_config

    suite = read_config(bundled_configs()[SUITE])
    suite.folder = Path()  # The user's files are relative to the current folder, and not to the bundled config.
    methods = suite.data["methods"]
    for argument in estimator:
        entry = _method_entry(argument)
        label = entry["name"]
        if label in map(_label_of, methods):
            is_built_in = "function" not in entry and "estimates" not in entry
            if is_built_in:  # The suite has it already.
                continue
            label = argument  # The short name is taken, so the whole argument serves as the label.
        suite.origins["methods", len(methods)] = argument
        methods.append(entry | {"label": label})
    folder = run_study(suite, ("compare", *estimator), out, jobs, assignments, resume)
    written = publish(View(Run(folder)), formats=("png", "pdf"), kinds=("map", "rmse", "outliers"))
    click.echo(f"\nThe report is {written[-1]}")


def _label_of(method: str | dict[str, Any]) -> str:
    """Return the label of an entry in a config's `methods`. An entry without a label goes by its name."""
    if isinstance(method, str):
        return method
    return str(method.get("label", method["name"]))


def _method_entry(argument: str) -> dict[str, Any]:
    """Turn an argument of `offgrid compare` into an entry for the config's list of methods.

    The argument is a file of estimates, a .py or .m file, `file.py:function`, `module:function`, or a method's name.
    For example, "mine.py" gives {"name": "mine", "function": "mine.py:estimate"}.
    """
    path = Path(argument.rpartition(":")[0] if ".py:" in argument else argument)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return {"name": path.stem, "estimates": argument}
    if path.suffix in (".py", ".m"):
        function = f"{argument}:estimate" if argument.endswith(".py") else argument
        return {"name": path.stem, "function": function}
    if ":" in argument:
        return {"name": argument, "function": argument}
    return {"name": argument}
