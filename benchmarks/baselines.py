"""The gridless methods against CVXPY; every baseline against sparse-ml; and all against the Ziv-Zakai bound."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

from benchmarks.common import duration, report, side_by_side, solving, timed
from offgrid_cli import run, simulate
from tests.shared.scenarios import PAPER
from tests.shared.toeplitz_references import (
    PROBLEMS,
    excess,
    excess_of_a_later_step,
    posed,
    random_observation,
)

NEW = ["spa", "anm", "struct-cov-ml", "nomp", "iaa", "min-norm", "unitary-esprit", "wsf", "pr-dml", "pr-wsf"]


def against_cvxpy() -> None:
    print("The largest relative difference from CVXPY's optimum, on 100 problems")
    observations = list(map(random_observation, range(100)))
    for name in PROBLEMS:
        report(name, max(excess(name, one) for one in observations), at_most=1e-5)
    later = [excess_of_a_later_step(one, 2 + number % 10) for number, one in enumerate(observations)]
    report("struct-cov-ml, steps 2 to 11", max(later), at_most=1e-5)
    print("Faster than CVXPY with the quicker of SCS and Clarabel")
    for size, solvers in ((8, ("SCS", "CLARABEL")), (16, ("SCS",))):  # at 16, Clarabel is far the slower
        scenario = PAPER | {"array": {"M": size}}
        for name in PROBLEMS:
            observation = simulate(scenario).observation
            theirs = [timed(partial(posed, name, observation, solver)) for solver in solvers]
            ours, *theirs = side_by_side(
                solving(name, scenario, 20, **posed(name, observation, "SCS")[0]), *theirs, rounds=1
            )
            report(f"{name}, M = {size}", min(theirs) / ours, at_least=30, note=duration(ours))


def in_a_sweep(folder: Path) -> None:
    print("From −30 to 20 dB with drawn angles: the least upper limit of an RMSE, over the Ziv-Zakai bound")
    for count in (1, 3):  # with fewer trials, the outliers that make the bound at the threshold may not happen
        sources = {"K": count, "range": [-60, 60], "min_separation": 10}
        study = {"array": {"M": 10}, "sources": sources, "snapshots": 40, "trials": 1500}
        methods = ["sparse-ml", "root-music", *NEW]
        done = run(study | {"sweep": {"snr_db": list(range(-30, 21, 5))}, "methods": methods}, folder / str(count))
        rows = done.summary.merge(done.bounds.query("bound == 'ziv-zakai'"), on="snr_db", suffixes=("", "_bound"))
        report(f"K = {count}", (rows["rmse_high_deg"] / rows["rmse_deg_bound"]).min(), at_least=1)
        for row in done.pairs.query("method == 'sparse-ml' and p_value < 1e-3 and rmse_ratio > 1.02").itertuples():
            print(f"    {row.rival} beats sparse-ml at {row.snr_db} dB, by a factor of {row.rmse_ratio:.2f}")


def main() -> None:
    warnings.simplefilter("ignore")
    against_cvxpy()
    with tempfile.TemporaryDirectory() as scratch:
        in_a_sweep(Path(scratch))
