"""Named cases, the standard suite, and the answer that a report opens with."""

import hashlib
import shlex
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from offgrid_cli import load_run, simulate
from offgrid_cli.figures.overview import Overview
from offgrid_cli.folder.verdicts import standings
from offgrid_cli.paths import bundled_configs
from offgrid_cli.scoring.ranking import has_winner, paired_test
from offgrid_cli.study.plan import load_plan
from tests.shared.scores import has_a_false_verdict
from tests.support import estimates_of, mine, write_config

pytestmark = pytest.mark.usefixtures("inline")

CASES = {
    "close": {"sources.doas": [10, 14], "snr_db": 10, "methods.music.refine": True},
    "circle": {"array": {"type": "uca", "M": 9}},
    "plain": None,
}
FRAGILE = """
import offgrid_cli

def estimate(observation):
    if observation.array.is_planar:
        raise ValueError("lines only")
    return offgrid_cli.estimate(observation, "root-music").doas_deg
"""


def test_cases_are_a_list_and_an_unfit_method_is_marked(offgrid):
    config = write_config(sweep={"case": CASES, "snapshots": [50, 100]}, methods=["music", "root-music"])
    assert "n/a" in offgrid("run", config, "--out", "run").stdout
    run = load_run("run")
    assert len(run.summary) == 10 and run.unserved["case"].tolist() == ["circle"] * 2
    assert "uniform line" in run.unserved["reason"][0] and "uniform line" in offgrid("check", config).stdout
    offgrid("run", write_config("plain.yaml"), "--out", "plain")
    own = run.estimates.query("case == 'plain' and snapshots == 100 and method == 'music'")
    assert own["estimate_deg"].tolist() == load_run("plain").estimates["estimate_deg"].tolist()
    offgrid("run", "run/config.yaml", "--out", "again")
    assert estimates_of("again") == estimates_of("run")
    assert "\n0 solves" in offgrid("run", config, "--out", "run", "--resume").stdout
    assert simulate(config, case="close", snapshots=50).doas_deg.tolist() == [10, 14]


def test_set_chooses_cases_and_holds_in_all_of_them(here):
    plan = load_plan(write_config(sweep={"case": CASES}), [("case", ["plain", "close"]), ("snr_db", 3)])
    assert [(point.values["case"], point.config.snr_db) for point in plan.points] == [("plain", 3), ("close", 3)]


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"a": {"snr": 1}}, "line 14: `sweep.case.a.snr`: unknown key"),
        ({"a": {}, "b": {"array.M": 1}}, "line 15: `sweep.case.b.array.M`"),
        ({"a": {"trials": 5}}, "same at every point"),
        (["a", "b"], "name each case"),
    ],
)
def test_a_bad_case_is_pointed_at(offgrid, cases, message):
    assert message in offgrid("check", write_config(sweep={"case": cases}), status=2).stderr


def test_the_suite_never_changes_and_draws_every_angle():
    plan = load_plan(bundled_configs()["suite_v1"])
    keys = " ".join(key for point in plan.points for key in point.cell_keys)
    assert hashlib.sha256(f"{plan.trials} {keys}".encode()).hexdigest()[:16] == "ef9eadd1a1aa4f66"
    assert 12 <= len(plan.points) <= 16 and all(
        (point.source.draw(0).locations != point.source.draw(1).locations).all() for point in plan.points
    )


def test_compare_says_where_a_function_loses_and_replays_its_worst(offgrid):
    mine(FRAGILE)
    words = ("--set", "case=[easy, coherent, circle]", "--set", "trials=30", "--out", "run")
    said = " ".join(offgrid("compare", "mine.py", *words).stdout.split())
    assert "level with the best in 1 of 3 cases: easy." in said and "fail in 1 of 3 cases: circle (30)" in said
    assert "It loses in 2 of 3 cases: circle" in said
    page = Path("run/report.html").read_text()
    assert page.index("level with the best") < page.index('class="map"') < page.index("<img") < page.index('"long"')
    command = shlex.split(page.partition("<code>")[2].partition("</code>")[0])
    assert offgrid(*command[1:]).stdout.count("ValueError: lines only") == 3
    rows = load_run("run").estimates.query("case == 'coherent' and method == 'mine'")
    worst = rows["trial"][(rows["estimate_deg"] - rows["true_deg"]).abs().idxmax()]
    assert (
        f"Trial {worst},"
        in offgrid("replay", "run", "--method", "mine", "--where", "case=coherent", "--worst", 1).stdout
    )


