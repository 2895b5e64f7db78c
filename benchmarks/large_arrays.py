"""Large arrays in two angles: against `esprit`, the bound, pyroomacoustics and release 0.2."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import chdir
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, check_out, duration, megabytes_during_run, report, side_by_side, solving, timed
from tests.shared.large_and_near import on_sky, panel, scattered
from tests.shared.pyroom import locator
from tests.shared.scenarios import PAPER
from tests.shared.scores import rmse_over_bound, trials_of

RELEASE = "1c9b581"
# This runs in either release. It loads the kernels on a small array, so that the first solve shows only the set-up.
SOLVES = """
import json, sys, time, offgrid_cli as og
method, options, scenario, count = json.loads(sys.argv[1])
small = {"array": {"type": "ura", "shape": [3, 3]}, "sources": {"doas": 9, "elevations": 40}}
og.estimate(og.simulate(small).observation)
times = []
for trial in range(count + 1):
    observation = og.simulate(scenario, trial).observation
    start = time.perf_counter()
    found = og.estimate(observation, method, **options)
    times.append(time.perf_counter() - start)
median = sorted(times[1:])[count // 2]
print(json.dumps({"first": times[0], "seconds": median, "objective": found.objective, "gap": found.gap}))
"""
# This too runs in either release. It stays alive, so that the two can take many short turns. Each line that it reads
# asks for the mean time of a method on some trials.
TIMER = """
import functools, json, sys, time, offgrid_cli as og
from offgrid_cli.study import method_specs as specs
@functools.cache
def prepare(request):
    way, method, options, scenario, count = json.loads(request)
    if way == "estimate":
        solve = functools.partial(og.estimate, method=method, **options)
    elif hasattr(specs, "find_method"):
        solve = functools.partial(specs.find_method(method, options).build(), spectrum=False)
    else:
        _, solve = specs.build_method(method, options)
    return solve, [og.simulate(scenario, trial).observation for trial in range(count)]
for request in sys.stdin:
    solve, observations = prepare(request)
    start = time.perf_counter()
    for observation in observations:
        solve(observation)
    print((time.perf_counter() - start) / len(observations), flush=True)
"""
WAYS = {"solve": "a solve in a run", "estimate": "a call of `estimate`"}
PLAIN_FIT = {"noise_model": "white", "array_model": "exact"}


def solves(source: Path, method: str, scenario: dict, count: int, **options: object) -> dict:
    """The first and the median time of `estimate` in a new process, with the last solve's objective and gap."""
    command = [sys.executable, "-P", "-c", SOLVES, json.dumps([method, options, scenario, count])]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)}))


