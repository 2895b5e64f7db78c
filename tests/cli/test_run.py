import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import offgrid_cli
from offgrid_cli import load_run
from offgrid_cli.methods.registry import METHODS
from offgrid_cli.paths import bundled_configs
from tests.support import NARROWBAND, PAPER, estimates_of, write_config


def test_estimates_are_the_same_bytes_for_one_and_two_workers(offgrid):
    config = write_config(trials=4, sweep={"snr_db": [-8, 4]}, methods=NARROWBAND)
    for jobs in (1, 2):
        offgrid("run", config, "--jobs", jobs)
    assert estimates_of("results/run1") == estimates_of("results/run2")
    assert estimates_of("results/run1").count(b"\n") == 1 + 2 * 4 * len(NARROWBAND) * 2


def test_rows_do_not_depend_on_other_methods_points_or_trials(offgrid, inline):
    offgrid("run", write_config(trials=3, sweep={"snr_db": [4]}, methods=["cvx", "sparse-ml"]), "--out", "few")
    offgrid(
        "run",
        write_config(trials=5, sweep={"snr_db": [0, 4.0]}, methods=["sparse-ml", "music", "cvx"]),
        "--out",
        "many",
    )
    assert set(estimates_of("few").splitlines()) < set(estimates_of("many").splitlines())


def test_the_run_folder_and_what_is_printed(offgrid, inline):
    config = write_config(
        sweep={"snr_db": [0, 10], "array.M": [6, 8]}, methods=["music", "egt"], record={"spectra": 1, "traces": 2}
    )
    result = offgrid("run", config, "--set", "methods.egt.max_iter=50")
    assert "RMSE" in result.stdout and result.stdout.endswith("offgrid plot results/run1\n")
    expected = {
        "estimates": "trial method source true_deg estimate_deg",
        "solves": "trial method status iterations objective gap seconds message",
        "summary": "method trials failures rmse_deg rmse_low_deg rmse_high_deg bias_deg p_resolved crlb_deg seconds",
        "bounds": "bound rmse_deg",
        "spectra": "trial method angle_deg power",
        "traces": "trial method iteration objective dual error",
    }
    tables = {name: pd.read_csv(f"results/run1/{name}.csv") for name in expected}
    for name, columns in expected.items():
        assert list(tables[name])[:2] == ["snr_db", "array.M"]
        assert set(columns.split()) <= set(tables[name])
    squares = tables["estimates"].eval("square = (estimate_deg - true_deg) ** 2")
    rmse = squares.groupby(["snr_db", "array.M", "method"], sort=False)["square"].mean() ** 0.5
    assert tables["summary"]["rmse_deg"].tolist() == pytest.approx(rmse.tolist())
    assert set(tables["solves"].query("method == 'egt'")["iterations"]) == {50}
    assert tables["summary"]["unconverged"].tolist() == [0, 6] * 4
    manifest = json.loads(Path("results/run1/manifest.json").read_text())
    assert (manifest["format_version"], manifest["versions"]["numpy"]) == (3, np.__version__)


def test_an_existing_run_or_folder_is_never_overwritten(offgrid, inline):
    offgrid("run", write_config(), "--out", "mine")
    before = estimates_of("mine")
    assert "--resume" in offgrid("run", write_config(seed=2), "--out", "mine", status=2).stderr
    assert estimates_of("mine") == before
    assert "is not a run folder" in offgrid("run", "study.yaml", "--out", ".", "--resume", status=2).stderr
    assert "as a folder" in offgrid("run", "study.yaml", "--out", "study.yaml", status=2).stderr


@pytest.mark.parametrize(
    "sweep",
    [
        {"grid.N": [90, 180]},
        {"array.type": ["ula", "nested", "mra", "coprime", "uca"]},
        {"array": [{"M": 4}, {"positions": [0, 0.5, 1.5]}]},
        {"sources.doas": [[0, 20], [-5, 5]], "seed": [1, 2]},
        {"methods.active-set.eta": [0.5, 2]},
        {"methods.forward_backward": [False, True]},
    ],
)
def test_any_value_sweeps_and_the_saved_config_runs_again(offgrid, inline, sweep):
    methods = ["active-set", {"name": "music", "label": "1e3"}]
    offgrid("run", write_config(trials=2, sweep=sweep, methods=methods), "--out", "first")
    offgrid("run", "first/config.yaml", "--out", "again")
    assert estimates_of("again") == estimates_of("first")
    rmse = load_run("first").summary.query("method == 'active-set'")["rmse_deg"]
    assert rmse.nunique() == len(rmse) > 1 or "methods.forward_backward" in sweep
    assert load_run("first").summary["method"].tolist()[:2] == ["active-set", "1e3"]


