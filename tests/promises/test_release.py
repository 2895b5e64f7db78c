"""Each release's names, data and results, as `record.py` took them from that release, against today's."""

import json
import re
from functools import cache

import numpy as np
import pytest

from offgrid_cli import estimate, simulate
from offgrid_cli.methods.registry import METHODS, method_type
from tests.promises import record
from tests.support import DATA, ROOT


def read(path):
    return json.loads(path.read_text("utf-8"))


RELEASES = {"0.1": read(DATA / "released/c8fda20.json"), "0.2": read(DATA / "released/1c9b581.json")}
FIRST, LATEST = RELEASES["0.1"], RELEASES["0.2"]
for path in DATA.glob("released/1c9b581/*.json"):
    LATEST["methods"][path.stem]["angles"] |= read(path)["angles"]
# A later revision replaces the method's record.
METHOD_RECORDS = LATEST["methods"] | {path.stem: read(path) for path in DATA.glob("revised/*.json")}
UPGRADE_PAGE = (ROOT / "docs/upgrading.md").read_text("utf-8")

# Each of these has its reason on the upgrade page.
REVISED_METHODS = {name for name in METHODS if method_type(name).revision > 1}
NEW_DEFAULTS = {
    "Grid.over: N": "None",
    "observe: snapshots": "None",
    "observe: num_sources": "None",
    "grid: N": "",
    "sparse-ml: model": "auto",
    "ogsbi: tol": "0.001",
    "recordings: phase": "",
}

each_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)
angles_today = cache(record.angles)


def within(method):
    """Degrees. Another processor rounds differently, and iterations amplify that; ASPG's kinks most of all."""
    return 5e-3 if "aspg" in method else 1e-4 if method in ("cvx", "spa", "anm", "struct-cov-ml") else 1e-6


def changed_cases(method, before, now):
    """A case that the method refused may be served now."""
    served = {case: angles for case, angles in before.items() if angles is not None}
    return [case for case, angles in served.items() if now[case] != pytest.approx(angles, abs=within(method))]


@each_release
def test_every_name_takes_the_arguments_that_it_took(released):
    now = record.signatures()
    assert set(released["signatures"]) <= set(now)
    for name, before in released["signatures"].items():
        if before is None:
            continue
        before = [[one, kind, NEW_DEFAULTS.get(f"{name}: {one}", default)] for one, kind, default in before]
        positional = [one for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(one in now[name] for one in before), name
        assert all(one[2] is not None or one[1].startswith("VAR") for one in now[name] if one not in before), name


@each_release
def test_every_flag_takes_the_values_that_it_took(released):
    now = record.flags()
    for flag, (count, *choices) in released["flags"].items():
        assert now[flag][0] in (count, -1) and set(choices) <= set(now[flag][1:]), flag


@each_release
def test_every_key_and_option_keeps_its_default(released):
    now = record.options()
    expected = {name: NEW_DEFAULTS.get(name, default) for name, default in released["options"].items()}
    assert {name: now.get(name) for name in expected} == expected


@each_release
def test_simulated_data_and_bounds_are_the_same(released):
    for name, before in released["simulated"].items():
        now = record.simulated(name)
        assert now["numbers"] == pytest.approx(before["numbers"], rel=1e-11), name
        assert now["seed"] == before["seed"], name
        bounds = {bound: now["bounds"][bound] for bound in before["bounds"]}
        assert bounds == pytest.approx(before["bounds"], rel=1e-9), name


@each_release
def test_simulated_data_keep_their_bytes(released):
    if record.arithmetic() != released["arithmetic"]:
        pytest.skip("this processor or NumPy rounds differently from the one that made the record")
    for name, before in released["simulated"].items():
        assert record.simulated(name)["bytes"] == before["bytes"], name


@pytest.mark.parametrize("scenario", LATEST["exported"])
def test_an_export_keeps_its_variables(here, scenario):
    with pytest.warns(UserWarning, match="true angles"):
        now = record.exported(scenario)
    for name, (layout, *total) in LATEST["exported"][scenario].items():
        assert now[name] == [layout, *(pytest.approx(part, rel=1e-9, abs=1e-9) for part in total)], name


@pytest.mark.parametrize("method", METHODS)
def test_a_method_gives_the_angles_of_its_revision(method):
    recorded = METHOD_RECORDS[method]
    assert recorded["revision"] == method_type(method).revision, "record the new revision, as record.py says"
    assert any(recorded["angles"].values())
    assert changed_cases(method, recorded["angles"], angles_today(method)) == []


@pytest.mark.parametrize("method", METHODS)
def test_the_record_would_show_an_error_of_one_degree(method):
    shifted = {case: angles and np.add(angles, 1).tolist() for case, angles in angles_today(method).items()}
    assert changed_cases(method, METHOD_RECORDS[method]["angles"], shifted)


@pytest.mark.parametrize("method", LATEST["methods"])
def test_only_a_revision_changes_a_released_methods_angles(method):
    earlier = [(LATEST["methods"][method]["revision"], LATEST["methods"][method]["angles"])]
    if method in FIRST["angles"]:
        earlier.append((1, FIRST["angles"][method]))
    now = angles_today(method)
    for revision, before in earlier:
        assert all(now[case] for case, angles in before.items() if angles), "it no longer serves a case"
        assert bool(changed_cases(method, before, now)) == (method_type(method).revision > revision)


@pytest.mark.parametrize(
    ("method", "options"),
    [("sparse-ml", {"noise_model": "white", "array_model": "exact"}), ("cssm", {"start": "music"})],
)
def test_options_bring_back_the_angles_of_release_0_2(method, options):
    for case, scenario in record.LATER_CASES[method].items():
        found = estimate(simulate(scenario).observation, method, **options).directions.ravel()
        assert found == pytest.approx(LATEST["methods"][method]["angles"][case], abs=1e-6), case


@pytest.mark.parametrize("method", record.ESTIMATES)
def test_the_json_of_estimate_is_that_of_the_methods_revision(here, method):
    for words, now in record.printed(method).items():
        for key, value in METHOD_RECORDS[method]["printed"][words].items():
            if key == "warnings":  # their wording is free
                assert len(now[key]) == len(value), words
            elif isinstance(value, str):
                assert now[key] == value, (words, key)
            elif key != "gap":  # a difference of near equals
                assert now[key] == pytest.approx(value, rel=1e-6), (words, key)


@pytest.mark.parametrize("method", FIRST["printed"])
def test_the_json_of_estimate_has_all_that_it_had_at_first(here, method):
    for words, now in record.printed(method).items():
        before = FIRST["printed"][method][words]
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


@pytest.mark.parametrize(("scenario", "before"), [("paper", FIRST["tables"]), *LATEST["runs"].items()])
def test_a_runs_tables_keep_their_columns_and_scores(here, inline, scenario, before):
    now = record.tables(scenario)
    assert {name: now["columns"][name][: len(kept)] for name, kept in before["columns"].items()} == before["columns"]
    for column, values in before["summary"].items():
        np.testing.assert_allclose(now["summary"][column], values, rtol=1e-6, err_msg=column)


def test_the_upgrade_page_lists_what_changed():
    rows = re.findall(r"^\| `([\w-]+)` \| (\d+) \|", UPGRADE_PAGE, re.MULTILINE)
    assert dict(rows) == {name: str(method_type(name).revision) for name in REVISED_METHODS}
    assert all(re.search(rf"`[\w.]*{name.partition(': ')[2]}\b", UPGRADE_PAGE) for name in NEW_DEFAULTS)
