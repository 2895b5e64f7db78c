"""The accuracy claims at full size. The tests check the same on fewer trials."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.common import PAPER, as_printed, paper_problem, report
from offgrid_cli import estimate, run, simulate
from offgrid_cli.methods.likelihood.search import LikelihoodSearch
from offgrid_cli.methods.paper.off_grid import Measurement
from offgrid_cli.model.scenario import Simulator
from offgrid_cli.study.plan import load_scenario

ARRAYS = (
    {"M": 4},
    {"M": 8},
    {"M": 11, "spacing": 0.4},
    {"type": "nested", "M": 6},
    {"type": "coprime", "pair": [2, 3]},
    {"type": "mra", "M": 5},
    {"type": "uca", "M": 7},
    {"positions": [0, 0.37, 0.91, 1.3, 2.12]},
    {"positions": [[0, 0], [0.4, 0.1], [0.1, 0.45], [-0.5, 0.3], [0.3, -0.6]]},
)


def random_scenario(number: int) -> dict:
    rng = np.random.default_rng(number)
    array = ARRAYS[number % len(ARRAYS)]
    planar = array.get("type") == "uca" or np.ndim(array.get("positions")) == 2
    return {
        "seed": number,
        "array": array,
        "sources": {"K": int(rng.integers(1, 7 if "type" in array else 4)), "range": [0, 360] if planar else [-90, 90]},
        "snapshots": int(rng.choice([5, 20, 100, 1000])),
        "snr_db": float(rng.uniform(-15, 40)),
        "grid": {"N": int(rng.choice([60, 120, 360]))},
    }


def excess_over_cvxpy(number: int) -> tuple[float, float]:
    """How far active-set's objective is from CVXPY's on the uncompressed problem, and its own gap."""
    observation = simulate(random_scenario(number)).observation
    G, y, eta = paper_problem(observation)
    found = estimate(observation, "active-set")
    optimum = eta**2 * as_printed(G, y / eta, observation.grid.r, 1.0)  # scaled, for Clarabel's absolute tolerances
    return abs(found.objective / optimum - 1), found.gap


def untuned_scenario(number: int) -> dict:
    """Sizes and angles drawn afresh, at 0.6 beamwidths apart or more and above the threshold SNR."""
    rng = np.random.default_rng(1000 + number)
    size = int(rng.integers(5, 25))
    sources = {"K": int(rng.integers(1, 5)), "range": [-60, 60], "min_separation": 0.6 * 115 / size}
    scenario = {"array": {"M": size}, "snapshots": int(rng.choice([50, 100, 400])), "snr_db": int(rng.integers(3, 31))}
    doas = simulate(scenario | {"sources": sources, "seed": number}).doas_deg
    return scenario | {"sources": {"doas": doas.tolist()}}


def summary(config: dict, methods: list, trials: int = 2000) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        return run(config | {"methods": methods, "trials": trials}, Path(scratch)).summary


def report_against_bound(what: str, config: dict, snrs: list[int], target: float) -> None:
    rows = summary(config | {"sweep": {"snr_db": snrs}}, ["sparse-ml"])
    ratios = rows["rmse_deg"] / rows["crlb_deg"]
    report(what, ratios.max(), at_most=target, note=f"least {ratios.min():.2f}; {rows['failures'].sum()} failures")


def report_on_outliers() -> None:
    """Whether the outliers at −10 dB are the search's fault: does a start at the truth reach a higher likelihood?"""
    outliers = missed = 0
    for seed in range(1, 21):
        simulator = Simulator(*load_scenario(PAPER | {"snr_db": -10})[1:], seed)
        for observation, truth in map(simulator.draw, range(2000)):
            found = estimate(observation, "sparse-ml")
            if np.abs(found.doas_deg - truth).max() > 15:
                data = Measurement([observation], None)
                informed = LikelihoodSearch([observation], data, False, 200, 1e-5).run(truth, np.full(2, 0.08), 0.8)
                outliers += 1
                missed += informed.cost + 8 * np.log(data.scale) < found.objective - 1e-4
    report("−10 dB, errors above 15° in those 40,000 trials", outliers, note=f"{missed} were not the global maximum")


def main() -> None:
    print("active-set against CVXPY on 1,000 random problems")
    excess, gaps = np.array(Parallel(-1)(delayed(excess_over_cvxpy)(number) for number in range(1000))).T
    report("largest relative difference of the objective", excess.max(), at_most=1e-6)
    report("largest duality gap", gaps.max(), at_most=1e-8)

    print("RMSE of sparse-ml over the CRLB, 2,000 trials a point: the worst point")
    report_against_bound("the paper's setting, −8 to 30 dB", PAPER, list(range(-8, 31, 2)), 1.10)
    report_against_bound("the paper's setting, −10 dB", PAPER, [-10], 1.3)
    close = PAPER | {"sources": {"doas": [13.222, 17.3]}}
    report_against_bound("13.222° and 17.3°, 0 to 20 dB", close, list(range(0, 21, 2)), 1.2)
    nested = {"array": {"type": "nested", "M": 6}, "sources": {"doas": list(range(-56, 57, 16))}, "snapshots": 500}
    report_against_bound("8 sources on 6 sensors, 0 dB", nested, [0], 1.25)
    for what, config in (("−10 dB", PAPER | {"snr_db": -10}), ("13.222° and 17.3° at 0 dB", close)):
        rows = summary(config | {"sweep": {"seed": list(range(1, 21))}}, ["sparse-ml"])
        ratios = rows["rmse_deg"] / rows["crlb_deg"]
        report(
            f"{what}, seeds 1 to 20 pooled",
            np.sqrt(np.mean(ratios**2)),
            note=f"{ratios.min():.2f} to {ratios.max():.2f}",
        )
    report_on_outliers()
    rows = pd.concat(summary(untuned_scenario(number), ["sparse-ml"]) for number in range(30))
    ratios = rows["rmse_deg"] / rows["crlb_deg"]
    report("30 random sizes and angles", ratios.max(), at_most=1.10, note=f"median {ratios.median():.2f}")

    print("RMSE at the defaults against cvx on the same 500 trials: the relative difference, 0 and 4 dB")
    names = ["cadmm", "aspg-l1", "egt", "sdco-ct"]
    rows = summary(PAPER | {"sweep": {"snr_db": [0, 4]}}, ["cvx", *names], 500)
    table = rows.pivot_table(index="snr_db", columns="method", values="rmse_deg")
    for name in names:
        differences = table[name] / table["cvx"] - 1
        report(name, differences.abs().max(), at_most=0.15, note=", ".join(f"{one:+.1%}" for one in differences))
