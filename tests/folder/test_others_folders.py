"""A colleague's run folder is data: it writes nothing outside itself, and shows nothing of the reader's."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support import DATA, mine, write_config

pytestmark = pytest.mark.usefixtures("inline")

PLOT = ("plot", "run", "--metric", "rmse", "--format", "png")
RESUME = ("run", "run/config.yaml", "--out", "run", "--resume")


@pytest.fixture
def private(here):
    shutil.copytree(DATA / "format_1", "run")
    Path("private").mkdir()
    Path("private/secret").write_text("my secret")
    yield here / "private/secret"
    assert [path.read_text() for path in Path("private").iterdir()] == ["my secret"]


def test_links_in_place_of_files_are_not_written_through(offgrid, private):
    Path("run/figures").mkdir()
    for name in ("summary.tex", "report.html", "figures/rmse.png"):
        for ending in ("", ".partial"):
            Path("run", name + ending).symlink_to(private)
    offgrid(*PLOT)
    assert "tabular" in Path("run/summary.tex").read_text()


@pytest.mark.parametrize(("name", "words"), [("figures", PLOT), ("chunks", RESUME)])
def test_a_linked_folder_is_refused(offgrid, private, name, words):
    shutil.rmtree(Path("run", name), ignore_errors=True)
    Path("run", name).symlink_to(private.parent)
    assert f"{name} is a link" in offgrid(*words, status=2).stderr


def test_a_linked_config_stays_out_of_the_report(offgrid, private):
    Path("run/config.yaml").unlink()
    Path("run/config.yaml").symlink_to(private)
    offgrid(*PLOT)
    report = Path("run/report.html").read_text()
    assert "my secret" not in report and "snapshots: 50" in report


@pytest.mark.parametrize("line_break", ["\n", "\r"])
def test_no_text_of_the_folder_becomes_tex(offgrid, private, line_break):
    attack = f"x{line_break}\\input{{/etc/passwd}}"
    bounds, manifest = Path("run/bounds.csv"), Path("run/manifest.json")
    bounds.write_text(bounds.read_text().replace(",\n", f',"{attack}"\n'), newline="")
    manifest.write_text(manifest.read_text().replace('"MUSIC"', json.dumps(attack)))
    manifest.write_text(manifest.read_text().replace('"bound_caveat": ""', f'"bound_caveat": {json.dumps(attack)}'))
    offgrid(*PLOT)
    lines = Path("run/summary.tex").read_text().splitlines()
    assert [line[0] for line in lines if "\\input" in line] == ["%"]


@pytest.mark.parametrize("has_function", [False, True])
def test_the_advice_to_resume_says_if_that_runs_code(offgrid, has_function):
    methods = [mine("def estimate(o): return [1, 2]") if has_function else "music"]
    offgrid("run", write_config(methods=methods, title="RMSE as a function of SNR"), "--out", "run")
    Path("run/summary.csv").unlink()
    damaged = offgrid(*PLOT, status=2).stderr
    Path("run/manifest.json").write_text(Path("run/manifest.json").read_text().replace('"finished"', '"unfinished"'))
    for advice in (damaged, offgrid(*PLOT).stderr):
        assert "--resume" in advice and ("runs the code" in advice) == has_function
