"""The user's own simulator, in Python and in Octave."""

import shutil
from pathlib import Path

import pytest

import offgrid_cli as og
from tests.support import PAPER, estimates_of, write_config

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed")

SCENARIOS = {
    "paper": {},
    "band": {"wideband": {"band": [3800, 4000]}},
    "two angles": {"array": {"type": "ura", "shape": [3, 3]}, "sources": {"doas": [20, 130], "elevations": [30, 50]}},
    "busy": {
        "sources": {"K_range": [1, 3], "range": [-50, 50], "powers_db_range": [-3, 0], "correlation": 0.3},
        "impairments": {"gain_std": 0.05},
        "noise": {"distribution": "student-t", "dof": 4},
        "quantizer": {"bits": 3},
    },
}


def simulator(body, **options):
    arguments = "".join(f", {name}" for name in options)
    Path("sim.py").write_text(
        f"import numpy as np, offgrid_cli as og\ndef simulate(scene, rng{arguments}):\n    {body}\n"
    )
    return {"function": "sim.py:simulate", **options}


def in_octave(body, **options):
    Path("sim.m").write_text(f"function result = sim(scene, options)\n  {body}\nend\n")
    return {"function": "sim.m", **options}


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("kind", ["snapshots", "sum", pytest.param("octave", marks=needs_octave)])
def test_passing_the_data_through_gives_the_same_bytes(offgrid, inline, scenario, kind):
    changes = SCENARIOS[scenario] | {"methods": [{"name": "music", "refine": True}]}
    bodies = {"snapshots": "return scene.snapshots", "sum": "return scene.signal + scene.noise"}
    passing = in_octave("result = scene;") if kind == "octave" else simulator(bodies[kind])
    offgrid("run", write_config(**changes), "--out", "plain")
    offgrid("run", write_config(**changes, simulator=passing), "--out", "own")
    assert estimates_of("own") == estimates_of("plain")


def test_options_are_swept_and_the_bytes_do_not_depend_on_the_workers(offgrid):
    body = "return scene.snapshots + channels * rng.spawn(1)[0].standard_normal(scene.snapshots.shape)"
    simulator(body, channels=0)
    config = write_config(simulator="sim.py:simulate", sweep={"simulator.channels": [0, 3]}, trials=30)
    offgrid("run", config, "--out", "one", "--jobs", 1)
    offgrid("run", config, "--out", "two", "--jobs", 2)
    offgrid("run", config, "--out", "dask", "--jobs", 2, "--backend", "dask")
    assert estimates_of("one") == estimates_of("two") == estimates_of("dask")
    quiet, loud = og.load_run("one").summary["rmse_deg"]
    assert loud > 2 * quiet


def test_the_run_keeps_a_copy_and_refuses_to_mix_two_versions(offgrid, inline):
    config = write_config(simulator=simulator("return scene.signal + channels * scene.noise", channels=2))
    offgrid("run", config, "--out", "run")
    refusal = offgrid("run", config, "--out", "run", "--resume", "--set", "simulator.channels=3", status=2)
    assert "simulator.channels: was 2, now 3" in refusal.stderr
    simulator("return scene.signal + 2 * channels * scene.noise", channels=2)
    assert "simulator `simulate` has changed" in offgrid("run", config, "--out", "run", "--resume", status=2).stderr
    Path("sim.py").unlink()
    offgrid("run", "run/config.yaml", "--out", "again")
    assert estimates_of("again") == estimates_of("run")
    offgrid("run", "run/config.yaml", "--out", "run", "--resume", "--set", "trials=8")
    assert "Truth" in offgrid("replay", "run", "--method", "music").stdout


def test_named_cases_may_have_simulators_of_their_own(offgrid, inline):
    cases = {"own": {"simulator.function": "sim.py:simulate", "simulator.k": 0.1, "quantizer.bits": 8}, "plain": {}}
    simulator("return scene.signal + k * scene.noise", k=0.1)
    offgrid("run", write_config(sweep={"case": cases}, methods=["root-music"]), "--out", "run")
    summary = og.load_run("run").summary
    assert summary["crlb_deg"].isna().tolist() == [True, False]
    Path("sim.py").unlink()
    offgrid("run", "run/config.yaml", "--out", "again")
    assert estimates_of("again") == estimates_of("run")


