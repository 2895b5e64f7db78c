"""Real processes, real signals."""

import os
import re
import resource
import shlex
import signal
import socket
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from offgrid_cli import load_run, simulate
from offgrid_cli.folder.files import create_numbered_folder
from offgrid_cli.runner.backends.dask_cluster import DaskWorkers
from offgrid_cli.runner.worker import Notice
from tests.support import estimates_of, is_gone, start, wait_until, write_config

# It dawdles only where the test asks, so that the runs to compare with are quick.
ESTIMATOR = """
import os, time
def estimate(o):
    time.sleep(float(os.environ.get("DAWDLE", 0)))
    return [13, 28] + o.snapshots[:2, 0].real
"""
SLOW = os.environ | {"DAWDLE": "0.02"}
MINE = {"name": "mine", "function": "mine.py:estimate"}


@pytest.fixture
def study(here):
    Path("mine.py").write_text(ESTIMATOR)
    return write_config(trials=400, sweep={"snr_db": [0, 5]}, methods=[MINE, "music"])


def under_way(processes, *words, env=SLOW):
    processes.append(process := start("run", *words, "--out", "run", env=env))
    wait_until(lambda: len(list(Path("run/chunks").glob("*.npz"))) >= 6 or process.poll() is not None)
    assert process.poll() is None, process.communicate()
    return process


def uninterrupted(offgrid, study):
    offgrid("run", study, "--out", "whole")
    return estimates_of("whole")


@pytest.mark.parametrize(
    ("number", "send"), [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill), (signal.SIGKILL, os.kill)]
)
def test_a_stopped_run_leaves_no_workers_and_resumes_to_the_same_bytes(offgrid, inline, study, processes, number, send):
    process = under_way(processes, study, "--jobs", 2)
    assert "another run is writing" in offgrid("run", study, "--out", "run", "--resume", status=2).stderr
    workers = process.children(recursive=True)
    send(process.pid, number)
    _, errors = process.communicate(timeout=60)
    wait_until(lambda: all(map(is_gone, workers)), 60)
    assert len(workers) >= 2
    words = ["run", study, "--out", "run", "--resume"]
    if number != signal.SIGKILL:
        assert (process.returncode, "Traceback" in errors) == (130, False)
        words = shlex.split(errors.splitlines()[-1])[1:]
    assert "unfinished" in offgrid("plot", "run", "--metric", "rmse", "--format", "svg").stderr
    assert all(
        "Unfinished run" in Path("run", name).read_text() for name in ("figures/rmse.svg", "report.html", "summary.tex")
    )
    done = load_run("run").summary["trials"].sum()
    assert f"\n{1600 - done:,} solves" in offgrid(*words).stdout
    assert 0 < done < 1600
    assert estimates_of("run") == uninterrupted(offgrid, study)


@pytest.mark.parametrize("limit", [100, 7000, 60_000], ids=["at the manifest", "at a chunk", "at the tables"])
def test_a_full_disk_loses_nothing(offgrid, inline, study, limit):
    process = start(
        "run",
        study,
        "--out",
        "run",
        "-j",
        1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    _, errors = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in errors, "--resume" in errors) == (1, False, True), errors
    offgrid("run", study, "--out", "run", "--resume")
    assert estimates_of("run") == uninterrupted(offgrid, study)


def test_a_killed_worker_is_replaced(offgrid, inline, study, processes):
    process = under_way(processes, study, "--jobs", 2, env=os.environ | {"DAWDLE": "0.005"})
    next(child for child in process.children() if "popen_loky" in " ".join(child.cmdline())).kill()
    _, errors = process.communicate(timeout=120)
    assert (process.returncode, "a worker died" in errors) == (0, True)
    assert estimates_of("run") == uninterrupted(offgrid, study)


def test_a_trial_that_always_kills_its_worker_becomes_a_failure(offgrid):
    config = write_config(trials=4, methods=[MINE, "music"])
    doomed = simulate(config, 2).observation.seed
    Path("mine.py").write_text(
        f"import os\ndef estimate(o):\n    if o.seed == {doomed}: os.kill(os.getpid(), 9)\n    return [13, 28]"
    )
    assert "killed its worker" in offgrid("run", config, "--out", "run", "--jobs", 1).stderr
    assert load_run("run").solves.query("status != 'ok'")[["trial", "method"]].to_numpy().tolist() == [[2, "mine"]]


