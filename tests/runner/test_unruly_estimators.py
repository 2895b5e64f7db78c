"""Estimators that write to what they are given, hang, crash, or start processes of their own."""

import os
import signal
from pathlib import Path

import psutil
import pytest

from offgrid_cli import load_run, simulate
from tests.support import estimates_of, finish, is_gone, mine, start, wait_until, write_config

VANDAL = """
import warnings
import numpy as np
import offgrid_cli

def estimate(o, seen):
    assert seen == [1]
    seen.append(2)
    o.array.distances, o.grid.angles
    for owner in (o, o.array, o.grid):
        for value in vars(owner).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = True
                value *= 0.75
    o.array.size = 8
    o.array.steering = lambda angles: np.ones((8, len(angles)))
    offgrid_cli.estimate(o, "music")
    np.seterr(all="raise")
    warnings.simplefilter("error")
    return [13, 28]
"""
HOLDS_THE_LOCK = "import ctypes; ctypes.PyDLL(None).sleep(600)"


@pytest.mark.filterwarnings("default")
def test_nothing_that_an_estimator_can_reach_is_shared(offgrid, inline):
    beside, study = ["music", "spice"], {"sources": {"doas": [13, 28], "jitter": 1}, "grid": {"N": 123}}
    offgrid("run", write_config(methods=[mine(VANDAL, seen=[1]), *beside], **study), "--out", "both")
    offgrid("run", write_config(methods=beside, **study), "--out", "alone")
    assert not load_run("both").summary["failures"].any()
    assert set(estimates_of("alone").splitlines()) < set(estimates_of("both").splitlines())


def misbehaves_in(trial, statement):
    doomed = simulate(write_config(), trial).observation.seed
    return mine(f"import os\ndef estimate(o):\n    if o.seed == {doomed}:\n        {statement}\n    return [13, 28]")


@pytest.mark.parametrize(("backend", "statement"), [("loky", "while True: pass"), ("dask", HOLDS_THE_LOCK)])
def test_a_solve_that_hangs_is_a_failure_with_its_message(here, processes, backend, statement):
    config = write_config(timeout=1, methods=[misbehaves_in(3, statement), "music"])
    errors = finish(processes, "run", config, "--out", "run", "-j", 1, "--backend", backend)
    assert "mine failed 1 time(s): no answer within the timeout of 1 s" in errors and "died" not in errors
    assert load_run("run").solves.query("status != 'ok'")[["trial", "method"]].to_numpy().tolist() == [[3, "mine"]]


def test_a_built_in_method_is_held_to_the_timeout_too(here, processes):
    config = write_config(trials=1, timeout=0.5, methods=[{"name": "cadmm", "max_iter": 10**9, "tol": 0}, "music"])
    finish(processes, "run", config, "--out", "run", "-j", 1)
    assert load_run("run").summary["failures"].tolist() == [1, 0]


def test_more_time_does_the_late_solves_again(offgrid, inline):
    config = write_config(timeout=0.2, methods=[misbehaves_in(3, "import time; time.sleep(0.3)")])
    offgrid("run", config, "--out", "run")
    late = load_run("run").summary["failures"].item()
    assert late and "\n0 solves" in offgrid("run", config, "--out", "run", "--resume").stdout
    assert f"\n{late} solves" in offgrid("run", config, "--out", "run", "--resume", "--set", "timeout=60").stdout
    assert load_run("run").summary["failures"].item() == 0


def test_an_estimator_cannot_kill_a_local_dask_cluster(here, processes):
    config = write_config(trials=2, methods=[mine("import os\ndef estimate(o): os._exit(3)"), "music"])
    impatient = os.environ | {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "10ms"}
    errors = finish(processes, "run", config, "--out", "run", "-j", 1, "--backend", "dask", env=impatient)
    assert "killed its worker" in errors
    assert load_run("run").summary["failures"].tolist() == [2, 0]


POOLS = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from helper import double

def add(x):
    return x + 1

def estimate(o):
    with multiprocessing.Pool(1) as pool:
        first = pool.map(add, [12])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return first + [pool.submit(double, pool.submit(add, 13).result()).result()]
"""


@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_an_estimator_may_use_a_pool_of_processes(here, processes, backend):
    Path("helper.py").write_text("def double(x):\n    return 2 * x\n")
    finish(
        processes, "run", write_config(trials=1, methods=[mine(POOLS)]), "--out", "run", "-j", 1, "--backend", backend
    )
    assert load_run("run").estimates["estimate_deg"].tolist() == [13, 28]


def test_a_worker_stuck_in_c_code_ends_with_its_parent(here, processes):
    method = mine(
        f"import os\ndef estimate(o):\n    os.fork()\n    open(f'{{os.getpid()}}.pid', 'w')\n    {HOLDS_THE_LOCK}"
    )
    processes.append(process := start("run", write_config(methods=[method]), "-j", 1))
    wait_until(lambda: len(list(here.glob("*.pid"))) == 2)
    stuck = [psutil.Process(int(path.stem)) for path in here.glob("*.pid")]
    process.send_signal(signal.SIGKILL)
    wait_until(lambda: all(map(is_gone, stuck)), 20)


def test_processor_time_leaves_out_the_waiting(offgrid, inline):
    sleeper = mine("import time\ndef estimate(o):\n    time.sleep(0.05)\n    return [13, 28]")
    offgrid("run", write_config(methods=[sleeper]), "--out", "run")
    run = load_run("run")
    assert run.summary["cpu_seconds"].item() == pytest.approx(run.solves["cpu_seconds"].mean(), rel=1e-3)
    assert 0 < run.summary["cpu_seconds"].item() < run.summary["seconds"].item() / 2