def test_a_bound_is_drawn_only_on_request(here):
    config = PAPER | {"simulator": simulator("return scene.snapshots")}
    assert og.bound(config) == {}
    assert og.bound(config, bounds="nominal") == {k: v for k, v in og.bound(PAPER).items() if k != "matched"}


def test_it_may_change_the_truth_the_count_and_the_array(here, inline):
    body = """count = 1 + scene.trial % 3
    array = og.Array(scene.array.positions if scene.trial % 2 == 0 else np.sort(rng.uniform(0, 5, 10)))
    doas = [-40.2, 3.3, 35.1][:count]
    X = array.steering(doas) @ rng.standard_normal((count, 60)).view(complex)
    return og.Trial(og.observe(X + 0.01 * rng.standard_normal(X.shape), count, array), doas)"""
    run = og.run(PAPER | {"simulator": simulator(body), "trials": 6, "methods": ["sparse-ml", "esprit"]}, "run")
    assert run.estimates.query("method == 'sparse-ml'").groupby("trial").size().tolist() == [1, 2, 3, 1, 2, 3]
    assert (run.summary["rmse_deg"] < 0.02).all()
    assert run.summary["failures"].tolist() == [0, 3]
    assert "does not apply to this trial: it needs a uniform line" in run.failures["message"][0]
    with pytest.raises(og.InputError, match="another array or number of snapshots"):
        og.export(PAPER | {"simulator": simulator(body), "trials": 6}, "trials.npz")


def test_a_source_that_is_not_scored_is_no_false_source(here, inline):
    body = "return og.Trial(og.observe(scene.snapshots, 2, scene.array), scene.doas_deg[1:])"
    methods = ["root-music", {"name": "esprit", "count": "mdl"}]
    run = og.run(PAPER | {"simulator": simulator(body), "trials": 10, "snr_db": 20, "methods": methods}, "run")
    assert run.summary["p_resolved"].tolist() == [1, 1] and run.summary["p_count_correct"][1] == 1
    assert run.scores("ospa", cap_deg=5)["score"].tolist() == pytest.approx(run.scores("mae")["score"].tolist())


def test_no_estimator_reaches_the_truth(here, inline):
    Path("both.py").write_text("""import offgrid_cli as og
seen = []
def simulate(scene, rng):
    seen.append(scene.doas_deg)
    observation = og.observe(scene.snapshots, 2, scene.array, og.Grid.over(scene.array, 2, tuple(scene.doas_deg)))
    observation.truth = scene.array.truth = scene.doas_deg
    observation.seed = 13
    return og.Trial(observation, scene.doas_deg)
def estimate(observation):
    assert not seen and not hasattr(observation, "truth") and not hasattr(observation.array, "truth")
    assert observation.grid.N == 360 and observation.seed != 13
    return [0, 1]
""")
    run = og.run(
        PAPER | {"simulator": "both.py:simulate", "trials": 3, "methods": [{"function": "both.py:estimate"}]}, "r"
    )
    assert run.failures.empty


def test_a_reused_buffer_does_not_change_earlier_trials(offgrid, inline):
    Path("sim.py").write_text(
        "import numpy as np\nbuffer = np.empty((8, 100), complex)\n"
        "def simulate(scene, rng):\n    buffer[:] = scene.snapshots\n    return buffer\n"
    )
    offgrid("run", write_config(methods=["srp-phat"], trials=20), "--out", "plain")
    offgrid("run", write_config(methods=["srp-phat"], trials=20, simulator="sim.py:simulate"), "--out", "own")
    assert estimates_of("own") == estimates_of("plain")


