"""Trials out, and angles back."""

import resource
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from offgrid_cli import Array, Grid, Observation, RunError, estimate, export, load_run, simulate
from tests.support import estimates_of, finish, write_config

pytestmark = pytest.mark.usefixtures("here", "inline")

STUDY = {"sources": {"K": 2, "range": [-60, 60], "min_separation": 20}, "trials": 16, "sweep": {"snr_db": [0, 10]}}
METHODS = ["root-music", {"name": "net", "estimates": "net.csv"}]


@pytest.fixture
def config(monkeypatch):
    monkeypatch.setattr("offgrid_cli.exchange.export.BATCH_BYTES", 100_000)
    return write_config(**STUDY, methods=METHODS)


def read(path):
    if path.endswith(".npz"):
        return dict(np.load(path))
    if not h5py.is_hdf5(path):
        return loadmat(path, squeeze_me=True)
    with h5py.File(path) as file:
        arrays = {name: values[()] for name, values in file.items()}
    if path.endswith(".mat"):
        return {name: (one.view(complex) if one.dtype.names else one).T.squeeze() for name, one in arrays.items()}
    return arrays


def answers(data):
    array, rows = Array(data["positions"]), []
    for covariance, *labels in zip(data["covariance"], data["point"], data["trial"], data["key"], strict=True):
        found = estimate(Observation(covariance, 100, 2, array, Grid.over(array)), "root-music")
        rows += [(*map(int, labels), angle) for angle in found.doas_deg]
    return pd.DataFrame(rows, columns=["point", "trial", "key", "estimate_deg"])


@pytest.fixture
def table(config):
    return answers(read(str(export(config, "x.npz")[0])))


@pytest.mark.parametrize("name", ["x.npz", "x.h5", "x.mat", "large.mat"])
def test_a_round_trip_gives_the_built_in_methods_scores(offgrid, config, monkeypatch, name):
    monkeypatch.setattr("offgrid_cli.exchange.writers.LARGEST_IN_MEMORY", 0 if name == "large.mat" else 1e8)
    offgrid("export", config, "--out", name)
    data = read(name)
    assert "doas_deg" not in data
    assert np.array_equal(data["snapshots"][19], simulate(config, 3, snr_db=10).observation.snapshots)
    answers(data).sample(frac=1, random_state=0).to_csv("net.csv")
    assert "Warning" not in offgrid("run", config, "--out", "run").stderr
    ours, theirs = (rows["rmse_deg"].tolist() for _, rows in load_run("run").summary.groupby("method"))
    assert ours == theirs and load_run("run").summary.query("method == 'net'")["seconds"].isna().all()
    offgrid("run", "run/config.yaml", "--out", "again")
    assert estimates_of("again") == estimates_of("run")
    assert "exists already" in offgrid("export", config, "--out", name, status=2).stderr
    if name.endswith(".mat") and shutil.which("octave-cli"):
        script = f"x = load('{name}'); printf('%.17g ', size(x.snapshots), imag(x.snapshots(20, 2, 7)), x.trial(20))"
        shown = subprocess.run(["octave-cli", "--no-history", "--eval", script], capture_output=True, text=True).stdout
        assert list(map(float, shown.split())) == [32, 8, 100, data["snapshots"][19, 1, 6].imag, 3]


def test_shapes_that_differ_get_files_of_their_own(here):
    cases = {"a": {}, "b": {"array.M": 5}, "c": {"sources.K": 1}}
    with pytest.warns(UserWarning, match="another seed"):
        first, second = export(write_config(**STUDY | {"sweep": {"case": cases}}), "x.npz", truth=True)
    assert np.unique(np.load(first)["point"]).tolist() == [0, 2] and np.load(second)["covariance"].shape == (16, 5, 5)
    assert np.load(first)["doas_deg"][-1] == pytest.approx(
        [*simulate("study.yaml", 15, case="c")[1], np.nan], nan_ok=True
    )


def test_missing_rows_are_failures(offgrid, config, table):
    table.loc[8:9, "estimate_deg"] = np.nan
    table.query("not (point == 1 and trial in (0, 5))").to_csv("net.csv", index=False, sep=";", decimal=",")
    offgrid("run", config, "--out", "run")
    assert load_run("run").summary["failures"].tolist() == [0, 1, 0, 2]


@pytest.mark.parametrize(
    ("spoil", "status", "message"),
    [
        (lambda t: t.assign(trial=t["trial"] + 1), 2, "trials are numbered from 1"),
        (lambda t: t.assign(point=t["point"] + 1), 2, "points are numbered from 1"),
        (lambda t: t.assign(trial=t["trial"] + 1).query("trial < 15"), 2, "as if numbered from 1"),
        (lambda t: t.assign(trial=3 * t["trial"]), 2, "another config"),
        (lambda t: t.assign(key=7), 2, "another seed"),
        (lambda t: pd.concat([t, t]), 2, "4 angles for trial 0"),
        (lambda t: t.drop(columns="point"), 2, "no header"),
        (lambda t: t.assign(trial=t["trial"] / 2), 2, "line 4: `0.5`"),
        (lambda t: t.assign(estimate_deg=np.radians(t["estimate_deg"])), 0, "radians"),
        (lambda t: t.assign(estimate_deg=t["estimate_deg"].sample(frac=1, random_state=0).values), 0, "hardly follow"),
        (lambda t: t.assign(estimate_deg=t["estimate_deg"].values[::-1]).drop(columns="key"), 2, "another config"),
    ],
)
def test_rows_that_do_not_belong_are_refused_or_doubted(offgrid, config, table, spoil, status, message):
    spoil(table).to_csv("net.csv", index=False)
    assert message in offgrid("check", config, status=status).stderr


def test_a_key_may_be_rounded_and_mirrored_angles_need_none(offgrid, config, table):
    table.astype({"key": float}).to_csv("net.csv", index=False, float_format="%.5g")
    assert "e+0" in Path("net.csv").read_text() and "Warning" not in offgrid("check", config).stderr
    table.assign(estimate_deg=-table["estimate_deg"]).drop(columns="key").to_csv("net.csv", index=False)
    assert "of the opposite sign" in " ".join(offgrid("run", config, "--out", "run").stdout.split())


@pytest.mark.parametrize("name", ["x.npz", "x.h5", "x.mat"])
def test_a_full_disk_is_one_line(config, processes, name):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    errors = finish(processes, "export", config, "--out", name, "--set", "trials=4000", status=1, preexec_fn=limit)
    assert errors.count("\n") == 1 and "File too large" in errors and not list(Path().glob("x.*"))


def test_the_room_for_version_7_3_is_not_underestimated(config, monkeypatch):
    monkeypatch.setattr("offgrid_cli.exchange.writers.LARGEST_IN_MEMORY", 0)
    monkeypatch.setattr("offgrid_cli.exchange.export.BATCH_BYTES", 4_000_000)
    size = export(config, "a.mat", overrides={"trials": 150})[0].stat().st_size
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0.98 * size))
    with pytest.raises(RunError, match="more than is free"):
        export(config, "b.mat", overrides={"trials": 150})


def test_an_export_with_the_truth_advises_another_seed(offgrid, config):
    assert "another seed" in offgrid("export", config, "--out", "other.mat", "--truth", "--set", "seed=2").stderr
