import shutil
import time
from pathlib import Path

import click

from offgrid_cli.cli.console import SET_OPTION
from offgrid_cli.cli.run import JOBS_OPTION
from offgrid_cli.paths import bundled_configs

# For each bundled config: its figures, and what they are called once gathered.
FIGURES = {
    "rmse_vs_snr": {"rmse": "fig3_rmse_vs_snr"},  # first, so that all the workers share the compiling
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
    from offgrid_cli.figures.publish import publish
    from offgrid_cli.figures.view import View
    from offgrid_cli.folder.files import next_free
    from offgrid_cli.folder.run import Run
    from offgrid_cli.runner.backends import open_backend
    from offgrid_cli.runner.execution import execute
    from offgrid_cli.study.plan import load_plan
    from offgrid_cli.study.reading.yaml_reader import read_assignment

    began, formats = time.monotonic(), ("png", "pdf")
    plans = {name: load_plan(bundled_configs()[name], map(read_assignment, assignments)) for name in FIGURES}
    runs, gathered = next_free(out, "paper"), out / "figures"
    gathered.mkdir(exist_ok=True)
    with open_backend("loky", jobs) as workers:
        for name, plan in plans.items():
            with ProgressBar(name) as progress:
                execute(plan, runs / name, workers, progress=progress)
            kinds = [stem.partition("_")[0] for stem in FIGURES[name]]
            for path in publish(View(Run(runs / name)), formats, kinds):
                if path.stem in FIGURES[name]:
                    click.echo(shutil.copyfile(path, gathered / f"{FIGURES[name][path.stem]}{path.suffix}"))
    click.echo(f"Done in {time.monotonic() - began:.0f} s. The runs are in {runs}.", err=True)
