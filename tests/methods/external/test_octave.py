import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest

from offgrid_cli import estimate, load_run, observe, simulate
from tests.support import PAPER, estimates_of, is_gone, start, wait_until, write_config

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed")


def octave(body, head="doas = mine(observation, options)", **options):
    Path("mine.m").write_text(f"function {head}\n{body}\nend\n")
    return {"function": "mine.m", **options}


def test_without_octave_the_message_says_how_to_install_it(offgrid, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "apt-get install octave" in offgrid("check", write_config(methods=[octave("")]), status=2).stderr


@needs_octave
def test_the_bundled_esprit_matches_the_built_in_one(offgrid, inline):
    offgrid("init", "my_esprit")
    methods = [{"function": "my_esprit.m"}, {"name": "esprit", "fit": "ls"}]
    offgrid("run", write_config(trials=70, sweep={"snr_db": [0, 20]}, methods=methods), "--out", "run")
    theirs, ours = (rows["estimate_deg"].to_numpy() for _, rows in load_run("run").estimates.groupby("method"))
    assert np.abs(theirs - ours).max() < 1e-8
    Path("my_esprit.m").unlink()
    offgrid("run", "run/config.yaml", "--out", "again")
    assert estimates_of("again") == estimates_of("run")


@needs_octave
def test_estimate_gives_it_each_new_observation(here):
    octave("doas = real(observation.covariance(1, 1));")
    for power in (3, 7):
        observation = observe(covariance=power * np.eye(4), num_snapshots=9, num_sources=1)
        assert estimate(observation, "mine.m").doas_deg == [power]


@needs_octave
def test_it_gets_the_data_and_its_options_in_full(offgrid, inline):
    X, text = simulate(PAPER).observation.snapshots, "it's 音"
    body = f"""
    assert(observation.snapshots(3, 17) == complex({float(X[2, 16].real)!r}, {float(X[2, 16].imag)!r}));
    assert(observation.covariance, observation.snapshots * observation.snapshots' / observation.num_snapshots, 1e-12);
    assert(observation.positions, (0:7)' / 2); assert(observation.grid_deg, -90:0.5:89.5);
    assert(options.text, "{text}"); assert(options.matrix, [1, 2; 3, 0.1]); assert(options.more.flag, true);
    assert(options.names, {{'a', 'b'}}); doas = [options.order, observation.num_sources];
    """
    options = {"text": text, "matrix": [[1, 2], [3, 0.1]], "more": {"flag": True}, "names": ["a", "b"], "order": 1}
    offgrid("run", write_config(trials=1, methods=[octave(body, **options)]), "--out", "run")
    assert load_run("run").estimates["estimate_deg"].tolist() == [1, 2], load_run("run").failures["message"][0]


@needs_octave
def test_two_angles_and_all_the_bins(offgrid, inline):
    body = "doas = numel(o.bins); elevations = o.bins(1).frequency / 100 + columns(o.positions);"
    method = octave(body, "[doas, elevations] = mine(o)", all_bins=True, band=[1000, 1130])
    study = {"array": {"type": "ura", "shape": [2, 2]}, "sources": {"doas": [5], "elevations": [15]}, "trials": 1}
    offgrid("run", write_config(**study, wideband={"band": [900, 1200]}, methods=[method]), "--out", "run")
    assert load_run("run").estimates[["estimate_deg", "estimate_elevation_deg"]].values.tolist() == [[3, 13]]


@needs_octave
def test_its_random_numbers_repeat_and_a_changed_helper_stops_a_resume(offgrid, inline):
    Path("helper.m").write_text("function x = helper()\n x = rand() + randn();\nend\n")
    config = write_config(methods=[octave("doas = [helper(), randi(50)];")])
    offgrid("run", config, "--out", "whole")
    offgrid("run", config, "--out", "run", "--set", "trials=2")
    offgrid("run", config, "--out", "run", "--resume")
    assert estimates_of("run") == estimates_of("whole") and load_run("run").estimates["estimate_deg"].nunique() > 6
    Path("helper.m").write_text("function x = helper()\n x = 1;\nend\n")
    assert "the code of `mine` has changed" in offgrid("run", config, "--out", "run", "--resume", status=2).stderr


@needs_octave
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("x = [1, 2];\ndoas = x(3);", "out of bound; value 3 out of bound 2 (mine.m, line 3)"),
        ("doas = [1i, 2];", "complex numbers"),
        ("doas = 'text';", "returned a char"),
        ("doas = [1, 2, 3];", "3 angles for 2"),
        ("doas = eye(2);", "shape (2, 2)"),
        ("doas = [];", "found no source"),
        ("doas = [NaN, 1];", "NaN"),
        ("exit(3);", "ended Octave"),
        ("keyboard;", "keyboard waits for a person"),
        ("pause;", "pause waits for a key"),
        ("kbhit();", "kbhit waits for a key"),
    ],
)
def test_a_bad_trial_fails_alone(offgrid, inline, body, message):
    first = float(simulate(PAPER, 1).observation.covariance[0, 0].real)
    method = octave(f"doas = [1, 2]; if real(observation.covariance(1)) ~= {first!r}, return; end; {body}")
    offgrid("run", write_config(trials=3, methods=[method]), "--out", "run")
    solves = load_run("run").solves
    assert solves["found"].tolist() == [2, 0, 2] and message.split("; ")[-1][-16:] in solves["message"][1]


