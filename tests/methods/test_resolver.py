"""A method from an entry point is one class, and works wherever a built-in method does."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import offgrid_cli as og
from tests.support import DOAS, PAPER, estimates_of, mine, write_config

PLUGIN = """
import numpy as np
from pydantic import Field

import offgrid_cli as og


class ShiftOptions(og.Options):
    shift: float = Field(0.0, description="Added to every angle.", le=10)


class LeastSquaresEsprit(og.Method):
    title = "LS-ESPRIT"
    summary = "ESPRIT in six lines."
    options_type = ShiftOptions
    capabilities = og.Capabilities(needs="uniform line")

    def estimate(self, observation):
        signal = np.linalg.eigh(observation.covariance)[1][:, -observation.num_sources :]
        steps = np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:])[0])
        observation.covariance[:] = 0  # No other method may notice this.
        sines = -np.angle(steps) / (2 * np.pi * observation.array.spacing)
        return og.Estimate(np.degrees(np.arcsin(sines)) + self.options.shift)


def from_snapshots(observation):
    return og.estimate(og.observe(observation.snapshots, observation.num_sources), "esprit", fit="ls")
"""
BUILT_IN = {"name": "esprit", "fit": "ls"}


@pytest.fixture
def package(here, monkeypatch):
    """Install the plug-in. Returns a function that sets its version."""
    info = here / "site/shipped.dist-info"
    info.mkdir(parents=True)
    (here / "site/shipped_method.py").write_text(PLUGIN)
    points = "ls-esprit = shipped_method : LeastSquaresEsprit [extra]\nplain = shipped_method:from_snapshots\n"
    (info / "entry_points.txt").write_text(f"[offgrid.methods]\n{points}")
    monkeypatch.syspath_prepend(here / "site")

    def set_version(version):
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: shipped\nVersion: {version}\n")

    set_version("1.0")
    yield set_version
    sys.modules.pop("shipped_method", None)


def test_it_runs_on_workers_beside_the_bound_and_is_drawn(offgrid, package):
    config = write_config(methods=["ls-esprit", BUILT_IN], trials=20, sweep={"snr_db": [0, 10]})
    offgrid("run", config, "--out", "run", "--jobs", 2)
    run = og.load_run("run")
    ours, theirs = (run.estimates.query(f"method == '{label}'")["estimate_deg"] for label in ("ls-esprit", "esprit"))
    assert ours.tolist() == pytest.approx(theirs.tolist(), abs=1e-8)
    assert run.summary["crlb_deg"].notna().all()
    assert "rmse.png" in {path.name for path in og.plot(run, ["png"], metrics=["rmse"])}
    assert "LS-ESPRIT" in Path("run/summary.tex").read_text()
    assert "Estimate:" in offgrid("replay", "run", "--method", "ls-esprit").stdout


@pytest.mark.parametrize(
    "entry", ["ls-esprit", {"name": "ls-esprit", "function": "site/shipped_method.py:LeastSquaresEsprit"}]
)
def test_its_options_are_checked_swept_and_listed(offgrid, package, inline, entry):
    config = write_config(methods=[entry, "music"], snr_db=60, sweep={"methods.Shift": [0, 2]})
    offgrid("run", config, "--out", "run")
    assert og.load_run("run").summary.query("method == 'ls-esprit'")["bias_deg"].tolist() == pytest.approx(
        [0, 2], abs=0.01
    )
    assert "\n0 solves" in offgrid("run", "run/config.yaml", "--out", "run", "--resume").stdout
    for option, message in (({"shfit": 1}, "Did you mean `shift`"), ({"shift": 11}, "at most 10")):
        assert message in offgrid("check", write_config(methods=[{"name": "ls-esprit"} | option]), status=2).stderr
    listing = offgrid("methods", "ls-esprit", "plain").stdout
    assert all(text in listing for text in ("ESPRIT in six lines.", "Added to every angle.", "shipped 1.0"))


def test_it_gets_the_common_steps_and_is_refused_by_its_capabilities(package):
    coherent = og.simulate(PAPER | {"sources": {"doas": DOAS, "correlation": 1}}, snr_db=40).observation
    found = og.estimate(coherent, "ls-esprit", smooth=6, count="mdl")
    assert found.doas_deg == pytest.approx(DOAS, abs=0.1) and found.counted == 2
    band = og.simulate(PAPER | {"wideband": {"band": [3000, 3500]}}, snr_db=20).observation
    assert og.estimate(band, "ls-esprit").doas_deg == pytest.approx(DOAS, abs=0.2)
    with pytest.raises(og.InputError, match="needs a uniform line"):
        og.estimate(og.simulate(PAPER | {"array": {"type": "mra", "M": 5}}).observation, "ls-esprit")


@pytest.mark.parametrize("method", ["ls-esprit", "plain", "site/shipped_method.py:LeastSquaresEsprit"])
def test_it_estimates_from_a_file(offgrid, package, method):
    observation = og.simulate(PAPER, snr_db=10).observation
    np.save("x.npy", observation.snapshots)
    expected = pytest.approx(og.estimate(observation, "esprit", fit="ls").doas_deg, abs=1e-6)
    printed = offgrid("estimate", "x.npy", "--sources", 2, "--method", method, "--json", "--plot", "x.png").stdout
    assert json.loads(printed)["doas_deg"] == expected
    assert og.estimate(observation, method).doas_deg == expected


@pytest.mark.parametrize("name", ["ls-esprit", "plain"])
@pytest.mark.parametrize("config", ["study.yaml", "run/config.yaml"])
def test_its_packages_version_counts_in_resume(offgrid, package, inline, name, config):
    write_config(methods=[name])
    offgrid("run", "study.yaml", "--out", "run")
    before = estimates_of("run")
    package("1.1")
    resume = ("run", config, "--out", "run", "--resume")
    assert "the package shipped: was 1.0, now 1.1" in offgrid(*resume, status=2).stderr
    package("1.0")
    assert "\n0 solves" in offgrid(*resume).stdout and estimates_of("run") == before


def test_a_class_can_stand_where_a_function_does(offgrid, inline):
    Path("plug.py").write_text(PLUGIN)
    method = {"function": "plug.py:LeastSquaresEsprit", "shift": 2}
    offgrid("run", write_config(methods=[method], snr_db=60), "--out", "run")
    assert og.load_run("run").summary["bias_deg"].item() == pytest.approx(2, abs=0.01)
    assert "\n0 solves" in offgrid("run", "run/config.yaml", "--out", "run", "--resume").stdout
    assert "Did you mean `shift`" in offgrid("check", write_config(methods=[method | {"shfit": 1}]), status=2).stderr


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"estimate": og.Method.estimate}, "has no `estimate`"),
        ({"options_type": dict}, "subclass of offgrid_cli.Options"),
        ({"capabilities": {"needs": "lags"}}, "must be an offgrid_cli.Capabilities"),
        ({"capabilities": og.Capabilities(spaces="two angles")}, "Give a tuple"),
        ({"capabilities": og.Capabilities(needs="plane-wave")}, "Did you mean `plane wave`"),
        ({"why_unsupported": lambda self, setting: setting.sources}, "`why_unsupported` failed with AttributeError"),
        ({"__init__": lambda self: None}, r"Mine\(options\) failed"),
    ],
)
def test_a_faulty_class_is_named(members, message):
    kind = type("Mine", (og.Method,), {"estimate": lambda self, observation: [1.0]} | members)
    with pytest.raises(og.InputError, match=message):
        og.estimate(og.simulate(PAPER).observation, kind)


def test_options_that_are_converted_are_converted_once(offgrid, package, inline):
    converting = """