def test_resuming_with_more_computes_only_what_is_new(offgrid, inline, study):
    offgrid("run", study, "--out", "run", "--set", "trials=300", "--set", "snr_db=5", "--set", "methods=[music]")
    assert "\n1,300 solves" in offgrid("run", study, "--out", "run", "--resume").stdout
    assert "\n0 solves" in offgrid("run", "run/config.yaml", "--out", "run", "--resume").stdout
    assert estimates_of("run") == uninterrupted(offgrid, study)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ("snapshots=50", "snapshots: was 100, now 50"),
        ("seed=2", "seed: was 1, now 2"),
        ("grid.N=180", "grid.N: was 360, now 180"),
        ("methods.music.refine=true", "methods.music.refine: was false, now true"),
        ("sweep.snr_db=[0, 10]", "snr_db: was 0, 5, now 0, 10"),
        ("methods=[music]", "`mine` is no longer listed"),
        ("trials=2", "trials: was 3, now 2"),
        (None, "the code of `mine` has changed"),
    ],
)
def test_a_changed_study_is_not_mixed_in(offgrid, inline, study, change, difference):
    offgrid("run", study, "--out", "run", "--set", "trials=3")
    before = {path: path.read_bytes() for path in Path("run").rglob("*.*") if path.is_file()}
    if not change:
        Path("mine.py").write_text(ESTIMATOR.replace("13", "14"))
    assert difference in offgrid("run", study, "--out", "run", "--resume", "--set", change or "seed=1", status=2).stderr
    assert before == {path: path.read_bytes() for path in Path("run").rglob("*.*") if path.is_file()}


def test_torn_chunks_are_noticed_and_redone(offgrid, inline, study):
    offgrid("run", study, "--out", "run")
    before = estimates_of("run")
    with zipfile.ZipFile(pack := Path("run/chunks/pack-1.zip")) as archive:  # loose again, as while a run goes on
        archive.extractall("run/chunks")
    pack.unlink()
    cut, flipped, emptied, *_ = Path("run/chunks").iterdir()
    cut.write_bytes(cut.read_bytes()[:-50])
    flipped.write_bytes(bytes(byte ^ (place == 9000) for place, byte in enumerate(flipped.read_bytes())))
    emptied.write_bytes(b"")
    assert "3 stored chunk(s) were torn" in offgrid("run", study, "--out", "run", "--resume").stderr
    assert estimates_of("run") == before


def test_runs_started_together_get_different_folders(here):
    runs = [start("run", write_config(f"{seed}.yaml", seed=seed), "-j", 1) for seed in (1, 2)]
    assert {run.communicate(timeout=120)[0].split()[-1] for run in runs} == {"results/run1", "results/run2"}
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(create_numbered_folder, [Path("many")] * 100))) == 100


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_dask_with_a_worker_killed_gives_the_same_bytes(offgrid, inline, study, processes, tmp_path_factory):
    from distributed import Client

    port, elsewhere = free_port(), tmp_path_factory.mktemp("workers")
    address = f"tcp://127.0.0.1:{port}"

    def launch(role, *words):
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{role}",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            *words,
        ]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(
            psutil.Popen(command, cwd=elsewhere, env=os.environ | {"DAWDLE": "0.004"}, start_new_session=True, **quiet)
        )
        return processes[-1]

    launch("scheduler", "--port", str(port), "--dashboard-address", "127.0.0.1:0")
    workers = [launch("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
    with Client(address, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    expected = uninterrupted(offgrid, study)
    process = under_way(processes, study, "--backend", "dask", "--scheduler", address)
    Path("mine.py").unlink()  # the workers must not need the client's disk
    workers[0].kill()
    _, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    assert estimates_of("run") == expected


def test_dask_starts_a_local_cluster_by_default(offgrid, inline, study):
    process = start("run", study, "--backend", "dask", "--jobs", 1, "--out", "run")
    errors = process.communicate(timeout=120)[1]
    progress = r"run: [\d,]+ of [\d,]+ solves.*\n"  # which a busy machine has time for
    assert re.sub(progress, "", errors) == ""
    assert estimates_of("run") == uninterrupted(offgrid, study)


def test_work_that_is_lost_with_its_dask_worker_is_sent_again(here):
    import dask

    marker = here / "died once"

    def die_once():
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return "done"

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), closing(DaskWorkers(1, None)) as workers:
        assert workers.submit(die_once).result(timeout=120) == "done"
        assert workers.notices == {Notice.DIED}


def test_an_unreachable_scheduler_is_a_clear_error(offgrid, study, monkeypatch):
    monkeypatch.setattr("offgrid_cli.runner.backends.dask_cluster.CONNECT_SECONDS", 0.5)
    address = f"tcp://127.0.0.1:{free_port()}"
    assert (
        f"no Dask scheduler answers at {address}"
        in offgrid("run", study, "--backend", "dask", "--scheduler", address, status=2).stderr
    )
    assert not Path("results").exists()
