"""The example studies in docs/examples/studies, which follow experiments that others have published."""

import pytest

import offgrid_cli as og
from tests.support import ROOT

STUDIES = sorted((ROOT / "docs/examples/studies").glob("*.yaml"))


def test_there_are_sixteen_and_each_has_at_most_25_lines_of_code():
    assert len(STUDIES) == 16
    for path in (ROOT / "docs/examples/studies").glob("*.py"):
        assert sum(map(bool, path.read_text("utf-8").splitlines())) <= 25, path


@pytest.mark.filterwarnings("error::offgrid_cli.OffgridWarning")
@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_each_runs_and_finds_its_sources(here, inline, path):
    run = og.run(path, "run", overrides={"trials": 4})
    assert not run.solves["message"].str.contains("Error|does not apply").any()
    assert run.summary["median_error_deg"].min() < 2
    if "score" in run.manifest.config:
        assert og.plot(run, ["png"], metrics=["score"])[0].name == "score.csv"
