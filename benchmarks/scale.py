"""Time and memory as a run, and a recording, grow tenfold."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import sigmf
import soundfile

from benchmarks.common import duration, report, write_config


def measure(*words: object) -> tuple[float, float]:
    """A command's seconds, and the peak megabytes of all its processes together."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, "-m", "offgrid_cli", *map(str, words)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(one.memory_info().rss for one in (process, *process.children(recursive=True))))
        time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"offgrid {words} exited with {process.returncode}")
    return time.perf_counter() - start, peak / 1e6


def write_recording(path: Path, length: int) -> None:
    data = np.random.default_rng(1).standard_normal((length, 16), dtype=np.float32).view(np.complex64)
    if path.suffix == ".wav":
        soundfile.write(path, data.real / 8, 16000)
    elif path.suffix == ".csv":
        np.savetxt(path, data, "%.3f", ",")
    elif path.suffix == ".mat":
        with h5py.File(path, "w") as file:
            file["X"] = data.view([("real", "f4"), ("imag", "f4")])
    elif path.suffix == ".sigmf-data":
        data.tofile(path)
        sigmf.SigMFFile(data_file=path, global_info={"core:datatype": "cf32_le", "core:num_channels": 8}).tofile(path)
    else:
        (np.save if path.suffix == ".npy" else np.savez)(path, data)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, costs = Path(scratch), []
        print("1,000,000 trials of root-music against 100,000: run and plot")
        for trials in (10, 100_000, 1_000_000):  # the first compiles
            config, out = write_config(folder, methods=["root-music"], trials=trials), folder / str(trials)
            steps = measure("run", config, "--out", out), measure("plot", out)
            costs.append((sum(seconds for seconds, _ in steps), max(peak for _, peak in steps)))
        (_, _), (short, _), (long, peak) = costs
        report("time", long / short, at_most=11, note=f"{duration(long)} against {duration(short)}")
        report("peak memory of all processes, MB", peak, at_most=1000)

        print("Peak memory of `offgrid estimate` on a recording ten times as long")
        for suffix in (".npy", ".npz", ".mat", ".wav", ".sigmf-data", ".csv"):
            peaks = []
            for length in (50_000, 500_000) if suffix == ".csv" else (400_000, 4_000_000):
                write_recording(path := folder / f"{length}{suffix}", length)
                flags = ("--band", 500, 3000, "--spacing", 0.05) if suffix == ".wav" else ()
                peaks.append(measure("estimate", path, "--sources", 1, "--method", "music", *flags)[1])
            report(suffix, peaks[1] / peaks[0], at_most=1.1, note=f"{peaks[1]:.0f} MB against {peaks[0]:.0f} MB")