def test_overrides(offgrid):
    config = write_config(sweep={"snr_db": [0, 5]})
    assert (
        "Points       1, of 1,000 trials" in offgrid("check", config, "--set", "snr_db=3", "--set", "trials=1e3").stdout
    )
    assert "Points       6," in offgrid("check", config, "--set", "sweep.array.M=4:6").stdout
    assert "esprit (fit = ls)" in offgrid("check", config, "--set", "esprit.fit=ls", "--set", "methods=[esprit]").stdout


@pytest.mark.parametrize("changes", [{"snapshots": 2}, {"sweep": {"snr_db": [-100, 100]}}])
def test_extreme_scenarios_run_to_the_end(offgrid, inline, changes):
    offgrid("run", write_config(trials=2, methods=NARROWBAND, **changes), "--out", "run")
    run = load_run("run")
    assert ((run.solves["found"] == 0) == run.solves["status"].isin(["failed", "infeasible"])).all()
    assert not run.solves["message"].str.contains("Error").any()
    assert run.summary["crlb_deg"].notna().all()


def test_a_bound_says_which_model_it_is_for(offgrid, inline):
    result = offgrid("run", write_config(impairments={"coupling": 0.1}, noise={"correlation": 0.3}), "--out", "run")
    assert "for a calibrated array and white noise" in result.stderr
    assert load_run("run").summary["crlb_model"].item() == "stochastic for a calibrated array and white noise"


@pytest.mark.parametrize("name", bundled_configs())
def test_every_bundled_config_runs_at_small_size(offgrid, inline, name):
    assert name in offgrid("init").stdout
    offgrid("init", name)
    offgrid("run", f"{name}.yaml", "--set", "trials=1" if name in ("rmse_vs_snr", "beyond_the_paper") else "trials=3")
    summary = load_run("results/run1").summary
    assert summary["rmse_deg"].min() < (30 if name == "published_coherent" else 1)  # a study of failure
    assert not load_run("results/run1").solves["message"].str.contains("Error").any()


def test_init_does_not_overwrite(offgrid):
    Path("resolution.yaml").write_text("mine")
    offgrid("init", "resolution", status=2)
    assert Path("resolution.yaml").read_text() == "mine"
    assert "Did you mean `resolution`" in offgrid("init", "resoluton", status=2).stderr


def test_methods_lists_options_and_defaults(offgrid):
    listing = offgrid("methods").stdout
    assert all(f"{name}: " in listing for name in METHODS)
    assert "1e-08" in offgrid("methods", "ASPG-L1").stdout


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from offgrid_cli.cli import main; main(['--help'], standalone_mode=False); print(*sys.modules)"
    )
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "click" in modules
    assert not {"numba", "cvxpy", "pandas", "matplotlib", "numpy"} & set(modules)


def test_the_python_api_gives_the_commands_numbers(offgrid, inline):
    config = write_config(sweep={"snr_db": [0, 10]}, methods=["sparse-ml"])
    result = offgrid_cli.run(config)
    observation, truth = offgrid_cli.simulate(config, 4, snr_db=10)
    rows = result.estimates.query("snr_db == 10 and trial == 4")
    assert rows["estimate_deg"].tolist() == pytest.approx(offgrid_cli.estimate(observation).doas_deg, abs=1e-9)
    assert rows["true_deg"].tolist() == truth.tolist()
    assert result.summary["crlb_deg"][1] == pytest.approx(offgrid_cli.bound(PAPER, snr_db=10)["stochastic"])
    assert offgrid_cli.plot(result, ["svg"], metrics=["rmse"])[0] == Path("results/run1/figures/rmse.svg")
    assert all(getattr(offgrid_cli, name) for name in offgrid_cli.__all__)
    with pytest.raises(offgrid_cli.InputError, match="choose one of its values"):
        offgrid_cli.simulate(config)
