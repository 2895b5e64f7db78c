"""`offgrid figures`: reproduce the paper's figures."""

import shutil
import time
from pathlib import Path

import click

from offgrid_cli.cli.console import SET_OPTION
from offgrid_cli.cli.run import JOBS_OPTION
from offgrid_cli.paths import bundled_configs

# For each bundled config: the names of the figures that its run draws, and their names in the folder `figures/`.
FIGURES = {
    "rmse_vs_snr": {"rmse": "fig3_rmse_vs_snr"},  # This is first, so that all the workers share the compiling.
    "aspg_spectra": {
        "spectra_snr_db_0": "fig1_aspg_spectra_0db",
        "spectra_snr_db_4": "fig2_aspg_spectra_4db",
    },
    "spectra": {"spectra_snr_db_0": "fig4_spectra_0db"},
    "egt_duality": {"duality_snr_db_0": "fig5_egt_duality_0db"},
    "sdco_continuation": {"objective_snr_db_2": "fig6_sdco_continuation_2db"},
    "convergence": {
        "convergence_snr_db_0": "fig7_convergence_0db",
        "convergence_snr_db_2": "fig8_convergence_2db",
    },
    "beyond_the_paper": {"rmse": "beyond_rmse_vs_snr", "tradeoff": "beyond_accuracy_vs_time"},
    "weighted_fit": {"rmse": "beyond_weighted_fit"},
}


@click.command("figures")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="results",
    show_default=True,
    help="Gets the runs in paperN/ and the figures in figures/.",
)
@JOBS_OPTION
@SET_OPTION
def command(out: Path, jobs: int | None, assignments: tuple[str, ...]) -> None:
    """Run the paper's whole study, and gather its eight figures and the three that go beyond it."""
    from offgrid_cli.cli.progress import ProgressBar
    from offgrid_cli.folder.files import create_numbered_folder
    from offgrid_cli.runner.backends import open_backend
    from offgrid_cli.runner.execution import execute
    from offgrid_cli.study.plan import load_plan
    from offgrid_cli.study.reading.yaml_reader import read_assignment

    start_time = time.monotonic()
    plans = {name: load_plan(bundled_configs()[name], map(read_assignment, assignments)) for name in FIGURES}
    runs_folder = create_numbered_folder(out, "paper")
    figures_folder = out / "figures"
    figures_folder.mkdir(exist_ok=True)
    with open_backend("loky", jobs) as workers:
        for name, plan in plans.items():
            with ProgressBar(name) as progress:
                execute(plan, runs_folder / name, workers, progress=progress)
            _draw_and_copy(runs_folder / name, FIGURES[name], figures_folder)
    click.echo(f"Done in {time.monotonic() - start_time:.0f} s. The runs are in {runs_folder}.", err=True)


def _draw_and_copy(run_folder: Path, new_names: dict[str, str], destination: Path) -> None:
    """Draw some figures of the run in `run_folder`, and copy them to the folder `destination` under new names.

    `new_names` maps each wanted figure's name in the run to its new name, as in {"rmse": "fig3_rmse_vs_snr"}.
    """
    from offgrid_cli.figures.publish import publish
    from offgrid_cli.figures.view import View
    from offgrid_cli.folder.run import Run

    kinds = [name.partition("_")[0] for name in new_names]  # `spectra_snr_db_0` is a figure of the kind `spectra`.
    for path in publish(View(Run(run_folder)), ("png", "pdf"), kinds):
        if path.stem in new_names:
            copy = destination / f"{new_names[path.stem]}{path.suffix}"
            shutil.copyfile(path, copy)
            click.echo(copy)
