"""Trials from a file in the layout of an export."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import offgrid_cli as og
from offgrid_cli.exchange import writers
from offgrid_cli.study.datasets import library
from tests.shared.responses import combiner
from tests.support import PAPER, estimates_of, write_config

pytestmark = pytest.mark.filterwarnings("ignore:the file has the true angles")

METHODS = ["sparse-ml", {"name": "bartlett", "refine": True}]
SCENARIOS = {
    "own grid": {"grid": {"span": [-60, 60], "N": 77}},
    "one source and one snapshot": {"sources": {"doas": [20], "jitter": 3}, "snapshots": 1, "snr_db": 20},
    "covariances": {"sampling": "covariance"},
    "drawn count": {"sources": {"K_range": [1, 3], "range": [-50, 50]}},
    "band": {"wideband": {"band": [3800, 4000]}},
    "circle": {"array": {"type": "uca", "M": 7}},
    "two angles": {"array": {"type": "ura", "shape": [3, 3]}, "sources": {"doas": [20, 130], "elevations": [30, 50]}},
    "one trial": {"trials": 1},
}


def variables(**changes):
    """A data set as someone might write it by hand: five trials, and nothing that is not needed."""
    trials = [og.simulate(PAPER | {"snr_db": 10}, number) for number in range(5)]
    data = {"snapshots": np.array([trial.observation.snapshots for trial in trials]), "positions": 0.5 * np.arange(8)}
    data["doas_deg"] = np.array([trial.doas_deg for trial in trials])
    for name, change in changes.items():
        data[name] = change(data) if callable(change) else change
    return {name: values for name, values in data.items() if values is not None}


def dataset_config(dataset="set.mat", **changes):
    return write_config(**dict.fromkeys([*PAPER, "trials"]) | {"dataset": dataset, "methods": ["root-music"]} | changes)


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("name", ["set.npz", "set.h5", "set.mat", "large.mat"])
def test_an_export_gives_the_bytes_of_its_study(here, inline, monkeypatch, scenario, name):
    if name == "large.mat":
        monkeypatch.setattr(writers, "LARGEST_IN_MEMORY", 0)
    study = PAPER | {"trials": 5, "methods": METHODS} | SCENARIOS[scenario]
    og.run(study, "simulated")
    og.export(study, name, truth=True)
    assert og.run({"dataset": name, "methods": METHODS}, "read").bounds.empty
    assert estimates_of("read") == estimates_of("simulated")


def test_the_points_of_a_file_are_swept(offgrid):
    study = write_config(sweep={"snr_db": [0, 10, 20]}, methods=["root-music"])
    offgrid("run", study, "--out", "simulated")
    offgrid("export", study, "--out", "set.mat", "--truth")
    offgrid("run", dataset_config(), "--out", "read", "--jobs", 2)
    summary, expected = og.load_run("read").summary, og.load_run("simulated").summary["rmse_deg"].tolist()
    assert summary["dataset.point"].tolist() == [0, 1, 2] and summary["rmse_deg"].tolist() == expected
    offgrid("run", "read/config.yaml", "--out", "again", "--backend", "dask", "--jobs", 2)
    assert estimates_of("again") == estimates_of("read")
    assert "Points       1, of 6" in offgrid("check", "study.yaml", "--set", "dataset.point=2").stdout


@pytest.mark.parametrize("is_copied", [True, False])
def test_the_saved_config_finds_the_file_and_a_change_is_refused(offgrid, inline, monkeypatch, is_copied):
    monkeypatch.setattr(library, "LARGEST_COPIED_BYTES", 1e9 * is_copied)
    savemat("set.mat", variables())
    offgrid("run", dataset_config(trials=3), "--out", "run")
    offgrid("run", "run/config.yaml", "--out", "run", "--resume", "--set", "trials=5")
    assert len(list(Path("run").glob("model/*/set.mat"))) == is_copied
    savemat("set.mat", variables(doas_deg=lambda data: data["doas_deg"] + 1))
    assert "set.mat has changed" in offgrid("run", dataset_config(), "--out", "run", "--resume", status=2).stderr


@pytest.mark.parametrize(
    ("changes", "config"),
    [
        ({"snapshots": lambda data: data["snapshots"].astype(np.complex64), "num_sources": 2}, {}),
        ({"positions": None}, {"array": {"M": 8}}),
        ({"snapshots": lambda data: data["snapshots"].conj()}, {"dataset": {"file": "set.mat", "phase": "plus"}}),
    ],
)
def test_a_file_written_by_hand_gives_the_same_errors(offgrid, inline, changes, config):
    savemat("set.mat", variables(**changes))
    assert "Warning" not in offgrid("run", dataset_config(**config), "--out", "run").stderr
    expected = og.run(PAPER | {"snr_db": 10, "trials": 5, "methods": ["root-music"]}, "simulated").summary["rmse_deg"]
    assert og.load_run("run").summary["rmse_deg"][0] == pytest.approx(expected[0], rel=1e-4)


def test_it_takes_a_response(here, inline):
    study = PAPER | {"array": {"M": 16, "response": combiner}, "trials": 4, "methods": METHODS}
    og.run(study, "simulated")
    og.export(study, "set.npz", truth=True)
    with pytest.raises(og.InputError, match="a response of its own"):
        og.simulate({"dataset": "set.npz"})
    og.run({"dataset": "set.npz", "array": {"response": combiner}, "methods": METHODS}, "read")
    assert estimates_of("read") == estimates_of("simulated")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"snapshots": lambda data: data["snapshots"].conj()}, "phase: plus"),
        ({"doas_deg": lambda data: np.radians(data["doas_deg"])}, "as radians"),
        ({"positions": 0.0625 * np.arange(8)}, "are in wavelengths"),
    ],
)
def test_another_convention_is_warned_of(offgrid, changes, message):
    savemat("set.mat", variables(**changes))
    assert message in offgrid("check", dataset_config()).stderr


def with_nan(data):
    data["snapshots"][3, 1, 1] = np.nan
    return data["snapshots"]


@pytest.mark.parametrize(
    ("changes", "config", "message"),
    [
        ({"doas_deg": None}, {}, "lacks the variable `doas_deg`"),
        ({"snapshots": None}, {}, "lacks the variable `snapshots`"),
        ({"positions": None}, {}, "lacks the variable `positions`"),
        ({"snapshots": None, "covariance": np.ones((5, 8, 8))}, {}, "lacks the variable `num_snapshots`"),
        ({"snapshots": None, "covariance": np.tril(np.ones((5, 8, 8))), "num_snapshots": 9}, {}, "not Hermitian"),
        ({"covariance": np.ones((5, 8, 8))}, {}, "is not X Xᴴ / T"),
        ({"snapshots": with_nan}, {}, "trial 3 of"),
        ({"snapshots": lambda data: data["snapshots"].transpose(1, 2, 0)}, {}, "must be trials × M × T"),
        ({"snapshots": lambda data: data["snapshots"].transpose(0, 2, 1)}, {}, "have 100 rows in each trial"),
        ({"doas_deg": lambda data: data["doas_deg"].T}, {}, "the shape 2 × 5"),
        ({"doas_deg": lambda data: data["doas_deg"] * [np.nan, 1]}, {}, "a NaN among its true angles"),
        ({"doas_deg": lambda data: data["doas_deg"] + 90}, {}, "measured from broadside"),
        ({"num_sources": 2.5}, {}, "whole numbers"),
        ({"positions": np.arange(8)}, {}, "with its `positions` taken in wavelengths"),
        ({"snapshots": None, "covariance": -np.ones((5, 8, 8)), "num_snapshots": 9}, {}, "negative power"),
        ({"num_sources": 1}, {}, "more true angles than"),
        ({"point": [0, 1, 0, 1, 0]}, {}, "Sort the trials"),
        ({}, {"trials": 6}, "has only 5"),
        ({}, {"snr_db": 3}, "cannot go with `dataset`"),
        ({}, {"snapshots": 10}, "has 100 in each trial"),
        ({}, {"array": {"M": 8, "spacing": 0.4}}, "has other `positions`"),
        ({}, {"dataset": "none.mat"}, "no such file"),
    ],
)
def test_a_fault_is_named_in_one_line(offgrid, changes, config, message):
    savemat("set.mat", variables(**changes))
    errors = offgrid("check", dataset_config(**config), status=2).stderr
    assert message in errors and errors.count("\n") == 1


def test_points_may_be_any_whole_numbers(offgrid):
    savemat("set.mat", variables(point=[-10, -10, 5, 5, 5]))
    checked = offgrid("check", dataset_config(sweep={"dataset.phase": ["minus"]}))
    assert "dataset.point: -10, 5" in checked.stdout and "Only the first 2 are used" in checked.stderr


def test_a_file_in_octaves_own_format_is_named(offgrid):
    Path("set.mat").write_text("# Created by Octave 7.3.0\n# name: snapshots\n")
    assert "save -v7" in offgrid("check", dataset_config(), status=2).stderr
