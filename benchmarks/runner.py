"""The real command against doa_py, and on two workers against one."""

import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import numpy as np
from doa_py import algorithm, arrays, signals

from benchmarks.common import duration, offgrid, report, side_by_side, timed, write_config
from tests.shared.scenarios import DOAS

CARRIER = 3e8  # doa_py's speed of light, so that a wavelength is one metre
TRIALS = 50_000
LONG = 500_000


def doa_py_trials(trials: int) -> None:
    array, signal = arrays.UniformLinearArray(8, 0.5), signals.ComplexStochasticSignal(CARRIER)
    angles = np.array(DOAS)
    for _ in range(trials):
        algorithm.root_music(array.received_signal(signal, angles, snr=0, nsamples=100), 2, array, CARRIER)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, numbers = Path(scratch), count()

        def run(method: str, trials: int, jobs: int, **changes: object) -> None:
            (own := folder / str(next(numbers))).mkdir()
            offgrid(
                "run",
                write_config(own, methods=[method], trials=trials, **changes),
                "--jobs",
                jobs,
                "--out",
                own / "run",
            )
            shutil.rmtree(own)

        print(f"A whole trial of `offgrid run`, start-up included, over a doa_py trial ({TRIALS:,} trials, one worker)")
        theirs, *ours = side_by_side(
            timed(lambda: doa_py_trials(10_000), 10_000),
            timed(lambda: run("sparse-ml", TRIALS, 1), TRIALS),
            timed(lambda: run("root-music", TRIALS, 1), TRIALS),
            rounds=3,
        )
        for name, seconds, target in zip(("sparse-ml", "root-music"), ours, (1, 0.5), strict=True):
            report(name, seconds / theirs, at_most=target, note=f"{duration(seconds)} against {duration(theirs)}")

        theirs, long, short = side_by_side(
            timed(lambda: doa_py_trials(10_000), 10_000),
            timed(lambda: run("sparse-ml", 2 * TRIALS, 1), TRIALS),
            timed(lambda: run("sparse-ml", TRIALS, 1), TRIALS),
            rounds=3,
        )
        report("sparse-ml without start-up", (long - short) / theirs, at_most=0.25, note=duration(long - short))

        low = timed(lambda: run("sparse-ml", TRIALS, 1, snr_db=-10), TRIALS)()
        report("sparse-ml at −10 dB, where it tries many starts", low / theirs, note=duration(low))

        print("`sampling: covariance`: a trial of root-music at T = 100,000 over one at T = 100")
        long, short = side_by_side(
            *(
                timed(lambda T=T: run("root-music", TRIALS, 1, sampling="covariance", snapshots=T), TRIALS)
                for T in (10**5, 100)
            ),
            rounds=3,
        )
        report("time", long / short, at_most=1.2, note=f"{duration(long)} against {duration(short)}")

        def two_separate_runs() -> None:
            with ThreadPoolExecutor() as pool:
                list(pool.map(run, ["sparse-ml"] * 2, [LONG // 2] * 2, [1, 1]))

        print(f"Throughput of two workers over one ({LONG:,} trials of sparse-ml)")
        contenders = (lambda: run("sparse-ml", LONG, 1), lambda: run("sparse-ml", LONG, 2), two_separate_runs)
        one, two, apart = side_by_side(*map(timed, contenders), rounds=3, warm_up=False)
        report("two workers", one / two, at_least=1.8, note=f"{duration(two)} against {duration(one)}")
        report("two separate runs of half each, for what the machine allows", one / apart)