@needs_octave
def test_tidying_up_and_short_pauses_do_no_harm(offgrid, inline):
    body = "fclose('all'); close all; clc; pause(0.001); pause('off'); pause; cd('..'); doas = [1, 2];"
    offgrid("run", write_config(trials=3, methods=[octave(body)]), "--out", "run")
    assert load_run("run").solves["found"].tolist() == [2, 2, 2]


@needs_octave
@pytest.mark.parametrize("error", ["Octave:out-of-memory", "Octave:bad-alloc"])
def test_a_lack_of_memory_is_not_scored(offgrid, inline, error):
    config = write_config(methods=[octave(f"error('{error}', 'out of memory');")])
    assert "ran out of memory" in offgrid("run", config, status=1).stderr


@needs_octave
@pytest.mark.parametrize("study", [{}, {"wideband": {"band": [1000, 1100]}}])
def test_options_called_bins_and_band_arrive(offgrid, inline, study):
    method = octave("doas = [opt.bins, opt.band];", "doas = mine(o, opt)", bins=20, band=30)
    offgrid("run", write_config(trials=1, methods=[method], **study), "--out", "run")
    assert load_run("run").estimates["estimate_deg"].tolist() == pytest.approx([20, 30], abs=1e-3)


@needs_octave
def test_there_are_bins_even_if_there_is_one(offgrid, inline):
    method = octave("doas = numel(observation.bins);", all_bins=True)
    study = {"sources": {"doas": [0]}, "wideband": {"band": [900, 1200]}, "sweep": {"methods.mine.bins": [1, 4]}}
    offgrid("run", write_config(trials=1, methods=[method], **study), "--out", "run")
    assert load_run("run").estimates["estimate_deg"].tolist() == [1, 4]


@needs_octave
def test_a_syntax_error_is_found_before_the_run(offgrid):
    assert "parse error" in offgrid("check", write_config(methods=[octave("doas = [1, 2;;) ;")]), status=2).stderr


@needs_octave
def test_a_hang_is_timed_out_and_printing_is_no_result(here, processes):
    first = float(simulate(PAPER, 1).observation.covariance[0, 0].real)
    method = octave(f"disp('chatter'); doas = [1, 2]; while real(observation.covariance(1)) == {first!r}, end")
    processes.append(
        run := start("run", write_config(trials=3, timeout=1.5, methods=[method]), "-j", 1, "--out", "run")
    )
    seen = set()

    def has_ended():
        seen.update(run.children(recursive=True) if not is_gone(run) else ())
        return run.poll() is not None

    wait_until(has_ended)
    out, errors = run.communicate()
    assert "chatter" in errors and "chatter" not in out
    assert load_run("run").solves["message"].str.contains("timeout").tolist() == [False, True, False]
    wait_until(lambda: all(map(is_gone, seen)), 10)
    assert len(seen) > 2 and not psutil.pid_exists(run.pid)


@needs_octave
def test_the_helpers_of_the_bridge_hide_no_function_of_the_user(offgrid, inline):
    names = ["pack", "unpack", "place", "start_up"]
    for name in names:
        Path(f"{name}.m").write_text(f"function doas = {name}(observation)\n doas = [1, 2];\nend\n")
    offgrid("run", write_config(trials=1, methods=[{"function": f"{name}.m"} for name in names]), "--out", "run")
    assert load_run("run").estimates["estimate_deg"].tolist() == [1, 2] * len(names)
