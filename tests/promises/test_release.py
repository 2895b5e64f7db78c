"""Each release's names, data and results, as `record.py` took them from that release, against today's."""

import json
import re

import numpy as np
import pytest

from offgrid_cli.methods.registry import METHODS, method_type
from tests.promises import record
from tests.support import DATA, ROOT

RELEASED = json.loads((DATA / "released/c8fda20.json").read_text("utf-8"))
UPGRADE_PAGE = (ROOT / "docs/upgrading.md").read_text("utf-8")

# Each of these has its reason on the upgrade page.
REVISED_METHODS = {name for name in METHODS if method_type(name).revision > 1}
NEW_DEFAULTS = {
    "Grid.over: N": "None",
    "grid: N": "",
    "sparse-ml: model": "auto",
    "ogsbi: tol": "0.001",
    "recordings: phase": "",
}


def within(method):
    """Degrees. Another processor rounds differently, and iterations amplify that; ASPG's kinks most of all."""
    return 5e-3 if "aspg" in method else 1e-4 if method == "cvx" else 1e-6


def test_every_name_takes_the_arguments_that_it_took():
    now = record.signatures()
    assert set(RELEASED["signatures"]) <= set(now)
    for name, before in RELEASED["signatures"].items():
        if before is None:
            continue
        before = [[one, kind, NEW_DEFAULTS.get(f"{name}: {one}", default)] for one, kind, default in before]
        positional = [one for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(one in now[name] for one in before), name
        assert all(one[2] is not None or one[1].startswith("VAR") for one in now[name] if one not in before), name


def test_every_flag_takes_the_values_that_it_took():
    now = record.flags()
    for flag, (count, *choices) in RELEASED["flags"].items():
        assert now[flag][0] in (count, -1) and set(choices) <= set(now[flag][1:]), flag


def test_every_key_and_option_keeps_its_default():
    now = record.options()
    expected = {name: NEW_DEFAULTS.get(name, default) for name, default in RELEASED["options"].items()}
    assert {name: now.get(name) for name in expected} == expected


@pytest.mark.parametrize("name", RELEASED["simulated"])
def test_simulated_data_and_bounds_are_the_same(name):
    before, now = RELEASED["simulated"][name], record.simulated(name)
    assert now["numbers"] == pytest.approx(before["numbers"], rel=1e-11)
    assert now["seed"] == before["seed"]
    assert {bound: now["bounds"][bound] for bound in before["bounds"]} == pytest.approx(before["bounds"], rel=1e-9)


def test_simulated_data_keep_their_bytes():
    if record.arithmetic() != RELEASED["arithmetic"]:
        pytest.skip("this processor or NumPy rounds differently from the one that made the record")
    for name, before in RELEASED["simulated"].items():
        assert record.simulated(name)["bytes"] == before["bytes"], name


@pytest.mark.parametrize("method", RELEASED["angles"])
def test_a_method_gives_the_same_angles_unless_it_is_revised(method):
    now = record.angles(method)
    served = {case: before for case, before in RELEASED["angles"][method].items() if before is not None}
    assert all(now[case] for case, before in served.items() if before)
    changed = [case for case, before in served.items() if now[case] != pytest.approx(before, abs=within(method))]
    assert bool(changed) == (method in REVISED_METHODS), changed


@pytest.mark.parametrize("method", RELEASED["printed"])
def test_the_json_of_estimate_is_the_same(here, method):
    for words, now in record.printed(method).items():
        before = RELEASED["printed"][method][words]
        assert {key: type(now.get(key)) for key in before} == {key: type(value) for key, value in before.items()}
        if method in REVISED_METHODS:
            assert now["doas_deg"] == pytest.approx(before["doas_deg"], abs=0.02)
        else:
            assert now["convention"].startswith(before["convention"])
            rel = 1e-3 if "--band" in words else 1e-6  # bins now count by their evidence
            grown = {"std_errors_deg"} if now["warnings"] else set()
            assert all(np.greater(now[key], before[key]).all() for key in grown)
            for key in set(before) - {"gap", "convention"} - grown:  # the gap is a difference of near equals
                assert now[key] == (before[key] if isinstance(before[key], str) else pytest.approx(before[key], rel)), (
                    key
                )


def test_a_runs_tables_keep_their_columns_and_scores(here, inline):
    before, now = RELEASED["tables"], record.tables()
    assert {name: now["columns"][name][: len(kept)] for name, kept in before["columns"].items()} == before["columns"]
    for column, values in before["summary"].items():
        np.testing.assert_allclose(now["summary"][column], values, rtol=1e-6, err_msg=column)


def test_the_upgrade_page_lists_what_changed():
    rows = re.findall(r"^\| `([\w-]+)` \| (\d+) \|", UPGRADE_PAGE, re.MULTILINE)
    assert dict(rows) == {name: str(method_type(name).revision) for name in REVISED_METHODS}
    assert all(re.search(rf"`[\w.]*{name.partition(': ')[2]}\b", UPGRADE_PAGE) for name in NEW_DEFAULTS)
