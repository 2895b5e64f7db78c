"""Full and read-only homes, file systems without locks, and Windows as far as Linux can stand in for it."""

import errno
import fcntl
import os
import resource
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from offgrid_cli import load_run
from tests.support import estimates_of, finish, mine, start, wait_until, write_config

SMALL = {"trials": 2, "methods": ["root-music"]}


@pytest.fixture
def own_cache(here):
    return os.environ | {"NUMBA_CACHE_DIR": str(here / "cache")}


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.stat().st_size}


def test_a_damaged_cache_is_compiled_again_and_each_processor_has_its_own(processes, own_cache):
    def run(name, **variables):
        errors = finish(processes, "run", write_config(**SMALL), "--out", name, "-j", 1, env=own_cache | variables)
        assert not load_run(name).summary["failures"].any()
        return "Compiling" in errors

    assert run("first")
    entries = files_in("cache")
    for number, (path, content) in enumerate(entries.items()):
        middle = len(content) // 2
        path.write_bytes(content[:middle] + (bytes(64) + content[middle + 64 :]) * (number % 2))
    assert run("damaged")
    assert estimates_of("damaged") == estimates_of("first")
    mended = files_in("cache")
    assert run("other processor", NUMBA_CPU_NAME="generic")
    assert mended.items() < files_in("cache").items()
    assert not run("again")


@pytest.mark.parametrize("home", ["full", "unwritable"])
def test_a_run_does_without_a_cache(here, processes, own_cache, home):
    def quota():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    Path("file").touch()  # nothing can be made below a file, even by root
    homeless = {key: value for key, value in os.environ.items() if "CACHE" not in key} | {"HOME": str(here / "file")}
    homeless["NUMBA_CACHE_LOCATOR_CLASSES"] = "UserProvidedCacheLocator"  # as if the package were read-only too
    options = {"env": own_cache, "preexec_fn": quota} if home == "full" else {"env": homeless}
    finish(processes, "run", write_config(**SMALL), "--out", "run", "-j", 1, **options)
    assert not load_run("run").summary["failures"].any()


@pytest.mark.parametrize("error", ["MemoryError()", f"OSError({errno.EDQUOT}, 'Disk quota exceeded')"])
def test_a_fault_of_the_machine_stops_the_run_and_is_not_scored(offgrid, inline, monkeypatch, error):
    source = f"import os\ndef estimate(o):\n    if 'SHORT' in os.environ: raise {error}\n    return [13, 28]"
    config = write_config(methods=[mine(source)])
    monkeypatch.setenv("SHORT", "1")
    assert "the machine's fault" in offgrid("run", config, "--out", "run", status=1).stderr
    monkeypatch.delenv("SHORT")
    offgrid("run", config, "--out", "run", "--resume")
    assert load_run("run").summary["failures"].item() == 0


def test_a_worker_that_cannot_start_blames_no_method(here, processes):
    source = (
        "import multiprocessing, os\nif multiprocessing.parent_process(): os._exit(1)\ndef estimate(o): return [1, 2]"
    )
    errors = finish(processes, "run", write_config(methods=[mine(source), "music"]), "--out", "run", "-j", 1, status=1)
    assert "outside any estimator" in errors and not len(load_run("run").solves)


def without_flock(code):
    Path("site").mkdir(exist_ok=True)
    Path("site/sitecustomize.py").write_text(
        f"import fcntl, os\ndef flock(*_): raise OSError({code}, os.strerror({code}))\nfcntl.flock = flock\n"
    )
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(Path("site").resolve()), os.environ.get("PYTHONPATH", "")])}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_run_needs_no_flock_and_resumes_after_a_kill(here, processes, code):
    method = mine(
        "import os, time\ndef estimate(o):\n    time.sleep(600 * os.path.exists('hold'))\n    return [13, 28]"
    )
    words, env = (
        ("run", write_config(methods=[method, "music"]), "--out", "run", "-j", 1, "--resume"),
        without_flock(code),
    )
    Path("hold").touch()
    processes.append(first := start(*words, env=env))
    wait_until(lambda: Path("run/config.yaml").exists() or first.poll() is not None)
    os.killpg(first.pid, signal.SIGKILL)
    assert first.wait() == -signal.SIGKILL
    Path("hold").unlink()
    finish(processes, *words, env=env)
    assert load_run("run").finished