def test_the_terminal_has_methods_against_points(offgrid):
    config = write_config(trials=60, sweep={"snr_db": [20, 30]}, methods=["bartlett", "root-music", "music"])
    header, _, first, second, times, *_ = offgrid("run", config, "--out", "run").stdout.splitlines()
    assert header.split() == ["snr_db", "bartlett", "root-music", "music", "Matched", "CRLB"] and times.startswith("ms")
    assert "★" in first.split()[2] and "★" in second.split()[2]
    assert Overview(load_run("run")).tally("bartlett") == [0, 0, 2]


def test_equal_methods_seldom_get_a_verdict_and_outliers_do_not_hide_a_loss():
    rng = np.random.default_rng(0)
    assert np.mean([has_a_false_verdict(rng, 3, 4, 40, 0.03) for _ in range(400)]) <= 0.05
    good = rng.standard_normal(200) ** 2
    bad = good * np.where(np.arange(200) < 2, 1e6, rng.uniform(1, 3, 200))
    assert has_winner(
        *np.transpose([paired_test(bad, good), paired_test(1.01 * good, good), paired_test(good, good)])
    ).tolist() == [1, 0, 0]


def test_suite_2_starts_with_the_trials_of_suite_1_and_never_changes():
    first, second = (load_plan(bundled_configs()[name]) for name in ("suite_v1", "suite_v2"))
    assert [point.export_key for point in second.points[:15]] == [point.export_key for point in first.points]
    keys = " ".join(key for point in second.points for key in point.cell_keys)
    assert hashlib.sha256(f"{second.trials} {keys}".encode()).hexdigest()[:16] == "83057a2f6221d9a5"


def test_a_file_made_for_suite_1_is_scored_on_it_and_a_run_of_it_resumes(offgrid):
    Path("net.csv").write_text("point,trial,estimate_deg\n0,0,1\n0,0,2\n")
    words = ("compare", "net.csv", "--set", "case=[easy]", "--set", "trials=2")
    offgrid(*words, "--out", "one")
    offgrid(*words, "--out", "two", "--suite", 2)
    offgrid(*words[:3], "case=[unequal noise]", *words[4:], "--out", "new case")
    offgrid(*words, "--out", "two", "--resume")
    assert [load_run(name).manifest.title[-1] for name in ("one", "two", "new case")] == ["1", "2", "2"]


def test_the_map_names_its_bounds_and_its_variants(offgrid):
    cases = {
        "coloured": {"noise.correlation": 0.5, "methods.music.smooth": 7},
        "gains": {"impairments.gain_std": 0.1},
        "one bit": {"quantizer.bits": 1},
    }
    config = write_config(sweep={"case": cases}, methods=["root-music", {"name": "music", "refine": True}])
    result = offgrid("run", config, "--out", "run")
    said = " ".join(result.stdout.split())
    assert "one bit †" in said and "† has no such bound" in said
    assert "music (refine)" in said and "* ran there with smooth: 7" in said
    assert "for white noise, a calibrated array and unquantised data" in result.stderr
    run = load_run("run")
    coloured, _, one_bit = Overview(run).rows
    assert coloured.cells["music"].over_bound == run.summary["rmse_deg"][1] / run.summary["matched_deg"][1]
    assert min(cell.over_bound for cell in one_bit.cells.values()) == 1
    assert not Overview(run, run.manifest.methods[:1]).has_ratios


def verdicts(errors, beaten):
    """Each error is both shown and tested. `beaten` has the pairs (winner, loser) that the test decides."""
    pairs = [
        {"method": a, "rival": b, "rmse_ratio": errors[a] / errors[b], "better": a if (a, b) in beaten else ""}
        for a, b in combinations(errors, 2)
    ]
    found = standings(pairs, {label: (error,) for label, error in errors.items()})
    return [standing.verdict for standing in found.values()]


def test_a_mark_never_contradicts_the_numbers():
    errors = {"best": 0.85, "near": 0.86, "steady": 0.87, "noisy": 0.882, "wild": 500, "failed": np.nan}
    assert verdicts(errors, {("best", "steady")}) == ["ties", "ties", "loses", "unclear", "far behind", "loses"]
    assert verdicts({"exact": 0.0, "other": 0.5}, set()) == ["ties", "far behind"]
    assert verdicts({"a": np.nan, "b": np.nan}, set()) == ["", ""]
