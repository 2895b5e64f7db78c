"""A user's options keep their meaning, whatever names the built-in methods take later."""

import shutil
import sys
from pathlib import Path

import pytest

from offgrid_cli import __version__, load_run
from offgrid_cli.study.plan import load_plan
from offgrid_cli.study.sweeping import shared_keys
from tests.promises.test_release import RELEASES
from tests.support import estimates_of, mine, write_config

pytestmark = pytest.mark.usefixtures("here", "inline")

ECHO = "def estimate(observation, **options):\n    return [sum(float(value) for value in options.values())]\n"
STUDY = {"sources": {"doas": [0]}, "trials": 2}


def answers(folder="run", label="mine"):
    return load_run(folder).estimates.query(f"method == '{label}' and trial == 0")["estimate_deg"].tolist()


@pytest.mark.parametrize("name", ["band", "bins", "all_bins", "estimates", "Estimates", "weighted"])
@pytest.mark.parametrize("key", ["methods.{}", "methods.mine.{}"])
def test_a_function_gets_its_own_option_and_can_sweep_it(offgrid, name, key):
    methods = ["music", "active-set", mine(ECHO, **{name: 0.5})]
    offgrid("run", write_config(**STUDY, methods=methods, sweep={key.format(name): [0.5, 3]}), "--out", "run")
    assert answers() == [0.5, 3] and len(set(answers(label="active-set"))) == 1
    assert "\n0 solves" in offgrid("run", "run/config.yaml", "--out", "run", "--resume").stdout


def test_all_bins_is_ours_only_on_a_band(offgrid):
    method = mine(ECHO, all_bins=True)
    offgrid("run", write_config(**STUDY, methods=[method]), "--out", "narrow")
    offgrid("run", write_config(**STUDY, methods=[method], wideband={"band": [900, 1200]}), "--out", "wide")
    assert (answers("narrow"), answers("wide")) == ([1], [0])


def test_a_pair_called_band_reaches_no_built_in_method_without_a_band(offgrid):
    method = mine("def estimate(observation, band):\n    return band[:1]\n", band=[1, 2])
    offgrid("run", write_config(**STUDY, methods=["music", method]), "--out", "run", "--set", "methods.band=[3, 4]")
    assert answers() == [3]


def test_a_value_that_a_built_in_method_took_only_later_still_reaches_the_function_alone(here):
    config = write_config(methods=["active-set", mine(ECHO, weighted=True)])
    (point,) = load_plan(config, [("methods.weighted", "auto")]).points
    assert [method.options["weighted"] for method in point.methods] == [False, "auto"]


def test_a_key_that_reaches_both_says_so(offgrid):
    config = write_config(methods=["active-set", mine(ECHO, weighted=True)], sweep={"methods.weighted": [False, True]})
    assert "reaches both your `mine` and the built-in `active-set`" in offgrid("check", config).stderr


@pytest.mark.parametrize("sweep", [{"methods.weighted": [False, True]}, {"case": {"a": {"methods.weighted": True}}}])
def test_an_option_that_is_newer_than_the_config_captures_nothing(offgrid, monkeypatch, sweep):
    offgrid("run", write_config(**STUDY, methods=["active-set"]), "--out", "alone")
    monkeypatch.setitem(shared_keys.OPTIONS_OF_0_2, "active-set", "eta")
    config = write_config(**STUDY, methods=["active-set", mine(ECHO, weighted=False)], sweep=sweep)
    assert "but not the built-in `active-set`" in offgrid("run", config, "--out", "run").stderr
    assert answers()[-1] == 1 and set(answers(label="active-set")) == set(answers("alone", "active-set"))


def test_the_old_options_are_those_that_the_release_had():
    listed = {f"Methods: {option}" for option in shared_keys.COMMON_OPTIONS_OF_0_2.split()}
    listed |= {f"{name}: {one}" for name, options in shared_keys.OPTIONS_OF_0_2.items() for one in options.split()}
    sections = {"Methods", *RELEASES["0.2"]["methods"]}
    released = {name for name in RELEASES["0.2"]["options"] if name.partition(":")[0] in sections}
    assert listed == released - {"coarray-music: coarray"}  # a common option with another default


def test_a_resume_never_replaces_finished_rows(offgrid):
    plain, refined = ({"name": "music", "refine": refine} for refine in (False, True))
    offgrid("run", write_config(methods=[plain | {"label": "a"}, refined | {"label": "b"}]), "--out", "run")
    before, swapped = estimates_of("run"), write_config(methods=[plain | {"label": "b"}, refined | {"label": "a"}])
    assert "rows of `a` would be replaced" in offgrid("run", swapped, "--out", "run", "--resume", status=2).stderr
    assert estimates_of("run") == before


def test_a_run_of_0_2_is_not_mixed_with_an_option_that_it_withheld(offgrid):
    def begun_by_0_2(methods):
        shutil.rmtree("run", ignore_errors=True)
        offgrid("run", write_config(**STUDY, methods=methods), "--out", "run")
        manifest = Path("run/manifest.json")
        manifest.write_text(manifest.read_text().replace(f'"offgrid": "{__version__}"', '"offgrid": "0.2.0"'))

    both, resume = ["music", mine(ECHO, all_bins=True)], ("--out", "run", "--resume")
    begun_by_0_2(both)
    assert "did not pass the option `all_bins`" in offgrid("run", "study.yaml", *resume, status=2).stderr
    begun_by_0_2(both[:1])
    offgrid("run", write_config(**STUDY, methods=both), *resume)
    assert answers() == [1]


def test_the_runs_own_config_sweeps_the_count_of_the_same_methods(offgrid):
    config = write_config(methods=["music", mine(ECHO)], sweep={"methods.count": ["known", "mdl"]})
    offgrid("run", config, "--out", "run")
    assert "\n0 solves" in offgrid("run", "run/config.yaml", "--out", "run", "--resume").stdout


@pytest.mark.parametrize(
    "statement", ["open(__file__.replace('mine.py', 'weights.txt')).close()", "import weights_package"]
)
def test_a_missing_helper_leaves_the_run_as_it_was(offgrid, monkeypatch, statement):
    Path("own/weights_package").mkdir(parents=True)
    Path("own/weights.txt").touch()
    source = f"def estimate(observation):\n    {statement}\n    return [1]\n"
    config = write_config("own/study.yaml", methods=["music", mine(source, "own/mine.py")])
    offgrid("run", config, "--out", "run")
    before = {name: Path("run", name).read_bytes() for name in ("estimates.csv", "config.yaml", "manifest.json")}
    shutil.move("own", "moved")
    monkeypatch.delitem(sys.modules, "weights_package", raising=False)
    resume = ("run", "run/config.yaml", "--out", "run", "--resume")
    assert "`mine` lacks a file" in offgrid(*resume, "--set", "trials=20", status=2).stderr
    assert {name: Path("run", name).read_bytes() for name in before} == before
    offgrid(*resume)
    assert estimates_of("run") == before["estimates.csv"]
