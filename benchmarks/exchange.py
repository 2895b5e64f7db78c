"""Estimators from elsewhere: the standard suite, the bridge to Octave, exports, and the report's false verdicts."""

import os
import shutil
import subprocess
import sys
import tempfile
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks.common import duration, offgrid, report, side_by_side, timed, write_config
from offgrid_cli.paths import bundled_configs
from tests.shared.scores import has_a_false_verdict

CONFIGS = bundled_configs()["suite_v1"].parent
PICTURE = Path(__file__).parents[1] / "docs/figures/suite_map.png"
BRIDGE_TRIALS, EXPORTED = 10_000, 1_000_000
PEAK_MEMORY = """
import sys, offgrid_cli
offgrid_cli.export(sys.argv[1], sys.argv[2])
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def false_verdicts() -> None:
    print("Among equal methods, the share of 500 reports with any verdict but a tie")
    rng = np.random.default_rng(0)
    for sizes in ((2, 1, 10, 0), (2, 1, 200, 0.02), (3, 5, 30, 0.1), (8, 15, 200, 0), (8, 15, 200, 0.02)):
        share = np.mean([has_a_false_verdict(rng, *sizes) for _ in range(500)])
        report("{} methods, {} points, {} trials, {:.0%} outliers".format(*sizes), share, at_most=0.05)


def bridge(folder: Path) -> None:
    (folder / "nothing.m").write_text("function doas = nothing(observation)\n  doas = [0, 1];\nend\n")
    (folder / "nothing.py").write_text("def estimate(observation):\n    return [0, 1]\n")
    numbers = count()

    def run(function: str) -> None:
        config = write_config(folder, trials=BRIDGE_TRIALS, methods=[{"function": function}])
        offgrid("run", config, "-j", 1, "--out", folder / f"bridge{next(numbers)}")

    octave, python = side_by_side(
        *(timed(lambda name=name: run(name), BRIDGE_TRIALS) for name in ("nothing.m", "nothing.py:estimate")), rounds=1
    )
    report("what Octave adds to a trial, in ms", 1000 * (octave - python), at_most=1)


def main() -> None:
    false_verdicts()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        print("Other programs")
        if shutil.which("octave-cli"):
            bridge(folder)
        for name in ("x.npz", "x.h5", "x.mat"):
            config = write_config(folder, trials=EXPORTED, snapshots=10)
            peak = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, config, folder / name])
            report(f"peak memory of exporting a million trials to {name}, MB", int(peak) / 1000, at_most=500)
            (folder / name).unlink()
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "empty")
        seconds = timed(lambda: offgrid("compare", CONFIGS / "my_estimator.py", "--out", folder / "suite"))()
        del os.environ["NUMBA_CACHE_DIR"]
        report("`offgrid compare`, with nothing compiled yet, minutes", seconds / 60, at_most=3, note=duration(seconds))
        seconds = timed(lambda: offgrid("compare", "--out", folder / "built in"))()
        report("The same for the built-in methods alone, once compiled, minutes", seconds / 60, note=duration(seconds))
        shutil.copyfile(folder / "built in/figures/map.png", PICTURE)
