"""The docs show what the code does."""

import json
import re
import runpy

import numpy as np
import pytest

from offgrid_cli import load_run, simulate
from offgrid_cli.recordings.formats import read_table
from tests.support import PAPER, ROOT

DOCS = ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def test_the_options_page_is_current():
    assert (DOCS / "options.md").read_text("utf-8") == runpy.run_path(DOCS / "write_options.py")["page"](), "make docs"


def test_the_tutorial_shows_the_bundled_files():
    assert blocks("tutorial.md", "python") == [(ROOT / "configs/my_estimator.py").read_text()]
    assert blocks("tutorial.md", "yaml") == [(ROOT / "configs/my_estimator.yaml").read_text()]
    assert blocks("tutorial.md", "matlab") == [(ROOT / "configs/my_esprit.m").read_text()]


def test_the_api_example_runs(inline, here):
    exec(blocks("api.md", "python")[0], {})
    assert (here / "results/run1/figures/rmse.pdf").exists()


def test_the_near_field_example_finds_its_sources():
    exec(blocks("near-field.md", "python")[0], names := {})
    assert names["found"].locations == pytest.approx(np.array([[-20, 8], [25, 15]]), abs=0.005)


def test_the_example_of_a_class_finds_its_sources():
    exec(blocks("api.md", "python")[1], names := {})
    assert names["found"].doas_deg == pytest.approx(names["truth"], abs=0.1)


def test_the_config_examples_are_valid(offgrid, here):
    offgrid("init", "my_estimator")
    whole, sweep, cases, score = blocks("config.md", "yaml")
    (here / "cases.yaml").write_text(re.sub(r"sweep:\n.*\n", "", whole) + cases + score)
    assert "Points       2," in offgrid("check", "cases.yaml").stdout
    (here / "swept.yaml").write_text(re.sub(r"sweep:\n.*\n", "", whole) + sweep)
    assert "Points       784," in offgrid("check", "swept.yaml").stdout


def test_the_example_recording_is_the_simulation_that_it_says_it_is(offgrid):
    path = DOCS / "examples/simulated.csv"
    scenario = {"array": {"M": 6}, "sources": {"doas": [-20, 25]}, "snapshots": 50, "snr_db": 10}
    stored = read_table(path).read(slice(None), slice(None))
    np.testing.assert_allclose(stored.T, simulate(scenario).observation.snapshots, atol=1e-3)
    found = json.loads(offgrid("estimate", path, "--sources", "auto", "--json").stdout)
    assert found["doas_deg"] == pytest.approx([-20, 25], abs=0.5)


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_examples_of_own_models_run(offgrid, inline, here):
    (here / "mine.py").write_text("\n".join(blocks("own-models.md", "python")))
    for number, config in enumerate(blocks("own-models.md", "yaml")):
        (here / "study.yaml").write_text(config)
        offgrid("run", "study.yaml", "--set", "trials=5", "--out", number)
        assert load_run(str(number)).summary["rmse_deg"].max() < 2
        if "score" in config:
            offgrid("export", "study.yaml", "--out", "trials.mat", "--truth")
    trial = simulate(PAPER | {"simulator": "mine.py:first_source_on_six_sensors"})
    assert (trial.observation.array.size, len(trial.doas_deg)) == (6, 1)
