"""How often `offgrid estimate` is wrong in silence, how often it warns in vain, and how it reads a large file."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.common import report, side_by_side, timed
from offgrid_cli import InputError, OffgridWarning, estimate_file

FAULTS = ("channel phases", "swapped channels", "I and Q in blocks", "wrong units", "DC offset", "missing source")
EACH, CLEAN, FAR_OFF = 250, 1500, 5.0
RAW_BYTES, RAW_CHANNELS = 2 * 10**9, 8
PEAK_MEMORY = """
import sys, offgrid_cli
offgrid_cli.estimate_file(sys.argv[1], 1, raw="cf32", num_channels=int(sys.argv[2]))
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def recording(rng: np.random.Generator, fault: str | None) -> tuple[np.ndarray, np.ndarray, dict]:
    """The samples, the true angles, and the flags that a user who does not know of the fault would give."""
    size, snapshots = rng.integers(4, 17), round(10 ** rng.uniform(2, 3.5))
    count = rng.integers(1 + (fault == "missing source"), min(size // 2, 3) + 1)
    while np.diff(np.sin(np.radians(truth := np.sort(rng.uniform(-60, 60, count))))).min(initial=2) < 1 / size:
        pass
    carrier = rng.choice([1e8, 433e6, 868e6, 2.4e9, 5.8e9])
    spacing = rng.uniform(0.3, 0.5)
    steering = np.exp(-2j * np.pi * spacing * np.outer(np.arange(size), np.sin(np.radians(truth))))
    white = rng.standard_normal((count + size, snapshots, 2)).view(complex)[..., 0] / np.sqrt(2)
    data = steering @ white[:count] + 10 ** (-rng.uniform(-5, 40) / 20) * white[count:]
    metres = spacing * 299_792_458 / carrier
    flags = {"sources": count, "spacing": metres, "frequency": carrier}
    if fault == "channel phases":
        data *= np.exp(2j * np.pi * rng.random((size, 1)))
    elif fault == "swapped channels":
        pair = rng.choice(size, 2, replace=False)
        data[pair] = data[pair[::-1]]
    elif fault == "I and Q in blocks":
        data, flags = np.vstack([data.real, data.imag]), flags | {"iq": True}
    elif fault == "wrong units":
        mistakes = ({"frequency": None}, {"spacing": 100 * metres}, {"spacing": 1000 * metres}, {"spacing": spacing})
        flags |= (*mistakes, {"frequency": carrier / 1e6})[rng.integers(5)]
    elif fault == "DC offset":
        data += 10 ** rng.uniform(-0.5, 1) * np.exp(2j * np.pi * rng.random((rng.choice([1, size]), 1)))
    elif fault == "missing source":
        flags["sources"] -= 1
    return data, truth, flags


def outcomes(path: Path, fault: str | None, count: int) -> np.ndarray:
    """For each recording that is not refused: whether it is far off, and whether it comes with a warning."""
    rng, rows = np.random.default_rng([7, (None, *FAULTS).index(fault)]), []
    for _ in range(count):
        data, truth, flags = recording(rng, fault)
        np.save(path, data)
        try:
            finding = estimate_file(path, **flags, sensors="rows")
        except InputError:
            continue
        distances = np.abs(np.subtract.outer(truth, finding.doas_deg))
        error = max(distances.min(axis=1, initial=np.inf).max(), distances.min(axis=0).max(initial=0))
        rows.append((error > FAR_OFF, bool(finding.warnings)))
    return np.array(rows)


def with_numpy(path: Path) -> np.ndarray:
    total = np.zeros((RAW_CHANNELS, RAW_CHANNELS), complex)
    with path.open("rb") as file:
        while (block := np.fromfile(file, np.complex64, 1 << 17).reshape(-1, RAW_CHANNELS)).size:
            total += block.T @ block.conj()
    return total


def large_file(path: Path) -> None:
    rng = np.random.default_rng(0)
    white = rng.standard_normal((250_000, RAW_CHANNELS + 1, 2)).view(complex)[..., 0]
    block = (white[:, :1] * np.exp(-1j * np.arange(RAW_CHANNELS)) + white[:, 1:]).astype(np.complex64).tobytes()
    with path.open("wb") as file:
        file.writelines([block] * (RAW_BYTES // len(block)))
    ours, numpy = side_by_side(
        timed(lambda: estimate_file(path, 1, raw="cf32", num_channels=RAW_CHANNELS)),
        timed(lambda: with_numpy(path)),
        rounds=3,
    )
    peak = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, path, str(RAW_CHANNELS)])
    print(f"A raw file of {RAW_BYTES / 1e9:g} GB")
    report("speed, over NumPy's in single precision", numpy / ours, at_least=0.5, note=f"{ours:.2g} s")
    report("peak memory, MB", int(peak) / 1000, at_most=300)


def main() -> None:
    warnings.simplefilter("ignore", OffgridWarning)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "x.npy"
        print(f"Of the answers that are over {FAR_OFF:g}° off, the share without a warning")
        results = {fault: outcomes(path, fault, EACH) for fault in FAULTS}
        for fault, rows in (results | {"all": np.vstack(list(results.values()))}).items():
            warned = rows[rows[:, 0], 1]
            target = 0.05 if fault == "all" else None
            report(fault, np.sum(~warned) / max(len(warned), 1), at_most=target, note=f"of {len(warned)}")
        report("clean recordings with a warning", outcomes(path, None, CLEAN)[:, 1].mean(), at_most=0.02)
        large_file(Path(scratch) / "x.cfile")