@pytest.mark.parametrize("failing_trial", [0, 4])
def test_an_error_stops_the_run_with_its_traceback(offgrid, failing_trial):
    config = write_config(simulator=simulator(f"return scene.snapshots * (1 / (scene.trial - {failing_trial}))"))
    errors = offgrid("run", config, "--out", "run", "--jobs", 1, status=2).stderr
    assert f"failed in trial {failing_trial}" in errors and "ZeroDivisionError" in errors
    assert 'sim.py", line 3' in errors and "offgrid_cli" not in errors
    assert failing_trial == 0 or og.load_run("run").failures.empty


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("pass", "returned nothing"),
        ("return scene.snapshots.T", "100 × 8, and not 8 × 100. Transpose"),
        ("return scene.snapshots[1:]", "To change the array"),
        ("return scene.snapshots / 0", "a NaN or an infinity"),
        ("return scene.snapshots, scene.doas_deg", "returned a tuple"),
        ("return og.Trial(scene.snapshots, scene.doas_deg)", "a Trial of a ndarray"),
        ("return og.Trial(og.observe(scene.snapshots, 1), scene.doas_deg)", "2 true angles, and an observation of 1"),
        ("return og.Trial(og.observe(scene.snapshots, 1), [np.nan])", "nan°"),
        ("return og.Trial(og.observe(scene.snapshots, 1), [120])", "where no method looks"),
        ("return og.Trial(og.observe(scene.snapshots, 1), [])", "at least one source"),
        ("return og.Trial(og.observe(scene.snapshots, 1, og.Array.uca(8, 1)), [1])", "does not see directions"),
        ("return og.Trial(og.observe(scene.snapshots[1:], 1, scene.array), [1])", "a row for each sensor"),
        ("return scene.snapshots + np.random.default_rng().random()", "from its argument `rng`"),
    ],
)
def test_a_wrong_result_is_named_in_one_line(offgrid, body, message):
    errors = offgrid("check", write_config(simulator=simulator(body)), status=2).stderr
    assert message in errors and errors.count("\n") == 1


def test_a_mistyped_option_is_named(offgrid):
    config = write_config(simulator=simulator("return scene.snapshots", dither=1))
    assert "Did you mean `dither`" in offgrid("check", config, "--set", "simulator.diter=2", status=2).stderr


@needs_octave
def test_octave_may_change_the_array_and_draws_repeatable_numbers(here):
    body = """kept = sort(randperm(8, options.size));
    result = struct('snapshots', scene.signal(kept, :), 'positions', scene.positions(kept));
    result.doas_deg = scene.doas_deg(1);
    result.num_sources = scene.num_sources;"""
    config = PAPER | {"simulator": in_octave(body, size=6)}
    first, other, again = (og.simulate(config, number) for number in (1, 2, 1))
    assert first.observation.array == again.observation.array != other.observation.array
    assert first.doas_deg.tolist() == [13.222]
    assert og.estimate(first.observation).doas_deg == pytest.approx(PAPER["sources"]["doas"], abs=1e-3)


@needs_octave
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("result = scene.snapshots * scene.snapshots;", r"nonconformant.*sim.m, line 2"),
        ("result = 'text';", "returned a char"),
        ("result.snapshot = scene.snapshots;", "has the field `snapshot`"),
        ("result = NaN * scene.snapshots;", "a NaN"),
        ("result = scene.snapshots.';", "Transpose"),
    ],
)
def test_faults_in_octave_are_named(here, body, message):
    with pytest.raises(og.InputError, match=message):
        og.simulate(PAPER | {"simulator": in_octave(body)})


def test_each_bin_of_a_band_needs_its_own_array(here):
    band = PAPER | {"wideband": {"band": [2000, 4000]}}
    body = """bins = [og.observe(X, 2, {}) for X, array in zip(scene.snapshots, scene.arrays)]
    return og.Trial(og.Observation.of_bins(bins), scene.doas_deg)"""
    returned = og.simulate(band | {"simulator": simulator(body.format("array"))}).observation
    assert og.estimate(returned).doas_deg.tolist() == og.estimate(og.simulate(band).observation).doas_deg.tolist()
    with pytest.raises(og.InputError, match="same array at all frequencies"):
        og.simulate(band | {"simulator": simulator(body.format("scene.array"))})


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return scene.snapshots.conj()", "other sign"),
        ("return og.Trial(og.observe(scene.snapshots, 2), np.radians(scene.doas_deg))", "as radians"),
    ],
)
def test_another_convention_is_warned_of(offgrid, body, message):
    assert message in offgrid("check", write_config(simulator=simulator(body))).stderr


def test_every_value_of_an_option_must_repeat(offgrid):
    simulator("return scene.snapshots + size * np.random.default_rng().random()", size=0)
    config = write_config(simulator="sim.py:simulate", sweep={"simulator.size": [0, 1]})
    assert "called again" in offgrid("check", config, status=2).stderr
