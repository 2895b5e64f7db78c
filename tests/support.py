"""Helpers that several test files use."""

import json
import subprocess
import sys
import time
from concurrent.futures import Future
from pathlib import Path

import numpy as np
import psutil
import yaml

from offgrid_cli import Array, Grid, Observation
from offgrid_cli.methods.registry import METHODS
from offgrid_cli.runner.heartbeat import Heartbeat
from offgrid_cli.runner.tasks import WorkerContext
from offgrid_cli.runner.worker import Worker

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
DOAS = [13.222, 28.6022]
PAPER = {"array": {"M": 8}, "sources": {"doas": DOAS}, "snapshots": 100}
ULA = Array.ula(8)
BAND_ONLY = ("cssm", "waves", "tops")
FROM_COVARIANCES = [name for name in METHODS if name != "direct-path"]  # that one needs the frames in time
NARROWBAND = [name for name in FROM_COVARIANCES if name not in BAND_ONLY]
PROBLEMS = json.loads((DATA / "problems.json").read_text())


class InlineWorkers:
    """A pool of one worker that does its work at once, in this process."""

    def __init__(self, num_workers):
        self.notices, self._context = set(), WorkerContext(Heartbeat())

    def capacity(self):
        return 1

    def submit(self, batch):
        future = Future()
        future.set_result(Worker.supervise(self, batch))
        return future

    def run(self, work):
        return work.run(self._context)

    def close(self):
        pass


def stored_observation(problem):
    covariance = np.array(problem["covariance_real"]) + 1j * np.array(problem["covariance_imag"])
    return Observation(covariance, 100, 2, ULA, Grid.over(ULA))


def exact_observation(array, doas, noise=0.1, snapshots=1000, sources=None, **grid):
    steering = array.steering(doas)
    sources = np.eye(len(doas)) if sources is None else sources
    covariance = steering @ sources @ steering.conj().T + noise * np.eye(array.size)
    return Observation(covariance, snapshots, len(doas), array, Grid.over(array, **grid))


def write_config(name="study.yaml", **changes):
    config = PAPER | {"trials": 6, "methods": ["music"]} | changes
    config = {key: value for key, value in config.items() if value is not None}
    Path(name).write_text(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), "utf-8")
    return name


def mine(source, path="mine.py", **options):
    Path(path).write_text(source)
    return {"name": "mine", "function": f"{Path(path).name}:estimate", **options}


def estimates_of(folder):
    return (Path(folder) / "estimates.csv").read_bytes()


def start(*words, **options):
    """The command as a process of its own, in its own process group."""
    command = [sys.executable, "-m", "offgrid_cli", *map(str, words)]
    return psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    )


def finish(processes, *words, status=0, **options):
    """What the command, as a process of its own, writes to standard error."""
    processes.append(process := start(*words, **options))
    errors = process.communicate(timeout=90)[1]
    assert (process.returncode, "Traceback" in errors) == (status, False), errors
    return errors


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
