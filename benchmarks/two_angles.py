"""Azimuth and elevation: accuracy against the bound, and speed against pyroomacoustics."""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace

from benchmarks.common import duration, report, side_by_side, timed
from offgrid_cli import Observation
from offgrid_cli.study.method_specs import find_method
from tests.shared.pyroom import locator
from tests.shared.scenarios import ARRAYS, scenario
from tests.shared.scores import rmse_over_bound, trials_of

TRIALS = 1000
PEAK_MEMORY = """
import offgrid_cli as og
og.estimate(og.simulate({}).observation)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def from_snapshots(name: str, observation: Observation, **options: object) -> Callable[[], float]:
    """A contender that forms the covariances too, as pyroomacoustics does."""
    method = find_method(name, options).build()

    def solve() -> None:
        bins = [replace(one, covariance=one.snapshots @ one.snapshots.conj().T) for one in observation.bins]
        method(Observation.of_bins(bins))

    return timed(solve)


def main() -> None:
    print(f"sparse-ml: RMSE over the bound, the worst of 1 to 5 sources at -5, 5 and 25 dB ({TRIALS:,} trials each)")
    for array in ARRAYS:
        ratios = [
            rmse_over_bound("sparse-ml", scenario(array, count, snr_db), TRIALS)
            for count in range(1, 6)
            for snr_db in (-5, 5, 25)
        ]
        report(array, max(ratios), at_most=1.1)
    print("Faster than pyroomacoustics' MUSIC on the same 1° grid, with 3 sources")
    for array, name, target in (("4 × 4", "music", 3), ("8 × 8", "music", 3), ("8 × 8", "sparse-ml", 20)):
        fine = scenario(array, 3, grid={"N": 360})
        observation = trials_of(fine, 1)[0].observation
        ours, theirs = side_by_side(from_snapshots(name, observation), timed(locator("MUSIC", observation)))
        report(f"{name}, {array}", theirs / ours, at_least=target, note=f"{duration(ours)} against {duration(theirs)}")
    peak = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY.format(fine)])
    report("the process's peak memory for that, MB", int(peak) / 1000, at_most=1000)