def against_esprit() -> None:
    print("sparse-ml on rectangles at 0 dB with 100 snapshots: the worst of 1, 2, 4 and 8 sources")
    for side, target, timed_trials in ((8, 1.5, 50), (16, 0.5, 10), (32, 0.1, 1)):
        scenarios = [on_sky(panel(side), count) for count in (1, 2, 4, 8)]
        times = [
            side_by_side(solving("sparse-ml", one, 20), solving("esprit", one, timed_trials), rounds=5)
            for one in scenarios
        ]
        note = f"{duration(times[0][0])} to {duration(times[-1][0])}, against {duration(times[-1][1])}"
        report(
            f"{side} × {side}: time over esprit's",
            max(ours / theirs for ours, theirs in times),
            at_most=target,
            note=note,
        )
        ratios = [rmse_over_bound("sparse-ml", one, 1000 // one["sources"]["K"] + 250) for one in scenarios]
        report("  RMSE over the bound", max(ratios), at_most=1.05)


def largest_panel() -> None:
    print("Three sources on 32 × 32, and on 16 × 16")
    largest = on_sky(panel(32), 3)
    report("the first solve of sparse-ml, in seconds", solves(ROOT, "sparse-ml", largest, 1)["first"], at_most=2)
    for label, options, side in (("sparse-ml", {}, 32), ("music", {"refine": True}, 32), ("active-set", {}, 16)):
        method = {"name": label, **options}
        _, worker = megabytes_during_run(on_sky(panel(side), 3, trials=40, methods=[method]), jobs=1).max(axis=0)
        report(f"a worker's memory in MB: {label} at {side}", worker, at_most=500)
    report("refined music at 32: RMSE over the bound", rmse_over_bound("music", largest, 100, refine=True))
    report("  a solve, in seconds", solving("music", largest, 10, refine=True)())
    report("a solve of active-set at 32, in seconds", solving("active-set", largest, 2)())

    medium = on_sky(panel(16), 3)
    theirs, *ours = side_by_side(
        timed(locator("MUSIC", trials_of(medium, 1)[0].observation)),
        solving("music", medium, 5),
        solving("sparse-ml", medium, 5),
        rounds=3,
    )
    for name, seconds in zip(("music", "sparse-ml"), ours, strict=True):
        report(f"{name} at 16: faster than pyroomacoustics' MUSIC", theirs / seconds, note=duration(seconds))


def against_release(release: Path) -> None:
    print("Faster than release 0.2, in `estimate`")
    now, before = (solves(source, "active-set", on_sky(panel(16), 3), 5) for source in (ROOT, release))
    note = f"{duration(now['seconds'])} against {duration(before['seconds'])}"
    report("active-set at 16 × 16", before["seconds"] / now["seconds"], at_least=20, note=note)
    report("  relative difference of the optimum", abs(now["objective"] / before["objective"] - 1), at_most=1e-8)
    report("  its gap", now["gap"], at_most=1e-8)
    for side in (8, 16):
        now, before = (solves(source, "sparse-ml", on_sky(scattered(256, side), 3), 9) for source in (ROOT, release))
        note = f"{duration(now['seconds'])} against {duration(before['seconds'])}"
        report(
            f"sparse-ml on 256 random positions, {side} λ wide",
            before["seconds"] / now["seconds"],
            at_least=5,
            note=note,
        )


def start_timer(source: Path) -> subprocess.Popen:
    """Start a process that runs TIMER with the package in `source`."""
    command, environment = [sys.executable, "-P", "-c", TIMER], os.environ | {"PYTHONPATH": str(source)}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def ask_for_time(process: subprocess.Popen, *request: object) -> float:
    """Send a request to a process that runs TIMER, and return its answer."""
    print(json.dumps(request), file=process.stdin, flush=True)
    return float(process.stdout.readline())


def small_arrays(release: Path) -> None:
    print("Time over release 0.2's on lines and small arrays; sparse-ml makes its plain fit, as 0.2 does")
    scenarios = {
        "line of 8": (PAPER, 100),
        "line of 32": (PAPER | {"array": {"M": 32}}, 30),
        "line of 128": (PAPER | {"array": {"M": 128}}, 10),
        "circle of 8": ({"array": {"type": "uca", "M": 8}, "sources": {"doas": [10, 80]}}, 30),
        "4 × 4": (on_sky(panel(4), 3), 10),
    }
    with start_timer(ROOT) as ours, start_timer(release) as theirs:
        for (name, (scenario, count)), method in product(scenarios.items(), ("sparse-ml", "active-set", "music")):
            options = PLAIN_FIT if method == "sparse-ml" else {}
            for way in ("solve", "estimate"):
                # The host's speed changes within a second, so each turn gives its own ratio. The first one warms up.
                turns = [
                    (
                        ask_for_time(ours, way, method, options, scenario, count),
                        ask_for_time(theirs, way, method, {}, scenario, count),
                    )
                    for _ in range(100)
                ]
                now, before = np.transpose(turns[1:])
                note = f"{duration(now.min())} against {duration(before.min())} at best"
                report(f"{method}, {name}: {WAYS[way]}", np.median(now / before), at_most=1.05, note=note)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        against_esprit()
        largest_panel()
        if check_out(RELEASE, Path(folder)):
            against_release(Path(folder))
            small_arrays(Path(folder))
