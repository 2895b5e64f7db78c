"""Imperfect arrays and noise: the matched bound, the default's accuracy and time, and the paper's other readout."""

import tempfile
from itertools import combinations, product

import numpy as np
import yaml
from joblib import Parallel, delayed
from scipy.stats import norm

import offgrid_cli as og
from benchmarks.common import duration, report, side_by_side, solving
from offgrid_cli.paths import bundled_configs
from offgrid_cli.scoring.ranking import has_winner, paired_test
from tests.shared.imperfect import imperfect, numerical_matched_bound, over_matched, random_imperfect_scenario
from tests.shared.responses import ideal
from tests.shared.scenarios import PAPER
from tests.shared.scores import errors_of

TRIALS = 500
PLAIN = {"noise_model": "white", "array_model": "exact"}
ARRAYS = ("line", "circle", "rectangle")
SOURCES = ("separated", "at -4 dB", "weak", "close", "correlated", "coherent")
FAULTS = ("gains and phases", "coupling", "unequal noise", "correlated noise")


def squares(name: str, case: tuple, trials: int = TRIALS, **options: object) -> np.ndarray:
    return np.mean(errors_of(name, imperfect(*case), trials, **options) ** 2, axis=1)


def over_each(measure, cases) -> dict:
    cases = list(cases)
    return dict(zip(cases, Parallel(2)(delayed(measure)(case) for case in cases), strict=True))


def report_worst(what: str, ratios: dict, limit: float) -> None:
    worst = max(ratios, key=ratios.get)
    report(what, ratios[worst], at_most=limit, note=f"{worst}; median {np.median(list(ratios.values())):.3g}")
    for case, ratio in ratios.items():
        if ratio > limit:
            print(f"      {case}: {ratio:.3g}")


def bounds() -> None:
    scenarios = [random_imperfect_scenario(np.random.default_rng(seed)) for seed in range(30)]
    errors = [abs(og.bound(one)["matched"] / numerical_matched_bound(one, ideal) - 1) for one in scenarios]
    report("`matched` from a numerical Fisher matrix, 30 scenarios", max(errors), at_most=1e-3)


def accuracy() -> None:
    for count, limit in ((1, 1.15), (2, 1.3)):
        cases = [(*one, *faults) for one in product(ARRAYS, SOURCES) for faults in combinations(FAULTS, count)]
        ratios = over_each(lambda case: over_matched("sparse-ml", imperfect(*case), TRIALS), cases)
        report_worst(f"Over `matched`, {count} fault(s), worst of {len(cases)}", ratios, limit)
    ratios = over_each(
        lambda case: np.sqrt(squares("sparse-ml", case, 2000).mean() / squares("sparse-ml", case[:2], 2000).mean()),
        product(ARRAYS, SOURCES[:-1], ("student-t", "contaminated", "alpha-stable")),
    )
    report_worst(f"Impulsive noise over clean data, worst of {len(ratios)}", ratios, 1.2)
    ratios = over_each(
        lambda case: np.sqrt(
            squares("sparse-ml", case, 5000).mean() / squares("sparse-ml", case, 5000, **PLAIN).mean()
        ),
        product(ARRAYS, (*SOURCES, "5 snapshots")),
    )
    report_worst(f"Clean data over the plain fit, worst of {len(ratios)}", ratios, 1.02)


def against_rivals(case: tuple) -> list[tuple[float, float]]:
    """The paired tests against the plain fit, and against 1.2 times root-MUSIC or, off a line, refined MUSIC."""
    music = squares("root-music", case) if case[0] == "line" else squares("music", case, refine=True)
    own = squares("sparse-ml", case)
    return [paired_test(own, squares("sparse-ml", case, **PLAIN)), paired_test(own, 1.2**2 * music)]


def outside_its_models() -> None:
    cases = list(product(ARRAYS, (*SOURCES, "5 snapshots"), ("positions", "sector", "dead sensor", "one bit")))
    cases += product(ARRAYS, ["5 snapshots"], FAULTS)
    tests = over_each(against_rivals, [*cases, *product(ARRAYS, ["5 snapshots"])])
    for index, rival in enumerate(("the plain fit", "1.2 times MUSIC")):
        ratios, p_values = np.transpose([pair[index] for pair in tests.values()])
        is_worse = has_winner(ratios, p_values) & (ratios > 1)
        report(f"Of {len(tests)} cases, significantly worse than {rival}", is_worse.sum(), at_most=0)
        for case, ratio, worse in zip(tests, ratios, is_worse, strict=True):
            if worse or ratio > 1.2:
                print(f"      {case}: {ratio:.3g}{'' if worse else ', not significant'}")


def speed() -> None:
    for name, scenario in {"the paper's setting": PAPER, "64 sensors": imperfect("line of 64", "separated")}.items():
        own, plain = side_by_side(solving("sparse-ml", scenario, 2000), solving("sparse-ml", scenario, 2000, **PLAIN))
        report(f"Time on clean data over the plain fit, {name}", own / plain, at_most=1.3, note=duration(own))
    for sources, fault in [*product(SOURCES, FAULTS), ("separated", "student-t")]:
        scenario = imperfect("line", sources, fault)
        own, root = side_by_side(solving("sparse-ml", scenario, 200), solving("root-music", scenario, 200), rounds=5)
        report(f"Time over root-MUSIC, {sources}, {fault}", own / root, at_most=20, note=duration(own))
    for fault in FAULTS:
        scenario = imperfect("line of 64", "separated", fault)
        own, root = side_by_side(solving("sparse-ml", scenario, 10), solving("root-music", scenario, 10), rounds=3)
        note = f"{duration(own)}; {over_matched('sparse-ml', scenario, 200):.2f} times `matched`"
        report(f"Time over root-MUSIC, 64 sensors, {fault}", own / root, note=note)


def suite() -> None:
    config = yaml.safe_load(bundled_configs()["suite_v2"].read_text("utf-8")) | {"trials": TRIALS}
    config["methods"] += [{"name": "sparse-ml", "label": "plain", **PLAIN}, {"name": "active-set", "label": "paper"}]
    with tempfile.TemporaryDirectory() as folder:
        run = og.run(config, folder)
        summary, pairs = run.summary.set_index(["case", "method"]), run.pairs
    # Among so many cases, some 95% interval would miss the bound by chance. So the limit allows for their number.
    above = summary.query("case != 'below threshold'").dropna(subset="matched_deg")
    errors = (above["matched_deg"] - above["rmse_deg"]) / ((above["rmse_high_deg"] - above["rmse_deg"]) / 1.96)
    limit = float(norm.isf(0.05 / above.index.get_level_values("case").nunique()))
    report("Suite 2: most standard errors below `matched`", errors.max(), at_most=limit, note=str(errors.idxmax()))

    first_suite = list(config["sweep"]["case"])[:15]
    cases = [case for case in first_suite if case not in ("correlated", "coherent", "one snapshot")]
    ratios = {case: summary["rmse_deg"][case, "active-set"] / summary["rmse_deg"][case, "plain"] for case in cases}
    report_worst("`active-set` with both options over plain `sparse-ml`", ratios, 1.4)
    against_paper = pairs.query("method == 'active-set' and rival == 'paper' and case in @first_suite")
    note = f"largest ratio {against_paper['rmse_ratio'].max():.3g}"
    report("Cases where the paper's own fit beats it", (against_paper["better"] == "paper").sum(), at_most=0, note=note)


def main() -> None:
    print("Imperfect models")
    for part in (bounds, accuracy, outside_its_models, suite, speed):
        part()
