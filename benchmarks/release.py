"""Today's code beside release 0.1, which is taken from the git history."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, check_out, duration, report, side_by_side, timed, write_config

RELEASE = "c8fda20"
TRIALS = 100_000
COPRIME = {
    "array": {"type": "coprime", "pair": [3, 5]},
    "sources": {"doas": np.linspace(-60, 60, 15).tolist()},
    "snapshots": 500,
}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch, numbers = Path(name), count()
        if not check_out(RELEASE, scratch):
            return

        def offgrid(source: Path, *words: object, **variables: str) -> None:
            command = [sys.executable, "-P", "-m", "offgrid_cli", *map(str, words)]
            subprocess.run(
                command, env=os.environ | {"PYTHONPATH": str(source)} | variables, check=True, capture_output=True
            )

        def run(source: Path, **study: object) -> Path:
            offgrid(
                source, "run", write_config(scratch, **study), "-j", 1, "--out", out := scratch / str(next(numbers))
            )
            return out

        def compare(what: str, contender: Callable[[Path], Callable[[], float]], target: float, rounds: int) -> None:
            now, before = side_by_side(contender(ROOT), contender(scratch), rounds=rounds, warm_up=False)
            report(what, now / before, at_most=target, note=f"{duration(now)} against {duration(before)}")

        for source in (ROOT, scratch):  # compiles
            run(source, methods=["sparse-ml"], trials=1, **COPRIME)
            run(source, methods=["sparse-ml", "root-music", "active-set"], trials=1)

        print(f"A whole trial of `offgrid run`, start-up included, over release 0.1's ({TRIALS:,} trials, one worker)")
        for method, snr_db, target in (
            ("sparse-ml", 0, 0.5),
            ("sparse-ml", -10, 0.5),
            ("root-music", 0, 1),
            ("active-set", 0, 1),
        ):
            study = {"methods": [method], "snr_db": snr_db, "trials": TRIALS}
            compare(
                f"{method} at {snr_db} dB", lambda source, s=study: timed(lambda: run(source, **s), TRIALS), target, 3
            )

        def solve(source: Path) -> float:
            return pd.read_csv(run(source, methods=["sparse-ml"], trials=200, **COPRIME) / "summary.csv")[
                "seconds"
            ].item()

        compare("a solve of 15 sources on the (3, 5) co-prime array", lambda source: lambda: solve(source), 0.1, 3)

        def estimate(source: Path) -> None:
            cache = {"NUMBA_CACHE_DIR": str(scratch / f"empty{next(numbers)}")} if source == ROOT else {}
            offgrid(source, "estimate", ROOT / "docs/examples/simulated.csv", "--sources", 2, **cache)

        compare(
            "`estimate` with an empty cache, over a warm one then", lambda source: timed(lambda: estimate(source)), 2, 5
        )
