"""`offgrid compare`: rank a user's estimators on the standard suite."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from offgrid_cli.cli.console import SET_OPTION
from offgrid_cli.cli.run import JOBS_OPTION, OUT_OPTION, RESUME_OPTION, run_study
from offgrid_cli.paths import bundled_configs

if TYPE_CHECKING:
    from offgrid_cli.study.reading.raw_config import RawConfig

LATEST_SUITE = "2"


@click.command("compare")
@click.argument("estimator", nargs=-1)
@click.option(
    "--suite",
    type=click.Choice(["1", "2"]),
    help="Its version. Default: 2; but 1 to resume a run of it, or for estimates that have only its cases.",
)
@OUT_OPTION
@JOBS_OPTION
@SET_OPTION
@RESUME_OPTION
def command(
    estimator: tuple[str, ...],
    suite: str | None,
    out: Path | None,
    jobs: int | None,
    assignments: tuple[str, ...],
    resume: bool,
) -> None:
    """Rank ESTIMATOR against the strongest baselines on the standard suite, and write the report.

    ESTIMATOR is a function (mine.py:estimate or mine.m), a .csv file of estimates, or the name of a built-in method.
    If it is a function, its code is run.
    """
    from offgrid_cli.figures.publish import publish
    from offgrid_cli.figures.view import View
    from offgrid_cli.folder.run import Run

    if suite is None:
        suite = "1" if _is_for_first_suite(estimator, assignments, out if resume else None) else LATEST_SUITE
    config = _read_suite(suite)
    config.folder = Path()  # The user's files are relative to the current folder, and not to the bundled config.
    methods = config.data["methods"]
    for argument in estimator:
        entry = _method_entry(argument)
        label = entry["name"]
        if label in map(_label_of, methods):
            is_built_in = "function" not in entry and "estimates" not in entry
            if is_built_in:  # The suite has it already.
                continue
            label = argument  # The short name is taken, so the whole argument serves as the label.
        config.origins["methods", len(methods)] = argument
        methods.append(entry | {"label": label})
    folder = run_study(config, ("compare", *estimator, "--suite", suite), out, jobs, assignments, resume)
    written = publish(View(Run(folder)), formats=("png", "pdf"), kinds=("map", "rmse", "outliers"))
    click.echo(f"\nThe report is {written[-1]}")


def _read_suite(version: str) -> "RawConfig":
    """Read the bundled config of one version of the suite."""
    from offgrid_cli.study.reading.yaml_reader import read_config

    return read_config(bundled_configs()[f"suite_v{version}"])


def _is_for_first_suite(estimators: tuple[str, ...], assignments: tuple[str, ...], resumed: Path | None) -> bool:
    """Return whether the command resumes a run of suite 1, or scores a file of estimates that has only its cases.

    Suite 2 starts with the same cases. So without this, such a file would fail in all of the later ones.
    """
    from offgrid_cli.folder.files import MANIFEST
    from offgrid_cli.folder.manifest import Manifest
    from offgrid_cli.methods.external.estimates_file import read_estimates
    from offgrid_cli.study.reading.yaml_reader import read_assignment

    if resumed is not None and (resumed / MANIFEST).is_file():
        # The title and the cases may have been changed by --set, but only suite 2 has this option.
        return not any(method.get("readout") == "fit" for method in Manifest.read(resumed).config["methods"])
    cases = _read_suite("1").data["sweep"]["case"]
    for key, value in map(read_assignment, assignments):
        chosen = value if isinstance(value, list) else [value]
        if key == "case" and not all(str(name) in cases for name in chosen):
            return False
    files = [Path(argument) for argument in estimators if "estimates" in _method_entry(argument)]
    return any(max(read_estimates(path, ())) < len(cases) for path in files if path.is_file())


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
