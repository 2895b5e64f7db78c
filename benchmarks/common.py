"""What the benchmarks share: the paper's setting, side-by-side timing, and the table of results."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import yaml

from offgrid_cli.study.method_specs import find_method
from tests.shared.scenarios import PAPER
from tests.shared.scores import trials_of

ROOT = Path(__file__).parents[1]


def solving(name: str, scenario: dict, count: int, **options: object) -> Callable[[], float]:
    """A contender: the mean time of a warm solve."""
    method, observations = find_method(name, options).build(), [one for one, _ in trials_of(scenario, count)]
    method.warm_up(observations[0])
    method.prefetch(dict(enumerate(observations)))
    return timed(lambda: [method(one) for one in observations], count)


def side_by_side(*contenders: Callable[[], float], rounds: int = 9, warm_up: bool = True) -> list[float]:
    """Each contender's median time. They take turns, after a round to warm up, so load hits all alike."""
    times = [[contender() for contender in contenders] for _ in range(rounds + warm_up)]
    return np.median(times[warm_up:], axis=0).tolist()


def timed(action: Callable[[], object], count: int = 1) -> Callable[[], float]:
    """Seconds for each of the `count` things that `action` does."""

    def measure() -> float:
        start = time.perf_counter()
        action()
        return (time.perf_counter() - start) / count

    return measure


def write_config(folder: Path, **changes: object) -> Path:
    path = folder / "config.yaml"
    path.write_text(yaml.safe_dump(PAPER | changes))
    return path


def offgrid(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "offgrid_cli", *map(str, words)], check=True, capture_output=True)


def megabytes_during_run(config: dict, jobs: int) -> np.ndarray:
    """Twenty times a second, a row with the memory of all the run's processes, and that of its largest worker."""
    Path("config.yaml").write_text(yaml.safe_dump(config))
    with tempfile.TemporaryDirectory() as folder:
        words = ["-m", "offgrid_cli", "run", "config.yaml", "--out", folder, "--jobs", str(jobs)]
        process = psutil.Popen([sys.executable, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        samples = []
        while process.poll() is None:
            with suppress(psutil.Error):
                children = [child.memory_info().rss for child in process.children(recursive=True)]
                samples.append((process.memory_info().rss + sum(children), max(children, default=0)))
            time.sleep(0.05)
        assert process.returncode == 0
    return np.array(samples) / 1e6


def check_out(commit: str, folder: Path) -> bool:
    """Put the files of a commit into `folder`, and return whether this copy has that commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        print(f"Skipped, as this copy has no commit {commit}")
        return False
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    return True


def duration(seconds: float) -> str:
    unit, name = (1e-6, "µs") if seconds < 1e-3 else (1e-3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds / unit:.3g} {name}"


def report(
    what: str, value: float, at_least: float | None = None, at_most: float | None = None, note: str = ""
) -> None:
    verdict = ""
    if at_least is not None:
        verdict = f"{'meets' if value >= at_least else 'MISSES'} ≥ {at_least:g}"
    if at_most is not None:
        verdict = f"{'meets' if value <= at_most else 'MISSES'} ≤ {at_most:g}"
    shown = f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    print(f"  {what:<58} {shown:>9}  {verdict:<15} {note}", flush=True)