def test_without_flock_a_second_run_is_still_refused(offgrid, monkeypatch):
    from offgrid_cli.folder import claim

    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(claim, "LEASE_SECONDS", 1.5)
    with claim.lock_run_folder(Path("run"), resume=False):
        assert "another run is writing" in offgrid("run", write_config(), "--out", "run", status=2).stderr


def test_one_run_never_waits_for_another(here, processes):
    endless = write_config("endless.yaml", methods=[{"name": "cadmm", "max_iter": 10**9, "tol": 0}])
    processes.append(first := start("run", endless, "--out", "endless", "-j", 1))
    wait_until(lambda: any(child.cpu_times().user > 1.5 for child in first.children()))
    finish(processes, "run", write_config(trials=1, methods=["cadmm"]), "--out", "short", "-j", 1)
    assert first.poll() is None


def test_moving_sources_bounds_are_worked_out_once_and_by_the_workers(offgrid, monkeypatch):
    def not_here(*_):
        raise AssertionError("the bounds were worked out in the parent")

    config = write_config(sources={"K": 2, "range": [-50, 50], "min_separation": 9}, sweep={"snr_db": [0, 9]})
    with monkeypatch.context() as patch:
        patch.setattr("offgrid_cli.model.simulation.simulator.scenario_bounds", not_here)
        offgrid("run", config, "--out", "run", "-j", 1)
        before = load_run("run").bounds
        patch.setattr("offgrid_cli.runner.backends.LocalWorkers.submit", not_here)
        offgrid("run", config, "--out", "run", "--resume")
    assert len(before) == 10 and load_run("run").bounds.equals(before)
    for out in ("run", "anew"):
        offgrid("run", config, "--out", out, "--resume", "--set", "trials=9", "-j", 1)
    assert load_run("run").bounds.equals(load_run("anew").bounds) and not load_run("run").bounds.equals(before)


def test_a_recording_on_another_drive_keeps_its_whole_path(offgrid, inline, here, monkeypatch):
    def relpath(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    np.save("x.npy", np.exp(1j * np.arange(800)).reshape(8, 100))
    config = write_config(sources=None, recordings={"files": [{"file": "x.npy", "doas": 0}]}, trials=1)
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", relpath)
        offgrid("run", config, "--out", "run")
    offgrid("run", Path(shutil.move("run", here / "a" / "b")) / "config.yaml", "--out", "again")


def test_commands_are_quoted_for_cmd_on_windows(offgrid, monkeypatch):
    config = write_config("my study.yaml")
    offgrid("check", config)  # imports what it needs while this is still Linux
    monkeypatch.setattr(sys, "platform", "win32")
    advice = offgrid("check", config, "--set", "sweep.snr_db=[0,5]", "--set", 'title=a&"b"').stderr
    assert advice.endswith('offgrid run "my study.yaml" --set "sweep.snr_db=[0,5]" --set "title=a&\\"b\\""\n')


def test_elsewhere_a_worker_waits_for_its_parent_itself(here, processes):
    script = (
        "import sys, time, os; from offgrid_cli.runner import process; sys.platform = 'win32';"
        "parent = int(sys.argv[1]); os.getppid = lambda: parent;"
        "process._exit_with_parent(parent); print(flush=True); time.sleep(600)"
    )
    processes.append(parent := psutil.Popen(["sleep", "600"], start_new_session=True))
    processes.append(
        child := psutil.Popen([sys.executable, "-c", script, str(parent.pid)], stdout=-1, start_new_session=True)
    )
    child.stdout.readline()
    parent.kill()
    parent.wait()
    assert child.wait(20) == 1
