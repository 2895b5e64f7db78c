"""Run folders that a release wrote are resumed by today's code."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from offgrid_cli import load_run
from offgrid_cli.methods.registry import method_type
from tests.support import DATA, write_config

pytestmark = pytest.mark.usefixtures("inline")

RESUME = ("run", "run/config.yaml", "--out", "run", "--resume")


@pytest.fixture
def stored(here):
    return shutil.copytree(DATA / "format_1", here / "run")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_run_resumes_and_keeps_its_rows(offgrid, version):
    shutil.copytree(DATA / f"format_{version}", "run")
    before = Path("run/estimates.csv").read_text().splitlines()
    assert "\n12 solves" in offgrid(*RESUME, "--set", "trials=6").stdout
    assert set(before) < set(Path("run/estimates.csv").read_text().splitlines())
    offgrid("run", "run/config.yaml", "--out", "anew")
    resumed, anew = (load_run(name).estimates["estimate_deg"].tolist() for name in ("run", "anew"))
    assert resumed == pytest.approx(anew, abs=1e-6, nan_ok=True)


def test_only_a_revision_of_the_runs_own_methods_stops_a_resume(offgrid, stored, monkeypatch):
    monkeypatch.setattr(method_type("esprit"), "revision", 9)
    offgrid(*RESUME)
    monkeypatch.setattr(method_type("root-music"), "revision", 2)
    errors = offgrid(*RESUME, status=2).stderr
    assert "`root-music` (revision 1, now 2)" in errors and "aspg" not in errors


def test_a_resumed_run_of_format_1_is_packed_and_loses_the_machines_failures(offgrid, stored):
    before, chunk = Path("run/estimates.csv").read_text().count("\n"), min(Path("run/chunks").glob("*-0-1.npz"))
    arrays = dict(np.load(chunk))
    message = np.frombuffer(b'{"0": "EOFError: Ran out of input"}', np.uint8)
    np.savez(chunk, **arrays | {"messages": message, "found": 0 * arrays["found"], "status": 0 * arrays["status"] + 5})
    assert "\n1 solves" in offgrid(*RESUME).stdout
    run = load_run("run")
    assert (len(run.estimates), run.summary["failures"].sum(), run.manifest.format_version) == (before - 1, 0, 3)
    assert run.solves["cpu_seconds"].notna().sum() == len(list(Path("run/chunks").iterdir())) == 1


def test_a_run_that_began_on_the_old_default_grid_keeps_it(offgrid):
    config = write_config(array={"M": 256}, trials=1, methods=["bartlett"])
    offgrid("run", config, "--out", "run", "--set", "grid.N=360")
    assert "\n1 solves" in offgrid("run", config, "--out", "run", "--resume", "--set", "trials=2").stdout
