"""The user's own simulators, responses and data sets: their accuracy, and what they cost in time and memory."""

import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np

import offgrid_cli as og
from benchmarks.common import megabytes_during_run, report, side_by_side, timed
from offgrid_cli.study.plan import load_trials
from tests.shared.fisher import numerical_bound
from tests.shared.responses import cardioids, combiner, ideal
from tests.shared.scenarios import PAPER

NEW_ARRAYS = """
import numpy as np, offgrid_cli as og
def simulate(scene, rng):
    array = og.Array(scene.array.positions + rng.uniform(-0.1, 0.1, 8))
    return og.Trial(og.observe(scene.snapshots, 2, array), scene.doas_deg)
"""
TWO = {"doas": [-20.2, 25.1]}
RESPONSES = {
    "16 sensors combined into 7": ({"M": 16, "response": combiner}, TWO),
    "160 into 70": ({"M": 160, "response": lambda positions, angles: combiner(positions, angles, 70)}, TWO),
    "8 cardioids on a line": ({"M": 8, "response": cardioids}, TWO),
    "8 on a circle": ({"type": "uca", "M": 8, "response": cardioids}, {"doas": [40.2, 115.3]}),
    "80 on a circle": ({"type": "uca", "M": 80, "response": cardioids}, {"doas": [40.2, 115.3]}),
    "9 on a circle, two angles": (
        {"type": "uca", "M": 9, "response": cardioids},
        {"doas": [40, 170], "elevations": [30, 55]},
    ),
    "16 into 7, three close and correlated sources": (
        {"M": 16, "response": combiner},
        {"doas": [-20.2, 21, 25.1], "correlation": 0.8},
    ),
}


def summary_of(config: dict):
    with tempfile.TemporaryDirectory() as folder:
        return og.run(config, folder).summary


def ideal_model() -> None:
    print("The ideal model as the user's own: the largest relative change of an RMSE, 1,000 trials at −10 to 20 dB")
    methods = ["sparse-ml", "active-set", {"name": "music", "refine": True}, "wsf", "spice", "omp"]
    study = PAPER | {"trials": 1000, "sweep": {"snr_db": [-10, 0, 20]}, "methods": methods}
    angles = np.arange(-90.0, 91)
    np.savez("table.npz", angles_deg=angles, steering=ideal(0.5 * np.arange(8), angles))
    og.export(study, "trials.mat", truth=True)
    built_in = summary_of(study)["rmse_deg"]
    for name, config, limit in (
        ("simulator", study | {"simulator": lambda scene, rng: scene.signal + scene.noise}, 0),
        ("data set", {"dataset": "trials.mat", "methods": methods}, 0),
        ("response, as a function", study | {"array": {"M": 8, "response": ideal}}, 0.01),
        ("response, as a table at 1° steps", study | {"array": {"M": 8, "response": "table.npz"}}, 0.01),
    ):
        report(name, (summary_of(config)["rmse_deg"] / built_in - 1).abs().max(), at_most=limit)


def on_the_bound() -> None:
    print("`sparse-ml` over the bound: the worst of 5, 15 and 30 dB, with 1,000 trials")
    for name, (array, sources) in RESPONSES.items():
        scenario = {"array": array, "sources": sources}
        summary = summary_of(scenario | {"trials": 1000, "sweep": {"snr_db": [5, 15, 30]}, "methods": ["sparse-ml"]})
        note = ""
        if "correlation" not in sources:
            trial = og.simulate(scenario)
            variances = numerical_bound(trial.observation.array, trial.locations, 10**-0.5, 100)
            difference = abs(summary["crlb_deg"][0] / np.sqrt(variances.sum(axis=1).mean()) - 1)
            note = f"the bound is {difference:.0e} from a numerical one"
        report(name, (summary["rmse_deg"] / summary["crlb_deg"]).max(), at_most=1.1, note=note)


def overhead() -> None:
    print("What a simulator that passes the data through adds to a trial, in µs")

    def other_count(scene, rng):
        count = 1 + scene.trial % 2
        return og.Trial(og.observe(scene.snapshots, count, scene.array), scene.doas_deg[:count])

    def drawing(simulator):
        _, source = load_trials(PAPER | {"simulator": simulator})
        return timed(lambda: all(source.draw(number) for number in range(2000)), 2000)

    plain, snapshots, trial = side_by_side(
        drawing(None), drawing(lambda scene, rng: scene.snapshots), drawing(other_count), rounds=21
    )
    report("it returns the snapshots", 1e6 * (snapshots - plain), at_most=30, note=f"to {1e6 * plain:.0f}")
    report("it returns a trial with another K", 1e6 * (trial - plain), at_most=30)


def new_arrays() -> None:
    print("A new array in each of 100,000 trials: the worker's peak memory over that in the first tenth of the run")
    Path("arrays.py").write_text(NEW_ARRAYS)
    study = PAPER | {"simulator": "arrays.py:simulate", "methods": ["sparse-ml", "music", "active-set"]}
    total, worker = megabytes_during_run(study | {"trials": 100_000}, jobs=1).T
    note = f"{worker.max():.0f} MB; {total.max():.0f} MB in all processes"
    report("sparse-ml, music and active-set", worker.max() / worker[: len(worker) // 10].max(), at_most=1.1, note=note)


def large_data_set() -> None:
    print("A data set of a million trials of 10 snapshots, 2.3 GB: the peak memory of all processes, in MB")
    for name in ("million.mat", "million.npz"):
        og.export(PAPER | {"snapshots": 10, "trials": 1_000_000, "sources": {"range": [-60, 60]}}, name, truth=True)
        for method, jobs in (("root-music", 1), ("sparse-ml", 1), ("sparse-ml", 2)):
            peak = megabytes_during_run({"dataset": name, "methods": [method]}, jobs).max()
            report(f"{name}, {method}, {jobs} worker(s)", peak, at_most=500 if jobs == 1 else None)
        Path(name).unlink()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder), warnings.catch_warnings(action="ignore"):
        for part in (ideal_model, on_the_bound, overhead, new_arrays, large_data_set):
            part()
