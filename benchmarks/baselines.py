"""The gridless methods against CVXPY; every baseline against sparse-ml; and all against the Ziv-Zakai bound."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import PAPER, duration, report, side_by_side, solving, timed
from benchmarks.references import PROBLEMS, covariance_fit, posed
from offgrid_cli import Observation, estimate, run, simulate
from offgrid_cli.methods.gridless.toeplitz_fit import lattice_of
from offgrid_cli.solvers import toeplitz

ARRAYS = ({"M": 4}, {"M": 6}, {"type": "mra", "M": 4}, {"type": "nested", "M": 5}, {"type": "coprime", "pair": [2, 3]})
NEW = ["spa", "anm", "struct-cov-ml", "nomp", "iaa", "min-norm", "unitary-esprit", "wsf", "pr-dml", "pr-wsf"]


def random_observation(number: int) -> Observation:
    rng = np.random.default_rng(number)
    sources = {"K": int(rng.integers(1, 4)), "range": [-80, 80]}
    changes = {"snapshots": int(rng.choice([2, 20, 200])), "snr_db": float(rng.uniform(-10, 20))}
    return simulate({"seed": number, "array": ARRAYS[number % len(ARRAYS)], "sources": sources} | changes).observation


def excess(name: str, observation: Observation) -> float:
    options, optimum = posed(name, observation)
    return abs(estimate(observation, name, **options).objective / optimum - 1)


def excess_of_a_later_step(observation: Observation, steps: int) -> float:
    lattice, sample = lattice_of(observation.array), observation.covariance / observation.covariance[0, 0].real
    p = lattice.identity(1)
    for _ in range(steps):
        price = np.linalg.inv(toeplitz.combine(lattice.atoms.seen, p, 0.1))
        p, objective, *_ = toeplitz.solve(lattice.atoms, sample, price, 0.1, p + lattice.identity(0.01), 0.01, 1e-7)
    return abs(objective / covariance_fit(observation, sample, price, 0.1, "CLARABEL") - 1)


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
