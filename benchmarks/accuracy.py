"""The accuracy claims at full size. The tests check the same on fewer trials."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.common import duration, report, side_by_side, solving
from offgrid_cli import estimate, run, simulate
from tests.shared.lasso_references import (
    excess_over_cvxpy,
    weighted_excess,
)
from tests.shared.scenarios import PAPER, with_sources
from tests.shared.scores import errors_of, rmse_over_bound, shortfall, trials_of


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
    """Whether the outliers at −10 dB are the search's fault."""
    trials = (trial for seed in range(1, 21) for trial in trials_of(PAPER | {"snr_db": -10, "seed": seed}, 2000))
    missed = [shortfall(*one) > 0.01 for one in trials if np.abs(estimate(one[0]).doas_deg - one[1]).max() > 15]
    report("−10 dB, errors above 15° in those 40,000 trials", len(missed), note=f"{sum(missed)} were not the maximum")


def report_on_weighting() -> None:
    print("Weighted active-set")
    report("against CVXPY on 100 problems", max(Parallel(-1)(map(delayed(weighted_excess), range(100)))), at_most=1e-6)
    for what, scenario, snrs in (
        ("over the bound, −8 to 30 dB, worst point", PAPER, range(-8, 31, 2)),
        ("the same, one source 20 dB down, at 20 dB", with_sources(powers_db=[0, -20]), [20]),
    ):
        for weighted in (True, False):
            ratios = [
                rmse_over_bound("active-set", scenario | {"snr_db": snr}, 2000, weighted=weighted) for snr in snrs
            ]
            report(what if weighted else "  unweighted", max(ratios), at_most=1.3 if weighted else None)
    for snr_db in (0, 30):
        times = side_by_side(
            *(solving("active-set", PAPER | {"snr_db": snr_db}, 200, weighted=one) for one in (True, False))
        )
        report(f"time over the unweighted, {snr_db} dB", times[0] / times[1], at_most=3, note=duration(times[0]))


def report_on_baselines() -> None:
    print("The sparse baselines")
    report(
        "spice at −8 dB: RMSE in degrees",
        np.sqrt(np.mean(errors_of("spice", PAPER | {"snr_db": -8}, 2000) ** 2)),
        at_most=1.15,
    )
    for name in ("sbl", "ogsbi"):
        errors = errors_of(name, with_sources(powers_db=[0, -25]) | {"snr_db": 25}, 500)
        report(
            f"{name}: share of trials that lose a source 25 dB down",
            np.mean(np.abs(errors).max(axis=1) > 2),
            at_most=0.02,
        )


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
    for name, doas in (("the paper's angles", PAPER["sources"]["doas"]), ("6° apart", [13.222, 19.222])):
        sweep = {"sources.correlation": [n / 10 for n in range(11)], "sources.correlation_phase_deg": [0, 90, 180]}
        rows = summary(with_sources(doas=doas) | {"snr_db": 10, "sweep": sweep}, ["sparse-ml"])
        report(f"correlations 0 to 1 at 10 dB, {name}", (rows["rmse_deg"] / rows["crlb_deg"]).max(), at_most=1.15)
    report_on_weighting()
    report_on_baselines()

    print("RMSE at the defaults against cvx on the same 500 trials: the relative difference, 0 and 4 dB")
    names = ["cadmm", "aspg-l1", "egt", "sdco-ct"]
    rows = summary(PAPER | {"sweep": {"snr_db": [0, 4]}}, ["cvx", *names], 500)
    table = rows.pivot_table(index="snr_db", columns="method", values="rmse_deg")
    for name in names:
        differences = table[name] / table["cvx"] - 1
        report(name, differences.abs().max(), at_most=0.15, note=", ".join(f"{one:+.1%}" for one in differences))
