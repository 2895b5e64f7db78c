"""The real command against doa_py, on two workers against one, and against CVXPY for the paper's study."""

import os
import tempfile
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
from doa_py import algorithm, arrays, signals

from benchmarks.common import (
    DOAS,
    PAPER,
    as_printed,
    duration,
    offgrid,
    paper_problem,
    report,
    side_by_side,
    timed,
    write_config,
)
from offgrid_cli import simulate

CARRIER = 3e8  # doa_py's speed of light, so that a wavelength is one metre
TRIALS = 50_000


def doa_py_trials(trials: int) -> None:
    array, signal = arrays.UniformLinearArray(8, 0.5), signals.ComplexStochasticSignal(CARRIER)
    angles = np.array(DOAS)
    for _ in range(trials):
        algorithm.root_music(array.received_signal(signal, angles, snr=0, nsamples=100), 2, array, CARRIER)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, numbers = Path(scratch), count()

        def run(method: str, trials: int, jobs: int) -> None:
            config = write_config(folder, methods=[method], trials=trials)
            offgrid("run", config, "--jobs", jobs, "--out", folder / str(next(numbers)))

        print(f"A whole trial of `offgrid run`, start-up included, over a doa_py trial ({TRIALS:,} trials, one worker)")
        theirs, *ours = side_by_side(
            timed(lambda: doa_py_trials(10_000), 10_000),
            timed(lambda: run("sparse-ml", TRIALS, 1), TRIALS),
            timed(lambda: run("root-music", TRIALS, 1), TRIALS),
            rounds=3,
        )
        for name, seconds, target in zip(("sparse-ml", "root-music"), ours, (1, 0.5), strict=True):
            report(name, seconds / theirs, at_most=target, note=f"{duration(seconds)} against {duration(theirs)}")

        print("Throughput of two workers over one (400,000 trials of sparse-ml)")
        one, two = (timed(lambda jobs=jobs: run("sparse-ml", 400_000, jobs))() for jobs in (1, 2))
        report("two workers", one / two, at_least=1.8, note=f"{duration(two)} against {duration(one)}")

        print("All the figures, over CVXPY as printed on a quarter of figure 3's trials")
        problems = [paper_problem(simulate(PAPER, snr_db=snr).observation) for snr in range(-14, 11, 2)]
        budget = 325 * timed(lambda: [as_printed(G, y, 0.25, eta) for G, y, eta in problems], len(problems))()
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "kernels")):
            for name in ("compiling every kernel first", "with the kernels cached"):
                seconds = timed(lambda: offgrid("figures", "--out", folder))()
                report(name, seconds / budget, at_most=1, note=f"{duration(seconds)} against {duration(budget)}")