from pathlib import Path
from typing import Annotated
from pydantic import AfterValidator

class Converted(ShiftOptions):
    shift: Annotated[float, AfterValidator(lambda value: 2 * value)] = 0.0
    weights: Path = Path("w.npy")
    penalty: float = Field(1.0, alias="lambda")

LeastSquaresEsprit.options_type = Converted
"""
    Path("site/shipped_method.py").write_text(PLUGIN + converting)
    offgrid("run", write_config(methods=[{"name": "ls-esprit", "shift": 1, "penalty": 3}], snr_db=60), "--out", "run")
    assert og.load_run("run").summary["bias_deg"].item() == pytest.approx(2, abs=0.01)


def test_a_class_that_needs_snapshots_is_refused_without_them():
    members = {"estimate": lambda *_: [1.0], "capabilities": og.Capabilities(data="snapshots")}
    with pytest.raises(og.InputError, match="needs the snapshots"):
        og.estimate(og.simulate(PAPER, sampling="covariance").observation, type("Mine", (og.Method,), members))


def test_a_frequency_that_fails_has_no_vote():
    band = og.simulate(PAPER | {"sources": {"doas": [10]}, "wideband": {"band": [3000, 3500]}}, snr_db=20).observation

    def fails_at_the_top(observation):
        return og.Estimate([55.0], status="failed", message="no luck") if observation.frequency > 3100 else [10.0]

    assert og.estimate(band, fails_at_the_top).doas_deg == pytest.approx([10])
    assert og.estimate(band, fails_at_the_top, band=(3200, 3500)).message == "no luck"


def test_a_wrong_answer_or_an_error_is_a_failed_trial():
    for answer, message in (
        (lambda *_: [1, 2, 3], "3 angles for 2 sources"),
        (lambda *_: 1 / 0, "ZeroDivisionError"),
        (lambda *_: sys.exit(), "SystemExit"),
    ):
        found = og.estimate(og.simulate(PAPER).observation, type("Mine", (og.Method,), {"estimate": answer}))
        assert found.status == "failed" and message in found.message


def test_the_same_code_in_two_folders_reads_each_folders_data(offgrid, inline):
    source = (
        "from pathlib import Path\n\ndef estimate(o):\n    return [float(Path(__file__).with_name('w').read_text())]\n"
    )
    methods = []
    for folder, weight in (("a", "11"), ("b", "22")):
        Path(folder).mkdir()
        Path(folder, "w").write_text(weight)
        methods.append(mine(source, f"{folder}/mine.py", label=folder) | {"function": f"{folder}/mine.py:estimate"})
    offgrid("run", write_config(methods=methods, sources={"doas": [0]}), "--out", "run")
    assert og.load_run("run").summary["rmse_deg"].tolist() == [11, 22]
    assert "\n0 solves" in offgrid("run", "run/config.yaml", "--out", "run", "--resume").stdout
